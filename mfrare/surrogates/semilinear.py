"""A stationary problem given as NumPy and SciPy pieces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ..common import checks
from ..common.outputs import checked_outputs, output_count, output_names
from ..common.types import Array
from ..errors import ConvergenceError, UnavailableError
from ..problem.inputs import Inputs
from ..problem.model import Model
from .newton import Batched, newton, output_gradient


class _ComplexError(UnavailableError, ValueError):
    """No `on_error` may take it for an outcome of the design."""


def _real(numbers: Any) -> Any:
    if np.iscomplexobj(numbers):
        raise _ComplexError(
            "a SemilinearSystem must be real. Write (A + iB)(u + iv) = b + ic as a real system of twice the "
            "size, with the matrix [[A, −B], [B, A]] and the right-hand side [b, c]."
        )
    return numbers


@dataclass(frozen=True)
class AffineSum:
    """Σ θ_q(x) · parts[q], for matrices or vectors. Each θ is a number or takes a batch of inputs."""

    coefficients: Sequence[float | Callable[[Array], Array]]
    parts: Sequence[Any]

    @classmethod
    def of(cls, given: Any, convert: Callable[[Any], Any]) -> "AffineSum":
        """Accept one part, or a list of (coefficient, part) pairs."""
        pairs = given if isinstance(given, list) and given and isinstance(given[0], tuple) else [(1.0, given)]
        if not all(callable(c) or isinstance(_real(c), Real) for c, _ in pairs):
            raise TypeError("each pair must be (coefficient, part), with a number or a function first")
        for _, part in pairs:
            _real(part)
        return cls([coefficient for coefficient, _ in pairs], [convert(part) for _, part in pairs])

    def weights(self, x: Array) -> Array:
        """Return the coefficients, with shape ``(n, parts)``."""
        values = [np.broadcast_to(_real(c(x)) if callable(c) else c, len(x)) for c in self.coefficients]
        return np.array(values, dtype=float).reshape(-1, len(x)).T

    def batch(self, x: Array) -> Array:
        """Return the sum of dense parts for each input."""
        return np.tensordot(self.weights(x), self.parts, axes=1)

    def dot(self, states: Array, x: Array) -> Array:
        """Return each state's inner product with the sum of vectors for its input, or with each row of it."""
        return np.einsum("q...n,nq->n...", np.array(self.parts) @ states.T, self.weights(x))

    def at(self, x: Array) -> Any:
        """Return the sum for one input."""
        return sum(w * part for w, part in zip(self.weights(x[None])[0], self.parts, strict=True))


class SemilinearSystem:
    """The system A(x) u = f(u, x) + b(x) with a pointwise f, and an output of its solution.

    Parameters
    ----------
    operator : matrix or list of (coefficient, matrix)
        A, dense or sparse. A coefficient is a number, or a function from inputs ``(n, d)`` to ``(n,)``.
    nonlinearity : callable or None
        ``f(u, x, nodes)`` takes states ``(n, k)`` at the k indices `nodes`, and inputs ``(n, d)``.
        It returns ``(n, k)``, each entry depending on the state at its own node only.
    output : callable or array_like
        ``output(u, x)`` takes whole states ``(n, size)`` and returns ``(n,)``. A vector w means w·u,
        which a reduced model evaluates without rebuilding the state. Several outputs are returned as a
        vectorized `Model` returns them, or are the rows of a matrix.
    outputs : list of str or int, optional
        As for `Model`. The rows of a matrix are counted without it.
    rhs : array_like or list of (coefficient, array_like), optional
        b. Lift boundary values into it, so that u is zero on the boundary.
    solver : callable, optional
        Your own solver, from one input ``(d,)`` to its state. The default is damped Newton from zero.

    Examples
    --------
    >>> import numpy as np
    >>> from mfrare import surrogates
    >>> loads = [(lambda x: x[:, 0], np.ones(3))]
    >>> system = surrogates.SemilinearSystem(np.diag([1.0, 2, 4]), None, np.ones(3), rhs=loads)
    >>> system.solve([4.0]).tolist()
    [4.0, 2.0, 1.0]
    """

    def __init__(
        self,
        operator: Any,
        nonlinearity: Callable[[Array, Array, Array], Array] | None,
        output: Batched | ArrayLike,
        *,
        outputs: Sequence[str] | int | None = None,
        rhs: Any = None,
        solver: Callable[[Array], Array] | None = None,
    ) -> None:
        self.operator = AffineSum.of(operator, partial(sparse.csc_array, dtype=float))
        self.size: int = self.operator.parts[0].shape[0]
        self.rhs = AffineSum.of(
            np.zeros(self.size) if rhs is None else rhs, partial(checks.finite_array, "rhs", ndim=1)
        )
        if any(part.shape != (self.size, self.size) for part in self.operator.parts):
            raise ValueError("operator must hold square matrices of one size")
        if any(len(part) != self.size for part in self.rhs.parts):
            raise ValueError(f"rhs must hold vectors of length {self.size}")
        if outputs is None and not callable(output) and np.ndim(output) == 2:
            outputs = np.shape(output)[0]
        self.outputs = checked_outputs(outputs)
        self.output_shape = () if self.outputs is None else (output_count(self.outputs),)
        if not callable(output) and np.shape(output) != (*self.output_shape, self.size):
            raise ValueError(f"output must be a function, or for each output a vector of length {self.size}")
        if nonlinearity is not None and not callable(nonlinearity):
            raise TypeError(f"nonlinearity must be a function or None, not {nonlinearity!r}")
        self._nonlinearity, self._solver = nonlinearity, solver
        self.is_linear = nonlinearity is None
        self.output = (
            output if callable(output) else AffineSum([1.0], [np.asarray(_real(output), dtype=float)])
        )

    def solve(self, x: ArrayLike) -> Array:
        """Return the state for one input."""
        point = np.asarray(x, dtype=float)
        if self._solver is not None:
            return np.asarray(_real(self._solver(point)), dtype=float)
        (state,) = newton(self._residual, self._step, np.zeros((1, self.size)), point[None])
        if np.isnan(state).any():
            raise ConvergenceError("Newton's method did not converge from zero; pass your own solver=")
        return state

    def model(self, inputs: Inputs, *, cost: float | None = None, name: str | None = None) -> Model:
        """Return the full model, with a gradient that takes one more factorisation."""
        lower, upper = inputs.standard_map.box(1.0)
        self.check(np.array([lower, upper]))
        gradient = partial(self._gradient, scale=upper - lower)
        return Model(
            self._value,
            outputs=self.outputs,
            gradient=gradient,
            vectorized=True,
            batch_size=1,
            cost=cost,
            name=name,
        )

    def outputs_of(self, states: Array, x: Array) -> Array:
        """Return the outputs of whole states, each at its own input."""
        outputs: Any = (self.output.dot if isinstance(self.output, AffineSum) else self.output)(states, x)
        if isinstance(outputs, Mapping):
            outputs = tuple(outputs[name] for name in output_names(self.outputs) if name in outputs)
        if self.output_shape and isinstance(outputs, list | tuple):
            outputs = np.transpose(outputs)
        if np.shape(outputs) != (len(x), *self.output_shape):
            raise ValueError(
                f"output must give {output_count(self.outputs)} number(s) for each of {len(x)} states, not "
                f"shape {np.shape(outputs)}; several outputs need outputs="
            )
        return outputs

    def check(self, x: Array) -> None:
        """Try the user's functions on two states and three nodes, before any costly solve."""
        x, nodes = np.array([x[0], x[-1]]), np.arange(min(self.size, 3))
        with np.errstate(all="ignore"):
            self.outputs_of(np.zeros((2, self.size)), x)
            for part in self.operator, self.rhs:
                part.weights(x)
            try:
                if self._nonlinearity is not None:
                    np.broadcast_to(self._nonlinearity(np.zeros((2, len(nodes))), x, nodes), (2, len(nodes)))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    "nonlinearity must take (u, x, nodes) and return the shape of u, which holds only those "
                    f"nodes, so index nodal data by them: {error}"
                ) from error

    def term(self, states: Array, x: Array) -> Array | None:
        """Return f at every node, or None if the system is linear."""
        return _real(self._nonlinearity(states, x, np.arange(self.size))) if self._nonlinearity else None

    def sampled_term(self, basis: Array, nodes: Array) -> Batched:
        """Return f at `nodes` only, as a function of coefficients in `basis`."""
        f, rows = self._nonlinearity, basis[:, nodes]
        assert f is not None
        return lambda coefficients, x: f(coefficients @ rows, x, nodes)

    def _value(self, x: Array) -> Array:
        return self.outputs_of(np.array([self.solve(point) for point in x]), x)

    def _gradient(self, x: Array, scale: Array) -> Array:
        states = np.array([self.solve(point) for point in x])
        factors = [self._factorise(*pair) for pair in zip(states, x, strict=True)]

        def solve(rows: Array) -> Array:
            return np.array([factor.solve(row) for factor, row in zip(factors, rows, strict=True)])

        return output_gradient(self._residual, self.outputs_of, solve, states, x, scale)

    def _residual(self, states: Array, x: Array) -> Array:
        linear = np.array([self.operator.at(p) @ u - self.rhs.at(p) for u, p in zip(states, x, strict=True)])
        term = self.term(states, x)
        return linear if term is None else linear - term

    def _factorise(self, state: Array, x: Array) -> Any:
        shift = 1e-6 * (np.abs(state).max() or 1.0)
        pair = self.term(np.array([state + shift, state - shift]), np.array([x, x]))
        slope = np.zeros(self.size) if pair is None else (pair[0] - pair[1]) / (2 * shift)
        return splu((self.operator.at(x) - sparse.diags_array(slope)).tocsc())

    def _step(self, states: Array, x: Array) -> Array:
        return -self._factorise(states[0], x[0]).solve(self._residual(states, x)[0])[None]
