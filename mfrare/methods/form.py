"""The first-order reliability method."""

import numpy as np

from .. import _checks
from .._types import FilePath, Seed
from ..ldt.search import Point
from ..ldt.union import half_spaces, union
from ..problem.problem import Problem
from ..result import Result
from ..sampling.weights import Estimate
from ._run import Run


def form(
    problem: Problem,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
    starts: int = 12,
    tolerance: float = 1e-3,
) -> Result:
    """Approximate each failure region by the half-space beyond its design point.

    Cheap levels find the design points, and the finest refines them. The search for further regions
    can miss one, above all among many inputs; `estimate` looks harder.

    Parameters
    ----------
    problem, rng, n_jobs, store, progress
        As for `monte_carlo`. The inputs must be continuous.
    starts : int
        Most searches on a level. With 1, only the design point that the origin leads to is found.
    tolerance : float
        How far a design point may lie off the boundary, in standard deviations, and how far its
        direction may differ from the gradient's, in radians.

    Returns
    -------
    Result
        An approximation, with no interval.

    Raises
    ------
    ConvergenceError
        If the finest level has no design point.
    """
    starts, tolerance = _checks.count("starts", starts), _checks.number("tolerance", tolerance, 0, 1)
    with Run("form", problem, rng, n_jobs, store, progress) as run:
        points = run.design_points(starts, tolerance).points
        check_depth(run, points[0])
        log_probability, shares = union(points, half_spaces(points))
        run.record_points(points, shares)
        return run.result(Estimate(log_probability), approximation=True)


def check_depth(run: Run, point: Point) -> None:
    """Doubt the approximation if the region ends where a seventh of its half-space is still to come."""
    beyond = point.u + np.copysign(2 / max(abs(point.beta), 1), point.beta) * point.normal
    if point.beta * run.finest.margin(beyond[None], probing=True)[0] > 0:
        run.doubts.append("The failure region is too thin for this approximation. Use estimate or lais.")
