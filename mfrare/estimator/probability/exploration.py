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
LEFT_OPEN, _ENOUGH_PROBES = 0.02, 20
# A point is wide if it reaches this far beyond the usual radius.
_WIDE = 3.0


def is_wide(u: Array) -> Array:
    """Return whether each point lies far beyond the ordinary inputs."""
    return (u**2).sum(axis=1) > u.shape[1] + _WIDE**2


def open_directions(
    state: State, stages: tuple[Stage, ...], beta: float, inputs: Array | slice = slice(None)
) -> tuple[Array, float]:
    """Return the normals of half-spaces at this distance that hold no call of some stages, and their share.

    The half-spaces are those of these `inputs` alone.
    """
    called = np.vstack([state.calls.visited(stage[0]) for stage in stages])[:, inputs]
    normals = np.random.default_rng([state.seed, 2]).standard_normal((_DIRECTIONS, called.shape[1]))
    normals /= norm(normals, axis=1, keepdims=True)
    untouched = (normals @ called.T).max(axis=1) < beta
    return normals[untouched], float(untouched.mean())


def has_looked_around(state: State) -> bool:
    """Return whether such a region would probably have been touched."""
    if (posterior := state.track.posterior) is None:
        return True
    probes = sum(state.calls[stage[0]].total - state.calls[stage[0]].near for stage in state.stages)
    return probes >= _ENOUGH_PROBES or open_directions(state, state.stages, posterior.beta)[1] <= LEFT_OPEN
