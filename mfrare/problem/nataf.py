"""Nataf's model: the Gaussian correlation that gives a wanted Pearson correlation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from .. import _checks
from .._types import Array
from .marginals import Affine, Marginal

# A fine even grid, because Gauss-Hermite nodes miss the jumps of discrete inputs.
_GRID = np.linspace(-12, 12, 12001)
_MASS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_TERMS = 120


def copula_factor(correlation: Any, marginals: Sequence[Marginal], names: Sequence[str]) -> Array:
    """Return the Cholesky factor of the Gaussian copula that has this Pearson correlation."""
    pearson = _checks.finite_array("correlation", correlation, 2)
    dim = len(marginals)
    if pearson.shape != (dim, dim):
        raise ValueError(f"correlation must have shape ({dim}, {dim}), one row an input, not {pearson.shape}")
    if not np.allclose(pearson, pearson.T, atol=1e-10) or not np.allclose(np.diag(pearson), 1):
        raise ValueError("correlation must be symmetric, with ones on its diagonal")
    _cholesky(pearson, "correlation is not positive definite")

    gaussian = pearson.copy()
    normal = np.array([isinstance(m, Affine) and m.scale > 0 for m in marginals])
    pairs = np.argwhere(np.tril(pearson != 0, -1) & ~np.outer(normal, normal))
    shapes = {i: _standardised(marginals[i], names[i]) for i in np.unique(pairs)}
    series = {i: _hermite_coefficients(shape) for i, shape in shapes.items()}
    for i, j in pairs:
        lowest, highest = _MASS @ (shapes[i] * shapes[j][::-1]), _MASS @ (shapes[i] * shapes[j])
        if not lowest < pearson[i, j] < highest:
            raise ValueError(
                f"correlation {pearson[i, j]:g} between {names[j]!r} and {names[i]!r} is out of reach: "
                f"their distributions allow {lowest:.3f} to {highest:.3f}"
            )
        gaussian[i, j] = gaussian[j, i] = _solve(series[i] * series[j], pearson[i, j], lowest, highest)
    return _cholesky(gaussian, "correlation is out of reach: no Gaussian copula gives it to these inputs")


def _cholesky(matrix: Array, complaint: str) -> Array:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(complaint) from None


def _standardised(marginal: Marginal, name: str) -> Array:
    if isinstance(marginal, Affine) and marginal.scale == 0:
        raise ValueError(f"correlation must be 0 for the constant input {name!r}")
    x = marginal.to_physical(_GRID)
    x = x - _MASS @ x
    spread = _MASS * x**2
    if not spread[np.abs(_GRID) > 11].sum() < 1e-3 * spread.sum():
        raise ValueError(f"correlation is not defined for input {name!r}, which has no finite variance")
    return x / np.sqrt(spread.sum())


def _hermite_coefficients(shape: Array) -> Array:
    coefficients = np.empty(_TERMS)
    previous, current = np.zeros_like(_GRID), np.ones_like(_GRID)
    for k in range(_TERMS):
        coefficients[k] = _MASS @ (shape * current)
        previous, current = current, (_GRID * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
    return coefficients


def _solve(products: Array, target: float, lowest: float, highest: float) -> float:
    """By Mehler's formula, the Pearson correlation is a power series in the Gaussian one."""
    series = np.polynomial.Polynomial(products)

    def excess(rho: float) -> float:
        end = np.sign(rho)
        cut_off = ((highest if end > 0 else lowest) - series(end)) * abs(rho) ** (2 * _TERMS)
        return series(rho) + cut_off - target

    return optimize.brentq(excess, -1, 1, xtol=1e-14)
