"""What methods see of a model: a margin in standard space, with its derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._types import Array
from .runner import Runner
from .space import Space, blocks

# In standard deviations. Large enough for outputs that carry only six or seven digits.
_DIFFERENCE_STEP = 1e-3
_MAP_STEP = 1e-4


class Level(ABC):
    """One level of a problem.

    Attributes
    ----------
    branches : sequence of Level
        Levels whose failure regions together make up this one's, if it is a series system.
    """

    branches: Sequence["Level"] = ()

    def __init__(self, index: int, name: str, runners: Sequence[Runner], space: Space) -> None:
        self.index, self.name, self.runners, self.space, self.dim = index, name, runners, space, space.dim
        self.cost = sum(runner.cost for runner in runners)
        self.has_gradient = all(r.model.gradient is not None for r in runners) and not space.inputs.discrete

    @property
    def first_error(self) -> str | None:
        """What the first broken call said."""
        return next((runner.first_error for runner in self.runners if runner.first_error), None)

    def margin(self, u: Array, probing: bool | Array = False) -> Array:
        """Return the margin at each row of `u`; infinite where `on_error` decided.

        A search may leave the model's domain, so when `probing`, a broken call gives NaN
        in place of an error. It may be given row by row.
        """
        return self._margin(u, probing)

    def gradient(self, u: Array, g: Array | None = None, probing: bool = False) -> Array:
        """Return the margin's gradient at each row of `u`, or NaN. Known margins `g` save calls."""
        if self.has_gradient:
            return self._gradient(u, probing)
        return self._differences(u, self.margin(u, probing) if g is None else g, probing)

    def hessian_products(self, u: Array, gradient: Array, directions: Array) -> Array:
        """Apply the margin's Hessian at `u` to unit rows, by differences of gradients."""
        # Differences of differences need a longer step to stay clear of rounding.
        step = _DIFFERENCE_STEP * (1 if self.has_gradient else 30)
        return (self.gradient(u + step * directions) - gradient) / step

    @abstractmethod
    def _margin(self, u: Array, probing: bool | Array) -> Array: ...

    @abstractmethod
    def _gradient(self, u: Array, probing: bool) -> Array: ...

    def _differences(self, u: Array, g: Array, probing: bool) -> Array:
        shifted = np.empty(u.size)
        for block in blocks(u.size, self.dim):
            rows, axes = np.divmod(np.arange(block.start, block.stop), self.dim)
            points = u[rows]
            points[np.arange(len(rows)), axes] += _DIFFERENCE_STEP
            shifted[block] = self._margin(points, probing)
        with np.errstate(invalid="ignore"):
            slopes = (shifted.reshape(u.shape) - g[:, None]) / _DIFFERENCE_STEP
        return np.where(np.isfinite(slopes).all(axis=1, keepdims=True), slopes, np.nan)


class ModelLevel(Level):
    """The level of one model."""

    def __init__(self, runner: Runner, space: Space) -> None:
        super().__init__(runner.index, runner.name, [runner], space)
        self.runner = runner

    def hessian_products(self, u: Array, gradient: Array, directions: Array) -> Array:
        """Use the model's own Hessian if it has one; then only the map to physical space is differenced."""
        if not self.has_gradient or (product := self.runner.model.hessian_product) is None:
            return super().hessian_products(u, gradient, directions)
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

    def _margin(self, u: Array, probing: bool | Array) -> Array:
        model = self.runner.model
        strict = np.broadcast_to(np.logical_not(probing) & (model.on_error == "raise"), len(u))
        g = np.empty(len(u))
        for block in blocks(len(u), self.dim):
            outputs = self.runner.evaluate(
                "value", model.function, self.space.physical(u[block]), 1, strict[block]
            )
            g[block] = self.space.sign * (outputs[:, 0] - self.space.threshold)
        if model.on_error != "raise":
            g[np.isnan(g)] = -np.inf if model.on_error == "failure" else np.inf
        return g

    def _gradient(self, u: Array, probing: bool) -> Array:
        model, space = self.runner.model, self.space
        assert model.gradient is not None
        x = space.physical(u)
        strict = model.on_error == "raise" and not probing
        by_x = self.runner.evaluate("gradient", model.gradient, x, x.shape[1], strict)
        with np.errstate(invalid="ignore"):
            by_u = space.sign * space.inputs._pull_back(space.embed(u), x, by_x)[:, space.random]
        return np.where(np.isfinite(by_u), by_u, np.nan)


def _on_pairs(function: Callable, pairs: Array) -> Array:
    return function(*np.split(pairs, 2, axis=-1))
