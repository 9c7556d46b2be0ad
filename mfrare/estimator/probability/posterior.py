"""What one emulator says of the event: its probability, its error, and where failure lies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...common.types import Array
from ...emulation import Emulator, TrainingSet
from ..sources import Stage
from .cross_entropy import first_proposal, sample_failures
from .importance_sample import ImportanceSample, Proposal, drawn_by_weight
from .uncertainty import UncertainPoints

# The emulator is as good as exact once its own c.o.v. is below this.
_EXACT = 0.001
# A sample whose own c.o.v. is above this has not found the emulator's failures.
_FOUND = 0.2
# The part of the probability that rests on the emulator's errors, not on predicted failures, has this
# relative variance up to so many calls, and less as more calls measure the errors.
_UNPREDICTED, _FEW_CALLS = 0.25, 30


@dataclass(frozen=True)
class Posterior:
    """An `emulator` of so many `aimed` calls of the `stages`, a `proposal`, and a `sample` of failures."""

    emulator: Emulator
    stages: tuple[Stage, ...]
    aimed: tuple[int, ...]
    proposal: Proposal
    sample: ImportanceSample
    uncertain: UncertainPoints

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        training: Sequence[TrainingSet],
        stages: tuple[Stage, ...],
        earlier: "Posterior | None",
        rng: np.random.Generator,
    ) -> "Posterior":
        """Follow an emulator's failure region, starting from where the `earlier` one had it."""
        failures = np.vstack([own.u[own.margins <= 0] for own in training])
        found = np.vstack([own.design_points for own in training])
        start = earlier.proposal if earlier else first_proposal(failures.shape[1])
        sample, proposal = sample_failures(emulator, start, failures, found, rng)
        aimed = tuple(training[stage[0]].near for stage in stages)
        return cls(emulator, stages, aimed, proposal, sample, UncertainPoints.of(emulator, sample, rng))

    @cached_property
    def errors(self) -> Array:
        """Each stage's part in the error of the sample's probability, by the emulator's own account."""
        sample, uncertain = self.sample, self.uncertain
        if not sample.value:
            return np.full(len(self.stages), np.inf)
        if self.emulator.is_linked:
            return np.array([self.emulator.link_error(sample.weights, sample.prediction)])
        unpredicted = sample.value - sample.weights @ sample.prediction.chance_by_mean
        variances = []
        for stage, aimed in zip(self.stages, self.aimed, strict=True):
            doubt = _UNPREDICTED * _FEW_CALLS / max(aimed, _FEW_CALLS)
            own = uncertain.share_of(stage) * unpredicted
            variances.append(uncertain.variance(stage, aimed) + doubt * own**2)
        return np.sqrt(variances) / sample.value

    @property
    def cv(self) -> float:
        """The whole of that error, which leaves out the sample's own."""
        return float(np.linalg.norm(self.errors))

    def error_of(self, stage: Stage) -> float:
        """Return one stage's part; infinite if it is not in use."""
        own = (error for error, each in zip(self.errors, self.stages, strict=True) if stage[0] in each)
        return float(next(own, np.inf))

    def knows(self, stage: Stage) -> bool:
        """Return whether the emulator has, by its own account, nothing left to learn of a stage."""
        return self.error_of(stage) < _EXACT and self.sample.integration_error < _FOUND

    @property
    def beta(self) -> float:
        """The emulator's reliability index, but at least 1, since it sets how far out to look."""
        return max(-float(special.ndtri_exp(self.sample.log_probability)), 1.0)

    def failures(self, n: int, rng: np.random.Generator) -> Array:
        """Draw up to `n` different points of the sample by their share of the probability."""
        rows = np.flatnonzero(self.sample.terms)
        return self.sample.u[rows[drawn_by_weight(np.log(self.sample.terms[rows]), n, rng)]]
