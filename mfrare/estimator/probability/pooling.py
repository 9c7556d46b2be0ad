"""One batch's difference estimate, and the average of several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

# An earlier estimate that is this many standard errors from the later ones has missed something.
_DISCORD = 4.0
# An estimate with more than so many times the variance that was expected is weighed by its own after all.
_UNEXPECTED = 30.0
# Units may differ by at most this in the logarithm, so that their squares do not overflow.
_WIDEST_UNITS = 100.0
# After so many random calls, their verdicts decide alone, and an emulator's word counts for nothing.
SAMPLING_DECIDES = 300
# Up to so many, a gap's regression on their margins says more than those verdicts do.
_FEWEST_VERDICTS = 50


@dataclass(frozen=True)
class DifferenceEstimate:
    """A `value` from so many `calls`, in units of exp(`log_unit`).

    Its `variance` is the measured one, and the `expected` one was known before the calls, as was the
    `predicted` value.
    """

    log_unit: float
    value: float
    variance: float
    expected: float
    calls: int
    predicted: float = 0.0

    @property
    def log_probability(self) -> float:
        """The log of the estimate; minus infinity if the emulator's error has swamped it."""
        return min(self.log_unit + float(np.log(self.value)), 0.0) if self.value > 0 else -np.inf

    @property
    def cv(self) -> float:
        """The coefficient of variation."""
        return float(np.sqrt(self.variance)) / self.value if self.value > 0 else np.inf


def share_of_verdicts(calls: int) -> float:
    """Return how far a gap's effect is taken from the difference estimator, and not from its regression."""
    return float(np.clip((calls - _FEWEST_VERDICTS) / (SAMPLING_DECIDES - _FEWEST_VERDICTS), 0, 1))


def pooled(estimates: Sequence[DifferenceEstimate]) -> DifferenceEstimate:
    """Average the estimates by the precision that was expected of them, from the latest back.

    Their measured precision would bias the average, since one that missed the heavy points runs low and
    looks precise. Yet one very heavy point must not decide it. The interval still reaches the average in
    which that point counts in full, two standard errors away.
    """
    guarded, plain = _averaged(estimates, _UNEXPECTED), _averaged(estimates, np.inf)
    return replace(guarded, variance=guarded.variance + ((plain.value - guarded.value) / 2) ** 2)


def _averaged(estimates: Sequence[DifferenceEstimate], unexpected: float) -> DifferenceEstimate:
    log_unit = estimates[-1].log_unit
    value, variance, expected, calls = 0.0, 0.0, 0.0, 0
    for estimate in reversed(estimates):
        scale = np.exp(np.clip(estimate.log_unit - log_unit, -_WIDEST_UNITS, _WIDEST_UNITS))
        own = scale**2 * estimate.variance
        gap = scale * estimate.value - value
        if calls and gap**2 > _DISCORD**2 * (own + variance):
            continue
        # What only later emulators have come to predict lay where its calls seldom went.
        missed = max(estimates[-1].predicted - scale * estimate.predicted, 0.0)
        prior = max(scale**2 * estimate.expected + missed**2, own / unexpected) + float(np.finfo(float).tiny)
        share = expected / (expected + prior) if calls else 1.0
        value, variance = value + share * gap, (1 - share) ** 2 * variance + share**2 * own
        expected, calls = share * prior, calls + estimate.calls
    return DifferenceEstimate(log_unit, float(value), float(variance), float(expected), calls)
