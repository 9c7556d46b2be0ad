"""A pyMOR model taken apart into the pieces that reduction needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Complex
from typing import Any

import numpy as np
from pymor.algorithms import timestepping
from pymor.algorithms.simplify import expand
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.basic import InstationaryModel, StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.parameters import functionals
from pymor.vectorarrays.numpy import NumpyVectorSpace

from ...adapters.pymor import PymorOutput, quiet
from ...common.outputs import checked_outputs, output_count
from ...common.types import Array, Outputs
from .affine import AffineSum, as_matrix
from .newton import Batched
from .semilinear import SemilinearSystem
from .stepping import Scheme
from .transient import TransientSystem

_THETAS = {
    timestepping.ImplicitEulerTimeStepper: 1.0,
    timestepping.ImplicitMidpointTimeStepper: 0.5,
    timestepping.ExplicitEulerTimeStepper: 0.0,
}
# Pairs of a coefficient and an operator.
Terms = list[tuple[Any, Any]]


def pymor_system(
    model: Any, parameters: Sequence[str] | None, output: int | None, outputs: Outputs
) -> SemilinearSystem | TransientSystem:
    """Return a pyMOR model as a system of ours, which it still solves by itself."""
    if not isinstance(model, StationaryModel | InstationaryModel):
        raise TypeError(
            "system must be a SemilinearSystem or TransientSystem, or pyMOR's StationaryModel or "
            f"InstationaryModel, not {type(model).__name__}"
        )
    if not isinstance(model.solution_space, NumpyVectorSpace):
        raise ValueError("only pyMOR models whose vectors are NumPy arrays can be reduced")
    if isinstance(model, StationaryModel):
        return PymorSystem(PymorOutput(model, parameters, output, outputs), outputs)
    return PymorTransient(model, parameters, output, outputs)


class PymorSystem(SemilinearSystem):
    """The affine linear terms become matrices; whatever is left is the term that DEIM samples."""

    def __init__(self, source: "Source", outputs: Outputs) -> None:
        self._pymor, model = source, source.model
        linear, self._rest = _split(model.operator, source)
        size, wanted = model.solution_space.dim, source.rows[0] if outputs is None else source.rows
        super().__init__(
            [(c, to_matrix(part, format="csc")) for c, part in linear] or (size, size),
            None,
            partial(_applied_output, _Applied(model.output_functional, source), wanted),
            outputs=outputs,
            rhs=_vectors("rhs", model.rhs, source),
        )
        self.is_linear = not self._rest
        rows, other_rows = _split(model.output_functional, source)
        if not other_rows:
            vectors = [part.as_source_array().to_numpy().T[wanted].conj() for _, part in rows]
            self.output = AffineSum([c for c, _ in rows], vectors)

    def solve(self, x: Any) -> Array:
        """Return the state for one input, by the model's own solver."""
        with quiet():
            return self._pymor.model.solve(self._pymor.mu(np.asarray(x))).to_numpy()[:, 0]

    def term(self, states: Array, x: Array) -> Array | None:
        """Return minus the terms that are not fixed and linear, or None if there are none."""
        if not self._rest:
            return None
        return _minus_sum([(c, _Applied(part, self._pymor), None) for c, part in self._rest], states, x)

    def sampled_term(self, basis: Array, nodes: Array) -> Batched:
        """Return the same at `nodes` only, by pyMOR's restricted operators."""
        terms = []
        for coefficient, part in self._rest:
            try:
                small, columns = part.restricted(nodes)
            except NotImplementedError:
                raise ValueError(f"DEIM needs operator {part.name!r} to implement restricted(dofs)") from None
            terms.append((coefficient, _Applied(small, self._pymor), basis[:, columns]))
        return partial(_minus_sum, terms)


class PymorTransient(TransientSystem):
    """The same for a model in time. Its outputs are the whole history."""

    def __init__(
        self, model: Any, parameters: Sequence[str] | None, output: int | None, outputs: Outputs
    ) -> None:
        if (theta := _THETAS.get(type(stepper := model.time_stepper))) is None:
            raise ValueError(f"only Euler and midpoint steps can be reduced, not a {type(stepper).__name__}")
        self.scheme = Scheme(model.T, stepper.nt, theta, _kept_steps(stepper.nt, model.num_values))
        rows = model.dim_output if output is None else 1
        self.outputs = checked_outputs(outputs or rows * len(self.scheme.kept))
        if output_count(self.outputs) != rows * len(self.scheme.kept):
            raise ValueError(f"the outputs are the history, which has {rows * len(self.scheme.kept)} numbers")
        self._pymor = PymorOutput(model, parameters, output, self.outputs)
        source = _AtTime(self._pymor)
        self.instant = PymorSystem(source, rows)
        masses, others = _split(model.mass, source)
        if others:
            raise ValueError("the pyMOR model's mass must be a linear combination of fixed matrices")
        self.mass = AffineSum.of([(c, to_matrix(part, format="csc")) for c, part in masses], as_matrix)
        self.initial = AffineSum.of(_vectors("initial_data", model.initial_data, source), np.asarray)

    def solve(self, x: Any) -> Array:
        """Return the states for one input, by the model's own time stepper."""
        with quiet():
            return self._pymor.model.solve(self._pymor.mu(np.asarray(x))).to_numpy().T


class _AtTime:
    """A model's parameters, followed by the time as one more input."""

    def __init__(self, source: PymorOutput) -> None:
        self._source, self.model, self.rows = source, source.model, source.rows
        self.keys = [*source.keys, ("t", 0)]

    def mu(self, x: Array) -> Any:
        return self._source.mu(x[:-1]).at_time(x[-1])


Source = PymorOutput | _AtTime


def _kept_steps(steps: int, values: int | None) -> tuple[int, ...]:
    """Return the steps whose states pyMOR returns, when it is asked for so many `values`."""
    spacing = steps / (values - 1) if values else 1.0
    times = spacing * np.arange(values or steps + 1)
    return tuple(np.maximum(np.ceil(times - min(spacing, 1) / 2), times > 0).astype(int).tolist())


def _split(operator: Any, source: Source) -> tuple[Terms, Terms]:
    """Return the terms that are fixed and linear, and the others."""
    operator = expand(operator)
    is_sum = isinstance(operator, LincombOperator)
    pairs = zip(operator.coefficients, operator.operators, strict=True) if is_sum else [(1.0, operator)]
    fixed: Terms = []
    rest: Terms = []
    for functional, part in pairs:
        (fixed if part.linear and not part.parametric else rest).append(
            (_coefficient(functional, source), part)
        )
    return fixed, rest


def _vectors(name: str, operator: Any, source: Source) -> Terms:
    vectors, others = _split(operator, source)
    if others:
        raise ValueError(f"the pyMOR model's {name} must be a linear combination of fixed vectors")
    return [(coefficient, part.as_range_array().to_numpy()[:, 0]) for coefficient, part in vectors]


def _coefficient(functional: Any, source: Source) -> Callable[[Array], Array]:
    """Return a parameter functional as a function of batches; pyMOR itself takes one point at a time."""
    if isinstance(functional, Complex):
        return lambda x: np.full(len(x), functional)
    if isinstance(functional, functionals.ProjectionParameterFunctional):
        column = source.keys.index((functional.parameter, functional.index))
        return lambda x: x[:, column]
    if isinstance(functional, functionals.ProductParameterFunctional):
        factors = [_coefficient(factor, source) for factor in functional.factors]
        return lambda x: np.prod([factor(x) for factor in factors], axis=0)
    return _Pointwise(functional, source)


class _Pointwise:
    """Evaluates a functional once for each value of its parameters, and not again at each time step."""

    def __init__(self, functional: Any, source: Source) -> None:
        self._functional, self._source = functional, source
        self._read = [name in functional.parameters for name, _ in source.keys]
        self._latest = np.empty(0), np.empty(0)

    def __call__(self, x: Array) -> Array:
        read, (before, values) = x[:, self._read], self._latest
        if not np.array_equal(read, before):
            _, rows, group = np.unique(read, axis=0, return_index=True, return_inverse=True)
            distinct = [self._functional.evaluate(self._source.mu(point)) for point in x[rows]]
            self._latest = read, (values := np.array(distinct)[group.ravel()])
        return values


@dataclass(frozen=True)
class _Applied:
    """An operator on rows of states, in one call for each run of equal inputs (or in all, if it has none)."""

    operator: Any
    source: Source

    def __call__(self, states: Array, x: Array) -> Array:
        # pyMOR's quadratic functionals take only one state at a time.
        singly = self.operator.range.dim == 1 and not self.operator.linear
        cuts = np.flatnonzero(((x[1:] != x[:-1]).any(axis=1) & self.operator.parametric) | singly) + 1
        space = self.operator.source
        runs = zip(np.split(states, cuts), x[np.append(0, cuts)], strict=True)
        images = [
            self.operator.apply(space.from_numpy(run.T), mu=self.source.mu(point)) for run, point in runs
        ]
        return np.vstack([np.atleast_2d(image.to_numpy()).T for image in images])


def _applied_output(applied: _Applied, index: int | list[int], states: Array, x: Array) -> Array:
    return applied(states, x)[:, index]


def _minus_sum(terms: Sequence[tuple[Callable, _Applied, Array | None]], states: Array, x: Array) -> Array:
    """Move terms to the right-hand side; one with rows of a basis takes coefficients in it."""
    parts = [c(x)[:, None] * apply(states if rows is None else states @ rows, x) for c, apply, rows in terms]
    return -np.sum(parts, axis=0)
