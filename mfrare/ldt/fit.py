"""A few calls that test whether a half-space or a paraboloid stands for a failure region."""

import numpy as np
from scipy import special, stats

from .._types import Array
from ..evaluation.level import Level
from .multilevel import Optima
from .search import Point

# The tangent plane is tried at so many points, and at so many more if it is then off by this factor.
_FIRST_POINTS, _MORE_POINTS, _SUSPECT = 4, 12, 1.6
# The first-order method is expected to be rough, but not wrong by more than this factor.
_WRONG = 3.0


def depth_doubts(point: Point, finest: Level) -> list[str]:
    """Doubt an approximation if the region ends where a seventh of its half-space is still to come."""
    beyond = point.u + np.copysign(2 / max(abs(point.beta), 1), point.beta) * point.normal
    if point.beta * finest.margin(beyond[None], probing=True)[0] > 0:
        return ["The failure region is too thin for this approximation. Use estimate or lais."]
    return []


def plane_doubts(optima: Optima, finest: Level, rng: np.random.Generator) -> list[str]:
    """Doubt the half-spaces if the boundary leaves the leading one where it matters.

    A cheap level that shares the design point is asked first, and the finest only to confirm a doubt.
    """
    point = optima.points[0]
    if finest.dim == 1:
        return []
    if (guide := optima.guide(point)) and not _is_off(
        _log_ratios(guide[1], optima, guide[0], _MORE_POINTS, rng), _SUSPECT
    ):
        return []
    ratios = _log_ratios(point, optima, finest, _FIRST_POINTS, rng)
    if guide or _is_off(ratios, _SUSPECT):
        ratios = np.append(ratios, _log_ratios(point, optima, finest, _MORE_POINTS, rng))
    if _is_off(ratios, _WRONG):
        return [
            "The boundary bends so far from its tangent plane that the first-order figure may be wrong by a "
            "factor of three or more. Use estimate or lais."
        ]
    return []


def _log_ratios(point: Point, optima: Optima, level: Level, n: int, rng: np.random.Generator) -> Array:
    """Return by what factor the boundary's distance at `n` typical places changes the probability."""
    directions = np.empty((0, level.dim))
    while len(directions) < n:  # orthogonal ones, so that few cannot all miss a sharp bend
        frame = np.column_stack([point.normal, rng.standard_normal((level.dim, min(n, level.dim - 1)))])
        across = np.linalg.qr(frame)[0].T[1:]
        directions = np.vstack([directions, rng.choice([-1, 1], (len(across), 1)) * across])
    radii = stats.chi(level.dim - 1).ppf((np.arange(n) + 0.5) / n)
    u = point.u + radii[:, None] * directions[:n]
    # What lies in another known region says nothing of this one.
    u = u[[all(own.normal @ row < own.beta for own in optima.points[1:]) or point.beta < 0 for row in u]]
    shifts = (level.margin(u, probing=True) - point.margin) / point.slope if len(u) else np.empty(0)
    # If the origin fails, the region beyond the plane is the safe one.
    distances = abs(point.beta) + np.copysign(1, point.beta) * shifts[np.isfinite(shifts)]
    return special.log_ndtr(-distances) - special.log_ndtr(-abs(point.beta))


def _is_off(log_ratios: Array, factor: float) -> bool:
    if not len(log_ratios):
        return False
    return bool(abs(special.logsumexp(log_ratios) - np.log(len(log_ratios))) > np.log(factor))
