"""Linear finite elements for −(a u′)′ = 1 on (0, 1), with u(0) = 0 and u′(1) = 0."""

import numpy as np
from numpy import ndarray


def midpoints(elements: int) -> ndarray:
    """Return the centres of equal elements."""
    return (np.arange(elements) + 0.5) / elements


def increments(conductivity: ndarray) -> ndarray:
    """Return the rise of u over each element, for one row of element conductivities a point.

    Eliminating the tridiagonal system from the free end leaves the flux 1 − x in each element.
    So u(1) is the sum of a row, and its derivative by an element's log a is minus that element's rise.
    """
    elements = conductivity.shape[1]
    return (1 - midpoints(elements)) / (elements * conductivity)
