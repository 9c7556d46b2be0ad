"""The emulator: Gaussian processes that predict failure from the calls so far. It makes no call itself.

The rest of mfrare uses only the names below. Behind them, from the top down:

- `emulator` combines the limit states and their breakdowns;
- `autoregressive` predicts through the levels of one limit state, which `stacking` fits;
- `footings` chooses whether a level stands on cheaper ones, and `gap` emulates it if so;
- `level` fits one level by itself, as the likeliest of a few candidate models;
- `process`, `kernel`, `warp` and `fitting` are one warped Gaussian process.
"""

from .coordinates import Coordinates, coordinate_systems
from .emulator import Emulator, Geometry
from .features import CONFIRMATIONS, MOST_AXES
from .gradients import active_directions, clearances, explained
from .prediction import CERTAIN, Known, MarginEmulator, Prediction, Validation
from .training import (
    CAPACITY,
    ENHANCED_INPUTS,
    MOST_IMPLIED,
    MOST_INPUTS_FOR_ENTRIES,
    SHORTFALL,
    TrainingSet,
    first_rows,
    rows_among,
)
from .warp import distinct, less
