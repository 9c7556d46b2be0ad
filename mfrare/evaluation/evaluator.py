"""Opens a problem for a method: its levels, and the count of what they have cost."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from os import PathLike
from typing import Any, Self

from ..adapters.connection import check_files_apart
from ..common.types import FilePath
from ..display.progress import Progress, Spending
from ..errors import StoreError
from ..problem.event import Event, Gate, Solver
from ..problem.growth import Growing
from ..problem.inputs import Inputs
from ..problem.model import names_read
from ..problem.problem import Problem
from ..problem.restated import solver_inputs
from .catalogue import check_order, earlier_forms
from .event_level import EventLevel
from .growth import Growth
from .level import Level, LimitLevel
from .memo import check_apart
from .reading import Reading
from .runner import Runner
from .space import Space
from .stopping import orderly_stop
from .store import Store


class Evaluator:
    """All levels of a problem, with their running cost. Use it as a context manager."""

    def __init__(
        self,
        problem: Problem,
        n_jobs: int | None = None,
        progress: bool | None = None,
        store: FilePath | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        self.progress = Progress(progress)
        self.problem, self.space = problem, Space(problem)
        costs = [solver.hierarchy.finest.cost or 1.0 for solver in self.event.solvers]
        # Each solver's own levels, cheapest first.
        self.solvers = [
            self._open(solver, inputs, cost / sum(costs), n_jobs)
            for solver, inputs, cost in zip(self.event.solvers, solver_inputs(problem), costs, strict=True)
        ]
        self.readings = [reading for readings in self.solvers for reading in readings]
        self.runners = [reading.runner for reading in self.readings]
        check_files_apart([runner.model.function for runner in self.runners])
        self.levels = [*self._aligned(self.event.gate)]
        self.finest = self.levels[-1]
        if store is not None and not isinstance(store, str | PathLike):
            raise TypeError(f"store must be a path, not {store!r}")
        self._store_path = store
        self.store: Store | None = None
        self.notes: list[str] = []

    @property
    def event(self) -> Event:
        """The solvers and limit states."""
        return self.problem.event

    @property
    def growths(self) -> list[Growth]:
        """That of each level that grows."""
        return [growth for readings in self.solvers if (growth := readings[-1].growth)]

    @property
    def dim(self) -> int:
        """The number of random inputs."""
        return self.space.dim

    @property
    def breaks_into_failure(self) -> bool:
        """Whether any finest call or earlier run has broken, and counted as a failure."""
        return any(own.model.on_error == "failure" and own.log.has_broken for own in self.finest.runners)

    def speak_of(self, problem: Problem) -> None:
        """Have the findings and the result be those of another problem, for which the calls were made."""
        self.problem, self.space = problem, Space(problem)

    def counts(self, *kinds: str) -> tuple[int, ...]:
        """Return each model's total count of these kinds."""
        return tuple(sum(runner.counts[kind] for kind in kinds) for runner in self.runners)

    @property
    def cost(self) -> float:
        """Cost so far, in finest calls."""
        return sum((r.counts["value"] + r.counts["gradient"]) * r.cost for r in self.runners)

    def give_margins(self, *, of_survival: bool) -> None:
        """Have the levels give those of failure, or of survival if each limit state has one entry."""
        self.space.complemented, gate = of_survival, self.event.gate
        self.levels = [*self._aligned(gate.complement() if of_survival else gate)]
        self.finest = self.levels[-1]

    def show_budget(self, budget: float) -> None:
        """Have the progress display follow the cost, in place of each batch."""

        def spending() -> Spending:
            replayed = sum(runner.counts["reused"] * runner.cost for runner in self.runners)
            return Spending(self.cost, replayed, self.counts("value", "gradient"))

        self.progress.follow_budget(budget, spending)

    @contextmanager
    def one_blas_thread(self) -> Iterator[None]:
        """Run a method's own algebra on one thread, and leave the models all that they had.

        On many small matrices, threads are slower, and make the rounding depend on the machine.
        """
        from threadpoolctl import ThreadpoolController

        blas = ThreadpoolController().select(user_api="blas")
        usual = {pool["prefix"]: pool["num_threads"] for pool in blas.info()}
        for runner in self.runners:
            runner.around_calls = partial(blas.limit, limits=usual)
        with blas.limit(limits=1):
            yield

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(orderly_stop(self._what_is_saved))
            if self._store_path is not None:
                self._open_store(self._store_path, stack)
            stack.enter_context(closing(self.progress)).open()
            self._opened = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._opened.__exit__(*exception)

    @property
    def default_seed(self) -> int | None:
        """The seed of a run that names none, if it is to go on later from the same calls."""
        if self.store is not None:
            return self.store.seed()
        return 0 if any(runner.connection.calls_file for runner in self.runners) else None

    def _open_store(self, path: FilePath, stack: ExitStack) -> None:
        """Open the store, and say what it holds before any call is paid for."""
        check_apart([runner.model for runner in self.runners])
        self.store = stack.enter_context(closing(Store(path)))
        for runner in self.runners:
            runner.remember_in(self.store)
        memos = {own.runner.memo: own.names for own in self.readings if own.runner.memo is not None}
        for memo, names in memos.items():
            stack.callback(memo.close)
            self.notes += check_order(self.store, memo, names)
            with suppress(StoreError):  # the store may be read-only
                self.store.name_inputs(memo.numbers["value"], names)
        self.notes += earlier_forms(self.store, {memo: len(names) for memo, names in memos.items()})
        if any(function.width for function in self.store.functions()):
            counts = ", ".join(f"{memo.applicable():,} of {memo.name}" for memo in memos)
            for line in (f"Stored calls that apply: {counts or 'none'}.", *self.notes):
                logging.getLogger("mfrare").warning("mfrare: %s", line)

    def _what_is_saved(self) -> str:
        if self.store is None:
            return "No call was saved; with store=, or --store, a rerun goes on where it stopped."
        saved = sum(runner.memo.saved for runner in self.runners if runner.memo is not None)
        return f"{saved:,} new call(s) were saved in {self.store.path}; run the same line again to go on."

    def _open(self, solver: Solver, inputs: Inputs, share: float, n_jobs: int | None) -> list[Reading]:
        """Return a solver's levels, whose finest has this `share` of a finest call's cost."""
        hierarchy = solver.hierarchy
        runners = [
            Runner(
                hierarchy,
                index,
                len(names_read(hierarchy[index], inputs)),
                n_jobs,
                self.progress,
            )
            for index in range(len(hierarchy))
        ]
        for runner in runners:
            runner.cost *= share
            if solver.name not in ("", runner.name):
                runner.name, runner.label = f"{solver.name}: {runner.name}", f"{solver.name}, {runner.label}"
        readings = [Reading(runner, self.space, solver.limits, inputs) for runner in runners]
        for own in readings[:-1]:
            if isinstance(own.runner.model.function, Growing):
                own.growth = readings[-1].growth = Growth(own.runner, runners[-1])
        return readings

    def _aligned(self, gate: Gate) -> Iterator[Level]:
        """Align the solvers at their finest levels; one with few levels repeats its cheapest."""
        depth = max(map(len, self.solvers))
        plain = len(self.space.limits) == 1 and all(len(own.columns[0]) == 1 for own in self.solvers[0])
        for index in range(depth):
            readings = [own[max(len(own) - depth + index, 0)] for own in self.solvers]
            name = readings[0].runner.name if len(readings) == 1 else f"level {index}"
            yield LimitLevel(readings[0], 0) if plain else EventLevel(index, name, readings, gate, self.space)
