"""The LDT search on a level itself, from calls that hint at a failure region that the emulator lacks.

The gradient at such a call gives a ray from the origin, along which bisection finds the boundary. The
searches take their steps together, so that each step is one batch.
"""

import numpy as np
from numpy.linalg import norm

from ...common.types import Array
from ...emulation import SHORTFALL, Validation
from ...ldt.search import LARGEST_RADIUS
from ..messages import Gradients, Regions, Steps, Values
from ..probability.design_points import with_slopes
from ..probability.posterior import Posterior
from ..probability.surprises import (
    CLEAR_SHORTFALL,
    lone_failures,
    near_misses,
    not_followed_up,
    outlier,
    surprising_calls,
)
from ..state import State
from ..usefulness import DIFFERENCES_BEYOND
from .gradients import affordable_gradients

# A new call starts a search if it was expected to be safe, and failed or fell short by so many standard
# errors. A shortfall under this, in the warped margin, is only inaccuracy.
_STANDARD_ERRORS, _SMALL = 3.0, 0.1
# An emulator whose c.o.v. is under this has stopped looking for regions by itself.
_SURE = 0.02
# With fewer calls than this for each input, it is too rough for a shortfall to be worth a search.
_CALLS_AN_INPUT = 2.5
# Up to so many, only a failure is worth one. The other calls' pieces soon show in the values, for less.
_CALLS_FOR_PIECES = 9
# At most so many searches run at a time, and so many design points are kept.
_MOST_SEARCHES, MOST_REGIONS = 16, 64
# A search looks for the boundary at these distances beyond the known one, then halves so many times.
_OUTWARD, _HALVINGS = np.array([0.5, 2.0]), 3
# The most regions that are kept have together a reliability index about this much under the nearest one's.
_TOGETHER = 1.0
# With its start and its last slope, it takes up to so many calls beside its gradient.
CALLS_A_SEARCH = len(_OUTWARD) + _HALVINGS + 2
# With given gradients, their share of the cost is spread over so many rounds, whose calls bring new starts.
_ROUNDS_OF_SEARCHES = 3
# Searches by differences stop once they outnumber these, and so many for each design point found.
_FREE_TRIES, _TRIES_A_POINT = 4, 3
# Searches leave workers idle, so with batches they wait until so many have been called.
_BATCHES_FIRST = 16
# Design points are the same if the cosine of their angle is above this.
_SAME = 0.97


def search_for_regions(state: State) -> Steps[None]:
    """Take gradients at the latest batch's surprises, and search where they point somewhere new."""
    if (posterior := state.track.posterior) is None:
        return
    for source, (u, validation) in state.calls.latest.items():
        n = _affordable_searches(state, source)
        if not (n and len(hints := _starts(state, posterior, source, u, validation)[:n])):
            continue
        starts = yield from _off_the_plateau(state, source, hints)
        state, gradients, _ = yield Gradients(source, starts, learn=False)
        points, slopes = starts[:0], np.empty(0)
        if state.track.sampling or not state.sources[source].has_gradient:
            normals = _new_normals(state, posterior, source, gradients)
            beta = _known_distance(state, posterior, source)
            state, points, slopes = yield from _boundary_along(state, source, normals, beta)
        if state.budget.exhausted:  # a search that was cut short has settled nothing
            return
        state = (yield Regions(source, starts, gradients, points, slopes, hints)).state


def _starts(state: State, posterior: Posterior, source: int, u: Array, validation: Validation) -> Array:
    calls, sampling, many_inputs = state.calls[source], state.track.sampling, state.dim > DIFFERENCES_BEYOND
    # Among few inputs, the emulator has a region sooner from values, unless it has failed to by now.
    cheap_enough = state.sources[source].has_gradient or source in state.sources.cheap or many_inputs
    new = _fell_short(u, validation) if sampling or cheap_enough else u[:0]
    # While the emulator is unsure, its own calls may yet follow the fainter signs, for less than differences.
    left_behind = sampling or posterior.cv < _SURE or many_inputs
    old = surprising_calls(state, posterior.emulator, source, SHORTFALL if left_behind else CLEAR_SHORTFALL)
    if not left_behind and calls.count < _CALLS_AN_INPUT * state.dim:
        old = old[:0]
    elif not left_behind and calls.count < _CALLS_FOR_PIECES * state.dim:
        old = old[calls.margins_at(old) <= 0]
    if not len(old):
        signs = [own(state, posterior.emulator, source) for own in (lone_failures, near_misses, outlier)]
        old = np.vstack([not_followed_up(signs[0], calls), *signs[1:]])[:1]
    return np.vstack([not_followed_up(new, calls), old])


def _off_the_plateau(state: State, source: int, starts: Array) -> Steps[Array]:
    """An output that has stopped or broken has no slope, so bisect for a safe point just short of that."""
    margins = state.calls[source].margins_at(starts)
    rows = np.flatnonzero((state.calls[source].bounded(margins) < 0) | (margins == -np.inf))
    safe, step = np.full(len(rows), 1 / 2), 1 / 4
    for _ in range(_HALVINGS + 1 if len(rows) else 0):
        reply = yield Values([source], (safe + step)[:, None] * starts[rows], learn=False, search=True)
        safe, step = safe + step * (reply.values[:, 0] > 0), step / 2
    starts = starts.copy()
    starts[rows] *= safe[:, None]
    return starts


def _fell_short(u: Array, validation: Validation) -> Array:
    mean, error = validation.mean, validation.error
    shortfall, failed = -np.nan_to_num(validation.residuals), mean + validation.residuals <= 0
    beyond_error = shortfall > np.maximum(_STANDARD_ERRORS * error, SHORTFALL * mean)
    fell_short = (mean > _STANDARD_ERRORS * error) & beyond_error
    rows = np.flatnonzero((mean > 0) & (shortfall > _SMALL) & (failed | fell_short))
    return u[rows[np.argsort(-shortfall[rows] / error[rows])]]


def _affordable_searches(state: State, source: int) -> int:
    calls, own, batch = state.calls[source], state.sources[source], state.budget.batch
    if source in state.sources.finest:
        if (batch > 1 and state.count < _BATCHES_FIRST * batch) or state.feeds_growth(state.sources.finest):
            return 0
    elif source not in state.roots:
        return 0
    most = affordable_gradients(state, source)
    if not own.has_gradient:
        most = min(most, _FREE_TRIES + _TRIES_A_POINT * len(calls.design_points) - calls.searches)
    elif state.track.sampling:
        most //= _ROUNDS_OF_SEARCHES * CALLS_A_SEARCH
    return max(min(most, _MOST_SEARCHES, MOST_REGIONS - len(calls.design_points)), 0)


def _new_normals(state: State, posterior: Posterior, source: int, gradients: Array) -> Array:
    """Return the directions of steepest descent that differ from each other and from the design points'."""
    known = state.calls[source].design_points
    if not len(known):  # another region's plane means little without that of the first
        first = with_slopes(lambda u: posterior.emulator.predict(u).mean, posterior.failures(1, state.rng))[1]
        gradients = np.vstack([first, gradients])
    gradients = gradients[norm(gradients, axis=1) > 0]
    kept = known / norm(known, axis=1, keepdims=True)
    for normal in -gradients / norm(gradients, axis=1, keepdims=True):
        if not (kept @ normal > _SAME).any():
            kept = np.vstack([kept, normal])
    return kept[len(known) :] if len(kept) > 1 else kept[:0]


def _known_distance(state: State, posterior: Posterior, source: int) -> float:
    """One bad fit can put failure anywhere, and searches that trusted it would stop short of the boundary."""
    nearest = min(norm(state.calls[source].design_points, axis=1), default=0.0)
    return min(max(posterior.beta, nearest - _TOGETHER), LARGEST_RADIUS)


def _boundary_along(
    state: State, source: int, normals: Array, beta: float
) -> Steps[tuple[State, Array, Array]]:
    """Return where these rays from the origin begin to fail, and the slopes there, for those that do."""
    inner, outer = np.full(len(normals), max(beta - 1, 0.0)), np.full(len(normals), np.inf)
    depth, further, deeper = np.zeros(len(normals)), outer.copy(), np.zeros(len(normals))

    def along(rows: Array, distances: Array) -> Values:
        return Values([source], distances[:, None] * normals[rows], learn=False, search=True)

    def bracket(rows: Array, distances: Array) -> Steps[None]:
        margins = (yield along(rows, distances)).values[:, 0]
        failed = margins <= 0
        inner[rows[~failed]] = distances[~failed]
        rows = rows[failed]
        further[rows], deeper[rows] = outer[rows], depth[rows]
        outer[rows], depth[rows] = distances[failed], margins[failed]

    for distance in beta + _OUTWARD:
        rows = np.flatnonzero(np.isinf(outer))
        yield from bracket(rows, np.full(len(rows), distance))
    rows = np.flatnonzero(np.isfinite(outer))
    for _ in range(_HALVINGS):
        yield from bracket(rows, (inner + outer)[rows] / 2)
    # The slope is taken on the failing side, since on the safe side another region may govern.
    lone = rows[np.isinf(further[rows])]
    further[lone] = 2 * outer[lone] - inner[lone]
    state, values, _ = yield along(lone, further[lone])
    deeper[lone] = values[:, 0]
    with np.errstate(invalid="ignore"):
        slopes = (depth[rows] - deeper[rows]) / (further[rows] - outer[rows])
    # Where the output stops at its limit or the model breaks, that side has none. The mean slope stands in.
    flat, middle = ~np.isfinite(slopes) | (slopes == 0), (inner + outer)[rows] / 2
    calls = state.calls[source]
    slopes = np.where(flat, calls.margins[norm(calls.u, axis=1).argmin()] / middle, slopes)
    with np.errstate(all="ignore"):
        distances = np.where(flat, middle, np.maximum(outer[rows] + depth[rows] / slopes, inner[rows] + 1e-9))
    usable = np.isfinite(slopes) & (slopes > 0)
    return state, distances[usable, None] * normals[rows[usable]], slopes[usable]
