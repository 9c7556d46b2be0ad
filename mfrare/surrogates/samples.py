"""Runs of a model, as training data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._types import Array
from ..evaluation.runner import evaluate_model
from ..problem.model import Model, as_model


@dataclass(frozen=True, eq=False)
class Samples:
    """Inputs `x` of shape ``(n, d)`` and the outputs `y` of shape ``(n,)`` that a model gave there."""

    x: Array
    y: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", _checks.finite_array("x", self.x, 2))
        object.__setattr__(self, "y", _checks.finite_array("y", self.y, 1))
        if len(self.x) != len(self.y):
            raise ValueError(f"x has {len(self.x)} rows but y has {len(self.y)}")

    @classmethod
    def from_model(
        cls,
        model: Model | Callable[..., Any],
        design: ArrayLike,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "Samples":
        """Run a model at each row of `design`. Runs that break are left out if its `on_error` allows."""
        x = _checks.finite_array("design", design, 2)
        y = evaluate_model(as_model(model), x, n_jobs, progress)[:, 0]
        return cls(x[np.isfinite(y)], y[np.isfinite(y)])

    def __len__(self) -> int:
        return len(self.y)
