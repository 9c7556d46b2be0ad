"""Where earlier runs come from: a user's tables, an answer, a store, or the making of a cheap level."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from ...common.types import Array
from ...emulation import rows_among
from ...evaluation.evaluator import Evaluator
from ...evaluation.memo import identity_if_known
from ...evaluation.reading import Reading
from ...problem.restated import Restated
from ...results.account import Account, runs_of
from ...results.design import Design
from ...results.runs import KeptRuns
from ...surrogates.protocol import Surrogate
from ...surrogates.samples import Samples
from .tables import Maker, Table

Runs: TypeAlias = Samples | Mapping[str, Samples] | Account | Design | str
# Turns a user's runs of a model into that model's own inputs and outputs.
Translation: TypeAlias = Callable[[Samples, Reading], tuple[Array, Array]]


def given_tables(runs: Runs, run: Evaluator, translated: Translation, question: str | None) -> list[Table]:
    """Return those that a user's argument stands for. A store gives what it held before the `question`."""
    runs = runs.result if isinstance(runs, Design) else runs
    if isinstance(runs, str):
        return _stored(run, question)
    if isinstance(runs, Account):
        return _of_an_answer(runs_of(runs), run, translated)
    if isinstance(runs, Samples):
        by_level = {_finest(run): runs}
    elif isinstance(runs, Mapping) and all(isinstance(own, Samples) for own in runs.values()):
        by_level = {_named(name, run): own for name, own in runs.items()}
    else:
        raise TypeError(
            "runs must be a Samples, as in surrogates.Samples(x, y), a dict of those by level, a Result or "
            f'"store", not {type(runs).__name__}'
        )
    return [Table(own, *translated(by_level[own], own)) for own in run.readings if own in by_level]


def check_store(runs: str, run: Evaluator) -> None:
    """Refuse any text but "store", and that too if nothing keeps the calls."""
    if runs != "store":
        raise ValueError(
            f'runs may be "store", but not {runs!r:.80}; read a table with surrogates.read_samples, or an '
            "answer with Result.load"
        )
    if run.store is None and not any(own.connection.calls_file for own in run.runners):
        raise ValueError('runs="store" needs store=, or a model from Model.from_csv')


def building_tables(run: Evaluator, translated: Translation) -> list[Table]:
    """Return the most runs that one cheap level was built from, if they could be the finest level's."""
    tables = []
    for runs in (own.runs for own in _surrogates(run) if own.runs and own.reads is None):
        with suppress(ValueError, IndexError):
            tables.append(Table(_finest(run), *translated(runs, _finest(run))))
    return sorted(tables, key=lambda table: len(table.x))[-1:]


def seen_by_levels(run: Evaluator, x: Array) -> Array:
    """Return whether a cheap level was built from a run at each of these inputs."""
    built = [own.runs.x for own in _surrogates(run) if own.runs]
    return np.any([np.zeros(len(x)), *(rows_among(own, x) >= 0 for own in built)], axis=0)


def stored_count(reading: Reading) -> int:
    """Return how many calls of a model its store or its worksheet holds."""
    runner = reading.runner
    return runner.memo.applicable() if runner.memo else len(runner.connection.earlier(None))


def _surrogates(run: Evaluator) -> list[Surrogate]:
    return [runner.model for runner in run.runners[:-1] if isinstance(runner.model, Surrogate)]


def _finest(run: Evaluator) -> Reading:
    problem = run.problem.original if isinstance(run.problem, Restated) else run.problem
    if len(problem.event.solvers) > 1:
        raise ValueError("this System has several models, so give the runs of each by its name, in a dict")
    return run.solvers[0][-1]


def _named(name: str, run: Evaluator) -> Reading:
    found = [own for own in run.readings if name == own.runner.name]
    found = found or [own for own in run.readings if name == own.runner.model.name]
    if not found:
        raise ValueError(
            f"runs names the level {name!r}, but the levels are {[own.name for own in run.runners]}"
        )
    return found[0]


def _stored(run: Evaluator, question: str | None) -> list[Table]:
    tables = []
    for reading in run.readings:
        calls = (reading.runner.memo or reading.runner.connection).earlier(question)
        # A function that takes any number of inputs may have served other problems too.
        if calls := [(x, y) for x, y in calls if len(x) == len(reading.names)]:
            inputs, outputs = map(np.array, zip(*calls, strict=True))
            if reading.runner.memo:  # the model itself gave NaN, which breaks a call
                outputs[np.isnan(outputs[:, reading.runner.needed]).any(axis=1)] = np.nan
            tables.append(Table(reading, inputs, outputs, Maker.THIS_MODEL))
    return tables


def _of_an_answer(kept: Sequence[KeptRuns], run: Evaluator, translated: Translation) -> list[Table]:
    if not any(len(own.x) for own in kept):
        raise ValueError(
            'this answer keeps no runs, as an earlier release saved it; use its store, with runs="store"'
        )
    if tables := [*_matched(kept, run, translated)]:
        return tables
    raise ValueError(
        "none of this answer's runs are known to be of these levels. Give each Model a name=, which is then "
        "matched, or pass Samples."
    )


def _matched(kept: Sequence[KeptRuns], run: Evaluator, translated: Translation) -> Iterator[Table]:
    """Match levels by their fingerprints, or else by their names, or without names by their places."""
    identities = [identity_if_known(runner.model) for runner in run.runners]
    unknown = [own for own in kept if not (own.identity and own.identity in identities)]
    for place, (reading, identity) in enumerate(zip(run.readings, identities, strict=True)):
        same = [own for own in kept if own not in unknown and own.identity == identity]
        if same := [own for own in same if own.x.shape[1] == len(reading.names)]:
            x, y = np.vstack([own.x for own in same]), np.vstack([own.y for own in same])
            yield Table(reading, x, y, Maker.THIS_MODEL)
            continue
        name, in_place = (
            reading.runner.model.name or "",
            kept[place : place + 1] if len(kept) == len(identities) else [],
        )
        for own in [own for own in unknown if own.name == name and (name or own in in_place)][:1]:
            if (rows := np.isfinite(own.y).all(axis=1)).any():
                x = own.x[rows][:, _input_order(own.input_names, reading.names)]
                samples = Samples(x, own.y[rows], own.output_names or None)
                maker = Maker.ANOTHER_MODEL if own.identity and identity else Maker.UNKNOWN
                yield Table(reading, *translated(samples, reading), maker)


def _input_order(old: Sequence[str], new: Sequence[str]) -> list[int]:
    """Return the old columns in their new order. Renamed inputs fill the other places, in their old order."""
    renamed = (column for column, name in enumerate(old) if name not in new)
    if len(old) != len(new):
        return [*range(len(old))]
    return [old.index(name) if name in old else next(renamed) for name in new]
