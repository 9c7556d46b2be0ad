"""Opens a problem for a method: its levels, and the count of what they have cost."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from os import PathLike
from typing import Self

from .._types import FilePath
from ..problem.problem import Problem
from ..problem.system import System
from .level import Level, ModelLevel
from .progress import Progress
from .runner import Runner
from .space import Space
from .store import Store
from .system import SystemLevel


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
        self._progress, self._n_jobs = Progress(progress), n_jobs
        self.space = Space(problem)
        self.runners: list[Runner] = []
        # Each limit state's own levels.
        self.hierarchies: list[list[ModelLevel]] = []
        self.levels: list[Level] = [
            *(self._system(problem) if isinstance(problem, System) else self._open(problem, self.space))
        ]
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

    def _open(
        self, problem: Problem, space: Space, component: str = "", share: float = 1.0
    ) -> list[ModelLevel]:
        hierarchy = problem.hierarchy
        runners = [Runner(hierarchy, index, self._n_jobs, self._progress) for index in range(len(hierarchy))]
        for runner in runners if component else ():
            runner.name, runner.label = f"{component}: {runner.name}", f"{component}, {runner.label}"
            runner.cost *= share
        self.runners += runners
        self.hierarchies.append([ModelLevel(runner, space) for runner in runners])
        return self.hierarchies[-1]

    def _system(self, system: System) -> list[SystemLevel]:
        """Align the hierarchies at their finest levels; a short one repeats its cheapest."""
        costs = {name: problem.hierarchy.finest.cost or 1.0 for name, problem in system.components.items()}
        opened = [
            self._open(p, Space(p), name, costs[name] / sum(costs.values()))
            for name, p in system.components.items()
        ]
        depth = len(system.hierarchy)
        return [
            SystemLevel(
                i, [own[max(len(own) - depth + i, 0)] for own in opened], system.kind == "series", self.space
            )
            for i in range(depth)
        ]
