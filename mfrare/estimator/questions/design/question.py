"""`design`, on the loop of `estimate`. One emulator spans the inputs and the designs.

The initial design is spread all over the bounds. The run then goes in stages, which end at round costs:

1. Search. Before each batch, find the best design by the emulator, and call near its boundary of failure. One
   call in six scouts a cheaper design that may be safe enough.
2. Settle on a design whose probability lies below the target by the width of its own error.
3. Check it, with calls at that very design.

No call depends on the budget. The answer is the last design that was checked, unless later calls outdate it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ....common import checks
from ....common.types import Array, FilePath, Seed
from ....emulation import CAPACITY, Coordinates
from ....errors import ConvergenceError
from ....evaluation.reading import Reading
from ....evaluation.space import Space
from ....methods.support.run import Run
from ....problem.problem import Problem
from ....results.design import Design
from ....sampling.weights import Estimate
from ....surrogates.samples import Samples
from ...acquisition import LEARNING, rank_on_holdout
from ...earlier.origins import Runs
from ...messages import Steps, Values
from ...probability.answer import final_answer
from ...probability.checks import Assessment, assess
from ...reporting.result import reported
from ...rounds import run_loop
from ...state import Focus, State
from ..question import Question
from .family import EDGE, Family, JointProblem
from .runs import joint_runs
from .search import Iterate, Search

# Stages end at these costs, and at ten times them and so on, since budgets are mostly such numbers.
_STAGE_ENDS = np.array([20, 30, 40, 50, 60, 80, 100, 150])
# A stage has at least so many batches.
_FEWEST_BATCHES = 2
# The search takes this share of a stage, until the emulator has so many calls that it drops some.
_SEARCH_SHARE, _MOST_SEARCH_CALLS = 2 / 3, 1.25 * CAPACITY
# Its designs are scattered by this in standard space, which is 3% of the bounds' width. A cheap call's are
# scattered so many times more, to map the neighbourhood.
_SCATTER, _CHEAP_SCATTER = 0.15, 4.0
# Unguided points are about so many times as wide as the inputs.
_WIDTH = 2.0
_SCOUT_EVERY = 6
# The design is put so many standard errors below the target, but by no less and no more than these.
_STANDARD_ERRORS, _ALLOWANCES = 2.0, (0.025, 0.5)
# It is settled in at most so many steps, until it is within this share of its allowance.
_MOST_STEPS, _SETTLED = 4, 0.25
# One that has been checked stays if it is within this share.
_STAYS = 0.6
# A shorter step than this is none, and a smaller shortfall than this is the optimiser's tolerance.
_STILL, _SHORT = 1e-5, 1e-3


def design(
    make_problem: Callable[..., Problem],
    objective: Callable[..., float],
    bounds: Mapping[str, tuple[float, float]],
    probability: float,
    *,
    budget: float = 300,
    target_cv: float | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
) -> Design:
    """Find the design with the least objective whose failure probability is at most `probability`.

    One emulator spans the designs and the inputs. Spells of search alternate with checks, whose calls
    are made at the best design so far. The answer is the last design that was checked, unless a note says
    that later calls moved it.

    Parameters
    ----------
    make_problem : callable
        Takes the design variables as keywords, and returns a `Problem` or a `System`. They may change
        its model, its inputs and its thresholds, but not which inputs there are and which are random,
        nor the number of levels and of limit states. It is called for nearly every run, so it should be
        quick.
    objective : callable
        Takes the same keywords, and returns the number to minimise. It should be smooth and quick.
    bounds : dict
        The lower and upper bound of each design variable, of which there may be up to 10.
    probability : float
        The largest failure probability that will do.
    budget, batch, rng, n_jobs, store, progress
        As for `estimate`. With the same `rng` and `store`, a larger budget goes on from a smaller one.
    target_cv : float, optional
        Stop before the budget is spent, once the search has stopped gaining and the design's probability
        has a coefficient of variation this small.
    runs : optional
        As for `estimate`. Samples have a column for each input, and then for each design variable.

    Returns
    -------
    Design
        If no design within the bounds will do, it is the safest one found, and is not `feasible`.

    Examples
    --------
    >>> import mfrare as mf
    >>> load = mf.Inputs({"load": mf.distribution("normal", mean=100, sd=10)})
    >>> def bar(area):
    ...     return mf.Problem(lambda x: x[0] / area, load, above=20)
    >>> found = mf.design(bar, lambda area: area, {"area": (4, 12)}, 1e-4, budget=30, rng=0)
    >>> print(f"{found.objective:.1f}")
    6.9
    """
    target = checks.number("probability", probability, 1e-100, 1)
    if not callable(objective):
        raise TypeError(f"objective must be a function of the design variables, not {objective!r:.80}")
    family = Family(make_problem, bounds)
    with Run("design", JointProblem(family), rng, n_jobs, store, progress) as run, run.one_blas_thread():
        question = _DesignQuestion(family, objective, np.log(target), run.rng)
        variables, least, estimate = question.answer(
            run, *run_loop(run, question, budget, batch, target_cv, runs)
        )
        return Design(variables, least, target, run.result(estimate))


class _Check(NamedTuple):
    """What the search `found`, the `design` settled on, and the calls at the `start` and the `end`.

    Those are counted for each stage of levels, the finest last.
    """

    found: Iterate
    design: Iterate
    start: Array
    end: Array


class _DesignQuestion(Question):
    """Takes the emulator through the stages, pinning it to each design in turn."""

    # A search along a gradient would leave the design.
    uses_gradients = False

    def __init__(
        self, family: Family, objective: Callable[..., float], log_target: float, rng: np.random.Generator
    ) -> None:
        self._family, self._log_target = family, log_target
        self._search = Search(family, objective, log_target, rng)
        # Chains could say nothing of other designs, so the emulator is never given up.
        self.acquisitions = (rank_on_holdout, *LEARNING, self._scout)
        self._best = self._concluded = self._search.start
        self._checks: list[_Check] = []
        self._search_ends = self._stage_ends = 0.0
        self._scouted = 0

    def first_focus(self) -> Focus:
        return replace(_near(self._best, np.inf), place=partial(_anywhere, self._family.dim))

    def coordinate_systems(self, space: Space) -> list[Coordinates]:
        return self._family.coordinate_systems()

    def signature(self) -> list[float]:
        places = EDGE * np.cos(np.arange(2 * self._family.dim)).reshape(2, -1)
        return [float(self._log_target), *map(self._search.objective, places)]

    def translated(self, runs: Samples, reading: Reading) -> tuple[Array, Array]:
        return joint_runs(runs, self._family, reading)

    def survival_is_rarer(self, state: State) -> bool:
        return False

    def aim(self, state: State) -> Steps[None]:
        state = (yield state.focus).state
        budget, checking = state.budget, not state.focus.moving
        stage_over, search_over = (
            budget.cost + budget.batch > self._stage_ends,
            state.count >= _MOST_SEARCH_CALLS,
        )
        if checking:
            self._checks[-1] = self._checks[-1]._replace(end=_counts(state))
        if not (posterior := state.track.posterior) or (checking and (budget.exhausted or not stage_over)):
            return
        if checking or not self._stage_ends:
            self._stage_ends = _round_cost(budget.cost + _FEWEST_BATCHES * budget.batch)
            self._search_ends = budget.cost + _SEARCH_SHARE * (self._stage_ends - budget.cost)
        stays = checking and search_over
        if not stays:  # step 1
            known = posterior.sample.log_probability
            start = self._checks[-1].design if checking else self._best
            self._best = self._search.best(state.emulator.moved(), start, known, state.rng)
            state = (yield _near(self._best, self._search_ends)).state
        if search_over or budget.cost + budget.batch > self._search_ends:
            start, tolerance = (self._checks[-1].design, _STAYS) if stays else (self._best, _SETTLED)
            design = yield from self._settled(state, start, tolerance)  # step 2
            self._checks.append(_Check(self._best, design, _counts(state), _counts(state)))  # step 3

    def may_stop(self, state: State) -> bool:
        """Stop only once the search has gained nothing since the check before last."""
        return len(done := self._done()) > 1 and not self._best.beats(done[-2].found)

    def conclude(self, state: State) -> Steps[list[Assessment]]:
        """Take the last design that was checked, unless later calls have outdated it or shown it to miss."""
        if not state.emulator:
            raise ConvergenceError(
                f"all {state.total:,} calls gave the same, so there was nothing to follow. Check the model, "
                "or have it return a margin and not a verdict."
            )
        self._concluded = self._best
        if (done := self._done()) and not self._best.beats(done[-1].found):
            self._concluded = done[-1].design
            assessment = assess((yield _at(self._concluded, np.inf)).state)
            # A miss that random calls have shown must stand, since the emulator would not show it again.
            if assessment.answer.sampled or assessment.answer.log_probability <= self._log_target:
                return [assessment]
        self._concluded = yield from self._settled(state, self._concluded, _SETTLED)
        return [assess((yield _at(self._concluded, np.inf)).state)]

    def answer(self, run: Run, assessment: Assessment) -> tuple[dict[str, float], float, Estimate]:
        """Return the design's variables, its objective and its failure probability."""
        design, values = self._concluded, self._family.values(self._concluded.place)
        run.speak_of(self._family.problem(values))
        if calls := [check.end - check.start for check in self._done() if check.design is design]:
            *cheap, finest = np.sum(calls, axis=0)
            others = f", and {sum(cheap):,} cheap ones" if sum(cheap) else ""
            run.notes.append(f"{finest:,} finest calls were made at this very design{others}.")
        elif self._done():
            run.notes.append(
                "The calls after the last check moved the design, so none was made at this very one."
            )
        else:
            run.doubts.append("No call was left to check the design. Try twice the budget.")
        estimate = reported(run, assessment)
        missed = _shortfall(np.exp(estimate.log_probability), design, np.exp(self._log_target))
        estimate = replace(estimate, doubts=(*missed, *estimate.doubts))
        return self._family.variables(values), self._search.objective(design.place), estimate

    def _done(self) -> list[_Check]:
        return [check for check in self._checks if (check.end > check.start).any()]

    def _settled(self, state: State, design: Iterate, tolerance: float) -> Steps[Iterate]:
        """Move a design until its probability lies below the target by its allowance, if it can."""
        state = (yield _at(design, self._stage_ends)).state
        answer = final_answer(state)
        if answer.posterior is None or not np.isfinite(answer.cv):
            return design
        # What the difference estimator has shown of the emulator's error holds for the designs nearby too.
        bias = answer.sampled and answer.log_probability - answer.posterior.sample.log_probability
        allowance = np.clip(_STANDARD_ERRORS * answer.cv, *_ALLOWANCES)
        log_aim, log_probability = self._log_target - allowance, answer.log_probability
        for _ in range(_MOST_STEPS):
            if abs(log_probability - log_aim) < tolerance * allowance:
                break
            moved = self._search.corrected(
                state.emulator.moved(), design, log_probability, log_aim, state.rng
            )
            if np.abs(moved.place - design.place).max() < _STILL:
                break
            design, state = moved, (yield _at(moved, self._stage_ends)).state
            log_probability, tolerance = final_answer(state).log_probability + bias, _SETTLED
        return design

    def _scout(self, state: State) -> Steps[None]:
        """During a search, test designs elsewhere that may yet prove better."""
        batch, finest = state.budget.batch, state.sources.finest
        due = self._scouted < state.count // (_SCOUT_EVERY * batch)
        if due and state.focus.moving and state.budget.cost + batch <= self._search_ends:
            self._scouted, called = self._scouted + 1, state.calls[finest[0]].u
            yield Values(finest, self._search.scouts(state.emulator.moved(), self._best, called, batch))


def _counts(state: State) -> Array:
    return np.array([state.calls[stage[0]].count for stage in state.sources.stages])


def _round_cost(least: float) -> float:
    """Return the first end of a stage from this cost on."""
    ends = np.outer(10.0 ** np.arange(len(str(int(least)))), _STAGE_ENDS)
    return float(ends[ends >= least].min())


def _at(design: Iterate, until: float) -> Focus:
    """Return the focus that calls at this very design."""
    return Focus(
        pinned=tuple(design.place.tolist()), place=partial(_scattered, design.place, 0.0), until=until
    )


def _near(design: Iterate, until: float) -> Focus:
    """Return the focus that calls at designs around this one, which teaches the slopes by the design."""
    return replace(_at(design, until), place=partial(_scattered, design.place, _SCATTER), moving=True)


def _scattered(place: Array, scatter: float, u: Array, cheap: bool) -> Array:
    """A pinned emulator ignores the points' own last coordinates, so those are free normal draws."""
    free, draws = np.hsplit(u, [-len(place)])
    return np.hstack([free, np.clip(place + scatter * (_CHEAP_SCATTER if cheap else 1) * draws, -EDGE, EDGE)])


def _anywhere(variables: int, u: Array, cheap: bool) -> Array:
    """Spread the points' designs evenly between the bounds."""
    free, designs = np.hsplit(u, [-variables])
    return np.hstack([free, EDGE * (2 * special.ndtr(designs / _WIDTH) - 1)])


def _shortfall(probability: float, best: Iterate, target: float) -> tuple[str, ...]:
    """Say so if the final design misses the target, and whether any other could meet it."""
    if probability <= target:
        return ()
    missed = f"a failure probability of {probability:.4g}, where at most {target:.3g} was asked for"
    if best.shortfall > _SHORT:
        return (f"No design within the bounds will do: the safest found has {missed}. Widen the bounds.",)
    return (f"The final check found {missed}. Try twice the budget, with the same rng and store.",)
