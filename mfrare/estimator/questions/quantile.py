"""`quantile`: the threshold that is reached with a given probability.

On the loop of `estimate`, the threshold moves before each batch to where the emulator or the chains put the
quantile. The last small gap is closed along their own tail.
"""

import numpy as np
from scipy import special

from ...common import checks
from ...common.types import Array, FilePath, Seed
from ...emulation import distinct
from ...errors import ConvergenceError
from ...methods.quantile import quantile_by_design_points
from ...methods.support.run import Run
from ...methods.support.sweep import Sweep
from ...problem.problem import Problem
from ...results.curves import Quantile
from ...results.reach import copula_doubts
from ..earlier.origins import Runs
from ..messages import Steps
from ..probability.chains import Chains, Handover
from ..probability.checks import Assessment, assess
from ..probability.tail import Tail
from ..reporting.notes import note_basis, note_error_terms, threshold_at
from ..rounds import run_loop
from ..state import Focus, State
from .question import Question
from .thresholds import measure_from_zero, uses_the_loop

_METHODS = ("importance_sampling", "second_order", "first_order")
# The threshold stays while its log probability is within this of the aim. Difference estimates lapse when it
# moves, so with those it stays within the second figure, and so many standard errors more.
_NEAR, _NEAR_WITH_ESTIMATES, _STANDARD_ERRORS = 0.15, 0.7, 2.0
# It moves at most so many times between two batches.
_MOST_MOVES = 4
# From further away than this in the log probability, a tail is not trusted to close the gap.
_TOO_FAR = 2.0


def quantile(
    problem: Problem,
    probability: float,
    *,
    budget: float | None = None,
    target_cv: float | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    method: str = "importance_sampling",
    samples: int | None = None,
    starts: int = 12,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
) -> Quantile:
    """Return the threshold at which the failure probability is `probability`.

    Only the side of the problem's own threshold matters. The arguments are those of
    `exceedance_curve`, whose methods all serve but ``"prefactor"`` and ``"monte_carlo"``. The `target_cv`
    is that of the probability at the threshold found, which does not depend on where the output has its zero.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(lambda x: x[0] + x[1], mf.Inputs.standard_normal(2), above=0)
    >>> print(f"{mf.quantile(problem, 1e-6, budget=20, rng=0).threshold:.2f}")
    6.72
    """
    log_p = float(np.log(checks.number("probability", probability, 1e-300, 1)))
    looped = uses_the_loop(budget, target_cv, runs, batch, checks.choice("method", method, _METHODS), samples)
    samples = checks.count("samples", 2000 if samples is None else samples, 50, 10**7)
    with Run("quantile", problem, rng, n_jobs, store, progress) as run:
        interval: tuple[float, float] | None
        if looped:
            with run.one_blas_thread():
                measure_from_zero(run)
                question = _QuantileQuestion(log_p)
                threshold, interval = question.answer(
                    run, *run_loop(run, question, budget, batch, target_cv, runs)
                )
        else:
            sweep = Sweep(run, checks.count("starts", starts))
            threshold, interval = quantile_by_design_points(sweep, log_p, method, samples)
        run.doubts += copula_doubts(problem.inputs, log_p)
        return Quantile(
            threshold,
            float(probability),
            interval,
            "estimate" if looped else method,
            cost=run.cost,
            **run.account(),
        )


class _QuantileQuestion(Question):
    """Asks for the offset that has this log probability of failure."""

    def __init__(self, log_probability: float) -> None:
        self._log_probability = log_probability

    def signature(self) -> list[float]:
        return [self._log_probability]

    def survival_is_rarer(self, state: State) -> bool:
        return self._log_probability > np.log(0.5)

    def aim(self, state: State) -> Steps[None]:
        """Move the threshold until its probability is near the aim.

        One that lies past all outputs may lie past their bound too, where no warp fits. So that is the last
        move of a round, and the next begins between the most extreme outputs again, as the first does.
        """
        shift = 0.0
        if (not state.focus.offset or _past_all_outputs(state)) and len(
            margins := _cheapest_margins(state)
        ) > 1:
            shift = margins[:2].mean()
        for moves in range(_MOST_MOVES + 1):
            state = (yield self._shifted(state, shift)).state
            if moves == _MOST_MOVES or _past_all_outputs(state):
                return
            if not (shift := self._shift_towards_the_aim(state)):
                return

    def conclude(self, state: State) -> Steps[list[Assessment]]:
        past_every_output = not (state.calls.failures or state.has(Chains))
        if past_every_output and len(margins := _finest_margins(state)):
            state = (yield self._shifted(state, margins[0])).state
        return [assess(state)]

    def answer(self, run: Run, assessment: Assessment) -> tuple[float, tuple[float, float]]:
        """Return the threshold and its interval, closing the last gap along the tail."""
        state, answer, log_aim = assessment.state, assessment.answer, self._log_aim(assessment.state)
        tail = Tail.of(state, answer.posterior, precise=True)
        note_basis(run, assessment)
        note_error_terms(run, assessment, "this threshold")
        broken = run.record.broken_share * np.exp(answer.log_probability)
        if broken > np.exp(log_aim) and not state.of_survival:
            raise ConvergenceError(
                f"broken calls count as failures, and alone have a probability of about {broken:.1g}. "
                "No threshold gives less than that; mend the model, or ask for a larger probability."
            )
        if tail is None:
            raise ConvergenceError(
                "the output took no more than two values, so it has no quantile to find. Try a larger "
                "budget, or estimate at a threshold between the two."
            )
        run.doubts += assessment.warnings
        gap = log_aim - answer.log_probability
        if _TOO_FAR < abs(gap) < np.inf:
            run.doubts.append(
                f"The nearest threshold that was found has a probability of {np.exp(log_aim - gap):.3g}. The "
                "output may have an atom or a bound there. Try exceedance_curve near it, or a larger budget."
            )
        if abs(gap) > _TOO_FAR or answer.cv == np.inf:
            return threshold_at(run, state.focus.offset), (-np.inf, np.inf)
        shifts = map(tail.shift, gap + special.ndtri([0.025, 0.5, 0.975]) * answer.cv)
        low, threshold, high = sorted(threshold_at(run, state.focus.offset + shift) for shift in shifts)
        return threshold, (low, high)

    def _shifted(self, state: State, shift: float) -> Focus:
        return Focus(state.focus.offset + shift, log_probability=self._log_aim(state))

    def _log_aim(self, state: State) -> float:
        return float(np.log(-np.expm1(self._log_probability))) if state.of_survival else self._log_probability

    def _shift_towards_the_aim(self, state: State) -> float:
        track, near = state.track, _NEAR
        if chains := state.recall(Chains):
            log_probability = chains.log_probability(state.focus.offset)
        elif state.estimates and track.answer:
            log_probability = track.answer.log_probability
            near = _NEAR_WITH_ESTIMATES + _STANDARD_ERRORS * track.answer.cv
        elif track.posterior:
            log_probability = track.posterior.sample.log_probability
        else:
            return 0.0
        if abs(gap := self._log_aim(state) - log_probability) < near:
            return 0.0
        tail = Tail.of(state, track.posterior, precise=False)
        return tail.shift(gap) if tail else 0.0


def _past_all_outputs(state: State) -> bool:
    return not (state.has(Handover) or any((own.margins <= 0).any() for own in state.calls.training))


def _cheapest_margins(state: State) -> Array:
    called = ([state.calls[source].margins for source in own] for own in state.sources.by_limit)
    margins = np.concatenate([next(filter(len, own), own[0]) for own in called])
    return distinct(margins[np.isfinite(margins)])


def _finest_margins(state: State) -> Array:
    """Return the finest calls' different margins, in order."""
    margins = np.column_stack([state.calls[source].margins for source in state.sources.finest]).min(axis=1)
    return distinct(margins[np.isfinite(margins)])
