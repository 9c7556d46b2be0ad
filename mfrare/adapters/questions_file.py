"""The file beside a worksheet that says which rows each question began from.

The rows may be sorted and rounded later, so it keeps each one's label and inputs.
"""

import json
import os
from pathlib import Path
from typing import Any

from ..errors import UnavailableError

_FORMAT, _VERSION = "mfrare-questions", 1

Rows = list[tuple[str, list[float]]]


def first_seen(worksheet: Path, question: str, rows: Rows) -> Rows:
    """Return the rows that a question began from. If it is new, those are these `rows`."""
    path = worksheet.with_name(f"{worksheet.name}.questions.json")
    empty: Any = {"format": _FORMAT, "format_version": _VERSION, "questions": {}}
    try:
        data = json.loads(path.read_bytes()) if path.exists() else empty
        if (data["format"], data["format_version"]) != (_FORMAT, _VERSION):
            raise ValueError(f"it is not of version {_VERSION}")
        if question not in data["questions"]:
            data["questions"][question] = rows
            temporary = path.with_name(f".{path.name}.{os.getpid()}")
            temporary.write_text(json.dumps(data), encoding="utf-8")
            os.replace(temporary, path)
        return [(str(label), [*map(float, x)]) for label, x in data["questions"][question]]
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise UnavailableError(
            f"{path} cannot be used ({error}). If it is damaged, delete it; all filled rows still count."
        ) from None
