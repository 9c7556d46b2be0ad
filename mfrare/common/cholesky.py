"""The one factorisation that all Gaussian processes here use."""

import numpy as np
from scipy import linalg

from .types import Array

# Added to the diagonal, as a share of it, so that rounding cannot make the matrix indefinite.
_JITTER = 1e-11


def whiten(covariance: Array, noises: Array | float = 0.0) -> Array:
    """Add noise to a covariance matrix, in place, and return the inverse of its Cholesky factor."""
    diagonal, jitter = covariance.diagonal() + noises, _JITTER
    while True:
        np.fill_diagonal(covariance, diagonal * (1 + jitter))
        factor, failed = linalg.lapack.dpotrf(covariance, lower=True)
        if not failed:
            return linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        if jitter > 1:
            raise linalg.LinAlgError("the emulator's covariance is not finite")
        jitter *= 100
