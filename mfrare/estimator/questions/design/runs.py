"""A user's earlier runs at several designs, as runs of the joint problem."""

import numpy as np

from ....common.types import Array
from ....evaluation.reading import Reading
from ....evaluation.space import Space
from ....surrogates.samples import Samples
from ...earlier.tables import all_outputs, check_columns, standard_points
from .family import Family, as_wide


def joint_runs(runs: Samples, family: Family, reading: Reading) -> tuple[Array, Array]:
    """Return the joint inputs, or NaN, and the margins that a reading's model would have given there."""
    central = family.central
    check_columns(runs, (*central.inputs.names, *family.names))
    solver = next(own for own in central.event.solvers if reading.limits[0] in own.limits)
    outputs = solver.hierarchy[reading.runner.index].outputs
    columns = [central.event.limits[number].columns(outputs) for number in solver.limits]
    (x, designs), y = np.hsplit(runs.x, [-family.dim]), all_outputs(runs, outputs, np.hstack(columns))
    u = np.full((len(runs), Space(central).dim), np.nan)
    margins = np.full((len(runs), sum(map(len, reading.columns))), np.nan)
    # Each design has its own inputs and thresholds.
    for values in np.unique(
        designs[((family.lower <= designs) & (designs <= family.upper)).all(axis=1)], axis=0
    ):
        rows, space = (designs == values).all(axis=1), Space(family.problem(values))
        u[rows] = standard_points(x[rows], space)
        own = [
            space.limits[number].margins(y[rows][:, each])
            for number, each in zip(solver.limits, columns, strict=True)
        ]
        margins[rows] = np.hstack(
            [as_wide(each, len(wanted)) for each, wanted in zip(own, reading.columns, strict=True)]
        )
    return np.hstack([u, designs]), margins
