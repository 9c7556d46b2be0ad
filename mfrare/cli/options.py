"""The options that several commands share, each with its help."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import mfrare

from .earlier_runs import loaded_runs

Flag = Annotated[bool, Parameter(show_default=False)]
Json = Annotated[Flag, Parameter(help="Print the answer as JSON.")]
ProblemName = Annotated[
    str,
    Parameter(
        help="A name from `mfrare list`, or FILE.py:OBJECT for a Problem or a function that returns one."
    ),
]
ProblemOptions = Annotated[
    list[str] | None, Parameter(help="NAME=VALUE, an argument of the problem's factory. May be repeated.")
]

# The library's words for those flags that have others.
_KEYWORDS = {"seed": "rng", "jobs": "n_jobs"}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Calls:
    """How many calls a run makes, and how.

    Parameters
    ----------
    budget
        Most that the run may spend, in calls of the finest level. It is 2000 by default, or 100,000 with
        a target.
    target_cv
        Stop when the coefficient of variation is this small.
    batch
        Ask for calls in multiples of this; set it to the number of workers.
    seed
        Makes the run repeatable.
    jobs
        Number of worker processes; -1 uses all cores.
    store
        A SQLite file that keeps finished calls, so that a rerun goes on where this one stopped.
    runs
        Earlier runs to learn from: store, a saved result, a CSV table, or LEVEL=TABLE for each level.
    """

    budget: float | None = None
    target_cv: float | None = None
    batch: int | None = None
    seed: int | None = None
    jobs: int | None = None
    store: Path | None = None
    runs: list[str] | None = None

    def arguments(self) -> dict[str, Any]:
        """Return those that were given, as keywords. The others keep the library's defaults."""
        return {_KEYWORDS.get(name, name): value for name, value in asdict(self).items() if value is not None}

    def arguments_for(self, problem: mfrare.Problem, variables: Sequence[str] = ()) -> dict[str, Any]:
        """Return the same, with any runs read. Those of a design have columns for its `variables` too."""
        columns = [*problem.inputs.names, *variables] if variables else problem.inputs
        return self.arguments() | ({"runs": loaded_runs(self.runs, problem, columns)} if self.runs else {})


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Files:
    """Where a result goes.

    Parameters
    ----------
    output
        Save the result to this JSON file.
    report
        Write a self-contained HTML page with the summary and plots.
    """

    output: Path | None = None
    report: Path | None = None

    def write(self, result: mfrare.Result, title: str) -> None:
        """Write a result to those files that are named."""
        if self.output is not None:
            result.save(self.output)
        if self.report is not None:
            from ..display.report import page

            self.report.write_text(page(result, title), encoding="utf-8")


DEFAULT_CALLS, NO_FILES = Calls(), Files()
