"""Reads a program's outputs from the folder in which it ran."""

import codecs
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.numbers import read_number
from ..common.outputs import output_count, output_names
from ..common.tables import Table
from ..common.types import Outputs

# So much of a file's end is read for each output, and for named ones, which may stand anywhere in a log.
_BYTES_AN_OUTPUT, _BYTES_FOR_NAMES = 2000, 2**24
_LONGEST_NAME = 200
# PowerShell redirects a program's output in UTF-16.
_UTF16_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
# A file that was copied with the case gets this time stamp, so that it shows whether the program wrote it.
_LONG_AGO = 10**9


@dataclass(frozen=True)
class OutputReader:
    """Gets the `outputs` from a `source`: the name of a file, or a function of the folder."""

    source: str | Callable[[Path], Any]
    outputs: Outputs

    def __post_init__(self) -> None:
        if not isinstance(self.source, str) and not callable(self.source):
            raise TypeError(f"output must be a file name or a function, not {self.source!r}")

    def mark_as_old(self, folder: Path) -> None:
        """Date back any file that stands in the output's place before the program has run."""
        if not callable(self.source) and (folder / self.source).is_file() and not os.path.isabs(self.source):
            os.utime(folder / self.source, (_LONG_AGO, _LONG_AGO))

    def read(self, folder: Path) -> Any:
        """Return the number, or the several numbers."""
        if callable(self.source):
            return self._parsed(self.source(folder))
        if (folder / self.source).stat().st_mtime == _LONG_AGO:
            raise ValueError(
                f"the program did not write {self.source}, which is still the copy of an old one"
            )
        names, count = output_names(self.outputs), output_count(self.outputs)
        text = tail(folder / self.source, _BYTES_AN_OUTPUT * count + (_BYTES_FOR_NAMES if names else 0))
        lines = [line.strip() for line in text.strip().split("\n")]
        if self.outputs is not None:
            return self._several(lines)
        if (value := _entry(lines[-1])) is None or math.isnan(value):
            raise ValueError(f"the last line of {self.source} is {lines[-1][:80]!r}, not one number")
        return value

    def _parsed(self, returned: Any) -> Any:
        if self.outputs is not None:
            return returned
        if math.isnan(value := float(returned)):
            raise ValueError("the output parser gave NaN")
        return value

    def _several(self, lines: list[str]) -> Sequence[float | None]:
        names, count = output_names(self.outputs), output_count(self.outputs)
        # A name may itself hold a colon, as S:max does, so a line is cut at each in turn.
        assigned = {
            line[: cut.start()].strip(): line[cut.end() :].strip()
            for line in (lines if names else ())
            for cut in re.finditer("[=:]", line[:_LONGEST_NAME])
        }
        if any(name in assigned for name in names):
            return [self._assigned(name, assigned) for name in names]
        if len(words := _split(lines[-1])) == 1 < count:
            # All the numbers that end the file are counted, or a longer history would pass for this one.
            words = lines[max((i + 1 for i, line in enumerate(lines) if _entry(line) is None), default=0) :]
        if names and (places := self._places_in_the_header(lines, len(words))):
            words = [words[place] for place in places]
        values = [_entry(word) for word in words]
        if len(values) == count and None not in values:
            return values
        found = f"{len(values)} numbers" if values and None not in values else repr(lines[-1][:80])
        by_name = f", and has no line '{names[0]} = ...'" if names else ""
        raise ValueError(f"{self.source} ends with {found}, not with {count} numbers{by_name}")

    def _places_in_the_header(self, lines: list[str], width: int) -> list[int]:
        """Return the outputs' columns, if the line above the last rows of numbers names any of them."""
        names = output_names(self.outputs)
        worded = (line for line in reversed(lines) if re.search(r"\w", line) and not _is_numbers(line))
        line = next(worded, "")
        header = Table(0, _split(_UNIT.sub("", line).lstrip("#% ")), [], {}, "", "")
        places = [header.column(name) for name in names]
        if not (found := [place for place in places if place is not None]):
            return []
        if len(header.header) == width and len(found) == len(names):
            return found
        # Words that only spaces part may as well be a line of the log.
        is_a_header = len(header.header) == width and re.search(r"^[#%]|[,;\t]", line)
        if is_a_header and any(own not in (None, i) for i, own in enumerate(places)):
            raise ValueError(f"the header {line[:80]!r} in {self.source} names only some of {[*names]}")
        return []

    def _assigned(self, name: str, assigned: dict[str, str]) -> float:
        """Only a name's last line counts, since earlier ones may be those of iterations."""
        if name not in assigned:
            raise ValueError(f"{self.source} has no line '{name} = ...'")
        if (value := _entry(assigned[name])) is None:
            raise ValueError(
                f"the last {name!r} in {self.source} is {assigned[name][:80]!r}, not one number. To read "
                "other text, such as a unit, pass a function as output="
            )
        return value


def tail(path: Path, size: int) -> str:
    """Return the last so many bytes of a file as text."""
    with path.open("rb") as file:
        encoding = _UTF16_MARKS.get(file.read(2), "utf-8-sig")
        file.seek(max(path.stat().st_size - size, 0) // 2 * 2)
        text = file.read().decode(encoding, errors="replace").removeprefix("\ufeff")
    return re.sub(r"\r\n?", "\n", text)


def _split(line: str) -> list[str]:
    """Split at one kind of delimiter only, so that decimal commas are refused and not misread."""
    could_be_decimal = re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", line)
    delimiter = ";" if ";" in line else "," if "," in line and not could_be_decimal else None
    return [re.sub(r'^"(.*)"$', r"\1", word.strip()) for word in line.rstrip(",;").split(delimiter)]


def _is_numbers(line: str) -> bool:
    return all(_entry(word) is not None for word in _split(line))


def _lone_number(text: str) -> float | None:
    # A comma could be a decimal mark, a thousands separator or a delimiter.
    return None if re.search(r"[,\s]", text) else read_number(text)


def _entry(text: str) -> float | None:
    """An output may be infinite. One of several may be NaN, and be of no concern to the event."""
    return float(text) if _NOT_FINITE.fullmatch(text) else _lone_number(text)
