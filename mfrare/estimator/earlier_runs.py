"""Runs of the finest level that the user already has, or that a cheap level was built from."""

from contextlib import suppress

import numpy as np

from ..common.outputs import output_names
from ..common.types import Array
from ..emulation import rows_among
from ..evaluation.evaluator import Evaluator
from ..evaluation.space import Space
from ..problem.problem import Problem
from ..surrogates.protocol import Surrogate
from ..surrogates.samples import Samples

# A run's inputs must come back from standard space to within this share of their spread, or of a
# constant's size. That allows for a table with six digits.
_TOLERANCE = 1e-5
# A run further out than this in any input, in standard deviations, could only distract the emulator.
_FURTHEST = 12.0
_UNUSABLE = (
    "lie outside the range of an input or a design variable, or differ in an input that is constant here"
)


def check_runs(runs: Samples, problem: Problem, columns: tuple[str, ...]) -> None:
    """Refuse runs that cannot be those of this problem's model, with these columns of inputs."""
    if not isinstance(runs, Samples):
        raise TypeError(f"runs must be a Samples, as in surrogates.Samples(x, y), not {type(runs).__name__}")
    if len(problem.event.solvers) > 1:
        raise ValueError("runs are those of one model, but this System has several")
    if runs.x.shape[1] != len(columns):
        names = ", ".join(columns)
        raise ValueError(
            f"runs have {runs.x.shape[1]} inputs, but the problem has {len(columns)}: {names:.200}"
        )


def building_runs(evaluator: Evaluator) -> Samples | None:
    """Return the most runs that one cheap level was built from, if they could be the finest level's."""
    problem, found = evaluator.problem, []
    for model in _surrogates(evaluator):
        if (runs := model.runs) and model.reads is None:
            with suppress(ValueError, IndexError):
                check_runs(runs, problem, problem.inputs.names)
                usable_runs(
                    standard_points(runs.x, evaluator.space), entry_margins(runs, evaluator.space, problem)
                )
                found.append(runs)
    return max(found, key=len, default=None)


def seen_by_levels(evaluator: Evaluator, runs: Samples) -> Array:
    """Return whether a cheap level was built from each of these runs."""
    built = [model.runs for model in _surrogates(evaluator) if model.runs]
    return np.any([np.zeros(len(runs)), *(rows_among(own.x, runs.x) >= 0 for own in built)], axis=0)


def _surrogates(evaluator: Evaluator) -> list[Surrogate]:
    return [runner.model for runner in evaluator.runners[:-1] if isinstance(runner.model, Surrogate)]


def standard_points(x: Array, space: Space) -> Array:
    """Return the rows of `x` in standard space, or NaN for those that these inputs could not have given."""
    with np.errstate(invalid="ignore"):
        u = space.inputs.to_standard(x)[:, space.random]
    usable = np.abs(u).max(axis=1) < _FURTHEST
    sizes = np.abs(x) + np.ptp(space.physical(np.outer([-1, 1], np.ones(space.dim))), axis=0)
    usable[usable] = (np.abs(space.physical(u[usable]) - x[usable]) <= _TOLERANCE * sizes[usable]).all(axis=1)
    return np.where(usable[:, None], u, np.nan)


def entry_margins(runs: Samples, space: Space, problem: Problem) -> list[Array]:
    """Return the margins of each limit state's entries. Of named outputs, the runs need only those read."""
    outputs = problem.hierarchy.finest.outputs
    names = output_names(outputs) if output_names(runs.outputs) else ()
    margins = []
    for limit in space.limits:
        columns = limit.columns(outputs)
        values = (
            runs.ordered_as(tuple(names[i] for i in columns))
            if names
            else runs.ordered_as(outputs)[:, columns]
        )
        margins.append(limit.margins(values))
    return margins


def usable_runs(u: Array, entries: list[Array]) -> tuple[Array, list[Array], str]:
    """Keep the runs that have a place in standard space, and add a note on them."""
    if not (usable := ~np.isnan(u).any(axis=1)).any():
        raise ValueError(f"all of the runs {_UNUSABLE}; their columns must be in the order of the inputs")
    left_out = "" if usable.all() else f" Another {(~usable).sum():,} were left out, as they {_UNUSABLE}."
    note = f"The emulator also learnt from {usable.sum():,} earlier runs.{left_out}"
    return u[usable], [own[usable] for own in entries], note


def contradicted(x: Array, miss: float) -> str:
    """Say that the model's output at one of the runs is not the one that was given."""
    return (
        f"The earlier runs were not used, because the model contradicts them: at the input "
        f"{np.array2string(x, precision=6, separator=', ', threshold=12)}, its output differs from theirs by "
        f"{miss:.3g}. Are they in other units, or from another version of the model?"
    )
