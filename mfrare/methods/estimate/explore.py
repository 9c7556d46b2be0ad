"""Stage 1: find the failure regions, on cheap levels first. Each gets an anchor: a point near its mode."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.linalg import norm

from ..._types import Array
from ...errors import ConvergenceError
from ...evaluation.level import Level
from ...ldt.search import Memory, Point, search
from ...sampling.gaussian import fit_gaussian
from ...sampling.mixtures import fit_mixture
from .budget import Budget
from .probes import landmarks, pull_in, scatter
from .regions import Regions

_TOLERANCE, _LONGEST_SEARCH = 0.03, 30
# Up to so many inputs, the ray through a failed probe passes near its region's mode.
_LOW_DIMENSION = 10
# Reliability indices that are tried in turn while no failure has been seen.
_GUESSES = (2.0, 3.5, 5.5, 8.0, 12.0)
_MOST_PROBES = 2000
# Searches that find nothing new, after which the other probes are taken to add nothing either.
_PATIENCE = 3


class Survey:
    """The search for one level's failure regions.

    Attributes
    ----------
    regions : Regions
    probes : int
        Calls made in looking for more of them.
    smooth : bool
        Whether gradients have proved useful.
    unfinished : bool
        Whether the allowance ran out while failures were still unaccounted for.
    """

    def __init__(self, level: Level, budget: Budget, rng: np.random.Generator) -> None:
        self.level, self.budget, self.rng, self.dim = level, budget, rng, level.dim
        self.regions = Regions()
        self.probes, self.smooth, self.unfinished = 0, False, False
        self._at_origin = np.nan
        self._fruitless, self._wasted = 0, 0.0

    def run(self, hints: Sequence[Point], probe_cost: float) -> None:
        """Search from other levels' anchors or the origin, then scatter probes and follow them up."""
        origin, regions = np.zeros(self.dim), self.regions
        self._at_origin = self.level.margin(origin[None], probing=True)[0]
        if self._at_origin <= 0:
            regions.add(origin)
            return
        with self.budget.allowance(self.budget.left - probe_cost):
            unsettled = [hint.u for hint in hints if self._search(hint.u, hint.memory) is None]
            for branch in self.level.branches if not hints else ():
                self._search(origin, branch=branch)
            if not regions.anchors:
                self._search(origin)
            if unsettled:
                self.probe(np.vstack([scale * np.array(unsettled) for scale in (1.05, 1.4)]))
        n = min(self.budget.calls(self.level, probe_cost), _MOST_PROBES)
        for guess in _GUESSES:
            if not regions.anchors:
                self.probe(scatter(guess, n // 4, self.dim, self.rng))
        if regions.anchors:
            before = self.probes
            self.probe(landmarks(regions, n // 2))
            self.probe(scatter(regions.beta, n - self.probes + before, self.dim, self.rng))

    def probe(self, probes: Array) -> None:
        """Call the level at those probes that lie outside the known regions, and follow them up."""
        probes = probes[self.regions.unexplained(probes)][: self.budget.calls(self.level)]
        self.probes += len(probes)
        self.follow(probes, self.level.margin(probes, probing=True))

    def follow(self, u: Array, margins: Array) -> None:
        """Add anchors for the calls that the known regions do not explain."""
        regions, failed = self.regions, u[margins <= 0][np.argsort(margins[margins <= 0])]
        self._fruitless = min(self._fruitless, _PATIENCE - 1)
        near = (np.count_nonzero(failed, axis=1) <= _LOW_DIMENSION) | (
            norm(failed, axis=1) < min(regions.beta + 3, 12)
        )
        failed, far = failed[near & regions.unexplained(failed)], failed[~near]
        for start in pull_in(self.level, failed, self.budget.calls(self.level) // 2):
            if regions.unexplained(start):
                self._search(start)
            if regions.unexplained(start):
                regions.add(start)

        pending = []
        for start in far:
            if regions.unexplained(start) and self._can_search():
                self._search(start)
            elif not (self.smooth and self._given_up()):
                pending.append(start)
        if pending := [start for start in pending if regions.unexplained(start)]:
            self.unfinished |= (
                self.smooth and len(regions.leading()) > 1 and regions.anchors[-1] in regions.leading()
            )
            self._add_cluster_means(np.array(pending))

        # A probe that is safe, but far less so than expected, may lie on the slope of another region.
        with np.errstate(invalid="ignore"):
            surprise = np.where(
                margins > 0, np.minimum(regions.expected(u), 1) - margins / self._at_origin, 0
            )
        for row in np.argsort(-surprise)[: 2 * _PATIENCE]:
            if surprise[row] > 0.25 and regions.unexplained(u[row]) and self._fruitless < _PATIENCE:
                with self.budget.allowance(self.budget.left / 3):
                    self._search(u[row])

    @property
    def _step(self) -> int:
        """Calls in one step of a search."""
        return 2 if self.level.has_gradient else 1 + self.dim

    def _given_up(self) -> bool:
        cheap_so_far = self._wasted < 0.04 * self.budget.plan and self._fruitless < 5 * _PATIENCE
        return self._fruitless >= _PATIENCE and not (cheap_so_far and self.smooth)

    def _can_search(self) -> bool:
        level = self.level
        return (
            not level.space.inputs.discrete
            and not self._given_up()
            and self.budget.calls(level) >= 2 * self._step
        )

    def _search(self, start: Array, memory: Memory = (), branch: Level | None = None) -> Point | None:
        """Run the LDT optimisation, and return the anchor that it leads to."""
        if not self._can_search():
            return None
        level, regions, point = branch or self.level, self.regions, None
        known, cost, seen = regions.additions, self.budget.evaluator.cost, len(self.level.log.gradients)
        step = self._step * self.level.price
        with (
            self.budget.allowance(min(0.7 * self.budget.left + step, _LONGEST_SEARCH * step)),
            suppress(ConvergenceError),
        ):
            point = search(level, start, _TOLERANCE, memory, regions.anchors)
        if point is not None and (branch or self._on_boundary(point)):
            regions.add(point)
        elif close := [p for p in self._iterates(seen) if self._on_boundary(p) and regions.unexplained(p.u)]:
            # A search that stalled at a corner, or ran out of calls, may still have come close.
            point = min(close, key=lambda p: float(norm(p.u)) + 3 * abs(p.gap))
            regions.add(point.u)
        else:
            point = None
        self.smooth |= point is not None
        if regions.additions > known:
            self._fruitless, self._wasted = 0, 0.0
        else:
            self._fruitless, self._wasted = (
                self._fruitless + 1,
                self._wasted + self.budget.evaluator.cost - cost,
            )
        return point

    def _iterates(self, since: int) -> list[Point]:
        return [
            Point(u, gradient, g) for u, g, gradient in self.level.log.gradients[since:] if norm(gradient) > 0
        ]

    def _on_boundary(self, point: Point) -> bool:
        """Small gap, and small margin too, since a step in the output can pass for a steep slope."""
        return bool(abs(point.gap) < 0.3 and abs(point.margin) < self._at_origin / 2 and norm(point.u) < 38)

    def _add_cluster_means(self, failed: Array) -> None:
        """Among many inputs, the mean of several failed probes cancels much of their noise."""
        if len(failed) < 5:
            return
        scale = np.sqrt(np.mean(failed**2))
        clusters = fit_mixture(
            failed / scale, np.zeros(len(failed)), partial(fit_gaussian, floor=1.0), None, self.rng
        )
        for cluster, share in zip(clusters.components, clusters.shares, strict=True):
            square = cluster.mean @ cluster.mean
            signal = 1 - self.dim / (share * len(failed) * square)
            if signal > 0.3 or not self.regions.anchors:
                self.regions.add(0.7 * scale * max(signal, 0.1) ** 0.5 * cluster.mean, rough=True)


def explore(levels: Sequence[Level], budget: Budget, rng: np.random.Generator) -> list[Survey]:
    """Survey each level in turn, starting from what those before it found."""
    surveys: list[Survey] = []
    hints: list[Point] = []
    for level in levels:
        level.log.capacity = 2 * _MOST_PROBES
        survey = Survey(level, budget, rng)
        if level is levels[-1]:
            allowed, probing = 0.35, float(np.clip(budget.plan / 8000, 0.08, 0.13))
        else:  # once a level has shown some regions, the next mostly refine them
            allowed, probing = (0.03, 0.01 * (level.cost < 0.02)) if hints else (0.08, 0.04)
        with budget.allowance(allowed * budget.plan):
            survey.run(hints, probing * budget.plan)
        surveys.append(survey)
        # Earlier anchors stay among the hints, in case this level is the one that misleads.
        kept = [hint for hint in hints if survey.regions.unexplained(hint.u)]
        hints = [hint for hint in [*survey.regions.anchors, *kept] if hint.u.any()]
    return surveys
