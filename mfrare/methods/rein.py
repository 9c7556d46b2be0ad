"""REIN: importance sampling with a normalizing flow.

Johnson and Dasgupta, "Learning importance sampling distributions via normalizing flows to estimate
rare-event failure probability".
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.linalg import norm
from scipy import special

from .. import _checks
from .._types import Array, FilePath, Seed
from ..adapters.extras import require
from ..evaluation.level import Level
from ..problem.problem import Problem
from ..result import Result
from ..sampling.gaussian import fit_gaussian
from ..sampling.mixtures import fit_mixture
from ..sampling.proposal import Mixture, Proposal
from ._batch import Batch
from ._run import MOST_NUMBERS, Run
from ._target import Target

if TYPE_CHECKING:
    from ..sampling.flow import PlanarFlow

# The paper's α_end, with the margin measured in standard deviations.
_SHARPEST = 10.0
# Share of the epochs over which α rises and γ falls: the paper's T′/T.
_ANNEALING = 0.7
# γ_start in two dimensions. It fades with more, where a few layers cannot inflate every direction.
_GAMMA = 4.0
# Adam's step, in standard deviations; and the cap on a sample's slope, in typical slopes.
_RATE, _CLIP = 0.05, 2.0
# Share of the final samples that come from Gaussians, and the failures that those are fitted to.
_DEFENSIVE, _REMEMBERED = 0.4, 2000
# Shares of the epochs that fine-tune on each further cheap level, and on the finest.
_CHEAP_TUNING, _FINEST_TUNING = 0.2, 0.02


def rein(
    problem: Problem,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
    samples: int = 100,
    epochs: int | None = None,
    layers: int = 32,
    final_samples: int = 10_000,
    target_cv: float | None = None,
    max_samples: int | None = None,
) -> Result:
    """Train a planar flow towards the failure density, and sample from it (extra ``jax``).

    It is not told how many failure regions there are, but training can lose one. The model stays a
    NumPy function, and should have a gradient: training takes one at most samples. On a hierarchy
    the flow is trained on the cheap levels, and only fine-tuned on the finest.

    Parameters
    ----------
    problem, rng, n_jobs, store, progress, target_cv, max_samples
        As for `monte_carlo`. The inputs must be continuous.
    samples : int
        Size N_b of each epoch's batch; at least 10.
    epochs : int, optional
        Training steps T; by default 340 and 12 more for each input, up to 1400.
    layers : int
        Planar layers N_f.
    final_samples : int
        Size N of the batch that gives the estimate.
    """
    require("jax", "jax"), require("optax", "jax")
    with Run("rein", problem, rng, n_jobs, store, progress) as run:
        if problem.inputs.discrete:
            raise ValueError(f"rein needs continuous inputs, but {problem.inputs.discrete[0]!r} is discrete")
        samples = _checks.count("samples", samples, 10, MOST_NUMBERS // run.dim)
        final_samples = _checks.count("final_samples", final_samples, 10, MOST_NUMBERS // run.dim)
        epochs = _checks.count("epochs", min(340 + 12 * run.dim, 1400) if epochs is None else epochs, 10)
        target = Target(target_cv, max_samples, final_samples)
        trainer = _Trainer(run, samples, epochs, _checks.count("layers", layers, maximum=1000))

        flow = None
        for level in run.levels:
            if flow is not None:
                share = _FINEST_TUNING if level is run.finest else _CHEAP_TUNING
                if trainer.fine_tune(flow, level, max(round(share * epochs), 10)):
                    continue
                run.notes.append(
                    f"The flow that {level.name} was handed did not suit it, and was trained anew."
                )
            flow = trainer.train(level)
        assert flow is not None
        batch = Batch.draw(trainer.defended(flow), run.finest, final_samples, run.rng)
        run.record_step(run.finest, final_samples, estimate=batch.estimate())
        return run.result(batch.conclude(run, [run.finest], target))


class _Trainer:
    """Minimises the annealed reverse Kullback–Leibler loss (equation 8)."""

    def __init__(self, run: Run, samples: int, epochs: int, layers: int) -> None:
        self.run, self.samples, self.epochs, self.layers = run, samples, epochs, layers
        self.slope = 0.0
        self._failures: list[Array] = []

    def defended(self, flow: "PlanarFlow") -> Proposal:
        """Mix in wide Gaussians, fitted to failures from all through the training.

        The reverse divergence leaves a flow's tails too light, and as α grows it tends to let all but
        one failure region go. The Gaussians keep the regions that the flow has ever held.
        """
        rng = self.run.rng
        u = np.vstack([*self._failures, flow.sample(_REMEMBERED // 10, rng)])
        u = u[rng.permutation(len(u))[:_REMEMBERED]]
        wide = fit_mixture(u, np.zeros(len(u)), partial(fit_gaussian, floor=1.0), None, rng)
        shares = np.sqrt(wide.shares) / np.sqrt(wide.shares).sum()
        components: list[Proposal] = [flow, *wide.components]
        return Mixture(components, np.append(1 - _DEFENSIVE, _DEFENSIVE * shares))

    def train(self, level: Level) -> "PlanarFlow":
        """Start a flow whose layers face along the model's gradients, and anneal it."""
        from ..sampling.flow import PlanarFlow

        rng, dim = self.run.rng, self.run.dim
        u = rng.standard_normal((max(self.samples, self.layers), dim))
        margins = level.margin(u)
        nearest = np.argsort(margins)[: self.layers]
        directions = _unit(np.nan_to_num(level.gradient(u[nearest], margins[nearest])))
        directions = _unit(directions + 0.3 * _unit(rng.standard_normal(directions.shape)))
        flow = PlanarFlow(directions, rng.standard_normal(self.layers))
        self.slope, self._failures = 0.0, []
        for epoch in range(self.epochs):
            done = min(epoch / (_ANNEALING * self.epochs), 1)
            alpha = 1 + (_SHARPEST - 1) * done  # equation 9
            gamma = 1 + (_GAMMA - 1) * (1 - done) * min(1, 2 / dim)  # equation 10, falling
            self._epoch(flow, level, alpha, gamma, _RATE * min(1, 2 * (1 - epoch / self.epochs)))
        self.run.record_step(level, self.samples * self.epochs)
        return flow

    def fine_tune(self, flow: "PlanarFlow", level: Level, epochs: int) -> bool:
        """Go on at the final α and γ; return whether the flow then straddles this level's boundary."""
        self.slope = 0.0
        for epoch in range(epochs):
            distances = self._epoch(flow, level, _SHARPEST, 1.0, 0.3 * _RATE * (1 - epoch / epochs))
        self.run.record_step(level, self.samples * epochs)
        return bool((distances <= 0).mean() > 0.2 and (distances > -0.5).mean() > 0.1)

    def _epoch(self, flow: "PlanarFlow", level: Level, alpha: float, gamma: float, rate: float) -> Array:
        """Take one step, and return the samples' margins in standard deviations."""
        z = self.run.rng.standard_normal((self.samples, self.run.dim))
        u, score = flow.push(z)
        margins = level.margin(u, probing=self.slope > 0)
        if alpha < _SHARPEST:
            self._failures.append(u[margins <= 0][: 1 + 4 * (alpha < _SHARPEST / 2)])
        # Deep in the failure region the sigmoid is flat, and a gradient would be wasted.
        near = np.isfinite(margins) & ((alpha * margins > -6 * self.slope) | (self.slope == 0))
        gradients = np.zeros_like(u)
        if near.any():
            gradients[near] = np.nan_to_num(level.gradient(u[near], margins[near], probing=True))
        lengths = norm(gradients, axis=1)
        if not lengths.any():
            flow.step(z, u + gamma * score, rate)
            return np.where(margins <= 0, -np.inf, np.inf)

        # Margins are measured by the slope near the boundary, so that the output's units drop out.
        sloping = np.flatnonzero(lengths)
        slope = float(np.median(lengths[sloping[np.argsort(np.abs(margins[sloping]))[: self.samples // 5]]]))
        self.slope = 0.9 * self.slope + 0.1 * slope if self.slope else slope
        distances = np.where(np.isnan(margins), np.inf, margins / self.slope)
        # A steep wall would drown the other samples' gradients, so each is capped.
        push = alpha * special.expit(alpha * distances) / np.maximum(self.slope, lengths / _CLIP)
        # The entropy enters by its path derivative alone, which has far less noise (Roeder et al. 2017).
        flow.step(z, push[:, None] * gradients + u + gamma * score, rate)
        return distances


def _unit(rows: Array) -> Array:
    return rows / np.maximum(norm(rows, axis=1, keepdims=True), 1e-300)
