"""How much room the calls have left for a failure region that none of them has touched.

Such a region is taken for a half-space as likely as the known ones, in any direction.
"""

import numpy as np
from numpy.linalg import norm

from ...common.types import Array
from ..sources import Stage
from ..state import State

# So many directions are tried.
_DIRECTIONS = 1024
# A run has looked enough once it leaves this share of them. Among many inputs that would take hundreds of
# probes, so it also has after so many.
_LEFT, _ENOUGH_PROBES = 0.02, 20


def open_directions(state: State, stages: tuple[Stage, ...], beta: float) -> Array:
    """Return the normals of those half-spaces at this distance that hold no call of these stages."""
    called = np.vstack([state.calls.visited(stage[0]) for stage in stages])
    normals = np.random.default_rng([state.seed, 2]).standard_normal((_DIRECTIONS, state.dim))
    normals /= norm(normals, axis=1, keepdims=True)
    return normals[(normals @ called.T).max(axis=1) < beta]


def has_looked_around(state: State) -> bool:
    """Return whether such a region would probably have been touched."""
    if (posterior := state.track.posterior) is None:
        return True
    probes = sum(state.calls[stage[0]].count - state.calls[stage[0]].aimed for stage in state.stages)
    left = len(open_directions(state, state.stages, posterior.beta)) / _DIRECTIONS
    return probes >= _ENOUGH_PROBES or left <= _LEFT
