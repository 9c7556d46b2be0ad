"""Checks a hand-written gradient against differences of the model."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from . import _checks
from ._types import Array, Seed
from .evaluation.evaluator import Evaluator
from .evaluation.level import Level
from .problem.inputs import Inputs
from .problem.model import Model
from .problem.problem import Problem

# In standard deviations. One of them falls between the errors of truncation and of rounding.
_STEPS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
_MOST_INPUTS_SINGLED_OUT = 200


@dataclass(frozen=True)
class GradientCheck:
    """The verdict of `check_gradient`; true if the gradient passed.

    Attributes
    ----------
    passed : bool
    error : float
        Largest error of a directional derivative, relative to the typical size of one.
    suspects : tuple of str
        Inputs whose partial derivative is wrong, the worst first; sought among at most 200 inputs.
    """

    passed: bool
    error: float
    suspects: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.passed


def check_gradient(
    model: Model, inputs: Inputs, *, samples: int = 3, tolerance: float = 1e-4, rng: Seed = None
) -> GradientCheck:
    """Compare a model's gradient with central differences, in a random direction at each of some draws.

    Each draw costs one gradient and eight calls. If the check fails, each input costs two more.
    """
    if not isinstance(model, Model) or model.gradient is None:
        raise ValueError("model must be a Model with a gradient")
    samples, tolerance = _checks.count("samples", samples), _checks.number("tolerance", tolerance, above=0)
    with Evaluator(Problem(model, inputs, below=0), n_jobs=1) as evaluator:
        level = evaluator.finest
        if not level.has_gradient:
            raise ValueError("inputs must be continuous for a gradient to be checked")
        u, directions = np.random.default_rng(rng).standard_normal((2, samples, level.dim))
        directions /= norm(directions, axis=1, keepdims=True)
        gradients = level.gradient(u)
        slopes = np.array(
            [_slopes(level, point, np.outer(_STEPS, v)) for point, v in zip(u, directions, strict=True)]
        )
        sizes = np.maximum(norm(gradients, axis=1) / np.sqrt(level.dim), np.abs(slopes).min(axis=1)) + 1e-300
        errors = np.abs(slopes - (gradients * directions).sum(axis=1, keepdims=True)).min(axis=1) / sizes
        worst = int(errors.argmax())
        passed, suspects = bool(errors[worst] <= tolerance), []
        if not passed and level.dim <= _MOST_INPUTS_SINGLED_OUT:
            suspects = _suspects(level, u[worst], gradients[worst])
    return GradientCheck(passed, float(errors[worst]), tuple(suspects))


def _slopes(level: Level, u: Array, steps: Array) -> Array:
    return (level.margin(u + steps) - level.margin(u - steps)) / (2 * norm(steps, axis=1))


def _suspects(level: Level, u: Array, gradient: Array) -> list[str]:
    wrong = _slopes(level, u, _STEPS[1] * np.eye(level.dim)) - gradient
    inputs = level.space.inputs
    shares = inputs._importance(level.space.embed(wrong))
    return [inputs.names[i] for i in np.argsort(-shares) if shares[i] > 1e-3]
