"""What a run may spend, and what it has spent."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import checks
from ..common.types import Array
from .sources import Sources

# A batch of the difference estimator emulates several points for each call, so this bounds its memory.
LARGEST_BATCH = 4096
# The least budget on one level and with a cheap one, and the default ones without and with a target.
_LEAST, _LEAST_WITH_LEVELS, _USUAL, _CEILING = 20, 5, 2000, 100_000


@dataclass(frozen=True)
class Budget:
    """A `total` in finest calls, to be spent in multiples of `batch` until any `target_cv` is met.

    A batch that it cannot cover is `cut_short`, which ends the run. Nothing else depends on the total, so the
    calls of a smaller budget are the first calls of a larger one.

    Attributes
    ----------
    spent, spent_on_gradients : ndarray
        Each source's planned cost, which leaves out batches that were repeated because they broke.
    least_price : float
        That of the cheapest call.
    cost : float
        What the run has really cost.
    """

    total: float
    batch: int
    target_cv: float | None
    spent: Array
    spent_on_gradients: Array
    least_price: float
    cost: float = 0.0
    cut_short: bool = False

    @classmethod
    def checked(cls, total: float | None, batch: int, target_cv: float | None, sources: Sources) -> "Budget":
        """Return that of a user's arguments."""
        target = None if target_cv is None else checks.number("target_cv", target_cv, above=0)
        total = (_CEILING if target else _USUAL) if total is None else checks.number("budget", total)
        batch = checks.count("batch", batch, maximum=LARGEST_BATCH)
        nothing = np.zeros(len(sources))
        return cls(total, batch, target, nothing, nothing, min(map(sources.price, sources.stages)))

    def check_enough(self, sources: Sources, earlier: int, remark: str) -> None:
        """Refuse a total that is too small after so many `earlier` calls. A refusal adds the `remark`."""
        if self.total < (least := max((_LEAST_WITH_LEVELS if sources.cheap else _LEAST) - earlier, 0)):
            unless = "" if sources.cheap else f"; with a cheap level, {_LEAST_WITH_LEVELS} will do"
            unless = f", after {earlier:,} earlier ones" if earlier else unless
            refusal = f"budget must be at least {least} finest calls, not {self.total:g}{unless}"
            raise ValueError(f"{refusal}. {remark}" if remark else refusal)

    @property
    def exhausted(self) -> bool:
        """Whether it has run out."""
        return self.affordable(self.least_price) < 1

    def affordable(self, cost: float) -> int:
        """Return how many more things of this cost it covers."""
        rounding = 1e-12  # costs are sums of fractions, which must not round past the total
        left = 0.0 if self.cut_short else max(self.total - self.cost, 0.0)
        return int(left / max(cost, rounding) * (1 + rounding))

    def whole_batches(self, n: int) -> int:
        """Round a number of calls up to a multiple of the batch."""
        return -(-n // self.batch) * self.batch

    def charged(self, source: int, amount: float, *, for_gradients: bool = False) -> "Budget":
        """Return it with this added to a source's planned cost."""
        added = amount * (np.arange(len(self.spent)) == source)
        return replace(
            self, spent=self.spent + added, spent_on_gradients=self.spent_on_gradients + for_gradients * added
        )
