"""An example plug-in: a sum of Chebyshev series, one in each input."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfrare.surrogates import Samples, Surrogate, data_fit


def chebyshev(samples: Samples, *, degree: int = 3, **options: Any) -> Surrogate:
    """Fit by least squares; `data_fit` adds scaling, validation and extrapolation."""

    def features(unit: np.ndarray) -> np.ndarray:
        return np.polynomial.chebyshev.chebvander(2 * unit - 1, degree).reshape(len(unit), -1)

    def fit(unit: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        coefficients = np.linalg.lstsq(features(unit), y)[0]
        return lambda points: features(points) @ coefficients

    return data_fit(samples, fit, **{"name": "chebyshev"} | options)
