"""What the emulator sees of a point."""

import numpy as np

from ..._types import Array
from ...evaluation.space import Space

_REACH, _CELLS = 14.0, 14_000


class PhysicalScores:
    """The non-Gaussian inputs in their own shape, since many models are nearly linear in those.

    They are looked up in a table, as quantile functions would be too slow on so many points.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        centres = (np.arange(_CELLS) + 0.5) * (2 * _REACH / _CELLS) - _REACH
        self._tables = [
            (marginal.to_physical(centres), columns) for marginal, columns in space.inputs._groups
        ]

    def __call__(self, u: Array) -> Array:
        """Return a column for each non-Gaussian input, in its own units."""
        z = self.space.inputs._correlate(self.space.embed(u)) if self._tables else u
        looked_up = [
            table[np.clip((z[:, columns] + _REACH) * (_CELLS / (2 * _REACH)), 0, _CELLS - 1).astype(int)]
            for table, columns in self._tables
        ]
        return np.hstack([u[:, :0], *looked_up])
