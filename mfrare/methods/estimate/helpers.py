"""Which cheap level, if any, screens the samples between the emulator and the finest, and how many."""

from collections.abc import Sequence

import numpy as np

from ...evaluation.level import Level
from .budget import Budget
from .emulator import CorrectedLevel, Emulator
from .rounds import Helper
from .training import TrainingSet

# With an error under this, the emulator needs no help.
_NEAR_EXACT = 0.005
# A level must bring the standard error at equal cost down to this share; one of a third the cost cannot.
_WORTHWHILE, _DEAREST = 0.8, 0.3
# A level this cheap gets another hearing after every round.
_NEARLY_FREE = 0.01
# The most of a round that a helper may take.
_LARGEST_SHARE = 0.35


class Helpers:
    """The cheap levels that may still pay."""

    def __init__(self, levels: Sequence[Level], budget: Budget) -> None:
        *cheap, self._finest = levels
        self._candidates, self._budget = [level for level in cheap if level.cost < _DEAREST], budget
        self._chosen: tuple[Level, CorrectedLevel] | None = None

    def choose(self, emulator: Emulator, training: TrainingSet) -> None:
        """Keep the level that saves most, if any does."""
        best, self._chosen = _WORTHWHILE, None
        for level in self._candidates if emulator.errors.max() > _NEAR_EXACT else ():
            most = self._budget.calls(level, 0.03 * self._budget.plan)
            if (margins := training.margins_at(level, emulator.u, most)) is not None:
                corrected = CorrectedLevel(emulator, margins)
                if (ratio := np.sqrt(level.cost) + corrected.gain) < best:
                    best, self._chosen = ratio, (level, corrected)
        kept = self._chosen[0] if self._chosen else None
        self._candidates = [level for level in self._candidates if level.cost < _NEARLY_FREE or level is kept]

    def plan(self, cost: float, size: int) -> Helper | None:
        """Give each phase of a round calls in proportion to its error over the root of its price."""
        if self._chosen is None:
            return None
        level, corrected = self._chosen
        root = np.sqrt(level.price)
        share = min(root / (root + corrected.gain), _LARGEST_SHARE) if level.price else 1
        calls = min(self._budget.calls(level, cost * share), size)
        return (
            Helper(level, corrected, calls) if calls >= 2 * self._budget.calls(self._finest, cost) else None
        )
