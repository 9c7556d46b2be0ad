"""The tsunami's sea floor: its depth at rest, its grid, and its uplift by an earthquake, in metres."""

import numpy as np
from numpy import ndarray

NODES = 1e3 * np.array([30, 40, 44, 60, 110, 150, 180, 200, 230, 300])
DEPTHS = np.array([50, 50, 50, 200, 1500, 3000, 6000, 7500, 6000, 5500])
# Cells from each node to the next on the coarsest grid. The gauge is the second segment.
CELLS = np.array([56, 23, 60, 75, 34, 18, 10, 15, 37])
PATCHES, SLIP_SCALE = 20, 10.0


def faces(refinement: int) -> ndarray:
    """Return cell faces that a long wave passes at equal intervals within each segment."""
    speeds, segments = np.sqrt(DEPTHS), []
    for i, cells in enumerate(refinement * CELLS):
        s, a, b = np.arange(cells) / cells, speeds[i], speeds[i + 1]
        segments.append(NODES[i] + (NODES[i + 1] - NODES[i]) * s * (2 * a + (b - a) * s) / (a + b))
    return np.concatenate([*segments, NODES[-1:]])


def rest_depth(x: ndarray) -> ndarray:
    """Return the depth before the earthquake."""
    return np.interp(x, NODES, DEPTHS)


def uplift(x: ndarray) -> ndarray:
    """Return the uplift for one standard deviation of slip on each patch, by Okada's plane-strain limit.

    The patches are along the last axis.
    """
    edges, dip = np.arange(PATCHES + 1), np.arctan(0.8 / 9)
    zeta = (x[..., None] - (178e3 + 450 * edges)) / (3900 - 40 * edges)
    dislocation = ((np.cos(dip) - zeta * np.sin(dip)) / (1 + zeta**2) - np.sin(dip) * np.arctan(zeta)) / np.pi
    return -SLIP_SCALE * np.diff(dislocation)
