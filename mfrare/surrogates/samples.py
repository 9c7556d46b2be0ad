"""Runs of a model, as training data."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import checks
from ..common.outputs import checked_outputs, output_count, output_names
from ..common.types import Array, FilePath, Outputs
from ..evaluation.memo import outputs_of, stored_number
from ..evaluation.runner import evaluate_model
from ..evaluation.store import Store
from ..problem.layout import Layout
from ..problem.model import Model, as_model


@dataclass(frozen=True, eq=False)
class Samples:
    """Inputs, and the outputs that a model gave there.

    Parameters
    ----------
    x : array_like
        The inputs, with shape ``(n, d)``.
    y : array_like or dict
        One output with shape ``(n,)``, several with shape ``(n, outputs)``, or named columns.
    outputs : list of str, optional
        The names of the columns of `y`. Without them, it becomes their number, as for a `Model`.

    Examples
    --------
    >>> from mfrare import surrogates
    >>> runs = surrogates.Samples.from_model(sum, [[1, 2], [3, 4]])
    >>> runs.y.tolist()
    [3.0, 7.0]
    """

    x: Array
    y: Array
    outputs: Any = None

    def __post_init__(self) -> None:
        # A field may have more entries than a model may have outputs.
        y, outputs = self.y, self.outputs if type(self.outputs) is int else checked_outputs(self.outputs)
        if isinstance(y, Mapping):
            outputs = outputs if output_names(outputs) else checked_outputs(list(y))
            if missing := [name for name in output_names(outputs) if name not in y]:
                raise ValueError(f"y has no column {missing[0]!r}")
            y = np.column_stack([checks.finite_array(f"y[{n!r}]", y[n], 1) for n in output_names(outputs)])
        y = checks.finite_array("y", y, 2 if outputs is not None or _is_table(y) else 1)
        if (
            y.ndim == 2
            and output_count(outputs := outputs or checks.count("outputs", y.shape[1])) != y.shape[1]
        ):
            raise ValueError(f"y has {y.shape[1]} columns, but outputs counts {output_count(outputs)}")
        for name, value in ("x", checks.finite_array("x", self.x, 2)), ("y", y), ("outputs", outputs):
            object.__setattr__(self, name, value)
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
        x = checks.finite_array("design", design, 2)
        outputs = as_model(model).outputs
        return cls._finite(x, evaluate_model(as_model(model), x, n_jobs, progress, Layout(outputs)), outputs)

    @classmethod
    def from_store(cls, path: FilePath, model: Model | Callable[..., Any] | str) -> "Samples":
        """Return the finite values that a store holds for a model, or for the one of this name."""
        with closing(Store(path, create=False)) as store:
            found = store.named(model) if isinstance(model, str) else [stored_number(store, as_model(model))]
            if len(found) > 1:
                raise ValueError(
                    f"{path} holds {len(found)} different models named {model!r}; pass the Model itself"
                )
            number = found[0] if found else None
            calls = [(x, y) for x, y, error in store.calls(number) if error is None] if number else []
            if not (number and calls):
                raise ValueError(f"{path} holds no calls of {model!r}")
            outputs = outputs_of(store.identity(number))
        return cls._finite(np.array([x for x, _ in calls]), np.array([y for _, y in calls]), outputs)

    @classmethod
    def _finite(cls, x: Array, y: Array, outputs: Outputs) -> "Samples":
        # A named output that the model never gave would otherwise cost every run.
        if (names := output_names(outputs)) and (given := np.isfinite(y).any(axis=0)).any():
            y, outputs = y[:, given], tuple(compress(names, np.ravel(given)))
        if not (rows := np.isfinite(y).all(axis=1)).any():
            raise ValueError(f"none of the {len(y)} runs gave a finite number for every output")
        return cls(x[rows], y[rows, 0] if outputs is None else y[rows], outputs)

    def ordered_as(self, outputs: Outputs) -> Array:
        """Return `y` with a column for each of a model's outputs, matched by name where both have names."""
        own, wanted, y = output_names(self.outputs), output_names(outputs), self.y.reshape(len(self), -1)
        if own and wanted:
            if missing := [name for name in wanted if name not in own]:
                raise ValueError(f"the samples lack the output {missing[0]!r}; they have {[*own]!r:.200}")
            places = {name: i for i, name in enumerate(own)}
            return y[:, [places[name] for name in wanted]]
        if y.shape[1] != output_count(outputs):
            raise ValueError(
                f"the samples have {y.shape[1]} output(s), but the model has {output_count(outputs)}"
            )
        return y

    def __len__(self) -> int:
        return len(self.y)


def _is_table(y: Any) -> bool:
    return getattr(y, "ndim", 0) == 2 or (isinstance(y, list | tuple) and len(y) > 0 and np.ndim(y[0]) == 1)
