"""Tables of earlier runs in a model's own terms, and their places in standard space."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...common.outputs import output_count, output_names
from ...common.types import Array, Outputs
from ...emulation import first_rows
from ...evaluation.call_log import point_keys, thinned
from ...evaluation.reading import Reading
from ...evaluation.space import Space
from ...surrogates.samples import Samples

# A run's inputs must come back from standard space to within this share of their spread, or of a
# constant's size. That allows for a table with six digits.
_TOLERANCE = 1e-5
# A run further out than this in any input, in standard deviations, could only distract the emulator.
_FURTHEST = 12.0
# So many runs of a model are read. An emulator keeps far fewer.
_MOST_READ = 4096
UNUSABLE = (
    "lie outside the range of an input or a design variable, or differ in an input that is constant here"
)


class Maker(Enum):
    """Which model made some runs, as far as a fingerprint or a worksheet shows."""

    THIS_MODEL = auto()
    ANOTHER_MODEL = auto()
    UNKNOWN = auto()


class Table(NamedTuple):
    """The inputs `x` that a `reading`'s model got, and all its outputs `y`; NaN where those are unknown."""

    reading: Reading
    x: Array
    y: Array
    maker: Maker = Maker.UNKNOWN


class Placed(NamedTuple):
    """The usable rows of a `table`, their points `u`, and how many were `left_out` as unusable."""

    table: Table
    u: Array
    left_out: int


def check_columns(runs: Samples, names: Sequence[str]) -> None:
    """Refuse runs that do not have a column for each of these inputs."""
    if runs.x.shape[1] != len(names):
        listed = ", ".join(names)
        raise ValueError(
            f"runs have {runs.x.shape[1]} inputs, but the problem has {len(names)}: {listed:.200}"
        )


def all_outputs(runs: Samples, outputs: Outputs, needed: Array) -> Array:
    """Return a column for each of a model's `outputs`. The runs may lack named ones that are not `needed`."""
    if not (output_names(runs.outputs) and (names := output_names(outputs))):
        return runs.ordered_as(outputs)
    columns = [i for i, name in enumerate(names) if i in needed or name in runs.outputs]
    y = np.full((len(runs), output_count(outputs)), np.nan)
    y[:, columns] = runs.ordered_as(tuple(names[i] for i in columns))
    return y


def placed(tables: Sequence[Table], space: Space) -> list[Placed]:
    """Place tables, given cheapest first. Runs of several models at the same input get the very same point.

    Inputs that a model does not take are drawn at random.
    """
    rng, found = np.random.default_rng(0), list[Placed]()
    for table in reversed(tables):
        reading, finer = table.reading, np.vstack([np.empty((0, space.dim)), *(own.u for own in found)])
        points = dict(zip(point_keys(reading.seen(space.physical(finer))), finer, strict=True))
        table = _informative(table)
        rows = thinned(np.array([key in points for key in point_keys(table.x)], dtype=bool), _MOST_READ)
        x = reading.put_into(space.physical(rng.standard_normal((len(rows), space.dim))), table.x[rows])
        u = standard_points(x, space)
        u[~np.isclose(reading.seen(x), table.x[rows], rtol=_TOLERANCE, atol=0).all(axis=1)] = np.nan
        for row, key in enumerate(point_keys(table.x[rows])):
            u[row] = points.get(key, u[row])
        rows = rows[usable := ~np.isnan(u).any(axis=1)]
        found.append(Placed(table._replace(x=table.x[rows], y=table.y[rows]), u[usable], (~usable).sum()))
    return found[::-1]


def standard_points(x: Array, space: Space) -> Array:
    """Return the rows of `x` in standard space, or NaN for those that these inputs could not have given."""
    with np.errstate(invalid="ignore"):
        u = space.inputs.to_standard(x)[:, space.random]
    usable = np.abs(u).max(axis=1) < _FURTHEST
    sizes = np.abs(x) + np.ptp(space.physical(np.outer([-1, 1], np.ones(space.dim))), axis=0)
    usable[usable] = (np.abs(space.physical(u[usable]) - x[usable]) <= _TOLERANCE * sizes[usable]).all(axis=1)
    return np.where(usable[:, None], u, np.nan)


def _informative(table: Table) -> Table:
    """Leave out the runs that repeat another, lack an output that is read, or broke and give no verdict."""
    rows, runner = first_rows(np.hstack([table.x, table.y])), table.reading.runner
    x, missing = table.x[rows], np.isnan(table.y[rows])
    has_verdict = missing.all(axis=1) & (runner.model.on_error != "raise")
    # One with no inputs is kept, to be counted among those that are left out.
    rows = rows[has_verdict | ~missing[:, runner.needed].any(axis=1) | np.isnan(x).any(axis=1)]
    return table._replace(x=table.x[rows], y=table.y[rows])
