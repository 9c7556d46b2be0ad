"""Stage 2: what gradients near failure tell about a model with many inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm

from ..._types import Array
from ...evaluation.level import Level
from ...sampling.proposal import Proposal
from .budget import Budget

_FIRST, _MOST = 24, 300
# Directions that carry less than this share of the leading one's slope are noise.
_FAINT = 3e-3


@dataclass(frozen=True)
class Slopes:
    """Gradients of a level's margin, one a row, and the points at which they were taken."""

    level: Level
    u: Array
    gradients: Array

    @cached_property
    def directions(self) -> Array:
        """The active subspace, as rows in falling order of importance."""
        if not len(self.u):
            return self.u
        _, singular, rows = np.linalg.svd(
            self.gradients / norm(self.gradients, axis=1)[:, None], full_matrices=False
        )
        return rows[singular > _FAINT * singular[0]]


class Quadratic:
    """The quadratic whose gradients best match some sampled ones, up to a constant."""

    def __init__(self, slopes: Slopes) -> None:
        # A few steep gradients, as near a pole, must not decide the fit.
        offsets = norm(slopes.gradients - np.median(slopes.gradients, axis=0), axis=1)
        weights = 1 / np.maximum(offsets, np.median(offsets)) ** 2
        weights /= weights.sum()
        self.centre, self.slope = weights @ slopes.u, weights @ slopes.gradients
        basis, root = slopes.directions[: len(slopes.u) // 2], np.sqrt(weights)[:, None]
        z, changes = (
            root * (slopes.u - self.centre) @ basis.T,
            root * (slopes.gradients - self.slope) @ basis.T,
        )
        # The symmetric least-squares Hessian solves a Sylvester equation, which is diagonal in these axes.
        spread, axes = np.linalg.eigh(z.T @ z)
        self.basis, moments = axes.T @ basis, axes.T @ z.T @ changes @ axes
        self.hessian = (moments + moments.T) / (np.add.outer(spread, spread) + 1e-6)

    def __call__(self, u: Array) -> Array:
        """Return its values."""
        z = u @ self.basis.T - self.basis @ self.centre
        return u @ self.slope + ((z @ self.hessian) * z).sum(axis=1) / 2


def sample_slopes(
    u: Array,
    margins: Array,
    proposal: Proposal,
    finest: Level,
    guide: Level | None,
    budget: Budget,
    rng: np.random.Generator,
) -> Slopes:
    """Take finest gradients at some of `u`, and if they span many directions, more from the proposal.

    Those come from the cheap `guide`, if its gradients agree with the finest's.
    """
    first = _take(finest, u, margins, min(_affordable(finest, budget, 0.03 if guide else 0.1), _FIRST))
    n, fresh = len(first.u), proposal.sample(_MOST, rng)
    if n >= 8 and len(first.directions) <= n / 2:
        return first
    if guide is not None:
        cheap = _take(guide, np.vstack([first.u, fresh]), None, min(_affordable(guide, budget, 0.06), _MOST))
        if (
            len(cheap.u) > n
            and np.array_equal(cheap.u[:n], first.u)
            and _agree(first.gradients, cheap.gradients[:n])
        ):
            return cheap
    more = _take(finest, fresh, None, min(_affordable(finest, budget, 0.06), _MOST) * finest.has_gradient)
    return Slopes(finest, np.vstack([first.u, more.u]), np.vstack([first.gradients, more.gradients]))


def _affordable(level: Level, budget: Budget, share: float) -> int:
    return budget.calls(level, share * budget.plan) // (
        len(level.runners[:2]) if level.has_gradient else level.dim + 1
    )


def _take(level: Level, u: Array, margins: Array | None, n: int) -> Slopes:
    if not len(u := u[:n]):
        return Slopes(level, u, u)
    gradients = level.gradient(u, None if margins is None else margins[:n], probing=True)
    usable = norm(gradients, axis=1) > 0  # false for NaN too
    return Slopes(level, u[usable], gradients[usable])


def _agree(fine: Array, cheap: Array) -> bool:
    """Whether the cheap gradients vary from point to point as the fine ones do."""
    if len(fine) < 2:
        return True
    fine, cheap = fine - fine.mean(axis=0), cheap - cheap.mean(axis=0)
    return bool(np.vdot(fine, cheap) > 0.7 * norm(fine) * norm(cheap))
