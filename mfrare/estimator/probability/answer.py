"""The one place where the probability and the terms of its error are put together.

With few calls, the answer is the emulator's. It moves to the difference estimator's as that gains calls. That
holds for each level in turn: the cheapest gives a probability, and the others add their changes. If the
emulator has been given up, the answer is that of the Markov chains.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...emulation import clearances
from ..state import State
from . import breakdowns
from .appraisal import Appraisal, appraised
from .chains import Chains
from .difference import RESOLUTION, Phase
from .error import Error
from .pooling import SAMPLING_DECIDES, DifferenceEstimate, pooled, share_of_verdicts
from .posterior import Posterior
from .surprises import MANY_REGIONS, leaves_failure_unexplained

# An answer that seems exact is still given this c.o.v., until there are calls enough to resolve less.
_LEAST_CV = 0.004
# A link may be off by this share, as the noise need not be of its family; or by more, if the difference
# estimator is further from it than so many standard errors.
_WRONG_FAMILY, _CLEAR_GAP = 0.05, 2.0
# Regions are still turning up if one was found after this share of the calls.
_LATE = 0.4
# Those that remain count for this share at least, since even thousands of calls can pass over as much.
_LEAST_UNFOUND = 0.02
_UNKNOWN = Error(emulator=np.inf)


@dataclass(frozen=True)
class Answer:
    """A `log_probability`, its `error`, and the `posterior` that it rests on, if any.

    The difference estimator has the share `sampled` in it, from so many `sampled_calls` of the cheapest
    level in use. `by_stage` splits the part of the error that more calls could remove.
    """

    log_probability: float = -np.inf
    error: Error = _UNKNOWN
    posterior: Posterior | None = None
    sampled: float = 0.0
    sampled_calls: int = 0
    by_stage: tuple[float, ...] = ()

    @property
    def cv(self) -> float:
        """The coefficient of variation; infinite if the probability is unknown."""
        return self.error.cv


def running_answer(state: State) -> Answer:
    """Return the estimate so far, which is quick to work out."""
    plain, posterior = _without_the_emulator(state), state.track.posterior
    if posterior is None:
        return plain or Answer()
    # A level that has grown leaves its phases' verdicts out of date.
    phases = _phases_seen_by(posterior, state) if state.snapshots else _phases(state)
    answer = _combined(state, Appraisal.at_a_glance(posterior), phases)
    if plain:
        return replace(plain, by_stage=answer.by_stage)
    integration = (1 - answer.sampled) * posterior.sample.integration_error if posterior.sample.value else 0.0
    return replace(answer, error=replace(answer.error, integration=integration, evidence=_evidence(state)))


def final_answer(state: State) -> Answer:
    """Return the estimate with all the terms of its error."""
    if (plain := _without_the_emulator(state)) or (posterior := state.track.posterior) is None:
        return plain or Answer()
    appraisal = Appraisal.at_a_glance(posterior)
    sampled_calls = pooled(state.estimates).calls if state.estimates else 0
    if sampled_calls < SAMPLING_DECIDES or posterior.emulator.is_linked:
        recent = [
            emulator.moved(state.focus.offset - offset, state.focus.pinned)
            for emulator, offset in [*state.track.recent.values()][:-1]
        ]
        appraisal = appraised(posterior, recent, state.rng)
    posterior = appraisal.posterior
    answer = _combined(state, appraisal, _phases_seen_by(posterior, state))
    broken = (1 - answer.sampled) * breakdowns.error_of_safe_ones(state, posterior)
    error = replace(answer.error, breakdowns=broken, unfound_regions=_unfound_regions(state, posterior))
    return replace(answer, error=replace(error, evidence=_evidence(state)))


def is_extrapolated(state: State) -> bool:
    """Return whether the emulator has only earlier runs to go by, of which no finest one has failed."""
    return bool(state.total and state.track.posterior and not (state.count or state.calls.failures))


def _without_the_emulator(state: State) -> Answer | None:
    """Return the answer of the chains, or that for calls of which none or all have failed."""
    if chains := state.recall(Chains):
        if not (found := chains.estimate(state.focus.offset)):
            return Answer(chains.handover.guess_at(state.focus.offset))
        own, correction = found.standard_errors
        resolution = _resolution(len(chains.finest_margins))
        return Answer(found.log_probability, Error(chains=own, correction=correction, resolution=resolution))
    if not (failures := state.calls.failures):
        return None if is_extrapolated(state) else Answer()
    posterior = state.track.posterior
    learnt = posterior and all(posterior.emulator.margin(source) for source in state.sources.finest)
    expects_survivors = posterior and learnt and posterior.sample.log_probability < 0
    if failures == len(state.calls.event_margins) and not expects_survivors:
        return Answer(0.0, Error(resolution=1 / failures))
    return None


def _phases(state: State) -> list[list[Phase]]:
    return [state.phases(number) for number in range(len(state.stages))]


def _phases_seen_by(posterior: Posterior, state: State) -> list[list[Phase]]:
    return [
        [own.seen_by(posterior.emulator, state.sources.finest) for own in each] for each in _phases(state)
    ]


def _combined(state: State, own: Appraisal, phases: Sequence[Sequence[Phase]]) -> Answer:
    """Start from the cheapest stage's answer, and add what each further one changes."""
    first, *later = ([phase.estimate for phase in each] for each in phases)
    answer = _of_the_first_stage(own, first)
    log_probability, error = answer.log_probability, answer.error
    by_stage = [replace(error, integration=0.0).cv]
    for estimates, modelled in zip(later, own.posterior.errors[1:], strict=True):
        log_ratio, added = _change(log_probability, Error(gaps=float(modelled)), estimates)
        log_probability, error = min(log_probability + log_ratio, 0.0), error.plus(added)
        by_stage.append(added.cv)
    error = replace(error, resolution=_resolution(state.count))
    by_stage[-1] = float(np.hypot(by_stage[-1], error.resolution))
    return replace(answer, log_probability=log_probability, error=error, by_stage=tuple(by_stage))


def _change(
    log_probability: float, modelled: Error, estimates: Sequence[DifferenceEstimate]
) -> tuple[float, Error]:
    """Return a later stage's change in the log probability, with its error. Its regression expects none."""
    if not (estimates and np.isfinite(log_probability + modelled.cv)):
        return 0.0, modelled
    estimate = pooled(estimates)
    share = share_of_verdicts(estimate.calls)
    scale = np.exp(estimate.log_unit - log_probability)
    sampled = Error(sampling=float(scale * np.sqrt(estimate.variance)))
    if (ratio := 1 + share * scale * estimate.value) <= 0:  # its own error has swamped it
        return 0.0, modelled.plus(sampled)
    return float(np.log(ratio)), modelled.blended(Error(sampling=sampled.cv / ratio), share)


def _of_the_first_stage(own: Appraisal, estimates: Sequence[DifferenceEstimate]) -> Answer:
    """Weigh the emulator's `own` answer against the difference estimator's."""
    linked = own.posterior.emulator.is_linked
    error = Error(emulator=own.emulator, drift=own.drift, integration=own.integration)
    if linked:
        error = replace(error, emulator=0.0, noise=float(np.hypot(own.emulator, _WRONG_FAMILY)))
    answer = Answer(own.log_probability, error, own.posterior)
    if estimates and (estimate := pooled(estimates)).value > 0:
        if not np.isfinite(answer.cv):
            answer = Answer(estimate.log_probability, Error(sampling=estimate.cv), own.posterior, 1.0)
        elif linked:
            answer = _for_a_stochastic_model(answer, estimate)
        else:
            credit = max(1 - estimate.calls / SAMPLING_DECIDES, 0) * estimate.cv**2
            share = answer.cv**2 / (answer.cv**2 + credit) if credit else 1.0
            answer = _averaged(answer, estimate.log_probability, estimate.cv, share)
        answer = replace(answer, sampled_calls=estimate.calls)
    return answer


def _resolution(calls: int) -> float:
    return min(_LEAST_CV, RESOLUTION / np.sqrt(max(calls, 1)))


def _for_a_stochastic_model(own: Answer, estimate: DifferenceEstimate) -> Answer:
    """Move from the link's answer to the difference estimator's as that gets precise enough to show bias."""
    gap = estimate.log_probability - own.log_probability
    # An estimate that missed the rare failures runs low and looks precise.
    variance = max(estimate.variance, estimate.expected) / estimate.value**2 * max(np.exp(-gap), 1.0)
    bias = max(_WRONG_FAMILY**2, gap**2 - _CLEAR_GAP**2 * (variance + own.cv**2 - _WRONG_FAMILY**2))
    noise = float(np.sqrt(own.error.noise**2 + bias - _WRONG_FAMILY**2))
    own = replace(own, error=replace(own.error, noise=noise))
    return _averaged(own, estimate.log_probability, float(np.sqrt(variance)), bias / (bias + variance))


def _averaged(own: Answer, log_probability: float, cv: float, share: float) -> Answer:
    log_probability = share * log_probability + (1 - share) * own.log_probability
    return Answer(log_probability, own.error.blended(Error(sampling=cv), share), own.posterior, share)


def _evidence(state: State) -> float:
    """The emulator's errors in the likelihood are taken to add up, since few calls have shown their signs."""
    if not (state.track.updated and state.track.posterior):
        return 0.0
    stakes = state.track.updated.stakes(state.track.posterior.sample)[1]
    return float(np.hypot(stakes.sum(), state.track.updated.integration))


def _unfound_regions(state: State, posterior: Posterior) -> float:
    """If many regions were still turning up, expect as much more as the last one added, as a share."""
    shares, sample = [0.0], posterior.sample
    # A cheap level has so many random calls that their own error covers its further regions.
    for source in state.sources.finest:
        calls = state.calls[source]
        if len(calls.design_points) >= MANY_REGIONS and (
            calls.found_at > _LATE * calls.count
            or leaves_failure_unexplained(state, posterior.emulator, source)
        ):
            inside = clearances(sample.u, calls.design_points) <= 0
            added = sample.weights @ (inside[:, -1] & ~inside[:, :-1].any(axis=1)) / (sample.value or 1)
            shares.append(float(np.clip(added, _LEAST_UNFOUND, 1)))
    return max(shares)
