"""Closed-form problems from the LAIS and REIN papers, on standard normal inputs."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from mfrare import Inputs, Model, Problem


def quadratic(*, threshold: float = 4.0, dim: int = 334, curvature: float = 5.0) -> Problem:
    """A half-space bent in one direction, in 334 dimensions."""

    def output(x: ndarray) -> ndarray:
        return _diagonal(x) - curvature / 4 * (x[:, 0] - x[:, 1]) ** 2

    def gradient(x: ndarray) -> ndarray:
        slopes = np.full(x.shape, dim**-0.5)
        slopes[:, :2] -= np.outer(curvature / 2 * (x[:, 0] - x[:, 1]), [1, -1])
        return slopes

    return _problem("quadratic", output, gradient, dim, 2, threshold)


def ring(*, threshold: float = 5.6**2) -> Problem:
    """Everything outside a circle: infinitely many design points."""
    return _problem("ring", lambda x: (x**2).sum(axis=1), lambda x: 2 * x, 2, 2, threshold)


def two_sided(*, threshold: float = 5.0, dim: int = 100) -> Problem:
    """Two opposite half-spaces, in 100 dimensions."""

    def gradient(x: ndarray) -> ndarray:
        return np.outer(np.sign(_diagonal(x)), np.full(dim, dim**-0.5))

    return _problem("two_sided", lambda x: np.abs(_diagonal(x)), gradient, dim, 1, threshold)


def nonlinear(*, threshold: float = 4.0, dim: int = 100) -> Problem:
    """A half-space narrowed by terms of degree 2, 4 and 8, in 100 dimensions."""
    contrasts = np.kron(np.eye(3), [1, -1, -1])
    factors, powers = np.array([2.5, 1, 1]), np.array([2, 4, 8])

    def output(x: ndarray) -> ndarray:
        return _diagonal(x) - (x[:, :9] @ contrasts.T) ** powers @ factors

    def gradient(x: ndarray) -> ndarray:
        slopes = np.full(x.shape, dim**-0.5)
        slopes[:, :9] -= (factors * powers * (x[:, :9] @ contrasts.T) ** (powers - 1)) @ contrasts
        return slopes

    return _problem("nonlinear", output, gradient, dim, 9, threshold)


def _diagonal(x: ndarray) -> ndarray:
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def _problem(
    name: str, output: Callable, gradient: Callable, dim: int, fewest: int, threshold: float
) -> Problem:
    inputs = Inputs.standard_normal(dim)
    if inputs.dim < fewest:
        raise ValueError(f"dim must be at least {fewest} for {name}, not {dim}")
    return Problem(
        Model(output, gradient=gradient, vectorized=True, cost=1, name=name), inputs, above=threshold
    )
