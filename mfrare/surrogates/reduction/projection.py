"""From a system and its snapshots to a reduced system."""

from collections.abc import Sequence
from typing import Any

from ...common.outputs import checked_outputs
from ...common.types import Array
from .bases import deim_basis, pod_basis
from .reduced import ReducedSystem
from .reduced_transient import ReducedTransient
from .semilinear import SemilinearSystem
from .transient import TransientSystem

System = SemilinearSystem | TransientSystem
Reduced = ReducedSystem | ReducedTransient

# Keeps a batch's rebuilt states to 8 MB, which is also faster than one large array.
_NUMBERS_A_BATCH, _SMALLEST_BATCH = 10**6, 256


def as_system(given: Any, parameters: Sequence[str] | None, output: int | None, outputs: Any) -> System:
    """Take a pyMOR model apart; leave a system as it is."""
    if not isinstance(given, System):
        from .pymor_system import pymor_system

        return pymor_system(given, parameters, output, checked_outputs(outputs))
    if parameters is not None or output is not None or outputs is not None:
        raise ValueError("parameters, output and outputs apply only to a pyMOR model")
    return given


def state_shape(system: System) -> tuple[int, ...]:
    """Return the shape of one snapshot."""
    return (len(system.scheme.kept), system.size) if isinstance(system, TransientSystem) else (system.size,)


def batch_size(size: int) -> int:
    """Return how many inputs a reduced model should take at once, if its full one has so many unknowns."""
    return max(_NUMBERS_A_BATCH // size, _SMALLEST_BATCH)


def projected(
    system: System,
    x: Array,
    states: Array,
    modes: int | None,
    deim_modes: int | None,
    tolerance: float | None,
) -> tuple[Reduced, str]:
    """Return the reduced system, and a name that gives the sizes of its bases."""
    basis, terms = pod_basis(states, modes, tolerance), system.term(states, x)
    nodes = None if terms is None else deim_basis(terms, deim_modes or 2 * len(basis))
    name = f"POD({len(basis)})" + (f"-DEIM({len(nodes[0])})" if nodes else "")
    if isinstance(system, TransientSystem):
        return ReducedTransient(system, basis, nodes, x, states), name
    return ReducedSystem(system, basis, nodes, x, states), name
