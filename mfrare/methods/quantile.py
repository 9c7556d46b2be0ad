"""The threshold that is reached with a given probability."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy import special

from .. import _checks
from .._types import FilePath, Seed
from ..errors import ConvergenceError
from ..problem.problem import Problem
from ._run import Run
from ._sweep import Sweep
from .form import first_order

_MOST_STEPS = 30


@dataclass(frozen=True)
class Quantile:
    """The threshold for a failure probability.

    Attributes
    ----------
    threshold, probability : float
    interval : tuple of float or None
        The threshold's 95% interval; None for the approximations.
    method : str
    calls, gradient_calls, cost, warnings, notes
        As in `Result`.
    """

    threshold: float
    probability: float
    interval: tuple[float, float] | None
    method: str
    calls: tuple[int, ...]
    gradient_calls: tuple[int, ...]
    cost: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        """Whether the run gave no cause for `warnings`."""
        return not self.warnings

    def __str__(self) -> str:
        spread = (
            "95% interval {:.6g} to {:.6g}".format(*self.interval) if self.interval else "an approximation"
        )
        summary = f"{self.threshold:.6g} ({spread}) is reached with probability {self.probability:.3g}"
        return "\n".join([summary, *(f"UNRELIABLE: {warning}" for warning in self.warnings), *self.notes])

    def __float__(self) -> float:
        return self.threshold


def quantile(
    problem: Problem,
    probability: float,
    *,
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
    `exceedance_curve`, whose methods all serve but ``"prefactor"``.
    """
    log_p = float(np.log(_checks.number("probability", probability, 1e-300, 1)))
    sampling = (
        _checks.choice("method", method, ("importance_sampling", "second_order", "first_order"))[0] == "i"
    )
    if samples is not None and not sampling:
        raise ValueError(f"samples has no use in method {method!r}")
    samples = _checks.count("samples", 2000 if samples is None else samples, 50, 10**7)
    with Run("quantile", problem, rng, n_jobs, store, progress) as run:
        sweep, interval = Sweep(run, _checks.count("starts", starts)), None
        beta = -float(special.ndtri_exp(log_p))
        threshold = _newton(sweep, beta, method == "second_order", 0.1 if sampling else 1e-3)
        if method == "first_order":
            first_order(run, sweep.optima)
        if sampling:
            # A pilot corrects the first-order guess, which a curved boundary can put far off.
            sweep.aim_here()
            sweep.move_to(sweep.sample(samples // 5).threshold(log_p), tolerance=0.01)
            sweep.aim_here()
            outputs = sweep.sample(samples - samples // 5)
            threshold = outputs.threshold(log_p)
            estimate = outputs.estimate(threshold)
            run.doubts += estimate.doubts
            sweep.record_breakdowns(outputs, threshold)
            low, high = sorted(
                outputs.threshold(log_p + z * estimate.cv) for z in special.ndtri([0.025, 0.975])
            )
            interval = (low, high)
        counts = run.counts("value"), run.counts("gradient")
        return Quantile(
            threshold, float(probability), interval, method, *counts, run.cost, run.warn(), run.remarks()
        )


def _newton(sweep: Sweep, beta: float, second: bool, tolerance: float) -> float:
    """Solve for the reliability index, whose derivative by the threshold is λ/β = 1/|∇F|."""
    run, last = sweep.run, None
    threshold = _first_guess(run, beta)
    for _ in range(_MOST_STEPS):
        run.doubts.clear()  # those of a threshold that was left behind
        try:
            sweep.move_to(threshold)
        except ConvergenceError:
            if last is None:
                raise
            threshold = (threshold + last) / 2  # the step went beyond the output's range
            continue
        short = beta + float(special.ndtri_exp(sweep.log_probability(second, tested=False)))
        last, threshold = threshold, threshold - run.space.sign * short * sweep.optima.points[0].slope
        # The second-order estimate has a sampling error of about 1%, so it cannot settle closer.
        if abs(short) < (max(tolerance, 0.01) if second else tolerance):
            return threshold
    raise ConvergenceError("the threshold did not settle; try exceedance_curve around it")


def _first_guess(run: Run, beta: float) -> float:
    """Return an output that the model does reach, at distance β from the origin."""
    uphill = run.finest.gradient(np.zeros((1, run.dim)), probing=True)
    directions = np.vstack(
        [-uphill, run.rng.standard_normal((2, run.dim))]
        if norm(uphill) > 0
        else [run.rng.standard_normal((8, run.dim))]
    )
    margins = run.finest.margin(beta * directions / norm(directions, axis=1, keepdims=True), probing=True)
    margins = margins[np.isfinite(margins)]
    if not margins.size:
        return run.space.output(run.finest.margin(np.zeros((1, run.dim)))[0])
    return run.space.output(margins.min() if beta > 0 else margins.max())
