"""Reads a table of earlier runs."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..common.numbers import Cell, parse_numbers
from ..common.outputs import checked_outputs
from ..common.tables import Row, Table, file_bytes, find_table
from ..common.types import FilePath
from ..problem.inputs import Inputs
from .samples import Samples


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

    The encoding, delimiter and decimal mark are detected. A title above the header, a row of units
    below it, blank rows, ``#`` and ``%`` comments, a column of remarks and Fortran exponents (``1.0D+03``)
    are fine, and so are the tables of COMSOL, ANSYS Workbench, quoFEM and Markdown. Names match whatever
    their letter case and spaces, and may be followed by a unit in brackets, which is not converted.
    Runs with an infinite output are left out, as are the broken ones in a store's export.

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

    Examples
    --------
    >>> from pathlib import Path
    >>> from mfrare import surrogates
    >>> _ = Path("runs.csv").write_text('''load;stress
    ... 1,5;30
    ... 2,5;50''')
    >>> surrogates.read_samples("runs.csv", ["load"]).x.tolist()
    [[1.5], [2.5]]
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
    try:
        table = find_table(file_bytes(path), needed, encoding)
        columns = {name: column for name in names if (column := table.column(name)) is not None}
        taken = list(columns.values())
        picked = taken + (
            _output_columns(table, several, taken) if several else [_output_column(table, output, taken)]
        )
        if len(set(picked)) < len(picked):
            raise ValueError(f"row {table.number}: one column matches two of the names asked for")
        rows = _with_numbers(table, [*table.checked_rows(picked)], picked[len(taken) :])
        table.check_width()
        cells = [Cell(n, table.header[i], row[i]) for n, row in rows for i in picked]
        if not cells:
            raise ValueError(f"there is no data below the header in row {table.number}")
        numbers = np.reshape(parse_numbers(cells, decimal, table.delimiter), (-1, len(picked)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    usual = inputs.to_physical(np.zeros(inputs.dim)) if isinstance(inputs, Inputs) else np.zeros(len(names))
    x = np.tile(usual, (len(numbers), 1))
    x[:, [names.index(name) for name in columns]] = numbers[:, : len(taken)]
    return Samples(x, numbers[:, len(taken) :] if several else numbers[:, -1], several)


def _with_numbers(table: Table, rows: list[Row], outputs: list[int]) -> list[Row]:
    """Leave out the runs that gave infinity, or that a store's export lists as broken."""
    is_export = table.header[-1] == "error" and len(table.header) - 1 not in outputs

    def has_none(cells: list[str]) -> bool:
        texts = [cells[i].lower().lstrip("+-") for i in outputs]
        return bool({"inf", "infinity"} & {*texts}) or (is_export and bool(cells[-1]) and not any(texts))

    kept = [row for row in rows if not has_none(row[1])]
    if left_out := len(rows) - len(kept):
        logging.getLogger("mfrare").warning(
            "mfrare: %d run(s) gave no finite output, and were left out.", left_out
        )
    return kept


def _left_over(table: Table, taken: list[int], wanted: int) -> dict[int, str]:
    """Return the other columns' names by place. If they are too many, those of labels and remarks go."""
    left = {i: name for i, name in enumerate(table.header) if name and i not in taken}
    numeric = {i: name for i, name in left.items() if table.holds_numbers(i)} if len(left) > wanted else {}
    return numeric or left


def _output_column(table: Table, output: str | None, taken: list[int]) -> int:
    if not (left := _left_over(table, taken, 1)):
        raise ValueError(f"row {table.number} names the inputs, but no output")
    column = table.column(output) if output is not None else min(left) if len(left) == 1 else None
    if column is None:
        problem = (
            "it is unclear which column is the output" if output is None else f"no column matches {output!r}"
        )
        raise ValueError(f"row {table.number}: {problem}; pass output= one of {[*left.values()]}")
    return column


def _output_columns(table: Table, outputs: tuple[str, ...] | int, taken: list[int]) -> list[int]:
    left = _left_over(table, taken, outputs if isinstance(outputs, int) else len(table.header))
    shown = f"beside the inputs it has {[*left.values()]!r:.300}"
    if isinstance(outputs, int):
        if len(left) != outputs:
            raise ValueError(
                f"row {table.number} has {len(left)} columns for outputs, not {outputs}; {shown}"
            )
        return [*left]
    # Thousands of names would take minutes to match one by one, so those that need no guess go first.
    counts = Counter(left.values())
    exact = {name: i for i, name in left.items() if counts[name] == 1}
    columns = []
    for name in outputs:
        if (column := exact[name] if name in exact else table.column(name)) is None:
            raise ValueError(f"row {table.number}: no column matches {name!r}; {shown}")
        columns.append(column)
    return columns
