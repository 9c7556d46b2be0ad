"""The weighted sample of the emulator from which a batch of random calls is picked."""

from collections.abc import Sequence

import numpy as np

from ...sampling.descent import Descent
from ...sampling.splitting import Bottom
from ..state import State
from .difference import RESOLUTION
from .importance_sample import LARGE_SAMPLE, ImportanceSample
from .pooling import DifferenceEstimate, pooled
from .posterior import Posterior

# At least so many points are emulated for each call, and more up to this number, until the error of that
# is so many times smaller than the calls'.
_POINTS_A_CALL, _MOST_POINTS, _MINOR = 4, 2**15, 3.0
# Among many inputs, the time goes by the numbers drawn, so those have a limit too.
_MOST_NUMBERS = 2**21
# A proposal is suspected of a heavy tail if its own sample has a c.o.v. above this.
_UNEVEN = 0.04
# A descent has a chain for each call, within these limits. With n of them, its c.o.v. is about this over √n.
_CHAINS, _ERROR_OF_A_CHAIN = (50, 400), 0.9
# It takes the proposal's place only if the calls' error is so many times its own, which then adds little.
_SWAMPED = 2.0
# It takes hundreds of predictions for each call, which is too slow for the thousands of a cheaper level.
_DEAR = 0.03
# It goes at most this far below the emulator's log probability, since the mean may never reach failure.
_DEEPER = 5.0


def candidates(state: State, posterior: Posterior, n: int) -> ImportanceSample:
    """Draw those for `n` calls of the cheapest stage: from the proposal, or by chains if that fits badly."""
    n, earlier, rng = max(n, 1), state.estimates, state.rng
    pilot, emulator = posterior.sample, posterior.emulator
    if earlier and pilot.value and pilot.integration_error > _UNEVEN and _suits_chains(state, posterior):
        so_far, chains = pooled(earlier), int(np.clip(n, *_CHAINS))
        if so_far.cv * np.sqrt(so_far.calls / n) > _SWAMPED * _ERROR_OF_A_CHAIN / np.sqrt(chains):
            bottom = Bottom(0.0, pilot.log_probability - _DEEPER)
            descent = Descent(emulator.mean, posterior.proposal.dim, bottom, chains)
            return ImportanceSample.draw(emulator, descent, max(LARGE_SAMPLE, _POINTS_A_CALL * n), rng)
    return ImportanceSample.draw(emulator, posterior.proposal, _size(pilot, n, earlier), rng)


def _suits_chains(state: State, posterior: Posterior) -> bool:
    """Chains mix well between planes that overlap. On a thin, curved region they do worse than Gaussians."""
    stage = state.stages[0]
    is_dear = state.sources.price(stage) > _DEAR
    return is_dear and any(posterior.emulator.has_overlapping_planes(state.calls[own]) for own in stage)


def _size(pilot: ImportanceSample, n: int, earlier: Sequence[DifferenceEstimate]) -> int:
    """Return how many points to emulate so that their number adds little to the error of `n` calls."""
    wanted = RESOLUTION / np.sqrt(n)
    if earlier:
        wanted = max(wanted, earlier[-1].cv * np.sqrt(earlier[-1].calls / n) / _MINOR)
    needed = len(pilot.u) * (pilot.integration_error / wanted) ** 2 if pilot.value else 0
    most = min(_MOST_POINTS, _MOST_NUMBERS / pilot.u.shape[1])
    return int(max(min(needed, most), _POINTS_A_CALL * n, len(pilot.u)))
