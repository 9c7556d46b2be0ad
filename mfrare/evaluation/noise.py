"""Whether a model's output varies between runs at one input."""

import numpy as np

from .._types import Array
from .reading import Reading

# Sums in another order, as threads make them, differ by less than this share of the margin's usual size.
_ROUNDING = 1e-6


def varies(reading: Reading, u: Array, margins: Array, sizes: Array) -> bool:
    """Run a model again at the point `u`, and return whether its `margins` there change.

    `sizes` are the margins' usual sizes. A model that varies is marked as stochastic.
    """
    again = reading.repeated(u)
    both = np.isfinite(margins) & np.isfinite(again)
    changed = bool((np.abs(again[both] - margins[both]) > _ROUNDING * sizes[both]).any())
    reading.runner.stochastic |= changed
    return changed
