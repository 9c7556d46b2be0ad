"""The probability given evidence. `probability/evidence` has the method."""

import numpy as np

from ...methods.support.run import Run
from ...problem.evidence import Observation
from ..acquisition import LEARNING, rank_on_holdout
from ..acquisition.evidence import learn_the_evidence
from ..probability.checks import Assessment
from ..state import State
from .question import Question

# Evidence with less than this chance more likely shows a mistake in the units, the inputs or the model.
_UNLIKELY = 1e-3


class GivenEvidence(Question):
    """Asks for the probability of the problem's event, given some `observations`."""

    # Chains know nothing of the likelihood, so the emulator is never given up.
    acquisitions = (rank_on_holdout, learn_the_evidence, *LEARNING)

    def __init__(self, observations: tuple[Observation, ...]) -> None:
        self.observations = observations

    def signature(self) -> list[float]:
        """Return what the limit states do not show."""
        return [number for own in self.observations for number in (own.sd, *own.gate.limits())]

    def survival_is_rarer(self, state: State) -> bool:
        """Return no, since that would turn the evidence round too."""
        return False

    def judge_the_evidence(self, run: Run, assessment: Assessment) -> None:
        """Say how likely each observation was, and doubt the answer if one was very unlikely."""
        state = assessment.state
        if not (updated := state.track.updated):
            return
        for own, chance in zip(self.observations, updated.chances(state.rng), strict=True):
            margins = np.column_stack([state.calls[source].margins[:1] for source in state.sources.finest])
            if np.isnan(chance) and (own.sd or own.gate.margin(margins)[0] <= 0):
                run.doubts.append(f"The evidence {own.words} was left out, as its output never varied.")
            elif chance < _UNLIKELY:
                run.doubts.append(
                    f"The evidence {own.words} is itself very unlikely: its chance is under {_UNLIKELY:g}, "
                    "by the inputs and any other evidence. The answer rests on their far tails. Check its "
                    "units, and whether the inputs or its error are too narrow."
                )
            elif not np.isnan(chance):
                what = "a measurement as far off as" if own.sd else "the evidence"
                run.notes.append(f"By the inputs alone, {what} {own.words} had a chance of {chance:.2g}.")
