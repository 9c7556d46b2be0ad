"""The sizes of a hierarchy's meshes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common import checks


class Meshes(NamedTuple):
    """The `sizes` of their cells, coarsest first and in any unit, and the scheme's `order` if it is known."""

    sizes: tuple[float, ...]
    order: float | None


def meshes_of(resolutions: Sequence[Any], order: float | None) -> Meshes | None:
    """Take rising resolutions for counts, and falling ones for sizes. Others, such as names, give None."""
    order = None if order is None else checks.number("order", order, above=0)
    lengths = np.array([_length(resolution) for resolution in resolutions])
    if (np.diff(lengths) < 0).all() and np.isfinite(lengths).all():
        return Meshes(tuple(lengths.tolist()), order)
    if (np.diff(lengths) > 0).all() and np.isfinite(lengths).all():
        return Meshes(tuple((1 / lengths).tolist()), order)
    if order is not None:
        raise ValueError(
            f"order needs resolutions that are rising counts or falling sizes, not {resolutions!r:.80}"
        )
    return None


def _length(resolution: Any) -> float:
    """Return a positive number, or the geometric mean of one for each direction; else NaN."""
    numbers = [*resolution] if isinstance(resolution, tuple | list | np.ndarray) else [resolution]
    if not (
        numbers
        and all(isinstance(own, int | float | np.integer | np.floating) and own > 0 for own in numbers)
    ):
        return np.nan
    return float(np.prod(numbers, dtype=float) ** (1 / len(numbers)))
