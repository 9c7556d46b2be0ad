"""Top drift of a 34-storey shear frame (Johnson and Dasgupta, section 4.2), in kN and metres."""

import numpy as np
from numpy import ndarray
from scipy import stats

from mfrare import Inputs, Model, Problem

STOREYS, HEIGHT = 34, 4.0


def shear_frame(*, threshold: float = 0.235) -> Problem:
    """Top drift of a 34-storey frame with 102 random loads and stiffnesses."""
    load, stiffness = stats.norm(2, 0.8), stats.norm(20_000, 4000)
    marginals = {f"load_{i + 1}": load for i in range(STOREYS)}
    marginals |= {f"stiffness_{i + 1}{column}": stiffness for i in range(STOREYS) for column in "ab"}
    model = Model(_drift, gradient=_gradient, vectorized=True, cost=1, name="shear_frame")
    return Problem(model, Inputs(marginals), above=threshold)


def _storeys(x: ndarray) -> tuple[ndarray, ndarray]:
    """Each storey's shear, which is the load of all floors above it, and its flexibility."""
    shear = np.cumsum(x[:, STOREYS - 1 :: -1], axis=1)[:, ::-1]
    return shear, HEIGHT**3 / (12 * (x[:, STOREYS::2] + x[:, STOREYS + 1 :: 2]))


def _drift(x: ndarray) -> ndarray:
    shear, flexibility = _storeys(x)
    return np.abs((shear * flexibility).sum(axis=1))


def _gradient(x: ndarray) -> ndarray:
    shear, flexibility = _storeys(x)
    by_stiffness = np.repeat(-12 / HEIGHT**3 * shear * flexibility**2, 2, axis=1)
    sign = np.sign((shear * flexibility).sum(axis=1, keepdims=True))
    return sign * np.hstack([np.cumsum(flexibility, axis=1), by_stiffness])
