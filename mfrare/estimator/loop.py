"""The only code that pays for a call, and the only code that writes the state.

Questions and acquisitions speak to it in `messages`, and `rounds` says in which order they do.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.types import Array
from ..emulation import Coordinates, less
from ..evaluation.differences import borne_out, differences
from ..evaluation.level import Level
from ..methods.support.run import Run
from . import learning
from .earlier.gathered import Earlier
from .messages import (
    BuiltFrom,
    EventValues,
    Gradients,
    Grow,
    Reply,
    Request,
    Returned,
    SecondRun,
    Steps,
    Values,
)
from .renewal import renewed, stale_points
from .sources import levels_in_use
from .state import Focus, State


class Loop:
    """Holds the `state` and the run's models, and answers messages."""

    def __init__(self, run: Run, state: State) -> None:
        self._run, self._levels, self.state = run, levels_in_use(run), state
        self._growths = {
            source: growth
            for source in state.sources.one_for_each_model(state.sources.cheap)
            if (growth := self._levels[source].reading.growth)
        }
        for growth in run.growths:
            growth.start = None
        self._count_snapshots()

    def serve(self, steps: Callable[[State], Steps[Returned]]) -> Returned:
        """Answer each message of an acquisition or a question, and return what it returns."""
        messages: Any = steps(self.state)
        reply = None
        while True:
            try:
                message = messages.send(reply)
            except StopIteration as end:
                return end.value
            values, paid = np.empty(0), 0
            if isinstance(message, Request):
                values, paid = self._pay(message)
            elif isinstance(message, Grow):
                self._grow(message)
            elif isinstance(message, Focus):
                self.state = learning.aimed_at(self.state, message)
            else:
                self.state = learning.with_finding(self.state, message)
            reply = Reply(self.state, values, paid)

    def try_out(self, steps: Callable[[State], Steps[Returned]]) -> Returned:
        """Serve steps that make no call, and leave the state and the run's random numbers as they were."""
        before, self.state = self.state, replace(self.state, rng=np.random.default_rng(self.state.seed))
        returned = self.serve(steps)
        self.state = before
        return returned

    def take_in(self, earlier: Earlier) -> None:
        """Learn from earlier runs."""
        self.state = learning.with_earlier_runs(self.state, earlier.runs)
        self.state = learning.with_finding(self.state, BuiltFrom(earlier.built_from(self._run)))
        self._count_snapshots()

    def turn_to_survival(self, systems: Sequence[Coordinates]) -> None:
        """Have the levels and the state give the margins of survival."""
        self._run.give_margins(of_survival=True)
        self.state = learning.of_survival(self.state, systems)

    def _pay(self, request: Request) -> tuple[Array, int]:
        """Make the calls that the budget covers; return the values, padded with NaN, and their number."""
        match request:
            case Values():
                values = self._values(request)
            case Gradients():
                values = self._gradients(request)
            case SecondRun():
                values = self._second_run(request)
            case EventValues():
                values = self._event_values(request)
        for runner in self._run.runners:
            runner.check_that_it_works()
        self._count_snapshots()
        missing = len(np.atleast_2d(request.u)) - len(values)
        budget = replace(self.state.budget, cost=self._run.cost)
        self.state = replace(self.state, budget=replace(budget, cut_short=True) if missing else budget)
        return np.concatenate([values, np.full((missing, *values.shape[1:]), np.nan)]), len(values)

    def _values(self, request: Values) -> Array:
        sources, models = self.state.sources, self.state.sources.one_for_each_model(request.sources)
        cost = sum(self._levels[source].cost for source in models)
        if not (n := min(len(request.u), self.state.budget.affordable(cost))):
            return np.empty((0, len(request.sources)))
        aimed, strict = (np.broadcast_to(own, len(request.u))[:n] for own in (request.aimed, request.strict))
        u, entries = request.u[:n], dict[int, Array]()
        for reading in dict.fromkeys(level.reading for level in self._levels) if request.learn else ():
            u = reading.as_seen(u)
        for number, source in enumerate(models):
            to_come = n * sum(self._levels[own].cost for own in models[number:])
            self._guard_against_repeats(self._levels[source], to_come, probes_only=not aimed.any())
            by_limit = self._levels[source].reading.entry_margins(u, ~strict | (source in sources.cheap))
            entries |= zip(sources.sharing(source), map(self._offset, by_limit), strict=True)
            self._charge(source, n * sources[source].price, for_gradients=request.search)
        if request.learn:
            known = {source: margins[:n] for source, margins in request.known.items()}
            self.state = learning.with_values(
                self.state, replace(request, u=u, aimed=aimed, known=known), entries
            )
        return np.column_stack([entries[source].min(axis=1) for source in request.sources])

    def _gradients(self, request: Gradients) -> Array:
        level, price = self._levels[request.source], self.state.sources[request.source].gradient_price
        if not len(u := request.u[: self.state.budget.affordable(price)]):
            return u

        def margins(u: Array) -> Array:
            return level.reading.margins(u, probing=True)[0]

        self._guard_against_repeats(level, len(u) * price, probes_only=True)
        if level.has_gradient:
            gradients = level.reading.gradients(u, probing=True)
        else:
            gradients = differences(margins, u, values := margins(u), [level.reading])
            # A coarse mesh is often rough, and is not run twice.
            if request.source in self.state.sources.cheap:
                gradients = borne_out(margins, u, values, gradients, [level.reading])
        self._charge(request.source, len(u) * price, for_gradients=True)
        if request.learn:
            by_source = zip(self.state.sources.sharing(request.source), gradients.swapaxes(0, 1), strict=True)
            self.state = learning.with_gradients(self.state, u, dict(by_source))
        return gradients[:, level.column]

    def _second_run(self, request: SecondRun) -> Array:
        level = self._levels[request.source]
        if not self.state.budget.affordable(level.cost):
            return np.empty((0, len(level.reading.limits)))
        self._charge(request.source, self.state.sources[request.source].price)
        return self._offset(level.reading.repeated(request.u))[None]

    def _event_values(self, request: EventValues) -> Array:
        level = self._run.levels[request.level]
        if (n := min(len(request.u), self.state.budget.affordable(level.cost) - level.calls_to_start)) <= 0:
            return np.empty(0)
        self._guard_against_repeats(level, n * level.cost, probes_only=not request.strict)
        return level.margin(request.u[:n], probing=not request.strict)

    def _grow(self, request: Grow) -> None:
        """A level that has grown must give all of its new margins, so it grows only if they can be paid."""
        source, growth = request.source, self._growths[request.source]
        level, u = self._levels[source], stale_points(self.state, request)
        if self.state.budget.affordable(level.cost) < len(u):
            self.state = replace(self.state, budget=replace(self.state.budget, cut_short=True))
            return
        growth.grow(request.snapshots)
        self._guard_against_repeats(level, len(u) * level.cost, probes_only=True)
        by_limit = level.reading.entry_margins(u, probing=True)
        entries = dict(zip(self.state.sources.sharing(source), by_limit, strict=True))
        snapshots = np.array([own.u for own in growth.snapshots[: growth.used]])
        self.state = renewed(self.state, u, entries, snapshots)
        self._charge(source, len(u) * self.state.sources[source].price)
        self._count_snapshots()

    def _count_snapshots(self) -> None:
        counts = {source: (len(own.snapshots), own.used) for source, own in self._growths.items()}
        self.state = replace(self.state, snapshots=counts)

    def _offset(self, margins: Array) -> Array:
        return less(margins, self.state.focus.offset)

    def _charge(self, source: int, amount: float, *, for_gradients: bool = False) -> None:
        budget = self.state.budget.charged(source, amount, for_gradients=for_gradients)
        self.state = replace(self.state, budget=replace(budget, cost=self._run.cost))

    def _guard_against_repeats(self, level: Level, cost: float, probes_only: bool) -> None:
        """Calls that raise may be repeated, which the budget may not cover."""
        budget = self.state.budget
        for runner in level.runners:
            may_break = probes_only or runner.model.on_error != "raise" or runner.counts["failed"] > 0
            runner.singly = may_break and budget.affordable(cost) < 2
            whole = cost * (2 if runner.model.vectorized and not runner.singly else 1)
            left = replace(budget, cost=self._run.cost + whole)
            runner.spare_calls = left.affordable(level.cost)
