"""Selective refinement: each level is called only at a sample of the points that cheaper ones leave in doubt.

The points have importance weights w. Before a level is called they have chances of failure q, and after it
q′, which on the finest is the verdict. If they are picked with known probabilities π, then

    p̂ = Σ w q + Σ_levels Σ_called w (q′ − q) / π

is the difference estimator of survey sampling, once for each level. A poor prediction gives it more variance
and no bias, though that variance may hide in points that are seldom picked.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..common.types import Array
from ..sampling.thinning import inclusion_probabilities, systematic_sample

# Shares of the calls that go by the doubt, by the expected failures, and to any point.
_SHARES = np.array([0.8, 0.16, 0.04])
# Share of the expected variance that is added for disagreements not yet seen.
UNSEEN = 0.3
# A point that looks safe counts as at most so many typical failures.
HEAVIEST = 10.0


@dataclass(frozen=True)
class Subsample:
    """Some `rows` of a weighted sample, in random order, with their chances of `inclusion`.

    Attributes
    ----------
    weights : ndarray
        The probability that each stands for, which is w/π.
    signed_u : ndarray
        Each one's predicted margin, in standard errors.
    heaviest : float
        A point that looks safe counts for no more than this w, or those near the origin would rule.
    expected : float
        The variance that the latest thinning was expected to add, were all doubt then settled.
    """

    rows: Array
    inclusion: Array
    weights: Array
    signed_u: Array
    heaviest: float
    expected: float = 0.0

    @classmethod
    def whole(cls, weights: Array, signed_u: Array, heaviest: float) -> "Subsample":
        """Return all of a sample."""
        return cls(np.arange(len(weights)), np.ones(len(weights)), weights, signed_u, heaviest)

    @property
    def stakes(self) -> Array:
        """The weights, with that limit."""
        return np.where(
            self.signed_u <= 0, self.weights, np.minimum(self.weights, self.heaviest / self.inclusion)
        )

    def thinned(self, n: int, rng: np.random.Generator) -> "Subsample":
        """Keep `n` points, most of them where the prediction is unsure."""
        if not (n and len(self.rows)):
            return self._keeping(np.arange(0), 1.0, 0.0)
        wrong = chance_of_error(self.signed_u)
        failing = np.where(self.signed_u <= 0, 1.0, 2 * wrong)
        needs = np.array([self.stakes * np.sqrt(wrong), self.stakes * failing, 1 / self.inclusion])
        needs /= needs.sum(axis=1, keepdims=True) + np.finfo(float).tiny
        return self.sampled(inclusion_probabilities(_SHARES @ needs, n), rng)

    def sampled(self, inclusion: Array, rng: np.random.Generator) -> "Subsample":
        """Keep each point with this probability. How many are kept is fixed as nearly as it can be."""
        kept = rng.permutation(systematic_sample(inclusion, np.argsort(self.signed_u), rng))
        expected = self.stakes**2 * chance_of_error(self.signed_u) @ (1 / inclusion - self.inclusion)
        return self._keeping(kept, inclusion[kept], float(expected))

    def first(self, n: int) -> "Subsample":
        """Keep the first `n` points, which are as good a sample as any `n`."""
        share = n / len(self.rows)
        return self._keeping(np.arange(n), share, self.expected / share)

    def revised(self, signed_u: Array) -> "Subsample":
        """Return the same points with a better prediction."""
        return replace(self, signed_u=signed_u)

    def variance(self, changes: Array) -> float:
        """Return that of the sum of some weighted changes in the chance of failure, one for each point."""
        return float(changes**2 @ (1 - self.inclusion))

    def _keeping(self, kept: Array, inclusion: Array | float, expected: float) -> "Subsample":
        return Subsample(
            self.rows[kept],
            self.inclusion[kept] * inclusion,
            self.weights[kept] / inclusion,
            self.signed_u[kept],
            self.heaviest,
            expected,
        )


def chance_of_error(signed_u: Array) -> Array:
    """Return the chance of the less likely verdict, by a tail that falls only as a fourth power."""
    z = np.minimum(np.abs(signed_u), 1e6)
    return 0.5 / (1 + z / 2 + z**2 / 2) ** 2
