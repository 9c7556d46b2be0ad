"""One-dimensional diffusion with a log-normal coefficient (Tong and Stadler 2023, section 4.2)."""

from functools import cache

import numpy as np
from numpy import ndarray

from mfrare import FidelityHierarchy, KarhunenLoeve, Model, Problem

from ._rod import increments, midpoints

FINEST, TERMS, CORRELATION_LENGTH = 512, 150, 0.01


def diffusion(*, threshold: float = 0.535) -> Problem:
    """Diffusion through a random field of 150 terms, on 16, 64 and 512 elements."""
    return Problem(
        FidelityHierarchy.from_grids(_model, [16, 64, FINEST]), _log_coefficient().inputs, above=threshold
    )


@cache
def _log_coefficient() -> KarhunenLoeve:
    variance = np.log(1.01)  # so that the coefficient has mean 1 and variance 0.01
    return KarhunenLoeve(
        midpoints(FINEST), lambda r: variance * np.exp(-r / CORRELATION_LENGTH), TERMS, mean=-variance / 2
    )


def _model(elements: int) -> Model:
    field = _log_coefficient()
    mean = field.mean.reshape(elements, -1).mean(axis=1)
    modes = field.modes.reshape(TERMS, elements, -1).mean(axis=2)

    def rises(theta: ndarray) -> ndarray:
        return increments(np.exp(mean + theta @ modes))

    return Model(
        lambda theta: rises(theta).sum(axis=1),
        gradient=lambda theta: -rises(theta) @ modes.T,
        vectorized=True,
        cost=elements,
        name=f"{elements} elements",
    )
