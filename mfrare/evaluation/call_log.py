"""The calls of one model during a run, which its answer keeps for later questions."""

import numpy as np

from ..common.types import Array

# A log ends once it holds so many numbers (17 MB).
_MOST_NUMBERS = 2**21


class CallLog:
    """Rows of so many inputs and so many outputs. All outputs are NaN where a call `has_broken`.

    It `is_vouched_for` unless it holds a user's runs that no call has checked.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        self._inputs, self._parts = inputs, [np.empty((0, inputs + outputs))]
        self._room = _MOST_NUMBERS // (inputs + outputs)
        self.has_broken, self.is_vouched_for = False, True

    def add(self, x: Array, y: Array) -> None:
        """Add calls, as far as there is room."""
        self.has_broken |= bool(np.isnan(y).all(axis=1).any())
        if self._room > 0:
            self._parts.append(np.hstack([x[: self._room], y[: self._room]]))
            self._room -= len(x)

    def table(self) -> list[Array]:
        """Return all inputs and all outputs, oldest first."""
        return np.hsplit(np.vstack(self._parts), [self._inputs])


def point_keys(x: Array) -> list[bytes]:
    """Return a key for each row. It has seven digits, so that it outlasts a passage through a file."""
    with np.errstate(over="ignore"):
        return [row.tobytes() for row in (x + 0.0).astype(np.float32)]


def thinned(paired: Array, most: int) -> Array:
    """Return at `most` so many rows, in order. Those `paired` with a finer level's come first.

    The others are the earliest, which a run spreads widely, and the latest, which lie nearest to failure.
    """
    from_an_end = np.minimum(np.arange(len(paired)), np.arange(len(paired))[::-1])
    return np.sort(np.lexsort((from_an_end, ~paired))[:most])
