"""The models that the learner may call, what each has returned, and what is left of the budget."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._types import Array
from ..emulation.calls import Calls, Test
from ..emulation.emulator import Emulator
from ..evaluation.evaluator import Evaluator
from ..evaluation.level import ModelLevel

# A level must be this many times cheaper than the next one in use, or learning it costs more than it saves.
_CHEAPER_BY = 3.0
# Each level in use slows every prediction, and those far below the finest add little.
_MOST_LEVELS = 4
# Even a free level takes time, so it is planned as if it cost this.
_LEAST_PRICE = 1e-5
# A cheap level that leaves no more than this share of the finest's variance unexplained, at so many
# points, may spend as much as the finest. A worse one gets less in proportion, down to this share.
_CLOSE, _FEWEST_PAIRS, _LEAST_CREDIT = 0.01, 4, 0.08


class Sources:
    """Numbers the levels in use, of every limit state, and is the only thing that a run changes.

    A batch that the budget cannot cover is cut short, and ends the run. Nothing else depends on the
    budget, so the calls of a smaller budget are the first calls of a larger one.

    Attributes
    ----------
    components : list
        For each limit state, the numbers of its sources, cheapest first.
    finest, cheap : list of int
        Numbers of sources. The finest ones are always called together, at a cost of 1.
    calls : list of Calls
        Each source's training data.
    spent, spent_on_gradients : ndarray
        Each source's planned cost, which leaves out batches that were repeated because they broke.
    latest : list
        Each source's latest points, and how its emulator did on them.
    axes_probed : ndarray
        For each source, which inputs have been taken to which extreme by themselves.
    screened : set
        The cheap sources that have screened an audit.
    failures, given : int
        Finest calls that failed, and those that were made before the run.
    """

    def __init__(self, evaluator: Evaluator, budget: float, batch: int, series: bool) -> None:
        self._evaluator, self.budget, self.batch, self.series = evaluator, budget, batch, series
        self.space, self.dim = evaluator.space, evaluator.space.dim
        self.levels: list[ModelLevel] = []
        self.components: list[list[int]] = []
        for hierarchy in evaluator.hierarchies:
            used = _worth_using(hierarchy)
            self.components.append(list(range(len(self.levels), len(self.levels) + len(used))))
            self.levels += used
        self.finest = [numbers[-1] for numbers in self.components]
        self.cheap = [number for numbers in self.components for number in numbers[:-1]]
        self.calls = [Calls.none(self.dim) for _ in self.levels]
        self.spent, self.spent_on_gradients = np.zeros((2, len(self.levels)))
        self.latest: list[tuple[Array, Test | None]] = [(calls.u, None) for calls in self.calls]
        self.axes_probed = np.zeros((len(self.levels), 2 * self.dim), dtype=bool)
        self.screened: set[int] = set()
        self.failures, self.given, self._cut_short = 0, 0, False

    @property
    def count(self) -> int:
        """Finest calls so far."""
        return self.calls[self.finest[0]].count

    @property
    def aimed(self) -> int:
        """Finest calls that were aimed at the boundary."""
        return self.calls[self.finest[0]].aimed

    @property
    def tests(self) -> int:
        """Finest calls that were predicted before they were made, by each limit state that varies."""
        return min(filter(None, (self.calls[source].tests for source in self.finest)), default=0)

    @property
    def exhausted(self) -> bool:
        """Whether the budget has run out."""
        return self._cut_short or self._affordable(1.0) < 1

    def whole_batches(self, n: int) -> int:
        """Round a number of calls up to a multiple of the batch."""
        return -(-n // self.batch) * self.batch

    def price(self, source: int) -> float:
        """Return the cost of one call, for planning."""
        return max(self.levels[source].cost, _LEAST_PRICE)

    def gradient_price(self, source: int) -> float:
        """Return the cost of one gradient, which may take finite differences."""
        return self.price(source) * (1 if self.levels[source].has_gradient else self.dim + 1)

    def credit(self, source: int) -> float:
        """Return how much a cheap source may spend for each finest call, by how well the two agree."""
        finest = next(numbers[-1] for numbers in self.components if source in numbers)
        pairs = np.column_stack(
            [self.calls[finest].margins, self.calls[source].margins_at(self.calls[finest].u)]
        )
        pairs = pairs[np.isfinite(pairs).all(axis=1)]
        if len(pairs) < _FEWEST_PAIRS or not np.ptp(pairs, axis=0).all():
            return _LEAST_CREDIT
        unexplained = 1 - np.corrcoef((pairs / np.abs(pairs).max(axis=0)).T)[0, 1] ** 2
        return max(_CLOSE / max(unexplained, _CLOSE), _LEAST_CREDIT)

    def allowance(self, source: int) -> float:
        """Return how much more a cheap source has earned the right to spend."""
        return self.credit(source) * self.spent[self.finest].sum() - self.spent[source]

    def failed(self, margins: Array) -> Array:
        """Return the verdicts on the finest margins, which have a column for each limit state."""
        return (np.any if self.series else np.all)(margins <= 0, axis=1)

    def give(self, u: Array, margins: Array) -> None:
        """Take in finest calls that were made before the run."""
        (source,) = self.finest
        self.calls[source] = replace(self.calls[source].with_values(u, margins), count=0)
        self.given = len(u)
        self.failures += int((margins <= 0).sum())

    def call(
        self,
        sources: Sequence[int],
        u: Array,
        emulator: Emulator | None = None,
        aimed: Array | bool = False,
        strict: Array | bool = False,
        exact: bool = False,
    ) -> Array:
        """Call the sources at as many of the first rows as the budget covers; return a column for each.

        The `emulator` is tested on the calls. One that breaks gives NaN, or raises where `strict`.
        """
        cost = sum(self.levels[source].cost for source in sources)
        n = self._allow(len(u), cost)
        u, aimed, strict = u[:n], np.broadcast_to(aimed, len(u))[:n], np.broadcast_to(strict, len(u))[:n]
        margins = np.empty((n, len(sources)))
        for column, source in enumerate(sources if n else ()):
            level = self.levels[source]
            self._guard_against_repeats(level, n * cost, probes_only=not aimed.any())
            margins[:, column] = own = level.margin(u, probing=~strict | (source in self.cheap))
            ladder = emulator.ladder(source) if emulator else None
            test = ladder.tested(u, own) if ladder else None
            self.calls[source] = self.calls[source].with_values(u, own, test, aimed, exact)
            self.latest[source] = (u, test)
            self.spent[source] += n * self.price(source)
        if list(sources) == self.finest:
            self.failures += int(self.failed(margins).sum())
        return margins

    def differentiate(self, source: int, u: Array) -> None:
        """Add a source's gradients to its training data."""
        if len(u):
            self.calls[source] = self.calls[source].with_gradients(u, self.search_gradients(source, u))

    def search_gradients(self, source: int, u: Array) -> Array:
        """Return a source's gradients; NaN where they broke or the budget has run out."""
        return self._search(source, self.levels[source].gradient, u, self.gradient_price(source), u.shape)

    def search_margins(self, source: int, u: Array) -> Array:
        """Return a source's margins for a search, in the same way."""
        return self._search(source, self.levels[source].margin, u, self.price(source), (len(u),))

    def _search(
        self, source: int, function: Callable, u: Array, price: float, shape: tuple[int, ...]
    ) -> Array:
        values = np.full(shape, np.nan)
        if n := self._allow(len(u), price):
            self._guard_against_repeats(self.levels[source], n * price, probes_only=True)
            values[:n] = function(u[:n], probing=True)
            self.spent[source] += n * price
            self.spent_on_gradients[source] += n * price
        return values

    def _affordable(self, cost: float) -> float:
        rounding = 1e-12  # costs are sums of fractions, which must not round past the budget
        return np.floor((self.budget - self._evaluator.cost) / max(cost, rounding) * (1 + rounding))

    def _allow(self, n: int, cost: float) -> int:
        allowed = 0 if self._cut_short else int(np.clip(self._affordable(cost), 0, n))
        self._cut_short |= allowed < n
        return allowed

    def _guard_against_repeats(self, level: ModelLevel, cost: float, probes_only: bool) -> None:
        """A vectorized batch that raises is repeated point by point, which the budget may not cover."""
        runner = level.runner
        may_break = probes_only or runner.model.on_error != "raise" or runner.counts["failed"] > 0
        runner.singly = may_break and self._affordable(cost) < 2


def _worth_using(hierarchy: Sequence[ModelLevel]) -> list[ModelLevel]:
    used = [hierarchy[-1]]
    for level in reversed(hierarchy[:-1]):
        if _CHEAPER_BY * level.cost <= used[0].cost and len(used) < _MOST_LEVELS:
            used.insert(0, level)
    return used
