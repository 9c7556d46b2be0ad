"""Calls at the boundary that also look for other failure regions, at no cost.

An input that has had no effect so far probably belongs to a way of failing that has yet to show itself. Where
a call puts such inputs does not change what it teaches about the known region, so it puts them far out. If
it then fails by more than was expected, one more call shows whether those inputs fail by themselves.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ...common.types import Array
from ...emulation import MOST_AXES, MarginEmulator
from ..messages import Leads, Steps
from ..probability.design_points import with_slopes
from ..probability.exploration import LEFT_OPEN, open_directions
from ..probability.posterior import Posterior
from ..schedule import failure_seen
from ..sources import Stage
from ..state import State
from .nested import call
from .probes import covering

# Above this c.o.v., the emulator cannot tell which inputs are idle.
_ROUGH = 0.5
# Inputs are idle if moving them all this far would move the boundary by less than this, in standard space.
_MOVE, _SLIGHT = 3.0, 0.25
# A gap is learnt from few calls, which should be typical. So those move only inputs with no more effect than
# this, as when a cheap level lacks a whole way of failing.
_NONE = 0.03
# That is judged at so many failures.
_FAILURES = 4


class Idle(NamedTuple):
    """The `inputs` that a stage's `emulators` ignore, and each one's `slope` at the boundary."""

    inputs: Array
    emulators: list[MarginEmulator]
    slopes: Array


def idle_inputs(state: State, posterior: Posterior, stage: Stage) -> Idle | None:
    """Find them. Among more inputs than have a length scale each, many faint effects would pass for none."""
    emulators = [own for source in stage if (own := posterior.emulator.margin(source)) and own.warp]
    if len(emulators) < len(stage) or posterior.error_of(stage) > _ROUGH or not failure_seen(state, stage):
        return None
    is_gap = not set(stage) <= set(state.roots)
    if state.dim > MOST_AXES or (is_gap and (stage != state.sources.finest or state.feeds_growth(stage))):
        return None
    u = state.focus.place(posterior.failures(_FAILURES, np.random.default_rng(state.seed)), False)
    slopes = np.array([norm(with_slopes(own.mean, u)[1], axis=1).mean() for own in emulators])
    judges = [posterior.emulator.margin(source) for source in state.roots] if is_gap else emulators
    changes = np.array([_changes(own, u) for own in judges if own])
    scales = (slopes.min() if is_gap else slopes[:, None]) + np.finfo(np.float32).tiny
    effects = (changes / scales).max(axis=0)
    order = np.argsort(effects[: state.dim - len(state.focus.pinned)])
    inputs = np.sort(order[np.sqrt(np.cumsum(effects[order] ** 2)) < (_NONE if is_gap else _SLIGHT)])
    return Idle(inputs, emulators, slopes) if len(inputs) else None


def moved_far_out(state: State, posterior: Posterior, stage: Stage, idle: Idle, u: Array) -> Array:
    """Return the points with their idle inputs moved, until the calls have touched nearly all half-spaces."""
    normals, share = open_directions(state, (stage,), posterior.beta, idle.inputs)
    if share <= LEFT_OPEN:
        return u
    places, u = covering(len(u), posterior.beta, normals, state.rng), u.copy()
    u[: len(places), idle.inputs] = places
    return u


def tested_alone(state: State, stage: Stage, idle: Idle, u: Array, margins: Array) -> Steps[State]:
    """Repeat the moved call that fell shortest, if any did, with all other inputs at their medians."""
    shortfalls = np.zeros(len(u))
    for source, own, slope, values in zip(stage, idle.emulators, idle.slopes, margins.T, strict=True):
        assert own.warp
        expected, capped = own.mean(u), state.calls[source].bounded(values) < 0
        # An output that stops at its limit hides how far it fell.
        fallen = np.where(capped & (expected > 0), -np.inf, own.warp(values))
        shortfalls = np.fmax(shortfalls, np.where(values <= 0, (expected - fallen) / slope, 0))
    if not (shortfalls > _SLIGHT).any():
        return state
    alone = np.zeros((1, state.dim))
    alone[0, idle.inputs] = u[shortfalls.argmax(), idle.inputs]
    state, values, _ = yield from call(state, stage, alone := state.focus.place(alone, False))
    leads = (state.recall(Leads) or Leads({})).points
    for source in np.compress((values <= 0).any(axis=0), stage).tolist():
        leads = {**leads, source: np.vstack([leads.get(source, alone[:0]), alone])}
    return (yield Leads(leads)).state


def _changes(emulator: MarginEmulator, u: Array) -> Array:
    """Return the most that each input changes the mean near these points, if it is moved either way."""
    steps = _MOVE * np.vstack([np.eye(u.shape[1]), -np.eye(u.shape[1])])
    changes = np.array([emulator.mean(point + steps) for point in u]) - emulator.mean(u)[:, None]
    return np.abs(changes).reshape(-1, u.shape[1]).max(axis=0)
