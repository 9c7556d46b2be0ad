"""Standard normal space, where all methods work."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.types import Array
from ..problem.inputs.standard_map import StandardMap
from ..problem.problem import Problem
from ..problem.restated import Restated

# Numbers held in one block of points, which bounds memory whatever the dimension.
_BLOCK = 2**22


def blocks(n: int, dim: int) -> Iterator[slice]:
    """Cut `n` points into runs that are small enough to hold in full dimension."""
    size = max(_BLOCK // dim, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def complement(margins: Array) -> Array:
    """Return margins that fail exactly where these do not."""
    return np.where(margins == 0, np.finfo(np.float32).tiny.item(), -margins)


class Space:
    """Standard normal space without the constants, and the sign convention: a margin ≤ 0 fails.

    Attributes
    ----------
    limits : sequence of Limit
        The event's limit states, at the present `threshold`.
    common_units : bool
        Whether all margins are in the threshold's units. A threshold of 0 does not show that they are.
    complemented : bool
        Whether the margins are those of survival, because that is the rare event.
    """

    def __init__(self, problem: Problem) -> None:
        self.inputs = problem.inputs
        self.random = np.flatnonzero(self.inputs.is_random)
        self._in_order = len(self.random) == self.inputs.dim
        if isinstance(problem, Restated) and problem.last is not None:
            self.random = np.append(self.random[self.random != problem.last], problem.last)
            self._in_order = False
        self.dim = len(self.random)
        self.sign = 1.0 if problem.side == "below" else -1.0
        self.limits, self._threshold = problem.event.limits, problem.threshold
        self.complemented = False
        self.common_units = len(self.limits) == 1 or (problem.has_threshold and problem.threshold != 0)

    @property
    def threshold(self) -> float:
        """The problem's threshold. If it has a single one, a sweep may move it."""
        return self._threshold

    @threshold.setter
    def threshold(self, threshold: float) -> None:
        side, self._threshold = self.limits[0].side, threshold
        self.limits = tuple(
            replace(limit, thresholds=(threshold if limit.side == side else -threshold,))
            for limit in self.limits
        )

    def embed(self, u: Array) -> Array:
        """Give the constants their coordinates back."""
        if self._in_order:
            return u
        full = np.zeros((*u.shape[:-1], self.inputs.dim))
        full[..., self.random] = u
        return full

    def physical(self, u: Array) -> Array:
        """Return the model's inputs at standard points."""
        return self.inputs.to_physical(self.embed(u))

    def physical_in_bulk(self, u: Array) -> Array:
        """Return the same for thousands of points that are not called. Slow marginals come from tables."""
        mapping = self.inputs.standard_map
        slow = any(own.solves_for_quantiles for own, _ in mapping.groups)
        return (self._tables if slow else mapping).to_physical(self.embed(u))

    def tabulated(self, u: Array) -> Array:
        """Return the random inputs at standard points quickly, to about five digits."""
        return self._tables.to_physical(self.embed(u))[..., self.random]

    def quantiles(self, z: float) -> Array:
        """Return each random input's own quantile, `z` standard deviations from its median."""
        return self._tables.box(z)[1][self.random]

    @cached_property
    def _tables(self) -> StandardMap:
        return self.inputs.standard_map.tabulated()

    def output(self, margin: float) -> float:
        """Return the model output that has this margin."""
        return float(self.threshold + self.sign * margin)
