"""Evidence, as a likelihood L that weighs the inputs.

    P(failure | evidence) = E[1_F · L] / E[L].

The emulator gives L, from limit states that are called along with the event's own. Once L is divided by its
mean, it is one more factor in the weights of every importance sample, and nothing else changes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ...common.types import Array
from ...emulation import Emulator
from ...problem.evidence import Observation
from ...sampling.diagnostics import effective_size
from .cross_entropy import Elite, cross_entropy, first_proposal
from .importance_sample import LARGE_SAMPLE, ImportanceSample, Proposal, sum_variance

# The proposal is fitted on samples of this size, until their weights are worth this share of it.
_SIZE, _EVEN = 2048, 0.25
# A sample holds at most so many numbers.
_MOST_NUMBERS = 2**22
# Beyond so many standard errors, L falls as a power. Its weights then never underflow, and so still lead the
# proposal towards the evidence.
_FAR = 8.0
# The inputs given all evidence miss a measurement by about one standard error. Beyond so many, it conflicts.
_MISFIT = 2.0


class Fit(NamedTuple):
    """How points agree with one observation.

    Attributes
    ----------
    scores : ndarray
        The output less the measured value, or the margin of survival, in standard errors.
    logs, doubts : ndarray
        The log likelihood, and how much it would change if the emulator were a standard error off.
    """

    scores: Array
    logs: Array
    doubts: Array


@dataclass(frozen=True)
class Likelihood:
    """That of some `observations` by an `emulator`, over its mean exp(`log_mean`)."""

    emulator: Emulator
    observations: Sequence[Observation]
    log_mean: float = 0.0

    def __call__(self, u: Array) -> Array:
        """Return its logarithm."""
        return sum((own.logs for own in self.fits(u)), np.zeros(len(u))) - self.log_mean

    def doubts(self, u: Array) -> Array:
        """Return the error that the emulator leaves in that."""
        return np.linalg.norm([own.doubts for own in self.fits(u)], axis=0)

    def fits(self, u: Array) -> Iterator[Fit]:
        """Yield that of each observation. One whose output has never varied tells nothing, and scores NaN."""
        for own in self.observations:
            if own.sd and (found := self.emulator.unwarped(own.gate.limits()[0], u)):
                yield _of_a_measurement(*found, own.sd)
            elif not own.sd and (emulator := self.emulator.of_gate(own.gate)):
                prediction = emulator.predict(u)
                yield _of_survival(
                    prediction.signed_u, np.sqrt(1 - (prediction.noise / prediction.error) ** 2)
                )
            else:
                yield Fit(np.full(len(u), np.nan), np.zeros(len(u)), np.zeros(len(u)))


class Updated(NamedTuple):
    """The inputs given the evidence: its `likelihood`, and points `u` of a `proposal` with their `shares`.

    The likelihood's mean has the c.o.v. `integration` from these points.
    """

    likelihood: Likelihood
    proposal: Proposal
    u: Array
    shares: Array
    integration: float

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        observations: Sequence[Observation],
        earlier: "Updated | None",
        rng: np.random.Generator,
    ) -> "Updated":
        """Find them by the cross-entropy method, starting from where an `earlier` emulator had them."""
        likelihood, directions = Likelihood(emulator, observations), emulator.geometry().directions
        dim = directions.shape[1]

        def draw(proposal: Proposal, size: int = _SIZE) -> Elite[Array]:
            u, log_weights, places = proposal.draw(min(size, _MOST_NUMBERS // dim), rng)
            log_weights = log_weights + likelihood(u)
            return Elite(places, u, log_weights, True, effective_size(log_weights) > _EVEN * len(u))

        start = earlier.proposal if earlier else first_proposal(dim)
        proposal = cross_entropy(draw, start, directions[:0], directions, rng)[1]
        places, u, log_weights, *_ = draw(proposal, LARGE_SAMPLE)
        shares, log_mean = special.softmax(log_weights), special.logsumexp(log_weights) - np.log(len(u))
        integration = float(np.sqrt(sum_variance(shares, places)))
        return cls(replace(likelihood, log_mean=float(log_mean)), proposal, u, shares, integration)

    def stakes(self, failures: ImportanceSample) -> tuple[Array, Array]:
        """Return points of both means, and the share by which each may move the probability."""
        rows, step = np.flatnonzero(failures.terms), max(len(self.u) // _SIZE, 1)
        usual = self.shares[::step]
        u = np.vstack([failures.u[rows], self.u[::step]])
        shares = np.append(failures.terms[rows] / (failures.value or 1), usual / (usual.sum() or 1))
        return u, shares * self.likelihood.doubts(u)

    def chances(self, rng: np.random.Generator) -> list[float]:
        """Return the chance of each observation, or of a measurement as far off; NaN if that is unknown.

        It is that under the inputs alone, or if it is less, that beside the other evidence.
        """
        prior, chances = rng.standard_normal(self.u.shape), []
        fits = zip(self.likelihood.fits(prior), self.likelihood.fits(self.u), strict=True)
        for own, (before, after) in zip(self.likelihood.observations, fits, strict=True):
            chance = special.ndtr(before.scores).mean()
            if own.sd:
                misfit = np.sqrt(self.shares @ after.scores**2)
                chance = 2 * np.min([chance, 1 - chance, special.ndtr(-misfit) if misfit > _MISFIT else 1])
            chances.append(float(chance))
        return chances


def _of_a_measurement(margins: Array, errors: Array, sd: float) -> Fit:
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.hypot(sd, errors := np.nan_to_num(errors, posinf=0))
        scores, unsure = _tamed(np.nan_to_num(margins / spread, nan=np.inf)), errors / spread
    return Fit(scores, np.log(sd / spread) - scores**2 / 2, unsure * (np.abs(scores) + unsure / 2))


def _of_survival(signed_u: Array, unsure: Array) -> Fit:
    """Of a prediction's error, the share `unsure` is no real noise."""
    logs = special.log_ndtr(scores := _tamed(signed_u))
    return Fit(scores, logs, unsure * np.exp(stats.norm.logpdf(scores) - logs))


def _tamed(scores: Array) -> Array:
    beyond = np.log(np.clip(np.abs(scores) / _FAR, 1, 1 / np.finfo(float).eps))
    return np.where(beyond > 0, np.sign(scores) * _FAR * np.sqrt(1 + beyond), scores)
