"""A Gaussian process given its data: values, or only bounds on them."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..common.cholesky import whiten
from ..common.types import Array
from .kernel import Features, Kernel

# Expectation propagation settles in about so many sweeps, if each goes this share of the way.
_SWEEPS, _DAMPING = 9, 0.7
# A sign that was certain beforehand says nothing, and would have no precision at all.
_LEAST_PRECISION = 1e-6


class Process:
    """The posterior of a process with this kernel, given `targets` with further known `noises`.

    Targets with several columns are so many draws of the process, which together count as one in a fit.
    """

    def __init__(self, kernel: Kernel, features: Features, targets: Array, noises: Array) -> None:
        self.kernel, self.targets, self.noises = kernel, targets, noises
        self._features, self._points = features, kernel.embed(features)
        self._sizes = np.sqrt(np.mean(_columns(targets) ** 2, axis=1))
        self._noise = kernel.noise(self._sizes)
        self.whitener = whiten(kernel.between(self._points, self._points), self._noise + noises)
        self.weights = self.whitener.T @ (self.whitener @ targets)

    def given(self, targets: Array) -> "Process":
        """Return the posterior for other targets at the same points, with the same noise."""
        other = copy(self)
        other.targets, other.weights = targets, self.whitener.T @ (self.whitener @ targets)
        return other

    def mean(self, features: Features) -> Array:
        """Return the posterior mean."""
        return self.kernel.between(self.kernel.embed(features), self._points) @ self.weights

    def predict(self, features: Features) -> tuple[Array, Array]:
        """Return the mean and the variance of the process, without noise."""
        points = self.kernel.embed(features)
        cross = self.kernel.between(points, self._points)
        mean = cross @ self.weights
        known = linalg.blas.dtrmm(1.0, self.whitener, cross.T, lower=True, overwrite_b=True)
        variance = self.kernel.variance(points) - np.einsum("ij,ij->j", known, known)
        return mean, np.maximum(variance, 0)

    def covariance(self, features: Features) -> Array:
        """Return the covariance between these points, without noise."""
        points = self.kernel.embed(features)
        known = self.whitener @ self.kernel.between(self._points, points)
        return self.kernel.between(points, points) - known.T @ known

    def neg_log_posterior(self) -> float:
        """Return minus the log posterior density of the kernel's parameters."""
        likelihood = (
            np.mean(_columns(self.targets * self.weights).sum(axis=0)) / 2
            - np.log(self.whitener.diagonal()).sum()
        )
        return float(likelihood) + self._prior[0]

    def derivatives(self, slopes: Array) -> tuple[Array, Array]:
        """Return the gradient of `neg_log_posterior`, and a positive stand-in for its Hessian.

        The first parameters are those by which the targets have these `slopes`, along a last axis.
        """
        precision, first = self.whitener.T @ self.whitener, slopes.shape[-1]
        targets, weights = _columns(self.targets), _columns(self.weights)
        draws, slopes = targets.shape[1], slopes.reshape(*targets.shape, first)
        excess = precision - weights @ weights.T / draws
        # For the Hessian, one mixture of the draws stands for them all.
        mixing = np.sign(np.cos(np.arange(draws) ** 2)) / np.sqrt(draws)
        traces, images = self.kernel.derivatives(self._features, self._sizes, excess, weights @ mixing)
        by_size = self.kernel.noise_by_size * excess.diagonal()
        by_targets = (weights + by_size[:, None] * targets) / draws
        gradient = np.append(np.einsum("ij,ijk->k", by_targets, slopes), traces / 2 + self._prior[1])
        whitened = self.whitener @ np.hstack([mixing @ slopes, -images / np.sqrt(2)])
        curvature = whitened.T @ whitened
        curvature[first:, first:] += self._prior[2]
        return gradient, curvature

    @cached_property
    def _prior(self) -> tuple[float, Array, Array]:
        return self.kernel.neg_log_prior(self._features)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean and variance at each training point given the others, without known noise."""
        precision = np.einsum("ij,ij->j", self.whitener, self.whitener)
        variance = np.maximum(1 / precision - self.noises, self._noise)
        return self.targets - (self.weights.T / precision).T, variance


def _columns(values: Array) -> Array:
    return values.reshape(len(values), -1)


def given_bounds(
    kernel: Kernel, features: Features, targets: Array, signs: Array, start: Process | None = None
) -> Process:
    """Condition on targets, of which those with a sign are only known to be exceeded in that direction.

    Expectation propagation stands a noisy value in for each of those.
    """
    rows = np.flatnonzero(signs)
    bounds, signs = targets[rows], signs[rows]
    precisions = 1 / start.noises[rows] if start else np.ones(len(rows))
    shifts = precisions * (start.targets[rows] if start else bounds + signs)

    def conditioned() -> Process:
        values, noises = targets.copy(), np.zeros(len(targets))
        values[rows], noises[rows] = shifts / precisions, 1 / precisions
        return Process(kernel, features, values, noises)

    for _ in range(_SWEEPS // 3 if start else _SWEEPS):
        mean, variance = (own[rows] for own in conditioned().leave_one_out())
        agreement = signs * (mean - bounds) / np.sqrt(variance)
        push = truncated_mean(agreement)
        narrowing = np.clip(push * (push + agreement), _LEAST_PRECISION, 1 - _LEAST_PRECISION)
        precision = narrowing / (variance * (1 - narrowing))
        value = mean + signs * np.sqrt(variance) * push / narrowing
        precisions += _DAMPING * (precision - precisions)
        shifts += _DAMPING * (precision * value - shifts)
    return conditioned()


def truncated_mean(z: Array) -> Array:
    """Return the mean of a standard normal variable that is known to exceed −z."""
    return np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z, 30) / np.sqrt(2))
