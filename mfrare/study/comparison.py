"""Measures whether each level of a hierarchy is worth having."""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import checks
from ..common.types import Array, FilePath, Seed
from ..display.text import aligned
from ..errors import ConvergenceError, UnreliableEstimateWarning
from ..estimator.questions.estimate import estimate
from ..evaluation.evaluator import Evaluator
from ..evaluation.event_level import EventLevel
from ..methods.form import form
from ..problem.hierarchy import FidelityHierarchy
from ..problem.inputs import Inputs
from ..problem.model import Model, columns_read
from ..problem.problem import Problem
from ..results.result import Result
from ..surrogates.designs import failure_centres
from .level_advice import advice, bias_and_correlation, probability_ratio

# A vectorized model is timed on growing batches, up to the size that methods use or this long.
_LARGEST_BATCH, _LONG_ENOUGH_SECONDS = 1000, 0.05
# A correlation needs so many points.
_FEWEST_SAMPLES = 3
# Finding failure gets this share of a budget, but at least the least that estimate takes.
_SEARCH_SHARE, _LEAST_SEARCH = 1 / 3, 20
# Without a budget it may take this much. It stops at this c.o.v., since only the place is wanted.
_UNBOUNDED_SEARCH, _ROUGH = 500, 0.2


@dataclass(frozen=True)
class LevelComparison:
    """One level against the finest.

    Attributes
    ----------
    name : str
    cost : float
        Of one call, in finest calls; 0 if undeclared.
    bias, correlation : float
        Mean difference from the finest output, and Pearson's correlation with it, over the inputs.
    bias_near_failure, correlation_near_failure : float
        The same around the failure regions.
    agreement : float
        Share of the points near failure on which it gives the finest level's verdict.
    broken : int
        Calls that raised or gave no finite number, and were left out.
    ratio : float
        About its failure probability over the finest's; NaN if the calls do not show it.
    pays : bool
        Whether it follows the next level closely enough for what it costs.
    """

    name: str
    cost: float
    bias: float
    correlation: float
    bias_near_failure: float
    correlation_near_failure: float
    agreement: float
    broken: int
    ratio: float = np.nan
    pays: bool = True


@dataclass(frozen=True)
class Comparison:
    """What `FidelityHierarchy.compare` returns; printing it gives a table.

    Attributes
    ----------
    levels : tuple of LevelComparison
    outputs, outputs_near_failure : ndarray
        Each level's outputs, with shape ``(levels, samples)``.
    threshold : float
    cost : float
        Of the comparison and its search for failure, in finest calls.
    finest_calls : int
        How many of those were calls of the finest level itself, gradients included.
    advice : tuple of str
        Which levels pay, and whether a coarser one would.
    """

    levels: tuple[LevelComparison, ...]
    outputs: Array
    outputs_near_failure: Array
    threshold: float
    cost: float
    finest_calls: int = 0
    advice: tuple[str, ...] = ()

    def __repr__(self) -> str:
        header = [
            "level",
            "cost",
            "bias",
            "correlation",
            "bias near failure",
            "correlation there",
            "P over finest's",
        ]
        rows = [
            [
                level.name + (f" ({level.broken} broke)" if level.broken else ""),
                f"{level.cost:.3g}" if level.cost else "free",
                f"{level.bias:.3g}",
                f"{level.correlation:.4f}",
                f"{level.bias_near_failure:.3g}",
                f"{level.correlation_near_failure:.4f}",
                f"{level.ratio:.3g}" if np.isfinite(level.ratio) else "-",
            ]
            for level in self.levels
        ]
        spent = f"This took {self.finest_calls:,} finest calls, and a cost of {self.cost:,.1f} in all."
        return "\n".join([aligned([header, *rows]), *self.advice, spent])


def profile(hierarchy: FidelityHierarchy, inputs: Inputs | Problem, samples: int, rng: Seed) -> list[Model]:
    """Return the levels with their measured seconds a point as costs."""
    inputs = inputs.inputs if isinstance(inputs, Problem) else inputs
    if not isinstance(inputs, Inputs):
        raise TypeError(f"inputs must be an Inputs or a Problem, not {type(inputs).__name__}")
    samples = checks.count("samples", samples)
    everywhere = inputs.sample(max(samples, _LARGEST_BATCH), rng)

    def seconds_a_point(model: Model) -> float:
        x = everywhere[:, columns_read(model, inputs)]
        model(x[:1])  # the first call may compile, or fill caches
        n = samples
        while True:
            started = time.perf_counter()
            model(x[:n])
            seconds = time.perf_counter() - started
            if not model.vectorized or n == len(x) or seconds > _LONG_ENOUGH_SECONDS:
                return max(seconds, 1e-9) / n
            n = min(5 * n, len(x))

    return [replace(model, cost=seconds_a_point(model)) for model in hierarchy]


def compare(
    hierarchy: FidelityHierarchy,
    problem: Problem,
    samples: int,
    near: Result | None,
    rng: Seed,
    n_jobs: int | None,
    store: FilePath | None,
    budget: float | None,
) -> Comparison:
    """Run every level on the same points, from the inputs and from around failure."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, which says where failure is, not {type(problem).__name__}"
        )
    samples, problem = checks.count("samples", samples, _FEWEST_SAMPLES), problem.with_model(hierarchy)
    left = np.inf if budget is None else checks.number("budget", budget, above=0)
    evaluator = Evaluator(problem, n_jobs, store=store)
    a_sample = 2 * sum(level.cost for level in evaluator.levels)
    to_start = evaluator.finest.calls_to_start
    for_search = 0 if near is not None else max(_LEAST_SEARCH, _SEARCH_SHARE * (budget or 0))
    if left < (least := for_search + to_start + _FEWEST_SAMPLES * a_sample):
        hint = "" if near is not None else ", or give an earlier result as near="
        raise ValueError(f"budget must be at least {np.ceil(least):g} to compare these levels{hint}")

    searches = []
    if near is None:
        options = {"rng": rng, "n_jobs": n_jobs, "store": store}
        searches.append(near := _locate_failure(problem, None if budget is None else for_search, options))
    if not near.importance:
        raise ConvergenceError("no failure was found to compare the levels near; check the threshold")
    search_cost = sum(search.cost for search in searches)
    samples = int(min(samples, (left - search_cost - to_start) / a_sample))

    with evaluator:
        generator = np.random.default_rng(evaluator.default_seed if rng is None else rng)
        u = generator.standard_normal((2 * samples, problem.inputs.dim))
        centres = failure_centres(problem.inputs, near, samples)
        beyond = (u[samples:] * centres).sum(axis=1) / (
            np.linalg.norm(centres, axis=1) + np.finfo(float).tiny
        )
        u[samples:] += centres
        space, finest = evaluator.space, evaluator.finest
        for level in evaluator.levels:  # a scale of its own would hide a level's bias
            if isinstance(level, EventLevel) and isinstance(finest, EventLevel):
                level.scales = finest.scales
        margins = np.array([level.margin(u[:, space.random], probing=True) for level in evaluator.levels])
    outputs = space.threshold + space.sign * margins
    usual, failing = outputs[:, :samples], outputs[:, samples:]
    near_failure, beta = margins[:, samples:], max(near.reliability_index, 1.0)
    verdicts = near_failure <= 0
    ratios = [probability_ratio(own, near_failure[-1], beyond, beta) for own in near_failure[:-1]]
    names, costs = zip(*((level.name, level.cost) for level in evaluator.levels), strict=True)
    pays, lines = advice(names, costs, near_failure)
    levels = tuple(
        LevelComparison(
            level.name,
            level.cost,
            *bias_and_correlation(usual[i], usual[-1]),
            *bias_and_correlation(failing[i], failing[-1]),
            float((verdicts[i] == verdicts[-1]).mean()),
            int((~np.isfinite(outputs[i])).sum()),
            [*ratios, 1.0][i],
            pays[i],
        )
        for i, level in enumerate(evaluator.levels)
    )
    finest_calls = evaluator.counts("value")[-1] + sum(s.calls[-1] + s.gradient_calls[-1] for s in searches)
    cost = evaluator.cost + search_cost
    return Comparison(levels, usual, failing, problem.threshold, cost, finest_calls, tuple(lines))


def _locate_failure(problem: Problem, budget: float | None, options: dict[str, Any]) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnreliableEstimateWarning)  # only the place is wanted
        if budget is None and not problem.inputs.discrete:
            with suppress(ConvergenceError):
                return form(problem, tolerance=0.05, **options)
        return estimate(problem, budget=budget or _UNBOUNDED_SEARCH, target_cv=_ROUGH, **options)
