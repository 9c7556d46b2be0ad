"""Measures whether each level of a hierarchy is worth having."""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

from . import _checks
from ._summary import aligned
from ._types import Array, Seed
from .errors import ConvergenceError, UnreliableEstimateWarning
from .evaluation.evaluator import Evaluator
from .evaluation.event_level import EventLevel
from .methods.form import form
from .methods.mfce import mfce
from .problem.hierarchy import FidelityHierarchy
from .problem.inputs import Inputs
from .problem.model import Model
from .problem.problem import Problem
from .result import Result
from .surrogates.designs import failure_centres

# A vectorized model is timed on growing batches, up to the size that methods use or this long.
_LARGEST_BATCH, _LONG_ENOUGH_SECONDS = 1000, 0.05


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
    """

    name: str
    cost: float
    bias: float
    correlation: float
    bias_near_failure: float
    correlation_near_failure: float
    agreement: float
    broken: int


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
    """

    levels: tuple[LevelComparison, ...]
    outputs: Array
    outputs_near_failure: Array
    threshold: float
    cost: float

    def __repr__(self) -> str:
        header = [
            "level",
            "cost",
            "bias",
            "correlation",
            "bias near failure",
            "correlation there",
            "same verdict",
        ]
        rows = [
            [
                level.name + (f" ({level.broken} broke)" if level.broken else ""),
                f"{level.cost:.3g}" if level.cost else "free",
                f"{level.bias:.3g}",
                f"{level.correlation:.4f}",
                f"{level.bias_near_failure:.3g}",
                f"{level.correlation_near_failure:.4f}",
                f"{level.agreement:.0%}",
            ]
            for level in self.levels
        ]
        return aligned([header, *rows])


def profile(hierarchy: FidelityHierarchy, inputs: Inputs | Problem, samples: int, rng: Seed) -> list[Model]:
    """Return the levels with their measured seconds a point as costs."""
    inputs = inputs.inputs if isinstance(inputs, Problem) else inputs
    if not isinstance(inputs, Inputs):
        raise TypeError(f"inputs must be an Inputs or a Problem, not {type(inputs).__name__}")
    samples = _checks.count("samples", samples)
    x = inputs.sample(max(samples, _LARGEST_BATCH), rng)

    def seconds_a_point(model: Model) -> float:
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
) -> Comparison:
    """Run every level on the same points, from the inputs and from around failure."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, which says where failure is, not {type(problem).__name__}"
        )
    samples, generator = _checks.count("samples", samples, minimum=3), np.random.default_rng(rng)
    problem, search_cost = problem.with_model(hierarchy), 0.0
    if near is None:
        near = _locate_failure(problem, generator, n_jobs)
        search_cost = near.cost
    u = generator.standard_normal((2 * samples, problem.inputs.dim))
    if near.importance:
        u[samples:] += failure_centres(problem.inputs, near, samples)
    else:
        raise ConvergenceError("no failure was found to compare the levels near; check the threshold")

    with Evaluator(problem, n_jobs) as evaluator:
        space, finest = evaluator.space, evaluator.finest
        for level in evaluator.levels:  # a scale of its own would hide a level's bias
            if isinstance(level, EventLevel) and isinstance(finest, EventLevel):
                level.scales = finest.scales
        margins = np.array([level.margin(u[:, space.random], probing=True) for level in evaluator.levels])
    outputs = space.threshold + space.sign * margins
    usual, failing = outputs[:, :samples], outputs[:, samples:]
    verdicts = margins[:, samples:] <= 0
    levels = tuple(
        LevelComparison(
            level.name,
            level.cost,
            *_bias_and_correlation(usual[i], usual[-1]),
            *_bias_and_correlation(failing[i], failing[-1]),
            float((verdicts[i] == verdicts[-1]).mean()),
            int((~np.isfinite(outputs[i])).sum()),
        )
        for i, level in enumerate(evaluator.levels)
    )
    return Comparison(levels, usual, failing, problem.threshold, evaluator.cost + search_cost)


def _locate_failure(problem: Problem, rng: np.random.Generator, n_jobs: int | None) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnreliableEstimateWarning)  # only the place is wanted
        if not problem.inputs.discrete:
            try:
                return form(problem, rng=rng, n_jobs=n_jobs, tolerance=0.05)
            except ConvergenceError:
                pass
        return mfce(problem, rng=rng, n_jobs=n_jobs, samples=100)


def _bias_and_correlation(level: Array, finest: Array) -> tuple[float, float]:
    both = np.isfinite(level) & np.isfinite(finest)
    if not both.any():
        return np.nan, np.nan
    level, finest = level[both], finest[both]
    varies = np.ptp(level) > 0 and np.ptp(finest) > 0
    return float(np.mean(level - finest)), float(np.corrcoef(level, finest)[0, 1]) if varies else np.nan
