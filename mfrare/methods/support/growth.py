"""Grows a level before a method uses it, since a method's samples need a level that stays as it is.

Each round finds the reduced model's failures, makes full solves at those nearest to its boundary, and adds
their states. A reduced model is exact at its snapshots, so it is judged by what it said before it had them.
"""

from collections.abc import Sequence

import numpy as np

from ...common.types import Array
from ...evaluation.growth import Growth
from ...evaluation.level import Level
from ...sampling.chains import ConditionalSampler, next_threshold

# The first snapshots are so many, and are drawn this much wider than the inputs.
_FIRST, _WIDTH = 4, 1.5
# A round adds this share to the snapshots, and there are at most so many rounds (about 100 snapshots).
_GROWTH, _MOST_ROUNDS = 0.5, 8
# The failures are found by so many chains of so many states, in at most so many nested events.
_CHAINS, _STATES, _MOST_EVENTS = 50, 5, 20
# Growth ends once the misses are this share of a typical failure's depth. The probability is then off by
# about the same share.
_CLOSE = 0.1


def grow(growths: Sequence[Growth], reduced: Level, finest: Level, rng: np.random.Generator) -> None:
    """Grow all of a run's levels that can. The `reduced` level is one that reads such a model."""
    for growth in growths:
        growth.start = None
    for _ in range(_MOST_ROUNDS):
        if not all(growth.snapshots for growth in growths):
            finest.margin(_WIDTH * rng.standard_normal((_FIRST, finest.dim)), probing=True)
    _rebuild(growths)
    for _ in range(_MOST_ROUNDS):
        u, margins, threshold = _failures(reduced, rng)
        n = max(int(_GROWTH * len(growths[0].snapshots)), _FIRST)
        rows = rng.permutation(np.argsort(-margins)[: max(2 * n, len(u) // 3)])[:n]
        with np.errstate(invalid="ignore"):
            misses = np.nan_to_num(np.abs(finest.margin(u[rows], probing=True) - margins[rows]))
            close = threshold == 0 and np.median(misses) <= _CLOSE * np.median(-margins)
        _rebuild(growths)
        if close:
            break
    for growth in growths:
        growth.stop()


def _rebuild(growths: Sequence[Growth]) -> None:
    for growth in growths:
        growth.grow(len(growth.snapshots))


def _failures(level: Level, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """Return different points of the deepest event that chains reach, their margins, and its threshold."""
    sampler = ConditionalSampler(level, rng, probing=True)
    u = rng.standard_normal((_CHAINS * _STATES, level.dim))
    margins = np.nan_to_num(level.margin(u, probing=True), nan=np.inf, posinf=np.inf, neginf=-np.inf)
    for _ in range(_MOST_EVENTS):
        threshold, seeds = next_threshold(margins, _CHAINS), np.argsort(margins)[:_CHAINS]
        u, margins, _ = sampler.grow(u[seeds], margins[seeds], threshold, _CHAINS * _STATES)
        if threshold == 0:
            break
    u, rows = np.unique(u, axis=0, return_index=True)
    return u, margins[rows], threshold
