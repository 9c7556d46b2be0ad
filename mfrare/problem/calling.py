"""Calls to a user's function: tidy what it returns, and record where it breaks."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._types import Array
from ..errors import ModelError, UnavailableError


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


def call(function: Callable, x: Array, vectorized: bool, width: int, stop_early: bool) -> Outcome:
    """Evaluate `function`, which gives `width` numbers a point, on the rows of `x`.

    A vectorized call that raises is repeated point by point, to find the points at fault.
    With `stop_early`, nothing is evaluated after the first exception.
    """
    started = time.perf_counter()
    outcome = Outcome(np.full((len(x), width), np.nan))
    if not (vectorized and len(x) > 1 and _attempt(function, x, slice(None), width, outcome)):
        for row in range(len(x)):
            rows = slice(row, row + 1) if vectorized else row
            if not _attempt(function, x, rows, width, outcome):
                outcome.errors[row] = f"raised {type(outcome.cause).__name__}: {outcome.cause}"
                if stop_early:
                    outcome.values = outcome.values[: row + 1]
                    break
    reason = getattr(function, "nan_means", None)
    for row in np.flatnonzero(np.isnan(outcome.values).any(axis=1)).tolist():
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


def _attempt(function: Callable, x: Array, rows: int | slice, width: int, outcome: Outcome) -> bool:
    points = x[rows]
    try:
        returned = function(points.copy())
    except (UnavailableError, MemoryError):
        raise
    except Exception as error:
        outcome.cause = error
        return False
    outcome.values[rows] = _tidy(returned, points.shape, width)
    return True


def _tidy(returned: Any, given: tuple[int, ...], width: int) -> Array:
    full = (*given[:-1], width)
    try:
        array = np.asarray(returned)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind in "fiub" and np.squeeze(array).shape == tuple(n for n in full if n != 1):
        return array.reshape(full)
    got = f"shape {array.shape}" if array.dtype.kind in "fiub" else f"{returned!r:.60}"
    raise ModelError(
        f"returned {got} for input of shape {given}, where real numbers of shape "
        f"{given[:-1] if width == 1 else full} were expected. A function that takes a batch (n, d) needs "
        "vectorized=True; one that takes a single point (d,) needs vectorized=False."
    )
