"""What methods see of a problem: a margin in standard space, on each level."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Self

import numpy as np

from .._types import Array
from ..problem.problem import Problem
from .progress import Progress
from .runner import Runner

# In standard deviations. Large enough for outputs that carry only six or seven digits.
_DIFFERENCE_STEP = 1e-3
_MAP_STEP = 1e-4
# Numbers held in one block of points, which bounds memory whatever the dimension.
_BLOCK = 2**22


def blocks(n: int, dim: int) -> Iterator[slice]:
    """Cut `n` points into runs that are small enough to hold in full dimension."""
    size = max(_BLOCK // dim, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


class Space:
    """Standard normal space without the constants, and the sign convention: a margin ≤ 0 fails."""

    def __init__(self, problem: Problem) -> None:
        self.inputs = problem.inputs
        self.random = np.flatnonzero(self.inputs.is_random)
        self.dim = len(self.random)
        self.sign = 1.0 if problem.side == "below" else -1.0
        self.threshold = problem.threshold

    def embed(self, u: Array) -> Array:
        """Give the constants their coordinates back."""
        if self.dim == self.inputs.dim:
            return u
        full = np.zeros((*u.shape[:-1], self.inputs.dim))
        full[..., self.random] = u
        return full

    def physical(self, u: Array) -> Array:
        """Return the model's inputs at standard points."""
        return self.inputs.to_physical(self.embed(u))

    def output(self, margin: float) -> float:
        """Return the model output that has this margin."""
        return float(self.threshold + self.sign * margin)


class Level:
    """One level's margin and its derivatives in standard space."""

    def __init__(self, runner: Runner, space: Space) -> None:
        self.runner, self.space = runner, space
        self.index, self.name, self.cost, self.dim = runner.index, runner.name, runner.cost, space.dim
        self.has_gradient = runner.model.gradient is not None and not space.inputs.discrete

    def margin(self, u: Array, probing: bool = False) -> Array:
        """Return the margin at each row of `u`; infinite where `on_error` decided.

        A search may leave the model's domain, so when `probing`, a broken call gives NaN
        in place of an error.
        """
        model = self.runner.model
        strict = model.on_error == "raise" and not probing
        g = np.empty(len(u))
        for block in blocks(len(u), self.dim):
            outputs = self.runner.evaluate("value", model.function, self.space.physical(u[block]), 1, strict)
            g[block] = self.space.sign * (outputs[:, 0] - self.space.threshold)
        if model.on_error != "raise":
            g[np.isnan(g)] = -np.inf if model.on_error == "failure" else np.inf
        return g

    def gradient(self, u: Array, g: Array | None = None, probing: bool = False) -> Array:
        """Return the margin's gradient at each row of `u`, or NaN. Known margins `g` save calls."""
        model, space = self.runner.model, self.space
        if model.gradient is None or not self.has_gradient:
            g = self.margin(u, probing) if g is None else g
            return np.array([self._differences(*pair, probing) for pair in zip(u, g, strict=True)])
        x = space.physical(u)
        strict = model.on_error == "raise" and not probing
        by_x = self.runner.evaluate("gradient", model.gradient, x, x.shape[1], strict)
        with np.errstate(invalid="ignore"):
            by_u = space.sign * space.inputs._pull_back(space.embed(u), x, by_x)[:, space.random]
        return np.where(np.isfinite(by_u), by_u, np.nan)

    def hessian_products(self, u: Array, gradient: Array, directions: Array) -> Array:
        """Apply the margin's Hessian at `u` to unit rows, by differences of gradients."""
        if self.has_gradient and self.runner.model.hessian_product is not None:
            return self._exact_products(self.runner.model.hessian_product, u, gradient, directions)
        # Differences of differences need a longer step to stay clear of rounding.
        step = _DIFFERENCE_STEP * (1 if self.has_gradient else 30)
        return (self.gradient(u + step * directions) - gradient) / step

    def _exact_products(self, product: Callable, u: Array, gradient: Array, directions: Array) -> Array:
        """Use the model's own Hessian; only the map to physical space is differenced."""
        space, inputs = self.space, self.space.inputs
        full, x = space.embed(u), space.physical(u)
        ahead, behind = (space.embed(u + sign * _MAP_STEP * directions) for sign in (1, -1))
        moves = (inputs.to_physical(ahead) - inputs.to_physical(behind)) / (2 * _MAP_STEP)
        pairs = np.hstack([np.broadcast_to(x, moves.shape), moves])
        by_x = self.runner.evaluate("hessian", partial(_on_pairs, product), pairs, len(x), strict=True)
        physical_gradient = inputs._push_forward(full, x, space.embed(gradient))
        turns = [inputs._pull_back(v, inputs.to_physical(v), physical_gradient) for v in (ahead, behind)]
        products = space.sign * inputs._pull_back(full, x, by_x) + (turns[0] - turns[1]) / (2 * _MAP_STEP)
        return products[:, space.random]

    def _differences(self, u: Array, g: float, probing: bool) -> Array:
        shifted = np.empty(self.dim)
        for block in blocks(self.dim, self.dim):
            axes = np.eye(block.stop - block.start, self.dim, block.start)
            shifted[block] = self.margin(u + _DIFFERENCE_STEP * axes, probing)
        finite = np.isfinite(g) and np.isfinite(shifted).all()
        return (shifted - g) / _DIFFERENCE_STEP if finite else np.full(self.dim, np.nan)


def _on_pairs(function: Callable, pairs: Array) -> Array:
    return function(*np.split(pairs, 2, axis=-1))


class Evaluator:
    """All levels of a problem, with their running cost. Use it as a context manager."""

    def __init__(self, problem: Problem, n_jobs: int | None = None, progress: bool | None = None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        self._progress = Progress(progress)
        self.space = Space(problem)
        hierarchy = problem.hierarchy
        runners = [Runner(hierarchy, index, n_jobs, self._progress) for index in range(len(hierarchy))]
        self.levels = [Level(runner, self.space) for runner in runners]
        self.finest = self.levels[-1]

    def counts(self, *kinds: str) -> tuple[int, ...]:
        """Return each level's total count of these kinds."""
        return tuple(sum(level.runner.counts[kind] for kind in kinds) for level in self.levels)

    @property
    def cost(self) -> float:
        """Cost so far, in finest calls."""
        calls = self.counts("value", "gradient")
        return sum(n * level.cost for n, level in zip(calls, self.levels, strict=True))

    def __enter__(self) -> Self:
        self._progress.open()
        return self

    def __exit__(self, *exception: object) -> None:
        self._progress.close()
