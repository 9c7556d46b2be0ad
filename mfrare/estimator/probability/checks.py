"""The final answer for one event, with every reason not to trust it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...emulation import MOST_AXES, Emulator
from ..state import State
from . import breakdowns
from .answer import Answer, final_answer, is_extrapolated
from .chains import Chains
from .exploration import is_wide
from .pooling import SAMPLING_DECIDES
from .posterior import Posterior
from .ranking import ADEQUATE, Holdout
from .surprises import MANY_REGIONS, leaves_failure_unexplained, near_misses, outlier, surprising_calls

# An answer rests mostly on whatever has more than this share in it.
_MOSTLY = 0.5
# Beyond these, the error is itself too uncertain for an interval. That which comes of a stochastic model's
# noise, or of chains, is better known than an emulator's.
_LARGEST_CV, _LARGEST_CV_WITH_NOISE, _LARGEST_CV_OF_CHAINS = 0.2, 0.4, 0.65
# The emulator's error counts as checked once so many finest calls were predicted before they were made.
_FEWEST_VALIDATED = 3
# Once it has taken so many searches to find each region, the surprises that are left are of the known kinds.
_SEARCHES_A_REGION = 2
# An emulator needs about so many calls for each input, and so many more.
_CALLS_AN_INPUT, _MORE_CALLS = 4, 20
# A budget that is advised lies between these multiples of the present one.
_FACTORS = (2, 100)
# After earlier runs, at least so many calls are advised.
_FEWEST_MORE = 5
_SCATTERED = (
    "Calls broke at scattered points among safe ones, and count as failures. The result leaves most of them "
    "out, as no region of them could be drawn. Mend the model, or give it on_error='safe'."
)
_EXTRAPOLATED = (
    "No finest run has failed, so the figure is an extrapolation. Make the runs in next_runs, or give a "
    "small budget."
)
_WRONG_SIDE = (
    "The first calls failed, so survival was estimated in place of failure. It proved far the likelier, "
    "which leaves failure poorly known. Try another rng, or turn the event round."
)

# Each comes with about how many times the budget would remove it.
Reasons = Iterator[tuple[str, float]]


@dataclass(frozen=True)
class Assessment:
    """A `state`, its `answer`, and the `warnings`. It `needs_calls` if more could remove some of those."""

    state: State
    answer: Answer
    warnings: tuple[str, ...]
    needs_calls: bool


def assess(state: State) -> Assessment:
    """Return what would be said of the state's focus, were the run to end now."""
    answer = final_answer(state)
    if not (state.calls.failures or state.has(Chains) or is_extrapolated(state)):
        return Assessment(state, answer, (_no_failure(state),), needs_calls=not state.of_survival)
    warnings = [_EXTRAPOLATED] if is_extrapolated(state) else []
    survival = np.exp(answer.log_probability) if state.of_survival else 0.0
    if survival > _MOSTLY and answer.cv * survival > _LARGEST_CV * (1 - survival):
        warnings.append(_WRONG_SIDE)
    if reasons := dict(_reasons(state, answer)):
        advice = _advice(state, max(reasons.values()))
        warnings.append(f"The budget was too small to trust the result: {', and '.join(reasons)}. {advice}")
    if answer.posterior and breakdowns.share_scattered(state, answer.posterior, -np.inf):
        warnings.append(_SCATTERED)
    return Assessment(state, answer, tuple(warnings), bool(reasons) or is_extrapolated(state))


def calls_to_learn(dim: int) -> int:
    """Return about how many calls an emulator of so many inputs needs."""
    return _CALLS_AN_INPUT * dim + _MORE_CALLS


def _reasons(state: State, answer: Answer) -> Reasons:
    if chains := state.recall(Chains):
        if answer.cv == np.inf:
            needed = (2 * chains.handover.cv_of_one_call / _LARGEST_CV_OF_CHAINS) ** 2 * state.level_costs[
                chains.level
            ]
            yield (
                "the chains had not reached failure, and the figure is only a guess",
                needed / state.budget.total,
            )
        else:
            yield from _too_wide(state, answer.cv, _LARGEST_CV_OF_CHAINS, power=2.0)
    elif answer.cv == np.inf:
        yield "the emulator has yet to place the failures that were seen", 3
    elif answer.posterior:
        yield from _of_the_emulator(state, answer, answer.posterior)


def _too_wide(state: State, cv: float, largest: float, power: float) -> Reasons:
    """The calls that are needed grow as this `power` of the precision."""
    if cv > largest:
        yield f"the c.o.v. is {cv:.0%}", 1.5 * (2 * min(cv, 1.0) / largest) ** power
    elif (target := state.budget.target_cv) and cv > target:
        yield f"a c.o.v. of {cv:.3g} is short of target_cv = {target:g}", 1.5 * (cv / target) ** power


def _of_the_emulator(state: State, answer: Answer, posterior: Posterior) -> Reasons:
    emulator, noisy = posterior.emulator, state.calls.noisy
    largest, unsampled = _LARGEST_CV_WITH_NOISE if noisy else _LARGEST_CV, answer.sampled < _MOSTLY
    # While the emulator learns, its error falls about as the square of the calls.
    yield from _too_wide(state, answer.cv, largest, power=0.5 if unsampled and not noisy else 2.0)
    if (holdout := state.recall(Holdout)) and min(
        holdout.correlations(state, emulator).values(), default=1
    ) < ADEQUATE:
        yield "the emulator predicts ordinary inputs poorly, so failure regions may remain to be found", 3
    nothing_ordinary = all(is_wide(own.u).all() for own in state.calls.training)
    if nothing_ordinary and emulator.mean(np.zeros((1, state.dim)))[0] <= 0:
        yield "the median input is predicted to fail, though no run lies near it", 1
    # A gap regression widens its own error as far as few calls leave that unknown.
    if state.validated < _FEWEST_VALIDATED and set(state.roots) & set(state.sources.finest):
        yield f"the emulator's error was checked on only {state.validated} calls", 2
    # Random calls of a cheap level say nothing of a region that only the finest has.
    finest_unchecked = unsampled or (len(state.stages) > 1 and state.count < SAMPLING_DECIDES)
    sampled = dict.fromkeys(state.roots, not unsampled)
    sampled |= dict.fromkeys(state.sources.finest, not finest_unchecked)
    if any(_hints_at_a_region(state, emulator, source, own) for source, own in sampled.items()):
        yield "signs of a further failure region could not be followed up", 2


def _hints_at_a_region(state: State, emulator: Emulator, source: int, sampled: bool) -> bool:
    """Signs count for less once random calls have tested the emulator, or searches find nothing new."""
    searches, found = state.calls[source].searches, len(state.calls[source].design_points)
    if leaves_failure_unexplained(state, emulator, source):
        return not sampled or found < MANY_REGIONS
    if not sampled and len(near_misses(state, emulator, source)):
        return True
    mild = len(surprising_calls(state, emulator, source)) + len(outlier(state, emulator, source))
    return mild > 0 and not sampled and searches < _SEARCHES_A_REGION * (found + 1)


def _no_failure(state: State) -> str:
    cause = "Check that the threshold can be reached."
    if state.total < state.dim > MOST_AXES and not state.calls.have_gradients:
        cause = f"Among {state.dim} inputs, it takes a gradient or as many calls to learn the slopes."
    unknown = "No failure was seen among the samples: the probability is unknown, not zero."
    return f"{unknown} {cause} {_advice(state, 3)}"


def _advice(state: State, factor: float) -> str:
    if earlier := state.total - state.count:  # a larger budget would not replay this run, but learn from it
        more = float(
            f"{max((min(factor, _FACTORS[1]) - 1) * (earlier + state.budget.total), _FEWEST_MORE):.1e}"
        )
        return f'Try roughly {more:,.0f} further calls, with runs="store" or with this answer as runs=.'
    enough = max(np.clip(factor, *_FACTORS) * state.budget.total, calls_to_learn(state.dim))
    return (
        f"Try a budget of roughly {float(f'{enough:.1e}'):,.0f}; with the same rng and store, it goes on "
        "from these calls."
    )
