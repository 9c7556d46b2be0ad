"""Calls at the boundary that also look for other failure regions, at little cost.

An input that has had no effect so far probably belongs to a way of failing that has yet to show itself. Where
a call puts such inputs does not change what it teaches about the known region, so it puts them far out. If
it then fails by more than was expected, one more call shows whether those inputs fail by themselves.

An emulator of few calls often takes weak inputs for idle ones, and moving those would waste every call. So
the first move is a trial: it repeats an earlier call but for the idle inputs, and must give the same margin.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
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
_MOVE, _SLIGHT = 3.0, 0.1
# A trial may move it by this much. After one that fails, the calls must grow by this factor.
_SAME, _WAIT = 0.01, 1.4
# A call that lies this much deeper in failure than was expected may have met another way of failing.
_SHORTFALL = 0.25
# A gap is learnt from few calls, which should be typical. So those move only inputs with no more effect than
# this, as when a cheap level lacks a whole way of failing.
_NONE = 0.03
# That is judged at so many failures.
_FAILURES = 4


class Idle(NamedTuple):
    """The `inputs` that a stage's `emulators` ignore, and each one's `slope` at the boundary.

    While they are on trial, the `twin` is the earlier call that is to be repeated.
    """

    inputs: Array
    emulators: list[MarginEmulator]
    slopes: Array
    twin: Array | None


@dataclass(frozen=True)
class _Trials:
    """The stages whose idle inputs have `passed` one, and the calls that others had when theirs `failed`."""

    passed: frozenset[Stage] = frozenset()
    failed: Mapping[Stage, int] = field(default_factory=dict)


def idle_inputs(state: State, posterior: Posterior, stage: Stage) -> Idle | None:
    """Find them. Among more inputs than have a length scale each, many faint effects would pass for none."""
    emulators = [own for source in stage if (own := posterior.emulator.margin(source)) and own.warp]
    if len(emulators) < len(stage) or posterior.error_of(stage) > _ROUGH or not failure_seen(state, stage):
        return None
    calls, trials = state.calls[stage[0]], state.recall(_Trials) or _Trials()
    if calls.total < _WAIT * trials.failed.get(stage, 0):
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
    measured = calls.measured()
    twin = None if stage in trials.passed else measured.u[np.abs(measured.margins).argmin()]
    return Idle(inputs, emulators, slopes, twin) if len(inputs) else None


def moved_far_out(state: State, posterior: Posterior, stage: Stage, idle: Idle, u: Array) -> Array:
    """Return the points with their idle inputs moved, until the calls have touched nearly all half-spaces."""
    normals, share = open_directions(state, (stage,), posterior.beta, idle.inputs)
    if share <= LEFT_OPEN:
        return u
    places, u = covering(len(u) if idle.twin is None else 1, posterior.beta, normals, state.rng), u.copy()
    if idle.twin is not None:
        u[: len(places)] = idle.twin
    u[: len(places), idle.inputs] = places
    return u


def follow_up(state: State, stage: Stage, idle: Idle, u: Array, margins: Array) -> Steps[State]:
    """Learn from the moved calls whether the idle inputs fail by themselves, or else pass their trial."""
    falls = _falls(state, stage, idle, u, margins)
    shortfalls = np.where(margins <= 0, np.nan_to_num(falls), 0).max(axis=1)
    if shortfalls.max() > _SHORTFALL:
        alone = np.zeros((1, state.dim))
        alone[0, idle.inputs] = u[shortfalls.argmax(), idle.inputs]
        state, values, _ = yield from call(state, stage, alone := state.focus.place(alone, False))
        if failing := np.compress((values <= 0).any(axis=0), stage).tolist():
            leads = (state.recall(Leads) or Leads({})).points
            new = {source: np.vstack([leads.get(source, alone[:0]), alone]) for source in failing}
            return (yield Leads({**leads, **new})).state
    if idle.twin is None:
        return state
    trials = state.recall(_Trials) or _Trials()
    if (np.abs(falls) <= _SAME).all():
        return (yield replace(trials, passed=trials.passed | {stage})).state
    return (yield replace(trials, failed={**trials.failed, stage: state.calls[stage[0]].total})).state


def _falls(state: State, stage: Stage, idle: Idle, u: Array, margins: Array) -> Array:
    """Return how far each margin lies below the expected one, as a distance in standard space."""
    falls = []
    for source, own, slope, values in zip(stage, idle.emulators, idle.slopes, margins.T, strict=True):
        assert own.warp
        calls = state.calls[source]
        expected = own.mean(u) if idle.twin is None else own.warp(calls.margins_at(idle.twin[None]))
        # An output that stops at its limit hides how far it fell.
        fallen = np.where((calls.bounded(values) < 0) & (expected > 0), -np.inf, own.warp(values))
        falls.append((expected - fallen) / slope)
    return np.transpose(falls)


def _changes(emulator: MarginEmulator, u: Array) -> Array:
    """Return the most that each input changes the mean near these points, if it is moved either way."""
    steps = _MOVE * np.vstack([np.eye(u.shape[1]), -np.eye(u.shape[1])])
    changes = np.array([emulator.mean(point + steps) for point in u]) - emulator.mean(u)[:, None]
    return np.abs(changes).reshape(-1, u.shape[1]).max(axis=0)
