"""Calls that came much nearer to failure than the others imply. They may be the foot of another region."""

import numpy as np
from numpy.linalg import norm

from ...common.types import Array
from ...emulation import Emulator, MarginEmulator, TrainingSet, clearances, explained, rows_among
from ..messages import Leads
from ..state import State
from ..usefulness import takes_gradients

# A warped margin above this is too large for a quarter of it to be lost by inaccuracy.
CLEARLY_SAFE = 0.5
# A rough emulator of a single region seldom overrates a margin by as large a share as this.
CLEAR_SHORTFALL = 1 / 3
# Up to so many inputs, the emulator bends to a call that falls short. Only a lone failure then needs a
# search, since the emulator makes a narrow spike of it.
_BENDS_UP_TO = 7
# A failure is unexplained if its expected warped margin is above this, and so many times the error that
# this share of the calls stay within. A call that is only a near miss must be off by the last multiple.
_SMALL, _MANY_TIMES, _USUAL, _VERY_MANY_TIMES = 0.1, 5.0, 0.75, 10.0
# A gap is learnt near the failures, and is often off by more than that at a far call.
_SMALL_FOR_A_GAP = 0.3
# A region may matter if its design point is at most this much further out than the nearest.
_AS_LIKELY = 1.0
# One in which the model breaks is known if failure is predicted at this multiple of its design point.
_JUST_BEYOND = 1.05
# The emulator has only a spike at a lead if the failures that get this share of the way towards it have
# under this share of the probability.
_TOWARDS, _SPIKE = 0.7, 0.01
# A call says something of the failure regions of designs up to this far from its own, in standard space.
_SAME_DESIGN = 1.0
# With so many regions found, one more is likely to be like them, and is a term of the error.
MANY_REGIONS = 4


def surprising_calls(
    state: State, emulator: Emulator, source: int, shortfall: float = CLEAR_SHORTFALL
) -> Array:
    """Return the calls, not yet followed up, that lack this share of their expected margin; worst first.

    That is what all other calls imply, or the tangent plane of a known design point if that gives less.
    """
    emulated, known = emulator.margin(source), state.calls[source]
    if emulated is None or emulated.warp is None or known.noisy:
        return known.u[:0]
    u, margins, expected = emulated.leave_one_out()
    clear = (expected > CLEARLY_SAFE) & _of_this_design(state, u)
    u, margins = u[clear], margins[clear]
    # The warp flattens what the emulator cannot predict, so the margins themselves are compared.
    planes = (clearances(u, known.design_points) * known.design_slopes).min(axis=1, initial=np.inf)
    shares = margins / np.clip(planes, np.finfo(np.float32).tiny, emulated.warp.inverse(expected[clear]))
    short = shares < 1 - shortfall
    if state.dim <= _BENDS_UP_TO:
        short &= (margins <= 0) & takes_gradients(state, source)
    return not_followed_up(u[short][np.argsort(shares[short])], known)


def lone_failures(state: State, emulator: Emulator, source: int) -> Array:
    """Return the calls that failed where the others leave it safe, and that no search has explained.

    The emulator then lacks a region, or makes a narrow spike of it. Any `Leads` come first.
    """
    emulated, calls = emulator.margin(source), state.calls[source]
    if emulated is None or emulated.warp is None or calls.noisy:
        return calls.u[:0]
    u, margins, expected = emulated.leave_one_out()
    least = max(_MANY_TIMES * _usual_error(emulated), _SMALL if source in state.roots else _SMALL_FOR_A_GAP)
    lone = _unexplained(u[(margins <= 0) & (expected > least) & (state.dim > _BENDS_UP_TO)], calls)
    if takes_gradients(state, source):
        lone = np.vstack([not_followed_up(_leads(state, source), calls), lone])
    return lone[_of_this_design(state, lone)]


def near_misses(state: State, emulator: Emulator, source: int) -> Array:
    """Return the calls, not yet followed up, that fell short by far more than the emulator usually errs.

    Only a search can tell whether they mean anything, so there are none unless one is possible.
    """
    emulated, calls = emulator.margin(source), state.calls[source]
    if emulated is None or emulated.warp is None or not takes_gradients(state, source):
        return calls.u[:0]
    u, margins, expected = emulated.leave_one_out()
    short = (expected > CLEARLY_SAFE) & (margins < (1 - CLEAR_SHORTFALL) * emulated.warp.inverse(expected))
    stark = expected - emulated.warp(margins) > _VERY_MANY_TIMES * _usual_error(emulated)
    return not_followed_up(
        u[short & stark & (calls.bounded(margins) <= 0) & _of_this_design(state, u)], calls
    )


def leaves_failure_unexplained(state: State, emulator: Emulator, source: int) -> bool:
    """Return whether a call or a search has met a failure that the emulator has no region for."""
    return (
        len(lone_failures(state, emulator, source)) > 0
        or lacks_design_point(state, emulator, source)
        or _has_lost_a_lead(state, source)
    )


def _has_lost_a_lead(state: State, source: int) -> bool:
    """A lead is a way of failing for certain, though its search may have missed it and the emulator too."""
    leads, posterior = _leads(state, source), state.track.posterior
    leads = leads[~explained(leads, state.calls[source].design_points) & _of_this_design(state, leads)]
    if posterior is None or not len(leads):
        return False
    sample, directions = posterior.sample, leads / norm(leads, axis=1, keepdims=True)
    towards = sample.u @ directions.T > _TOWARDS * posterior.beta
    return bool((sample.terms @ towards < _SPIKE * sample.terms.sum()).any())


def _leads(state: State, source: int) -> Array:
    return (state.recall(Leads) or Leads({})).points.get(source, state.calls[source].u[:0])


def lacks_design_point(state: State, emulator: Emulator, source: int) -> bool:
    """Return whether a search has found one that may matter, where the emulator still sees no failure."""
    emulated, points = emulator.margin(source), state.calls[source].design_points
    points = points[_of_this_design(state, points)]
    if emulated is None or emulated.warp is None or not len(points):
        return False
    near = points[norm(points, axis=1) < norm(points, axis=1).min() + _AS_LIKELY]
    beneath = filter(None, map(emulator.margin, {source, *emulator.roots(source)}))
    least = np.clip(_MANY_TIMES * max(_usual_error(own) for own in beneath if own.warp), _SMALL, CLEARLY_SAFE)
    return bool(((emulated.mean(near) > least) & (emulator.mean(_JUST_BEYOND * near) > 0)).any())


def _usual_error(emulated: MarginEmulator) -> float:
    assert emulated.warp
    _, margins, expected = emulated.leave_one_out()
    return float(np.quantile(np.abs(emulated.warp(margins) - expected), _USUAL))


def outlier(state: State, emulator: Emulator, source: int) -> Array:
    """Return a call of a piece that has too few to be learnt, unless one of them has been followed up."""
    emulated, calls = emulator.margin(source), state.calls[source]
    u = emulated.outliers if emulated else calls.u[:0]
    u = u[_of_this_design(state, u)]
    return u[: 0 if calls.has_gradient(u).any() else 1]


def not_followed_up(u: Array, calls: TrainingSet) -> Array:
    """Keep those of the unexplained points from which no search has begun."""
    return _unexplained(u[rows_among(calls.searched_from, u) < 0], calls)


def _unexplained(u: Array, calls: TrainingSet) -> Array:
    """Keep the points that lie outside the known half-spaces, and at which no gradient has been taken."""
    u = calls.without_gradient(u)
    return u[~explained(u, calls.design_points)]


def _of_this_design(state: State, u: Array) -> Array:
    pinned = state.focus.pinned
    return norm(u[:, state.dim - len(pinned) :] - pinned, axis=1) < _SAME_DESIGN
