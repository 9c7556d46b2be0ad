"""Fits a kernel, and with it a warp, by maximum posterior density.

The steps are Newton's, with the average information matrix of Gilmour, Thompson and Cullis for a Hessian.
It costs no more than the gradient, and a few steps do what takes L-BFGS dozens.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..common.types import Array
from .kernel import Features, Kernel
from .process import Process, given_bounds
from .warp import Warp, Warps

# The most steps from an earlier fit, and from the prior. Later fits go on, so none need converge.
_STEPS, _STEPS_AFRESH = 5, 14
# A fit ends when a step would gain less than this in the log density.
_CONVERGED = 0.15
# No parameter moves further than this in a step. Most are logarithms.
_LONGEST = 2.5
# A step that fails is tried again at these shares of its length.
_BACKTRACKING = (1.0, 0.35, 0.1, 0.02)
# The warp's derivatives are differences of this size.
_DIFFERENCE = 1e-6
# The sites of expectation propagation are found again so many times in a fit.
_ALTERNATIONS = 3
# A bound contradicts a process that falls short of it by so many standard errors.
_CONTRADICTED = 3.0


@dataclass(frozen=True)
class _Trial:
    """A process, and minus the log posterior density of the `vector` of parameters that gave it."""

    vector: Array
    process: Process
    neg_log_posterior: float


def fit_values(
    kernel: Kernel, warp: Warp | None, features: Features, warps: Warps
) -> tuple[Process, Warp, float]:
    """Go on from an earlier kernel and warp, or afresh; return the new ones' negative log posterior too.

    The `warps` hold the margins, which may have a column for each of several entries.
    """
    exact = np.zeros(warps.shape[0])
    kernel, fresh = kernel.started(features), replace(kernel, parameters={}).started(features)

    def trial(vector: Array) -> _Trial:
        targets, penalty = warps.targets(vector[:2])
        process = Process(kernel.with_vector(vector[2:]), features, targets, exact)
        return _Trial(vector, process, process.neg_log_posterior() + float(penalty))

    def derivatives(at: _Trial) -> tuple[Array, Array]:
        nudged = warps.targets(at.vector[:2] + _DIFFERENCE * np.eye(3, 2, -1))
        by_warp, by_penalty = ((values[1:] - values[0]) / _DIFFERENCE for values in nudged)
        gradient, curvature = at.process.derivatives(np.moveaxis(by_warp, 0, -1))
        gradient[:2] += by_penalty
        curvature[[0, 1], [0, 1]] += 0.5  # about that of the prior on the bend
        return gradient, curvature

    def rewarped(whitener: Array, start: Kernel) -> _Trial:
        return trial(np.append(warps.likeliest(whitener), start.vector))

    starts = [rewarped(Process(fresh, features, exact, exact).whitener, fresh)]
    if warp is not None:
        starts.append(trial(np.append(warps.nearest(warp), kernel.vector)))
        starts.append(rewarped(starts[-1].process.whitener, kernel))
    start = min(starts, key=lambda start: start.neg_log_posterior)
    bounds = np.vstack([warps.bounds, kernel.bounds(features)])
    found = _newton(trial, derivatives, start, bounds, _STEPS_AFRESH if start is starts[0] else _STEPS)
    return found.process, warps.warp(found.vector[:2]), found.neg_log_posterior


def fit_bounded(
    kernel: Kernel, warp: Warp | None, features: Features, margins: Array, signs: Array
) -> tuple[Process, Warp, float]:
    """Do as `fit_values` does, for margins of which those with a sign are bounds on a latent one.

    The kernel is fitted to the others, and to any bound that would contradict it, which counts as a value.
    """

    def fitted(values: Array) -> tuple[Process, Warp, float, Array]:
        warps = Warps(margins[values], margins)
        process, found, neg_log_posterior = fit_values(kernel, warp, features.rows(values), warps)
        mean, variance = process.predict(features)
        agreement = signs * (mean - found(margins)) / np.sqrt(variance + process.kernel.noise(mean))
        return process, found, neg_log_posterior - special.log_ndtr(agreement[~values]).sum(), agreement

    process, found, neg_log_posterior, agreement = fitted(signs == 0)
    if (contradicting := agreement < -_CONTRADICTED).any():
        process, found, neg_log_posterior, _ = fitted((signs == 0) | contradicting)
    return given_bounds(process.kernel, features, found(margins), signs), found, neg_log_posterior


def fit_verdicts(kernel: Kernel, features: Features, margins: Array) -> tuple[Process, None, float]:
    """Fit a latent margin of which only the sign is seen."""
    kernel, signs = kernel.started(features), np.where(margins > 0, 1.0, -1.0)
    sites = given_bounds(kernel, features, 0 * signs, signs)

    def trial(vector: Array) -> _Trial:
        process = Process(kernel.with_vector(vector), features, sites.targets, sites.noises)
        return _Trial(vector, process, process.neg_log_posterior())

    def derivatives(at: _Trial) -> tuple[Array, Array]:
        return at.process.derivatives(np.empty((len(signs), 0)))

    for _ in range(_ALTERNATIONS):
        found = _newton(trial, derivatives, trial(sites.kernel.vector), kernel.bounds(features), 2)
        sites = given_bounds(found.process.kernel, features, 0 * signs, signs, sites)
    return sites, None, found.neg_log_posterior


def _newton(
    trial: Callable[[Array], _Trial],
    derivatives: Callable[[_Trial], tuple[Array, Array]],
    best: _Trial,
    bounds: Array,
    steps: int,
) -> _Trial:
    lower, upper = bounds.T
    for _ in range(steps):
        gradient, curvature = derivatives(best)
        free = np.where(gradient > 0, best.vector > lower, best.vector < upper)
        # Damping each parameter by its own slope keeps its step short without shortening the others'.
        curvature += np.diag(np.abs(gradient) / _LONGEST + 1e-10 * curvature.diagonal())
        step = np.zeros(len(free))
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        if -gradient @ step < 2 * _CONVERGED:
            break
        trials = (trial(np.clip(best.vector + share * step, lower, upper)) for share in _BACKTRACKING)
        if (
            better := next((new for new in trials if new.neg_log_posterior < best.neg_log_posterior), None)
        ) is None:
            break
        best = better
    return best
