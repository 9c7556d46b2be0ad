"""The random inputs, and their map to independent standard normal variables."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .. import _checks
from .._types import Array, Seed
from .marginals import Affine, Marginal, Quantile, Tabulated, as_marginal
from .nataf import copula_factor

_MOST_INPUTS = 10**6


class Inputs:
    """The joint distribution of a model's inputs.

    Parameters
    ----------
    marginals : dict or list
        One SciPy distribution or number for each input, in the order that the model takes
        them. Frozen distributions and the newer ``stats.Normal`` kind both work, continuous
        or discrete. The inputs of a list are named ``x1``, ``x2``, and so on.
    correlation : array_like, optional
        Pearson's correlation between the physical inputs, reached by a Gaussian copula (Nataf).

    Notes
    -----
    Standard space has one coordinate for each input. That of a constant has no effect.
    """

    def __init__(
        self, marginals: Mapping[str, Any] | Sequence[Any], *, correlation: ArrayLike | None = None
    ) -> None:
        if isinstance(marginals, list | tuple):
            marginals = {f"x{i + 1}": given for i, given in enumerate(marginals)}
        if not isinstance(marginals, Mapping):
            raise TypeError(f"marginals must be a dict or list of distributions, not {marginals!r}")
        if not all(isinstance(name, str) for name in marginals):
            raise TypeError("marginals must have strings as names")
        self._names = tuple(marginals)

        # Inputs that share one distribution object are checked and transformed together.
        wrapped: dict[int, Marginal] = {}
        for name, given in marginals.items():
            if id(given) not in wrapped:
                wrapped[id(given)] = given if isinstance(given, Affine) else as_marginal(name, given)
        each = [wrapped[id(given)] for given in marginals.values()]
        self._groups = [
            (m, np.array([e is m for e in each])) for m in wrapped.values() if isinstance(m, Quantile)
        ]
        self._location = np.array([m.location if isinstance(m, Affine) else 0.0 for m in each])
        self._scale = np.array([m.scale if isinstance(m, Affine) else 1.0 for m in each])
        self._discrete = tuple(name for name, m in zip(self._names, each, strict=True) if m.discrete)
        if not self._scale.any():
            raise ValueError("marginals must hold at least one random input")
        self._rescaled = bool(self._location.any() or (self._scale != 1).any())
        self._factor = None if correlation is None else copula_factor(correlation, each, self._names)

    @classmethod
    def standard_normal(cls, dim: int) -> "Inputs":
        """Return `dim` independent standard normal inputs (at most a million)."""
        return cls([Affine(0.0, 1.0)] * _checks.count("dim", dim, maximum=_MOST_INPUTS))

    @classmethod
    def gaussian(cls, mean: ArrayLike, covariance: ArrayLike) -> "Inputs":
        """Return a Gaussian vector with this mean and positive definite covariance."""
        centre = _checks.finite_array("mean", mean, 1)
        matrix = _checks.finite_array("covariance", covariance, 2)
        if matrix.shape != (len(centre),) * 2:
            raise ValueError(f"covariance must have shape {(len(centre),) * 2}, not {matrix.shape}")
        if not (np.diag(matrix) > 0).all():
            raise ValueError("covariance must have a positive diagonal")
        scale = np.sqrt(np.diag(matrix))
        marginals = [Affine(m, s) for m, s in zip(centre, scale, strict=True)]
        try:
            return cls(marginals, correlation=matrix / np.outer(scale, scale))
        except ValueError:
            raise ValueError("covariance must be symmetric and positive definite") from None

    @property
    def dim(self) -> int:
        """Number of inputs, constants included."""
        return len(self._names)

    @property
    def names(self) -> tuple[str, ...]:
        """Names of the inputs, in order."""
        return self._names

    @property
    def discrete(self) -> tuple[str, ...]:
        """Names of the discrete inputs."""
        return self._discrete

    @property
    def is_random(self) -> Array:
        """Boolean mask that is false for constants."""
        return self._scale > 0

    def to_physical(self, u: ArrayLike) -> Array:
        """Map standard normal points, of shape ``(dim,)`` or ``(n, dim)``, to physical ones."""
        return self._apply_marginals(self._correlate(self._points("u", u)))

    def to_standard(self, x: ArrayLike) -> Array:
        """Invert `to_physical`. Constants map to 0, and points out of range to infinity."""
        x = self._points("x", x)
        z = np.divide(x - self._location, self._scale, out=np.zeros_like(x), where=self.is_random)
        for marginal, columns in self._groups:
            z[..., columns] = marginal.to_standard(x[..., columns])
        if self._factor is None:
            return z
        return linalg.solve_triangular(self._factor, z.T, lower=True, check_finite=False).T

    def sample(self, n: int, rng: Seed = None) -> Array:
        """Draw `n` physical points, as an array of shape ``(n, dim)``."""
        shape = (_checks.count("n", n, minimum=0), self.dim)
        return self.to_physical(np.random.default_rng(rng).standard_normal(shape))

    def __repr__(self) -> str:
        shown = ", ".join(self._names[:6]) + (", ..." if self.dim > 6 else "")
        return f"Inputs({self.dim}: {shown})"

    def _points(self, name: str, points: ArrayLike) -> Array:
        array = np.asarray(points, dtype=float)
        if array.ndim not in (1, 2) or array.shape[-1] != self.dim:
            raise ValueError(f"{name} must have shape ({self.dim},) or (n, {self.dim}), not {array.shape}")
        return array

    def _tabulated(self) -> "Inputs":
        """The same inputs with a fast `to_physical`, good to about five digits."""
        fast = copy.copy(self)
        fast._groups = [(Tabulated(marginal), columns) for marginal, columns in self._groups]
        return fast

    def _box(self, radius: float) -> tuple[Array, Array]:
        """Each input's quantiles at so many standard deviations below and above its median."""
        lower, upper = self._apply_marginals(np.outer([-radius, radius], np.ones(self.dim)))
        return lower, upper

    def _apply_marginals(self, z: Array) -> Array:
        x = self._location + self._scale * z if self._rescaled else z.copy()
        for marginal, columns in self._groups:
            x[..., columns] = marginal.to_physical(z[..., columns])
        return x

    def _correlate(self, u: Array) -> Array:
        return u if self._factor is None else u @ self._factor.T

    def _slopes(self, u: Array, x: Array) -> Array:
        """Derivative of each input by its own correlated normal variable."""
        z = self._correlate(u)
        slopes = np.broadcast_to(self._scale, z.shape).copy()
        for marginal, columns in self._groups:
            slopes[..., columns] = marginal.slope(z[..., columns], x[..., columns])
        return slopes

    def _pull_back(self, u: Array, x: Array, gradient: Array) -> Array:
        """Turn a gradient by the physical inputs into one by the standard variables."""
        by_z = gradient * self._slopes(u, x)
        return by_z if self._factor is None else by_z @ self._factor

    def _push_forward(self, u: Array, x: Array, gradient: Array) -> Array:
        """Invert `_pull_back` at one point."""
        by_z = gradient if self._factor is None else linalg.solve_triangular(self._factor.T, gradient)
        slopes = self._slopes(u, x)
        return np.divide(by_z, slopes, out=np.zeros_like(by_z), where=slopes > 0)

    def _importance(self, direction: Array) -> Array:
        """Squared direction cosines, undoing the correlation so that the inputs' order is irrelevant."""
        if self._factor is not None:
            direction = linalg.solve_triangular(self._factor.T, direction)
        return direction**2 / max(direction @ direction, np.finfo(float).tiny)
