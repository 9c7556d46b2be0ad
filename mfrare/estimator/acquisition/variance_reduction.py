"""The points at which calls lower the emulator's variance near the boundary most.

This is the targeted integrated variance of Picheny et al. (2010), a relative of the stepwise uncertainty
reduction of Bect et al. (2012).
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...common.types import Array
from ..probability.importance_sample import drawn_by_weight, predicted_failures
from ..probability.posterior import Posterior
from ..probability.uncertainty import UncertainPoints
from ..schedule import failure_seen
from ..sources import Stage
from ..state import State

# Beyond so many inputs, this share of the calls are drawn at random near the boundary. The best ones are
# then all odd, and would bias the emulator by themselves.
_TYPICAL_BEYOND, _TYPICAL = 16, 0.75


def best_rows(state: State, posterior: Posterior, stage: Stage, n: int) -> Array:
    """Return the rows of the importance sample at which to make `n` calls of a stage."""
    if state.feeds_growth(stage):  # a basis needs the states of typical failures, not of the oddest points
        failing = np.flatnonzero(
            terms := posterior.sample.weights * predicted_failures(posterior.sample.prediction)
        )
        return failing[drawn_by_weight(np.log(terms[failing]), n, state.rng)]
    uncertain, seen = posterior.uncertain, failure_seen(state, stage)
    typical = int(_TYPICAL * n) if state.dim > _TYPICAL_BEYOND and seen else 0
    ranked = _one_by_one(uncertain, stage, seek_failure=not seen, is_gap=stage[0] not in state.roots)
    best = [*islice(ranked, n - typical)]
    others = np.setdiff1d(np.arange(len(uncertain.rows)), best)
    drawn = drawn_by_weight(np.log(uncertain.stakes[others] + np.finfo(float).tiny), typical, state.rng)
    return uncertain.rows[[*best, *others[drawn]]]


def _one_by_one(uncertain: UncertainPoints, stage: Stage, seek_failure: bool, is_gap: bool) -> Iterator[int]:
    """Yield the best of the uncertain points, each time as if those before had been called.

    The gain is the fall in the stage's part of the variance, summed over the points by what is at stake at
    each. A gap is small and gets few calls, so for that it is the fall in the variance of that sum, which
    favours typical points. With `seek_failure`, the first is one that is expected to fail.
    """
    correlation, noise = uncertain.correlation(stage)
    stakes = uncertain.stakes / (uncertain.stakes.max() or 1) + 1e-12
    free, failing = np.ones(len(stakes), dtype=bool), uncertain.signed_u < -1
    allowed = failing if seek_failure and failing.any() else free
    while free.any():
        variances = (np.maximum(correlation.diagonal(), 0) + noise + 1e-12) / uncertain.telling
        falls = (stakes @ correlation) ** 2 if is_gap else stakes @ correlation**2
        gains = np.where(allowed, falls / variances, -1)
        yield (best := int(np.argmax(gains)))
        free[best], allowed = False, free
        correlation = correlation - np.outer(correlation[best], correlation[best] / variances[best])
