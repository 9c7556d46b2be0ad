"""Acquisitions propose calls, and make none. Each looks at the state, and yields nothing unless it is due.

A new one is a file here, and a place in `ROUND`.
"""

from ..messages import Acquisition
from .chains import run_chains
from .gradients import take_gradients
from .growth import grow_levels
from .holdout import give_up_if_hopeless, rank_on_holdout
from .next_batch import next_batch
from .noise import look_for_noise, look_for_rough_levels
from .probes import explore_cheap_levels
from .regions import search_for_regions

# These need an emulator, so they fall silent once it has been given up.
LEARNING: tuple[Acquisition, ...] = (
    next_batch,
    explore_cheap_levels,
    search_for_regions,
    take_gradients,
    look_for_noise,
    look_for_rough_levels,
    grow_levels,
)
ROUND: tuple[Acquisition, ...] = (rank_on_holdout, give_up_if_hopeless, run_chains, *LEARNING)
