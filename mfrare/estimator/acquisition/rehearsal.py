"""Earlier runs were not predicted before they were made, so nothing has tested the emulator yet.

It therefore learns them again in their order, and predicts each part from those before. That takes no call.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...common.types import Array
from ...emulation import Emulator, TrainingSet, first_rows
from ..messages import Paired, Rehearsal, Steps
from ..state import State

# The parts end at these shares of the runs.
_SHARES = (0.4, 0.6, 0.8, 0.9, 1.0)
# A run is near the boundary within this warped margin, which is about half a standard deviation.
_NEAR = 0.2


def rehearse(state: State) -> Steps[None]:
    """Give each source the residuals and the counts that it would have, had the run made those calls."""
    training, emulator, recent = state.calls.training, state.emulator.unfitted(), {}
    residuals = [np.full(len(own.u), np.nan) for own in training]
    for share, following in pairwise(_SHARES):
        parts = [own.first(_rows(own, share)) for own in training]
        emulator = emulator.refitted(parts)
        recent[*(int(np.ceil(share * own.earlier)) for own in training)] = emulator, state.focus.offset
        for source, (own, part) in enumerate(zip(training, parts, strict=True)):
            rows = np.arange(len(part.u), _rows(own, following))
            if len(rows) and (emulated := emulator.margin(source)):
                known = dict(zip(state.sources.cheaper_than(source), own.cheaper[rows].T, strict=True))
                residuals[source][rows] = emulated.validate(
                    own.u[rows], own.margins[rows], known
                ).standardised
    tested = {i: _tested(own, residuals[i], _near(state.emulator, i, own)) for i, own in enumerate(training)}
    yield Rehearsal(tested, recent)


def borrow_cheap_margins(state: State) -> Steps[None]:
    """Where a finer level was run and a cheap one cannot be, let the cheap one's emulator stand in."""
    for source in state.sources.cheap:
        emulated, u = state.emulator.margin(source), unpaired(state, [source])
        if emulated and emulated.warp and len(u):
            yield Paired(source, u, emulated.warp.inverse(emulated.mean(u)))


def unpaired(state: State, sources: Sequence[int]) -> Array:
    """Return the points of finer levels that lack these sources' margins, the finest level's first."""
    points = [np.empty((0, state.dim))]
    for source in sources:
        column = len(state.sources.cheaper_than(source))
        for calls in (state.calls[own] for own in reversed(state.sources.finer_than(source))):
            points.append(calls.u[np.isnan(calls.cheaper[:, column])])
    u = np.vstack(points)
    return u[first_rows(u)]


def _rows(calls: TrainingSet, share: float) -> int:
    return int(np.ceil(share * min(calls.earlier, len(calls.u))))


def _near(emulator: Emulator, source: int, calls: TrainingSet) -> Array:
    emulated, earlier = emulator.margin(source), np.arange(len(calls.u)) < calls.earlier
    if not (emulated and emulated.warp):
        return np.zeros_like(earlier)
    return earlier & (np.abs(emulated.warp(calls.margins)) < _NEAR)


def _tested(calls: TrainingSet, residuals: Array, near: Array) -> TrainingSet:
    """The latest residuals calibrate the emulator, so those near the boundary come last."""
    residuals = residuals[np.argsort(near, kind="stable")]
    residuals = residuals[~np.isnan(residuals)]
    return replace(calls, residuals=residuals, validated=len(residuals), earlier_aimed=int(near.sum()))
