"""How much each level can still be called."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...evaluation.evaluator import Evaluator
from ...evaluation.level import Level

# A cheap level, even a free one, is called at most this often in a run.
MOST_CHEAP_CALLS = 200_000


class SpentError(Exception):
    """A stage has used its allowance."""


class Budget:
    """Holds an evaluator's cost under a limit, and lends parts of it to stages."""

    def __init__(self, evaluator: Evaluator, total: float, plan: float) -> None:
        self.evaluator, self.total, self.plan = evaluator, total, plan
        self._limit = total
        for level in evaluator.levels:
            for each in (level, *level.branches):
                each.permit = self._permit

    @property
    def left(self) -> float:
        """Cost that may still be spent in the present stage."""
        return self._limit - self.evaluator.cost

    def calls(self, level: Level, cost: float = math.inf) -> int:
        """Return how many calls of a level `cost` buys, within what is left."""
        bought = min(cost, self.left) / max(level.price, 1e-300)
        if level.index < self.evaluator.finest.index and level in self.evaluator.levels:
            # Planning as if a free level had a small price spreads its calls over the stages.
            bought = min(bought, cost / self.plan * 3 * MOST_CHEAP_CALLS, MOST_CHEAP_CALLS - level.calls)
        return max(int(bought * (1 - 1e-12) + 1e-9), 0)

    @contextmanager
    def allowance(self, cost: float) -> Iterator[None]:
        """Run a stage, and cut it short quietly where it would spend more than `cost`."""
        outer, self._limit = self._limit, min(self._limit, self.evaluator.cost + cost)
        try:
            with suppress(SpentError):
                yield
        finally:
            self._limit = outer

    def _permit(self, level: Level, calls: int) -> None:
        if calls > self.calls(level):
            raise SpentError
        # A vectorized call that raises is repeated point by point, which the end of the budget cannot cover.
        tight = 2 * calls * level.cost > self.total - self.evaluator.cost
        for runner in level.runners:
            runner.singly = tight and runner.model.on_error != "raise"
