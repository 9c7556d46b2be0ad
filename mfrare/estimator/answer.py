"""The probability and its error, from the emulator and from the audits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .audit import RESOLUTION
from .doubt import Doubt
from .pooling import Audit, pooled
from .population import Population

# The emulator's word counts for less as audit calls are made, and for nothing after so many.
AUDIT_DECIDES = 300
# An emulator that seems exact is still given this c.o.v., until there are calls enough to resolve less.
_LEAST_CV = 0.004
# The part of the probability that rests on the emulator's errors, not on predicted failures, has this
# relative variance up to so many calls, and less as more calls measure the errors.
_UNPREDICTED, _FEW_CALLS = 0.25, 30


@dataclass(frozen=True)
class Answer:
    """A log probability, its coefficient of variation, and the share of it that the audits decide."""

    log_probability: float
    cv: float
    audited: float = 0.0


UNKNOWN = Answer(-np.inf, np.inf)


def emulated(population: Population, doubt: Doubt, calls: int) -> Answer:
    """Return the emulator's own answer after so many aimed `calls`, leaving out the integration error."""
    if not population.value:
        return UNKNOWN
    unpredicted = population.value - population.masses @ (population.belief.mean <= 0)
    variance = doubt.variance(calls) + unpredicted**2 * _UNPREDICTED * _FEW_CALLS / max(calls, _FEW_CALLS)
    return Answer(population.log_probability, float(np.sqrt(variance)) / population.value)


def combined(own: Answer, audits: Sequence[Audit], calls: int) -> Answer:
    """Weigh the emulator's `own` answer against the audits, after so many finest `calls`."""
    answer = own
    if audits and (audit := pooled(audits)).value > 0:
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
    return Answer(answer.log_probability, float(np.hypot(answer.cv, floor)), answer.audited)
