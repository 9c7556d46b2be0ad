"""A few directions in which to sample on purpose, with the prior left alone in all others."""

import numpy as np
from scipy import linalg

from .._types import Array
from ..evaluation.evaluator import Level, blocks


class Subspace:
    """The span of some rows, with an orthonormal basis Φᵣᵀ of shape ``(rank, dim)``."""

    def __init__(self, spanning: Array) -> None:
        self.basis = linalg.orth(spanning.T, rcond=1e-6).T
        self.rank, self.dim = self.basis.shape

    def project(self, u: Array) -> Array:
        """Return the coordinates of points."""
        return u @ self.basis.T

    def lift(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """Complete coordinates to full points, with prior draws in the other directions."""
        u = rng.standard_normal((len(coordinates), self.dim))
        u += (coordinates - self.project(u)) @ self.basis
        return u

    def margins(self, level: Level, coordinates: Array, rng: np.random.Generator) -> Array:
        """Lift and evaluate block by block, so that only the coordinates are ever held in full."""
        runs = blocks(len(coordinates), self.dim)
        return np.concatenate([level.margin(self.lift(coordinates[run], rng)) for run in runs])
