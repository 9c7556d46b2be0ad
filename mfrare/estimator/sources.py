"""What can be called. A source is one limit state on one level, and goes by its number.

A stage is the sources that are called together: those that read one cheap model, or all of the finest.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from ..evaluation.evaluator import Evaluator
from ..evaluation.level import LimitLevel
from ..multilevel.allocation import levels_to_use

# Even a free level takes time, so it is planned as if it cost this.
_LEAST_PRICE = 1e-5

Stage = tuple[int, ...]


@dataclass(frozen=True)
class Source:
    """One `limit` state, of so many `entries`, from the `model` of this number among the run's.

    That model lies so many levels `below` its finest.
    The prices are those of a value and of a gradient, which may take finite differences, for planning.
    """

    model: int
    below: int
    limit: int
    entries: int
    has_gradient: bool
    price: float
    gradient_price: float


class Sources(tuple[Source, ...]):
    """All sources. The finest ones are always called together, at a cost of 1."""

    @classmethod
    def of(cls, evaluator: Evaluator) -> "Sources":
        """Describe the levels in use, keeping nothing that could call them."""
        below = {
            own.runner: len(levels) - 1 - own.runner.index for levels in evaluator.solvers for own in levels
        }
        levels = levels_in_use(evaluator)
        return cls(_described(own, evaluator.runners.index(own.runner), below[own.runner]) for own in levels)

    @cached_property
    def by_limit(self) -> list[list[int]]:
        """For each limit state, its sources, cheapest first."""
        limits = sorted({source.limit for source in self})
        return [[number for number, own in enumerate(self) if own.limit == limit] for limit in limits]

    @cached_property
    def finest(self) -> Stage:
        """Each limit state's finest source."""
        return tuple(numbers[-1] for numbers in self.by_limit)

    @cached_property
    def cheap(self) -> list[int]:
        """All the others."""
        return [number for numbers in self.by_limit for number in numbers[:-1]]

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """All stages, cheapest first."""
        cheap = (self.sharing(source) for source in sorted(self.one_for_each_model(self.cheap)))
        return *sorted(cheap, key=self.price), self.finest

    def stage_of(self, source: int) -> Stage:
        """Return the stage to which a source belongs."""
        return next(stage for stage in self.stages if source in stage)

    def price(self, stage: Stage) -> float:
        """Return that of one call of a stage."""
        return sum(self[source].price for source in self.one_for_each_model(stage))

    def cheaper_than(self, source: int) -> list[int]:
        """Return the sources of the same limit state that come before this one."""
        return [own for own in self.by_limit[self[source].limit] if own < source]

    def finer_than(self, source: int) -> list[int]:
        """Return those that come after it."""
        return [own for own in self.by_limit[self[source].limit] if own > source]

    def finest_for(self, source: int) -> int:
        """Return the finest source of the same limit state."""
        return self.finest[self[source].limit]

    def sharing(self, source: int) -> Stage:
        """Return the sources that read the same runs as this one, in the order of their columns."""
        return tuple(number for number, own in enumerate(self) if own.model == self[source].model)

    def one_for_each_model(self, sources: Iterable[int]) -> list[int]:
        """Return the first of these sources among any that share their runs."""
        return [*dict.fromkeys(self.sharing(source)[0] for source in sources)]


def levels_in_use(evaluator: Evaluator) -> list[LimitLevel]:
    """Return the level behind each source."""
    return [
        LimitLevel(readings[number], column)
        for readings in evaluator.solvers
        for number in levels_to_use([own.runner.cost for own in readings])
        for column in range(len(readings[number].limits))
    ]


def _described(level: LimitLevel, model: int, below: int) -> Source:
    reading, price = level.reading, max(level.cost, _LEAST_PRICE)
    # It takes a run to tell which of several entries governs, and one to check a cheap level's differences.
    runs = (
        1 + any(len(own) > 1 for own in reading.columns)
        if level.has_gradient
        else level.dim + 1 + (below > 0)
    )
    entries = len(reading.columns[level.column])
    return Source(
        model, below, reading.limits[level.column], entries, level.has_gradient, price, price * runs
    )
