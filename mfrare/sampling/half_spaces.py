"""A proposal for hundreds of failure regions, each of which is roughly a half-space.

Sampling the union's members in proportion to their probabilities is due to Au and Beck, Probab. Eng. Mech.
16(3), 2001. Here the planes are only approximate, so the union comes at several distances, beside a
proposal that assumes nothing of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..common.types import Array
from ..ldt.search import LARGEST_RADIUS
from .defensive import Defensive

# The planes are moved towards the origin by each of these, in standard deviations.
_SHIFTS = np.array([-0.8, -0.4, -0.15, 0.0, 0.15, 0.4, 0.8, 1.5])
# At first, and at the least, the unions and then the other proposal have these shares of the draws.
_FIRST_SHARES = np.array([0.03, 0.04, 0.06, 0.22, 0.2, 0.15, 0.1, 0.05, 0.15])
_LEAST_SHARES = np.array([0.0, 0.0, 0.01, 0.02, 0.04, 0.04, 0.03, 0.02, 0.1])
# The planes that together hold no more than this share of the probability are left out.
_NEGLIGIBLE = 1e-4
# A point is drawn this far inside its half-space, in log probability, so that rounding leaves it there.
_INSIDE = 1e-4
# Steps of expectation maximisation for the shares.
_STEPS = 10
# Heights above all planes are worked out for so many numbers at a time.
_BLOCK = 2**18


@dataclass(frozen=True)
class HalfSpaces:
    """A mixture of the prior within the half-spaces `normals`·u ≥ `betas`, and of some `other` proposal."""

    normals: Array
    betas: Array
    other: Defensive
    shares: Array

    @classmethod
    def around(cls, other: Defensive, margins: Array, gradients: Array, shares: Array | None) -> "HalfSpaces":
        """Take the planes on which these `margins` at the origin, with their `gradients`, reach zero."""
        slopes = np.linalg.norm(gradients, axis=1) + np.finfo(np.float32).tiny
        betas = np.clip(margins / slopes, -LARGEST_RADIUS, LARGEST_RADIUS)
        order = np.argsort(-betas)
        # The faintest are judged at the widest shift, at which they count for most.
        chances = special.softmax(special.log_ndtr(_SHIFTS[-1] - betas[order]))
        kept = np.sort(order[np.cumsum(chances) > _NEGLIGIBLE])
        normals = -gradients[kept] / slopes[kept, None]
        return cls(normals, betas[kept], other, _FIRST_SHARES if shares is None else shares)

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return self.other.dim

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return `n` points, their log importance weights, and their places, as `Defensive.draw` does."""
        counts = np.diff(np.minimum(np.cumsum([0, *self.shares]) * n + rng.random(), n).astype(int))
        parts = [self._within(shift, count, rng) for shift, count in zip(_SHIFTS, counts, strict=False)]
        u, _, places = self.other.draw(n - counts[:-1].sum(), rng)
        u = np.vstack([*parts, u])
        places = np.hstack(
            [*((np.arange(len(own)) + rng.random()) / (len(own) or 1) for own in parts), places]
        )
        log_shares = np.log(self.shares + np.finfo(float).tiny)
        return u, -special.logsumexp(self._log_ratios(u) + log_shares, axis=1), places

    def fitted_shares(self, u: Array, weights: Array) -> Array:
        """Return the shares that fit weighted points best, short of giving up any part."""
        ratios, shares = special.softmax(self._log_ratios(u), axis=1), _FIRST_SHARES
        for _ in range(_STEPS):
            shares = shares * (weights @ (ratios / (ratios @ shares)[:, None]))
        return _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * shares / shares.sum()

    def _within(self, shift: float, n: int, rng: np.random.Generator) -> Array:
        log_chances = special.log_ndtr(shift - self.betas)
        which, depth = qmc.Sobol(2, rng=rng).random_base2(int(n).bit_length())[:n].T
        planes = np.searchsorted(np.cumsum(special.softmax(log_chances))[:-1], which)
        heights = -special.ndtri_exp(log_chances[planes] + np.log1p(-depth) - _INSIDE)
        u, normals = rng.standard_normal((n, self.dim)), self.normals[planes]
        return u + (heights - np.einsum("ij,ij->i", u, normals))[:, None] * normals

    def _log_ratios(self, u: Array) -> Array:
        """Return each part's log density over the prior's: for a union, by how many members hold a point."""
        counts, step = np.empty((len(u), len(_SHIFTS))), max(_BLOCK // len(self.betas), 1)
        normals, betas = self.normals.T.astype(np.float32), self.betas.astype(np.float32)
        for start in range(0, len(u), step):
            heights = u[start : start + step].astype(np.float32) @ normals - betas
            for column, shift in enumerate(_SHIFTS.astype(np.float32)):
                counts[start : start + step, column] = (heights >= -shift).sum(axis=1, dtype=np.int32)
        totals = special.logsumexp(special.log_ndtr(_SHIFTS[:, None] - self.betas), axis=1)
        with np.errstate(divide="ignore"):
            return np.column_stack([np.log(counts) - totals, self.other.log_ratio(u)])
