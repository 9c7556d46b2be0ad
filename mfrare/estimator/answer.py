"""The probability and its error, from the emulator and from the audits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..emulation.link import Link
from .audit import RESOLUTION
from .doubt import Doubt
from .pooling import Audit, pooled
from .population import Population

# The emulator's word counts for less as audit calls are made, and for nothing after so many.
AUDIT_DECIDES = 300
# Nor does it count if the latest audit had so many times the variance that the emulator expected.
_REFUTING = 4.0
# An emulator that seems exact is still given this c.o.v., until there are calls enough to resolve less.
_LEAST_CV = 0.004
# The part of the probability that rests on the emulator's errors, not on predicted failures, has this
# relative variance up to so many calls, and less as more calls measure the errors.
_UNPREDICTED, _FEW_CALLS = 0.25, 30
# A link may be off by this share, as the noise need not be of its family; or by more, if the audits differ
# from it by over so many standard errors.
_WRONG_FAMILY, _CLEAR_GAP = 0.05, 2.0


@dataclass(frozen=True)
class Answer:
    """A log probability, its coefficient of variation, and the share of it that the audits decide.

    The rest is the emulator's, which may be `linked` to the noise of a stochastic model.
    """

    log_probability: float
    cv: float
    audited: float = 0.0
    linked: bool = False


UNKNOWN = Answer(-np.inf, np.inf)


def emulated(population: Population, doubt: Doubt, calls: int, link: Link | None = None) -> Answer:
    """Return the emulator's own answer after so many aimed `calls`, leaving out the integration error."""
    if not population.value:
        return UNKNOWN
    if link:
        cv = link.cv(population.masses, population.belief.safety)
        return Answer(population.log_probability, cv, linked=True)
    unpredicted = population.value - population.masses @ population.belief.predicted
    variance = doubt.variance(calls) + unpredicted**2 * _UNPREDICTED * _FEW_CALLS / max(calls, _FEW_CALLS)
    return Answer(population.log_probability, float(np.sqrt(variance)) / population.value)


def combined(own: Answer, audits: Sequence[Audit], calls: int) -> Answer:
    """Weigh the emulator's `own` answer against the audits, after so many finest `calls`."""
    answer = own
    if own.linked:
        answer = _for_stochastic(own, audits)
    elif audits and (audit := pooled(audits)).value > 0:
        log_probability, cv = audit.log_probability, audit.cv
        credit = max(1 - audit.calls / AUDIT_DECIDES, 0) * cv**2
        refuted = audits[-1].variance > _REFUTING * audits[-1].expected
        if credit and np.isfinite(own.cv) and not refuted:
            share = own.cv**2 / (own.cv**2 + credit)
            # The two are not independent, so their errors are averaged, not their variances.
            log_probability = share * log_probability + (1 - share) * own.log_probability
            answer = Answer(log_probability, share * cv + (1 - share) * own.cv, share)
        else:
            answer = Answer(log_probability, cv, 1.0)
    floor = min(_LEAST_CV, RESOLUTION / np.sqrt(max(calls, 1)))
    return replace(answer, cv=float(np.hypot(answer.cv, floor)))


def _for_stochastic(own: Answer, audits: Sequence[Audit]) -> Answer:
    """Move from the link's answer to the audits' as that becomes precise enough to show a bias."""
    if not audits or (audit := pooled(audits)).value <= 0:
        return replace(own, cv=float(np.hypot(own.cv, _WRONG_FAMILY)))
    gap = audit.log_probability - own.log_probability
    # An audit that missed the rare failures runs low and looks precise.
    variance = max(audit.variance, audit.expected) / audit.value**2 * max(np.exp(-gap), 1.0)
    bias = max(_WRONG_FAMILY**2, gap**2 - _CLEAR_GAP**2 * (variance + own.cv**2))
    share = bias / (bias + variance)
    cv = share * float(np.sqrt(variance)) + (1 - share) * float(np.sqrt(own.cv**2 + bias))
    return Answer(own.log_probability + share * gap, cv, share, linked=True)
