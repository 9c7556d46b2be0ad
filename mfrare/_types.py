"""Type aliases shared by every layer."""

from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
FilePath: TypeAlias = str | PathLike[str]
# A model's outputs: their names, their number, or None if it gives one plain number.
Outputs: TypeAlias = tuple[str, ...] | int | None
