"""One model's part of a store: replays what it holds, and saves what is new."""

import json
from contextlib import suppress

import numpy as np

from .._outputs import checked_outputs
from .._types import Array, Outputs
from ..errors import StoreError
from ..problem.calling import Outcome
from ..problem.layout import Layout
from ..problem.model import Model
from .identity import fingerprint
from .store import Store

# In an identity, this comes before the outputs. JSON never holds a bare line break.
_OUTPUTS_MARK = "\noutputs "


def outputs_of(identity: str) -> Outputs:
    """Return the outputs of the model that has this identity."""
    return checked_outputs(json.loads(identity.partition(_OUTPUTS_MARK)[2] or "null"))


def identities(model: Model) -> dict[str, str]:
    """Return the identity of each of a model's functions: its name and version, or else a fingerprint."""
    functions = {"value": model.function, "gradient": model.gradient, "hessian": model.hessian_product}
    given = {kind: function for kind, function in functions.items() if function is not None}
    # The saved numbers mean nothing without the outputs that they stand for.
    outputs = "" if model.outputs is None else f"{_OUTPUTS_MARK}{json.dumps(model.outputs)}"
    if model.version is not None:
        return {kind: json.dumps([kind, model.name, model.version]) + outputs for kind in given}
    try:
        return {kind: f"{kind} {fingerprint(function)}{outputs}" for kind, function in given.items()}
    except TypeError as error:
        raise ValueError(
            f"a store cannot tell whether {model!r} has changed, as {error}. Give the Model a name= and a "
            "version=, and change the version whenever the model changes."
        ) from None


class Memo:
    """A model's saved calls.

    Attributes
    ----------
    superseded : bool
        Whether the store knows this name only for a model that differs from this one.
    """

    def __init__(self, store: Store, model: Model, name: str) -> None:
        self._store, self._model, self._name = store, model, name
        known = self._identities()
        self.superseded = store.find(known["value"]) is None and bool(store.named(name))
        self._numbers = {kind: store.register(identity, name, kind) for kind, identity in known.items()}

    def recall(self, kind: str, x: Array, layout: Layout, strict: Array) -> tuple[Outcome, Array]:
        """Return what is saved for these points, and the rows that must still be run.

        A saved error is replayed where it would be absorbed, and tried again where it would stop the run.
        """
        outcome, missing = Outcome(np.full((len(x), layout.width), np.nan)), []
        for row, point in enumerate(x):
            saved = self._store.look_up(self._numbers[kind], point)
            if saved is None or (saved[1] is not None and strict[row]):
                missing.append(row)
                continue
            outcome.values[row] = saved[0]
            if saved[1] is not None:
                outcome.errors[row] = saved[1]
        return outcome, np.array(missing, dtype=int)

    def holds(self, kind: str, point: Array) -> bool:
        """Return whether a call of this kind at a point has been saved."""
        return self._store.look_up(self._numbers[kind], point) is not None

    def save(self, kind: str, x: Array, outcome: Outcome) -> None:
        """Keep calls that have just finished."""
        self._store.save(self._numbers[kind], x, outcome.values, outcome.errors, outcome.seconds)

    def close(self) -> None:
        """Note that the model is still the same one, whatever counters or caches it has filled as it ran."""
        with suppress(ValueError, StoreError):
            for kind, identity in self._identities().items():
                self._store.register(identity, self._name, kind, self._numbers[kind])

    def _identities(self) -> dict[str, str]:
        """Add that of second runs at a point, which show whether the model is stochastic."""
        known = identities(self._model)
        return known | {"repeat": f"repeat {known['value']}"}
