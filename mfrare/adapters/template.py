"""Writes the inputs into a program's deck and arguments, and tells which values the program then sees."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ..common.types import Array
from ..errors import UnavailableError

# CalculiX, Abaqus and other solvers of their age read no more than this of a number, and drop the rest.
FIELD_WIDTH = 20
# It ends in a type or a precision, or has an alignment, so that JSON-like text such as {a: 1} is left alone.
_FORMAT = r"(?:[^{}]?[<>^=])?[-+ ]?#?\d*(?:(?:\.\d+)?[eEfFgGd]|\.\d+)|[^{}]?[<>^]\d+"
_SETS_DIGITS = re.compile(r"(\.\d+|[eEfFgGd])$")
# Its groups are the fill with the alignment, the sign, and the width.
_PADDING = re.compile(r"^(.?[<>^=])?([-+ ]?#?)(\d*)")
_SIGN, _EXPONENT = re.compile(r"(^|[\s,;=])[-+]$"), re.compile(r"[eEdD][-+]?\d{1,3}")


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
        self._room = dict.fromkeys(names, FIELD_WIDTH)
        for found in self._pattern.finditer(text := "\n".join(texts)):
            room = FIELD_WIDTH - _glued(text, found.start(), found.end())
            self._room[found[1]] = min(self._room[found[1]], room)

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
        return float(self._unpadded(name, value, spec))

    def _written(self, name: str, value: float, spec: str) -> str:
        text, width = self._unpadded(name, value, spec), _width(spec)
        if width and len(text) > width:
            raise UnavailableError(
                f"cannot write {text} in the {width} characters of {{{name}:{spec}}}. Ask for fewer "
                "decimals, or leave the width out if the program reads free format."
            )
        return format(_typed(value, spec) if _SETS_DIGITS.search(spec) else text, spec)

    def _unpadded(self, name: str, value: float, spec: str) -> str:
        if _SETS_DIGITS.search(spec):
            return format(_typed(value, spec), _PADDING.sub(r"\2", spec))
        whole = name in self._whole and value.is_integer()
        return str(int(value)) if whole else fitted(value, _width(spec) or self._room[name])


def fitted(value: float, width: int = FIELD_WIDTH) -> str:
    """Return a number with as many digits as fit the width; at least 13 in a solver's usual field."""
    candidates = [repr(value), *(f"{value:#.{digits}g}" for digits in range(15, 0, -1))]
    return next((text for text in candidates if len(text) <= width), candidates[-1])


def _glued(text: str, start: int, end: int) -> int:
    """Count the characters beside a placeholder that belong to its number: a sign, and an exponent."""
    exponent = _EXPONENT.match(text, end)
    return bool(_SIGN.search(text[max(start - 2, 0) : start])) + (len(exponent[0]) if exponent else 0)


def _typed(value: float, spec: str) -> float:
    return round(value) if spec.endswith("d") else value


def _width(spec: str) -> int:
    found = _PADDING.match(spec)
    return int(found[3] or 0) if found else 0
