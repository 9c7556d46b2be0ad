"""The cross-entropy method, with and without multifidelity preconditioning.

Peherstorfer, Kramer and Willcox, SIAM/ASA J. Uncertain. Quantif. 6(2), 2018. `CrossEntropy` is their
Algorithm 1. What we add to it, for when a level stalls or misleads, is in `support.safeguards`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..common import checks
from ..common.types import Array, FilePath, Seed
from ..evaluation.level import Level
from ..problem.problem import Problem
from ..results.result import Result
from ..sampling.chains import next_threshold
from ..sampling.families import Fit, choose_family
from ..sampling.gaussian import Gaussian
from ..sampling.proposal import Proposal
from ..sampling.weights import Estimate
from .support.batch import Batch, widened
from .support.run import MOST_NUMBERS, Run
from .support.safeguards import NoSafeguards, Progress, Safeguards, needs_no_correction
from .support.selective import SelectiveLevel
from .support.target import Target

# The default δ, as a share of the batch's interquartile range so that it has no units.
_SMALLEST_DROP = 0.01
# Before refining selectively, a batch that is so many times smaller tests the density. That is refitted if
# less than this share fails, where about half would if it fitted, and if there are so many failures to fit.
_SMALLER, _FEW_FAIL, _FEWEST_TO_REFIT = 4, 0.25, 15


class Descent(NamedTuple):
    """How one level ended: the `density` to hand on, the last `batch`, and whether it `reached` failure."""

    density: Proposal
    batch: Batch
    reached: bool


class CrossEntropy:
    """Algorithm 1, whose line numbers the comments give."""

    def __init__(
        self,
        run: Run,
        fit: Fit,
        samples: int,
        *,
        elite_fraction: float = 0.1,
        max_steps: int = 50,
        min_step: float | None = None,
        safeguards: bool = True,
        hand_on: str = "fitted",
        skip_levels: bool = True,
        selective: bool = False,
    ) -> None:
        self.run, self.fit = run, fit
        self.samples = checks.count("samples", samples, 10, MOST_NUMBERS // run.dim)
        self.elites = max(round(checks.number("elite_fraction", elite_fraction, 0, 1) * self.samples), 2)
        self.max_steps = checks.count("max_steps", max_steps)
        self.min_step = None if min_step is None else checks.number("min_step", min_step, above=0)
        self.safeguards = Safeguards() if checks.flag("safeguards", safeguards) else NoSafeguards()
        self.hand_on = checks.choice("hand_on", hand_on, ("fitted", "sampled"))
        self.skip_levels = checks.flag("skip_levels", skip_levels)
        self.selective = checks.flag("selective", selective)

    def estimate(self, levels: Sequence[Level], target: Target | None = None) -> Estimate:
        """Start each level from the density of the one before, and estimate from the very last batch."""
        run, (*cheap, finest) = self.run, levels
        density: Proposal = (prior := Gaussian.shifted(np.zeros(run.dim)))  # line 2
        for number, level in enumerate(cheap, 1):  # line 3
            density, _, reached = self.descend(level, density)
            if not reached:
                run.notes.append(f"{level.name} did not reach the threshold; its best density was kept.")
            elif self.selective:
                selective = SelectiveLevel(levels[number - 1 :], run.rng)
                _, batch, reached = self.descend(selective, self._corrected(density, selective))
                if reached:
                    return batch.conclude(run, levels[-2:], target)
                break
            elif self.skip_levels and needs_no_correction(run, density, level, cheap[number:], self.samples):
                break
        _, batch, reached = self.descend(finest, density)
        if not reached and density is not prior and self.safeguards.was_misled(batch):
            run.notes.append("The cheap levels misled, so the finest started again from the prior.")
            batch = self.descend(finest, prior).batch
        return batch.conclude(run, levels[-2:], target)  # line 19

    def descend(self, level: Level, density: Proposal) -> Descent:
        """Lower the threshold step by step on one level, until it is the event's own."""
        run, threshold, progress = self.run, np.inf, Progress(best=density)
        for _ in range(self.max_steps):  # line 5
            batch = Batch.draw(density, level, self.samples, run.rng)  # lines 6 and 7
            previous, threshold = threshold, self._next_threshold(batch.margins, threshold)  # lines 8 to 11
            run.record.add_step(level, self.samples, threshold, batch.estimate() if threshold == 0 else None)

            elite = batch.margins <= threshold
            on_a_plateau = self.safeguards.is_on_a_plateau(elite, threshold)
            if on_a_plateau:
                density = widened(density, run.dim)
            elif elite.any():
                density = self.fit(batch.u[elite], batch.log_weights[elite], density)  # line 12
            if threshold == 0 and not self.safeguards.lies_too_deep(batch):  # line 13
                handed_on = density if self.hand_on == "fitted" else batch.proposal  # line 17
                return Descent(handed_on, batch, reached=True)

            progress.add(density, batch, previous, threshold, on_a_plateau=on_a_plateau)
            if self.safeguards.gives_up(progress):
                break
        return Descent(progress.best, batch, reached=False)

    def _corrected(self, density: Proposal, level: SelectiveLevel) -> Proposal:
        """Learn the gaps on a small batch. Refit a cheap level's density if few of it fail on the finest."""
        batch = Batch.draw(density, level, self.samples // _SMALLER, self.run.rng)
        if batch.failed.mean() > _FEW_FAIL or batch.failed.sum() < _FEWEST_TO_REFIT:
            return density
        return self.fit(batch.u[batch.failed], batch.log_weights[batch.failed], density)

    def _next_threshold(self, margins: Array, previous: float) -> float:
        """Return the ρ-quantile of the margins, but at least δ below the last, and not below 0."""
        quantile = next_threshold(margins, self.elites)
        if self.min_step is not None:
            return min(quantile, max(previous - self.min_step, 0.0))
        ordered = np.sort(np.clip(margins, 0, np.finfo(float).max))
        step = _SMALLEST_DROP * (ordered[-len(ordered) // 4] - ordered[len(ordered) // 4])
        fewest_elites = max(self.elites // 4, 1)
        return min(quantile, float(max(previous - step, ordered[fewest_elites])))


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
    target_cv: float | None = None,
    max_samples: int | None = None,
    min_step: float | None = None,
    update: str = "shrunk",
    safeguards: bool = True,
    hand_on: str = "fitted",
    skip_levels: bool = True,
    selective: bool = False,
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
    target_cv, max_samples : optional
        Go on sampling from the last density to this coefficient of variation; see `monte_carlo`.
    min_step : float, optional
        The least step δ of the threshold, in the output's units. By default it is 1% of the batch's
        interquartile range, and never leaves too few elite samples.
    update : {"shrunk", "plain"}
        The paper's plain update takes the weighted mean and covariance as they are. The shrunk one
        ignores what could be sampling noise, and so also works among many inputs.
    safeguards : bool
        Whether to widen the density on a plateau, give up a level that makes no progress, correct
        a density that lies too deep, and start again when the cheap levels have misled. The paper has none.
    hand_on : {"fitted", "sampled"}
        Start the next level from the density fitted to the last batch, or as the paper does,
        from the one that the batch was drawn from.
    skip_levels : bool
        Whether to pass over the remaining cheap levels once a few calls of the best of them agree with
        the density so far. The paper visits all.
    selective : bool
        Whether to refine selectively from the first cheap level that reaches the threshold. Each finer
        level then sees only the samples still in doubt, and a random check of the others.

    Returns
    -------
    Result
        Its `history` holds each step's level and threshold.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> result = mf.mfce(heat, rng=0)
    >>> print(f"{result.probability:.0e}")
    4e-09
    """
    with Run("mfce", problem, rng, n_jobs, store, progress) as run:
        method = CrossEntropy(
            run,
            choose_family(family, components, variance_floor, run.space, run.rng, update),
            samples,
            elite_fraction=elite_fraction,
            max_steps=max_steps,
            min_step=min_step,
            safeguards=safeguards,
            hand_on=hand_on,
            skip_levels=skip_levels,
            selective=selective,
        )
        return run.result(method.estimate(run.levels, Target(target_cv, max_samples, method.samples)))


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
    target_cv: float | None = None,
    max_samples: int | None = None,
    min_step: float | None = None,
    update: str = "shrunk",
    safeguards: bool = True,
) -> Result:
    """Run the classical cross-entropy method: `mfce` on the finest level alone.

    Its arguments are those of `mfce`, and it can likewise miss one of several failure regions.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=5)
    >>> result = mf.cross_entropy(problem, rng=0)
    >>> print(f"{result.probability:.0e}")
    2e-04
    """
    with Run("cross_entropy", problem, rng, n_jobs, store, progress) as run:
        method = CrossEntropy(
            run,
            choose_family(family, components, variance_floor, run.space, run.rng, update),
            samples,
            elite_fraction=elite_fraction,
            max_steps=max_steps,
            min_step=min_step,
            safeguards=safeguards,
        )
        return run.result(method.estimate([run.finest], Target(target_cv, max_samples, method.samples)))
