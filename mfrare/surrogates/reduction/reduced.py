"""The online stage of a reduced model: many small Galerkin systems solved at once."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ...common.types import Array
from .affine import AffineSum
from .newton import Batched, as_complex, as_real, newton, output_gradient
from .semilinear import SemilinearSystem


class ReducedSystem:
    """Σ θ_q(x) Vᵀ A_q V a = Vᵀ U (PᵀU)⁻¹ Pᵀ f(V a, x) + Vᵀ b(x), and its output.

    `basis` holds the rows of Vᵀ, and `interpolation` the DEIM nodes P with the rows of Uᵀ.
    """

    nan_means = "the reduced solve did not converge; train on a wider design or with more modes"

    def __init__(
        self,
        system: SemilinearSystem,
        basis: Array,
        interpolation: tuple[Array, Array] | None,
        design: Array,
        states: Array,
    ) -> None:
        self._operator, self._rhs = system.operator.projected(basis), system.rhs.projected(basis)
        output = system.output
        self._output: Batched
        if isinstance(output, AffineSum):
            self._output = AffineSum(output.coefficients, [part @ basis.T for part in output.parts]).dot
        else:
            of_states = output if system.outputs is None else system.outputs_of
            self._output = lambda a, x: of_states(a @ basis, x)
        self._shape, self._sampled = system.output_shape, None
        if interpolation is not None:
            nodes, collateral = interpolation
            self._sampled = system.sampled_term(basis, nodes)
            self._spread = np.linalg.solve(collateral[:, nodes], collateral @ basis.conj().T)
        # Newton starts from the snapshot whose input is nearest.
        self._scale = np.ptp(design, axis=0)
        self._nearest = KDTree(self._scaled(design))
        self._starts = states @ basis.conj().T

    def __call__(self, x: Array) -> Array:
        """Return the outputs; NaN where the solve did not converge."""
        return self.outputs_of(self._solve(x), x)

    def gradient(self, x: Array) -> Array:
        """Return the outputs' gradients; NaN where the solve did not converge."""
        a, gradient = self._solve(x), np.full((len(x), *self._shape, x.shape[1]), np.nan)
        if (solved := np.isfinite(a).all(axis=1)).any():
            a, x = a[solved], x[solved]
            gradient[solved] = output_gradient(
                self._residual, self._output, self._inverse(a, x)[1], a, x, self._scale
            )
        return gradient

    @property
    def equations(self) -> tuple[AffineSum, AffineSum]:
        """The projected operator and right-hand side."""
        return self._operator, self._rhs

    def outputs_of(self, a: Array, x: Array) -> Array:
        """Return the outputs of coefficients in the basis; NaN where those are not finite."""
        y = np.full((len(x), *self._shape), np.nan)
        if (solved := np.isfinite(a).all(axis=1)).any():
            if np.iscomplexobj(outputs := self._output(a[solved], x[solved])):
                raise ValueError("output must be real; return the modulus or the real part")
            y[solved] = outputs
        return y

    def term(self, a: Array, x: Array) -> Array | None:
        """Return the projected nonlinear term, or None if there is none."""
        return self._sampled and self._sampled(a, x) @ self._spread

    def linearised(self, a: Array, x: Array, direction: complex = 1.0) -> tuple[Array, Array]:
        """Return residuals, and their derivatives by changes of this phase; f by differences, in one call."""
        matrices, (n, rank) = self._operator.batch(x), a.shape
        residual = np.einsum("nij,nj->ni", matrices, a) - self._rhs.batch(x)
        if self._sampled is None:
            return residual, matrices
        shift = 1e-7 * np.maximum(np.abs(a).max(axis=1), 1e-3 * np.abs(self._starts).max())[:, None, None]
        shifted = a[:, None] + direction * shift * np.eye(rank + 1, rank)
        terms = self._sampled(shifted.reshape(-1, rank), np.repeat(x, rank + 1, axis=0)) @ self._spread
        terms = terms.reshape(n, rank + 1, rank)
        return residual - terms[:, -1], direction * matrices - ((terms[:, :-1] - terms[:, -1:]) / shift).mT

    def _scaled(self, x: Array) -> Array:
        return x / np.where(self._scale > 0, self._scale, np.inf)

    def _solve(self, x: Array) -> Array:
        if x.shape[1] != len(self._scale):
            raise ValueError(f"the reduced model was trained on {len(self._scale)} inputs, not {x.shape[1]}")
        if self._sampled is None:
            return solve_each(self._operator.batch(x), self._rhs.batch(x))
        return newton(self._residual, self._step, self._starts[self._nearest.query(self._scaled(x))[1]], x)

    def _residual(self, a: Array, x: Array) -> Array:
        linear = np.einsum("nij,nj->ni", self._operator.batch(x), a) - self._rhs.batch(x)
        return linear if self._sampled is None else linear - self.term(a, x)

    def _inverse(self, a: Array, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the residuals, and a function that applies the inverse Jacobians to rows."""
        residual, jacobians = self.linearised(a, x)
        if self._sampled is None or not np.iscomplexobj(a):
            return residual, partial(solve_each, jacobians)
        columns = np.concatenate([jacobians, self.linearised(a, x, 1j)[1]], axis=2)
        return residual, lambda rows: as_complex(solve_each(as_real(columns.mT).mT, as_real(rows)))

    def _step(self, a: Array, x: Array) -> Array:
        residual, inverse = self._inverse(a, x)
        return -inverse(residual)


def solve_each(matrices: Array, rows: Array) -> Array:
    """Solve a system for each row, or for each matrix of columns. A singular one gives NaN."""
    columns = rows.reshape(*matrices.shape[:2], -1)
    try:
        return np.linalg.solve(matrices, columns).reshape(rows.shape)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices)[0] != 0
        solutions = np.full(columns.shape, np.nan, dtype=np.result_type(matrices, rows))
        solutions[regular] = np.linalg.solve(matrices[regular], columns[regular])
        return solutions.reshape(rows.shape)
