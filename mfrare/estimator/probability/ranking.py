"""How well the emulator ranks draws from the prior that it never learns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from ...common.types import Array
from ...emulation import Emulator
from ..state import State

# With so many draws, a correlation near 0 is known to about 0.16. The emulator must have as many values.
DRAWS = 40
# Below this correlation, the difference estimator is as costly as chains and less safe.
ADEQUATE = 0.7
# So many finest calls show whether a cheap level is like it.
_CALLS_TO_BE_ALIKE = 3
# A margin that is typically more than so many of its own standard deviations has no part in failure.
_OUT_OF_REACH = 12.0


@dataclass(frozen=True)
class Holdout:
    """The draws `u`, each tested source's `margins` there, and its `best` rank correlation so far.

    So many `fits` have been ranked.
    """

    u: Array
    margins: Mapping[int, Array] = field(default_factory=dict)
    best: Mapping[int, float] = field(default_factory=dict)
    fits: int = 0

    def correlations(self, state: State, emulator: Emulator) -> dict[int, float]:
        """Return the emulator's rank correlation with each source that stands for a limit state."""
        found = {}
        for source in testable_sources(state, emulator):
            if source in self.margins and _can_be_ranked(actual := self.margins[source]):
                known, emulated = np.isfinite(actual), emulator.margin(source)
                predicted = emulated.mean(self.u[known]) if emulated else np.zeros(1)
                found[source] = (
                    float(stats.spearmanr(predicted, actual[known])[0]) if np.ptp(predicted) else 0.0
                )
        return found


def testable_sources(state: State, emulator: Emulator) -> list[int]:
    """Return the roots that have had enough calls. Noise spoils ranks, but chains would do no better.

    A cheap level must first have shown that the finest is like it.
    """
    roots = []
    for source in () if state.calls.noisy else state.sources.finest:
        emulated = emulator.margin(source)
        alike = emulated and emulated.guided and state.count >= _CALLS_TO_BE_ALIKE
        roots += [root for root in emulator.roots(source) if emulated and (alike or root == source)]
    return [source for source in roots if len(state.calls[source].u) >= DRAWS]


def _can_be_ranked(margins: Array) -> bool:
    """Ranks say little of a margin that is mostly tied, and chains could not descend it either."""
    known = margins[np.isfinite(margins)]
    varies = len(np.unique(known)) > len(margins) / 2
    return varies and abs(np.median(known)) < _OUT_OF_REACH * known.std()
