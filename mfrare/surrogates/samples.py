"""Runs of a model, as training data."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._types import Array, FilePath
from ..evaluation.memo import identities
from ..evaluation.runner import evaluate_model
from ..evaluation.store import Store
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

    @classmethod
    def from_store(cls, path: FilePath, model: Model | Callable[..., Any] | str) -> "Samples":
        """Return the finite values that a store holds for a model, or for the one of this name."""
        with closing(Store(path, create=False)) as store:
            found = (
                store.named(model)
                if isinstance(model, str)
                else [store.find(identities(as_model(model))["value"])]
            )
            if len(found) > 1:
                raise ValueError(
                    f"{path} holds {len(found)} different models named {model!r}; pass the Model itself"
                )
            calls = [
                call
                for number in found
                if number
                for call in store.successes(number)
                if np.isfinite(call[1][0])
            ]
        if not calls:
            raise ValueError(f"{path} holds no calls of {model!r}")
        return cls(np.array([x for x, _ in calls]), np.array([y[0] for _, y in calls]))

    def __len__(self) -> int:
        return len(self.y)
