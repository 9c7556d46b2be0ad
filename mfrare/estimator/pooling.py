"""One audit's estimate, and the average of several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

# An earlier audit that is this many standard errors from the later ones has missed something.
_DISCORD = 4.0
# The variance of an audit that was cut down to fewer calls is no guide to the others.
_FEWEST = 16
# Units may differ by at most this in the logarithm, so that their squares do not overflow.
_WIDEST_UNITS = 100.0


@dataclass(frozen=True)
class Audit:
    """An estimate `value` from so many `calls`, in units of exp(`log_unit`).

    Attributes
    ----------
    variance, unforeseen : float
        Its variance, and the part of that which comes from failures that the emulator did not expect.
    overlooked : float
        The probability of the regions that have turned up since.
    """

    log_unit: float
    value: float
    variance: float
    unforeseen: float
    calls: int
    overlooked: float = 0.0

    @property
    def log_probability(self) -> float:
        """The log of the estimate; minus infinity if the emulator's error has swamped it."""
        return min(self.log_unit + float(np.log(self.value)), 0.0) if self.value > 0 else -np.inf

    @property
    def cv(self) -> float:
        """The coefficient of variation."""
        return float(np.sqrt(self.variance)) / self.value if self.value > 0 else np.inf

    def overlooking(self, log_probability: float) -> "Audit":
        """Return the audit in the light of a region of this probability, which it did not know of."""
        return replace(self, overlooked=self.overlooked + _ratio(log_probability, self.log_unit))


def pooled(audits: Sequence[Audit]) -> Audit:
    """Average the audits by their precision, from the latest back."""
    log_unit = audits[-1].log_unit
    value, variance, calls = 0.0, np.inf, 0
    # An audit that missed the heavy points runs low and looks precise. So none is credited with less
    # variance for each call than the best later one, nor than the later ones' unforeseen failures gave.
    best, unforeseen = np.inf, 0.0
    for audit in reversed(audits):
        scale = _ratio(audit.log_unit, log_unit)
        own = scale**2 * (audit.variance + audit.overlooked**2) + np.finfo(float).tiny
        gap = scale * audit.value - value
        if not calls:
            value, variance = gap, own
        elif gap**2 <= _DISCORD**2 * (own + variance):
            least = max(best if best < np.inf else 0, unforeseen / (calls + audit.calls))
            share = variance / (variance + max(own, least / audit.calls))
            value, variance = value + share * gap, (1 - share) * variance
        else:
            continue
        if audit.calls >= _FEWEST:
            best = min(best, own * audit.calls)
        unforeseen += scale**2 * audit.unforeseen * audit.calls**2
        calls += audit.calls
    return Audit(log_unit, float(value), float(variance), 0.0, calls)


def _ratio(log: float, log_unit: float) -> float:
    return float(np.exp(np.clip(log - log_unit, -_WIDEST_UNITS, _WIDEST_UNITS)))
