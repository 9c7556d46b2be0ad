"""Matrices and vectors that depend on the inputs only through a few coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Complex
from typing import Any

import numpy as np
from scipy import sparse

from ...common import checks
from ...common.types import Array


def as_numbers(given: Any) -> Array:
    """Return an array of floats, or of complex numbers if any is one."""
    return np.asarray(given, dtype=complex if np.iscomplexobj(given) else float)


def as_matrix(given: Any) -> Any:
    """Return a sparse matrix of the same."""
    return sparse.csc_array(given, dtype=complex if np.iscomplexobj(given) else float)


def as_finite(name: str, given: Any, ndim: int = 1) -> Array:
    """Return the same for an argument of this name, which must be finite and have so many axes."""
    if not (isinstance(given, np.ndarray | list | tuple) and np.iscomplexobj(np.asarray(given))):
        return checks.finite_array(name, given, ndim)
    real, imaginary = (checks.finite_array(name, part(given), ndim) for part in (np.real, np.imag))
    return real + 1j * imaginary


@dataclass(frozen=True)
class AffineSum:
    """Σ θ_q(x) · parts[q], for matrices or vectors. Each θ is a number or takes a batch of inputs."""

    coefficients: Sequence[complex | Callable[[Array], Array]]
    parts: Sequence[Any]

    @classmethod
    def of(cls, given: Any, convert: Callable[[Any], Any]) -> "AffineSum":
        """Accept one part, or a list of (coefficient, part) pairs."""
        pairs = as_pairs(given)
        if not all(callable(c) or isinstance(c, Complex) for c, _ in pairs):
            raise TypeError("each pair must be (coefficient, part), with a number or a function first")
        return cls([coefficient for coefficient, _ in pairs], [convert(part) for _, part in pairs])

    def weights(self, x: Array) -> Array:
        """Return the coefficients, with shape ``(n, parts)``."""
        values = [np.broadcast_to(c(x) if callable(c) else c, len(x)) for c in self.coefficients]
        return as_numbers(values).reshape(-1, len(x)).T

    def batch(self, x: Array) -> Array:
        """Return the sum of dense parts for each input."""
        return np.tensordot(self.weights(x), self.parts, axes=1)

    def dot(self, states: Array, x: Array) -> Array:
        """Return each state's inner product with the sum of vectors for its input, or with each row of it."""
        return np.einsum("q...n,nq->n...", np.array(self.parts) @ states.T, self.weights(x))

    def at(self, x: Array) -> Any:
        """Return the sum for one input."""
        return sum(w * part for w, part in zip(self.weights(x[None])[0], self.parts, strict=True))

    def projected(self, basis: Array) -> "AffineSum":
        """Return the Galerkin projection of square matrices or of vectors, on the rows of a basis."""
        tests = basis.conj()
        parts = [tests @ (part if part.ndim == 1 else part @ basis.T) for part in self.parts]
        return AffineSum(self.coefficients, parts)


def as_pairs(given: Any) -> list[tuple[Any, Any]]:
    """Return a list of (coefficient, part) pairs as it is, and one part as such a list."""
    return given if isinstance(given, list) and given and isinstance(given[0], tuple) else [(1.0, given)]
