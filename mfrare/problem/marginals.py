"""Maps between one input and one standard normal variable, exact in both tails."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats

from .. import _checks
from .._types import Array

# Φ(-37.5) is about the smallest normal double.
_LARGEST_U = 37.5
# Below this tail probability, a quantile that SciPy takes from 1 - q has lost half its digits.
_FAR_TAIL = 1e-8
# A table spans so many standard deviations each way, in cells that interpolate to five digits or more.
_TABLE_REACH, _TABLE_CELLS = 16.0, 6400


@dataclass(frozen=True)
class Affine:
    """A normal input, or a constant one when the scale is zero."""

    location: float
    scale: float
    discrete = False

    def to_physical(self, u: Array) -> Array:
        """Map standard normal values to this input."""
        return self.location + self.scale * u


class Quantile:
    """Any SciPy distribution, through the quantile function of its nearer tail."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        frozen = hasattr(distribution, "ppf")
        names = ("ppf", "isf", "cdf", "sf") if frozen else ("icdf", "iccdf", "cdf", "ccdf")
        self._ppf, self._isf, self._cdf, self._sf = (getattr(distribution, name) for name in names)
        family = type(getattr(distribution, "dist", distribution))
        self.discrete = any(c.__name__ in ("rv_discrete", "DiscreteDistribution") for c in family.__mro__)

    def to_physical(self, u: Array) -> Array:
        """Map standard normal values to this input."""
        tail = special.ndtr(-np.minimum(np.abs(u), _LARGEST_U))
        x = np.empty_like(tail)
        upper = u > 0
        with np.errstate(all="ignore"):
            if upper.any():
                x[upper] = self._invert(tail[upper], self._isf, self._sf, +1)
            if not upper.all():
                x[~upper] = self._invert(tail[~upper], self._ppf, self._cdf, -1)
        return x

    def to_standard(self, x: Array) -> Array:
        """Map values of this input to standard normal ones; an atom goes to the middle of its mass."""
        below, above = self._cdf(x), self._sf(x)
        if self.discrete:
            half = self.distribution.pmf(x) / 2
            below, above = below - half, above + half
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def log_density(self, x: Array) -> Array:
        """Log density of a continuous input."""
        with np.errstate(divide="ignore"):
            return self.distribution.logpdf(x)

    def slope(self, u: Array, x: Array) -> Array:
        """Return dx/du; zero where the input has reached the end of its range."""
        with np.errstate(all="ignore"):
            slope = np.exp(-0.5 * (u**2 + np.log(2 * np.pi)) - self.log_density(x))
        return np.where(np.isfinite(slope), slope, 0.0)

    def _invert(self, q: Array, quantile: Callable, tail: Callable, outward: int) -> Array:
        far = q < _FAR_TAIL
        x = np.array(quantile(np.maximum(q, _FAR_TAIL) if self.discrete else q), dtype=float)
        if not far.any():
            return x
        wrong = far.copy()
        if not self.discrete:
            wrong[far] = ~np.isclose(tail(x[far]), q[far], rtol=1e-7, atol=0)
        if wrong.any():
            x[wrong] = self._bisect(q[wrong], float(quantile(_FAR_TAIL)), tail, outward)
        return x

    def _bisect(self, q: Array, start: float, tail: Callable, outward: int) -> Array:
        """Solve tail(x) = q beyond `start`, for distributions whose own quantile gives up there."""
        end = float(self.distribution.support()[outward > 0])
        width = max(abs(start - float(self._ppf(0.5))), float(self.discrete))
        inner = np.full_like(q, start - outward * self.discrete)
        outer = np.full_like(q, end + outward * self.discrete if np.isfinite(end) else start)
        while not np.isfinite(end) and width < 1e300 and (short := tail(outer) > q).any():
            outer[short] += outward * width
            width *= 4
        for _ in range(64):
            middle = (inner + outer) / 2
            inside = tail(np.floor(middle) if self.discrete else middle) > q
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return np.round(inner) if self.discrete else inner


class Tabulated(Quantile):
    """A marginal that is looked up in a table, for when millions of values need only a few digits."""

    def __init__(self, exact: Quantile) -> None:
        super().__init__(exact.distribution)
        self._values = exact.to_physical(np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_CELLS + 1))
        if self.discrete:
            self._values = np.unique(self._values)
            below, above = self._cdf(self._values[:-1]), self._sf(self._values[:-1])
            self._steps = np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def to_physical(self, u: Array) -> Array:
        """Map standard normal values to this input; beyond the table, to its last entry."""
        if self.discrete:
            return self._values[np.searchsorted(self._steps, u)]
        position = np.clip((u / _TABLE_REACH + 1) * (_TABLE_CELLS / 2), 0, _TABLE_CELLS)
        cell = np.minimum(position.astype(int), _TABLE_CELLS - 1)
        left = self._values[cell]
        return left + (position - cell) * (self._values[cell + 1] - left)


Marginal = Affine | Quantile


def as_marginal(name: str, given: Any) -> Marginal:
    """Check what the user gave for one input and wrap it."""
    if isinstance(given, Real):
        return Affine(_checks.number(f"input {name!r}", given), 0.0)
    if getattr(given, "numargs", None) == 0 and callable(given):
        given = given()
    if hasattr(given, "numargs") or isinstance(given, type):
        raise TypeError(f"input {name!r} needs its parameters, as in stats.lognorm(0.1, scale=2e5)")
    if not hasattr(given, "ppf") and not hasattr(given, "icdf"):
        raise TypeError(f"input {name!r} must be a univariate SciPy distribution or a number, not {given!r}")
    marginal = Quantile(given)
    with np.errstate(all="ignore"):
        median = np.asarray(given.median())
    if median.ndim:
        raise ValueError(f"input {name!r} has array parameters; give one distribution for each input")
    if not np.isfinite(median):
        raise ValueError(f"input {name!r} has invalid parameters, such as a scale that is not positive")
    if isinstance(getattr(given, "dist", None), type(stats.norm)):
        return Affine(float(given.mean()), float(given.std()))
    if isinstance(given, stats.Normal):
        return Affine(float(given.mean()), float(given.standard_deviation()))
    return marginal
