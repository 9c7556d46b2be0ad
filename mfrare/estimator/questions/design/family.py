"""The user's problems, one for each design, as one joint problem of the inputs and the design.

Its inputs are the standard normal variables behind the user's, followed by the design variables. Its
outputs are margins, so that a design may change the model, the inputs and the thresholds alike.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np

from ....adapters.connection import connection
from ....adapters.trouble import described
from ....common import checks
from ....common.outputs import MOST_OUTPUTS
from ....common.types import Array
from ....emulation import Coordinates, coordinate_systems
from ....errors import UnavailableError
from ....evaluation.space import Space
from ....problem.event import Event, Solver
from ....problem.growth import Growing, Solved
from ....problem.hierarchy import FidelityHierarchy
from ....problem.inputs import Inputs
from ....problem.inputs.marginals import Affine
from ....problem.layout import Layout
from ....problem.limits import Limit
from ....problem.model import Model, columns_read
from ....problem.problem import Problem

_MOST_VARIABLES = 10
# In standard space, the bounds lie this far from their middle, so a design spans as much as an input does.
EDGE = 2.5


class Family:
    """Makes the problem of each design. A design is named by its place in standard space, within ±`EDGE`."""

    def __init__(
        self, make_problem: Callable[..., Problem], bounds: Mapping[str, tuple[float, float]]
    ) -> None:
        if not callable(make_problem):
            raise TypeError(
                f"make_problem must be a function that returns a Problem, not {make_problem!r:.80}"
            )
        self.make_problem, (self.lower, self.upper) = make_problem, _checked(bounds)
        self.names, self.dim = tuple(bounds), len(bounds)
        self.middle, self.unit = (self.lower + self.upper) / 2, (self.upper - self.lower) / (2 * EDGE)
        self.central = self._made(self.middle)
        if any(
            connection(m.function).calls_file for own in self.central.event.solvers for m in own.hierarchy
        ):
            raise ValueError("design cannot drive a model from Model.from_csv, which knows of no design")
        self._corners = [self.problem(values) for values in (self.lower, self.upper)]

    def values(self, place: Array) -> Array:
        """Return the design variables at a place."""
        inside = self.middle + self.unit * place
        return np.where(place <= -EDGE, self.lower, np.where(place >= EDGE, self.upper, inside))

    def variables(self, values: Array) -> dict[str, float]:
        """Return them by name."""
        return dict(zip(self.names, np.clip(values, self.lower, self.upper).tolist(), strict=True))

    def problem(self, values: Array) -> Problem:
        """Return the user's problem for these design variables, which must be built like the others."""
        problem = self._made(values)
        for what, own in _structure(problem).items():
            if own != _structure(self.central)[what]:
                raise ValueError(
                    f"make_problem must give the same {what} for every design, but those for "
                    f"{self.variables(values)} differ from those for {self.variables(self.middle)}"
                )
        return problem

    def coordinate_systems(self) -> list[Coordinates]:
        """Return the central design's systems, joined by the design: as it is, and last by its logarithm."""
        *others, last = coordinate_systems(Space(self.central))
        positive = self.lower > 0
        low, high = (
            np.log(np.where(positive, own, default)) for own, default in ((self.lower, 1), (self.upper, 2))
        )

        def logarithmic(places: Array) -> Array:
            logs = np.log(np.where(positive, self.values(places), 1))
            return np.where(positive, EDGE * (2 * logs - low - high) / (high - low), places)

        def joined(inputs: Coordinates, design: Coordinates) -> Coordinates:
            return lambda u: np.hstack([inputs(u[:, : -self.dim]), design(u[:, -self.dim :])])

        plain = [joined(system, np.asarray) for system in others or [last]]
        return [*plain, joined(last, logarithmic)] if others or positive.any() else plain

    def sketch(self) -> str:
        """Return a digest of the variables' names, and of the inputs and thresholds of three designs."""
        digest = hashlib.sha256(repr(self.names).encode())
        for problem in self.central, *self._corners:
            probes = 3 * np.cos(np.arange(2 * problem.inputs.dim)).reshape(2, -1)
            digest.update(problem.inputs.to_physical(probes).astype(np.float32).tobytes())
            digest.update(repr(problem.event.limits).encode())
        return digest.hexdigest()[:16]

    def _made(self, values: Array) -> Problem:
        variables = self.variables(values)
        try:
            problem = self.make_problem(**variables)
        except Exception as error:
            raise ValueError(f"make_problem, given {variables}, {described(error)}") from error
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a Problem, not {type(problem).__name__}")
        return problem


class JointProblem(Problem):
    """The event of a `Family`, over the inputs and the design."""

    def __init__(self, family: Family) -> None:
        central, event = family.central, family.central.event
        random = np.array(central.inputs.names)[central.inputs.is_random]
        marginals = {f"{name} (standard)": Affine(0.0, 1.0) for name in random}
        marginals |= dict(zip(family.names, map(Affine, family.middle, family.unit), strict=True))
        limits, solvers = {}, []
        for number, solver in enumerate(event.solvers):
            widths = [
                len(event.limits[own].columns(solver.hierarchy.finest.outputs)) for own in solver.limits
            ]
            if sum(widths) > MOST_OUTPUTS:
                raise ValueError(
                    f"design takes up to {MOST_OUTPUTS:,} margins a run, a band giving two an output"
                )
            for own, end, width in zip(solver.limits, np.cumsum(widths), widths, strict=True):
                limits[own] = Limit(tuple(range(end - width, end)), "below", (0.0,))
            levels = [
                _Margins(family, number, level, widths).model() for level in range(len(solver.hierarchy))
            ]
            solvers.append(Solver(FidelityHierarchy.unchecked(tuple(levels)), solver.limits, solver.name))
        super().__init__(solvers[0].hierarchy, Inputs(marginals), below=0.0)
        self._event = Event(
            tuple(solvers), tuple(limits[own] for own in sorted(limits)), event.owners, event.gate
        )


class _Margins:
    """Runs one level of one solver at a joint point, and returns so many margins for each limit state."""

    def __init__(self, family: Family, solver: int, level: int, widths: list[int]) -> None:
        self._family, self._solver, self._level, self._widths = family, solver, level, widths
        self._central = family.central.event.solvers[solver].hierarchy[level]
        self._reduced: Callable[[Array], Any] | None = None
        self._latest = (family.middle, family.central)
        self.__wrapped__ = self._central.function  # a store treats a separate program in its own way

    def model(self) -> Model:
        """Return it as a model that has the name, the cost and the error policy of the user's."""
        own = self._central
        # A version speaks for the user's model alone, but the stored margins depend on more than that.
        version = own.version and f"{own.version}, design {self._family.sketch()}"
        return Model(
            Growing(own.function.full, self._grown) if isinstance(own.function, Growing) else self,
            outputs=sum(self._widths),
            cost=own.cost,
            name=own.name,
            on_error=own.on_error,
            build_cost=own.build_cost,
            version=version,
        )

    def __call__(self, point: Array) -> Array | Solved:
        problem, model, x = self._located(point)
        x = x[None] if model.vectorized else x
        returned, state = (self._reduced or model.function)(x), None
        if isinstance(returned, Solved):
            returned, state = returned
        outputs = Layout(model.outputs).flattened(returned, x.shape).ravel()
        limits = [problem.event.limits[number] for number in problem.event.solvers[self._solver].limits]
        margins = [limit.margins(outputs[limit.columns(model.outputs)]) for limit in limits]
        joined = np.concatenate([*map(as_wide, margins, self._widths)])
        return joined if state is None else Solved(joined, state)

    def _located(self, point: Array) -> tuple[Problem, Model, Array]:
        """Return the problem of a joint point's design, this level's model in it, and that one's inputs."""
        standard, values = np.split(point, [-self._family.dim])
        problem = self._problem(values)
        model, u = problem.event.solvers[self._solver].hierarchy[self._level], np.zeros(problem.inputs.dim)
        u[problem.inputs.is_random] = standard
        return problem, model, problem.inputs.to_physical(u)[columns_read(model, problem.inputs)]

    def _grown(self, points: Array, states: Array) -> "_Margins":
        """Return a copy whose level has grown from these snapshots, of whichever designs."""
        grown, growing = copy(self), self._central.function
        assert isinstance(growing, Growing)
        grown._reduced = growing.reduce(np.array([self._located(own)[2] for own in points]), states)  # noqa: SLF001
        return grown

    def _problem(self, values: Array) -> Problem:
        latest = self._latest  # read once, since threads may share this object
        if not np.array_equal(values, latest[0]):
            try:
                self._latest = latest = (values, self._family.problem(values))
            except (TypeError, ValueError) as error:  # no outcome of a design, whatever on_error says
                raise UnavailableError(f"could not be built: {error}") from error
        return latest[1]

    def fingerprint_parts(self) -> Iterator[Any]:
        yield from (self._family.make_problem, self._family.names, self._central.function)
        yield from (self._solver, self._level, self._widths, self._family.sketch())
        yield from self._central.reads or ()


def as_wide(margins: Array, width: int) -> Array:
    """Pool or repeat the last axis to this `width`, since meshes differ in their number of outputs."""
    return np.minimum.reduceat(margins, np.arange(width) * margins.shape[-1] // width, axis=-1)


def _checked(bounds: Any) -> tuple[Array, Array]:
    if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
        raise TypeError(f"bounds must be a dict such as {{'width': (2, 4)}}, not {bounds!r:.80}")
    checks.count("the number of design variables", len(bounds), maximum=_MOST_VARIABLES)
    ends = []
    for name, given in bounds.items():
        ends.append(pair := checks.finite_array(f"bounds[{name!r}]", given, 1))
        if len(pair) != 2 or pair[0] >= pair[1]:
            raise ValueError(f"bounds[{name!r}] must be a lower and a higher number, not {given!r:.80}")
    lower, upper = np.transpose(ends)
    return lower, upper


def _structure(problem: Problem) -> dict[str, Any]:
    event = problem.event
    return {
        "inputs": problem.inputs.names,
        "random inputs, as against constants,": problem.inputs.is_random.tolist(),
        "limit states": (event.gate, [(limit.entries, limit.side) for limit in event.limits]),
        "models and levels": [(len(solver.hierarchy), solver.limits) for solver in event.solvers],
        "adaptive_hierarchy, built once with the design among its inputs,": [
            id(model.function)
            for solver in event.solvers
            for model in solver.hierarchy
            if isinstance(model.function, Growing)
        ],
    }
