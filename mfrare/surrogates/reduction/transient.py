"""A problem in time, given as NumPy and SciPy pieces."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ...common import checks
from ...common.outputs import checked_outputs, output_count
from ...common.types import Array
from ...errors import ConvergenceError
from ...problem.inputs import Inputs
from ...problem.model import Model
from .affine import AffineSum, as_finite, as_matrix, as_numbers, as_pairs
from .newton import Batched
from .semilinear import SemilinearSystem
from .stepping import Rows, Scheme, with_time

_THETAS = {"implicit Euler": 1.0, "midpoint": 0.5}


class TransientSystem:
    """The system M(x) u′ + A(x) u = f(u, x, t) + b(x, t) with a pointwise f, and an output's history.

    Parameters
    ----------
    operator, output, outputs
        As for `SemilinearSystem`. The model's outputs are each one's history in turn, with `steps` + 1
        values from t = 0 to the end.
    nonlinearity : callable or None
        ``f(u, x, nodes, t)`` is as for `SemilinearSystem`, and also gets the time as one number.
    duration : float
    steps : int
        The number of equal time steps.
    rhs : array_like or list of (coefficient, array_like), optional
        b. Here a coefficient is a number or a function ``coefficient(x, t)``.
    mass : matrix or list of (coefficient, matrix), optional
        M; the identity by default.
    initial : array_like or list of (coefficient, array_like), optional
        The state at t = 0; zero by default.
    scheme : {"implicit Euler", "midpoint"}
        The midpoint rule is of second order, and does not damp oscillations.
    solver : callable, optional
        Your own solver, from one input ``(d,)`` to its states ``(steps + 1, size)``.

    Examples
    --------
    >>> import numpy as np
    >>> from mfrare import surrogates
    >>> decay = [(lambda x: x[:, 0], np.eye(2))]
    >>> system = surrogates.TransientSystem(decay, None, np.ones(2), duration=2, steps=2, initial=[8, 4])
    >>> system.solve([1.0]).tolist()
    [[8.0, 4.0], [4.0, 2.0], [2.0, 1.0]]
    """

    def __init__(
        self,
        operator: Any,
        nonlinearity: Callable[[Array, Array, Array, float], Array] | None,
        output: Batched | ArrayLike,
        *,
        duration: float,
        steps: int,
        outputs: Sequence[str] | int | None = None,
        rhs: Any = None,
        mass: Any = None,
        initial: Any = None,
        scheme: str = "implicit Euler",
        solver: Callable[[Array], Array] | None = None,
    ) -> None:
        steps, theta = checks.count("steps", steps), _THETAS[checks.choice("scheme", scheme, tuple(_THETAS))]
        self.scheme = Scheme(checks.number("duration", duration, above=0), steps, theta, (*range(steps + 1),))
        # The equations at one time, which is their last input.
        self.instant = SemilinearSystem(
            _timed(operator, _WithoutTime),
            _TermInTime(nonlinearity) if callable(nonlinearity) else nonlinearity,
            _OutputWithoutTime(output) if callable(output) else output,
            outputs=outputs,
            rhs=None if rhs is None else _timed(rhs, _InTime),
        )
        mass = sparse.eye_array(self.size) if mass is None else mass
        self.mass = AffineSum.of(_timed(mass, _WithoutTime), as_matrix)
        initial = np.zeros(self.size) if initial is None else initial
        self.initial = AffineSum.of(_timed(initial, _WithoutTime), partial(as_finite, "initial"))
        if any(part.shape != (self.size, self.size) for part in self.mass.parts):
            raise ValueError("mass must hold matrices of the operator's size")
        if any(len(part) != self.size for part in self.initial.parts):
            raise ValueError(f"initial must hold vectors of length {self.size}")
        self.outputs = checked_outputs(output_count(self.instant.outputs) * (steps + 1))
        self._solver = solver

    @property
    def size(self) -> int:
        """The number of unknowns at one time."""
        return self.instant.size

    @property
    def is_linear(self) -> bool:
        """Whether there is no f."""
        return self.instant.is_linear

    def solve(self, x: ArrayLike) -> Array:
        """Return the states for one input, with a row for each time."""
        point = np.asarray(x, dtype=float)
        if self._solver is not None:
            return as_numbers(self._solver(point))
        first = with_time(point[None], 0.0)
        start = self.initial.batch(first) + self.instant.zeros(first) + 0 * self.mass.at(first[0]).diagonal()
        states = np.vstack([*self.scheme.march(_FullEvolution(self, first[0]), start, point[None])])
        if not np.isfinite(states).all():
            raise ConvergenceError("a time step did not converge; take more steps, or pass your own solver=")
        return states

    def model(
        self, inputs: Inputs, *, cost: float | None = None, name: str | None = None, on_error: str = "raise"
    ) -> Model:
        """Return the full model. A solve that does not converge follows `on_error`, as for `Model`."""
        self.check(np.array(inputs.standard_map.box(1.0)))
        options: dict[str, Any] = {"cost": cost, "name": name, "on_error": on_error}
        return Model(self._value, outputs=self.outputs, vectorized=True, batch_size=1, **options)

    def outputs_of(self, states: Array, x: Array) -> Array:
        """Return the outputs of states ``(n, times, size)``, each at its own input."""
        times = zip(states.swapaxes(0, 1), self.scheme.at_kept_times(x), strict=True)
        return histories(self.instant.outputs_of(*pair) for pair in times)

    def check(self, x: Array) -> None:
        """Try the user's functions, before any costly solve."""
        self.instant.check(first := with_time(x, 0.0))
        for part in self.mass, self.initial:
            part.weights(first)

    def term(self, states: Array, x: Array) -> Array | None:
        """Return f at every time and node, or None if the system is linear."""
        if self.is_linear:
            return None
        times = zip(states.swapaxes(0, 1), self.scheme.at_kept_times(x), strict=True)
        return np.array([self.instant.term(*pair) for pair in times]).swapaxes(0, 1)

    def _value(self, x: Array) -> Array:
        return self.outputs_of(np.array([self.solve(point) for point in x]), x)


def histories(by_time: Iterable[Array]) -> Array:
    """Turn a batch's outputs at each time into a row for each input, with each output's history in turn."""
    stacked = np.stack([*by_time], axis=-1)
    return stacked.reshape(len(stacked), -1)


class _FullEvolution:
    """A system's `Evolution` for one input, whose matrices are added up once."""

    def __init__(self, system: TransientSystem, x: Array) -> None:
        self._instant, self._mass = system.instant, system.mass.at(x).tocsr()
        self._operator = self._instant.operator.at(x).tocsr()

    def mass_at(self, x: Array) -> Rows:
        return lambda u: (self._mass @ u[0])[None]

    def residual_at(self, x: Array) -> Rows:
        rhs = self._instant.rhs.batch(x)

        def residual(u: Array) -> Array:
            linear, term = self._operator @ u[0] - rhs, self._instant.term(u, x)
            return linear if term is None else linear - term

        return residual

    def inverse_at(self, u: Array, x: Array, of_mass: float, of_residual: float) -> Rows:
        matrix = of_mass * self._mass + of_residual * self._instant.jacobian(u[0], x[0])
        try:
            factors = splu(matrix.tocsc().astype(u.dtype))
        except RuntimeError:  # it is singular, or the state has overflowed
            return lambda rows: np.nan * rows
        return lambda rows: factors.solve(rows[0])[None]


def _timed(given: Any, wrap: Callable[[Callable], Callable]) -> list[tuple[Any, Any]]:
    return [(wrap(own) if callable(own) else own, part) for own, part in as_pairs(given)]


@dataclass(frozen=True)
class _WithoutTime:
    coefficient: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.coefficient(x[:, :-1])


@dataclass(frozen=True)
class _InTime:
    coefficient: Callable[[Array, float], Array]

    def __call__(self, x: Array) -> Array:
        return self.coefficient(x[:, :-1], float(x[0, -1]))


@dataclass(frozen=True)
class _TermInTime:
    nonlinearity: Callable[[Array, Array, Array, float], Array]

    def __call__(self, u: Array, x: Array, nodes: Array) -> Array:
        return self.nonlinearity(u, x[:, :-1], nodes, float(x[0, -1]))


@dataclass(frozen=True)
class _OutputWithoutTime:
    output: Batched

    def __call__(self, u: Array, x: Array) -> Array:
        return self.output(u, x[:, :-1])
