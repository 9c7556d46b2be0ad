"""Second runs at one point, which tell real noise from detail that the emulator has yet to learn."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...common.types import Array
from ...emulation import MarginEmulator
from ...evaluation.noise import differs
from ..messages import Noise, Rough, SecondRun, Steps, Values
from ..schedule import SAMPLING_FROM
from ..state import State

# Sums in another order, as threads make them, differ by less than this share of the margin's usual size.
_ROUNDING = 1e-6
# A call is repeated if, after so many, the emulator has this c.o.v. or sees this noise in the warped margin.
_FROM, _UNSURE, _NOISE_SEEN = 16, 0.1, 3e-3
# Two runs of a stochastic model can agree, so the test is made again when the calls have grown so much.
# It leaves workers idle, so it also waits for as many batches.
_GROWTH = 3
# Once sampling begins, a model whose emulator sees this much noise is also run a tiny step away. It is rough
# if that changes the warped margin by this share of the noise.
_MUCH_NOISE, _STEP, _JUMP = 0.05, 1e-5, 0.05
# A cheap level is too rough for its real margins to be of use if it has this much noise. One jump that is a
# tenth as large calls for so many in all.
_TOO_ROUGH, _JUMPS = 0.04, 3


@dataclass(frozen=True)
class _Tested:
    """For each model, the `count` of finest calls when it was last run twice."""

    count: Mapping[int, int]


def look_for_noise(state: State) -> Steps[None]:
    """Test each finest level that may be noisy, if that is due."""
    if (posterior := state.track.posterior) is None:
        return
    for source in state.sources.finest:
        emulated = posterior.emulator.margin(source)
        if emulated and _due(state, source) and (posterior.cv > _UNSURE or emulated.noise > _NOISE_SEEN):
            u, margin = _worst_predicted(emulated)
            state = yield from run_twice(state, source, u)
            if not state.calls.noisy and state.count >= SAMPLING_FROM:
                state = yield from _look_for_roughness(state, source, emulated, u, margin)


def look_for_rough_levels(state: State) -> Steps[None]:
    """Once for each cheap level that others stand on, see how far it jumps, as remeshing makes it do."""
    for source in (own for own in state.roots if own in state.sources.cheap):
        emulated, model = state.emulator.margin(source), state.sources[source].model
        if model in _tested(state) or not (emulated and (warp := emulated.warp)):
            continue
        calls = state.calls[source].finite()
        nearest, noises = np.argmin(np.abs(calls.margins)), []
        for n in 1, _JUMPS - 1:
            reply = yield Values([source], _beside(calls.u[nearest], n, state.rng), learn=False)
            noises.extend((warp(reply.values[:, 0]) - warp(calls.margins[nearest])) / np.sqrt(2))
            if not abs(noises[0]) > _TOO_ROUGH / 10:
                break
        if np.sqrt(np.mean(np.square(noises))) > _TOO_ROUGH:
            yield Rough(source)
        state = (yield _Tested({**_tested(state), model: state.count})).state


def run_twice(state: State, source: int, u: Array) -> Steps[State]:
    """Run a source again at one of its calls, to see whether it is stochastic."""
    sharing = state.sources.sharing(source)
    calls = [state.calls[own] for own in sharing]
    margins = np.hstack([own.margins_at(u[None]) for own in calls])
    sizes = np.array([np.abs(own.finite().margins).mean() if own.learnable else 0 for own in calls])
    yield _Tested({**_tested(state), state.sources[source].model: state.count})
    reply = yield SecondRun(source, u)
    if differs(margins, reply.values[0], _ROUNDING * sizes):
        reply = yield Noise(stochastic=sharing)
    return reply.state


def _tested(state: State) -> Mapping[int, int]:
    return (state.recall(_Tested) or _Tested({})).count


def _due(state: State, source: int) -> bool:
    # Two verdicts agree all too easily, so those are tested in every round once sampling begins.
    growth = 1 if state.calls[source].stepped and state.count >= SAMPLING_FROM else _GROWTH
    last = _tested(state).get(state.sources[source].model, 0)
    return not state.calls.noisy and state.count >= max(
        _FROM, growth * last + 1, _GROWTH * state.budget.batch
    )


def _worst_predicted(emulated: MarginEmulator) -> tuple[Array, Array]:
    u, margins, expected = emulated.leave_one_out()
    errors = (
        np.abs(emulated.warp(margins) - expected)
        if emulated.warp
        else np.where(margins > 0, -1, 1) * expected
    )
    return u[np.argmax(errors)], margins[np.argmax(errors)]


def _look_for_roughness(
    state: State, source: int, emulated: MarginEmulator, u: Array, margin: Array
) -> Steps[State]:
    """See whether the margin jumps between points too close to tell apart, as chaos or remeshing makes it."""
    if (warp := emulated.warp) is None or emulated.noise < _MUCH_NOISE:
        return state
    reply = yield Values([source], _beside(u, 1, state.rng), learn=False)
    if abs(warp(reply.values[0, 0]) - warp(margin)) > _JUMP * emulated.noise:
        reply = yield Noise(stochastic=())
    return reply.state


def _beside(u: Array, n: int, rng: np.random.Generator) -> Array:
    return u + _STEP * rng.standard_normal((n, len(u))) / np.sqrt(len(u))
