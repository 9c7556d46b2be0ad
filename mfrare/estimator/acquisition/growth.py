"""A level that grows is built anew whenever the finest calls have brought enough new snapshots."""

import numpy as np
from numpy.linalg import norm

from ...common.types import Array
from ..messages import Grow, Steps
from ..probability.chains import Handover
from ..renewal import stale_points
from ..state import State

# It is built anew once it could have this many times the snapshots, and the new ones have cost so many times
# what it takes to renew its earlier calls.
_GROWTH, _WORTH_RENEWING = 1.1, 3.0
# Earlier verdicts are called again within so many times the old model's largest gap near the boundary.
_IN_DOUBT = 2.0
# A snapshot lies at most so many standard deviations further out than any full solve so far.
_STRIDE = 3.0


def grow_levels(state: State) -> Steps[None]:
    """Rebuild each growing level that is due. Chains need theirs to stay as it is."""
    for source, (count, used) in state.snapshots.items():
        if count > _GROWTH * used and not state.has(Handover):
            request = Grow(source, count, _IN_DOUBT * _largest_gap(state, source))
            renewal = len(stale_points(state, request)) * state.sources[source].price
            if count - used >= _WORTH_RENEWING * renewal:
                yield request


def within_reach(state: State, u: Array) -> Array:
    """Draw in the points for new snapshots. A poor basis may fail only where no model was meant to run."""
    solved = state.calls[state.sources.finest[0]].finite().u
    reach = norm(solved, axis=1).max(initial=np.sqrt(state.dim)) + _STRIDE
    return u * np.minimum(reach / norm(u, axis=1, keepdims=True), 1)


def _largest_gap(state: State, source: int) -> float:
    """Return that from the finest level, among the half of its calls that are nearest to the boundary."""
    largest = 0.0
    for own in state.sources.sharing(source):
        calls = state.calls[finest := state.sources.finest_for(own)].finite()
        gaps = np.abs(calls.cheaper[:, state.sources.cheaper_than(finest).index(own)] - calls.margins)
        distances = np.abs(calls.margins[known := np.isfinite(gaps)])
        largest = max(
            largest, gaps[known][distances <= np.median(distances)].max() if known.any() else np.inf
        )
    return float(largest)
