"""Whether any emulator will do, or Markov chains must take over.

Suppose that the margin is the least of K alike, of which the emulator knows k. Its squared correlation with
the margin is then about k/K. That tells how many failure regions there are, and so what finding them costs.
"""

from dataclasses import replace

import numpy as np

from ...emulation import CAPACITY, CONFIRMATIONS, active_directions, distinct
from ..messages import Gradients, Steps, Values
from ..probability.chains import Handover
from ..probability.posterior import Posterior
from ..probability.ranking import ADEQUATE, DRAWS, Holdout, testable_sources
from ..state import State
from ..usefulness import takes_differences, takes_gradients
from .initial_design import lacks_design
from .regions import CALLS_A_SEARCH, MOST_REGIONS

# An emulator that claims a smaller c.o.v. than this has predicted its own calls too well to need the test.
_SHARP = 0.05
# Finding the regions may take so many calls. Chains would have reached a c.o.v. of about 60% by then.
_PATIENCE = 1500
# The draws are called once a correlation this low would exhaust the patience.
_LOW = 0.25
# An emulator is too vague if one random call's c.o.v. is above this times the narrowing of its errors, and
# in any case above this.
_VAGUE, _LEAST_VAGUE = 6.0, 2.6
# So many gradients show whether fewer directions explain a model. Up to so many inputs, that is worth
# their differences before the emulator is given up.
_TRIAL, _TRIAL_UP_TO = 3, 125
# A subspace is small if so many gradients could have confirmed it.
_FEW_GRADIENTS = 16


def rank_on_holdout(state: State) -> Steps[None]:
    """Rank each limit state's emulator that is in doubt, on the level where it has its root."""
    if (posterior := state.track.posterior) is None:
        return
    holdout = state.recall(Holdout)
    if holdout is None:  # its own generator leaves the later calls as they were, whether or not it is used
        rng = np.random.default_rng([state.seed, 1])
        holdout = Holdout(rng.standard_normal((state.budget.whole_batches(DRAWS), state.dim)))
    for source in testable_sources(state, posterior.emulator):
        untested = source not in holdout.margins and not lacks_design(state, state.sources.stage_of(source))
        will_change = state.calls[source].grows and not state.track.sampling
        if untested and not will_change and posterior.cv > _SHARP and _too_many_regions(state, source, _LOW):
            reply = yield Values(sharing := state.sources.sharing(source), holdout.u, learn=False)
            holdout = replace(
                holdout, margins={**holdout.margins, **dict(zip(sharing, reply.values.T, strict=True))}
            )
    # One bad fit does not undo what the emulator has shown that it can do.
    now = holdout.correlations(state, posterior.emulator)
    best = {**holdout.best, **{i: max(own, holdout.best.get(i, -1)) for i, own in now.items()}}
    yield replace(holdout, best=best, fits=holdout.fits + bool(now))


def give_up_if_hopeless(state: State) -> Steps[None]:
    """Hand over to chains if the emulator will not catch up, unless it only lacks a few gradients."""
    posterior, holdout, answer = state.track.posterior, state.recall(Holdout), state.track.answer
    if not (posterior and holdout and answer and (reason := _reason_to_give_up(state, posterior, holdout))):
        return
    for source in state.roots:
        state, will_do = yield from _gradients_suffice(state, source)
        if not (will_do or state.budget.exhausted):
            yield Handover(reason, state.budget.cost, answer.log_probability, state.focus.offset)
            return


def _reason_to_give_up(state: State, posterior: Posterior, holdout: Holdout) -> str:
    for source in testable_sources(state, posterior.emulator):
        if holdout.fits == 1 and len(state.calls[source].design_points) > 1:
            continue  # one bad fit should not undo searches that are finding regions
        if (best := holdout.best.get(source, 1.0)) < ADEQUATE and _too_many_regions(state, source, best):
            return f"its rank correlation with calls that it had not learnt was at most {best:.2f}"
    # Chains would do no better with noise, and cannot descend verdicts.
    estimates, narrowing = state.estimates, posterior.sample.narrowing
    if not estimates or state.calls.noisy or any(state.calls[source].tied for source in state.sources.finest):
        return ""
    # Most failures may then lie where none is predicted. Random calls seldom reach those, and so run low.
    cv_of_one_call = estimates[-1].cv * np.sqrt(estimates[-1].calls)
    vague = narrowing < 1 and cv_of_one_call > max(_VAGUE * narrowing, _LEAST_VAGUE)
    tested = set(state.roots) <= set(testable_sources(state, posterior.emulator))
    if vague and tested and all(_has_had_its_chance(state, source, holdout) for source in state.roots):
        return "its errors stayed too large to tell where failure lies"
    return ""


def _too_many_regions(state: State, source: int, correlation: float) -> bool:
    calls = state.calls[source]
    # Entries are smooth, so once the calls have given their slopes, more calls would add little.
    enough = max(state.dim, CAPACITY / 2) if calls.has_entries else CAPACITY
    if not takes_gradients(state, source) and calls.count >= enough:
        return True  # it can neither search nor learn more
    # Searches that are finding regions get the benefit of the correlation's standard error.
    correlation += (len(calls.design_points) > 1) / np.sqrt(DRAWS)
    regions = max(len(calls.design_points), 1) / max(correlation, 0.01) ** 2
    search = CALLS_A_SEARCH + (1 if state.sources[source].has_gradient else state.dim)
    return regions * search > _PATIENCE or (len(calls.design_points) > 1 and regions > MOST_REGIONS)


def _has_had_its_chance(state: State, source: int, holdout: Holdout) -> bool:
    """Whether an emulator has all the values that it can keep, or depends on differences instead."""
    calls = state.calls[source]
    if source in state.sources.cheap:  # its calls are many, so chains on it will do well once this is spent
        return calls.count >= _PATIENCE
    if len(calls.design_points) > 1 and holdout.best.get(source, 1.0) >= ADEQUATE:
        return False  # the searches have found much of it, and will go on
    margins = calls.measured().margins
    if takes_differences(state, source) and len(distinct(margins)) > len(margins) / 2:
        return True  # the trial of its gradients is still to come, which of a count would show nothing
    return calls.count >= calls.capacity


def _gradients_suffice(state: State, source: int) -> Steps[tuple[State, bool]]:
    """Take a few by differences, and return whether they show a small active subspace or planes that overlap.

    They are taken at the initial design, since those near one failure region would be alike in any case.
    """
    if not takes_differences(state, source):
        return state, False
    calls = state.calls[source].measured()
    ordinary, first = calls.u[calls.u.any(axis=1)], _TRIAL - min(len(calls.gradients), 1)
    for count in first, first + 1:  # among many regions, two gradients are alike by chance now and then
        if len(active_directions(calls.gradients)) < _TRIAL and state.dim <= _TRIAL_UP_TO:
            state = (yield Gradients(source, calls.without_gradient(ordinary[:count]))).state
        calls = state.calls[source]
        rank = max(len(active_directions(calls.gradients)), 1)
        few_directions = rank + CONFIRMATIONS <= min(len(calls.gradients), _FEW_GRADIENTS)
        one_region = state.dim <= _TRIAL_UP_TO and state.emulator.has_overlapping_planes(calls)
        if few_directions or one_region:
            return state, True
    return state, False
