"""The points that the emulator may have misjudged, and the variance that they give its probability."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...common.types import Array
from ...emulation import CERTAIN, Emulator
from ...sampling.thinning import inclusion_probabilities, systematic_sample
from .importance_sample import ImportanceSample, predicted_failures

# So many points stand for all that are uncertain. They are also the places at which calls may be made.
_POINTS = 320
# Errors are taken to be this much wider in choosing them, as a process's tails are too light.
_WIDER = 2.0
# Verdicts leave some doubt about breakdowns everywhere, so such a point counts as at most so many failures.
_HEAVIEST = 2.0
# Beyond so many standard errors, all verdicts are taken to tell equally little.
_FOREGONE = 5.0


@dataclass(frozen=True)
class UncertainPoints:
    """Some `rows` of an importance sample, the `weights` that they stand for, and their `signed_u`.

    Attributes
    ----------
    undecided : ndarray
        Whether each could still turn out either way.
    telling : ndarray
        The share of the variance at each that a call there would remove, apart from noise.
    parts : dict
        By source: its part in the correlation between their errors, and the noise of a call at each.
    """

    rows: Array
    weights: Array
    signed_u: Array
    undecided: Array
    telling: Array
    parts: dict[int, tuple[Array, Array]]

    @classmethod
    def of(cls, emulator: Emulator, sample: ImportanceSample, rng: np.random.Generator) -> "UncertainPoints":
        """Pick points by the probability that they may have been misjudged by."""
        prediction, by_breakdowns = emulator.in_full_doubt(sample.prediction)
        signed_u, weights = prediction.signed_u, sample.weights
        if by_breakdowns.any():
            typical = np.average(weights, weights=predicted_failures(prediction))
            weights = np.where(
                by_breakdowns & (signed_u > 0), np.minimum(weights, _HEAVIEST * typical), weights
            )
        need = weights * special.ndtr(-np.abs(signed_u) / _WIDER)
        # Where nothing is uncertain, the points nearest the boundary still make the best calls.
        need = need / (need.max() or 1) + 1e-12 / (1 + signed_u**2)
        inclusion = inclusion_probabilities(need, _POINTS)
        rows = systematic_sample(inclusion, np.argsort(signed_u), rng)
        own = prediction[rows]
        parts = emulator.covariances(sample.u[rows], own.narrowed(1 / sample.narrowing))
        undecided = (np.abs(own.signed_u) < CERTAIN) | (np.abs(own.mean) < 2 * CERTAIN * own.noise)
        telling = np.where(emulator.rests_on_verdicts(own), _told_by_a_verdict(own.signed_u), 1.0)
        return cls(rows, weights[rows] / inclusion[rows], own.signed_u, undecided, telling, parts)

    @property
    def stakes(self) -> Array:
        """How much probability an error at each point would move."""
        return self.weights * _density(self.signed_u, _WIDER)

    def correlation(self, sources: Sequence[int]) -> tuple[Array, Array]:
        """Return these sources' part in the correlation, and in the noise."""
        correlation, noise = np.zeros((len(self.rows), len(self.rows))), np.zeros(len(self.rows))
        for own, own_noise in (self.parts[source] for source in sources if source in self.parts):
            correlation, noise = correlation + own, noise + own_noise
        return correlation, noise

    def share_of(self, sources: Sequence[int]) -> float:
        """Return these sources' share in the variance at a typical point."""
        own, whole = (self._variances(each) for each in (sources, [*self.parts]))
        return float(np.average(own / whole, weights=self.stakes + np.finfo(float).tiny))

    def variance(self, sources: Sequence[int], calls: int) -> float:
        """Return the variance that these sources' errors give the probability, to first order."""
        slopes = self.weights * _density(self.signed_u, 1.0) * self.undecided
        correlation = self.correlation(sources)[0]
        # A point's correlation with itself says nothing of the others that it stands for.
        own = slopes @ correlation @ slopes - slopes**2 @ np.diag(correlation)
        # Whatever the kernel says, the errors' common part is known only as well as their mean at the calls.
        return float(max(own, (slopes @ np.sqrt(self._variances(sources))) ** 2 / max(calls, 1)))

    def _variances(self, sources: Sequence[int]) -> Array:
        correlation, noise = self.correlation(sources)
        return np.maximum(correlation.diagonal(), 0) + noise + np.finfo(float).tiny


def _told_by_a_verdict(z: Array) -> Array:
    """Return the share of a normal's variance that its sign explains. A foregone verdict tells nothing."""
    z = np.clip(z, -_FOREGONE, _FOREGONE)
    return _density(z, 1.0) ** 2 / (special.ndtr(z) * special.ndtr(-z))


def _density(z: Array, width: float) -> Array:
    return np.exp(-((z / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
