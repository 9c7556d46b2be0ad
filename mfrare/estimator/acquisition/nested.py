"""Wherever a level is called, the cheaper ones are too, since it is regressed on their real margins."""

from typing import NamedTuple

import numpy as np

from ...common.types import Array
from ...emulation import Known
from ..messages import Steps, Values
from ..sources import Stage
from ..state import State

# A level that is not in use may yet prove useful. So it is still called along with a stage's first few
# calls, and with all of them if it adds less than this share to their price.
_TRIAL_CALLS, _NEGLIGIBLE = 6, 0.02


class Called(NamedTuple):
    """The new `state`, a stage's `margins` as far as the budget went, and all that is `known` there."""

    state: State
    margins: Array
    known: Known


def call(
    state: State,
    stage: Stage,
    u: Array,
    aimed: Array | bool = False,
    strict: Array | bool = False,
    known: Known | None = None,
) -> Steps[Called]:
    """Call a stage, and first the cheaper ones wherever their margins are neither `known` nor remembered."""
    aimed, known = np.broadcast_to(aimed, len(u)), {i: own.copy() for i, own in (known or {}).items()}
    for cheaper in _called_before(state, stage):
        for source in cheaper:
            given = known.get(source, np.full(len(u), np.nan))
            given[np.isnan(given)] = state.calls[source].margins_at(u[np.isnan(given)])
            known[source] = given
        rows = np.isnan(known[cheaper[0]])
        so_far = {source: margins[rows] for source, margins in known.items()}
        reply = yield Values(cheaper, u[rows], aimed[rows], known=so_far)
        for source, margins in zip(cheaper, reply.values.T, strict=True):
            known[source][rows] = margins
    state, values, paid = yield Values(stage, u, aimed, strict, known=known)
    known = known | dict(zip(stage, values.T, strict=True))
    return Called(state, values[:paid], {source: margins[:paid] for source, margins in known.items()})


def call_with_probes(
    state: State,
    stage: Stage,
    u: Array,
    matter: Array,
    probes: Array,
    known: Known | None = None,
    aimed: Array | bool = True,
) -> Steps[Called]:
    """Call at `u` and at the `probes` in one batch, and return what `call` does for the first."""
    # The probes are spread through the batch, so that one that is cut short has its share of them.
    places = np.arange(1, len(probes) + 1) * len(u) // max(len(probes), 1)
    wanted = np.insert(np.ones(len(u), dtype=bool), places, False)
    aimed = np.insert(np.broadcast_to(aimed, len(u)), places, False)
    probes = state.focus.place(probes, stage != state.sources.finest)
    points, strict = np.insert(u, places, probes, axis=0), np.insert(matter, places, False)
    known = {source: np.insert(margins, places, np.nan) for source, margins in (known or {}).items()}
    state, values, known = yield from call(state, stage, points, aimed, strict, known)
    rows = wanted[: len(values)]
    return Called(state, values[rows], {source: margins[rows] for source, margins in known.items()})


def _called_before(state: State, stage: Stage) -> list[Stage]:
    sources = state.sources
    beneath = {cheaper for source in stage for cheaper in sources.cheaper_than(source)}
    on_trial = state.calls[stage[0]].count < _TRIAL_CALLS
    return [
        own
        for own in sources.stages
        if own[0] in beneath
        and (own in state.stages or on_trial or sources.price(own) < _NEGLIGIBLE * sources.price(stage))
    ]
