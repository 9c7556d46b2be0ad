"""Standard normal space, where all methods work."""

from collections.abc import Iterator

import numpy as np

from .._types import Array
from ..problem.problem import Problem

# Numbers held in one block of points, which bounds memory whatever the dimension.
_BLOCK = 2**22


def blocks(n: int, dim: int) -> Iterator[slice]:
    """Cut `n` points into runs that are small enough to hold in full dimension."""
    size = max(_BLOCK // dim, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


class Space:
    """Standard normal space without the constants, and the sign convention: a margin ≤ 0 fails."""

    def __init__(self, problem: Problem) -> None:
        self.inputs = problem.inputs
        self.random = np.flatnonzero(self.inputs.is_random)
        self.dim = len(self.random)
        self.sign = 1.0 if problem.side == "below" else -1.0
        self.threshold = problem.threshold

    def embed(self, u: Array) -> Array:
        """Give the constants their coordinates back."""
        if self.dim == self.inputs.dim:
            return u
        full = np.zeros((*u.shape[:-1], self.inputs.dim))
        full[..., self.random] = u
        return full

    def physical(self, u: Array) -> Array:
        """Return the model's inputs at standard points."""
        return self.inputs.to_physical(self.embed(u))

    def output(self, margin: float) -> float:
        """Return the model output that has this margin."""
        return float(self.threshold + self.sign * margin)
