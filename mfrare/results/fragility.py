"""The answer of `fragility`."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, special, stats

from ..common import checks
from ..common.types import Array
from ..display.text import Facts, Summary, Table
from ..errors import UnreliableEstimateWarning
from ..problem.inputs.marginals import as_marginal
from . import records
from .account import Account, cost_table, spending
from .curves import band
from .provenance import Provenance

# At the ends of a curve, a probability under this is not measured, but only bounded.
NEGLIGIBLE = 1e-12
# A probability counts as at most this, so that it has a normal quantile.
_NEARLY_CERTAIN = 1 - 1e-9
# In the lognormal fit, no normal quantile counts as better known than this, or the far tail would decide it.
_LEAST_ERROR = 0.05
# A hazard is integrated at these normal scores.
_SCORES = np.linspace(-10, 10, 20_001)
# An integral is in doubt if the hazard beyond the curve's values could change it by more than this share.
_MOST_BEYOND = 0.2


@dataclass(frozen=True)
class Nodes:
    """The rising `values` at which the `probabilities` were worked out, and their `cv`.

    Between them, the curve is smooth in the normal quantile of the probability.
    """

    values: Array
    probabilities: Array
    cv: Array

    @property
    def known(self) -> Array:
        """Whether each has an interval."""
        return np.isfinite(self.cv) & (self.probabilities > 0) & ~self.remote

    @property
    def remote(self) -> Array:
        """Whether each lies in an end of the curve where failure is negligible."""
        rows = np.flatnonzero(self.probabilities >= NEGLIGIBLE)
        places = np.arange(len(self.values))
        return (places < rows[0]) | (places > rows[-1]) if len(rows) else np.zeros(len(places), dtype=bool)

    @property
    def quantiles(self) -> Array:
        """The normal quantiles of the probabilities."""
        return special.ndtri(np.clip(self.probabilities, np.finfo(float).tiny, _NEARLY_CERTAIN))

    def scaled(self, values: Array) -> Array:
        """Return values on the scale on which the curve is interpolated."""
        return np.log(np.maximum(values, np.finfo(float).tiny)) if self.values[0] > 0 else values

    def at(self, values: Array) -> tuple[Array, Array]:
        """Return the probability and its c.o.v. Beyond the nodes, the curve goes on straight."""
        places, wanted = self.scaled(self.values), self.scaled(values)
        inside = np.clip(wanted, places[0], places[-1])
        straight = interpolate.make_interp_spline(places, self.quantiles, k=1)(wanted)
        smooth = np.where(
            wanted == inside, interpolate.pchip_interpolate(places, self.quantiles, inside), straight
        )
        between = special.log_ndtr(smooth) - special.log_ndtr(straight)
        cv = np.hypot(np.interp(inside, places, np.where(self.known, self.cv, 0)), between)
        known = np.interp(inside, places, self.known) > _NEARLY_CERTAIN
        seen = np.interp(inside, places, self.probabilities) > 0
        return np.where(seen, special.ndtr(smooth), 0.0), np.where(known, cv, np.inf)

    def band(self, values: Array, level: float) -> tuple[Array, Array]:
        """Return the ends of the intervals. In a remote end, the probability only has a bound."""
        low, high = band(*self.at(values), level)
        bounds = np.where(self.remote, NEGLIGIBLE, band(self.probabilities, self.cv, level)[1])
        after = np.clip(np.searchsorted(self.values, values), 1, len(self.values) - 1)
        bounded = np.interp(values, self.values, self.remote) > 0
        return np.where(bounded, 0, low), np.where(
            bounded, np.maximum(bounds[after - 1], bounds[after]), high
        )


class LognormalFit(NamedTuple):
    """The curve Φ(ln(value / `median`) / `dispersion`), or 1 less that if it does not rise.

    Attributes
    ----------
    median_interval, dispersion_interval : tuple of float
        What the curve's own 95% band allows.
    error : float
        The most by which the fit differs from the curve, as a share of the curve's probability.
    """

    median: float
    dispersion: float
    rises: bool
    median_interval: tuple[float, float]
    dispersion_interval: tuple[float, float]
    error: float

    def __call__(self, values: ArrayLike) -> Array:
        """Return its probabilities."""
        return special.ndtr(
            (1 if self.rises else -1) * np.log(np.divide(values, self.median)) / self.dispersion
        )


class HazardIntegral(NamedTuple):
    """A failure `probability` over a hazard, its 95% `interval`, and any `warnings`."""

    probability: float
    interval: tuple[float, float]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fragility(Account):
    """The failure probability given each value of one input; printing it gives a table.

    Attributes
    ----------
    name, event : str
        That input's name, and the event in the user's own names.
    values : ndarray
    provenance, input_count : Provenance, int
        As for a `Result`, and the number of inputs, of which that may list only some.
    calls, gradient_calls, cost, warnings
        These and the rest are those of an `Account`.

    Examples
    --------
    >>> import mfrare as mf
    >>> from scipy import stats
    >>> problem = mf.Problem(sum, mf.Inputs({"wave": stats.norm(), "tide": 0.0}), above=4)
    >>> curve = mf.fragility(problem, "tide", [-1, 1, 3], budget=30, rng=0)
    >>> print(f"{curve.probabilities[1]:.0e} {curve.integrated(stats.norm(0, 0.5)).probability:.0e}")
    1e-03 2e-04
    """

    name: str
    event: str
    values: Array
    calls: tuple[int, ...]
    gradient_calls: tuple[int, ...]
    cost: float
    warnings: tuple[str, ...]
    provenance: Provenance
    input_count: int
    _nodes: Nodes

    @property
    def probabilities(self) -> Array:
        """One for each of the `values`."""
        return self._nodes.at(self.values)[0]

    @property
    def cv(self) -> Array:
        """The coefficient of variation of each; infinite where it is unknown."""
        return self._nodes.at(self.values)[1]

    def confidence_band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each value's own interval."""
        return self._nodes.band(self.values, level)

    def at(self, values: ArrayLike) -> "Fragility":
        """Return the same curve at other values within its range, with no new call."""
        wanted, ends = checks.finite_array("values", values, 1), self._nodes.values[[0, -1]]
        if wanted.min() < ends[0] or wanted.max() > ends[1]:
            raise ValueError(
                f"values must lie between {ends[0]:.6g} and {ends[1]:.6g}, as the curve's own do"
            )
        return replace(self, values=wanted)

    @cached_property
    def fit(self) -> LognormalFit | None:
        """The lognormal curve that fits best; None unless all values are positive, and the curve is known."""
        nodes = self._nodes
        if nodes.values[0] <= 0 or (rows := nodes.known & (nodes.probabilities < 1 - nodes.cv)).sum() < 2:
            return None
        values, quantiles, probabilities = (
            nodes.values[rows],
            nodes.quantiles[rows],
            nodes.probabilities[rows],
        )
        errors = nodes.cv[rows] * probabilities / stats.norm.pdf(quantiles)
        weights = 1 / np.hypot(errors, _LEAST_ERROR)
        solver = np.linalg.pinv(np.column_stack([weights, weights * np.log(values)])) * weights
        intercept, slope = solver @ quantiles
        # All nodes rest on one emulator, so their errors may add up in the worst way.
        reach = special.ndtri(0.975) * np.abs([solver[0] - solver[1] * intercept / slope, solver[1]]) @ errors
        if reach[1] >= abs(slope):
            return None
        medians = np.exp((np.array([0, -1, 1]) * reach[0] * np.sign(slope) - intercept) / slope).tolist()
        dispersions = (1 / (abs(slope) + np.array([0, 1, -1]) * reach[1])).tolist()
        error = np.abs(special.ndtr(intercept + slope * np.log(values)) / probabilities - 1).max()
        intervals = (medians[1], medians[2]), (dispersions[1], dispersions[2])
        return LognormalFit(medians[0], dispersions[0], bool(slope > 0), *intervals, float(error))

    @property
    def median(self) -> float:
        """That of the `fit`, or NaN."""
        return self.fit.median if self.fit else np.nan

    @property
    def dispersion(self) -> float:
        """That of the `fit`, or NaN."""
        return self.fit.dispersion if self.fit else np.nan

    def integrated(self, hazard: Any) -> HazardIntegral:
        """Return the failure probability if the input has this SciPy distribution.

        It integrates the curve itself, and not the `fit`. Beyond its values, the curve is only taken to go on
        rising or falling, and the interval allows for all that this leaves open.
        """
        nodes, weights = self._nodes, special.softmax(-(_SCORES**2) / 2)
        values = as_marginal("hazard", hazard).to_physical(_SCORES)
        ends = np.clip(values, nodes.values[0], nodes.values[-1])
        probabilities, at_ends = nodes.at(values)[0], nodes.at(ends)[0]
        (low, high), beyond = nodes.band(ends, 0.95), values != ends
        within = weights @ (high - low)
        falls = np.where(probabilities == at_ends, at_ends < 1 / 2, probabilities < at_ends)
        low[beyond & falls], high[beyond & ~falls] = 0, 1
        probability, doubts = float(weights @ probabilities), self.warnings
        if weights @ (high - low) - within > _MOST_BEYOND * probability:
            doubts += (
                f"The hazard has a chance of {weights @ beyond:.3g} beyond the curve's values, where the "
                f"probability is only a guess. Give fragility a wider range of {self.name}.",
            )
        if doubts:
            warnings.warn(f"integrated: {' '.join(doubts)}", UnreliableEstimateWarning, stacklevel=2)
        return HazardIntegral(probability, (float(weights @ low), float(weights @ high)), doubts)

    def headline(self) -> Facts:
        """Return the event, the lognormal fit and the cost, each after a label."""
        facts = [("event", f"{self.event}, against {self.name}")]
        if fit := self.fit:
            facts += [
                ("median", "{:.4g} ({:.4g} to {:.4g})".format(fit.median, *fit.median_interval)),
                ("dispersion", "{:.3g} ({:.3g} to {:.3g})".format(fit.dispersion, *fit.dispersion_interval)),
                ("lognormal fit", f"within {fit.error:.1%} of the curve"),
            ]
        return [*facts, ("cost", f"{spending(self, self.cost)}, by fragility")]

    def table(self) -> Table:
        """Return a header, and a row of text for each value."""
        rows = zip(self.values, self.probabilities, *self.confidence_band(), strict=True)
        body = ([f"{value:.6g}", *(f"{p:.3e}" for p in row)] for value, *row in rows)
        return [[self.name, "probability", "95% from", "to"], *body]

    def to_dict(self) -> dict[str, Any]:
        """Return the curve as plain data, fit for strict JSON."""
        derived = {
            "probabilities": self.probabilities,
            "cv": self.cv,
            "confidence_band": self.confidence_band(),
            "fit": self.fit and self.fit._asdict(),
            "reliable": self.reliable,
        }
        return records.dump(self, derived, "mfrare-fragility")

    def __repr__(self) -> str:
        return Summary(self.headline(), [self.table(), cost_table(self)], self.warnings, self.notes).text()
