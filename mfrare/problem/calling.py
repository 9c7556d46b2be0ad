"""Calls to a user's function: tidy what it returns, and record where it breaks."""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..adapters.trouble import described, is_machinery
from ..common.outputs import output_count
from ..common.types import Array
from ..errors import ModelError, UnavailableError
from .growth import Solved
from .layout import Layout

MACHINERY = "That is trouble with the machinery, and no outcome of the design, whatever on_error says."
_BROKE_FIRST = "Look for a mistake in the model; `mfrare check FILE.py:problem` tries it at a few inputs."
_BROKE_LATER = (
    "The model worked at other inputs. Only if breaking down here really means that the design fails, or "
    "that it is safe, say so with on_error='failure' or on_error='safe'. The latter also suits crashes "
    "that have nothing to do with the design. For a command whose crashes come and go, give retries=."
)


@dataclass
class Outcome:
    """What one piece of a batch gave: a row of `values` a point, NaN on the rows in `errors`.

    A level from which another grows also gives `states`, by row.
    """

    values: Array
    errors: dict[int, str] = field(default_factory=dict)
    seconds: float = 0.0
    cause: BaseException | None = None
    states: dict[int, Array] = field(default_factory=dict)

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
                assert outcome.cause is not None
                outcome.errors[row] = described(outcome.cause)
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


def check_signature(function: Callable) -> None:
    """Refuse a function that wants its inputs one by one."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):
        return
    needed = [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    if len(needed) > 1:
        name = getattr(function, "__name__", "")
        raise TypeError(
            f"the function takes ({', '.join(needed)}), but a model gets all its inputs as one array. If "
            f"those are the inputs, in order, pass lambda x: {name if name.isidentifier() else 'f'}(*x)."
        )


def failure(label: str, message: str, x: Array, level: int | None = None, worked: bool = False) -> ModelError:
    """Build the error for a call that broke, of a model that may have `worked` at other inputs."""
    shown = np.array2string(x, separator=", ", threshold=12, max_line_width=200, floatmode="unique")
    advice = _BROKE_LATER if worked else _BROKE_FIRST
    return ModelError(f"{label}, at input {shown}, {message}\n{advice}", level, x)


def _attempt(function: Callable, x: Array, rows: int | slice, layout: Layout, outcome: Outcome) -> bool:
    points = x[rows]
    try:
        returned = function(points.copy())
    except (UnavailableError, MemoryError):
        raise
    except Exception as error:
        if is_machinery(message := described(error)):
            raise UnavailableError(f"{message}\n{MACHINERY}") from error
        outcome.cause = error
        return False
    if isinstance(returned, Solved):
        returned, state = returned
        if np.isfinite(state).all():
            outcome.states[int(np.min(np.arange(len(x))[rows]))] = state
    outcome.values[rows] = layout.flattened(returned, points.shape)
    return True
