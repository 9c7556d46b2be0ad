"""All earlier runs of one question, and what its answer says of them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...common.types import Array
from ...evaluation.evaluator import Evaluator
from ...methods.support.run import Run
from ..sources import Sources
from .level_runs import LevelRuns
from .origins import Runs, Translation, building_tables, given_tables, seen_by_levels, stored_count
from .tables import UNUSABLE, Maker, Placed, placed

_USE_THEM = 'To learn from all of them, pass runs="store".'
_ONLY_THE_SAME = (
    'Stored calls serve only to go on with the same question and rng. For a new question, pass runs="store".'
)


@dataclass
class Earlier:
    """The `runs` of each model that the loop calls, beside the `tables` that they come from.

    A user has `given` them, unless they are those that a cheap level was built from. The `remarks` say which
    could not serve, and why.
    """

    given: bool
    tables: list[Placed] = field(default_factory=list)
    runs: list[LevelRuns] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        runs: Runs | None,
        run: Evaluator,
        sources: Sources,
        translated: Translation,
        question: str | None,
    ) -> "Earlier":
        """Gather those that a user's argument stands for."""
        tables = (
            building_tables(run, translated)
            if runs is None
            else given_tables(runs, run, translated, question)
        )
        earlier = cls(given=runs is not None)
        for own in placed(tables, run.space):
            reading = own.table.reading
            if earlier.given and not (len(own.u) or own.table.maker is Maker.THIS_MODEL):
                raise ValueError(
                    f"all of the runs {UNUSABLE}; their columns must be in the order of the inputs"
                )
            if earlier.given and own.left_out:
                some = f"{own.left_out:,} of the earlier runs of {reading.runner.name}"
                earlier.remarks.append(f"Runs that {UNUSABLE} cannot serve, which leaves out {some}.")
            stage = tuple(i for i, source in enumerate(sources) if run.readings[source.model] is reading)
            if stage and len(own.u):
                earlier.tables.append(own)
                earlier.runs.append(LevelRuns.of(stage, own.u, reading.with_verdicts(own.table.y)))
        return earlier

    def finest_count(self, sources: Sources) -> int:
        """Return how many runs there are of the first finest model."""
        pairs = zip(self.tables, self.runs, strict=True)
        return sum(len(table.u) for table, own in pairs if sources.finest[0] in own.sources)

    def without(self, numbers: Sequence[int], remarks: Sequence[str]) -> "Earlier":
        """Return it without some of the models."""
        kept = [i for i in range(len(self.runs)) if i not in numbers]
        tables, runs = [self.tables[i] for i in kept], [self.runs[i] for i in kept]
        return Earlier(self.given, tables, runs, [*self.remarks, *remarks])

    def built_from(self, run: Evaluator) -> Array:
        """Return the points that a cheap level was built from."""
        return np.vstack(
            [np.empty((0, run.dim)), *(own.u[seen_by_levels(run, own.table.x)] for own in self.tables)]
        )

    def hand_on(self, run: Evaluator) -> None:
        """Put the runs in the models' logs, so that the answer keeps them too, and note their number."""
        for (reading, x, y, *_), _, _ in self.tables:
            reading.runner.log.add(x, y)
            of = f" of {reading.runner.name}" if len(run.runners) > 1 else ""
            run.notes.append(f"The emulator also learnt from {len(x):,} earlier runs{of}.")
        run.notes += self.remarks

    def feed_growth(self) -> None:
        """Give each level that grows the states that a store holds of these runs."""
        for (reading, x, *_), u, _ in self.tables:
            if not (reading.growth and (memo := reading.runner.memo)):
                continue
            for row, point in enumerate(x):
                if reading.runner.keeps_states and (state := memo.state(point)) is not None:
                    reading.growth.add(u, x, {row: state})


class Unused:
    """Tells a user who passes no runs of the stored finest calls that are being left unused."""

    def __init__(self, run: Evaluator) -> None:
        self._run, self._stored = run, {own.runner: stored_count(own) for own in run.finest.readings}
        if any(count and runner.memo for runner, count in self._stored.items()):
            logging.getLogger("mfrare").warning("mfrare: %s", _ONLY_THE_SAME)

    def note(self) -> None:
        """Say how many they were, once the run has ended."""
        for runner, count in self._stored.items():
            if (unused := count - runner.counts["reused" if runner.memo else "value"]) > 0:
                self._run.notes.append(
                    f"{unused:,} stored calls of {runner.name} were left unused. {_USE_THEM}"
                )


def contradicted(table: Placed, point: Array, miss: float) -> str:
    """Say that a model's output at one of its runs is not the one that was given."""
    reading = table.table.reading
    x = np.array2string(reading.space.physical(point), precision=6, separator=", ", threshold=12)
    return (
        f"The earlier runs of {reading.runner.name} were not used, because the model contradicts them: "
        f"at the input {x}, its output differs from theirs by {miss:.3g}. Are they in other units, or from "
        "another version of the model?"
    )


def note_unchecked(run: Run, table: Placed) -> None:
    """Say that no call could check some runs. That is a doubt if they are known to be of another model."""
    runner = table.table.reading.runner
    runner.log.is_vouched_for = False
    if table.table.maker is Maker.ANOTHER_MODEL:
        run.doubts.append(
            f"The earlier runs of {runner.name} are of another model, or of another version of it, and no "
            "call has checked them. Give a budget of 2 or more for each level, or pass them as Samples."
        )
    else:
        run.notes.append("No call has checked that the earlier runs are those of the model as it is now.")
