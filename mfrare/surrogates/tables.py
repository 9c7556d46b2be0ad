"""Finds the header and the columns in a table of earlier runs, however it was saved."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, product
from pathlib import Path

import numpy as np

from .._numbers import Cell, parse_numbers
from .._outputs import checked_outputs
from .._types import FilePath
from ..problem.inputs import Inputs
from .samples import Samples

_MOST_BYTES = 100 * 2**20
_HEADER_WITHIN = 100
_DELIMITERS = ("\t", ";", ",", "|", " ")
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

Row = tuple[int, list[str]]


def read_samples(
    path: FilePath,
    inputs: Inputs | Sequence[str],
    *,
    output: str | None = None,
    outputs: Sequence[str] | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Samples:
    """Read earlier runs from a CSV or TSV file of up to 100 MB.

    The encoding, delimiter and decimal mark are detected. A title above the header, blank rows,
    ``#`` comments and Fortran exponents (``1.0D+03``) are fine. Names match whatever their letter
    case and spaces, and may be followed by a unit in brackets, which is not converted.

    Parameters
    ----------
    path : path
        The file. Its header must lie within the first 100 rows.
    inputs : Inputs or sequence of str
        The inputs, whose names pick the columns. Constants need no column.
    output : str, optional
        Name of the output's column; needed if more than one column is left over.
    outputs : list of str or int, optional
        In place of `output`, the names of several columns, or the number of all that are left over.
    decimal : {".", ","}, optional
        The decimal mark; needed only if the file could be read both ways.
    encoding : str, optional
        Needed only for names in an unusual code page.

    Raises
    ------
    ValueError
        Naming the row and the cause, wherever the file is ambiguous or a value is missing.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if isinstance(inputs, str):
        raise TypeError("inputs must be an Inputs or a list of names, not one string")
    if output is not None and outputs is not None:
        raise ValueError("give output= for one column or outputs= for several, not both")
    several = checked_outputs(outputs)
    names = list(inputs.names if isinstance(inputs, Inputs) else inputs)
    needed = np.array(names)[inputs.is_random].tolist() if isinstance(inputs, Inputs) else names
    with Path(path).open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    try:
        if len(data) > _MOST_BYTES:
            raise ValueError(f"the file is larger than {_MOST_BYTES // 2**20} MB")
        delimiter, header, rows = _find_header(data, encoding, needed)
        columns = {name: column for name in names if (column := _column(header, name)) is not None}
        taken = list(columns.values())
        picked = taken + (
            _output_columns(header, several, taken) if several else [_output_column(header, output, taken)]
        )
        if len(set(picked)) < len(picked):
            raise ValueError(f"row {header[0]}: one column matches two of the names asked for")
        cells = [Cell(n, header[1][i].strip(), row[i]) for n, row in _data_rows(rows, header) for i in picked]
        if not cells:
            raise ValueError(f"there is no data below the header in row {header[0]}")
        table = np.reshape(parse_numbers(cells, decimal, delimiter), (-1, len(picked)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    usual = inputs.to_physical(np.zeros(inputs.dim)) if isinstance(inputs, Inputs) else np.zeros(len(names))
    x = np.tile(usual, (len(table), 1))
    x[:, [names.index(name) for name in columns]] = table[:, : len(taken)]
    return Samples(x, table[:, len(taken) :] if several else table[:, -1], several)


def _decodings(data: bytes, encoding: str | None) -> Iterator[str]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive; save the sheet as CSV")
    marked = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not marked and data[:200].count(0) > len(data[:200]) / 4:
        marked = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    certain = [encoding] if encoding else marked
    for name in certain or ("utf-8", *_CODE_PAGES):
        try:
            yield data.decode(name).replace("\ufeff", "").rstrip("\x1a\0")
        except (UnicodeError, LookupError) as error:
            if certain:
                raise ValueError(f"it cannot be read as {name}: {error}") from None
        else:
            if name == "utf-8":
                return


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}; is a quotation mark left open?") from None


def _find_header(data: bytes, encoding: str | None, names: list[str]) -> tuple[str, Row, Iterator[Row]]:
    """Return the first row that names every input and something more, with the rows below it."""
    closest = (0, names)
    for text in _decodings(data, encoding):
        for delimiter in _DELIMITERS:
            rows = _rows(text, delimiter)
            for number, row in islice(rows, _HEADER_WITHIN):
                cells = row[1:] if row[:1] == ["#"] and delimiter == " " else row
                keys = {key(cell) for cell, key in product(cells, (_key, _key_without_unit))}
                missing = [name for name in names if _key(name) not in keys]
                if not missing and len(cells) > len(names):
                    return delimiter, (number, cells), rows
                closest = min(closest, (number, missing), key=lambda found: len(found[1]))
    number, missing = closest
    if not missing:
        raise ValueError(f"row {number} names the inputs, but no output")
    where = f"row {number} looks like the header, but has" if number else "no header row was found with"
    raise ValueError(f"{where} {'no' if number else 'a'} column for {', '.join(map(repr, missing[:10]))}")


@lru_cache(maxsize=2**15)
def _key(name: str) -> str:
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#")


@lru_cache(maxsize=2**15)
def _key_without_unit(name: str) -> str:
    return _key(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", name))


def _column(header: Row, name: str) -> int | None:
    number, cells = header
    # An exact match wins, so that inputs such as E and e stay apart.
    for key, wanted in ((str.strip, name), (_key, _key(name)), (_key_without_unit, _key(name))):
        matches = [i for i, cell in enumerate(cells) if key(cell) == wanted]
        if len(matches) > 1:
            raise ValueError(
                f"row {number}: columns {matches[0] + 1} and {matches[1] + 1} both match {name!r}"
            )
        if matches:
            return matches[0]
    return None


def _output_column(header: Row, output: str | None, taken: list[int]) -> int:
    number, cells = header
    left = [i for i, cell in enumerate(cells) if cell.strip() and i not in taken]
    if not left:
        raise ValueError(f"row {number} names the inputs, but no output")
    column = _column(header, output) if output is not None else left[0] if len(left) == 1 else None
    if column is None:
        problem = (
            "it is unclear which column is the output" if output is None else f"no column matches {output!r}"
        )
        raise ValueError(f"row {number}: {problem}; pass output= one of {[cells[i].strip() for i in left]}")
    return column


def _output_columns(header: Row, outputs: tuple[str, ...] | int, taken: list[int]) -> list[int]:
    number, cells = header
    left = {i: cell.strip() for i, cell in enumerate(cells) if cell.strip() and i not in taken}
    shown = f"beside the inputs it has {[*left.values()]!r:.300}"
    if isinstance(outputs, int):
        if len(left) != outputs:
            raise ValueError(f"row {number} has {len(left)} columns for outputs, not {outputs}; {shown}")
        return [*left]
    # Thousands of names would take minutes to match one by one, so those that need no guess go first.
    counts = Counter(left.values())
    exact = {name: i for i, name in left.items() if counts[name] == 1}
    columns = []
    for name in outputs:
        if (column := exact[name] if name in exact else _column(header, name)) is None:
            raise ValueError(f"row {number}: no column matches {name!r}; {shown}")
        columns.append(column)
    return columns


def _data_rows(rows: Iterator[Row], header: Row) -> Iterator[Row]:
    names = [cell.strip() for cell in header[1]]
    width = max(i for i, name in enumerate(names) if name) + 1
    for number, row in rows:
        cells = [cell.strip() for cell in row]
        if not any(cells) or cells == names or re.match(r"#(?![A-Z/0]+[!?]?$|\d+$)", cells[0]):
            continue
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"row {number} has {len(cells)} cell(s) where the header has {width}; "
                "is it a footnote, or does a number hold the delimiter?"
            )
        if _SUMMARY.fullmatch(_key(label := next(filter(None, cells)))):
            raise ValueError(f"row {number} looks like a summary ({label!r}), not a run; delete it")
        yield number, cells
