"""Gradients by forward differences in standard space."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from .space import blocks

# In standard deviations. Large enough for outputs that carry only six or seven digits.
DIFFERENCE_STEP = 1e-3


def differences(function: Callable[[Array], Array], u: Array, values: Array) -> Array:
    """Return the gradient of each of the `values` that `function` has at `u`, along a last axis, or NaN."""
    dim, shifted = u.shape[1], np.empty((u.size, *values.shape[1:]))
    for block in blocks(u.size, dim):
        rows, axes = np.divmod(np.arange(block.start, block.stop), dim)
        points = u[rows]
        points[np.arange(len(rows)), axes] += DIFFERENCE_STEP
        shifted[block] = function(points)
    with np.errstate(invalid="ignore"):
        changes = shifted.reshape(*u.shape, *values.shape[1:]) - values[:, None]
    slopes = np.moveaxis(changes, 1, -1) / DIFFERENCE_STEP
    return np.where(np.isfinite(slopes).all(axis=-1, keepdims=True), slopes, np.nan)
