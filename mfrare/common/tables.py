"""Finds the header, the columns and the rows of a table, however it was saved."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, takewhile
from pathlib import Path

from .numbers import read_number
from .types import FilePath

_MOST_BYTES = 100 * 2**20
_HEADER_WITHIN = 100
# In the last, names may hold single spaces, and runs of spaces part them.
_WIDE = "  "
_DELIMITERS = ("\t", ";", ",", "|", _WIDE, " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Numbers read the same in all of these, so the one in which the names match is the right one.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gb18030", "latin-1")
_SUMMARY = re.compile(r"(grand|sub)?(totals?|sum|summe|mean|average|avg|median|std|stdev|min|max):?")
# A spreadsheet's errors, such as #N/A, and labels such as #3 are no comments.
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]?$|\d+$)")
_REMARKS = re.compile(r"\b(note|remark|comment|error)s?\b", re.IGNORECASE)
_RULE = re.compile(r":?[-=]{2,}:?|")
_FENCES = ("```", "~~~")
# ANSYS heads a column P1, and says above that it is "P1 - height [mm]".
_LEGEND = re.compile(r"\b(P\d+) - ([^,;\t\"\r\n]+)")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """The `header` in row `number` of a file, the `rows` below it, and how the file is written.

    Attributes
    ----------
    legend : dict
        Longer names for some of the header's cells.
    """

    number: int
    header: list[str]
    rows: list[Row]
    legend: dict[str, str]
    delimiter: str
    encoding: str

    def column(self, name: str) -> int | None:
        """Return the place of the column that has this name."""
        # An exact match wins, so that inputs such as E and e stay apart.
        for key, wanted in ((str.strip, name), (_key, _key(name)), (_key_without_unit, _key(name))):
            matches = [
                i
                for i, cell in enumerate(self.header)
                if wanted in (key(cell), key(self.legend.get(cell, cell)))
            ]
            if len(matches) > 1:
                raise ValueError(
                    f"row {self.number}: columns {matches[0] + 1} and {matches[1] + 1} both match {name!r}"
                )
            if matches:
                return matches[0]
        return None

    def holds_numbers(self, column: int) -> bool:
        """Return whether a column is one of numbers, and not of labels or remarks."""
        cells = [row[column] for _, row in self.rows if column < len(row) and row[column]]
        return self.header[column] not in ("", "#", "%") and 2 * sum(map(_is_number, cells)) >= max(
            len(cells), 1
        )

    def check_width(self) -> None:
        """Refuse a header that is longer than all rows, unless it ends in remarks. A name may be cut."""
        named = [i for i, name in enumerate(self.header) if name and not _REMARKS.search(name)]
        if self.rows and (longest := max(len(cells) for _, cells in self.rows)) <= named[-1]:
            raise ValueError(
                f"the header in row {self.number} has {len(self.header)} cells, but no row has more than "
                f"{longest}; if a name holds the delimiter, put it in quotation marks"
            )

    def checked_rows(self, needed: Sequence[int]) -> Iterator[Row]:
        """Yield the rows, once it is sure that the cells of the `needed` columns have not slipped."""
        width = max(i for i, name in enumerate(self.header) if name) + 1
        # Remarks at the end may be missing, or hold the delimiter.
        least = 1 + max(
            [*needed, *(i for i in range(max(needed, default=0), width) if self.holds_numbers(i))], default=0
        )
        for number, cells in self.rows:
            overflows = any(cells[width:]) and _is_number(next(filter(None, cells[least:])))
            if len(cells) < least or overflows:
                raise ValueError(
                    f"row {number} has {len(cells)} cell(s) where the header has {width}; "
                    "is it a footnote, or does a number hold the delimiter?"
                )
            if _SUMMARY.fullmatch(_key(label := next(filter(None, cells)))):
                raise ValueError(f"row {number} looks like a summary ({label!r}), not a run; delete it")
            yield number, cells + [""] * (width - len(cells))


def file_bytes(path: FilePath) -> bytes:
    """Return a file's contents, unless it is too large to be a table of runs."""
    with Path(path).open("rb") as file:
        if len(data := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
            raise ValueError(f"the file is larger than {_MOST_BYTES // 2**20} MB")
    return data


def find_table(data: bytes, names: Sequence[str], encoding: str | None = None) -> Table:
    """Return the table under the first row that has all these names, and something more."""
    closest = (0, list(names))
    for used, text in _decodings(data, encoding):
        legend = dict(_LEGEND.findall("".join(islice(io.StringIO(text, newline=None), _HEADER_WITHIN))))
        for delimiter in _DELIMITERS:
            rows = _rows(text, delimiter)
            for number, cells in islice(rows, _HEADER_WITHIN):
                header = _with_whole_brackets(cells, delimiter)
                keys = {key(c) for cell in header for c in (cell, legend.get(cell, cell)) for key in _KEYS}
                missing = [name for name in names if _key(name) not in keys]
                if not missing and len(header) > len(names):
                    return _table((number, header), rows, legend, delimiter, used)
                closest = min(closest, (number, missing), key=lambda found: len(found[1]))
    number, missing = closest
    if not missing:
        raise ValueError(f"row {number} names the inputs, but no output")
    where = f"row {number} looks like the header, but has" if number else "no header row was found with"
    raise ValueError(f"{where} {'no' if number else 'a'} column for {', '.join(map(repr, missing[:10]))}")


def _with_whole_brackets(cells: list[str], delimiter: str) -> list[str]:
    """Join what a delimiter has cut apart within brackets, as in "Height (ft, input)", or just before."""
    joined: list[str] = []
    for number, cell in enumerate(cells):
        is_open = joined and _open_brackets(joined[-1]) > 0 and _open_brackets("".join(cells[number:])) < 0
        is_unit = joined and delimiter == " " and cell.startswith(("(", "["))
        joined += [f"{joined.pop()}{delimiter.strip()} {cell}" if is_open or is_unit else cell]
    return joined


def _open_brackets(text: str) -> int:
    return sum(map(text.count, "([")) - sum(map(text.count, ")]"))


def _table(head: Row, below: Iterator[Row], legend: dict[str, str], delimiter: str, encoding: str) -> Table:
    """Keep the rows that could be runs."""
    number, header = head
    rows = [
        (n, cells)
        for n, cells in takewhile(lambda row: not "".join(row[1]).startswith(_FENCES), below)
        if cells[:1] != header[:1] or _with_whole_brackets(cells, delimiter) != header
        if not all(map(_RULE.fullmatch, cells)) and not _COMMENT.match(cells[0])
    ]
    if len(rows) > 1 and _are_units(rows[0][1], rows[1][1]):
        rows = rows[1:]
    if delimiter.isspace() and delimiter != "\t" and rows:
        # A lone mark that opens the header is a column's name only if the rows have a cell for it.
        if header[0] in ("#", "%") and len(rows[0][1]) < len(header):
            header = header[1:]
        if delimiter == _WIDE:  # numbers may fill their fields up to a single space
            rows = [(n, cells if len(cells) == len(header) else " ".join(cells).split()) for n, cells in rows]
    return Table(number, header, rows, legend, delimiter, encoding)


def _are_units(cells: list[str], below: list[str]) -> bool:
    """Whether a row has text where the next has numbers, and no number but the 1 of a ratio."""
    over_numbers = [cell for cell, number in zip(cells, below, strict=False) if _is_number(number)]
    has_text = any(cell and not _is_number(cell) for cell in over_numbers)
    return has_text and not any(_is_number(cell) and cell != "1" for cell in cells)


def _decodings(data: bytes, encoding: str | None) -> Iterator[tuple[str, str]]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive; save the sheet as CSV")
    marked = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not marked and data[:200].count(0) > len(data[:200]) / 4:
        marked = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    certain = [encoding] if encoding else marked
    for name in certain or ("utf-8", *_CODE_PAGES):
        try:
            yield name, data.decode(name).replace("\ufeff", "").rstrip("\x1a\0")
        except (UnicodeError, LookupError) as error:
            if certain:
                raise ValueError(f"it cannot be read as {name}: {error}") from None
        else:
            if name == "utf-8":
                return


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if delimiter == _WIDE:
        yield from enumerate((re.split(r"\s{2,}", line.strip()) for line in lines), 1)
        return
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}; is a quotation mark left open?") from None


def _is_number(text: str) -> bool:
    return read_number(text) is not None or read_number(text, ",") is not None


@lru_cache(maxsize=2**15)
def _key(name: str) -> str:
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#%'")


@lru_cache(maxsize=2**15)
def _key_without_unit(name: str) -> str:
    return _key(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", name))


_KEYS = (_key, _key_without_unit)


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return (
        f"'{cell}"
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        else cell
    )
