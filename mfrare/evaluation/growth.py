"""A growing level during one run: the snapshots so far, and the model that is built from them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.types import Array
from ..errors import ModelError
from ..problem.growth import Growing
from .runner import Runner

# A level stops growing at so many snapshots, or once they hold so many numbers (540 MB if they are real).
_MOST_SNAPSHOTS, _MOST_NUMBERS = 200, 2**26


class Snapshot(NamedTuple):
    """A full solve's point `u` of standard space, its inputs `x`, and its `state`."""

    u: Array
    x: Array
    state: Array


class Growth:
    """Keeps the states of the `full` runner's solves, and rebuilds the `reduced` runner's model from them.

    Attributes
    ----------
    snapshots : list of Snapshot
        In the order in which they were asked for.
    used : int
        How many of the first the present model was built from.
    start : callable or None
        Makes the first snapshots, if the level is called before it has any.
    """

    def __init__(self, reduced: Runner, full: Runner) -> None:
        assert isinstance(reduced.model.function, Growing)
        self.reduced, self._full, self._reduce = reduced, full, reduced.model.function.reduce
        self.snapshots: list[Snapshot] = []
        self.used = 0
        self.start: Callable[[], None] | None = None
        full.keeps_states = True

    def add(self, u: Array, x: Array, states: Mapping[int, Array]) -> None:
        """Keep the states that a batch gave, which are by row."""
        for row in sorted(states):
            if self._full.keeps_states:
                self.snapshots.append(Snapshot(u[row], x[row], states[row]))
            if len(self.snapshots) >= min(_MOST_SNAPSHOTS, _MOST_NUMBERS / max(states[row].size, 1)):
                self.stop()

    def grow(self, count: int) -> None:
        """Build the model anew, from the first so many snapshots."""
        if not count:
            said = self._full.first_error
            raise ModelError(
                f"{self.reduced.label} has nothing to grow from, as every full solve broke: {said}"
            )
        _, x, states = map(np.array, zip(*self.snapshots[:count], strict=True))
        self.reduced.model, self.used = replace(self.reduced.model, function=self._reduce(x, states)), count

    def stop(self) -> None:
        """Keep no further state."""
        self._full.keeps_states = False
