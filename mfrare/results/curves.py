"""The answers to questions about the threshold: a curve of probabilities, and a quantile."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..common import checks
from ..common.types import Array
from ..display.text import Summary
from ..sampling.weights import counted_interval
from . import records
from .account import Account, cost_table, spending


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Account):
    """Failure probability at each of several thresholds; printing it gives a table.

    Attributes
    ----------
    method, side : str
        The method is ``"estimate"`` for a curve under a budget.
    thresholds, probabilities : ndarray
    cv : ndarray
        Each probability's coefficient of variation; NaN for the approximations.
    calls, gradient_calls, cost, warnings
        These and the rest are those of an `Account`.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=5)
    >>> curve = mf.exceedance_curve(problem, [3, 5], method="first_order")
    >>> [f"{p:.1e}" for p in curve.probabilities]
    ['1.7e-02', '2.0e-04']
    """

    method: str
    side: str
    thresholds: Array
    probabilities: Array
    cv: Array
    calls: tuple[int, ...]
    gradient_calls: tuple[int, ...]
    cost: float
    warnings: tuple[str, ...]
    # The number of samples, if the probabilities are plain counts.
    _trials: int = 0

    @property
    def approximation(self) -> bool:
        """Whether the method's error is unknown, so that it has no band."""
        return self.method not in ("importance_sampling", "monte_carlo", "estimate")

    def confidence_band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each threshold's own interval. An approximation has none."""
        if self.approximation:
            raise ValueError(f"{self.method} is an approximation with no band; use importance_sampling")
        if n := self._trials:
            tail = (1 - checks.number("level", level, 0, 1)) / 2
            low, high = np.transpose([counted_interval(round(p * n), n, tail) for p in self.probabilities])
            return low, high
        return band(self.probabilities, self.cv, level)

    def to_dict(self) -> dict[str, Any]:
        """Return the curve as plain data, fit for strict JSON."""
        band = None if self.approximation else self.confidence_band()
        return records.dump(self, {"confidence_band": band, "reliable": self.reliable}, "mfrare-curve")

    def __repr__(self) -> str:
        columns = {"probability": self.probabilities}
        if not self.approximation:
            columns["95% from"], columns["to"] = self.confidence_band()
        rows = [
            [f"{z:.6g}", *(f"{p:.3e}" for p in row)]
            for z, *row in zip(self.thresholds, *columns.values(), strict=True)
        ]
        facts = [("cost", f"{spending(self, self.cost)}, by {self.method}")]
        tables = [[[self.side, *columns], *rows], cost_table(self)]
        return Summary(facts, tables, self.warnings, self.notes).text()


@dataclass(frozen=True)
class Quantile(Account):
    """The threshold for a failure probability.

    Attributes
    ----------
    threshold, probability : float
    interval : tuple of float or None
        The threshold's 95% interval; None for the approximations.
    method : str
        It is ``"estimate"`` for a quantile under a budget.
    calls, gradient_calls, cost, warnings
        These and the rest are those of an `Account`.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=5)
    >>> level = mf.quantile(problem, 1e-4, method="first_order")
    >>> round(level.threshold, 2)
    5.26
    """

    threshold: float
    probability: float
    interval: tuple[float, float] | None
    method: str
    calls: tuple[int, ...]
    gradient_calls: tuple[int, ...]
    cost: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the quantile as plain data, fit for strict JSON."""
        return records.dump(self, {"reliable": self.reliable}, "mfrare-quantile")

    def __str__(self) -> str:
        spread = (
            "95% interval {:.6g} to {:.6g}".format(*self.interval) if self.interval else "an approximation"
        )
        headline = f"{self.threshold:.6g} ({spread}) is reached with probability {self.probability:.3g}"
        return f"{headline}\n\n{Summary([], [cost_table(self)], self.warnings, self.notes).text()}".rstrip()

    def __float__(self) -> float:
        return self.threshold


def band(probabilities: Array, cv: Array, level: float) -> tuple[Array, Array]:
    """Return intervals that are symmetric in the logarithm; from 0 to 1 where the c.o.v. is unknown."""
    tail, seen = (1 - checks.number("level", level, 0, 1)) / 2, np.isfinite(cv)
    factor = np.exp(-special.ndtri(tail) * np.where(seen, cv, 0))
    low, high = probabilities / factor, np.minimum(probabilities * factor, 1)
    return np.where(seen, low, 0), np.where(seen, high, 1)
