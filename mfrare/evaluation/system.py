"""The level of a system: the least (series) or greatest (parallel) of its components' margins."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._types import Array
from .level import Level, ModelLevel
from .space import Space


class SystemLevel(Level):
    """Each component's margin is taken as a share of its value at the origin, so that units drop out."""

    def __init__(self, index: int, parts: Sequence[ModelLevel], series: bool, space: Space) -> None:
        super().__init__(index, f"level {index}", [part.runner for part in parts], space)
        self.parts, self.series = parts, series
        self.branches = parts if series else ()
        self._latest_u, self._latest = np.empty((0, self.dim)), np.empty((0, len(parts)))

    @cached_property
    def _scales(self) -> Array:
        sizes = np.abs([part.margin(np.zeros((1, self.dim)), probing=True)[0] for part in self.parts])
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def _margin(self, u: Array, probing: bool | Array) -> Array:
        self._latest = np.column_stack([part._margin(u, probing) for part in self.parts]) / self._scales
        self._latest_u = u.copy()
        return (np.min if self.series else np.max)(self._latest, axis=1)

    def _gradient(self, u: Array, probing: bool) -> Array:
        if not np.array_equal(u, self._latest_u):
            self._margin(u, probing)
        governing = (np.argmin if self.series else np.argmax)(self._latest, axis=1)
        gradients = np.empty_like(u)
        for k in np.unique(governing):
            gradients[governing == k] = self.parts[k]._gradient(u[governing == k], probing) / self._scales[k]
        return gradients
