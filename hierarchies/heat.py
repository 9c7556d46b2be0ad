"""One-dimensional heat transfer (Peherstorfer, Kramer and Willcox 2018, section 4.1)."""

import numpy as np
from numpy import ndarray
from scipy import stats

from mfrare import FidelityHierarchy, Inputs, Model, Problem

from ._rod import increments, midpoints


def heat(*, threshold: float = 0.75) -> Problem:
    """Heat transfer in a rod with 2 inputs, on grids of 8 to 256 elements."""
    exponent = stats.norm(1, np.sqrt(0.1))
    hierarchy = FidelityHierarchy.from_grids(_model, [2**level for level in range(3, 9)])
    return Problem(hierarchy, Inputs({"z1": exponent, "z2": exponent}), below=threshold)


def _model(elements: int) -> Model:
    bumps = np.exp(-0.5 * np.subtract.outer([0.5, 0.8], midpoints(elements)) ** 2 / 0.0225)

    def temperature(z: ndarray) -> ndarray:
        return increments(np.exp(z) @ bumps).sum(axis=1)

    def gradient(z: ndarray) -> ndarray:
        conductivity = np.exp(z) @ bumps
        return -np.exp(z) * ((increments(conductivity) / conductivity) @ bumps.T)

    return Model(temperature, gradient=gradient, vectorized=True, cost=elements, name=f"{elements} elements")
