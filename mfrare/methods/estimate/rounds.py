"""Stage 5: one unbiased estimate, with expensive calls only where the surrogate is unsure.

With importance weights w and a surrogate's chance of failure q at M points, a few points are called
with known probabilities π, and

    p̂ = (1/M) [ Σ w q + Σ_called w (1_F − q) / π ].

That is unbiased whatever the surrogate, because q and π are fixed before the calls. A corrected cheap
level fits in as one more term of the same kind, between the emulator and the finest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._types import Array
from ...evaluation.level import Level
from ...sampling.proposal import Proposal
from .emulator import Belief, CorrectedLevel, Emulator

# Shares of the calls that go by the surrogate's doubt, by its expected failures, and to any point at all.
# A round of few calls has fewer to spare for the last two.
_FEW_CALLS, _MANY_CALLS = np.array([0.88, 0.1, 0.02]), np.array([0.74, 0.2, 0.06])
# A point that looks safe counts as at most so many typical failures, or those near the origin would rule.
_HEAVIEST = 20.0
# Share of the variance that the doubts predict which is added for disagreements not yet seen.
_UNSEEN = 0.3


@dataclass
class Round:
    """One estimate, and its calls of the finest level.

    Attributes
    ----------
    log_unit : float
        All weights are in units of exp(log_unit), so that none underflows.
    value, variance : float
        The estimate and its variance.
    u, margins : ndarray
        The called points and their margins.
    weights, inclusion : ndarray
        Their importance weights w, and Mπ, so that a sum over w/inclusion is an integral.
    expected : Belief or None
        What the surrogate said of them beforehand.
    helper, cheap : Level, ndarray or None
        The cheap level that helped, and its margins at them.
    components : ndarray or None
        For a system, each component's margins at them.
    """

    proposal: Proposal
    log_unit: float
    value: float
    variance: float
    u: Array
    margins: Array
    weights: Array
    inclusion: Array
    expected: Belief | None = None
    helper: Level | None = None
    cheap: Array | None = None
    components: Array | None = None

    @property
    def failed(self) -> Array:
        """Which calls failed."""
        return self.margins <= 0

    @property
    def inefficiency(self) -> float:
        """The squared c.o.v. that one call would give."""
        return len(self.u) * self.variance / self.value**2 if self.value > 0 else np.inf

    @property
    def log_masses(self) -> Array:
        """The log of the probability that each call stands for."""
        return self.log_unit + np.log(self.weights / self.inclusion + 1e-300)


@dataclass(frozen=True)
class Helper:
    """A cheap level, its correction, and how many points to ask it about."""

    level: Level
    corrected: CorrectedLevel
    calls: int


# Takes points and the log of the probability that each stands for.
Call = Callable[[Array, Array], Array]


def plain_round(proposal: Proposal, call: Call, n: int, rng: np.random.Generator) -> Round:
    """Call the finest level at every point: ordinary importance sampling."""
    u = proposal.sample(n, rng)
    log_weights = -proposal.log_ratio(u)
    margins = call(u, log_weights - np.log(n))
    failed = margins <= 0
    log_unit = float(log_weights[failed].max() if failed.any() else np.median(log_weights))
    weights = np.exp(np.minimum(log_weights - log_unit, 100))
    terms = weights * failed
    return Round(
        proposal, log_unit, terms.mean(), terms.var() / max(n - 1, 1), u, margins, weights, np.full(n, n)
    )


def assisted_round(
    proposal: Proposal,
    emulator: Emulator,
    helper: Helper | None,
    call: Call,
    n: Callable[[], int],
    size: int,
    rng: np.random.Generator,
) -> Round:
    """Emulate `size` points, ask the helper about some of them, and the finest level about `n()`."""
    u = proposal.sample(size, rng)
    log_weights, belief = -proposal.log_ratio(u), emulator.predict(u)
    # The unit is the typical weight of a point that is expected to fail.
    nearest = log_weights[belief.mean <= max(0, np.sort(belief.mean)[size // 100])]
    log_unit = float(
        special.logsumexp(np.minimum(nearest, np.quantile(nearest, 0.98))) - np.log(len(nearest))
    )
    weights = np.exp(np.minimum(log_weights - log_unit, 100))

    terms, rows, chance, cheap = _expected(belief, weights), np.arange(size), np.ones(size), None
    if helper is not None:
        rows, chance = _thin(belief, weights, chance, helper.calls, rng)
        cheap = helper.level.margin(u[rows], probing=True)
        before, belief = belief[rows], helper.corrected.predict(u[rows], belief[rows], cheap)
        terms[rows] += (_expected(belief, weights[rows]) - _expected(before, weights[rows])) / chance

    picked, further = _thin(belief, weights[rows], chance, n(), rng)
    belief, rows, chance = belief[picked], rows[picked], chance[picked] * further
    margins = call(u[rows], log_weights[rows] - np.log(size * chance))
    terms[rows] += (weights[rows] * (margins <= 0) - _expected(belief, weights[rows])) / chance
    # A sample variance says nothing of disagreements that happened not to turn up.
    unseen = (
        np.sum((_at_stake(belief, weights[rows]) / chance) ** 2 * belief.doubt() * (1 - chance)) / size**2
    )
    variance = terms.var() / (size - 1) + _UNSEEN * unseen
    done = Round(
        proposal, log_unit, terms.mean(), variance, u[rows], margins, weights[rows], size * chance, belief
    )
    if helper is not None and cheap is not None:
        done.helper, done.cheap = helper.level, cheap[picked]
    return done


def _at_stake(belief: Belief, weights: Array) -> Array:
    return np.where(belief.mean <= 0, weights, np.minimum(weights, _HEAVIEST))


def _expected(belief: Belief, weights: Array) -> Array:
    return _at_stake(belief, weights) * belief.failure()


def _thin(
    belief: Belief, weights: Array, chance: Array, n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Pick `n` of the points that had this `chance` of coming so far; return them and their new ones."""
    doubt, weights = belief.doubt(), _at_stake(belief, weights)
    needs = (
        np.array([weights * np.sqrt(doubt), weights * (belief.failure() + doubt), np.ones(len(weights))])
        / chance
    )
    shares = _FEW_CALLS + (_MANY_CALLS - _FEW_CALLS) * min(n / 300, 1)
    inclusion = inclusion_probabilities(shares @ (needs / needs.sum(axis=1, keepdims=True)), n)
    rows = systematic_sample(inclusion, np.argsort(belief.mean), rng)
    return rows, inclusion[rows]


def inclusion_probabilities(need: Array, n: int) -> Array:
    """Return probabilities that sum to `n`, in proportion to positive needs but never above one."""
    if n >= len(need):
        return np.ones(len(need))
    ordered = np.sort(need)
    totals = np.cumsum(ordered)[::-1][:n]
    # With the k largest taken for certain, the others share n − k.
    scales = (n - np.arange(n)) / totals
    return np.minimum(scales[np.argmax(scales * ordered[::-1][:n] <= 1 + 1e-12)] * need, 1)


def systematic_sample(inclusion: Array, order: Array, rng: np.random.Generator) -> Array:
    """Draw rows with exactly these probabilities and a fixed count, evenly spread along `order`."""
    edges = np.cumsum(inclusion[order])
    marks = (rng.random() + np.arange(round(edges[-1]))) * (edges[-1] / round(edges[-1]))
    return np.unique(order[np.minimum(np.searchsorted(edges, marks), len(order) - 1)])
