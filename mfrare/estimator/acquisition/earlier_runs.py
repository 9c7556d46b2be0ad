"""A test of the user's earlier runs, before the emulator learns them: the model repeats the extreme ones."""

import numpy as np

from ...common.types import Array
from ...emulation import distinct, less
from ..earlier.level_runs import LevelRuns
from ..messages import SecondRun, Steps, Values
from ..state import State

# The runs may be off by this share of their spread, which moves a probability by a few percent.
_HARMLESS = 0.01
# Runs that nobody has vouched for may be those of a similar model, so they may differ by this share alone.
_ROUNDING = 1e-5
# A stochastic model's may be off by so many times what two of its own runs differ by.
_BY_NOISE = 10.0
# A table's last digit is no larger than the least step between its values, nor than this share of the spread.
_COARSEST = 0.1
# Values that repeat, among fewer than so many, are a count, which may be so many steps off.
_FEW_STEPS, _STEPS_OFF = 15, 3.5


def contradiction(runs: LevelRuns, state: State) -> Steps[tuple[Array, float] | None]:
    """Return the point of a run that the model does not repeat, and by how much; or nothing."""
    u, given, rows = _extremes(runs, state)
    called = (yield Values(runs.sources, u[rows], learn=False)).values
    spreads = np.where(given.std(axis=0) > 0, given.std(axis=0), np.abs(given).max(axis=0))
    misses = np.where(np.isfinite(called), np.abs(called - given[rows]), 0)
    beyond = misses > np.maximum(_HARMLESS * spreads, [_by_rounding(own) for own in given.T])
    if not beyond.any():
        return None
    place, limit = np.argwhere(beyond)[0]
    again = (yield SecondRun(runs.sources[limit], u[rows[place]])).values[0, limit]
    if misses[place, limit] < _BY_NOISE * abs(again - called[place, limit]):
        return None
    return u[rows[place]], float(misses[place, limit])


def are_repeated(runs: LevelRuns, state: State) -> Steps[bool]:
    """Return whether the model gives these very outputs. A call that differs is the last one paid for."""
    u, given, rows = _extremes(runs, state)
    for row in rows:
        called = (yield Values(runs.sources, u[[row]], learn=False)).values[0]
        if not (np.abs(called - given[row]) <= _ROUNDING * given.std(axis=0)).all():
            return False
    return True


def _extremes(runs: LevelRuns, state: State) -> tuple[Array, Array, Array]:
    """Return the points, each limit state's margins, and the rows of the safest run and of the least safe."""
    given = less(np.column_stack([own.min(axis=1) for own in runs.entries]), state.focus.offset)
    margins = given.min(axis=1)
    return runs.u, given, np.unique([margins.argmin(), margins.argmax()])


def _by_rounding(margins: Array) -> float:
    """Return how far values that come in steps may be off. Two runs of a stochastic count often agree."""
    steps = np.diff(distinct(margins))
    is_a_count = len(steps) < min(_FEW_STEPS, len(margins) / 2)
    return min(steps, default=0) * _STEPS_OFF if is_a_count else min([*steps, _COARSEST * margins.std()])
