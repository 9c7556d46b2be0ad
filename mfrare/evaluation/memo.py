"""One model's part of a store: replays what it holds, and saves what is new."""

import inspect
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..adapters.connection import connection
from ..adapters.trouble import would_recur
from ..adapters.umbridge import Remote
from ..common.outputs import checked_outputs
from ..common.types import Array, Outputs
from ..errors import StoreError
from ..problem.calling import Outcome
from ..problem.layout import Layout
from ..problem.model import Model
from .identity import fingerprint
from .released_forms import FORMS, PRESENT, Form
from .store import Store

# In an identity, this comes before the outputs. JSON never holds a bare line break.
_OUTPUTS_MARK = "\noutputs "
# A store numbers its functions from 1.
_NO_NUMBER = 0


def outputs_of(identity: str) -> Outputs:
    """Return the outputs of the model that has this identity."""
    return checked_outputs(json.loads(identity.partition(_OUTPUTS_MARK)[2] or "null"))


def identities(model: Model, form: Form = PRESENT) -> dict[str, str]:
    """Return the identity of each of a model's functions: its name and version, or else a fingerprint."""
    functions = {"value": model.function, "gradient": model.gradient, "hessian": model.hessian_product}
    given = {kind: function for kind, function in functions.items() if function is not None}
    # The saved numbers mean nothing without the outputs that they stand for.
    outputs = "" if model.outputs is None else f"{_OUTPUTS_MARK}{json.dumps(model.outputs)}"
    if model.version is not None:
        return {kind: json.dumps([kind, model.name, model.version]) + outputs for kind in given}
    try:
        return {kind: f"{kind} {fingerprint(function, form)}{outputs}" for kind, function in given.items()}
    except TypeError as error:
        raise ValueError(
            f"a store cannot tell whether {model!r} has changed, as {error}. Give the Model a name= and a "
            "version=, and change the version whenever the model changes."
        ) from None


def identity_if_known(model: Model) -> str:
    """Return that of a model's values, or nothing."""
    try:
        return identities(replace(model, gradient=None, hessian_product=None))["value"]
    except Exception:  # a model may hold anything, and nobody has asked for a store
        return ""


def stored_number(store: Store, model: Model) -> int | None:
    """Return the number under which a store holds a model's calls, whichever release saved them."""
    return _first_found(store, (identities(model, form)["value"] for form in FORMS))


def _first_found(store: Store, candidates: Iterable[str]) -> int | None:
    return next(filter(None, map(store.find, candidates)), None)


def check_apart(models: Sequence[Model]) -> None:
    """Refuse different models that have the same name and version, as one's calls would serve them all."""
    first: dict[str, Model] = {}
    for model in models:
        if model.version is not None:
            other = first.setdefault(identities(model)["value"], model)
            if not _same_function(model.function, other.function):
                raise ValueError(
                    f"two different models have the name {model.name!r} and the version {model.version!r}, "
                    "so a store would mix up their calls. Give each a name= of its own."
                )


def _same_function(a: Any, b: Any) -> bool:
    if isinstance(a, Remote) and isinstance(b, Remote):
        return a.address == b.address
    try:
        return a is b or fingerprint(a) == fingerprint(b)
    except TypeError:
        return False


class Memo:
    """A model's saved calls.

    Attributes
    ----------
    numbers : dict
        The store's number for each kind of call.
    solver : Connection
        How the model's function reaches its solver.
    saved : int
        How many calls have been added.
    """

    def __init__(self, store: Store, model: Model, name: str, with_states: bool = False) -> None:
        self._store, self.model, self.name, self.saved = store, model, name, 0
        self._with_states = with_states
        self.solver = connection(inspect.unwrap(model.function))
        self._time_limit = self.solver.time_limit
        forms = [self._identities(form) for form in FORMS]
        self.numbers = {kind: self._number(kind, [own[kind] for own in forms]) for kind in forms[0]}

    @property
    def lineage(self) -> tuple[int, int]:
        """The number of its values in the store, and how many of those it has adopted from other models."""
        return self.numbers["value"], self._store.adopted(self.numbers["value"])

    def applicable(self) -> int:
        """Return how many saved calls could be replayed."""
        absorbs = self.model.on_error != "raise"
        return sum(
            self._store.count(number)
            - sum(
                not (absorbs and would_recur(said, self._time_limit)) for said in self._store.errors(number)
            )
            for kind, number in self.numbers.items()
            if kind != "state"
        )

    def recall(self, kind: str, x: Array, layout: Layout, strict: Array) -> tuple[Outcome, Array]:
        """Return what is saved for these points, and the rows that must still be run.

        A saved error is tried again if it would stop the run, or might not happen again.
        """
        outcome, missing = Outcome(np.full((len(x), layout.width), np.nan)), []
        for row, point in enumerate(x):
            values, error = self._look_up(kind, point) or (None, None)
            if values is None or (
                error is not None and (strict[row] or not would_recur(error, self._time_limit))
            ):
                missing.append(row)
                continue
            outcome.values[row] = values
            if error is not None:
                outcome.errors[row] = error
            elif kind == "value" and (state := self.state(point)) is not None:
                outcome.states[row] = state
        return outcome, np.array(missing, dtype=int)

    def earlier(self, question: str | None) -> list[tuple[Array, Array]]:
        """Return the inputs and outputs that were saved before a question was first asked."""
        calls = self._store.calls(self.numbers["value"], self._store.last_row_before(question))
        return [(x, y) for x, y, error in calls if error is None or would_recur(error, self._time_limit)]

    def state(self, point: Array) -> Array | None:
        """Return the state that was saved with a value, if any."""
        found = self._with_states and self._look_up("state", point)
        return _unpacked(found[0]) if found else None

    def holds(self, kind: str, point: Array) -> bool:
        """Return whether a call of this kind at a point has been saved."""
        return self._look_up(kind, point) is not None

    def save(self, kind: str, x: Array, outcome: Outcome) -> None:
        """Keep calls that have just finished, at the inputs that the model saw."""
        seen = self._seen(kind, x)
        for row, state in outcome.states.items():  # first, so that no value is ever without its state
            self._store.save(self.numbers["state"], x[[row]], _packed(state)[None], {}, outcome.seconds)
        self._store.save(self.numbers[kind], seen, outcome.values, outcome.errors, outcome.seconds)
        self.saved += len(outcome.values)

    def blame_machinery(self, x: Array, message: str, layout: Layout) -> None:
        """Replace what any broken calls at these points said. Values stay as they are."""
        broken = Outcome(np.full((len(x), layout.width), np.nan), dict.fromkeys(range(len(x)), message))
        for kind in "value", "repeat":
            self._store.save(self.numbers[kind], self._seen(kind, x), broken.values, broken.errors, 0.0)

    def close(self) -> None:
        """Note that the model is still the same one, whatever counters or caches it has filled as it ran."""
        if not self.solver.is_the_same_model():
            return
        with suppress(ValueError, StoreError):
            for kind, identity in self._identities(PRESENT).items():
                self._store.register(identity, self.name, kind, self.numbers[kind])

    def _number(self, kind: str, known_as: list[str]) -> int:
        """Return the store's number for a function. Calls that are only replayed need nothing written."""
        if number := _first_found(self._store, known_as):
            return number
        try:
            return self._store.register(known_as[0], self.name, kind)
        except StoreError:
            if kind != "repeat":
                raise
            return _NO_NUMBER  # the first release kept no second runs, and its store may be read-only

    def _seen(self, kind: str, x: Array) -> Array:
        """Only the model's own function rounds its inputs; its derivatives get them as they are."""
        return connection(self.model.function).rounded(x) if kind in ("value", "repeat") else x

    def _look_up(self, kind: str, point: Array) -> tuple[Array, str | None] | None:
        """Look at the input as the model sees it, then at the exact one, under which older stores have it."""
        seen = self._seen(kind, point[None])[0]
        found = self._store.look_up(self.numbers[kind], seen)
        return (
            found if found or np.array_equal(seen, point) else self._store.look_up(self.numbers[kind], point)
        )

    def _identities(self, form: Form) -> dict[str, str]:
        """Add that of second runs at a point, which show whether it is stochastic, and of its states."""
        known, others = identities(self.model, form), ["repeat", *["state"] * self._with_states]
        return known | {kind: f"{kind} {known['value']}" for kind in others}


def _packed(state: Array) -> Array:
    """Return a state as a row: whether it is complex, the number of its axes, their lengths, its numbers."""
    header = [np.iscomplexobj(state), state.ndim, *state.shape]
    return np.concatenate([header, np.ascontiguousarray(state).ravel().view(float)])


def _unpacked(row: Array) -> Array:
    end = 2 + int(row[1])
    return row[end:].view(complex if row[0] else float).reshape(row[2:end].astype(int))
