"""Evaluates one model on physical batches: pieces, error policy and counts."""

import math
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing, nullcontext

import numpy as np

from ..adapters.connection import connection
from ..common.outputs import output_count, output_names
from ..common.types import Array
from ..display.progress import Progress
from ..errors import ModelError, UnavailableError
from ..problem.calling import MACHINERY, Outcome, failure
from ..problem.growth import Growing
from ..problem.hierarchy import FidelityHierarchy
from ..problem.layout import Layout
from ..problem.model import Model, with_working_derivatives
from .call_log import CallLog
from .memo import Memo
from .store import Store
from .suspicion import Suspicion
from .workers import Workers

# A vectorized level under this share of the finest cost gets whole batches. At the second share or less,
# its calls may come by the hundred thousand, and are not stored.
_COSTLY, _NOT_STORED = 0.01, 0.001
_PIECES, _SMALLEST_PIECE = 8, 16
# Outputs with so many digits have been printed. Those with fewer are exact, or too rough for differences.
_PRINTED_DIGITS = (5, 7)
# Their digits are counted in so many values of each piece.
_COUNTED = 8
# Under on_error="raise", probes may break. That ends once so many have if none ever worked, or on the finest
# level once so many have and make up this share.
_NEVER_WORKED, _MANY_BROKEN, _MOST_BROKEN = 5, 12, 0.6


class Runner:
    """One level of a hierarchy, in physical units.

    Attributes
    ----------
    connection : Connection
        How the model reaches its solver.
    counts : Counter
        Calls by kind (``"value"``, ``"gradient"``), and those that ``"failed"`` or were ``"reused"``.
        Those that worked at a second try have ``"recovered"``, and have not failed.
    needed : ndarray
        The outputs that the event reads. NaN in one of them counts as a broken call.
    singly : bool
        Whether even a vectorized model is to get one point at a time.
    spare_calls : float
        How many calls a batch may add, to test those that broke.
    around_calls : callable
        Gives a context in which each batch runs.
    first_error : str or None
        What the first broken call said.
    log : CallLog
        Its values so far.
    keeps_states, states
        Whether a level grows from this one, and if so the states of the latest batch's values, by row.
    """

    def __init__(
        self, hierarchy: FidelityHierarchy, index: int, dim: int, n_jobs: int | None, progress: Progress
    ) -> None:
        self.model, self.index = with_working_derivatives(hierarchy[index], dim), index
        self.connection = connection(self.model.function)
        self.connection.begin()
        self.name, self.cost = hierarchy.names[index], hierarchy.relative_costs[index]
        self.label = f"level {index}" + (f" ({self.model.name})" if self.model.name else "")
        self.counts: Counter[str] = Counter()
        self.first_error: str | None = None
        self.needed = np.empty(0, dtype=int)
        self.singly, self.spare_calls = False, math.inf
        self.around_calls: Callable[[], AbstractContextManager] = nullcontext
        self.memo: Memo | None = None
        self.log = CallLog(dim, output_count(self.model.outputs))
        self.keeps_states, self.states = False, dict[int, Array]()
        self._costly = not self.model.vectorized or self.cost >= _COSTLY
        self._workers = Workers(self.model, n_jobs, finest=index == len(hierarchy) - 1)
        self._progress, self._grows = progress, isinstance(self.model.function, Growing)
        self._worked, self._digits, self._suspicion = 0, 0, Suspicion()
        self._last_broken: tuple[Array, str] | None = None
        self._is_finest = index == len(hierarchy) - 1

    @property
    def coarse(self) -> bool:
        """Whether the model's inputs or outputs seem to pass through text with few digits."""
        printed = _PRINTED_DIGITS[0] <= self._digits <= _PRINTED_DIGITS[1]
        return printed or self.connection.hides_digits or self.connection.rounds_coarsely

    @property
    def workers(self) -> int:
        """How many calls could run at once."""
        return self._workers.count

    def evaluate(
        self, kind: str, function: Callable, x: Array, layout: Layout, strict: bool | Array
    ) -> Array:
        """Return shape ``(n, layout.width)``. A broken call raises if `strict`, and gives NaN otherwise."""
        values, errors = self._evaluated(kind, function, x, layout, np.broadcast_to(strict, len(x)))
        if kind == "value" and self.model.on_error != "raise":
            self._test_breakdowns(function, x, layout, values, errors)
        if errors and self.first_error is None:
            self.first_error = errors[min(errors)]  # by position, since workers finish in any order
        if errors and kind == "value":
            self._last_broken = x[max(errors)], errors[max(errors)]
        if kind == "value" and not self._grows:
            self.log.add(x, values)
        return values

    def _evaluated(
        self, kind: str, function: Callable, x: Array, layout: Layout, strict: Array
    ) -> tuple[Array, dict[int, str]]:
        size = self._piece_size(len(x))
        values = np.empty((len(x), layout.width))
        errors: dict[int, str] = {}
        if kind == "value":
            self.states = {}
        self._progress.begin(self.name, len(x))
        connection(function).request(x)
        try:
            with (
                self.around_calls(),
                closing(self._pieces(kind, function, x, size, layout, strict)) as pieces,
            ):
                for start, outcome in pieces:
                    self._check_needed(outcome, layout)
                    if fatal := [row for row in outcome.errors if strict[start + row]]:
                        row = min(fatal)
                        worked = self._worked > 0 or len(outcome.values) > len(outcome.errors)
                        raise failure(
                            self.label, outcome.errors[row], x[start + row], self.index, worked
                        ) from outcome.cause
                    values[start : start + size] = outcome.values
                    if kind == "value" and self.keeps_states:
                        self.states |= {start + row: state for row, state in outcome.states.items()}
                    self._count(kind, outcome)
                    errors.update({start + row: message for row, message in outcome.errors.items()})
        except ModelError as error:
            if error.level is not None:
                raise
            raise ModelError(f"{self.label} {error}", self.index) from error.__cause__
        return values, errors

    def check_that_it_works(self) -> None:
        """Raise if so many probes have broken that going on would waste the budget."""
        if self.model.on_error != "raise" or self._last_broken is None:
            return
        (x, message), broken = self._last_broken, self.counts["failed"]
        calls = broken + self._worked
        never = not self._worked and message.startswith("raised") and broken >= _NEVER_WORKED
        if never or (self._is_finest and broken >= max(_MANY_BROKEN, _MOST_BROKEN * calls)):
            said = f"{message}\nSo far, {broken} of its {calls} calls have broken."
            raise failure(self.label, said, x, self.index, self._worked > 0)

    def _test_breakdowns(
        self, function: Callable, x: Array, layout: Layout, values: Array, errors: dict[int, str]
    ) -> None:
        """Try the surprising ones again, and mend the `values` and `errors` of those that then work."""

        def again(point: Array) -> tuple[Array, str | None] | None:
            if self.spare_calls < 1:
                return None
            self.spare_calls -= 1
            repeated, said = self._evaluated("repeat", function, point[None], layout, np.zeros(1, dtype=bool))
            return repeated[0], said.get(0)

        broken = len(errors)
        trouble = self._suspicion.test(x, values, errors, again)
        self.counts.update(failed=len(errors) - broken, recovered=broken - len(errors))
        if trouble is None:
            return
        if self.memo:  # so that a rerun tries all of them again
            self.memo.blame_machinery(self._suspicion.suspects, trouble, layout)
        raise UnavailableError(f"{self.label} {trouble}\n{MACHINERY}", self.index)

    def remember_in(self, store: Store) -> None:
        """Save and replay this level's calls, unless they are too cheap, or have a file of their own.

        Those of a level that grows would soon be stale, so the states that it grows from are saved instead.
        """
        unstored = self.connection.calls_file or self._grows
        if (self._costly or self.cost > _NOT_STORED) and not unstored:
            self.connection.begin(stored=True)
            self.memo = Memo(store, self.model, self.name, with_states=self.keeps_states)

    def _pieces(
        self, kind: str, function: Callable, x: Array, size: int, layout: Layout, strict: Array
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each piece's first row and outcome, from the store or else as they finish."""
        tasks = [(start, x[start : start + size]) for start in range(0, len(x), size)]
        if (memo := self.memo) is None:
            yield from self._workers.run(function, tasks, layout, bool(strict.all()))
            return
        recalled = {
            start: memo.recall(kind, piece, layout, strict[start : start + size]) for start, piece in tasks
        }
        self.counts["reused"] += len(x) - sum(len(missing) for _, missing in recalled.values())
        yield from ((start, outcome) for start, (outcome, missing) in recalled.items() if not len(missing))
        tasks = [(start, x[start + missing]) for start, (_, missing) in recalled.items() if len(missing)]
        for start, fresh in self._workers.run(function, tasks, layout, bool(strict.all()), one_by_one=True):
            outcome, missing = recalled[start]
            fresh.states = fresh.states if kind == "value" and self.keeps_states else {}
            memo.save(kind, x[start + missing], fresh)
            outcome.states |= {int(missing[row]): state for row, state in fresh.states.items()}
            outcome.values[missing[: len(fresh.values)]], outcome.cause = fresh.values, fresh.cause
            outcome.errors.update({int(missing[row]): message for row, message in fresh.errors.items()})
            yield start, outcome

    def _check_needed(self, outcome: Outcome, layout: Layout) -> None:
        """Break the calls that lack a needed output. The store has already kept their others."""
        if layout.outputs is None or layout.length:
            return
        lacking = np.isnan(outcome.values)[:, self.needed]
        for row in np.flatnonzero(lacking.any(axis=1)).tolist():
            column, names = int(self.needed[lacking[row].argmax()]), output_names(layout.outputs)
            outcome.errors.setdefault(row, f"returned NaN for output {names[column] if names else column!r}")
            outcome.values[row] = np.nan

    def _piece_size(self, n: int) -> int:
        """Independent of `n_jobs`, since a vectorized model's rounding may depend on its batch."""
        if self.singly or not self.model.vectorized:
            return 1
        if self.model.batch_size:
            return self.model.batch_size
        return max(math.ceil(n / _PIECES) if self._costly else n, _SMALLEST_PIECE)

    def _count(self, kind: str, outcome: Outcome) -> None:
        n, kind = len(outcome.values), "value" if kind in ("value", "repeat") else "gradient"
        self.counts[kind] += n
        self._worked += n - len(outcome.errors)
        if kind == "value" and self._digits <= _PRINTED_DIGITS[1]:
            self._digits = max(self._digits, _most_digits(outcome.values))
        self._progress.advance(n)
        if outcome.errors:
            self.counts["failed"] += len(outcome.errors)
            if n > 1 and any(message.startswith("raised") for message in outcome.errors.values()):
                self.counts[kind] += n  # the piece raised as a whole, and ran again point by point


def _most_digits(values: Array) -> int:
    """Count significant digits, but not the traces that subtracting a threshold leaves beyond the tenth."""
    mantissas = (f"{abs(value):.9e}".partition("e")[0] for value in values[np.isfinite(values)][:_COUNTED])
    return max((len(text.replace(".", "").rstrip("0")) for text in mantissas), default=0)


def evaluate_model(
    model: Model, x: Array, n_jobs: int | None, progress: bool | None, layout: Layout
) -> Array:
    """Run one model on physical points outside any method, and return shape ``(n, layout.width)``."""
    bar = Progress(progress)
    runner = Runner(FidelityHierarchy([model]), 0, x.shape[1], n_jobs, bar)
    bar.open()
    try:
        return runner.evaluate("value", model.function, x, layout, strict=model.on_error == "raise")
    finally:
        bar.close()
