"""How the state takes in calls, findings and new foci. Each function returns a new state, for the loop."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.types import Array
from ..emulation import Coordinates, Emulator, less, rows_among
from ..problem.event import Gate
from .calls import Aimed
from .earlier.level_runs import LevelRuns, most_telling
from .messages import Noise, Paired, Regions, Rehearsal, Rough, Values
from .probability.answer import running_answer
from .probability.chains import Handover
from .probability.difference import Phase
from .probability.evidence import Updated
from .probability.posterior import Posterior
from .schedule import sampling_due
from .sources import Sources
from .state import Focus, State

# So many aimed calls begin to show the distribution of a stochastic model's noise.
_FEWEST_FOR_A_LINK = 12
# The answer is compared with those of the emulators since this share of the calls had been made.
# Earlier runs were aimed at other questions, so that their last fifth hardly moves this one's answer.
_RECENT, _RECENT_AMONG_EARLIER = 0.8, 0.5


def unfitted(sources: Sources, gate: Gate, systems: Sequence[Coordinates]) -> Emulator:
    """Return an emulator that has yet to learn anything."""
    return Emulator(sources.by_limit, [source.price for source in sources], gate, systems)


def aimed_at(state: State, focus: Focus) -> State:
    """Turn to a focus, fit the emulator to all calls, and work out its failure probability."""
    if change := focus.offset - state.focus.offset:
        state = replace(state, calls=state.calls.lowered(change))
    state = replace(state, focus=focus, calls=replace(state.calls, latest={}))
    if not state.has(Handover):
        state = _refitted(state)
    return state.with_track(answer=running_answer(state))


def _refitted(state: State) -> State:
    focus, earlier = state.focus, state.track.posterior
    emulator = state.emulator.refitted(state.calls.training).moved(pinned=focus.pinned)
    if earlier and earlier.sample.rests_on_noise and state.aimed >= _FEWEST_FOR_A_LINK:
        emulator = emulator.linked(state.calls.aimed.u, state.calls.aimed.margins, state.rng)
    if emulator and state.observations:
        updated = Updated.of(
            replace(emulator, log_likelihood=None), state.observations, state.track.updated, state.rng
        )
        state, emulator = (
            state.with_track(updated=updated),
            replace(emulator, log_likelihood=updated.likelihood),
        )
    state = replace(state, emulator=emulator)
    if not emulator:
        return state.with_track(posterior=None, sampling=False)
    posterior = Posterior.of(emulator, state.calls.training, state.stages, earlier, state.rng)
    sampling = sampling_due(state, posterior)
    if not (sampling or focus.moving):  # it ends only if an emulator that seemed exact has been proved wrong
        phases = state.phases_by_event.get(focus.event, ())
        state = _with_phases(state, tuple(own for own in phases if own.stages[0] != state.stages[0]))
    training, rehearsal = state.calls.training, state.recall(Rehearsal)
    before = state.track.recent or (rehearsal.recent if rehearsal else {})
    since = np.array([_RECENT * own.count + _RECENT_AMONG_EARLIER * own.earlier for own in training])
    recent = {then: own for then, own in before.items() if (then >= since).all()}
    recent[*(own.total for own in training)] = emulator, focus.offset
    first = state.stages[0]
    spent = state.budget.spent[[*first]].sum() / state.sources.price(first)
    curve = (*state.track.learning_curve, (spent, float(posterior.errors[0]))) if state.stages[1:] else ()
    return state.with_track(posterior=posterior, sampling=sampling, recent=recent, learning_curve=curve)


def _with_phases(state: State, phases: tuple[Phase, ...]) -> State:
    return replace(state, phases_by_event={**state.phases_by_event, state.focus.event: phases})


def with_values(state: State, request: Values, entries: Mapping[int, Array]) -> State:
    """Validate the emulator on the calls that were paid for, and add them. Each source has its `entries`."""
    u, calls, posterior = request.u, state.calls, state.track.posterior
    aimed = np.broadcast_to(request.aimed, len(u))
    exact = bool(posterior and posterior.knows((*entries,)) and not state.focus.moving)
    training, latest, margins = {}, {}, {source: own.min(axis=1) for source, own in entries.items()}
    for source, own in entries.items():
        emulator = state.emulator.margin(source)
        validation = emulator.validate(u, margins[source], request.known) if emulator else None
        cheaper = [request.known.get(i, np.full(len(u), np.nan)) for i in state.sources.cheaper_than(source)]
        training[source] = calls[source].with_values(
            u, own, validation, aimed, exact, np.reshape(cheaper, (-1, len(u))).T
        )
        if validation:
            latest[source] = u, validation
    calls = replace(
        calls.with_training(training).with_probes(entries, u[~aimed]), latest={**calls.latest, **latest}
    )
    if (finest := state.sources.finest)[0] in entries:
        table = np.column_stack([margins[source] for source in finest])
        predicted = [latest[own][1].predicted if own in latest else np.full(len(u), np.nan) for own in finest]
        rows = aimed & ~np.isnan(table).any(axis=1)
        calls = replace(
            calls,
            event_margins=np.append(calls.event_margins, state.event_margins(table)),
            aimed=calls.aimed.followed_by(Aimed(u[rows], table[rows], np.transpose(predicted)[rows])),
        )
    return replace(state, calls=calls)


def with_gradients(state: State, u: Array, gradients: Mapping[int, Array]) -> State:
    """Add each source's gradients. An emulator of many entries learns from values alone."""
    calls = state.calls
    training = {
        i: calls[i].with_gradients(u, own) for i, own in gradients.items() if not calls[i].has_entries
    }
    return replace(state, calls=calls.with_training(training))


def with_earlier_runs(state: State, runs: Sequence[LevelRuns]) -> State:
    """Add calls that were made before the run. It may have made none of its own yet."""
    calls, margins = state.calls, {}
    for own in runs:
        for source, entries, gradients in zip(own.sources, own.entries, own.gradients, strict=True):
            margins[source] = own.u, (entries := less(entries, state.focus.offset)).min(axis=1)
            rows = most_telling(margins[source][1], calls[source].capacity)
            learnt = calls[source].with_values(own.u[rows], entries[rows])
            learnt = learnt if learnt.has_entries else learnt.with_gradients(own.gradient_u, gradients)
            learnt = replace(learnt, count=0, gradient_count=0, earlier=len(own.u))
            calls = calls.with_training({source: learnt})
    state = replace(state, calls=calls)
    for source, (u, own_margins) in margins.items():
        state = with_finding(state, Paired(source, u, own_margins))
    # Solvers may have been run at different inputs.
    finest = [
        margins.get(source, (calls[source].u, calls[source].margins)) for source in state.sources.finest
    ]
    u = np.unique(np.vstack([own for own, _ in finest]), axis=0)
    table = np.column_stack([np.append(values, np.nan)[rows_among(own, u)] for own, values in finest])
    return replace(state, calls=replace(state.calls, event_margins=state.event_margins(table)))


def of_survival(state: State, systems: Sequence[Coordinates]) -> State:
    """Go on with survival as the event. Nothing but the initial design may have been called."""
    gate = state.gate.complement()
    emulator = unfitted(state.sources, gate, systems)
    return replace(state, gate=gate, emulator=emulator, calls=state.calls.of_survival(), of_survival=True)


def with_finding(state: State, finding: Any) -> State:
    """File a finding. Most are only kept by their type, for whoever recalls them."""
    calls = state.calls
    match finding:
        case Phase():
            return _with_phases(state, (*state.phases_by_event.get(state.focus.event, ()), finding))
        case Regions(source, starts, gradients, points, slopes, hints):
            searched = calls[source].with_gradients(starts, gradients).with_design_points(points, slopes)
            searched = replace(
                searched,
                searches=searched.searches + len(starts),
                searched_from=np.vstack([searched.searched_from, hints]),
            )
            return replace(state, calls=calls.with_training({source: searched}))
        case Noise(stochastic):
            training = tuple(own.with_noise() for own in calls.training)
            calls = replace(calls, training=training, stochastic=frozenset(stochastic))
            # The estimates so far trusted an emulator that was far too sure.
            return replace(state, calls=calls, phases_by_event={})
        case Paired(source, u, margins):
            column, finer = len(state.sources.cheaper_than(source)), state.sources.finer_than(source)
            paired = {own: calls[own].with_cheaper(column, u, margins) for own in finer}
            return replace(state, calls=calls.with_training(paired))
        case Rehearsal(training, recent):
            emulator = [*recent.values()][-1][0]
            state = replace(state, calls=calls.with_training(training), emulator=emulator, tracks={})
        case Rough(source):
            return replace(state, calls=calls.with_training({source: calls[source].with_noise()}))
        case Handover():
            state = replace(state, tracks={})
    return replace(state, findings={**state.findings, type(finding): finding})
