"""Maps between one input and one standard normal variable, exact in both tails."""

from collections.abc import Callable, Sized
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from ...common import checks
from ...common.types import Array

# Φ(-37.5) is about the smallest normal double.
_LARGEST_U = 37.5
# Below this tail probability, a quantile that SciPy takes from 1 - q has lost half its digits.
FAR_TAIL = 1e-8
# An atom that is shifted by a fraction is looked up this far above itself, to make up for rounding.
_NUDGE = 1e-9
# A table spans so many standard deviations each way, in cells that interpolate to five digits or more.
_TABLE_REACH, _TABLE_CELLS = 16.0, 6400
# Where a far tail must be solved for, each step may be a quadrature. A table solves at so many points.
_MOST_SOLVED = 32
# A bracket for one tail's quantiles begins here, so that it holds the median.
_PAST_THE_MEDIAN = 0.6

FIT_THE_DATA = (
    "If those are measurements, fit a distribution to them first, as in stats.lognorm(*stats.lognorm.fit("
    "data, floc=0)), or give their mean and sd to mfrare.distribution. A rare event lies beyond the data."
)


def tail_probability(u: Array) -> Array:
    """Return the probability beyond standard normal values, on their own side."""
    return special.ndtr(-np.minimum(np.abs(u), _LARGEST_U))


@dataclass(frozen=True)
class Affine:
    """A normal input, or a constant one when the scale is zero."""

    location: float
    scale: float
    discrete = False

    def to_physical(self, u: Array) -> Array:
        """Map standard normal values to this input."""
        return self.location + self.scale * u


class ScipyMarginal:
    """Any SciPy distribution, through the quantile function of its nearer tail."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        frozen = hasattr(distribution, "ppf")
        names = ("ppf", "isf", "cdf", "sf") if frozen else ("icdf", "iccdf", "cdf", "ccdf")
        self.ppf, self.isf, self.cdf, self.sf = (getattr(distribution, name) for name in names)
        family = type(getattr(distribution, "dist", distribution))
        self.discrete = any(c.__name__ in ("rv_discrete", "DiscreteDistribution") for c in family.__mro__)

    @property
    def solves_for_quantiles(self) -> bool:
        """Whether SciPy has no formula for them, and so takes milliseconds for each."""
        return self.lacks("_ppf")

    def lacks(self, formula: str) -> bool:
        """Return whether a continuous SciPy family leaves this method to its slow default."""
        family = type(getattr(self.distribution, "dist", None))
        return getattr(family, formula, None) is getattr(stats.rv_continuous, formula)

    def to_physical(self, u: Array) -> Array:
        """Map standard normal values to this input."""
        tail = tail_probability(u)
        x = np.empty_like(tail)
        upper = u > 0
        with np.errstate(all="ignore"):
            if upper.any():
                x[upper] = self._invert(tail[upper], self.isf, self.sf, +1)
            if not upper.all():
                x[~upper] = self._invert(tail[~upper], self.ppf, self.cdf, -1)
        return x

    def to_standard(self, x: Array) -> Array:
        """Map values of this input to standard normal ones; an atom goes to the middle of its mass."""
        below, above = self.cdf(x), self.sf(x)
        if self.discrete:
            half = self.distribution.pmf(x) / 2
            below, above = below - half, above + half
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def log_density(self, x: Array) -> Array:
        """Return the log density, or the log probability of an atom."""
        with np.errstate(divide="ignore"):
            return self.distribution.logpmf(x) if self.discrete else self.distribution.logpdf(x)

    def slope(self, u: Array, x: Array) -> Array:
        """Return dx/du; zero where the input has reached the end of its range."""
        with np.errstate(all="ignore"):
            slope = np.exp(-0.5 * (u**2 + np.log(2 * np.pi)) - self.log_density(x))
        return np.where(np.isfinite(slope), slope, 0.0)

    def _invert(self, q: Array, quantile: Callable, tail: Callable, outward: int) -> Array:
        far = q < FAR_TAIL
        x = np.array(quantile(np.maximum(q, FAR_TAIL) if self.discrete else q), dtype=float)
        if not far.any():
            return x
        start, end = float(quantile(FAR_TAIL)), float(self.distribution.support()[outward > 0])
        if self.discrete:
            x[far] = self._far_atoms(q[far], start, end, tail, outward)
        elif np.isfinite(end) and not hasattr(self.distribution, "ppf"):
            # SciPy's newer kind has a formula for a truncated quantile, but only a quadrature for the tail.
            x[far] = np.clip(np.nan_to_num(x[far], nan=end), min(start, end), max(start, end))
        elif len(wrong := np.flatnonzero(far)[~np.isclose(tail(x[far]), q[far], rtol=1e-7, atol=0)]):
            width = abs(start - float(self.ppf(0.5)))
            x.flat[wrong] = self._solved(
                q.flat[wrong], lambda q: _bisect(q, start, end, width, tail, outward)
            )
        return x

    def _solved(self, q: Array, solve: Callable[[Array], Array]) -> Array:
        return solve(q)

    def _far_atoms(self, q: Array, start: float, end: float, tail: Callable, outward: int) -> Array:
        """Return the quantiles of a discrete input beyond its atom `start`."""
        family = getattr(self.distribution, "dist", self.distribution)
        if hasattr(family, "xk"):  # a table of values and their chances, taken from the tail's end
            atoms = (family.xk + (self.distribution.support()[0] - family.xk[0]))[::-outward]
            return atoms[np.searchsorted(np.cumsum(family.pk[::-outward]), q)]
        # Other atoms lie at whole steps from one another.
        shift = start - round(start)
        nudge = _NUDGE if shift else 0.0

        def tail_by_steps(steps: Array) -> Array:
            return tail(np.floor(steps) + shift + nudge)

        width = max(abs(start - float(self.ppf(0.5))), 1.0)
        steps = _bisect(q, round(start) - outward, end - shift + outward, width, tail_by_steps, outward)
        return np.round(steps) + shift


def _bisect(q: Array, start: float, end: float, width: float, tail: Callable, outward: int) -> Array:
    """Solve tail(x) = q between `start` and `end`, for distributions whose own quantile gives up there."""
    inner, outer = np.full_like(q, start), np.full_like(q, end if np.isfinite(end) else start)
    while not np.isfinite(end) and width < 1e300 and (short := tail(outer) > q).any():
        outer[short] += outward * width
        width *= 4
    for _ in range(64):
        middle = (inner + outer) / 2
        inside = tail(middle) > q
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return inner


class Tabulated(ScipyMarginal):
    """A marginal that is looked up in a table, for when millions of values need only a few digits."""

    def __init__(self, exact: ScipyMarginal) -> None:
        super().__init__(exact.distribution)
        if self.solves_for_quantiles:
            self.ppf, self.isf = partial(self._quantiles, -1), partial(self._quantiles, +1)
        self._values = super().to_physical(np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_CELLS + 1))
        if self.discrete:
            self._values = np.unique(self._values)
            below, above = self.cdf(self._values[:-1]), self.sf(self._values[:-1])
            self._steps = np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def to_physical(self, u: Array) -> Array:
        """Map standard normal values to this input; beyond the table, to its last entry."""
        if self.discrete:
            return self._values[np.searchsorted(self._steps, u)]
        position = np.clip((u / _TABLE_REACH + 1) * (_TABLE_CELLS / 2), 0, _TABLE_CELLS)
        cell = np.minimum(position.astype(int), _TABLE_CELLS - 1)
        left = self._values[cell]
        return left + (position - cell) * (self._values[cell + 1] - left)

    def _quantiles(self, outward: int, q: Array) -> Array:
        """Solve for all at once, between the median and the start of the far tail, at which they stop."""
        quantile, tail = (
            (self.distribution.isf, self.sf) if outward > 0 else (self.distribution.ppf, self.cdf)
        )
        ends = np.sort(quantile([_PAST_THE_MEDIAN, FAR_TAIL / 2]))
        return elementwise.find_root(lambda x, q: tail(x) - q, tuple(ends), args=(np.maximum(q, FAR_TAIL),)).x

    def _solved(self, q: Array, solve: Callable[[Array], Array]) -> Array:
        nodes = special.ndtri(np.unique(q)[:: -(-len(q) // _MOST_SOLVED)])
        nodes = np.union1d(nodes, special.ndtri(q.max()))
        return np.interp(special.ndtri(q), nodes, solve(special.ndtr(nodes)))


Marginal = Affine | ScipyMarginal


def as_marginal(name: str, given: Any) -> Marginal:
    """Check what the user gave for one input and wrap it."""
    if isinstance(given, Real):
        return Affine(checks.number(f"input {name!r}", given), 0.0)
    if getattr(given, "numargs", None) == 0 and callable(given):
        given = given()
    if hasattr(given, "numargs") or isinstance(given, type):
        raise TypeError(f"input {name!r} needs its parameters, as in stats.lognorm(0.1, scale=2e5)")
    if not hasattr(given, "ppf") and not hasattr(given, "icdf"):
        if isinstance(given, Sized) and not isinstance(given, str):
            raise TypeError(f"input {name!r} must be a distribution, not a list of numbers. {FIT_THE_DATA}")
        if hasattr(given, "computeQuantile"):
            raise TypeError(f"input {name!r} is one of OpenTURNS'; give them all to Inputs.from_openturns")
        raise TypeError(f"input {name!r} must be a univariate SciPy distribution or a number, not {given!r}")
    marginal = ScipyMarginal(given)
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
