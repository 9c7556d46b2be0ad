"""Which values of each input a run has explored, and whether other inputs stay among them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..common.types import Array, PackedArray
from ..problem.inputs import Inputs
from ..problem.inputs.marginals import ScipyMarginal

# In standard deviations beyond the reliability index, or beyond the least one: how far a run is taken to
# have explored each input, and how far the new inputs must stay within that.
_EXPLORED, _NEEDED, _LEAST_INDEX = 4.0, 0.5, 2.0
# That is needed only on a side that leads to failure. One that has no bearing on it must hold all but half a
# percent of the input, and any side may be overstepped by no more than this share of the range.
_BULK, _OVERSTEP = 2.6, 0.25
# A side leads to failure, or away from it, if failures lie beyond so many standard deviations on that side
# more, or less, than so many times as often as other inputs do.
_SIDE, _LEADS_TO, _LEADS_AWAY = 1.5, 1.5, 0.1
# Ranges that differ by less than this share of their width are the same but for rounding.
_ROUNDING = 1e-9
# A conditional input's range moves with its parents, so it is compared at so many of the failures.
_PLACES = 32
# Holes are sought between an input's quantiles at these standard deviations, short of this share at each end.
_GRID, _RIM = np.linspace(-5, 5, 101), 0.1
# An interval is empty if it holds less than this share of the tail that begins with it.
_EMPTY = 1e-4


@dataclass(frozen=True, eq=False)
class Reach:
    """What a run is taken to have explored.

    Attributes
    ----------
    rows : tuple of int
        Some typical ones among the run's failures.
    ends : ndarray
        The least and the greatest value of each input: at each of those, or once if they do not vary.
    leanings : ndarray
        How many times more often than other inputs the failures lie in each of the two tails.
    holes : ndarray
        A row for each interval within the ends that an input never enters: its column, start and end.
    """

    rows: tuple[int, ...]
    ends: PackedArray
    leanings: PackedArray
    holes: PackedArray

    @classmethod
    def of(cls, inputs: Inputs, x: Array, shares: Array, log_probability: float) -> "Reach":
        """Return that of a run which found failures `x` with these shares."""
        rows = np.unique(np.searchsorted(np.cumsum(shares)[:-1], (np.arange(_PLACES) + 0.5) / _PLACES))
        low, high = inputs.standard_map.ranges(_SIDE, x)
        return cls(
            tuple(rows.tolist()),
            inputs.standard_map.ranges(_index(log_probability) + _EXPLORED, x[rows]),
            np.array([shares @ (x <= low), shares @ (x >= high)]) / special.ndtr(-_SIDE),
            np.vstack([np.empty((0, 3)), *_holes(inputs)]),
        )

    def oversteps(self, inputs: Inputs, x: Array, log_probability: float) -> Iterator[str]:
        """Say which inputs go where the run did not, often or far enough for that to matter."""
        outward, widths = np.array([-1, 1])[:, None, None], np.ptp(self.ends, axis=0)
        tails, bulk = (
            outward * (inputs.standard_map.ranges(radius, x[[*self.rows]]) - self.ends)
            for radius in (_index(log_probability) + _NEEDED, _BULK)
        )
        leanings = self.leanings[:, None]
        excess = np.select([leanings > _LEADS_TO, leanings > _LEADS_AWAY], [tails, bulk], 0)
        beyond = ((excess > _ROUNDING * widths) | (tails > _OVERSTEP * widths)).any(axis=0)
        for row, column in np.argwhere(beyond):
            start, end = self.ends[:, min(row, self.ends.shape[1] - 1), column]
            yield f"{inputs.names[column]!r} now reaches beyond the explored range, {start:.4g} to {end:.4g}"
        for column in np.unique(self.holes[:, 0]).astype(int).tolist():
            starts, ends = self.holes[self.holes[:, 0] == column, 1:].T
            if (filled := ~_empty(inputs.standard_map.marginal(column), starts, ends)).any():
                middle = (starts + ends)[filled][0] / 2
                yield f"{inputs.names[column]!r} now takes values near {middle:.4g}, which the run never saw"


def copula_doubts(inputs: Inputs, log_probability: float) -> tuple[str, ...]:
    """Return a warning if a probability is too small for the tails of the inputs' copula or marginals."""
    if not 0 < np.exp(log_probability) < (smallest := inputs.smallest_probability):
        return ()
    return (
        f"The inputs' tails are too rough for a probability under {smallest:.0e}. Take the marginals from "
        "SciPy, and describe any dependence by a Gaussian copula or by Conditional inputs.",
    )


def _holes(inputs: Inputs) -> Iterator[Array]:
    for marginal, columns in inputs.standard_map.groups:
        values = np.unique(marginal.to_physical(_GRID))
        rims = _RIM * np.diff(values)
        starts, ends = values[:-1] + rims, values[1:] - rims
        empty = _empty(marginal, starts, ends) & (rims > _ROUNDING * np.ptp(values))
        for column in np.flatnonzero(columns) if empty.any() else ():
            yield np.column_stack([np.full(empty.sum(), column), starts[empty], ends[empty]])


def _empty(marginal: ScipyMarginal, starts: Array, ends: Array) -> Array:
    below, above = marginal.cdf(ends), marginal.sf(starts)
    inside = np.where(below < above, below - marginal.cdf(starts), above - marginal.sf(ends))
    return inside <= _EMPTY * np.minimum(below, above)


def _index(log_probability: float) -> float:
    return max(-float(special.ndtri_exp(log_probability)), _LEAST_INDEX)
