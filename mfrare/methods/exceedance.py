"""Probability against threshold (Tong, Vanden-Eijnden and Stadler 2021, sections 3 and 4)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import _checks
from .._summary import aligned
from .._types import Array, FilePath, Seed
from ..ldt.fit import depth_doubts
from ..ldt.subspace import lifted_margins
from ..problem.problem import Problem
from ._run import Run
from ._sweep import Outputs, Sweep
from .ldt_path import follow_path

METHODS = ("importance_sampling", "second_order", "first_order", "prefactor")
# A unit Gaussian still serves thresholds whose design points lie this far from its centre.
_SPACING = 0.75
# Probabilities at which the constant prefactor is fitted, if Monte Carlo sees enough failures there.
_MODERATE, _ENOUGH = (0.05, 0.01, 0.002), 20


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """Failure probability at each of several thresholds; printing it gives a table.

    Attributes
    ----------
    method, side : str
    thresholds, probabilities : ndarray
    cv : ndarray
        Each probability's coefficient of variation; NaN for the approximations.
    calls, gradient_calls, cost, warnings, notes
        As in `Result`.
    """

    method: str
    side: str
    thresholds: Array
    probabilities: Array
    cv: Array
    calls: tuple[int, ...]
    gradient_calls: tuple[int, ...]
    cost: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        """Whether the run gave no cause for `warnings`."""
        return not self.warnings

    def confidence_band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each threshold's own interval. Only sampling has one."""
        if self.method != "importance_sampling":
            raise ValueError(f"{self.method} is an approximation with no band; use importance_sampling")
        seen = np.isfinite(self.cv)
        factor = np.exp(
            special.ndtri((1 + _checks.number("level", level, 0, 1)) / 2) * np.where(seen, self.cv, 0)
        )
        return self.probabilities / factor, np.where(seen, np.minimum(self.probabilities * factor, 1), 1)

    def __repr__(self) -> str:
        columns = {"probability": self.probabilities}
        if self.method == "importance_sampling":
            columns["95% from"], columns["to"] = self.confidence_band()
        rows = [
            [f"{z:.6g}", *(f"{p:.3e}" for p in row)]
            for z, *row in zip(self.thresholds, *columns.values(), strict=True)
        ]
        footer = [
            f"{self.method}, at a cost of {self.cost:,.1f} finest calls",
            *(f"UNRELIABLE: {w}" for w in self.warnings),
            *self.notes,
        ]
        return "\n".join([aligned([[self.side, *columns], *rows]), *footer])


def exceedance_curve(
    problem: Problem,
    thresholds: ArrayLike | None = None,
    *,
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

    Every method rests on design points, so like `lais` it can miss a failure region.

    Parameters
    ----------
    problem, starts, rng, n_jobs, store, progress
        As for `form`.
    thresholds, multipliers : array_like
        Give one: the thresholds, or the values of λ whose minimisers of I − λF set them (see `ldt_path`).
    method : {"importance_sampling", "second_order", "first_order", "prefactor"}
        Importance sampling weighs one set of samples for all thresholds, and gives a band.
        ``"prefactor"`` is C·exp(−I), with C fitted to Monte Carlo at probabilities of 0.2% to 5%.
    samples : int, optional
        Finest-level samples in all, for the two methods that sample; 2000 by default.
    """
    _checks.choice("method", method, METHODS)
    if (thresholds is None) == (multipliers is None):
        raise ValueError("give exactly one of thresholds and multipliers=")
    if samples is not None and method.endswith("order"):
        raise ValueError(f"samples has no use in method {method!r}")
    least = round(_ENOUGH / _MODERATE[0]) if method == "prefactor" else 10
    samples = _checks.count("samples", 2000 if samples is None else samples, least, 10**7)
    with Run("exceedance_curve", problem, rng, n_jobs, store, progress) as run:
        sweep = Sweep(run, _checks.count("starts", starts))
        if multipliers is not None:
            thresholds = [run.space.threshold for _ in follow_path(run, multipliers)]
        levels = _checks.finite_array("thresholds", thresholds, 1)
        order = np.argsort(-run.space.sign * levels)  # likeliest first
        log_p, cv = np.empty(len(levels)), np.full(len(levels), np.nan)
        if method == "importance_sampling":
            log_p[order], cv[order] = _sampled(sweep, levels[order], samples)
        else:
            constant = _fitted_prefactor(sweep, samples) if method == "prefactor" else None
            for i in order:
                sweep.move_to(levels[i])
                if constant is None:
                    log_p[i] = sweep.log_probability(method == "second_order")
                else:
                    run.doubts += depth_doubts(sweep.optima.points[0], run.finest)
                    log_p[i] = min(constant - _rate(sweep), 0)
        counts = run.counts("value"), run.counts("gradient")
        return Curve(
            method, problem.side, levels, np.exp(log_p), cv, *counts, run.cost, run.warn(), run.remarks()
        )


def _rate(sweep: Sweep) -> float:
    return max(sweep.optima.points[0].beta, 0) ** 2 / 2


def _fitted_prefactor(sweep: Sweep, samples: int) -> float:
    """Section 3B: return log C, each fitting point weighted by its number of failures."""
    run = sweep.run
    margins = lifted_margins(run.finest, run.rng.standard_normal((samples, 1)), np.eye(1, run.dim), run.rng)
    outputs = Outputs(run.space, margins, np.zeros(samples))
    moderate, logs = [p for p in _MODERATE if p * samples >= _ENOUGH], []
    for p in moderate:
        sweep.move_to(outputs.threshold(np.log(p)))
        logs.append(np.log(p) + _rate(sweep))
    return float(np.average(logs, weights=moderate))


def _sampled(sweep: Sweep, thresholds: Array, samples: int) -> tuple[list[float], list[float]]:
    """Section 3C, with mixture weights in place of the nearest proposal's."""
    aimed, reach = np.inf, 0.0
    for threshold in thresholds:
        if abs(threshold - aimed) > reach:
            sweep.move_to(threshold, tolerance=0.01)
            sweep.aim_here()
            aimed, reach = threshold, _SPACING * sweep.optima.points[0].slope
    outputs = sweep.sample(samples)
    sweep.record_breakdowns(outputs, thresholds[-1])
    estimates = [outputs.estimate(threshold) for threshold in thresholds]
    for threshold, estimate in zip(thresholds, estimates, strict=True):
        sweep.run.doubts += [f"At {threshold:.6g}: {doubt}" for doubt in estimate.doubts]
    return [estimate.log_probability for estimate in estimates], [estimate.cv for estimate in estimates]
