"""The probability and its error, from the emulator and from the audits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .audit import RESOLUTION
from .doubt import Doubt
from .noise import by_residuals, variance_of_a_call
from .pooling import Audit, pooled
from .population import Population

# The emulator's word counts for less as audit calls are made, and for nothing after so many.
AUDIT_DECIDES = 300
# An emulator that seems exact is still given this c.o.v., until there are calls enough to resolve less.
_LEAST_CV = 0.004
# The part of the probability that rests on the emulator's errors, not on predicted failures, has this
# relative variance up to so many calls, and less as more calls measure the errors.
_UNPREDICTED, _FEW_CALLS = 0.25, 30
# For a stochastic model, the residuals take over from the emulator once there are so many.
_RESIDUALS_DECIDE = 200
# They may be off by this share, since the noise can differ between inputs; or by more, if the audits
# differ from them by over so many standard errors.
_UNEVEN_NOISE, _CLEAR_GAP = 0.06, 2.0


@dataclass(frozen=True)
class Answer:
    """A log probability, its coefficient of variation, and the share of it that the audits decide.

    The rest is the emulator's, unless it goes `by_residuals`.
    """

    log_probability: float
    cv: float
    audited: float = 0.0
    by_residuals: bool = False


UNKNOWN = Answer(-np.inf, np.inf)


def emulated(population: Population, doubt: Doubt, calls: int) -> Answer:
    """Return the emulator's own answer after so many aimed `calls`, leaving out the integration error."""
    if not population.value:
        return UNKNOWN
    unpredicted = population.value - population.masses @ population.belief.predicted
    variance = doubt.variance(calls) + unpredicted**2 * _UNPREDICTED * _FEW_CALLS / max(calls, _FEW_CALLS)
    # The noise need not be normal, and its shape is known only from the calls.
    shape = variance_of_a_call(population) / max(calls, 1) if population.rests_on_noise else 0.0
    return Answer(population.log_probability, float(np.sqrt(variance / population.value**2 + shape)))


def combined(own: Answer, audits: Sequence[Audit], calls: int) -> Answer:
    """Weigh the emulator's `own` answer against the audits, after so many finest `calls`."""
    answer, batches = own, [audit.residuals for audit in audits if audit.residuals and audits[-1].residuals]
    if sum(len(batch.normal) for batch in batches) >= _RESIDUALS_DECIDE:
        answer = _for_stochastic(Answer(*by_residuals(batches)), pooled(audits))
    elif audits and not batches and (audit := pooled(audits)).value > 0:
        log_probability, cv = audit.log_probability, audit.cv
        credit = max(1 - audit.calls / AUDIT_DECIDES, 0) * cv**2
        if credit and np.isfinite(own.cv):
            share = own.cv**2 / (own.cv**2 + credit)
            # The two are not independent, so their errors are averaged, not their variances.
            log_probability = share * log_probability + (1 - share) * own.log_probability
            answer = Answer(log_probability, share * cv + (1 - share) * own.cv, share)
        else:
            answer = Answer(log_probability, cv, 1.0)
    floor = min(_LEAST_CV, RESOLUTION / np.sqrt(max(calls, 1)))
    return replace(answer, cv=float(np.hypot(answer.cv, floor)))


def _for_stochastic(residuals: Answer, audit: Audit) -> Answer:
    """Move from the residuals' answer to the audits' as that becomes precise enough to show its bias."""
    cv = float(np.hypot(residuals.cv, _UNEVEN_NOISE))
    if audit.value <= 0 or residuals == UNKNOWN:
        return Answer(residuals.log_probability, cv, by_residuals=True)
    gap = audit.log_probability - residuals.log_probability
    variance = max(audit.variance, audit.expected) / audit.value**2
    bias = max(_UNEVEN_NOISE**2, gap**2 - _CLEAR_GAP**2 * variance)
    share = bias / (bias + variance)
    cv = share * float(np.sqrt(variance)) + (1 - share) * float(np.sqrt(residuals.cv**2 + bias))
    return Answer(residuals.log_probability + share * gap, cv, share, by_residuals=True)
