"""An importance sample of the emulator's failure region."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...common.types import Array
from ...emulation import Emulator, Prediction
from ...sampling.defensive import Defensive
from ...sampling.descent import Descent
from ...sampling.half_spaces import HalfSpaces

# Faint doubt about the likeliest inputs can outweigh any rare event. So errors are narrowed, by these
# factors in turn, until the probability is at most so many times that of the predicted failures.
_NARROWINGS, _MOST_EXCESS = 0.8 ** np.arange(16), 3.0
# A sample in which no point has this chance of failing has yet to come near failure.
_HARDLY = 1e-4
# The probability rests on the noise if that makes it so many times larger.
_BY_NOISE = 1.3
# A sample holds at most so many numbers (130 MB).
_MOST_NUMBERS = 2**24
# Weights are cut off at this log ratio to the probability, so that their squares do not overflow.
_HEAVIEST = 200.0
# The integration error is measured by the spread between so many parts of the Sobol sequence.
_PARTS = 16
# Final answers are read from samples of this size.
LARGE_SAMPLE = 2**14

Proposal = Defensive | HalfSpaces


@dataclass(frozen=True)
class ImportanceSample:
    """Points `u`, the probability that each stands for in units of exp(`log_unit`), and the `prediction`.

    The unit is the probability of the predicted failures. The prediction's errors have been multiplied by
    `narrowing`, and `places` are as in `Defensive.draw`.
    """

    u: Array
    weights: Array
    log_unit: float
    prediction: Prediction
    narrowing: float
    places: Array

    @classmethod
    def draw(
        cls, emulator: Emulator, proposal: Proposal | Descent, size: int, rng: np.random.Generator
    ) -> "ImportanceSample":
        """Draw about `size` points, or as many as memory allows, and emulate them."""
        u, log_weights, places = proposal.draw(min(size, _MOST_NUMBERS // proposal.dim), rng)
        if emulator.log_likelihood:
            log_weights = log_weights + emulator.log_likelihood(u)
        return cls._of(emulator, u, log_weights - np.log(len(u)), places)

    def seen_by(self, emulator: Emulator) -> "ImportanceSample":
        """Return the same points under another emulator."""
        log_weights = self.log_unit + np.log(self.weights + np.finfo(float).tiny)
        return self._of(emulator, self.u, log_weights, self.places)

    @classmethod
    def _of(cls, emulator: Emulator, u: Array, log_weights: Array, places: Array) -> "ImportanceSample":
        prediction = emulator.predict(u)
        rows = np.flatnonzero(chances := predicted_failures(prediction))
        log_unit = float(special.logsumexp(log_weights[rows] + np.log(chances[rows])))
        weights = np.exp(np.minimum(log_weights - log_unit, _HEAVIEST))
        factor = narrowing(prediction, weights, _MOST_EXCESS)
        if log_unit > np.log(0.5):  # the weights are known to sum to 1, which matters once failure is likely
            weights /= weights.sum() * np.exp(log_unit)
        return cls(u, weights, log_unit, prediction.narrowed(factor), factor, places)

    @cached_property
    def terms(self) -> Array:
        """Each point's weight times its chance of failure."""
        return self.weights * self.prediction.chance

    @cached_property
    def value(self) -> float:
        """The emulator's failure probability, in the sample's unit."""
        return float(self.weights @ self.prediction.chance)

    @property
    def log_probability(self) -> float:
        """The log of the emulator's failure probability."""
        if self.prediction.chance.min() == 1:
            return 0.0
        return min(self.log_unit + float(np.log(self.value)), 0.0) if self.value else -np.inf

    @property
    def integration_error(self) -> float:
        """The c.o.v. that comes of having only so many points."""
        return float(np.sqrt(self.variance_of(self.terms))) / self.value if self.value else np.inf

    @property
    def rests_on_noise(self) -> bool:
        """Whether real noise makes failure clearly likelier than the mean alone does."""
        with_noise, without = self.prediction.chance_by_mean, self.prediction.mean <= 0
        return bool(self.weights @ with_noise > _BY_NOISE * self.weights @ without)

    def variance_of(self, terms: Array) -> float:
        """Return the variance of the sum of some terms, one for each point."""
        return sum_variance(terms, self.places)


def sum_variance(terms: Array, places: Array) -> float:
    """Return the variance of a sum over the points of a proposal, which have these `places`."""
    return float(_PARTS * np.bincount((_PARTS * places).astype(int), terms, _PARTS).var(ddof=1))


def narrowing(prediction: Prediction, weights: Array, most: float) -> float:
    """Return the factor on the errors that leaves at `most` so many times the predicted failures."""
    most *= weights @ predicted_failures(prediction)
    enough = (factor for factor in _NARROWINGS if weights @ prediction.narrowed(factor).chance <= most)
    return float(next(enough, _NARROWINGS[-1]))


def predicted_failures(prediction: Prediction) -> Array:
    """Return the chances by the mean or, where there is hardly any, a 1 at the point nearest to failure."""
    if prediction.chance_by_mean.max() > _HARDLY:
        return prediction.chance_by_mean
    return 1.0 * (prediction.signed_u <= prediction.signed_u.min())


def drawn_by_weight(log_weights: Array, n: int, rng: np.random.Generator) -> Array:
    """Draw up to `n` different rows, each in proportion to its weight among those that are left."""
    return np.argsort(-log_weights - rng.gumbel(size=len(log_weights)))[:n]
