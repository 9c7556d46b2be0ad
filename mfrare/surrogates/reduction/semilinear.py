"""A stationary problem given as NumPy and SciPy pieces."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ...common.outputs import checked_outputs, output_count, output_names
from ...common.types import Array
from ...errors import ConvergenceError
from ...problem.inputs import Inputs
from ...problem.model import Model
from .affine import AffineSum, as_finite, as_matrix, as_numbers
from .newton import Batched, as_complex, as_real, newton, output_gradient


class SemilinearSystem:
    """The system A(x) u = f(u, x) + b(x) with a pointwise f, and an output of its solution.

    Any part may be complex, but the output must be real, as a modulus is.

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
        self.operator = AffineSum.of(operator, as_matrix)
        self.size: int = self.operator.parts[0].shape[0]
        self.rhs = AffineSum.of(np.zeros(self.size) if rhs is None else rhs, partial(as_finite, "rhs"))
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
        self.output = output if callable(output) else AffineSum([1.0], [as_numbers(output)])

    def solve(self, x: ArrayLike) -> Array:
        """Return the state for one input."""
        point = np.asarray(x, dtype=float)
        if self._solver is not None:
            return as_numbers(self._solver(point))
        (state,) = newton(self._residual, self._step, self.zeros(point[None]), point[None])
        if np.isnan(state).any():
            raise ConvergenceError("Newton's method did not converge from zero; pass your own solver=")
        return state

    def zeros(self, x: Array) -> Array:
        """Return a state of zero for each input, which is complex if the equations are."""
        with np.errstate(all="ignore"):
            term = self.term(np.zeros((len(x), self.size)), x)
        sums = self.operator, self.rhs
        pieces: list[Any] = [
            term,
            *(own.weights(x) for own in sums),
            *(part for own in sums for part in own.parts),
        ]
        return np.zeros((len(x), self.size), dtype=complex if any(map(np.iscomplexobj, pieces)) else float)

    def model(
        self, inputs: Inputs, *, cost: float | None = None, name: str | None = None, on_error: str = "raise"
    ) -> Model:
        """Return the full model, with a gradient that takes one more factorisation.

        A solve that does not converge follows `on_error`, as for `Model`.
        """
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
            on_error=on_error,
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
                    "nonlinearity must take (u, x, nodes), or in time (u, x, nodes, t), and return the "
                    f"shape of u, which holds only those nodes, so index nodal data by them: {error}"
                ) from error

    def term(self, states: Array, x: Array) -> Array | None:
        """Return f at every node, or None if the system is linear."""
        return self._nonlinearity(states, x, np.arange(self.size)) if self._nonlinearity else None

    def sampled_term(self, basis: Array, nodes: Array) -> Batched:
        """Return f at `nodes` only, as a function of coefficients in `basis`."""
        f, rows = self._nonlinearity, basis[:, nodes]
        assert f is not None
        return lambda coefficients, x: f(coefficients @ rows, x, nodes)

    def _value(self, x: Array) -> Array:
        return self.outputs_of(np.array([self.solve(point) for point in x]), x)

    def _gradient(self, x: Array, scale: Array) -> Array:
        states = np.array([self.solve(point) for point in x])
        inverses = [self._inverse(*pair) for pair in zip(states, x, strict=True)]

        def solve(rows: Array) -> Array:
            return np.array([inverse(row) for inverse, row in zip(inverses, rows, strict=True)])

        return output_gradient(self._residual, self.outputs_of, solve, states, x, scale)

    def _residual(self, states: Array, x: Array) -> Array:
        linear = np.array([self.operator.at(p) @ u - self.rhs.at(p) for u, p in zip(states, x, strict=True)])
        term = self.term(states, x)
        return linear if term is None else linear - term

    def jacobian(self, state: Array, x: Array, direction: complex = 1.0) -> Any:
        """Return the residual's derivative at one state, by a change of this phase at each node."""
        shift = 1e-6 * (np.abs(state).max() or 1.0)
        pair = self.term(np.array([state + direction * shift, state - direction * shift]), np.array([x, x]))
        slope = np.zeros(self.size) if pair is None else (pair[0] - pair[1]) / (2 * shift)
        return (direction * self.operator.at(x) - sparse.diags_array(slope)).tocsc()

    def _inverse(self, state: Array, x: Array) -> Callable[[Array], Array]:
        if self.is_linear or not np.iscomplexobj(state):
            return splu(self.jacobian(state, x).astype(state.dtype)).solve
        # A term such as |u|²u has no complex derivative, so the two parts of u are unknowns of their own.
        columns = sparse.hstack([self.jacobian(state, x, direction) for direction in (1, 1j)])
        factors = splu(sparse.vstack([columns.real, columns.imag], format="csc"))
        return lambda row: as_complex(factors.solve(as_real(row)))

    def _step(self, states: Array, x: Array) -> Array:
        return -self._inverse(states[0], x[0])(self._residual(states, x)[0])[None]
