"""Runs every combination of a study."""

import hashlib
import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from ..common import checks
from ..common.types import FilePath
from ..errors import ConvergenceError, ModelError, UnreliableEstimateWarning
from ..evaluation.identity import fingerprint
from ..evaluation.memo import identities
from ..evaluation.released_forms import FORMS, Form
from ..problem.hierarchy import FidelityHierarchy
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.system import System
from ..results import records
from ..results.result import Result
from .record import Outcome, Record
from .table import Study

_FORMAT = "mfrare-study-run"


def run(
    methods: Mapping[str, Callable[..., Result | Outcome]],
    problems: Mapping[str, Problem],
    *,
    hierarchies: Mapping[str, FidelityHierarchy | Callable[[Problem], FidelityHierarchy]] | None = None,
    references: Mapping[str, float] | None = None,
    budgets: Iterable[float] | Mapping[str, Iterable[float]] | None = None,
    seeds: int | Iterable[int] = 40,
    folder: FilePath | None = None,
    n_jobs: int | None = None,
) -> Study:
    """Run each method on each problem, at each budget, with each seed.

    Parameters
    ----------
    methods : dict
        By name, functions ``method(problem, rng=seed)``; fix their options with `functools.partial`.
    problems : dict
        By name.
    hierarchies : dict, optional
        By name, hierarchies to put in the place of a problem's own, or functions of the problem that give
        one, such as ``lambda problem: problem.hierarchy[-1:]``. Each method runs on each of them, under
        the name "METHOD on NAME".
    references : dict, optional
        True probabilities, by problem. Without one, a method's error is its spread about its own mean.
    budgets : list or dict, optional
        One list for all problems, or one for each. A value is passed as ``budget=`` to a method that
        has that argument, and otherwise as ``samples=``.
    seeds : int or list of int
        A number n means 0 to n − 1.
    folder : path, optional
        Where each finished run is saved. A rerun skips those whose method and problem are unchanged,
        by the fingerprint that a store uses.
    n_jobs : int, optional
        joblib workers, each of which takes whole runs.

    Returns
    -------
    Study
        A run that raises `ConvergenceError` or `ModelError` is recorded as such, and tried again next time.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=5)
    >>> study = mf.study.run({"lais": mf.lais}, {"sum": problem}, references={"sum": 2.035e-4}, seeds=5)
    >>> study.table()[0].rmse < 0.05
    True
    """
    import joblib

    if not isinstance(methods, Mapping) or not methods or not all(map(callable, methods.values())):
        raise TypeError("methods must be a non-empty dict of functions")
    if (
        not isinstance(problems, Mapping)
        or not problems
        or not all(isinstance(p, Problem) for p in problems.values())
    ):
        raise TypeError("problems must be a non-empty dict of Problem objects")
    known = {
        name: checks.number(f"references[{name!r}]", p, 0, 1 + 1e-12)
        for name, p in (references or {}).items()
    }
    chosen = (
        [checks.count("each seed", s, 0) for s in seeds]
        if isinstance(seeds, Iterable)
        else range(checks.count("seeds", seeds))
    )
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError("seeds must be one or more different numbers")
    if not isinstance(budgets, Mapping):
        budgets = dict.fromkeys(problems, [math.nan] if budgets is None else list(budgets))
    if missing := [name for name in problems if name not in budgets]:
        raise ValueError(f"budgets has no entry for {missing[0]!r}")
    if (unknown := [name for name in known if name not in problems]) and not set(problems) <= set(known):
        raise ValueError(f"references names {unknown[0]!r}, which is not among the problems {list(problems)}")
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)

    jobs = []
    for problem_name, given in problems.items():
        sizes = list(budgets[problem_name])
        for (name, method), (suffix, problem) in product(
            methods.items(), _variants(given, hierarchies).items()
        ):
            method_name = f"{name}{suffix}" if suffix else name
            known_as = _identities(method, problem) if folder is not None else []
            for budget in sizes:
                options = {} if math.isnan(budget) else {_size_argument(method_name, method): budget}
                for seed in chosen:
                    blank = Record(
                        method_name, problem_name, float(budget), seed, Outcome(math.nan, math.nan), 0.0
                    )
                    path = None if folder is None else _file_of(blank, known_as, Path(folder))
                    jobs.append((blank, path, method, problem, options))
    saved = [records.read(path, Record, _FORMAT) if path and path.exists() else None for _, path, *_ in jobs]
    fresh = iter(
        joblib.Parallel(n_jobs)(
            joblib.delayed(_one)(*job) for job, done in zip(jobs, saved, strict=True) if not done
        )
    )
    return Study([done or next(fresh) for done in saved], known)


def _variants(problem: Problem, hierarchies: Mapping[str, Any] | None) -> dict[str, Problem]:
    """Return the problem on each hierarchy, by what that adds to a method's name."""
    if hierarchies is None:
        return {"": problem}
    if not isinstance(hierarchies, Mapping) or not hierarchies:
        raise TypeError("hierarchies must be a non-empty dict")
    variants = {}
    for name, given in hierarchies.items():
        own = given(problem) if callable(given) and not isinstance(given, Model) else given
        if not isinstance(own, FidelityHierarchy):
            raise TypeError(
                f"hierarchies[{name!r}] must be a FidelityHierarchy, or give one, not {own!r:.80}"
            )
        variants[f" on {name}"] = problem.with_model(own)
    return variants


def _size_argument(name: str, method: Callable[..., Any]) -> str:
    parameters = inspect.signature(method).parameters
    for argument in ("budget", "samples"):
        if argument in parameters:
            return argument
    raise ValueError(f"budgets were given, but method {name!r} takes neither budget nor samples")


def _file_of(record: Record, known_as: list[str], folder: Path) -> Path:
    """Return the file that holds a run under any of these identities, or else that for the first of them."""
    keys = [repr((record.method, record.problem, record.budget, record.seed, own)) for own in known_as]
    files = [folder.absolute() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json" for key in keys]
    return next((file for file in files if file.exists()), files[0])


def _identities(method: Callable[..., Any], problem: Problem) -> list[str]:
    """Identify the models as a store would, with all else that decides a run, in each release's form."""
    try:
        return [
            fingerprint((method, problem.inputs, *_event_identity(problem, form)), form) for form in FORMS
        ]
    except TypeError as error:
        raise ValueError(
            f"folder cannot tell whether the method {method!r} has changed, as {error}"
        ) from None


def _event_identity(problem: Problem, form: Form) -> tuple[Any, list[Any]]:
    """Return how the parts combine, and the parts. Saved studies rest on this form."""
    if isinstance(problem, System):
        parts = [
            _event_identity(part, form) if isinstance(part, System) else _event_identity(part, form)[1][0]
            for part in problem.components.values()
        ]
        return problem.at_least if problem.kind == "k out of n" else problem.kind, parts
    models = [(identities(model, form), model.cost, model.on_error) for model in problem.hierarchy]
    limits = problem.event.limits
    if len(limits) == 1 and limits[0].entries is None:
        return None, [(problem.side, problem.threshold, models)]
    return None, [([(limit.entries, limit.side, limit.thresholds) for limit in limits], models)]


def _one(
    blank: Record, path: Path | None, method: Callable[..., Any], problem: Problem, options: dict[str, Any]
) -> Record:
    started = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnreliableEstimateWarning)  # the table counts them
            got = method(problem, rng=blank.seed, **options)
    except (ConvergenceError, ModelError) as error:
        return replace(blank, seconds=time.perf_counter() - started, error=f"{type(error).__name__}: {error}")
    if isinstance(got, Result):
        got = _outcome(got)
    if not isinstance(got, Outcome):
        raise TypeError(f"method {blank.method!r} returned {type(got).__name__}, not a Result or an Outcome")
    record = replace(blank, outcome=got, seconds=time.perf_counter() - started)
    if path is not None:
        records.write(path, records.dump(record, {}, _FORMAT))
    return record


def _outcome(result: Result) -> Outcome:
    interval = (math.nan, math.nan) if result.approximation else result.confidence_interval()
    counts = result.calls, result.gradient_calls
    build_cost = float(
        sum(cost for cost, *calls in zip(result.build_costs, *counts, strict=True) if any(calls))
    )
    return Outcome(
        result.probability, result.cost, *interval, result.reliable, *counts, build_cost, result.warnings
    )
