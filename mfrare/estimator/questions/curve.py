"""`exceedance_curve`: the failure probability at many thresholds.

On the loop of `estimate`, a few of the thresholds are knots, which take turns and share all calls. Between
two knots, the curve has the shape that their own tails give it.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from ...common import checks
from ...common.types import Array, FilePath, Seed
from ...methods.exceedance import FEWEST_FOR_A_PREFACTOR, curve_by_design_points
from ...methods.ldt_path import follow_path
from ...methods.monte_carlo import curve_by_monte_carlo
from ...methods.support.run import Run
from ...methods.support.sweep import Sweep
from ...problem.problem import Problem
from ...results.curves import Curve
from ...results.reach import copula_doubts
from ..earlier.origins import Runs
from ..messages import Steps
from ..probability.checks import Assessment, assess
from ..probability.tail import Tail
from ..reporting.notes import note_basis, note_error_terms
from ..rounds import run_loop
from ..state import Focus, State
from .knots import TakingTurns, warnings_along
from .thresholds import measure_from_zero, uses_the_loop

_METHODS = ("importance_sampling", "second_order", "first_order", "prefactor", "monte_carlo")
# On a curve that falls by five decades, neighbours then differ by about a factor of ten.
_MOST_KNOTS = 6
# The error that a tail's own sampling adds halfway between knots, for each factor e between them.
_SHAPE_ERROR = 0.005


def exceedance_curve(
    problem: Problem,
    thresholds: ArrayLike | None = None,
    *,
    budget: float | None = None,
    target_cv: float | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    multipliers: ArrayLike | None = None,
    method: str = "importance_sampling",
    samples: int | None = None,
    starts: int = 12,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
) -> Curve:
    """Return the failure probability as a function of the threshold.

    With a `budget` or a `target_cv`, it runs on the loop of `estimate`, which needs no gradient and far fewer
    calls. Otherwise every method but Monte Carlo rests on design points, and like `lais` can miss a region.

    Parameters
    ----------
    problem, starts, rng, n_jobs, store, progress
        As for `form`.
    thresholds, multipliers : array_like
        Give one: the thresholds, or the values of λ whose minimisers of I − λF set them (see `ldt_path`).
    budget, target_cv, runs, batch
        As for `estimate`. They take the place of `method` and `samples`, and need `thresholds`. The target
        holds at up to six of those, and the ones between also have the error of interpolation.
    method : {"importance_sampling", "second_order", "first_order", "prefactor", "monte_carlo"}
        Importance sampling and Monte Carlo use one set of samples for all thresholds, and give a band.
        ``"prefactor"`` is C·exp(−I), with C fitted to Monte Carlo at probabilities of 0.2% to 5%.
    samples : int, optional
        Finest-level samples in all, for the methods that sample; 2000 by default.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(lambda x: x[0] + x[1], mf.Inputs.standard_normal(2), above=0)
    >>> curve = mf.exceedance_curve(problem, [4, 6], budget=20, rng=0)
    >>> print(*(f"{p:.1e}" for p in curve.probabilities))
    2.3e-03 1.1e-05
    """
    looped = uses_the_loop(budget, target_cv, runs, batch, checks.choice("method", method, _METHODS), samples)
    if (thresholds is None) == (multipliers is None):
        raise ValueError("give exactly one of thresholds and multipliers=")
    if multipliers is not None and (looped or method == "monte_carlo"):
        raise ValueError("multipliers= needs a method that follows design points; give thresholds")
    least = FEWEST_FOR_A_PREFACTOR if method == "prefactor" else 10
    samples = checks.count("samples", 2000 if samples is None else samples, least, 10**7)
    with Run("exceedance_curve", problem, rng, n_jobs, store, progress) as run:
        sweep = Sweep(run, checks.count("starts", starts))
        if multipliers is not None:
            thresholds = [run.space.threshold for _ in follow_path(run, multipliers)]
        given = checks.finite_array("thresholds", thresholds, 1)
        ranks, places = np.unique(-run.space.sign * given, return_inverse=True)
        likeliest_first = -run.space.sign * ranks
        if looped:
            with run.one_blas_thread():
                measure_from_zero(run)
                question = _CurveQuestion(run.space.sign * likeliest_first)
                log_p, cv = question.answer(run, run_loop(run, question, budget, batch, target_cv, runs))
        elif method == "monte_carlo":
            log_p, cv = curve_by_monte_carlo(run, likeliest_first, samples)
        else:
            log_p, cv = curve_by_design_points(sweep, likeliest_first, method, samples)
        run.doubts += copula_doubts(problem.inputs, log_p[np.isfinite(log_p)].min(initial=0))
        return Curve(
            "estimate" if looped else method,
            problem.side,
            given,
            np.exp(log_p[places]),
            cv[places],
            cost=run.cost,
            _trials=samples if method == "monte_carlo" else 0,
            **run.account(),
        )


class _CurveQuestion(TakingTurns):
    """Asks for the probabilities at falling `offsets`."""

    def __init__(self, offsets: Array) -> None:
        self._offsets = offsets
        self._knots = np.unique(np.linspace(0, len(offsets) - 1, _MOST_KNOTS).round().astype(int)).tolist()
        knots = tuple((offset,) for offset in offsets[self._knots].tolist())
        super().__init__([Focus(offset, knots) for (offset,) in knots])

    def signature(self) -> list[float]:
        return self._offsets.tolist()

    def conclude(self, state: State) -> Steps[list[Assessment]]:
        assessments = []
        for focus in self._foci:
            assessments.append(assess((yield focus).state))
        return assessments

    def answer(self, run: Run, assessments: list[Assessment]) -> tuple[Array, Array]:
        """Return the log probabilities and their c.o.v.s, and give the run the notes of the rarest knot."""
        at_knots = dict(zip(self._knots, assessments, strict=True))
        run.doubts += warnings_along([run.space.output(offset) for offset in self._offsets], at_knots)
        note_basis(run, assessments[-1])
        note_error_terms(run, assessments[-1], "the rarest threshold")
        return _interpolated(self._offsets, at_knots)


def _interpolated(offsets: Array, at_knots: dict[int, Assessment]) -> tuple[Array, Array]:
    log_p, cv = np.full(len(offsets), -np.inf), np.full(len(offsets), np.inf)
    tails: dict[int, Tail | None] = {}
    for knot, own in at_knots.items():
        log_p[knot], cv[knot] = own.answer.log_probability, own.answer.cv
        needed = len(offsets) > len(at_knots)
        tails[knot] = Tail.of(own.state, own.answer.posterior, precise=True) if needed else None
    for a, b in pairwise(at_knots):
        if np.isfinite(log_p[[a, b]]).all():
            near, far = (_progress(tails[own], offsets[a : b + 1] - offsets[own]) for own in (a, b))
            share = np.clip((near + far) / 2, 0, 1)
            share = (1 - share) * near + share * far
            fall = log_p[a] - log_p[b]
            shape_error = abs(fall) * np.sqrt(share * (1 - share)) * np.hypot(near - far, 2 * _SHAPE_ERROR)
            log_p[a : b + 1] = log_p[a] - share * fall
            errors = np.interp(share, [0, 1], cv[[a, b]]) if np.isfinite(cv[[a, b]]).all() else np.inf
            cv[a + 1 : b] = np.hypot(errors, shape_error)[1:-1]
        elif tail := tails[a]:  # a guess, whose band stays open
            log_p[a + 1 : b] = [log_p[a] + tail.log_ratio(own) for own in offsets[a + 1 : b] - offsets[a]]
    seen = np.isfinite(log_p) & np.isfinite(cv)
    if seen.any():  # knots that lie close together can come out in the wrong order
        log_p[seen] = optimize.isotonic_regression(log_p[seen], weights=cv[seen] ** -2, increasing=False).x
    return log_p, cv


def _progress(tail: Tail | None, shifts: Array) -> Array:
    """Return how far log P has gone at each shift, from 0 at the first to 1 at the last."""
    logs = np.array([tail.log_ratio(shift) for shift in shifts]) if tail else shifts
    if logs[0] <= logs[-1]:
        logs = shifts
    return np.clip((logs[0] - logs) / (logs[0] - logs[-1]), 0, 1)
