"""A test of the user's earlier runs, before the emulator learns them: the model repeats the extreme ones."""

from collections.abc import Sequence

import numpy as np

from ...common.types import Array
from ...emulation import less
from ..messages import SecondRun, Steps, Values
from ..state import State

# The runs may be off by this share of their spread, which moves a probability by a few percent.
_HARMLESS = 0.01
# A stochastic model's may be off by so many times what two of its own runs differ by.
_BY_NOISE = 10.0


def contradiction(u: Array, entries: Sequence[Array], state: State) -> Steps[tuple[int, float] | None]:
    """Return a run that the model does not repeat, and by how much; or nothing."""
    given = less(np.column_stack([own.min(axis=1) for own in entries]), state.focus.offset)
    margins = state.event_margins(given)
    rows = np.unique([margins.argmin(), margins.argmax()])
    called = (yield Values(state.sources.finest, u[rows], learn=False)).values
    spreads = np.where(given.std(axis=0) > 0, given.std(axis=0), np.abs(given).max(axis=0))
    # A table's last digit is no larger than the least step between its values.
    digits = [min(np.diff(np.unique(own)), default=0) for own in given.T]
    misses = np.where(np.isfinite(called), np.abs(called - given[rows]), 0)
    beyond = misses > np.maximum(_HARMLESS * spreads, np.minimum(digits, _BY_NOISE * _HARMLESS * spreads))
    if not beyond.any():
        return None
    place, limit = np.argwhere(beyond)[0]
    again = (yield SecondRun(state.sources.finest[limit], u[rows[place]])).values[0, limit]
    if misses[place, limit] < _BY_NOISE * abs(again - called[place, limit]):
        return None
    return int(rows[place]), float(misses[place, limit])
