"""What becomes of a level's earlier margins once it has grown.

The emulators' calls are all made again. The random calls remain a fair sample whatever the level, so only
those are made again whose verdict could change.

A reduced model does best at its own snapshots, so those understate its gap. What they showed before they
became snapshots overstates it. The gap is taken to lie between the two, much as in Efron's .632 estimator.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..common.types import Array
from ..emulation import TrainingSet, less, rows_among
from .messages import Grow
from .probability.difference import Phase
from .state import State

# That is done for so many of the latest snapshots, and this share of their earlier gap remains.
_LATEST, _REMAINS = 12, 0.7


def stale_points(state: State, request: Grow) -> Array:
    """Return the points at which to call the level again."""
    sharing = state.sources.sharing(request.source)
    readers = [i for own in sharing for i in state.sources.by_limit[state.sources[own].limit] if i >= own]
    points = [state.calls[source].u for source in readers]
    for phases in state.phases_by_event.values():
        for phase in (own for own in phases if request.source in own.known):
            near = np.abs([phase.known[source] for source in sharing]) <= request.in_doubt
            points.append(phase.u[near.any(axis=0)])
    return np.unique(np.vstack(points), axis=0)


def renewed(state: State, u: Array, entries: Mapping[int, Array], snapshots: Array) -> State:
    """Put in the `entries` that a level's sources now give at `u`, before any offset is taken off."""
    training, phases_by_event = [*state.calls.training], state.phases_by_event
    for source, unmoved in entries.items():
        moved = less(unmoved, state.focus.offset)
        training[source] = _with_entries(training[source], moved[rows_among(u, training[source].u)])
        column, finest = len(state.sources.cheaper_than(source)), state.sources.finest_for(source)
        rows = rows_among(training[finest].u, latest := snapshots[-_LATEST:])
        before = np.append(training[finest].cheaper[:, column], np.nan)[rows]
        with np.errstate(invalid="ignore"):
            between = _REMAINS * before + (1 - _REMAINS) * moved.min(axis=1)[rows_among(u, latest)]
        for finer in state.sources.finer_than(source):
            training[finer] = training[finer].with_cheaper(column, u, moved.min(axis=1))
        tests = training[finest].with_cheaper(column, snapshots, np.full(len(snapshots), np.nan))
        # The residuals judged the old model.
        training[finest] = replace(tests.with_cheaper(column, latest, between), residuals=np.empty(0))
        phases_by_event = {
            event: tuple(
                _with_margins(phase, source, u, less(unmoved.min(axis=1), event[0]))
                for phase in phases
                # The level has now seen the answers to those of the finest.
                if not (source in phase.known and finest in phase.known)
            )
            for event, phases in phases_by_event.items()
        }
    calls = replace(state.calls, training=tuple(training), latest={})
    return replace(state, calls=calls, phases_by_event=phases_by_event)


def _with_entries(calls: TrainingSet, entries: Array) -> TrainingSet:
    return replace(
        calls,
        margins=entries.min(axis=1),
        entries=entries[:, : calls.entries.shape[1]],
        gradient_u=calls.gradient_u[:0],
        gradients=calls.gradients[:0],
        grows=True,
    )


def _with_margins(phase: Phase, source: int, u: Array, margins: Array) -> Phase:
    if source not in phase.known:
        return phase
    rows = rows_among(u, phase.u)
    return replace(
        phase, known={**phase.known, source: np.where(rows < 0, phase.known[source], margins[rows])}
    )
