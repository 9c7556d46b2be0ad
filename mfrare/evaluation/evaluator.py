"""Opens a problem for a method: its levels, and the count of what they have cost."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from os import PathLike
from typing import Self

from .._types import FilePath
from ..problem.event import Gate, Solver
from ..problem.problem import Problem
from .event_level import EventLevel
from .level import Level, LimitLevel
from .progress import Progress
from .reading import Reading
from .runner import Runner
from .space import Space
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
        self._progress, self.space, self.event = Progress(progress), Space(problem), problem.event
        costs = [solver.hierarchy.finest.cost or 1.0 for solver in self.event.solvers]
        # Each solver's own levels, cheapest first.
        self.solvers = [
            self._open(solver, cost / sum(costs), n_jobs)
            for solver, cost in zip(self.event.solvers, costs, strict=True)
        ]
        self.runners = [reading.runner for readings in self.solvers for reading in readings]
        self.levels = [*self._aligned(self.event.gate)]
        self.finest = self.levels[-1]
        if store is not None and not isinstance(store, str | PathLike):
            raise TypeError(f"store must be a path, not {store!r}")
        self._store_path = store
        self.store: Store | None = None

    def counts(self, *kinds: str) -> tuple[int, ...]:
        """Return each model's total count of these kinds."""
        return tuple(sum(runner.counts[kind] for kind in kinds) for runner in self.runners)

    @property
    def cost(self) -> float:
        """Cost so far, in finest calls."""
        return sum((r.counts["value"] + r.counts["gradient"]) * r.cost for r in self.runners)

    def show_budget(self, budget: float) -> None:
        """Have the progress display follow the cost, in place of each batch."""
        self._progress.follow_budget(
            budget, lambda: (self.cost, sum(r.counts["reused"] * r.cost for r in self.runners))
        )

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
            if self._store_path is not None:
                self.store = stack.enter_context(closing(Store(self._store_path)))
                for runner in self.runners:
                    runner.remember_in(self.store)
                    if runner.memo is not None:
                        stack.callback(runner.memo.close)
            stack.enter_context(closing(self._progress)).open()
            self._opened = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()

    def _open(self, solver: Solver, share: float, n_jobs: int | None) -> list[Reading]:
        """Return a solver's levels, whose finest has this `share` of a finest call's cost."""
        hierarchy = solver.hierarchy
        runners = [Runner(hierarchy, index, n_jobs, self._progress) for index in range(len(hierarchy))]
        for runner in runners:
            runner.cost *= share
            if solver.name not in ("", runner.name):
                runner.name, runner.label = f"{solver.name}: {runner.name}", f"{solver.name}, {runner.label}"
        return [Reading(runner, self.space, solver.limits) for runner in runners]

    def _aligned(self, gate: Gate) -> Iterator[Level]:
        """Align the solvers at their finest levels; one with few levels repeats its cheapest."""
        depth = max(map(len, self.solvers))
        plain = len(self.space.limits) == 1 and all(len(own.columns[0]) == 1 for own in self.solvers[0])
        for index in range(depth):
            readings = [own[max(len(own) - depth + index, 0)] for own in self.solvers]
            name = readings[0].runner.name if len(readings) == 1 else f"level {index}"
            yield LimitLevel(readings[0], 0) if plain else EventLevel(index, name, readings, gate, self.space)
