"""Writes the inputs into a program's deck and arguments, and tells which values the program then sees."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from .._types import Array

# CalculiX, Abaqus and other solvers of their age read no more than this of a number, and drop the rest.
FIELD_WIDTH = 20
# It ends in a type or a precision, or has an alignment, so that JSON-like text such as {a: 1} is left alone.
_FORMAT = r"(?:[^{}]?[<>^=])?[-+ ]?#?\d*(?:(?:\.\d+)?[eEfFgGd]|\.\d+)|[^{}]?[<>^]\d+"


class Placeholders:
    """The ``{name}`` and ``{name:format}`` in some texts. ``${name}`` belongs to another language.

    Attributes
    ----------
    formats : dict
        For each name that occurs, its formats; an empty one stands for the default.
    """

    def __init__(self, names: Sequence[str], whole: Collection[str], texts: Sequence[str]) -> None:
        self._names, self._whole = list(names), set(whole)
        self._pattern = re.compile(rf"(?<!\$)\{{({'|'.join(map(re.escape, names))})(?::({_FORMAT}))?\}}")
        self.formats: dict[str, set[str]] = {}
        for name, spec in self._pattern.findall("\n".join(texts)):
            self.formats.setdefault(name, set()).add(spec)

    @property
    def has_formats(self) -> bool:
        """Whether the user has chosen any format."""
        return any(specs != {""} for specs in self.formats.values())

    def filled(self, text: str, x: Array) -> str:
        """Return a text with one point's values in it."""
        seen = dict(zip(self._names, self.rounded(x).tolist(), strict=True))
        return self._pattern.sub(lambda found: self._written(found[1], seen[found[1]], found[2] or ""), text)

    def rounded(self, x: Array) -> Array:
        """Return one point as the program reads it. An input with several formats gets the coarsest."""
        seen = []
        for name, value in zip(self._names, x.tolist(), strict=True):
            readings = [self._read(name, value, spec) for spec in sorted(self.formats.get(name, ()))]
            seen.append(readings[np.abs(np.subtract(readings, value)).argmax()] if readings else value)
        return np.array(seen)

    def _read(self, name: str, value: float, spec: str) -> float:
        unpadded = re.sub(r"^(.?[<>^=])?([-+ ]?#?)\d*", r"\2", spec)
        return float(self._written(name, value, unpadded))

    def _written(self, name: str, value: float, spec: str) -> str:
        if spec.endswith("d"):
            return format(round(value), spec)
        if re.search(r"(\.\d+|[eEfFgG])$", spec):
            return format(value, spec)
        return format(str(int(value)) if name in self._whole and value.is_integer() else fitted(value), spec)


def fitted(value: float) -> str:
    """Return a number with as many digits as fit a solver's field, which are at least 13."""
    candidates = [repr(value), *(f"{value:.{decimals}e}" for decimals in (14, 13, 12))]
    return next(text for text in candidates if len(text) <= FIELD_WIDTH)
