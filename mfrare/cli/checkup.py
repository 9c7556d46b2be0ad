"""``mfrare check``: a few calls that show whether a problem is wired up as its author meant."""

import textwrap
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..common.outputs import output_labels
from ..common.types import Array, FilePath
from ..errors import ModelError
from ..evaluation.evaluator import Evaluator
from ..evaluation.reading import Reading
from ..problem.layout import Layout
from ..problem.problem import Problem

# An input by itself is moved so many standard deviations, and all inputs together this far from the median.
_FAR, _FAR_TOGETHER = 3.0, 4.5
# Each input takes a call, so only the first so many are tried.
_MOST_INPUTS = 30
# So many inputs or outputs are shown on a line.
_SHOWN = 6

Show = Callable[[str], None]


class _Call(NamedTuple):
    """A call's `outputs`, or None if it broke, and its `seconds`."""

    outputs: Array | None
    seconds: float


def check_problem(problem: Problem, levels: Sequence[int] | None, store: FilePath | None, show: Show) -> bool:
    """Report on these levels, or on all, and return whether each of them works at the median."""
    evaluator = Evaluator(problem, progress=False, store=store)
    depth = max(map(len, evaluator.solvers))
    if unknown := [level for level in levels or () if not 0 <= level < depth]:
        raise ValueError(f"there is no level {unknown[0]}; they go from 0 to {depth - 1}")
    tried = min(evaluator.space.dim, _MOST_INPUTS)
    show(f"Failure is {problem.describe()}. Each level gets {tried + 3} to {2 * tried + 3} calls.")
    with evaluator:
        readings = [own for solver in evaluator.solvers for own in solver]
        work = [_check_level(own, show) for own in readings if not levels or own.runner.index in levels]
    return all(work)


def _check_level(reading: Reading, show: Show) -> bool:
    space, runner = reading.space, reading.runner
    if reading.growth and reading.growth.reduced is runner:
        show(f"\n{runner.label}\n  It grows during a run, so there is nothing to try yet.")
        return True
    median = space.physical(np.zeros(space.dim))
    show(f"\n{runner.label}\n  median input: {_pairs(space.inputs.names, median)}")
    if preview := runner.connection.preview(median):
        show(textwrap.indent(preview, "  "))
    together = np.full(space.dim, _FAR_TOGETHER / np.sqrt(space.dim))
    high, low = space.physical(together), space.physical(-together)
    columns = space.random[:_MOST_INPUTS]

    def moved(column: int, z: float) -> Array:
        """Only this input moves, whatever it is correlated with."""
        x = median.copy()
        x[column] = space.quantiles(z)[np.searchsorted(space.random, column)]
        return x

    runner.connection.request(np.array([median, high, low, *(moved(own, _FAR) for own in columns)]))
    if (centre := _call(reading, "median", median, show)).outputs is None:
        show("  The median input breaks, so nothing more was tried.")
        return False

    calls = [
        centre,
        _call(reading, "all inputs high", high, show),
        _call(reading, "all inputs low", low, show),
    ]
    idle = []
    for column in columns:
        for z in (_FAR, -_FAR):  # an input that is idle above may matter below
            x, name = moved(column, z), space.inputs.names[column]
            calls.append(_call(reading, f"{name} = {x[column]:.5g}", x, show))
            if not np.array_equal(calls[-1].outputs, centre.outputs):  # type: ignore[arg-type]
                break
        else:
            idle.append(name)

    seconds = [call.seconds for call in calls]
    show(f"  {len(calls)} calls took {np.median(seconds):.3g} s each, and at most {max(seconds):.3g} s.")
    if broken := sum(call.outputs is None for call in calls):
        show(f"  {broken} of them broke.")
    show(
        f"  No effect on the outputs: {', '.join(idle)}."
        if idle
        else "  Every input that was tried has an effect."
    )
    if space.dim > _MOST_INPUTS:
        show(f"  Only the first {_MOST_INPUTS} of {space.dim:,} inputs were tried.")
    return True


def _call(reading: Reading, title: str, x: Array, show: Show) -> _Call:
    runner, started = reading.runner, time.perf_counter()
    try:
        y = runner.evaluate(
            "value", runner.model.function, x[None, reading.taken], Layout(runner.model.outputs), strict=True
        )
    except ModelError as error:
        if runner.connection.calls_file:  # the user has rows to fill in or to mend
            raise
        said = str(error) if error.input is None else str(error).rpartition("\n")[0]  # without the advice
        show(f"  {title}: BROKE\n{textwrap.indent(said, '    ')}")
        return _Call(None, time.perf_counter() - started)
    seconds = time.perf_counter() - started
    names = output_labels(runner.model.outputs)
    reaches = any((margins <= 0).any() for margins in reading.read(y))
    show(f"  {title}: {_pairs(names, y[0])} ({seconds:.3g} s{', past a threshold' if reaches else ''})")
    return _Call(np.nan_to_num(y[0]), seconds)


def _pairs(names: Sequence[str], values: Array) -> str:
    shown = ", ".join(f"{name} = {value:.7g}" for name, value in zip(names[:_SHOWN], values, strict=False))
    return shown + (
        f", ... ({len(values):,} in all, from {values.min():.5g} to {values.max():.5g})"
        if len(values) > _SHOWN
        else ""
    )
