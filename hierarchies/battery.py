"""A battery module of 4 × 4 cells during one discharge, in which side reactions add to the cells' heat.

The temperature u above the coolant's obeys c u′ = k Δu − h u + I(t)² r + a·s(u) on a square with insulated
edges. Each cell has its own resistance r. The reactions' heat s rises exponentially, and then levels off.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import sparse, special, stats

from mfrare import Inputs, Problem, surrogates

CELLS_A_SIDE, VOLUMES_A_CELL, WIDTH = 4, 20, 0.2  # metres
HEAT_CAPACITY = 2e6  # J/(m³ K)
DURATION, STEPS = 1800.0, 20  # seconds
# The current rises to twice its first value, at which a median cell gives this heat, in W/m³.
OHMIC_HEAT = 2e4
# The reactions reach half of their full heat at this temperature, and rise by a factor of e in this.
HALF_WAY, E_FOLDING = 70.0, 12.0
# Measured in batches, over the time of a full solve.
REDUCED_COST = 4e-3


def battery(*, threshold: float = 75.0) -> Problem:
    """The hottest point of a battery module with 19 inputs, above a reduced model that grows."""
    return Problem(
        surrogates.adaptive_hierarchy(system(), inputs(), cost=REDUCED_COST), inputs(), above=threshold
    )


def inputs() -> Inputs:
    """Return the cells' resistances over the median, followed by k, h and a in SI units."""
    names = (f"r{row + 1}{column + 1}" for row, column in np.ndindex(CELLS_A_SIDE, CELLS_A_SIDE))
    return Inputs(
        {
            **dict.fromkeys(names, stats.lognorm(0.25)),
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
    cell_of_volume = np.add.outer(CELLS_A_SIDE * along, along).ravel()
    return surrogates.TransientSystem(
        operator=[
            (lambda x: x[:, -3], sparse.kronsum(slopes.T @ slopes, slopes.T @ slopes)),
            (lambda x: x[:, -2], identity),
        ],
        nonlinearity=lambda u, x, nodes, t: x[:, -1:] * special.expit((u - HALF_WAY) / E_FOLDING),
        output=lambda u, x: u.max(axis=1),
        rhs=[(_OhmicHeat(cell), 1.0 * (cell_of_volume == cell)) for cell in range(CELLS_A_SIDE**2)],
        mass=HEAT_CAPACITY * identity,
        duration=DURATION,
        steps=STEPS,
    )


@dataclass(frozen=True)
class _OhmicHeat:
    cell: int

    def __call__(self, x: ndarray, t: float) -> ndarray:
        return OHMIC_HEAT * (1 + t / DURATION) ** 2 * x[:, self.cell]
