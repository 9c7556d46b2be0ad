"""A solver that the user runs: mfrare adds points to a CSV file, and the user fills in their outputs."""

import csv
import hashlib
import io
import math
import os
import re
import shutil
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import NoReturn

import numpy as np

from ..common.numbers import Cell, parse_numbers, read_number
from ..common.outputs import output_labels
from ..common.tables import Table, as_text, file_bytes, find_table
from ..common.types import Array, FilePath, Outputs
from ..errors import RunsNeeded, UnavailableError
from .connection import Connection
from .questions_file import first_seen

_LABEL = "run"
# Inputs are asked for with so many digits, which a spreadsheet keeps.
_INPUT_DIGITS = 9
# Outputs are read to so many. A spreadsheet may change later ones, and with them the points that follow.
_OUTPUT_DIGITS = 12
# Rounding to six digits changes a number by less than this share.
_CLOSE = 1e-5
# Rounding raises a number by at most this share of its last digit's unit.
_ROUNDED_UP = 0.56
# Of a spreadsheet's errors, only these come of the numbers. Others, such as #N/A, stand for no output yet.
_BROKEN = re.compile(r"nan|failed|error|broken?|#DIV/0!?|#NUM!?|#ZAHL!|#NOMBRE!", re.IGNORECASE)
_NOT_YET = re.compile(r"|#[\w/.]+[!?]?")
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_AMBIGUOUS = "write it with one more decimal, or without a separator"
# A message lists at most so many rows.
_LISTED = 20


@dataclass(frozen=True)
class _Run:
    """A row's `number` and `label`, its inputs `x`, how far those may have been rounded, and any outputs."""

    number: int
    label: str
    x: Array
    rounding: Array
    y: Array | None

    def fits(self, point: Array) -> bool:
        """Whether the inputs are this point's. Without a label to vouch for them, they must be close."""
        # Digits may have been cut off, but a number that has grown was rounded, perhaps twice.
        allowed = np.where(np.abs(self.x) > np.abs(point), _ROUNDED_UP, 1.0) * self.rounding
        allowed = allowed if self.label else np.minimum(allowed, _CLOSE * np.abs(point))
        return bool((np.abs(self.x - point) <= allowed).all())


class Worksheet(Connection):
    """Looks outputs up in the file. Each row has a label that comes from its point, and survives rounding."""

    nan_means = "its row is marked as failed"
    rounds_coarsely = True

    def __init__(self, path: FilePath, names: Sequence[str], outputs: Outputs) -> None:
        if isinstance(names, str):
            raise TypeError("inputs must be an Inputs or a list of names, not one string")
        self.path = self.calls_file = Path(path).absolute()
        self.names: list[str] = list(names)
        self.outputs = outputs
        self._output_names = output_labels(outputs)
        self._label = _LABEL
        while self._label in (name.lower() for name in self.names + self._output_names):
            self._label += " label"
        if twice := [name for name, n in Counter(self.names + self._output_names).items() if n > 1]:
            raise ValueError(f"inputs and outputs must have different names, but {twice[0]!r} comes twice")
        self._data = b""
        self._table: Table | None = None
        self._runs: dict[str, list[_Run]] = {}

    def rounded(self, x: Array) -> Array:
        """Return a batch of inputs as the file gives them."""
        if x.shape[1] != len(self.names):
            raise UnavailableError(f"was set up for {len(self.names)} inputs, but was given {x.shape[1]}")
        return _rounded(x, _INPUT_DIGITS)

    def request(self, x: Array) -> None:
        """Raise `RunsNeeded` unless all these points have outputs, having added those that the file lacks."""
        self._load()
        points = {_label(point): point for point in self.rounded(x)}
        waiting = {label: point for label, point in points.items() if self._outputs_at(point) is None}
        if not waiting:
            return
        self._append([point for point in waiting.values() if not self._rows_of(point)])
        self._load()
        if not all(self._rows_of(point) for point in waiting.values()):
            raise UnavailableError(f"{self.path}: rows added at its end are not read; save it as plain CSV")
        numbers = sorted(self._rows_of(point)[0].number for point in waiting.values())
        raise RunsNeeded(
            f"{len(numbers)} run(s) are needed, in {_listed(numbers)} of {self.path}. Run your solver on "
            "those inputs, fill in every output, or 'failed', and then run the same line again."
            + ("" if self.outputs is None else " Write nan for an output that the event does not read.")
        )

    def __call__(self, x: Array) -> Array:
        """Return the outputs."""
        self.request(x)
        values = np.array([self._outputs_at(point) for point in self.rounded(x)])
        return values[:, 0] if self.outputs is None else values

    def earlier(self, question: str | None) -> list[tuple[Array, Array]]:
        """Return the rows that were filled when a question was first asked, with their outputs of now."""
        self._load()
        for label in filter(None, self._runs):
            self._agreed(self._runs[label])
        filled = sorted(
            (run for runs in self._runs.values() for run in runs if run.y is not None),
            key=lambda run: run.number,
        )
        if question is None:
            return [(run.x, run.y) for run in filled if run.y is not None]
        found = []
        for label, x in first_seen(self.path, question, [(run.label, run.x.tolist()) for run in filled]):
            rows = self._runs.get(label, []) if label else []
            rows = rows or [run for run in self._runs.get("", []) if run.fits(np.array(x))]
            found += [(np.array(x), run.y) for run in rows if run.y is not None][:1]
        return found

    def _rows_of(self, point: Array) -> list[_Run]:
        """Find a point's rows by its label or, among rows that have lost theirs, by its inputs."""
        labelled = self._runs.get(_label(point), [])
        if changed := [run.number for run in labelled if not run.fits(point)]:
            raise UnavailableError(
                f"{self.path}: the inputs in row {changed[0]} are not those that were asked for, "
                f"{point.tolist()!s:.200}. Was a cell changed, or one column sorted by itself?"
            )
        return labelled or [run for run in self._runs.get("", []) if run.fits(point)]

    def _outputs_at(self, point: Array) -> Array | None:
        return self._agreed(self._rows_of(point))

    def _agreed(self, rows: Sequence[_Run]) -> Array | None:
        """Return the outputs of rows that have the same inputs, if any is filled."""
        filled = [(run.number, run.y) for run in rows if run.y is not None]
        for number, y in filled[1:]:
            if not np.array_equal(y, filled[0][1], equal_nan=True):
                raise UnavailableError(
                    f"{self.path}: rows {filled[0][0]} and {number} have the same inputs, but other outputs"
                )
        return filled[0][1] if filled else None

    def _load(self) -> None:
        """Read the file, if it has changed."""
        try:
            data = file_bytes(self.path) if self.path.exists() else b""
            if data != self._data:
                self._table = find_table(data, self.names) if data.strip() else None
                self._runs = {}
                for run in self._read(self._table) if self._table else ():
                    self._runs.setdefault(run.label, []).append(run)
                self._data = data
        except (OSError, ValueError) as error:
            raise UnavailableError(f"{self.path}: {error}") from None

    def _columns(self, table: Table) -> tuple[int | None, list[int], list[int]]:
        """Return where the labels, the inputs and the outputs stand."""
        exact = {name: i for i, name in enumerate(table.header)}
        places = []
        for name in self.names + self._output_names:
            if (place := exact[name] if name in exact else table.column(name)) is None:
                raise ValueError(f"row {table.number} has no column for {name!r}")
            places.append(place)
        return table.column(self._label), places[: len(self.names)], places[len(self.names) :]

    def _read(self, table: Table) -> list[_Run]:
        label, inputs, outputs = self._columns(table)
        rows = list(table.checked_rows(inputs))
        cells = [Cell(n, table.header[i], row[i]) for n, row in rows for i in inputs]
        cells += [Cell(n, table.header[i], row[i]) for n, row in rows for i in outputs if _is_finite(row[i])]
        values = parse_numbers(cells, _decimal(table, inputs, outputs), table.delimiter, _AMBIGUOUS)
        numbers = dict(zip((cell.text for cell in cells), values, strict=True))
        runs = []
        for n, row in rows:
            texts, y = [row[i] for i in outputs], None
            if any(map(_BROKEN.fullmatch, texts)) or not any(map(_NOT_YET.fullmatch, texts)):
                y = _rounded(
                    np.array([numbers.get(text, _not_finite(text)) for text in texts]), _OUTPUT_DIGITS
                )
            x = np.array([numbers[row[i]] for i in inputs])
            runs.append(_Run(n, "" if label is None else row[label], x, _last_digit(x), y))
        return runs

    def _append(self, points: Sequence[Array]) -> None:
        """Add rows in the file's own layout. It is replaced only once the new one is whole."""
        if not points:
            return
        table, text = self._table, io.StringIO()
        header = table.header if table else [self._label, *self.names, *self._output_names]
        label, inputs, outputs = (
            self._columns(table) if table else (0, list(range(1, len(self.names) + 1)), [])
        )
        encoding, decimal = (
            (table.encoding, _decimal(table, inputs, outputs) or ".") if table else ("utf-8", ".")
        )
        old = self._data.decode(encoding).rstrip("\x1a\0") if table else ""
        ending = "\r\n" if "\r\n" in old else "\n"
        writer = csv.writer(text, delimiter=table.delimiter[0] if table else ",", lineterminator=ending)
        if not table:
            writer.writerow(map(as_text, header))
        for point in points:
            cells = {i: _written(value).replace(".", decimal) for i, value in zip(inputs, point, strict=True)}
            writer.writerow(_label(point) if i == label else cells.get(i, "") for i in range(len(header)))
        joint = ending if old and not old.endswith(("\n", "\r")) else ""
        target = self.path.resolve()
        temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
        try:
            temporary.write_bytes((old + joint + text.getvalue()).encode(encoding))
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        except OSError as error:
            raise UnavailableError(
                f"{self.path} cannot be written ({error.strerror}); is its folder there, and is it closed?"
            ) from None
        finally:
            temporary.unlink(missing_ok=True)

    def fingerprint_parts(self) -> NoReturn:
        """Refuse, since the model's code is out of reach."""
        raise TypeError("its outputs are in a file")


def _label(point: Array) -> str:
    """It begins with a letter that no number does, so that a spreadsheet leaves it alone."""
    return "r" + hashlib.blake2b((point + 0.0).astype("<f8").tobytes(), digest_size=6).hexdigest()


def _written(value: float) -> str:
    return f"{value:.{_INPUT_DIGITS}g}"


def _rounded(numbers: Array, digits: int) -> Array:
    return np.array([float(f"{value:.{digits}g}") for value in numbers.ravel()]).reshape(numbers.shape)


def _last_digit(x: Array) -> Array:
    """Return the unit of each number's last digit that is not zero, which bounds its rounding."""
    return np.array(
        [10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent) for value in x.tolist()]
    )


def _decimal(table: Table, inputs: list[int], outputs: list[int]) -> str | None:
    """Return the decimal mark that the numbers show, if they show one."""
    cells = [(i, row[i]) for _, row in table.rows for i in inputs + outputs if i < len(row)]
    readable = [(i, [mark for mark in ".," if read_number(text, mark) is not None]) for i, text in cells]
    marks = {own[0] for _, own in readable if len(own) == 1}
    # A mark in 1,234 could group thousands. Among the inputs, such a misreading would not fit the label.
    marks = marks or {mark for i, text in cells for mark in ".," if i in inputs and mark in text}
    return marks.pop() if len(marks) == 1 else None


def _is_finite(text: str) -> bool:
    return not any(pattern.fullmatch(text) for pattern in (_NOT_YET, _BROKEN, _INFINITE))


def _not_finite(text: str) -> float:
    return float(text) if _INFINITE.fullmatch(text) else math.nan


def _listed(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"row {numbers[0]}"
    if numbers[-1] - numbers[0] < len(numbers):
        return f"rows {numbers[0]} to {numbers[-1]}"
    return "rows " + ", ".join(map(str, numbers[:_LISTED])) + (" and more" if len(numbers) > _LISTED else "")
