"""Argument checks whose errors name the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from .types import Array


def count(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return a whole number within its limits; ``1e4`` passes for 10000."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    whole = int(value)  # type: ignore[call-overload]
    if whole < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {whole}")
    if whole > maximum:
        raise ValueError(f"{name} must be at most {maximum:,.0f}, not {whole:,}")
    return whole


def number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """Return a finite number strictly between its limits."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    real = float(value)
    if not math.isfinite(real):
        raise ValueError(f"{name} must be finite, not {real}")
    if not above < real < below:
        limits = f"greater than {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
        raise ValueError(f"{name} must be {limits}, not {real:g}")
    return real


def within(name: str, value: Any, least: float, most: float = math.inf) -> float:
    """Return a finite number that may also equal either limit."""
    real = number(name, value)
    if not least <= real <= most:
        limits = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {limits}, not {real:g}")
    return real


def flag(name: str, value: Any) -> bool:
    """Return True or False; a word such as ``"no"`` would otherwise pass for True."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return one of the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def finite_array(name: str, value: Any, ndim: int) -> Array:
    """Return a non-empty float array with so many axes and no NaN or infinity."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.ndim != ndim or array.size == 0:
        raise ValueError(f"{name} must be a non-empty {ndim}-D array, not one of shape {array.shape}")
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} holds NaN or infinity, first at {name}{first}")
    return array
