"""LDT searches within an allowance, which make the most of those that do not converge."""

from contextlib import suppress

import numpy as np
from numpy.linalg import norm
from scipy import optimize

from ..._types import Array
from ...errors import ConvergenceError
from ...evaluation.level import Level
from ...ldt.search import LARGEST_RADIUS, Memory, Point, search
from .budget import Budget
from .regions import Regions

_TOLERANCE, _LONGEST_SEARCH = 0.03, 30
# Searches that find nothing new, after which other starts are taken to add nothing either.
PATIENCE = 3


class Searcher:
    """Adds to `regions` what searches on one level find. `at_origin` is that level's margin there.

    Attributes
    ----------
    smooth : bool
        Whether gradients have proved useful.
    finished : int
        Searches that ran to their end, and were not cut short.
    fruitless : int
        Searches since the last that found a new region.
    """

    def __init__(self, level: Level, budget: Budget, regions: Regions, at_origin: float) -> None:
        self.level, self.budget, self.regions, self.at_origin = level, budget, regions, at_origin
        self.possible = not level.space.inputs.discrete
        self.smooth, self.finished, self.fruitless = False, 0, 0
        self._wasted = 0.0
        self._step = 2 if level.has_gradient else 1 + level.dim

    @property
    def given_up(self) -> bool:
        """Whether searching has stopped paying. Cheap searches are tried for longer."""
        cheap = self.smooth and self._wasted < 0.04 * self.budget.plan and self.fruitless < 5 * PATIENCE
        return self.fruitless >= PATIENCE and not cheap

    @property
    def ready(self) -> bool:
        """Whether a search can be made, and is worth it."""
        return self.possible and not self.given_up and self.budget.calls(self.level) >= self._step + 2

    def search_from(self, start: Array, memory: Memory = (), share: float = 0.7) -> bool:
        """Spend at most a share of what is left; return whether that led to an anchor, new or known."""
        if not self.ready:
            return False
        regions, step = self.regions, self._step * self.level.price
        known, cost, seen = regions.additions, self.budget.evaluator.cost, len(self.level.log.gradients)
        point = self._run(
            self.level, start, memory, min(share * self.budget.left + step, _LONGEST_SEARCH * step)
        )
        anchor = point if point is not None and self._on_boundary(point) else self._salvage(seen)
        if anchor is not None:
            regions.add(anchor)
            self.smooth = True
        self.fruitless += 1
        self._wasted += self.budget.evaluator.cost - cost
        if regions.additions > known:
            self.fruitless, self._wasted = 0, 0.0
        return anchor is not None

    def search_branches(self) -> bool:
        """Search each component of a series system by itself; return whether there was enough for all."""
        before, branches = self.finished, self.level.branches if self.possible else ()
        for done, branch in enumerate(branches):
            allowed = 2 * self.budget.left / (len(branches) - done + 1)
            if (point := self._run(branch, np.zeros(branch.dim), (), allowed)) is not None:
                self.regions.add(point)
                self.smooth = True
        return self.finished - before == len(branches)

    def _run(self, level: Level, start: Array, memory: Memory, allowed: float) -> Point | None:
        point, at_start = None, self.at_origin if level is self.level and not start.any() else None
        with self.budget.allowance(allowed):
            with suppress(ConvergenceError):
                point = search(level, start, _TOLERANCE, memory, self.regions.anchors, at_start=at_start)
            self.finished += 1
        return point

    def _salvage(self, since: int) -> Array | None:
        """Return a point near the boundary from a search that stalled or ran out of calls."""
        log = self.level.log
        iterates = [Point(u, gradient, g) for u, g, gradient in log.gradients[since:] if norm(gradient) > 0]
        if close := [p for p in iterates if self._on_boundary(p) and self.regions.unexplained(p.u)]:
            return min(close, key=lambda p: float(norm(p.u)) + 3 * abs(p.gap)).u
        if not iterates or self.budget.calls(self.level) < 1:
            return None
        # A search that zigzags has seen the faces of a corner, so try where their tangent planes meet.
        corner = _nearest_beyond(iterates)
        if not (0 < norm(corner) < LARGEST_RADIUS and self.regions.unexplained(corner)):
            return None
        return corner if abs(self.level.margin(corner[None], probing=True)[0]) < self.at_origin / 4 else None

    def _on_boundary(self, point: Point) -> bool:
        """A small gap, and a small margin too, since a step in the output can pass for a steep slope."""
        return abs(point.gap) < 0.3 and abs(point.margin) < self.at_origin / 2


def _nearest_beyond(points: list[Point]) -> Array:
    """Return the point nearest the origin that lies beyond all these points' tangent planes."""
    planes = np.array([[*p.normal, p.normal @ p.u + p.gap] for p in points]).T
    # Lawson and Hanson's reduction of a least-distance problem to non-negative least squares.
    target = np.eye(len(planes), 1, 1 - len(planes))[:, 0]
    residual = planes @ optimize.nnls(planes, target, maxiter=100 * len(points))[0] - target
    return residual[:-1] / max(-residual[-1], 1e-12)
