"""The functions of a cheap level that grows during a run, and of the finest level that feeds it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..common.types import Array
from ..errors import UnavailableError


class Solved(NamedTuple):
    """What a finest level returns for one input, if a level grows from it: its `outputs` and its `state`."""

    outputs: Any
    state: Array


@dataclass(frozen=True)
class Growing:
    """Stands for a level that each run builds anew, from the states that the function `full` returns.

    ``reduce(x, states)`` takes the inputs and the states so far as rows, and returns the level's function.
    """

    full: Callable[[Array], Solved]
    reduce: Callable[[Array, Array], Callable[[Array], Any]]

    def __call__(self, x: Array) -> Array:
        """Refuse, as there is nothing to call yet."""
        raise UnavailableError(
            "grows during the run of a method, and cannot be called outside one. For a reduced model that "
            "can, use surrogates.pod_deim."
        )
