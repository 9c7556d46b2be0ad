"""Stage 1: find the failure regions, on cheap levels first. Each gets an anchor: a point near its mode."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.linalg import norm

from ..._types import Array
from ...evaluation.level import Level
from ...ldt.multistart import match
from ...ldt.search import Point
from ...sampling.gaussian import fit_gaussian
from ...sampling.mixtures import fit_mixture
from .budget import Budget
from .probes import landmarks, pull_in, scatter
from .regions import Regions
from .searcher import PATIENCE, Searcher

# Up to so many inputs, the ray through a failed probe passes near its region's mode.
_LOW_DIMENSION = 10
# Reliability indices that are tried in turn while no failure has been seen.
_GUESSES = (2.0, 3.5, 5.5, 8.0, 12.0)
_FEW_PROBES, _MOST_PROBES = 40, 2000
# A safe probe is a lead if its margin is lower than expected by this share of the origin's.
_SURPRISE = 0.25


class Survey:
    """The search for one level's failure regions.

    Attributes
    ----------
    regions : Regions
    probes, covered : int
        Calls made in looking for more of them; and those with the probes that fell in known regions.
    unfinished : bool
        Whether the allowance ran out while there were still leads to follow.
    """

    def __init__(
        self, level: Level, budget: Budget, rng: np.random.Generator, deputy: "Survey | None"
    ) -> None:
        self.level, self.budget, self.rng, self.dim = level, budget, rng, level.dim
        self.regions, self.deputy = Regions(), deputy
        self.probes, self.covered, self.unfinished = 0, 0, False
        self._searcher = Searcher(level, budget, self.regions, np.nan)
        self._followed = False

    @property
    def smooth(self) -> bool:
        """Whether gradients have proved useful."""
        return self._searcher.smooth

    def run(self, hints: Sequence[Point], probe_cost: float) -> None:
        """Search from other levels' anchors or the origin, then scatter probes and follow them up."""
        origin, regions, searcher = np.zeros(self.dim), self.regions, self._searcher
        searcher.at_origin = self.level.margin(origin[None], probing=True)[0]
        if searcher.at_origin <= 0:
            regions.add(origin)
            return
        with self.budget.allowance(self.budget.left - probe_cost):
            self.unfinished = not searcher.search_branches()
            hints = [hint for hint in hints if not self.level.branches or regions.unexplained(hint.u)]
            unsettled = [hint.u for hint in hints if not searcher.search_from(hint.u, hint.memory)]
            if not regions.anchors:
                searcher.search_from(origin)
            if unsettled:
                self.probe(np.vstack([scale * np.array(unsettled) for scale in (1.05, 1.4)]))
        n = min(self.budget.calls(self.level, probe_cost), _MOST_PROBES)
        for guess in _GUESSES:
            if not regions.anchors:
                self.probe(scatter(guess, n // 4, self.dim, self.rng))
        if regions.anchors:
            before = self.probes
            self.probe(landmarks(regions, n // 2))
            probes = scatter(regions.beta, n - self.probes + before, self.dim, self.rng)
            if len(probes) < _FEW_PROBES and self.dim > _LOW_DIMENSION:
                # A known region's slope would mask another's, and there are no probes to spare.
                normal = regions.leading()[0].normal
                probes -= np.outer(np.maximum(probes @ normal, 0), normal)
            self.probe(probes)

    def probe(self, probes: Array) -> None:
        """Call the level at those probes that lie outside the known regions, and follow them up."""
        outside = self.regions.unexplained(probes)
        probes = probes[outside][: self.budget.calls(self.level)]
        self.probes += len(probes)
        self.covered += len(probes) + int((~outside).sum())
        margins = self.level.margin(probes, probing=True)
        own = ~self._delegate(probes, margins)
        self.follow(probes[own], margins[own])

    def _delegate(self, u: Array, margins: Array) -> Array:
        """Let a cheaper level follow the leads that it sees too; return which those were."""
        deputy, shared = self.deputy, np.zeros(len(u), dtype=bool)
        if deputy is None or not self.smooth or self.dim <= _LOW_DIMENSION:
            return shared
        surprise = self._surprise(u, margins)
        rows = np.flatnonzero(surprise > _SURPRISE)[: self.budget.calls(deputy.level, self.budget.left / 4)]
        theirs = deputy.level.margin(u[rows], probing=True)
        shared[rows] = deputy._surprise(u[rows], theirs) > 0.3 * surprise[rows]
        known = list(deputy.regions.anchors)
        with self.budget.allowance(self.budget.left / 3):
            deputy.follow(u[rows][shared[rows]], theirs[shared[rows]])
        for anchor in deputy.regions.anchors:
            if anchor not in known and not self._searcher.search_from(anchor.u, anchor.memory):
                self.regions.add(anchor.u, rough=True)
        # A region that the deputy knew of, and this level has yet to place, is not the deputy's to settle.
        return shared & deputy._followed & (deputy.regions.unexplained(u) | ~self.regions.unexplained(u))

    def _surprise(self, u: Array, margins: Array) -> Array:
        """How much lower than expected margins are, as a share of the origin's."""
        with np.errstate(invalid="ignore"):
            return np.minimum(self.regions.expected(u), 1) - margins / self._searcher.at_origin

    def follow(self, u: Array, margins: Array) -> None:
        """Add anchors for the calls that the known regions do not explain."""
        regions, searcher = self.regions, self._searcher
        searcher.fruitless, finished = min(searcher.fruitless, PATIENCE - 1), searcher.finished
        failed = u[margins <= 0][np.argsort(margins[margins <= 0])]
        near = np.count_nonzero(failed, axis=1) <= _LOW_DIMENSION
        near |= norm(failed, axis=1) < min(regions.beta + 3, 12)
        for start in pull_in(
            self.level, failed[near & regions.unexplained(failed)], self.budget.calls(self.level) // 2
        ):
            if regions.unexplained(start):
                searcher.search_from(start)
            if regions.unexplained(start):
                regions.add(start)

        pending = []
        for start in failed[~near]:
            if regions.unexplained(start) and searcher.ready:
                searcher.search_from(start)
            elif not (searcher.smooth and searcher.given_up):
                pending.append(start)
        if pending := [start for start in pending if regions.unexplained(start)]:
            # If the last search found a wholly new region, so might the next have.
            anchors = regions.anchors
            if searcher.smooth and len(anchors) > 1 and anchors[-1] in regions.leading():
                self.unfinished |= match(anchors[-1], anchors[:-1]) is None
            self._add_cluster_means(np.array(pending))

        # A probe that is safe, but far less so than expected, may lie on the slope of another region.
        surprise = self._surprise(u, margins)
        for row in np.argsort(-np.where(margins > 0, surprise, 0))[: 2 * PATIENCE]:
            if (
                margins[row] > 0
                and surprise[row] > _SURPRISE
                and regions.unexplained(u[row])
                and searcher.fruitless < PATIENCE
            ):
                searcher.search_from(u[row], share=1 / 3 if self._followed else 0.8)

        self._followed |= searcher.finished > finished
        leads = (surprise > _SURPRISE) & (regions.expected(u) > 0.8)
        self.unfinished |= searcher.smooth and bool(leads.any()) and not self._followed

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
        deputies = [s for s in surveys if s.smooth and s.level.cost <= 0.15 * level.cost]
        survey = Survey(level, budget, rng, deputies[-1] if deputies else None)
        if level is levels[-1]:
            costly_searches = level.branches or (not level.has_gradient and level.dim > _LOW_DIMENSION)
            allowed, probing = 0.55 if costly_searches else 0.35, min(max(budget.plan / 8000, 0.08), 0.13)
            # Among many inputs, even one gradient by differences is worth most of the budget.
            if not level.has_gradient and (one_step := (level.dim + 12) / budget.plan + probing) < 0.75:
                allowed = max(allowed, one_step)
        else:  # once a level has shown some regions, the next mostly refine them
            allowed, probing = (0.03, 0.01 * (level.cost < 0.02)) if hints else (0.08, 0.04)
        with budget.allowance(allowed * budget.plan):
            survey.run(hints, probing * budget.plan)
        surveys.append(survey)
        # Earlier anchors stay among the hints, in case this level is the one that misleads.
        kept = [hint for hint in hints if survey.regions.unexplained(hint.u)]
        hints = [hint for hint in [*survey.regions.anchors, *kept] if hint.u.any()]
    return surveys
