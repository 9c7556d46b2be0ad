"""The cross-entropy method, with and without multifidelity preconditioning.

Peherstorfer, Kramer and Willcox, SIAM/ASA J. Uncertain. Quantif. 6(2), 2018, Algorithm 1.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import _checks
from .._types import Array, FilePath, Seed
from ..evaluation.level import Level
from ..problem.problem import Problem
from ..result import Result
from ..sampling.chains import next_threshold
from ..sampling.families import Fit, choose_family
from ..sampling.gaussian import Gaussian
from ..sampling.proposal import Proposal
from ..sampling.weights import Estimate
from ._batch import Batch, widened
from ._run import MOST_NUMBERS, Run

# The paper's δ, as a share of the batch's interquartile range so that it has no units.
_SMALLEST_DROP = 0.01
# Steps without progress after which a level is given up.
_PATIENCE = 4
# An event whose steps have become this unlikely is beyond floating point.
_LOG_UNDERFLOW = -700


def mfce(
    problem: Problem,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
    samples: int = 1000,
    elite_fraction: float = 0.1,
    family: str | Mapping[str, str] = "gaussian",
    components: int | None = None,
    variance_floor: float = 0.5,
    max_steps: int = 50,
) -> Result:
    """Adapt a biasing density on each level in turn, and estimate on the finest.

    It needs no gradient. The density follows the slope of the output, so where there are several
    failure regions it can miss some. A few probes warn of the plainest such cases; the interval
    will not show the rest, so use `estimate` there.

    Parameters
    ----------
    problem, rng, n_jobs, store, progress
        As for `monte_carlo`.
    samples : int
        Size m of each step's batch; at least 10.
    elite_fraction : float
        The share ρ of a batch that sets the next intermediate threshold.
    family : str or dict
        ``"gaussian"`` (in standard space, so for any inputs), or ``"lognormal"`` or ``"gamma"``
        (in physical units, for independent positive inputs). A dict chooses among these by input name.
        For several failure regions: ``"gaussian_mixture"``, or ``"vmfn_mixture"`` (von
        Mises–Fisher–Nakagami).
    components : int, optional
        Size of a mixture. By default it is chosen at each step, by held-out likelihood.
    variance_floor : float
        Smallest variance of a Gaussian, as a share of the prior's. Below 0.5 the weights can have
        infinite variance.
    max_steps : int
        Most steps on one level.

    Returns
    -------
    Result
        Its `history` holds each step's level and threshold.
    """
    with Run("mfce", problem, rng, n_jobs, store, progress) as run:
        fit = choose_family(family, components, variance_floor, run.space, run.rng)
        return run.result(CrossEntropy(run, fit, samples, elite_fraction, max_steps).estimate(run.levels))


def cross_entropy(
    problem: Problem,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
    samples: int = 1000,
    elite_fraction: float = 0.1,
    family: str | Mapping[str, str] = "gaussian",
    components: int | None = None,
    variance_floor: float = 0.5,
    max_steps: int = 50,
) -> Result:
    """Run the classical cross-entropy method: `mfce` on the finest level alone.

    It takes the same arguments, and can likewise miss one of several failure regions.
    """
    with Run("cross_entropy", problem, rng, n_jobs, store, progress) as run:
        fit = choose_family(family, components, variance_floor, run.space, run.rng)
        return run.result(CrossEntropy(run, fit, samples, elite_fraction, max_steps).estimate([run.finest]))


class CrossEntropy:
    """Algorithm 1."""

    def __init__(self, run: Run, fit: Fit, samples: int, elite_fraction: float, max_steps: int) -> None:
        self.run, self.fit = run, fit
        self.samples = _checks.count("samples", samples, 10, MOST_NUMBERS // run.dim)
        self.elites = max(round(_checks.number("elite_fraction", elite_fraction, 0, 1) * self.samples), 2)
        self.max_steps = _checks.count("max_steps", max_steps)
        self.prior = Gaussian.shifted(np.zeros(run.dim))

    def estimate(self, levels: Sequence[Level]) -> Estimate:
        """Start each level from the density of the one before, and estimate from the very last batch."""
        start: Proposal = self.prior
        for level in levels[:-1]:
            start, _, reached = self.descend(level, start)
            if not reached:
                self.run.notes.append(f"{level.name} did not reach the threshold; its best density was kept.")
        _, batch, reached = self.descend(levels[-1], start)
        if not reached and start is not self.prior and batch.estimate().doubts:
            self.run.notes.append("The cheap levels misled, so the finest started again from the prior.")
            _, batch, _ = self.descend(levels[-1], self.prior)
        return batch.conclude(self.run, levels[-2:])

    def descend(self, level: Level, proposal: Proposal) -> tuple[Proposal, Batch, bool]:
        """Lines 5 to 16: return the best density, the last batch, and whether failure was reached."""
        run, threshold, best, idle = self.run, np.inf, proposal, 0
        for _ in range(self.max_steps):
            batch = Batch.draw(proposal, level, self.samples, run.rng)
            previous, threshold = threshold, self._next_threshold(batch.margins, threshold)
            estimate = batch.estimate()
            run.record_step(level, self.samples, threshold, estimate if threshold == 0 else None)

            elite = batch.margins <= threshold
            if threshold > 0 and elite.all():
                proposal, idle = widened(proposal, run.dim), idle + 1
            else:
                proposal = self.fit(batch.u[elite], batch.log_weights[elite], proposal)
                # A density that another level pushed too deep reaches the threshold with useless weights.
                if threshold == 0 and not (estimate.doubts and self._too_deep(batch)):
                    return proposal, batch, True
                if threshold < 0.999 * previous or threshold == 0:
                    best, idle = proposal, 0
                else:
                    idle += 1
            if idle >= _PATIENCE or (threshold > 0 and batch.log_weights.max() < _LOG_UNDERFLOW):
                break
        return best, batch, False

    def _next_threshold(self, margins: Array, previous: float) -> float:
        """Lines 8 to 11, but never so low that too few elite samples are left."""
        ordered = np.sort(np.clip(margins, 0, np.finfo(float).max))
        drop = _SMALLEST_DROP * (ordered[-len(ordered) // 4] - ordered[len(ordered) // 4])
        forced = max(previous - drop, ordered[max(self.elites // 4, 1)])
        return min(next_threshold(margins, self.elites), float(forced))

    def _too_deep(self, batch: Batch) -> bool:
        return bool(batch.log_weights.any() and batch.failed.mean() > 0.5 and self.samples >= 100)
