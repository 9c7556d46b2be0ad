"""The online stage of a reduced model in time: a whole batch takes each step together."""

import numpy as np

from ...common.types import Array
from .affine import AffineSum
from .reduced import ReducedSystem, solve_each
from .stepping import Rows, with_time
from .transient import TransientSystem, histories


class ReducedTransient:
    """A `TransientSystem` projected as in `ReducedSystem`, with the same arguments."""

    nan_means = ReducedSystem.nan_means
    gradient = None

    def __init__(
        self,
        system: TransientSystem,
        basis: Array,
        interpolation: tuple[Array, Array] | None,
        design: Array,
        states: Array,
    ) -> None:
        largest = states[np.arange(len(states)), np.abs(states).max(axis=2).argmax(axis=1)]
        self._instant = ReducedSystem(system.instant, basis, interpolation, with_time(design, 0.0), largest)
        self._mass, self._initial = system.mass.projected(basis), system.initial.projected(basis)
        self._scheme, self._dim = system.scheme, design.shape[1]

    def __call__(self, x: Array) -> Array:
        """Return the histories; NaN where a step did not converge."""
        if x.shape[1] != self._dim:
            raise ValueError(f"the reduced model was trained on {self._dim} inputs, not {x.shape[1]}")
        states = self._scheme.march(self, self._initial.batch(with_time(x, 0.0)), x)
        y = histories(map(self._instant.outputs_of, states, self._scheme.at_kept_times(x)))
        return np.where(np.isnan(y).any(axis=1, keepdims=True), np.nan, y)

    def mass_at(self, x: Array) -> Rows:
        """Return the function a → M a."""
        return _product(self._mass, x)

    def residual_at(self, x: Array) -> Rows:
        """Return the function a → A a − f(a) − b."""
        operator, rhs = self._instant.equations
        product, loads = _product(operator, x), rhs.batch(x)

        def residual(a: Array) -> Array:
            linear, term = product(a) - loads, self._instant.term(a, x)
            return linear if term is None else linear - term

        return residual

    def inverse_at(self, u: Array, x: Array, of_mass: float, of_residual: float) -> Rows:
        """Return the inverse of these multiples of M and of the residual's Jacobian, added."""
        matrices = of_mass * self._mass.batch(x) + of_residual * self._instant.linearised(u, x)[1]
        inverses = solve_each(matrices, np.broadcast_to(np.eye(u.shape[1]), matrices.shape))
        return lambda rows: (inverses @ rows[..., None])[..., 0]


def _product(matrices: AffineSum, x: Array) -> Rows:
    """Apply all parts to the whole batch at once, which is quicker than a matrix for each input."""
    weights, parts = matrices.weights(x), np.vstack(matrices.parts).T
    return lambda a: np.einsum("nq,nqi->ni", weights, (a @ parts).reshape(len(a), weights.shape[1], -1))
