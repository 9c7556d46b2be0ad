"""A reduced level that builds itself during a run, from the full solves that the run makes anyway."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ...common import checks
from ...common.types import Array
from ...errors import UnavailableError
from ...problem.growth import Growing, Solved
from ...problem.hierarchy import FidelityHierarchy
from ...problem.inputs import Inputs
from ...problem.model import Model
from .affine import as_numbers
from .projection import System, as_system, batch_size, projected, state_shape
from .transient import TransientSystem

# One state may hold so many numbers (34 MB if they are real), so that a run can keep at least 16.
_MOST_NUMBERS = 2**22
# The basis keeps modes down to this share of the snapshots' variation. It has at most so many, as a reduced
# solve costs their cube; in time, where each snapshot brings many, at most the second number.
_TOLERANCE, _MOST_MODES, _MOST_MODES_IN_TIME = 1e-5, 80, 24
# A plug-in's reduced model gets batches of this size.
_BATCH = 1000


@runtime_checkable
class Reducible(Protocol):
    """What `adaptive_hierarchy` needs of a plug-in. If it has several outputs, add ``outputs``."""

    def solve(self, x: Array) -> Array:
        """Make one full solve, and return its state as an array of any fixed shape."""

    def outputs_of(self, states: Array, x: Array) -> Any:
        """Return the outputs of a batch of states, as a vectorized `Model` does."""

    def reduce(self, x: Array, states: Array) -> Callable[[Array], Any]:
        """Return a cheap vectorized function of the inputs, which depends on these snapshots alone."""


def adaptive_hierarchy(
    system: Any,
    inputs: Inputs,
    *,
    cost: float = 1e-3,
    on_error: str = "raise",
    parameters: Sequence[str] | None = None,
    output: int | None = None,
    outputs: Sequence[str] | int | None = None,
    name: str = "full",
    version: str | None = None,
) -> FidelityHierarchy:
    """Return a system's full model, above a reduced one that grows from its solves in each run.

    Every full solve counts once. It first tests the reduced model, and then becomes one of its snapshots.

    Parameters
    ----------
    system : SemilinearSystem, TransientSystem, pyMOR model or Reducible
        One state may hold up to 2²² numbers, all time steps together.
    inputs : Inputs
    cost : float
        That of a reduced solve in a large batch, with a full solve's as 1.
    on_error : {"raise", "failure", "safe"}
        What a solve means that does not converge, on both levels.
    parameters, output, outputs
        For a pyMOR model, as in `pod_deim`.
    name, version
        The full model's, as for `Model`. With a store, a pyMOR model needs a version.

    Examples
    --------
    >>> import numpy as np
    >>> import mfrare as mf
    >>> stiffness = [(lambda x: np.exp(x[:, 0] / 4), np.diag([1.0, 2, 4])), (1.0, np.eye(3))]
    >>> system = mf.surrogates.SemilinearSystem(stiffness, None, np.ones(3), rhs=np.ones(3))
    >>> inputs = mf.Inputs.standard_normal(1)
    >>> levels = mf.surrogates.adaptive_hierarchy(system, inputs)
    >>> print(f"{mf.estimate(mf.Problem(levels, inputs, above=1.6), budget=10, rng=0).probability:.0e}")
    4e-04
    """
    if not isinstance(inputs, Inputs):
        raise TypeError(f"inputs must be an Inputs, not {type(inputs).__name__}")
    gradient, size = None, _BATCH
    if not isinstance(system, Reducible):
        own = as_system(system, parameters, output, outputs)
        checks.count("the size of a state", int(np.prod(state_shape(own))), maximum=_MOST_NUMBERS)
        system, gradient, size = _ByProjection(own), own.model(inputs).gradient, batch_size(own.size)
    shared: dict[str, Any] = {"outputs": getattr(system, "outputs", None), "on_error": on_error}
    full = _FullSolve(system)
    growing = Growing(full, system.reduce)
    return FidelityHierarchy(
        [
            Model(growing, vectorized=True, batch_size=size, cost=cost, name="reduced", **shared),
            Model(
                full,
                gradient=gradient,
                vectorized=True,
                batch_size=1,
                cost=1,
                name=name,
                version=version,
                **shared,
            ),
        ]
    )


@dataclass(frozen=True)
class _FullSolve:
    """The finest level's function. It takes batches of one."""

    system: Reducible

    def __call__(self, x: Array) -> Solved:
        (point,) = x
        if (state := as_numbers(self.system.solve(point))).size > _MOST_NUMBERS:
            raise UnavailableError(f"has a state of {state.size:,} numbers, and may have {_MOST_NUMBERS:,}")
        return Solved(self.system.outputs_of(state[None], x), state)


class _ByProjection:
    """One of our own systems as a `Reducible`, by POD and DEIM."""

    def __init__(self, system: System) -> None:
        self._system, self.outputs = system, system.outputs

    def solve(self, x: Array) -> Array:
        return self._system.solve(x)

    def outputs_of(self, states: Array, x: Array) -> Array:
        return self._system.outputs_of(states, x)

    def reduce(self, x: Array, states: Array) -> Callable[[Array], Array]:
        modes = _MOST_MODES_IN_TIME if isinstance(self._system, TransientSystem) else _MOST_MODES
        return projected(self._system, x, states, modes, None, _TOLERANCE)[0]
