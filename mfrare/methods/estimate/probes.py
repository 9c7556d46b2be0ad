"""Where to look for failure regions."""

import numpy as np
from numpy.linalg import norm
from scipy import special
from scipy.stats import qmc

from ..._types import Array
from ...evaluation.level import Level
from .regions import Regions

_BISECTIONS = 4


def scatter(beta: float, n: int, dim: int, rng: np.random.Generator) -> Array:
    """Spread opposite pairs of probes so that some 5% fall in any half-space at distance β.

    That takes a radius of about β√dim/1.5. No single input goes much further out than β.
    """
    if n < 1:
        return np.empty((0, dim))
    uniform = qmc.Sobol(dim + 1, rng=rng).random_base2(((n - 1) // 2).bit_length())
    directions, t = special.ndtri(np.clip(uniform[:, 1:], 1e-9, 1 - 1e-9)), uniform[:, :1]
    radii = np.maximum(0.8 * beta + t * (0.3 * beta + 2), beta * np.sqrt(dim) / (2.4 - 1.4 * t))
    probes = np.clip(radii * directions / norm(directions, axis=1, keepdims=True), -beta - 3, beta + 3)
    return np.stack([probes, -probes], axis=1).reshape(-1, dim)[:n]


def landmarks(regions: Regions, most: int) -> Array:
    """Return the places where regions most often hide: opposite known ones, and along the axes."""
    directions = [-anchor.normal for anchor in regions.anchors]
    if 2 * (dim := len(directions[0])) <= most:
        directions += [*np.eye(dim), *-np.eye(dim)]
    return (regions.beta + 2) * np.unique(directions, axis=0)


def pull_in(level: Level, failed: Array, calls: int) -> Array:
    """Bisect towards the origin from failures in distinct directions, and return them nearest first."""
    kept: list[Array] = []
    for u in failed[np.argsort(norm(failed, axis=1))]:
        if all(u @ v < 0.9 * norm(u) * norm(v) for v in kept):
            kept.append(u)
    points = np.reshape(kept, (-1, level.dim))
    moving = points[: calls // _BISECTIONS]
    for halving in range(1, 1 + _BISECTIONS if len(moving) else 0):
        inner = moving * 0.4 ** (0.5**halving)
        still = level.margin(inner, probing=True) <= 0
        moving[still] = inner[still]
    return points[np.argsort(norm(points, axis=1))]
