"""One model's earlier runs, in standard space."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ...common.types import Array
from ..sources import Stage

# A finite difference steps less far than this. Among fewer inputs than this, any calls may lie as close.
_STEP, _FEWEST_INPUTS = 0.05, 3


class LevelRuns(NamedTuple):
    """The points `u` at which some `sources` were run, and for each of them the margins of its `entries`.

    Runs that were finite differences have become `gradients` at `gradient_u`, again for each source.
    """

    sources: Stage
    u: Array
    entries: list[Array]
    gradient_u: Array
    gradients: list[Array]

    @classmethod
    def of(cls, sources: Stage, u: Array, entries: list[Array]) -> "LevelRuns":
        """Tell the finite differences from the other runs."""
        margins, dim = np.column_stack([own.min(axis=1) for own in entries]), u.shape[1]
        kept, bases, gradients = np.ones(len(u), dtype=bool), [], [np.empty((0, dim, len(sources)))]
        usable = np.isfinite(margins).all(axis=1) & (dim >= _FEWEST_INPUTS)
        close = np.triu(cdist(u, u) < _STEP, 1) & np.outer(usable, usable)
        for base in np.flatnonzero(close.sum(axis=1) >= dim):
            if kept[base] and len(steps := np.flatnonzero(close[base] & kept)) >= dim:
                slopes, _, rank, _ = np.linalg.lstsq(u[steps] - u[base], margins[steps] - margins[base], 1e-3)
                if rank == dim:
                    kept[steps] = False
                    bases.append(base)
                    gradients.append(slopes[None])
        by_source = [*np.vstack(gradients).transpose(2, 0, 1)]
        return cls(sources, u[kept], [own[kept] for own in entries], u[bases], by_source)


def most_telling(margins: Array, most: int) -> Array:
    """Return at `most` so many rows, in order: in turn the nearest to the boundary, the worst, and any."""
    spread = np.random.default_rng(0).permutation(len(margins))
    ranks = stats.rankdata([np.abs(margins), margins, spread], method="ordinal", axis=1)
    return np.sort(np.argsort(ranks.min(axis=0), kind="stable")[:most])
