"""When and where to take gradients. Among many inputs, they give the emulator its active subspace."""

from ...emulation import CONFIRMATIONS, ENHANCED_INPUTS, MOST_IMPLIED, active_directions
from ..messages import Gradients, Steps
from ..schedule import finest_may_overtake
from ..state import State
from ..usefulness import takes_differences, takes_gradients

# A level's gradients and searches may take this share of all that has been spent.
_FINEST_SHARE, _CHEAP_SHARE = 1 / 3, 0.2
# No level gives more gradients than this, nor the finest more than this by differences.
_MOST, _MOST_BY_DIFFERENCES = 200, 16


def take_gradients(state: State) -> Steps[None]:
    """Take gradients near the boundary, for each level that has an emulator of its own, or may get one."""
    if (posterior := state.track.posterior) is None:
        return
    sources = state.sources.finest if finest_may_overtake(state) else state.roots
    for source in (own for own in sources if not posterior.knows((own,))):
        own = state.sources[source]
        step = state.budget.batch if own.has_gradient and source in state.sources.finest else 1
        if not (
            n := step * min(-(-_wanted(state, source) // step), affordable_gradients(state, source) // step)
        ):
            continue
        if state.dim <= ENHANCED_INPUTS:
            calls = state.calls[source].finite()
            u = calls.without_gradient(calls.u[::-1])[:n]
        else:  # apart from the values, which then remain a fair test of the quadratic
            u = posterior.failures(n, state.rng)
        state = (yield Gradients(source, u)).state


def affordable_gradients(state: State, source: int) -> int:
    """Return how many more gradients of a source are within its share of the cost."""
    if not takes_gradients(state, source):
        return 0
    finest, budget = state.sources.finest, state.budget
    share = (_FINEST_SHARE if source in finest else _CHEAP_SHARE) / len(finest)
    allowed = (share * budget.spent.sum() - budget.spent_on_gradients[source]) / (1 - share)
    return int(max(allowed, 0) / state.sources[source].gradient_price)


def _wanted(state: State, source: int) -> int:
    calls, given = state.calls[source], state.sources[source].has_gradient
    taken, usable = calls.gradient_count, len(calls.gradients)
    mostly_useless = taken > 2 * usable
    if mostly_useless or not (given or takes_differences(state, source)):
        return 0
    if state.dim <= ENHANCED_INPUTS:
        return max(MOST_IMPLIED // state.dim - taken, 0)
    rank = len(active_directions(calls.gradients))
    if given or source in state.sources.cheap:  # two gradients for each direction settle a quadratic
        most = min(2 * rank + CONFIRMATIONS, _MOST)
    else:
        most = min(rank + CONFIRMATIONS, _MOST_BY_DIFFERENCES)
    # Their number at most doubles, since the failure region is still being learnt.
    return max(min(most - taken, max(taken, 1)), 0)
