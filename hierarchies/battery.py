"""A battery module during half an hour of driving, in which side reactions add to the cells' heat.

The temperature u above the coolant's obeys c u′ = k Δu − h u + I(t)² r + a·s(u) on a square with insulated
edges. The current I is another in each minute, and the resistance r is higher in one worn cell. The
reactions' heat s rises exponentially, and then levels off.
"""

import numpy as np
from numpy import ndarray
from scipy import sparse, special, stats

from mfrare import Inputs, Problem, surrogates

CELLS_A_SIDE, VOLUMES_A_CELL, WIDTH = 4, 20, 0.2  # metres
WORN_CELL = (1, 2)  # row and column
HEAT_CAPACITY = 2e6  # J/(m³ K)
MINUTES = 30
# That of a sound cell at the median current, in W/m³.
OHMIC_HEAT = 5e4
# The reactions reach half of their full heat at this temperature, and rise by a factor of e in this.
HALF_WAY, E_FOLDING = 70.0, 12.0
# Measured in batches, over the time of a full solve.
REDUCED_COST = 3.6e-3


def battery(*, threshold: float = 56.0) -> Problem:
    """The hottest point of a battery module with 34 inputs, above a reduced model that grows."""
    levels = surrogates.adaptive_hierarchy(system(), inputs(), cost=REDUCED_COST)
    return Problem(levels, inputs(), above=threshold)


def inputs() -> Inputs:
    """Return each minute's current over the median, the worn cell's added resistance, and k, h and a."""
    return Inputs(
        {
            **dict.fromkeys((f"current_{minute + 1}" for minute in range(MINUTES)), stats.lognorm(0.15)),
            "wear": stats.lognorm(0.3, scale=0.5),
            "conductivity": stats.lognorm(0.15, scale=2.0),
            "cooling": stats.lognorm(0.08, scale=1500.0),
            "reactivity": stats.lognorm(0.15, scale=6e4),
        }
    )


def system() -> surrogates.TransientSystem:
    """Return the equations on finite volumes. The output is the hottest one's history."""
    side = CELLS_A_SIDE * VOLUMES_A_CELL
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)) * side / WIDTH
    identity, along = sparse.eye_array(side**2), np.arange(side) // VOLUMES_A_CELL
    worn = np.outer(along == WORN_CELL[0], along == WORN_CELL[1]).ravel()
    return surrogates.TransientSystem(
        operator=[
            (lambda x: x[:, -3], sparse.kronsum(slopes.T @ slopes, slopes.T @ slopes)),
            (lambda x: x[:, -2], identity),
        ],
        nonlinearity=lambda u, x, nodes, t: x[:, -1:] * special.expit((u - HALF_WAY) / E_FOLDING),
        output=lambda u, x: u.max(axis=1),
        rhs=[(_ohmic_heat, np.ones(side**2)), (lambda x, t: x[:, -4] * _ohmic_heat(x, t), 1.0 * worn)],
        mass=HEAT_CAPACITY * identity,
        duration=60.0 * MINUTES,
        steps=MINUTES,
    )


def _ohmic_heat(x: ndarray, t: float) -> ndarray:
    """An implicit step takes the heat at the end of its minute."""
    return OHMIC_HEAT * x[:, max(round(t / 60) - 1, 0)] ** 2
