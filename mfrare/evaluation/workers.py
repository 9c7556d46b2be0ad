"""Runs the pieces of a batch, in this process or in joblib's workers."""

import copy
import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from numbers import Integral
from typing import Any

from ..adapters.command import Command
from ..common.types import Array
from ..errors import ModelError
from ..problem.calling import Outcome, call
from ..problem.layout import Layout
from ..problem.model import Model
from .parcel import Parcel, Surroundings

# A round trip to joblib's workers takes about 10 ms, so a shorter batch than this gains nothing.
_WORTH_SHIPPING_SECONDS = 0.05

Task = tuple[int, Array]

# A lock for each function that this process has called, by its id.
_turns: dict[int, AbstractContextManager] = {}


class Workers:
    """Decides where one model's calls run. Timing picks the place, and never affects a value."""

    def __init__(self, model: Model, n_jobs: int | None, finest: bool) -> None:
        if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral)):
            raise TypeError(f"n_jobs must be a whole number or None, not {n_jobs!r}")
        if n_jobs == 0:
            raise ValueError("n_jobs must not be 0; use 1 for no workers or -1 for all cores")
        import joblib  # here, since it would add a sixth to the time of importing mfrare

        backend, configured = joblib.parallel.get_active_backend()
        self._n_jobs = int(n_jobs) if n_jobs is not None else configured or backend.default_n_jobs
        self._streams = backend.supports_return_generator
        self._parallel = self._n_jobs != 1
        self._vectorized, self._thread_safe = model.vectorized, model.thread_safe
        self._always_ship = finest and not model.vectorized
        self._parcels: dict[int, Parcel] = {}
        self._seconds = self._timed_calls = 0.0
        self._threads = getattr(backend, "supports_sharedmem", False)
        self._local_processes = isinstance(backend, joblib.parallel.LokyBackend)
        if self._parallel and not self._threads:
            self._check_pickling(model, finest)
        elif self._parallel and self._always_ship and not model.thread_safe:
            logging.getLogger("mfrare").warning(
                "mfrare: The threads will take turns. If they may all call the model at once, give it "
                "thread_safe=True."
            )

    @property
    def count(self) -> int:
        """How many pieces could run at once."""
        import joblib

        return joblib.effective_n_jobs(self._n_jobs) if self._parallel else 1

    def run(
        self,
        function: Callable,
        tasks: list[Task],
        layout: Layout,
        stop_early: bool,
        one_by_one: bool = False,
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield each task's key and outcome as it finishes; `one_by_one` forbids joblib to bundle them."""
        left = sum(len(x) for _, x in tasks)
        for position, (key, x) in enumerate(tasks):
            if self._parallel and self._worth_shipping(left):
                yield from self._ship(function, tasks[position:], layout, stop_early, one_by_one)
                return
            outcome = _in_turn(function, self._thread_safe, x, self._vectorized, layout, stop_early)
            self._seconds += outcome.seconds
            self._timed_calls += len(x)
            left -= len(x)
            yield key, outcome

    def _worth_shipping(self, calls: int) -> bool:
        return self._always_ship or self._seconds * calls > _WORTH_SHIPPING_SECONDS * self._timed_calls

    def _ship(
        self, function: Callable, tasks: list[Task], layout: Layout, stop_early: bool, one_by_one: bool
    ) -> Iterator[tuple[int, Outcome]]:
        import joblib
        from threadpoolctl import threadpool_limits

        guarded = self._local_processes and isinstance(function, Command)
        parallel = joblib.Parallel(
            self._n_jobs,
            return_as="generator_unordered" if self._streams else "list",
            batch_size=1 if one_by_one else "auto",
            backend=_sparing_solvers(joblib.parallel.get_active_backend()[0]) if guarded else None,
        )
        sent = function if self._threads else self._parcels.get(id(function)) or Parcel(function)
        job = joblib.delayed(_keyed_call)
        surroundings = Surroundings.here() if self._local_processes else None
        # joblib limits BLAS in worker processes, but threads share this one's.
        limit = max(joblib.cpu_count() // joblib.effective_n_jobs(self._n_jobs), 1)
        results: Iterable[tuple[int, Outcome]] = ()
        try:
            with threadpool_limits(limit) if self._threads else nullcontext():
                results = parallel(
                    job(key, sent, surroundings, self._thread_safe, x, self._vectorized, layout, stop_early)
                    for key, x in tasks
                )
                for result in results:  # noqa: UP028 (closed below, without joblib's warning)
                    yield result
        except Exception as error:
            if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                raise
            raise ModelError(
                "lost a worker process: the model crashed it, or it ran out of "
                "memory or was killed. With store=, a rerun goes on from here. "
                f"joblib says: {str(error).splitlines()[0]}"
            ) from error
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about tasks cancelled after an error
                getattr(results, "close", lambda: None)()

    def _check_pickling(self, model: Model, finest: bool) -> None:
        try:
            self._parcels = {
                id(f): Parcel(f)
                for f in (model.function, model.gradient, model.hessian_product)
                if f is not None
            }
        except Exception as error:
            if finest:
                raise TypeError(
                    f"the model cannot be sent to workers ({error}). Build it in each worker with "
                    "Model.from_factory(build), or use n_jobs=1."
                ) from None
            self._parallel = False


def _sparing_solvers(backend: Any) -> Any:
    """Return joblib's default backend, changed so that it stops a batch by killing the workers alone.

    It would kill their solvers too, and srun would then leave its job running. Their guardians do it gently.
    """
    sparing = copy.copy(backend)

    def abort_everything(ensure_ready: bool = True) -> None:
        # On seeing the first worker die, joblib would kill the others' solvers. It must wait for this lock.
        with getattr(sparing._workers, "_shutdown_lock", nullcontext()):  # noqa: SLF001
            for worker in multiprocessing.active_children():
                if worker.name.startswith("LokyProcess") and worker.pid:
                    with suppress(OSError):
                        os.kill(worker.pid, signal.SIGKILL)
                    worker.join()
        type(backend).abort_everything(sparing, ensure_ready)

    if hasattr(os, "fork"):  # as guardians need
        sparing.abort_everything = abort_everything
    return sparing


def _keyed_call(
    key: int, sent: Parcel | Callable, surroundings: Surroundings | None, *arguments: Any
) -> tuple[int, Outcome]:
    if surroundings is not None:
        surroundings.enter()
    try:
        function = sent.open() if isinstance(sent, Parcel) else sent
    except Exception as error:
        raise ModelError(f"could not be loaded in a worker: {error!r}. Try Model.from_factory.") from None
    return key, _in_turn(function, *arguments)


def _in_turn(function: Callable, thread_safe: bool, *arguments: Any) -> Outcome:
    """Make one call at a time in this process. A copy for each thread would share a library's state."""
    with nullcontext() if thread_safe else _turns.setdefault(id(function), threading.RLock()):
        return call(function, *arguments)
