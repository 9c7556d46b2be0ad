"""The calls for events that no emulator can learn: Markov chains, on a cheap level if a good one exists.

1. Start on the cheapest level in use. Should its correction to the finest fail, go on to the next.
2. In each round, run a wave of chains, or call the finest level among their states, whichever gains more.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...common.types import Array
from ...sampling.splitting import MOVES, Bottom, Splitting
from ..budget import LARGEST_BATCH
from ..messages import EventValues, Steps
from ..probability.chains import ERROR_CONSTANT, Chains, Handover
from ..probability.correction import Correction
from ..schedule import MOST_CHEAP_CALLS
from ..state import State

# The first wave has so many chains in each event, since it sets the thresholds. Later ones have at least
# so many, and add this share to those so far. They are small because the budget cuts the last one short.
_FIRST_CHAINS, _FEWEST_CHAINS, _WAVE_GROWTH = 24, 10, 0.1
# A batch of the correction has at least so many calls, and adds this share.
_FEWEST_CALLS, _CORRECTION_GROWTH = 16, 0.2
# A cheap level is first related to the finest at so many draws, so that its chains know how deep to go.
_PAIRS = 4
# A cheap level is given up if, after so many calls, its correction alone errs more than finest chains would.
_TRIED = 100


def run_chains(state: State) -> Steps[None]:
    """Go on with the chains, once the emulator has been given up."""
    if not (handover := state.recall(Handover)):
        return
    chains = state.recall(Chains)
    if chains is None or _correction_has_failed(state, chains):
        finest = len(state.level_costs) - 1
        in_use = sorted(finest - state.sources[stage[0]].below for stage in state.stages)
        chains = yield from _on_level(
            state, handover, next(i for i in in_use if not chains or i > chains.level)
        )
    if chains.correction and not _wave_due(state, chains, chains.correction):
        yield replace(
            chains, correction=(yield from _corrected(state, chains, chains.correction)), waved=False
        )
    else:
        yield replace(chains, splitting=(yield from _wave(state, chains)), waved=True)


def _on_level(state: State, handover: Handover, level: int) -> Steps[Chains]:
    if level == (finest := len(state.level_costs) - 1):
        return Chains(handover, level, Splitting(state.dim, np.array([_rarest(state)])))
    u = state.rng.standard_normal((state.budget.whole_batches(_PAIRS), state.dim))
    cheap = (yield EventValues(level, u, strict=False)).values
    fine = (yield EventValues(finest, u, strict=True)).values
    if not np.isfinite(cheap + fine).any():
        return (yield from _on_level(state, handover, finest))
    return Chains(
        handover, level, Splitting(state.dim, np.empty(0)), Correction(cheap, fine, _rarest(state), u[:0])
    )


def _rarest(state: State) -> float:
    return min(state.focus.knots, default=state.focus.event)[0]


def _correction_has_failed(state: State, chains: Chains) -> bool:
    if chains.correction is None or (calls := len(chains.correction.rows)) < _TRIED:
        return False
    found = chains.estimate(_rarest(state))
    return found is None or found.correction_variance * calls > (ERROR_CONSTANT * found.log_probability) ** 2


def _wave_due(state: State, chains: Chains, correction: Correction) -> bool:
    if chains.splitting.calls >= MOST_CHEAP_CALLS:
        return False
    if (found := chains.estimate(state.focus.offset)) is None:
        return not chains.waved
    # Each variance falls in inverse proportion to what is spent on it.
    spent_on_chains = chains.splitting.calls * state.level_costs[chains.level]
    return found.chain_variance * len(correction.rows) > found.correction_variance * spent_on_chains


def _wave(state: State, chains: Chains) -> Steps[Splitting]:
    so_far = (chains.splitting.parents < 0).sum() / (MOVES + 1)
    size = int(np.clip(_WAVE_GROWTH * so_far, _FEWEST_CHAINS if so_far else _FIRST_CHAINS, LARGEST_BATCH))
    if (log_probability := state.focus.log_probability) is not None:
        bottom = Bottom(log_probability=log_probability)
    else:
        bottom = Bottom(chains.correction.boundary(_rarest(state)) if chains.correction else _rarest(state))
    margins = partial(_margins, chains.level, strict=chains.correction is None)
    return (
        yield from chains.splitting.after_wave(state.budget.whole_batches(size), bottom, margins, state.rng)
    )


def _corrected(state: State, chains: Chains, correction: Correction) -> Steps[Correction]:
    n = state.budget.whole_batches(
        int(np.clip(_CORRECTION_GROWTH * len(correction.rows), _FEWEST_CALLS, LARGEST_BATCH))
    )
    weights = np.exp(chains.balance.log_masses)
    places = correction.next_rows(chains.splitting, weights, state.focus.offset, n, state.rng)
    rows, u = (kept[places] for kept in chains.splitting.points())
    fine = yield from _margins(len(state.level_costs) - 1, u, strict=True)
    return correction.with_calls(chains.splitting, rows[: len(fine)], u[: len(fine)], fine)


def _margins(level: int, u: Array, strict: bool) -> Steps[Array]:
    """Return those that the budget covers. Chains keep out of where a cheap level breaks."""
    reply = yield EventValues(level, u, strict)
    return np.where(np.isnan(reply.values), np.inf, reply.values)[: reply.paid]
