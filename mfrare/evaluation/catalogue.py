"""The models in a store: which there are, which look like earlier forms of others, and adopting those."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..common.types import Outputs
from .memo import Memo, outputs_of
from .store import Store

# Two forms of a model are the same if their outputs differ by less than this share, as rounding makes them.
_SAME_OUTPUT = 1e-6


@dataclass(frozen=True)
class StoredModel:
    """A model's `name`, its `outputs`, its `width` of input, and the store's `numbers` for its functions."""

    name: str
    outputs: Outputs
    width: int
    numbers: dict[str, int]

    @property
    def number(self) -> int:
        """The number by which users refer to it."""
        return self.numbers["value"]


def stored_models(store: Store) -> dict[int, StoredModel]:
    """Return a store's models by number. Each one's other functions were registered right after its own."""
    models: list[StoredModel] = []
    for number, name, kind, width in store.functions():
        if kind == "value":
            models.append(StoredModel(name, outputs_of(store.identity(number)), width, {kind: number}))
        elif models and models[-1].name == name:
            models[-1].numbers.setdefault(kind, number)
    return {model.number: model for model in models}


def earlier_forms(store: Store, memos: Mapping[Memo, int]) -> list[str]:
    """Return a note for each model, of so many inputs, whose calls may be stored as those of another."""
    in_use = {memo.numbers["value"] for memo in memos}
    others = [model for model in stored_models(store).values() if model.number not in in_use]
    count = cache(store.count)
    notes = []
    for memo, width in memos.items():
        number = memo.numbers["value"]
        shape = width, memo.model.outputs
        alike = [model for model in others if (model.width, model.outputs) == shape]
        alike = [model for model in alike if model.name == memo.name] or [
            model for model in alike if _is_unnamed(model.name) or _is_unnamed(memo.name)
        ]
        alike = [
            model
            for model in alike
            if count(model.number) > count(number) and not _difference(store, model.number, number)
        ]
        if not alike:
            continue
        earlier = max(alike, key=lambda model: (count(model.number), model.number))
        advice = _other_order(store.input_names(earlier.number), store.input_names(number)) or (
            "If the change leaves the outputs as they were, adopt them: "
            f"mfrare store {shlex.quote(str(store.path))} --adopt {earlier.number} --model {number}"
        )
        notes.append(
            f"The store's {count(earlier.number):,} earlier calls of {earlier.name} are of a different "
            f"model, and are not used for {memo.name}. {advice}"
        )
    return notes


def adopt(store: Store, earlier: StoredModel, model: StoredModel) -> int:
    """Give a model the calls of an earlier form of it, and return how many it gained."""
    if earlier.outputs != model.outputs or model.width not in (0, earlier.width):
        raise ValueError(f"models {earlier.number} and {model.number} differ in their inputs or outputs")
    if advice := _other_order(store.input_names(earlier.number), store.input_names(model.number)):
        raise ValueError(f"the calls of model {earlier.number} were not adopted. {advice}")
    if difference := _difference(store, earlier.number, model.number):
        raise ValueError(f"{difference}; nothing was adopted")
    kinds = earlier.numbers.keys() & model.numbers.keys()
    return sum(store.copy_calls(earlier.numbers[kind], model.numbers[kind]) for kind in sorted(kinds))


def check_order(store: Store, memo: Memo, names: Sequence[str]) -> list[str]:
    """Return a note on inputs in a new order under an old version, since calls are stored by position.

    They are refused if the solver takes them by name, as the stored calls are then surely not its own.
    """
    advice = _other_order(store.input_names(memo.numbers["value"]), names)
    if not (advice and memo.model.version is not None and store.count(memo.numbers["value"])):
        return []
    if memo.solver.names:
        raise ValueError(f"the stored calls of {memo.name} cannot serve. {advice} Or change its version.")
    return [
        f"The inputs of {memo.name} have changed their order, and its stored calls are used by position. "
        "If you changed its function to match, those calls are wrong for it: change its version."
    ]


def _other_order(old: Sequence[str], new: Sequence[str]) -> str:
    """Say what to do if an input has changed its place."""
    places = {name: place for place, name in enumerate(new)}
    if len(old) != len(new) or all(places.get(name, place) == place for place, name in enumerate(old)):
        return ""
    return f"They have the inputs in another order, which you must keep to use them: {', '.join(old):.200}."


def _difference(store: Store, earlier: int, number: int) -> str:
    """Describe an input at which two models gave different outputs, if there is one."""
    for x, y, error in store.calls(number):
        old_y, old_error = store.look_up(earlier, x) or (y, None)
        if not (error or old_error or np.allclose(old_y, y, _SAME_OUTPUT, 0, equal_nan=True)):
            return (
                f"at the input {x!s:.200}, model {earlier} gave {old_y!s:.100} but model {number} gave "
                f"{y!s:.100}"
            )
    return ""


def _is_unnamed(name: str) -> bool:
    return re.fullmatch(r"level \d+", name) is not None
