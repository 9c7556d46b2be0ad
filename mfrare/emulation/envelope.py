"""The least of a margin's tangent planes.

A queue's backlog, a network's duration and a frame's collapse load are each the worst of many sums of their
inputs. No process learns so many kinks from values, but one gradient gives a whole sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from ..common.types import Array
from .coordinates import Coordinates
from .training import TrainingSet

# The coordinates' own slopes are taken over this step, in standard deviations, to either side.
_STEP = 0.02
# A call lies on a plane if it is within this share of the margins' spread. A curved margin has one such call
# for each plane, so the planes count only with so many each, and so many more than the best has by itself.
_TOUCHING, _CALLS_A_PLANE = 0.01, 3


@dataclass(frozen=True)
class Envelope:
    """Planes with these `slopes` and `heights` in some `coordinates`, and the margins' `spread`."""

    coordinates: Coordinates
    slopes: Array
    heights: Array
    spread: float

    @property
    def overlap(self) -> float:
        """The typical cosine between two of the planes. It is 0 if they have no input in common."""
        return float(1 - np.median(pdist(self.slopes, "cosine")))

    def __call__(self, u: Array) -> Array:
        """Return the least of the planes, in units of the spread."""
        return (self.coordinates(u) @ self.slopes.T + self.heights).min(axis=1) / self.spread


def find_envelope(calls: TrainingSet, systems: Sequence[Coordinates]) -> Envelope | None:
    """Return the envelope in whichever coordinates suit the calls best, if it explains them."""
    calls = calls.measured()
    u, margins = calls.u, calls.margins
    if not 1 < len(calls.gradients) < len(u):
        return None
    best, most = None, _CALLS_A_PLANE * len(calls.gradients)
    for coordinates in systems:
        stretches = (coordinates(calls.gradient_u + _STEP) - coordinates(calls.gradient_u - _STEP)) / (
            2 * _STEP
        )
        slopes = np.divide(calls.gradients, stretches, out=np.zeros_like(stretches), where=stretches != 0)
        # Each plane comes down until it touches a call.
        above = coordinates(u) @ slopes.T - margins[:, None]
        heights = -above.min(axis=0)
        touching = above + heights < _TOUCHING * margins.std()
        on_any, alone = touching.any(axis=1), touching.sum(axis=0).max()
        if on_any.sum() > max(most, alone + _CALLS_A_PLANE):
            best, most = Envelope(coordinates, slopes, heights, float(margins.std())), on_any.sum()
    return best
