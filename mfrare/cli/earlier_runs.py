"""What `--runs` stands for."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mfrare

from ..problem.model import names_read

# Every store begins with this.
_SQLITE = b"SQLite format 3"


def loaded_runs(texts: Sequence[str], problem: mfrare.Problem, columns: mfrare.Inputs | Sequence[str]) -> Any:
    """Return the argument ``runs``, from tables that have these `columns` of inputs."""
    if len(texts) == 1 and texts[0] == "store":
        return "store"
    if len(texts) == 1 and texts[0].lower().endswith(".json"):
        return mfrare.Result.load(texts[0])
    if len(texts) == 1 and _is_a_store(Path(texts[0])):
        raise ValueError(
            f"{texts[0]} is a store; to learn from its calls, give --store {texts[0]} --runs store"
        )
    levels = {
        name: model
        for own in problem.event.solvers
        for name, model in zip(own.hierarchy.names, own.hierarchy, strict=True)
    }
    tables = {}
    for text in texts:
        name, _, file = text.partition("=")
        if name not in levels and len(texts) == 1 and "=" not in text:
            return _table(text, columns, problem.event.solvers[0].hierarchy.finest)
        if name not in levels or name in tables:
            raise ValueError(
                f"--runs takes store, a saved result, a table, or LEVEL=TABLE once for each of "
                f"{[*levels]}; not {text!r}"
            )
        tables[name] = _table(file, columns, levels[name])
    return tables


def _is_a_store(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(len(_SQLITE)) == _SQLITE


def _table(
    file: str, columns: mfrare.Inputs | Sequence[str], model: mfrare.Model
) -> mfrare.surrogates.Samples:
    if model.reads and isinstance(columns, mfrare.Inputs):
        columns = names_read(model, columns)
    return mfrare.surrogates.read_samples(file, columns, outputs=model.outputs)
