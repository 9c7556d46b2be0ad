"""A few directions in which to sample on purpose, with the prior left alone in all others."""

import numpy as np
from numpy.linalg import norm

from .._types import Array
from ..evaluation.level import Level
from ..evaluation.space import blocks


def span(rows: Array) -> Array:
    """Return an orthonormal basis Φᵣᵀ of some rows, which keeps their order of precedence."""
    basis = np.empty((0, rows.shape[1]))
    for row in rows:
        rest = row - (basis @ row) @ basis
        if norm(rest) > 1e-4 * norm(row):
            rest -= (basis @ rest) @ basis
            basis = np.vstack([basis, rest / norm(rest)])
    return basis


def lift(coordinates: Array, basis: Array, rng: np.random.Generator) -> Array:
    """Complete coordinates to full points, with prior draws in the other directions."""
    if len(basis) == basis.shape[1]:
        return coordinates @ basis
    u = rng.standard_normal((len(coordinates), basis.shape[1]))
    u += (coordinates - u @ basis.T) @ basis
    return u


def lifted_margins(level: Level, coordinates: Array, basis: Array, rng: np.random.Generator) -> Array:
    """Lift and evaluate block by block, so that only the coordinates are ever held in full."""
    runs = blocks(len(coordinates), level.dim)
    return np.concatenate([level.margin(lift(coordinates[run], basis, rng)) for run in runs])
