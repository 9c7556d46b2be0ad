"""Stochastic simulators: finding that a model is one, and the probability over both sources of chance.

Failure then comes mostly from inputs at which it is unlikely, so verdicts say little. But each call's
residual e, in standard errors, is a draw of the noise, and gives an estimate by itself:

    H(e) = Σ m·1[s + e ≤ 0],

over a population with masses m and safeties s. That holds for noise of any distribution, provided that this
changes little among the inputs from which failure comes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._types import Array
from .population import Population

# A residual counts as at most so many standard errors. One beyond has usually broken.
_LARGEST = 8.0
# The variance of H under normal noise is a sum over so many of its quantiles.
_QUANTILES = 2000
# The noise is taken for normal unless its residuals' own answer differs by about so many variances.
_CONVINCING = 2.0


@dataclass(frozen=True)
class Residuals:
    """Some calls' estimates, in units of exp(`log_unit`).

    Attributes
    ----------
    empirical, normal : ndarray
        H of each residual, and its part that holds if the noise is normal.
    expected : float
        The relative variance of one call that was expected beforehand.
    """

    log_unit: float
    empirical: Array
    normal: Array
    expected: float

    @classmethod
    def of(cls, population: Population, residuals: Array) -> "Residuals":
        """Work out the estimates from these residuals."""
        e, masses, safety = np.clip(residuals, -_LARGEST, _LARGEST), population.masses, _safety(population)
        # The first terms of H's Hermite series, which see only the residuals' mean and variance.
        slopes = masses * stats.norm.pdf(safety)
        normal = masses @ special.ndtr(-safety) - slopes.sum() * e + slopes @ safety * (e * e - 1) / 2
        return cls(population.log_unit, _failing(population, e), normal, variance_of_a_call(population))


def variance_of_a_call(population: Population) -> float:
    """Return the relative variance of H, if the noise is normal."""
    values = _failing(population, special.ndtri(np.arange(0.5, _QUANTILES) / _QUANTILES))
    return float(values.var() / values.mean() ** 2) if values.any() else np.inf


def by_residuals(batches: Sequence[Residuals]) -> tuple[float, float]:
    """Return the log probability and its c.o.v. from all the residuals."""
    log_unit, counts = batches[-1].log_unit, [len(batch.normal) for batch in batches]
    scales = np.repeat([np.exp(min(batch.log_unit - log_unit, _LARGEST)) for batch in batches], counts)
    empirical = scales * np.hstack([batch.empirical for batch in batches])
    normal = scales * np.hstack([batch.normal for batch in batches])
    expected = np.repeat([batch.expected for batch in batches], counts) + np.finfo(float).eps
    weights = 1 / expected / (1 / expected).sum()
    # James and Stein's compromise: the difference counts as far as it stands out from its own error.
    difference = weights @ (empirical - normal)
    chance_difference = weights**2 @ (empirical - normal - difference) ** 2 + np.finfo(float).tiny
    value = weights @ normal + difference**3 / (difference**2 + _CONVINCING * chance_difference)
    if value <= 0:
        return -np.inf, np.inf
    # The measured variance runs low whenever the estimate does, so the expected one bounds it.
    variance = max(weights**2 @ (empirical / value - 1) ** 2, weights**2 @ expected)
    return min(log_unit + float(np.log(value)), 0.0), float(np.sqrt(variance))


def _safety(population: Population) -> Array:
    return population.belief.narrowed(1 / population.narrowing).safety


def _failing(population: Population, residuals: Array) -> Array:
    order = np.argsort(safety := _safety(population))
    totals = np.append(0, np.cumsum(population.masses[order]))
    return totals[np.searchsorted(safety[order], -residuals, side="right")]
