"""The first calls: one design, wider than the inputs.

A level that cheaper ones guide needs hardly any of it. So each starts with a few rows, and gets the rest only
if it turns out to need an emulator of its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from ...common.types import Array
from ...emulation import CAPACITY, ENHANCED_INPUTS, MOST_AXES, rows_among
from ..messages import BuiltFrom, Gradients, Grow, Paired, Steps, Values
from ..probability.exploration import is_wide
from ..sources import Stage
from ..state import State
from ..usefulness import takes_gradients
from .nested import call
from .noise import run_twice
from .rehearsal import unpaired

# It reaches about this far beyond the inputs' usual radius, but is at most this much wider than they are,
# and no input goes further out than this.
_REACH, _WIDEST, _FURTHEST = 6.0, 2.2, 5.0
# An emulator needs so many rows, and one for each input unless a gradient gives the slopes.
_FIRST_CALLS = 5
# A level that grows is first built from so many rows. Of more, as a store may hold, one in so many tests it.
_FIRST_SNAPSHOTS, _TEST_EVERY = 3, 5
# A cheap level starts with up to so many rows for each input and two more. They may cost so many finest calls
# if it is the cheapest, and so many if not.
_CHEAP_CALLS_AN_INPUT, _CHEAPEST_COST, _CHEAP_COST = 4, 0.6, 0.15
# A cheap level may cost so many finest calls at the points of a user's earlier runs.
_EARLIER_COST = 1.0
# An earlier run is at a row if it is this near.
_SAME = 1e-4
# Among many inputs, gradients are taken this much nearer the origin, where they are surer to lead to failure.
_NEARER = 4.0


@dataclass(frozen=True)
class _Design:
    """Its points `u`, and how many of the first `rows` each stage has had."""

    u: Array
    rows: Mapping[Stage, int]


def initial_design(state: State) -> Steps[None]:
    """Call every level, and take a first gradient where that pays."""
    sources, finest, dim = state.sources, state.sources.finest, state.dim
    state = (yield _Design(u := _new_points(state), {})).state
    if state.snapshots:
        state = yield from _first_snapshots(state)
    cheapest = [own[0] for own in sources.by_limit]
    for stage in sources.stages[:-1]:
        fewest, cost = (_FIRST_CALLS + 1, _CHEAPEST_COST) if stage[0] in cheapest else (1, _CHEAP_COST)
        most = min(_CHEAP_CALLS_AN_INPUT * (dim + 2), _most_rows(state))
        rows = int(np.clip(cost / sources.price(stage), fewest, most))
        state = yield from _up_to_row(state, stage, rows - _wide_runs(state, stage))
    state = yield from _pair_earlier_runs(state)
    may_be_guided = all(any(state.calls[i].learnable for i in own[:-1]) for own in sources.by_limit)
    rows = state.count + 1 if may_be_guided else _FIRST_CALLS
    # No wide run can stand in for the first row, which is the median.
    state = yield from _up_to_row(state, finest, max(rows - _wide_runs(state, finest), 1))
    if any(np.ptp([1.0 * (state.calls[i].margins_at(u[:1]) <= 0) for i in own]) for own in sources.by_limit):
        state = yield from _up_to_row(state, finest, _FIRST_CALLS)  # the levels disagree even at the median
    for source in sources.one_for_each_model(cheapest if may_be_guided else [*cheapest, *finest]):
        if takes_gradients(state, source) and not len(state.calls[source].gradients):
            state = yield from _first_gradients(state, source, u)
    if not may_be_guided:
        yield from _up_to_row(state, finest, _rows_needed(state, finest))


def _new_points(state: State) -> Array:
    """Return the median, and rows at which no earlier run lies. Those may have come of the same design."""
    n = state.budget.whole_batches(_most_rows(state)) + 1
    earlier = np.vstack([own.u for own in state.calls.training])
    u = state.focus.place(_wide_design(n + len(earlier), state.dim, state.rng), False)
    return np.vstack([u[:1], u[1:][_is_new(u[1:], earlier)]])[:n]


def _is_new(u: Array, earlier: Array) -> Array:
    return cdist(u, earlier).min(axis=1, initial=np.inf) > _SAME


def _pair_earlier_runs(state: State) -> Steps[State]:
    """Call the cheap levels where finer ones have been run, since that shows the gaps."""
    if not (built_from := state.recall(BuiltFrom)):
        return state
    for stage in (own for own in state.sources.stages[:-1] if not state.calls[own[0]].grows):
        u = unpaired(state, stage)
        u = u[rows_among(built_from.u, u) < 0][: int(_EARLIER_COST / state.sources.price(stage))]
        state, _, known = yield from call(state, stage, u)
        for source in stage:
            state = (yield Paired(source, u[: len(known[source])], known[source])).state
    return state


def _first_snapshots(state: State) -> Steps[State]:
    """Give the levels that grow something to start from. A solve that breaks gives no state."""
    design, finest, rows = _design(state), state.sources.finest, 0
    while rows < len(design.u) and not all(count for count, _ in state.snapshots.values()):
        start, rows = rows, rows + state.budget.whole_batches(_FIRST_SNAPSHOTS)
        state = (yield Values(finest, design.u[start:rows])).state
    for source, (count, _) in state.snapshots.items():
        state = (yield Grow(source, count - count // _TEST_EVERY, np.inf)).state
    return (yield _Design(design.u, {finest: rows})).state


def lacks_design(state: State, stage: Stage) -> bool:
    """Return whether a stage has no guide, and has yet to get the calls that an emulator then needs."""
    guided = all((own := state.emulator.margin(source)) and own.guided for source in stage)
    return not guided and state.calls[stage[0]].count < _rows_needed(state, stage)


def more_of_the_design(state: State, stage: Stage, n: int) -> Steps[State]:
    """Call at least `n` more rows. They come by halves, since a guide may yet show its worth."""
    count = state.calls[stage[0]].count
    n = min(max(n, count // 2), _rows_needed(state, stage) - count)
    return (yield from _up_to_row(state, stage, _design(state).rows[stage] + n))


def _design(state: State) -> _Design:
    design: _Design = state.findings[_Design]
    return design


def _up_to_row(state: State, stage: Stage, end: int) -> Steps[State]:
    design = _design(state)
    start = design.rows.get(stage, 0)
    end = max(state.budget.whole_batches(end) if stage == state.sources.finest else end, start)
    u = design.u[start:end]
    if all(state.calls[source].earlier for source in stage):  # the median may be among them
        u = u[np.any([_is_new(u, state.calls[source].u) for source in stage], axis=0)]
    yield from call(state, stage, u)
    return (yield _Design(design.u, {**design.rows, stage: end})).state


def _most_rows(state: State) -> int:
    # A call gives a slope of every entry, where a gradient would give those of one.
    by_entries = all(state.calls[source].has_entries for source in state.sources.finest)
    return max(CAPACITY // 2, _FIRST_CALLS + state.dim if by_entries else 0)


def _rows_needed(state: State, stage: Stage) -> int:
    first = _FIRST_CALLS - _wide_runs(state, stage)
    if any(len(state.calls[source].gradients) for source in stage):
        return first
    earlier = min(state.calls[source].earlier for source in stage)
    return max(min(_FIRST_CALLS + state.dim, _most_rows(state)) - earlier, first)


def _wide_runs(state: State, stage: Stage) -> int:
    """Return how many earlier runs can stand in for the first rows. Others may all lie near the median."""
    points = (state.calls[source].u[: state.calls[source].earlier] for source in stage)
    return min(int(is_wide(u).sum()) for u in points)


def _first_gradients(state: State, source: int, design: Array) -> Steps[State]:
    finest, own, n = source in state.sources.finest, state.sources[source], 1
    if own.has_gradient:
        n = state.budget.batch if finest else 1
    elif state.dim <= MOST_AXES or state.calls.have_gradients:  # the slopes can be had without differences
        return state
    elif finest:  # differences of noise would waste them all
        state = yield from run_twice(state, source, design[0])
    elif own.gradient_price > _CHEAPEST_COST:  # the level has yet to show that it is worth so much
        return state
    if state.calls.noisy:
        return state
    return (
        yield Gradients(source, design[1 : 1 + n] / (1 if state.dim <= ENHANCED_INPUTS else _NEARER))
    ).state


def _wide_design(n: int, dim: int, rng: np.random.Generator) -> Array:
    """Return the origin and a Sobol design. Its first rows are one too."""
    uniform = qmc.Sobol(dim, rng=rng).random_base2(n.bit_length())[: n - 1]
    width = min(np.sqrt(1 + _REACH**2 / dim), _WIDEST)
    return np.vstack([np.zeros(dim), np.clip(width * special.ndtri(uniform), -_FURTHEST, _FURTHEST)])
