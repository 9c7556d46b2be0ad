"""Calls to a user's function: tidy what it returns, and record where it breaks."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._outputs import output_count
from .._types import Array
from ..errors import ModelError, UnavailableError
from .layout import Layout


@dataclass
class Outcome:
    """What one piece of a batch gave: a row of `values` a point, NaN on the rows in `errors`."""

    values: Array
    errors: dict[int, str] = field(default_factory=dict)
    seconds: float = 0.0
    cause: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Users' exceptions need not survive pickling; their text is in `errors`.
        return {**self.__dict__, "cause": None}


def call(function: Callable, x: Array, vectorized: bool, layout: Layout, stop_early: bool) -> Outcome:
    """Evaluate `function`, which gives numbers in this `layout`, on the rows of `x`.

    A vectorized call that raises is repeated point by point, to find the points at fault.
    With `stop_early`, nothing is evaluated after the first exception.
    """
    started = time.perf_counter()
    outcome = Outcome(np.full((len(x), layout.width), np.nan))
    # With as many points as outputs, there would be no telling the rows that come back from columns.
    pieces = [slice(1), slice(1, None)] if len(x) == output_count(layout.outputs) else [slice(None)]
    if not (vectorized and len(x) > 1 and all(_attempt(function, x, own, layout, outcome) for own in pieces)):
        for row in range(len(x)):
            rows = slice(row, row + 1) if vectorized else row
            if not _attempt(function, x, rows, layout, outcome):
                outcome.errors[row] = f"raised {type(outcome.cause).__name__}: {outcome.cause}"
                outcome.values[row] = np.nan
                if stop_early:
                    outcome.values = outcome.values[: row + 1]
                    break
    reason = getattr(function, "nan_means", None)
    # NaN in some outputs leaves the others good, and may be of no concern to the event.
    lacking: Any = np.isnan(outcome.values).reshape(len(outcome.values), output_count(layout.outputs), -1)
    for row in np.flatnonzero(lacking.any(axis=2).all(axis=1)).tolist():
        outcome.errors.setdefault(row, f"returned NaN: {reason}" if reason else "returned NaN")
        outcome.values[row] = np.nan
    outcome.seconds = time.perf_counter() - started
    return outcome


def failure(label: str, message: str, x: Array, level: int | None = None) -> ModelError:
    """Build the error for a call that broke."""
    shown = np.array2string(x, separator=", ", threshold=12, max_line_width=200, floatmode="unique")
    return ModelError(
        f"{label}, at input {shown}, {message}\n"
        "If such inputs are expected, give the Model on_error='failure' or on_error='safe'.",
        level,
        x,
    )


def _attempt(function: Callable, x: Array, rows: int | slice, layout: Layout, outcome: Outcome) -> bool:
    points = x[rows]
    try:
        returned = function(points.copy())
    except (UnavailableError, MemoryError):
        raise
    except Exception as error:
        outcome.cause = error
        return False
    outcome.values[rows] = layout.flattened(returned, points.shape)
    return True
