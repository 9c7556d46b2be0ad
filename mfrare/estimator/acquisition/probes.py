"""Probes: calls far afield, which look for failure regions that the emulator does not know."""

import numpy as np
from numpy.linalg import norm
from scipy.spatial.distance import cdist

from ...common.types import Array
from ...emulation import Emulator, Prediction
from ..messages import Steps
from ..probability.exploration import open_directions
from ..probability.posterior import Posterior
from ..probability.surprises import CLEARLY_SAFE
from ..schedule import SAMPLING_FROM
from ..sources import Stage
from ..state import State
from .nested import call

# One call in so many is a probe.
_PROBE_EVERY = 7
# With few calls, a missed region is the greatest risk. So once the emulator's c.o.v. is under this,
# and until sampling begins, one call in this many is a probe.
_SETTLED, _PROBE_EVERY_ONCE_SETTLED = 0.01, 2
# The same holds if the known region lies beyond this reliability index, since any other would dwarf it.
REMOTE = 6.5
# Probes lie up to this far beyond the known failure distance, and down to this share of that radius.
_BEYOND, _INNERMOST = 1.5, 0.5
# Beyond so many inputs, their radius grows with the root of the number, so that each probe keeps a
# chance of about 5% of landing in a half-space as likely as the known region.
_FEW_INPUTS = 4
# So many places are tried for the probes, and so many of those chosen one by one; others are at random.
_PLACES, _MOST_CHOSEN = 256, 24
# A place's distance from the calls is divided by this power of its radius, or the outermost would always
# win and a nearer region be missed. Beyond so many standard errors, all places look equally safe.
_INWARD, _SURELY_SAFE = 0.8, 5.0
# However remote the known region, probes come in to this reliability index.
_LIKELY = 3.0
# Within this share of the known distance, a margin counts as a near miss down to this share of the usual.
_INSIDE, _NEAREST_MISS = 0.85, 0.2
# Until a failure is seen, its distance is guessed in a range that widens by 1 in so many calls, up to these.
_CALLS_A_DEVIATION, _NEAREST_GUESS, _FURTHEST_GUESS = 5, 2.0, 12.0
# A cheap level with an emulator of its own probes for this share of the cost, up to so many calls. It waits
# until that has added half to its probes.
_EXPLORING_SHARE, _MOST_EXPLORING = 0.02, 1000


def blind_probes(state: State) -> Steps[None]:
    """Probe the finest level with no emulator for a guide. If it has only ever broken, it now raises."""
    calls = state.calls[state.sources.finest[0]]
    n = state.budget.whole_batches(max(state.count // _CALLS_A_DEVIATION, 2))
    u = state.focus.place(least_known(n, _guess(state), calls.u, None, state.rng), False)
    yield from call(state, state.sources.finest, u, strict=bool(np.isnan(calls.margins).all()))


def explore_cheap_levels(state: State) -> Steps[None]:
    """Probe the cheap levels far more widely than the finest can be, whether or not they are in use."""
    if (posterior := state.track.posterior) is None:
        return
    for stage in state.sources.stages[:-1]:
        calls, price = state.calls[stage[0]], state.sources.price(stage)
        probes = calls.count - calls.aimed
        due = int(min(_EXPLORING_SHARE * state.budget.spent.sum() / price, _MOST_EXPLORING)) - probes
        if due > probes / 2 and any(state.emulator.roots(source) == [source] for source in stage):
            n = state.budget.whole_batches(due)
            u = least_known(n, _distance(state, posterior), calls.u, posterior.emulator, state.rng)
            yield from call(state, stage, state.focus.place(u, True))


def probes_among(state: State, posterior: Posterior, stage: Stage, n: int) -> Array:
    """Return the probes that are due among a stage's next `n` calls."""
    calls = state.calls[stage[0]]
    remote = state.calls.failures > 0 and posterior.beta > REMOTE
    settled = (posterior.error_of(stage) < _SETTLED or remote) and calls.count < SAMPLING_FROM
    every = _PROBE_EVERY_ONCE_SETTLED if settled else _PROBE_EVERY
    if not (due := (calls.count + n) // every - calls.count // every):
        return calls.u[:0]
    beta = _distance(state, posterior)
    probes = least_known(due, beta, state.calls.visited(stage[0]), posterior.emulator, state.rng)
    so_far = calls.count - calls.aimed
    # Every other one goes where most directions are still open, and the rest also look for islands nearer in.
    turns = np.flatnonzero((so_far + np.arange(due)) % 2)[:_MOST_CHOSEN]
    places = covering(len(turns), beta, open_directions(state, (stage,), beta)[0], state.rng)
    probes[turns[: len(places)]] = places
    # A misleading level always has suspects, so one is followed up only each time that the probes double.
    have_doubled = (so_far + due).bit_length() > so_far.bit_length()
    if have_doubled and len(suspects := _suspects(state, posterior, stage)):
        probes[0] = state.rng.choice(suspects)
    return probes


def _distance(state: State, posterior: Posterior) -> float:
    seen = any((own.margins <= 0).any() for own in state.calls.training)
    return min(posterior.beta, _FURTHEST_GUESS) if seen else _guess(state)


def _suspects(state: State, posterior: Posterior, stage: Stage) -> Array:
    """Return the points at which a cheaper level has failed, though this stage is held clearly safe."""
    found = [np.empty((0, state.dim))]
    for source in stage:
        emulated = posterior.emulator.margin(source)
        for calls in (state.calls[cheaper] for cheaper in state.sources.cheaper_than(source)):
            if emulated and len(u := state.calls[source].not_called(calls.u[calls.margins <= 0])):
                found.append(u[emulated.mean(u) > CLEARLY_SAFE])
    return np.vstack(found)


def least_known(
    n: int, beta: float, called: Array, emulator: Emulator | None, rng: np.random.Generator
) -> Array:
    """Return places, far from the `called` ones, where a region of reliability index `beta` could hide."""
    places = _far_places(_PLACES + 2 * n, beta, called.shape[1], rng)
    promise = norm(places, axis=1) ** -_INWARD
    if emulator:
        promise *= _promise(places, beta, emulator.predict(places))
    distances = cdist(places, called).min(axis=1)
    chosen = []
    for _ in range(min(n, _MOST_CHOSEN)):
        chosen.append(best := int(np.argmax(distances * (promise + np.finfo(float).eps))))
        distances = np.minimum(distances, norm(places - places[best], axis=1))
    others = np.setdiff1d(np.arange(len(places)), chosen)
    others = others[np.argsort(promise[others] == 0, kind="stable")]
    return places[[*chosen, *others[: n - len(chosen)]]]


def covering(n: int, beta: float, normals: Array, rng: np.random.Generator) -> Array:
    """Return up to `n` places, each in as many as can be of the half-spaces that no call has entered."""
    places = _far_places(_PLACES, beta, normals.shape[1], rng, outermost=True)
    inside, chosen = places @ normals.T >= beta, list[int]()
    while len(chosen) < n and inside.any():
        chosen.append(best := int(inside.sum(axis=1).argmax()))
        inside = inside[:, ~inside[best]]
    return places[chosen]


def _far_places(n: int, beta: float, dim: int, rng: np.random.Generator, outermost: bool = False) -> Array:
    """Draw points in all directions, in the shell that can reach half-spaces about this far away."""
    stretch, furthest = np.sqrt(max(dim / _FEW_INPUTS, 1)), beta + _BEYOND
    directions = rng.standard_normal((n, dim))
    radii = stretch * rng.uniform(furthest if outermost else min(_INNERMOST * furthest, _LIKELY), furthest, n)
    return np.clip(directions * (radii / norm(directions, axis=1))[:, None], -furthest, furthest)


def _promise(places: Array, beta: float, prediction: Prediction) -> Array:
    """Rate places by their uncertainty. One that is expected to fail can show nothing new."""
    promise = (prediction.signed_u > 0) / np.sqrt(1 + np.clip(prediction.signed_u, 0, _SURELY_SAFE))
    if places.shape[1] > _FEW_INPUTS:
        return promise
    # Among few inputs, a near miss well inside the known failure distance may be the foot of a ridge.
    share = np.abs(prediction.mean) / (np.median(np.abs(prediction.mean)) + np.finfo(float).tiny)
    return promise / np.where(norm(places, axis=1) < _INSIDE * beta, np.clip(share, _NEAREST_MISS, 1), 1)


def _guess(state: State) -> float:
    furthest = _NEAREST_GUESS + 1 + state.count / _CALLS_A_DEVIATION
    return state.rng.uniform(_NEAREST_GUESS, min(furthest, _FURTHEST_GUESS))
