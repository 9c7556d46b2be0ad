"""Approximate design points of the emulator, which keep every failure region in the proposal's reach."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from ...common.types import Array
from ...emulation import Emulator, Geometry, explained
from ...ldt.search import LARGEST_RADIUS

# At most so many searches run at once, and fewer if their differences would take more points than this.
_MOST_SEARCHES, _MOST_POINTS = 8, 800
# A point need only lie within a standard deviation of the true one, which takes so many steps.
STEPS = 3
# In standard deviations. Wide enough to step over the rounding in the emulator's mean.
DIFFERENCE = 0.02
# A start is tried at these shares of its distance from the origin.
_SHARES_OF_RAY = np.geomspace(0.15, 1, 12)
# Minor regions are sought from so many points, so many times as far out as the usual failures.
_FAR_STARTS, _FURTHER = 256, 2.5
# A region lies apart if no usual failure gets this share of the way towards it.
_APART = 0.7


def approximate_design_points(
    emulator: Emulator, geometry: Geometry, failures: Array, known: Array, rng: np.random.Generator
) -> Array:
    """Take a few Hasofer–Lind steps on the emulator, from the origin and from some of the `failures`.

    Those come first that the `known` design points do not explain. Each piece of a margin gets a start too,
    and so does the far side, where the emulator may see failure though no call has failed.
    """
    dim = failures.shape[1]
    count = int(np.clip(_MOST_POINTS // dim, 2, _MOST_SEARCHES))
    failures = rng.permutation(failures)
    chosen = failures[np.argsort(explained(failures, known), kind="stable")[: count - 1]]
    starts = [np.zeros(dim), chosen, geometry.piece_minima, _far_side(emulator, geometry.points, failures)]
    u = _pulled_in(emulator, np.vstack(starts))
    best, reach = u.copy(), np.full(len(u), np.inf)
    for _ in range(STEPS):
        margins, gradients = with_slopes(lambda u: emulator.predict(u).mean, u)
        slopes = norm(gradients, axis=1) + np.finfo(float).tiny
        normals = gradients / slopes[:, None]
        gaps = np.clip(margins, -LARGEST_RADIUS * slopes, LARGEST_RADIUS * slopes) / slopes
        # These steps can diverge, so each search keeps the point from which failure was nearest.
        distances = norm(u, axis=1) + 2 * np.maximum(gaps, 0)
        best[distances < reach], reach = u[distances < reach], np.minimum(distances, reach)
        heights = np.einsum("ij,ij->i", normals, u) - gaps
        u = normals * np.clip(heights, -LARGEST_RADIUS, LARGEST_RADIUS)[:, None]
    return best


def minor_design_points(emulator: Emulator, usual: Array, rng: np.random.Generator) -> Array:
    """Return those of regions that may be far less likely than the `usual` failures, and lie apart from them.

    The searches start from the emulator's failures far out in all directions, and opposite the usual ones.
    """
    far = np.vstack([rng.standard_normal((_FAR_STARTS, usual.shape[1])), -usual])
    far *= _FURTHER * np.median(norm(usual, axis=1)) / (norm(far, axis=1, keepdims=True) + DIFFERENCE)
    failures = far[emulator.predict(far).mean <= 0]
    found = approximate_design_points(emulator, emulator.geometry(), failures, usual, rng)
    return found[(found @ usual.T).max(axis=1) < _APART * (found**2).sum(axis=1)]


def with_slopes(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """Return an emulated function's values at each row, and their slopes along a second axis."""
    offsets = DIFFERENCE * np.eye(u.shape[1] + 1, u.shape[1], -1)
    values = function((u[:, None] + offsets).reshape(-1, u.shape[1]))
    values = values.reshape(len(u), len(offsets), *values.shape[1:])
    return values[:, 0], (values[:, 1:] - values[:, :1]) / DIFFERENCE


def _pulled_in(emulator: Emulator, u: Array) -> Array:
    """Move each point along its ray to where failure begins, since a warped margin is flat deep inside."""
    rays = _SHARES_OF_RAY[:, None, None] * u
    fails = emulator.predict(rays.reshape(-1, u.shape[1])).mean.reshape(rays.shape[:2]) <= 0
    return rays[np.where(fails.any(axis=0), fails.argmax(axis=0), -1), np.arange(len(u))]


def _far_side(emulator: Emulator, called: Array, failures: Array) -> Array:
    """Return the point that seems nearest to failure, of the calls opposite the failures and their mirror."""
    if not len(failures):
        return failures
    ahead = failures[:_MOST_SEARCHES].mean(axis=0)
    away = np.vstack([called[called @ ahead < 0], -ahead])
    return away[np.argmin(emulator.predict(away).mean)]
