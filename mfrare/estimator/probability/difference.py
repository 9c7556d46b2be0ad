"""The difference estimator, which corrects the emulator's probability with real calls.

Each batch of random calls is a `multilevel.refinement` of an importance sample, with one phase for each
level. The first phase estimates the probability, and each later one what its level changes in that.
Dubourg, Sudret and Deheeger (2013) make a like correction, as a factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.types import Array
from ...emulation import Emulator, Known, Prediction
from ...multilevel.refinement import HEAVIEST, UNSEEN, Subsample
from ..sources import Stage
from .importance_sample import ImportanceSample, predicted_failures
from .pooling import DifferenceEstimate

# However well the emulator does, n calls are never credited with a c.o.v. under this over √n.
# They could not have shown a failure region smaller than that.
RESOLUTION = 0.1


@dataclass(frozen=True)
class Phase:
    """The calls of the last of some `stages` at the `points` of one batch, which lie at `u`.

    Attributes
    ----------
    known : dict
        The margins of all those stages there.
    before, after : ndarray
        Each point's weight times its chance of failure, without and with the last stage's margins.
    share_settled : float
        How much of the doubt about the points those margins removed. For the finest level it is all.
    start : DifferenceEstimate
        What the changes are added to: the whole sample's estimate in a first phase, and else nothing.
    """

    stages: tuple[Stage, ...]
    points: Subsample
    u: Array
    known: Known
    before: Array
    after: Array
    share_settled: float
    start: DifferenceEstimate

    @classmethod
    def of(
        cls,
        stages: tuple[Stage, ...],
        sample: ImportanceSample,
        points: Subsample,
        u: Array,
        known: Known,
        before: Prediction,
        after: Prediction,
    ) -> "Phase":
        """Return the phase, given the predictions at its points."""
        settled = float(np.mean(np.maximum(1 - (after.error / before.error) ** 2, 0)))
        start, weights = DifferenceEstimate(sample.log_unit, 0.0, 0.0, 0.0, len(u)), points.weights
        if len(stages) == 1:
            predicted = whole(sample).stakes * sample.prediction.chance
            revised, weights = predicted.copy(), points.stakes
            revised[points.rows] = sample.weights[points.rows] * after.chance
            variances = sample.variance_of(revised), sample.variance_of(predicted)
            value = float(predicted.sum())
            start = DifferenceEstimate(sample.log_unit, value, *variances, len(u), predicted=value)
            if not after.error.any():  # no later emulator can change it, so its points need not be kept
                u, known = u[:0], {}
        return cls(
            stages, points, u, known, weights * before.chance, points.weights * after.chance, settled, start
        )

    @property
    def estimate(self) -> DifferenceEstimate:
        """The probability if it is a first phase, and else the change in that."""
        changes, start = self.after - self.before, self.start
        expected = self.share_settled * self.points.expected
        # A sample variance says nothing of disagreements that happened not to turn up.
        variance = start.variance + self.points.variance(changes) + UNSEEN * expected
        value = start.value + float(changes.sum())
        if start.predicted and value > 0:
            # The more failure lies where none was predicted, the more of it these calls have passed over.
            variance *= 1 + min(self.after[self.points.signed_u > 0].sum() / value, 1.0)
        return replace(start, value=value, variance=variance, expected=start.expected + expected)

    def seen_by(self, emulator: Emulator, finest: Stage) -> "Phase":
        """Return it with a later emulator's chances, which knows more of the gaps.

        Those that the whole sample had stay as they were, since they cancel whatever they are.
        """

        def terms(stages: Sequence[Stage]) -> Array:
            known = {source: self.known[source] for stage in stages for source in stage}
            return self.points.weights * emulator.predict(self.u, known, unseen=True).chance

        return replace(
            self,
            before=self.before if len(self.stages) == 1 else terms(self.stages[:-1]),
            after=self.after if self.stages[-1] == finest else terms(self.stages),
        )


def whole(sample: ImportanceSample) -> Subsample:
    """Return all of a sample, ready to be thinned."""
    heaviest = HEAVIEST * float(np.average(sample.weights, weights=predicted_failures(sample.prediction)))
    return Subsample.whole(sample.weights, sample.prediction.signed_u, heaviest)
