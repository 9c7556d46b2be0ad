"""How many calls each level gets, and when they are drawn at random. Neither depends on the budget."""

import numpy as np

from ..common.types import Array
from ..emulation import CAPACITY
from ..multilevel.allocation import next_calls
from .budget import LARGEST_BATCH
from .probability.posterior import Posterior
from .sources import Stage
from .state import State

# A batch adds this share to the finest calls: little while each is chosen with care, more once sampling.
_LEARNING_GROWTH, _SAMPLING_GROWTH = 0.1, 0.5
# Among several levels, a batch adds this share to one that is still being learnt, and a cheap one's at
# least this many calls.
_GROWTH_OF_LEVELS, _CHEAP_BATCH = 0.3, 4
# Snapshots come in smaller batches, so that each can be placed by a model that has learnt from the last.
_GROWTH_OF_SNAPSHOTS = 0.15
# They shrink the gap far faster than calls that only measure it, so its error counts so many times.
_WORTH_OF_SNAPSHOTS = 2.5
# Among many inputs one call teaches little, so a batch has one for every so many, up to this number.
_INPUTS_A_CALL, _LEAST_BATCH_AMONG_MANY = 12, 10
# Sampling begins after so many calls of a level, by when placing them one by one has stopped paying.
SAMPLING_FROM = 110
# For an exact emulator, or if failure comes of noise, it begins after so many, which include a few probes.
_EARLY_SAMPLING_FROM = 40
# A level that grows is not sampled while its gap has this c.o.v., since its failure region is yet to move.
# That c.o.v. jumps about, so once sampling has begun it takes the second figure to end it.
_UNSETTLED, _STILL_UNSETTLED = 0.1, 0.3
# Only finest calls can show that the cheap levels mislead. So there is one for each unit of cheap cost, or
# for so many cheap calls, until so many have tested a prediction. Later they keep up with this share of the
# cheap cost.
_CHEAP_CALLS_A_CHECK, _FIRST_CHECKS, _CHECKING_SHARE = 100, 3, 0.25
# The cheapest level tests its emulator with this share of the cost, up to so many calls.
_TESTING_SHARE, _TESTING_CALLS = 0.05, 600
# A cheap level gets no more calls while its error is under this share of the whole, or of this c.o.v.
_NEGLIGIBLE, _WIDE = 0.2, 0.05
# Even a free one gets no batch once it has had so many calls, or their points take so many numbers (270 MB).
MOST_CHEAP_CALLS, _MOST_NUMBERS = 200_000, 2**25
# An emulator is well below the run's error at this share of it. The finest level's own gets its chance once
# the run has spent this share of what that would take, so that a small budget is not staked on it.
_WELL_BELOW, _STAKE = 0.4, 0.5
# Beyond this c.o.v., all that is known of an error is that it is large.
_HUGE = 2.0


def sampling_due(state: State, posterior: Posterior) -> bool:
    """Return whether the next calls of the cheapest level in use should be drawn with known probabilities.

    Events that take turns each need calls of their own first, as far as the emulator has room.
    """
    first, unsettled = posterior.stages[0], _STILL_UNSETTLED if state.track.sampling else _UNSETTLED
    if state.feeds_growth(state.sources.finest) and posterior.errors[-1] > unsettled:
        return False
    early = posterior.knows(first) or posterior.sample.rests_on_noise
    # One whose errors had to be narrowed may be hopeless, which only random calls will show.
    turns = state.focus.turns if posterior.sample.narrowing == 1 else 1
    enough = min(turns * (_EARLY_SAMPLING_FROM if early else SAMPLING_FROM), CAPACITY)
    return not state.focus.moving and failure_seen(state, first) and state.calls[first[0]].count >= enough


def failure_seen(state: State, stage: Stage) -> bool:
    """Return whether a finest call has failed, or for a cheap stage one of its own."""
    own = stage != state.sources.finest and any((state.calls[source].margins <= 0).any() for source in stage)
    return own or state.calls.failures > 0


def stages_drawn(state: State, posterior: Posterior) -> int:
    """Return how many of the stages in use, cheapest first, now draw their calls at random.

    A later one does once it has had many, or if only real cheaper values can tell which points are in doubt.
    """
    drawn = int(state.track.sampling and not finest_may_overtake(state))
    while 0 < drawn < len(state.stages):
        stage, cheaper = state.stages[drawn], sum(state.stages[:drawn], ())
        due = state.calls[stage[0]].count >= SAMPLING_FROM or posterior.uncertain.share_of(cheaper) > 1 / 2
        if not (due and failure_seen(state, stage)):
            break
        drawn += 1
    return drawn


def finest_may_overtake(state: State) -> bool:
    """Return whether the finest level should get all calls, since its own emulator may soon beat the gaps.

    That should take about as many as the cheapest level's emulator took to get well below the run's error.
    """
    if not (state.track.learning_curve and state.track.answer):
        return False
    calls, errors = np.transpose(state.track.learning_curve)
    since = np.maximum.accumulate(errors[::-1])[::-1] < _WELL_BELOW * min(state.track.answer.cv, _WIDE)
    needed, spent = calls[since].min(initial=np.inf), state.budget.spent
    return bool(spent.sum() > _STAKE * needed and spent[[*state.sources.finest]].sum() < needed)


def next_counts(state: State, posterior: Posterior) -> list[int]:
    """Return how many calls each stage in use gets, by what it would remove from the error for its price."""
    budget, stages = state.budget, state.stages
    calls = np.array([state.calls[stage[0]].count for stage in stages])
    prices = np.array([state.sources.price(stage) for stage in stages])
    most = _largest_batches(state, posterior, calls)
    calls += [state.calls[stage[0]].earlier for stage in stages]
    least, cheap_cost = np.zeros(len(stages)), budget.spent[state.sources.cheap].sum()
    least[0] = min(_TESTING_SHARE * budget.spent.sum() / prices[0], _TESTING_CALLS)
    checks = min(max(cheap_cost, calls[:-1].sum() / _CHEAP_CALLS_A_CHECK) - 1, _FIRST_CHECKS)
    least[-1] = max(state.total - state.validated + checks, _CHECKING_SHARE * cheap_cost)
    if not state.calls.failures and failure_seen(state, stages[0]):  # no answer stands without a real one
        least[-1] = max(least[-1], state.total + 1)
    counts = next_calls(_errors(state) ** 2, calls, prices, least, most)
    room = np.clip(state.focus.until - budget.cost, 0, len(stages) * LARGEST_BATCH)
    # Each call brings those of the cheaper stages with it.
    if (share := max(room - room % budget.batch, 1) / (prices.cumsum() @ counts)) < 1:
        counts = np.maximum(np.floor(share * counts + 1e-9), counts == counts.max())
    rounded = np.maximum(counts.round(), counts == counts.max())
    return [budget.whole_batches(int(n)) for n in rounded]


def _errors(state: State) -> Array:
    """Return the c.o.v. that each stage's calls could remove."""
    assert state.track.answer
    errors = np.minimum(state.track.answer.by_stage, _HUGE)
    errors[-1] *= _WORTH_OF_SNAPSHOTS if state.feeds_growth(state.sources.finest) else 1
    errors[:-1] *= errors[:-1] > _NEGLIGIBLE * min(float(np.linalg.norm(errors)), _WIDE)
    return errors


def _largest_batches(state: State, posterior: Posterior, calls: Array) -> Array:
    # Small batches cost a fit each, so events share the growth only as far as an even spread needs.
    turns, drawn = state.focus.turns, np.arange(len(calls)) < stages_drawn(state, posterior)
    among_many = np.clip(state.dim // _INPUTS_A_CALL, 1, _LEAST_BATCH_AMONG_MANY)
    if len(calls) == 1 or finest_may_overtake(state):
        growth = _SAMPLING_GROWTH / turns if drawn[0] else _LEARNING_GROWTH / turns**0.5
        most = int(np.clip(growth * calls[-1], among_many, LARGEST_BATCH))
        return most * (np.arange(len(calls)) == len(calls) - 1)
    fewest = np.append(np.full(len(calls) - 1, _CHEAP_BATCH), 1)
    growths = [_SAMPLING_GROWTH if posterior.knows(stage) else _GROWTH_OF_LEVELS for stage in state.stages]
    if state.feeds_growth(state.sources.finest):
        growths[-1] = _GROWTH_OF_SNAPSHOTS
    largest = np.clip(growths * calls / turns**0.5, fewest, LARGEST_BATCH).astype(int)
    # Calls at the best points only teach the emulator, so they stop once that is full.
    limits = np.where(
        drawn, min(MOST_CHEAP_CALLS, _MOST_NUMBERS / state.dim), state.calls[state.stages[0][0]].capacity
    )
    largest[:-1] *= calls[:-1] < limits[:-1]
    return largest
