"""Richardson's extrapolation of a probability to a mesh of size zero.

If a margin errs by C·hᵖ on a mesh of size h, each gap between two meshes is the same multiple of the gap
below, at every input. That multiple gives the observed order p. The gap that remains beyond the finest mesh
is then a known multiple of the last, and moves the log probability in proportion. The factors of safety are
those of Roache's grid convergence index (Annu. Rev. Fluid Mech. 29, 1997).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..common.types import Array

# Below this order, the limit lies too far off to be found. Above this, the rest of the error is nothing.
_SLOWEST, _FASTEST = 0.4, 8.0
# A gap may have the wrong sign if it is as small as this order would make it.
_SETTLED = 4.0
# Most schemes reach this order in the end. Another may come of a mesh that is too coarse, or of two errors
# that cancel, so the interval allows for this one too.
USUAL_ORDER = 2.0
# Roache's factors on the remaining error, where the order was observed and where it was only assumed.
SAFETY, _SAFETY_UNOBSERVED = 1.25, 3.0
# An order takes so many inputs at which all three meshes were run.
_FEWEST_POINTS = 3
# Among so many, a gap has a mean if that is so many standard errors, and follows another if their cosine is
# above this.
_MANY_POINTS, _CLEAR_MEAN, _ALIKE = 30, 3.0, 0.7
# The multiple may go on changing by this share of its change from the three meshes before.
_DRIFT = 0.5


class NoLimitError(Exception):
    """The meshes allow no extrapolation. The message says why."""


class UnclearOrderError(NoLimitError):
    """The calls say too little of the order, so one that is known from elsewhere still stands."""


class Order(NamedTuple):
    """An order of convergence: its `best` value, and the `low` and the `high` end of its interval."""

    best: float
    low: float
    high: float


def observed_order(sizes: Sequence[float], margins: Array, weights: Array) -> Order:
    """Return that of three meshes, coarsest first, given their margins at some weighted points as columns."""
    known = np.isfinite(margins).all(axis=1)
    if known.sum() < _FEWEST_POINTS:
        raise UnclearOrderError(f"three meshes were run together at only {known.sum()} inputs")
    below, above = (np.diff(margins[known]) * weights[known, None]).T
    products, squares = below * above, below**2
    if np.count_nonzero(squares) < _FEWEST_POINTS:
        raise NoLimitError("two of the meshes give the same outputs")
    multiple, n = products.sum() / squares.sum(), len(squares)
    left_out = (products.sum() - products) / np.maximum(squares.sum() - squares, np.finfo(np.float32).tiny)
    spread = special.stdtrit(n - 1, 0.975) * np.sqrt(n - 1) * left_out.std()  # by the jackknife
    error = UnclearOrderError if 0 < multiple < _multiple(sizes, _SLOWEST) else NoLimitError
    if multiple - spread < -_multiple(sizes, _SETTLED):
        raise error("the meshes oscillate, or their noise hides how they converge")
    if multiple + spread > _multiple(sizes, _SLOWEST):
        raise error("the meshes do not converge yet, as each differs about as much as the last did")
    return Order(*(_order(sizes, own) for own in (multiple, multiple + spread, multiple - spread)))


def differ_by_noise(margins: Array, weights: Array) -> bool:
    """Return whether the finer gap of three meshes has no mean, and owes little to the coarser gap.

    Noise with rare large jumps can pass for convergence at a few points, so this asks for many.
    """
    known = np.isfinite(margins).all(axis=1)
    below, above = (np.diff(margins[known]) * weights[known, None]).T
    return bool(
        len(above) >= _MANY_POINTS
        and abs(above.sum()) < _CLEAR_MEAN * np.linalg.norm(above)
        and below @ above < _ALIKE * np.linalg.norm(below) * np.linalg.norm(above)
    )


def with_drift(sizes: Sequence[float], order: Order, coarser: Order) -> Order:
    """Widen the order of three meshes by how much it has changed since the `coarser` three."""
    best, most, least, before = (_multiple(sizes, own) for own in (*order, coarser.best))
    drift = _DRIFT * abs(best - before)
    return Order(order.best, _order(sizes, most + drift), _order(sizes, least - drift))


def extrapolated(
    sizes: Sequence[float], last_change: Sequence[float], observed: Order | None, given: float | None
) -> Array:
    """Return the log probability's change beyond the finer of two meshes, and the ends of its interval.

    `last_change` holds the same three for the change between the two. One of the orders must be known.
    """
    orders = [*(observed or ()), given or USUAL_ORDER]
    remainders = 1 / ((sizes[0] / sizes[1]) ** np.array(orders) - 1)
    safety = SAFETY if observed else _SAFETY_UNOBSERVED
    ends = np.outer([remainders.min() / safety, remainders.max() * safety], last_change[1:])
    return np.array([remainders[0] * last_change[0], ends.min(), ends.max()])


def _multiple(sizes: Sequence[float], order: float) -> float:
    """Return the finer gap over the coarser. It falls as the order rises."""
    below, above = np.diff((np.array(sizes) / sizes[1]) ** order)
    return float(above / below)


def _order(sizes: Sequence[float], multiple: float) -> float:
    if multiple <= _multiple(sizes, _FASTEST):
        return _FASTEST
    if multiple >= _multiple(sizes, _SLOWEST):
        return _SLOWEST
    return float(optimize.brentq(lambda order: _multiple(sizes, order) - multiple, _SLOWEST, _FASTEST))
