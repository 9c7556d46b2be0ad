"""The best design by the emulator. It costs no call.

A design meets a probability p if the p-quantile of its margin is positive. Unlike the probability itself,
that quantile has a useful slope however safe or unsafe the design is. It is worked out on one weighted
sample of the inputs, which serves for all designs nearby. Moustapha et al. (2016) also design by quantiles.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy import optimize, special
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from ....common import checks
from ....common.types import Array
from ....emulation import Emulator
from ...probability.cross_entropy import ELITE_SHARE, Elite, cross_entropy, first_proposal
from ...probability.design_points import STEPS, with_slopes
from ...probability.importance_sample import Proposal
from ...probability.tail import nearest_root
from .family import EDGE, Family

# Points in a sample of the inputs.
_SIZE = 1024
# The verdicts are smoothed over this share of the margins' spread, so that the quantile has a gradient.
_SMOOTHING = 0.08
# A sample serves designs up to this far away. A search that gets there goes on, at most so many times.
_REACH, _MOST_LEGS = 1.25, 4
# A correction may go so many times as far as the slopes say that it must.
_ROOM = 2.0
# A margin that falls short by its own spread outweighs so many standard deviations of the objective.
_PENALTY = 100.0
# So many designs are screened for a better start. It must lie this far off, and end better by this.
_SCREENED, _ELSEWHERE, _CLEARLY_BETTER = 512, 0.75, 0.02
# A design is worth scouting if it has this chance of passing the screen.
_LEAST_CHANCE = 0.05
# The slopes by the design are differences of this size in standard space.
_DIFFERENCE = 0.001
# A sample says little of a probability that is further than this from its own, in the logarithm.
_COMPARABLE = 2.5


@dataclass(frozen=True)
class Iterate:
    """A design's `place`, its scaled objective, and the `proposal` that sampled its tail.

    `shortfall` is how far the quantile of its margin lies below 0, in spreads of the margin.
    """

    place: Array
    objective: float
    shortfall: float
    proposal: Proposal

    @property
    def merit(self) -> float:
        """What the search minimises."""
        return self.objective + _PENALTY * self.shortfall

    def beats(self, other: "Iterate") -> bool:
        """Return whether it is clearly the better design."""
        return self.merit < other.merit - _CLEARLY_BETTER


class Search:
    """Finds designs for one objective and one target, on whatever emulator of the joint space it is given."""

    def __init__(
        self, family: Family, objective: Callable[..., float], log_target: float, rng: np.random.Generator
    ) -> None:
        self._family, self._objective, self._log_target = family, objective, log_target
        self._dim = int(family.central.inputs.is_random.sum())
        self._places = EDGE * (2 * qmc.Sobol(family.dim, rng=rng).random(_SCREENED) - 1)
        objectives = np.array([self.objective(place) for place in self._places])
        self._least, self._spread = objectives.min(), objectives.std() or 1.0
        self._objectives = (objectives - self._least) / self._spread
        self.start = Iterate(np.zeros(family.dim), 0.0, 0.0, first_proposal(self._dim))

    def objective(self, place: Array) -> float:
        """Return the user's objective at a place."""
        variables = self._family.variables(self._family.values(place))
        return checks.number(f"the objective at {variables}", self._objective(**variables))

    def best(
        self, emulator: Emulator, latest: Iterate, log_probability: float, rng: np.random.Generator
    ) -> Iterate:
        """Go on from the `latest` design, which has this log probability, and try a start elsewhere."""
        best = self._descend(emulator, latest, log_probability, rng)
        margins = self._screened(emulator, best.place)[0].min(axis=1)
        merits = self._objectives + _PENALTY * np.maximum(-margins, 0)
        merits[np.abs(self._places - best.place).max(axis=1) < _ELSEWHERE] = np.inf
        if merits.min() < best.merit:
            other = self._descend(emulator, replace(best, place=self._places[merits.argmin()]), None, rng)
            return other if other.beats(best) else best
        return best

    def scouts(self, emulator: Emulator, best: Iterate, called: Array, n: int) -> Array:
        """Return up to `n` joint points whose calls would test designs that may yet prove better.

        If the emulator holds all of them unsafe, those come first that are furthest from the `called` points.
        """
        points = self._screened(emulator, best.place)[1]
        signed_u = emulator.predict(np.concatenate(points)).signed_u.reshape(points.shape[:2])
        chances = special.ndtr(signed_u.min(axis=1))
        savings = np.maximum(best.merit - _CLEARLY_BETTER - self._objectives, 0)
        if not (gains := savings * chances * (chances > _LEAST_CHANCE)).any():
            gains = (savings > 0) * cdist(self._places, called[:, self._dim :]).min(axis=1)
        rows = np.argsort(-gains, kind="stable")[: min(n, (gains > 0).sum())]
        return points[rows, signed_u[rows].argmin(axis=1)]

    def corrected(
        self,
        emulator: Emulator,
        start: Iterate,
        log_probability: float,
        log_aim: float,
        rng: np.random.Generator,
    ) -> Iterate:
        """Return the design near one of this known `log_probability` that has the probability aimed at."""
        sample, proposal = self._sample(emulator, start, rng)
        log_aim = sample.calibrated(log_aim, start.place, log_probability)
        # The sample's own error cancels only over a short move, so there is little room to wander.
        slope = np.abs(sample.slopes(start.place, log_aim)) @ (np.abs(start.place) < EDGE)
        needed = abs(sample.quantile(start.place, log_aim)) / (slope + np.finfo(np.float32).tiny)
        return self._optimised(
            sample, replace(start, proposal=proposal), log_aim, min(_ROOM * needed, _REACH)
        )

    def _optimised(self, sample: "_Sample", start: Iterate, log_aim: float, reach: float) -> Iterate:
        """Return the best design within `reach`, by one sample."""

        def scaled(place: Array) -> float:
            return (self.objective(place) - self._least) / self._spread

        # The last unknown is the shortfall, so that there is a best design even if none will do.
        ends = np.clip([start.place - reach, start.place + reach], -EDGE, EDGE)
        found = optimize.minimize(
            lambda x: scaled(x[:-1]) + x[-1],
            np.append(start.place, _PENALTY * max(-sample.quantile(start.place, log_aim), 0)),
            method="SLSQP",
            bounds=[*ends.T, (0, None)],
            constraints={
                "type": "ineq",
                "fun": lambda x: sample.quantile(x[:-1], log_aim) + x[-1] / _PENALTY,
                "jac": lambda x: np.append(sample.slopes(x[:-1], log_aim), 1 / _PENALTY),
            },
            options={"maxiter": 30, "ftol": 1e-5},
        )
        place = np.clip(found.x[:-1], *ends) if np.isfinite(found.x).all() else start.place
        place = np.where(np.isclose(np.abs(place), EDGE), np.sign(place) * EDGE, place)
        return Iterate(place, scaled(place), max(-sample.quantile(place, log_aim), 0), start.proposal)

    def _descend(
        self, emulator: Emulator, start: Iterate, log_probability: float | None, rng: np.random.Generator
    ) -> Iterate:
        for _ in range(_MOST_LEGS):
            sample, proposal = self._sample(emulator, start, rng)
            log_aim = sample.calibrated(self._log_target, start.place, log_probability)
            end = self._optimised(sample, replace(start, proposal=proposal), log_aim, _REACH)
            if np.abs(end.place - start.place).max() < _REACH / 2:
                break
            start, log_probability = end, None
        return end

    def _sample(
        self, emulator: Emulator, at: Iterate, rng: np.random.Generator
    ) -> tuple["_Sample", Proposal]:
        """Sample the tail of a design's margin that has the target's probability, by cross-entropy."""
        steps = itertools.count()

        def draw(proposal: Proposal) -> Elite[_Sample]:
            sample = _Sample(emulator, *proposal.draw(_SIZE, rng)[:2], at.place)
            margins = sample.margins(at.place)
            leading, wanted = np.quantile(margins, ELITE_SHARE), sample.quantile(at.place, self._log_target)
            rows = margins <= max(leading, wanted)
            # The first proposal was fitted to another design or emulator, so its sample is never enough.
            return Elite(sample, sample.u[rows], sample.log_weights[rows], wanted >= leading, next(steps) > 0)

        # The worst points keep in view those limit states that will only govern at other designs.
        worst = self._worst_points(emulator, at.place)
        elite, proposal = cross_entropy(draw, at.proposal, worst, worst[:0], rng)
        return elite.sample, proposal

    def _worst_points(self, emulator: Emulator, place: Array) -> Array:
        """Return where each limit state's margin is least, at the target's distance from the origin."""

        def means(u: Array) -> Array:
            return np.nan_to_num(emulator.limit_means(_joined(u, place))[0], posinf=0, neginf=0)

        beta = max(-special.ndtri_exp(self._log_target), 1.0)
        u = np.zeros((len(self._family.central.event.limits), self._dim))
        for _ in range(STEPS):
            slopes = np.einsum("iji->ij", with_slopes(means, u)[1])
            u = -beta * slopes / (norm(slopes, axis=1, keepdims=True) + np.finfo(float).tiny)
        return u

    def _screened(self, emulator: Emulator, place: Array) -> tuple[Array, Array]:
        """Return every screened design's margins at one design's worst points, and those joint points."""
        worst = self._worst_points(emulator, place)
        points = np.stack([_joined(worst, own) for own in self._places])
        return emulator.mean(np.concatenate(points)).reshape(points.shape[:2]), points


class _Sample:
    """Weighted inputs, on which the emulator gives the distribution of any design's margin.

    Each limit state's margin is measured by its spread at the design for which they were drawn.
    """

    def __init__(self, emulator: Emulator, u: Array, log_weights: Array, place: Array) -> None:
        self._emulator, self.u, self.log_weights = emulator, u, log_weights - np.log(len(u))
        means, gate = emulator.limit_means(_joined(u, place))
        spreads = np.nan_to_num(means, posinf=0, neginf=0).std(axis=0)
        self._spreads = np.where(spreads > 0, spreads, 1.0)
        self._latest = (place.copy(), gate.margin(means / self._spreads))

    def margins(self, place: Array) -> Array:
        """Return the governing margins."""
        if not np.array_equal(place, self._latest[0]):
            self._latest = (place.copy(), self._at(self.u, place))
        return self._latest[1]

    def log_probability(self, place: Array, level: float = 0.0) -> float:
        """Return the log probability of a margin below a level."""
        terms = self.log_weights + special.log_ndtr((level - self.margins(place)) / _SMOOTHING)
        return float(np.log(np.exp(terms - terms.max()).sum()) + terms.max())

    def calibrated(self, log_aim: float, place: Array, known: float | None) -> float:
        """Return what to aim at in this sample, given a design whose log probability is known."""
        if known is None or abs(known - log_aim) > _COMPARABLE:
            return log_aim
        return log_aim + float(np.clip(self.log_probability(place) - known, -_COMPARABLE, _COMPARABLE))

    def quantile(self, place: Array, log_probability: float) -> float:
        """Return the level that has this log probability, or the furthest that the sample reaches."""
        low, high = self.margins(place).min(), self.margins(place).max()

        def excess(level: float) -> float:
            return self.log_probability(place, level) - log_probability

        return nearest_root(excess, low, high, tolerance=1e-7)

    def slopes(self, place: Array, log_probability: float) -> Array:
        """Return the quantile's gradient by the design: the mean of the margins' at points on that level."""
        gaps = (self.quantile(place, log_probability) - self.margins(place)) / _SMOOTHING
        weights = special.softmax(self.log_weights - gaps**2 / 2)
        rows = weights > weights.max() / _SIZE
        steps = _DIFFERENCE * np.where(place > 0, -1, 1) * np.eye(len(place))  # inward, to stay in bounds
        changes = [self._at(self.u[rows], place + step) - self.margins(place)[rows] for step in steps]
        return changes @ weights[rows] / steps.diagonal()

    def _at(self, u: Array, place: Array) -> Array:
        means, gate = self._emulator.limit_means(_joined(u, place))
        return gate.margin(means / self._spreads)


def _joined(u: Array, place: Array) -> Array:
    return np.hstack([u, np.tile(place, (len(u), 1))])
