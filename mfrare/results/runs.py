"""The calls that an answer keeps of each model, so that a later question can learn from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common.outputs import output_names
from ..common.types import PackedArray
from ..evaluation.call_log import point_keys, thinned
from ..evaluation.memo import identity_if_known
from ..evaluation.reading import Reading

# Of each model it keeps so many calls, which is more than an emulator does, or so many numbers (0.5 MB).
_MOST_CALLS, _MOST_NUMBERS = 512, 2**16


@dataclass(frozen=True, eq=False)
class KeptRuns:
    """A model's inputs `x` and its outputs `y`, which are NaN where it broke.

    Its `name`, its `identity` in a store and its `output_names` may each be empty. Its `input_names` are
    those of the columns of `x`.
    """

    name: str
    identity: str
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    x: PackedArray
    y: PackedArray

    def __post_init__(self) -> None:
        if not (self.x.ndim == self.y.ndim == 2 and len(self.x) == len(self.y)):
            raise ValueError("the inputs and outputs of its runs do not fit together")


def kept_runs(readings: Sequence[Reading]) -> tuple[KeptRuns, ...]:
    """Return those of each model."""
    kept, finer = list[KeptRuns](), set[bytes]()
    for reading in reversed(readings):
        runner = reading.runner
        (x, y), model = runner.log.table(), runner.model
        paired = np.array([key in finer for key in point_keys(x)] if finer else np.zeros(len(x)), dtype=bool)
        rows = thinned(paired, min(_MOST_CALLS, _MOST_NUMBERS // (x.shape[1] + y.shape[1])))
        finer.update(point_keys(x[rows]))
        identity = identity_if_known(model) if len(x) and runner.log.is_vouched_for else ""
        names = tuple(reading.names), output_names(model.outputs)
        kept.append(KeptRuns(model.name or "", identity, *names, x[rows], y[rows]))
    return tuple(reversed(kept))
