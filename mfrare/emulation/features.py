"""What one level's process sees of a point: the inputs, and what gradients and searches showed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from ..common.types import Array
from .coordinates import Coordinates
from .envelope import Envelope, find_envelope
from .gradients import Quadratic, active_directions, clearances
from .kernel import Features
from .selection import selected_directions
from .training import ENHANCED_INPUTS, TrainingSet

# Beyond so many inputs, too few calls are kept to give each a length scale. They keep their trends.
MOST_AXES = 64
# Each direction costs a length scale too. Fewer are needed where the gradients enter as values.
_MOST_DIRECTIONS, _FEW_DIRECTIONS = 10, 2
# Two standard deviations, so that the features are of about unit size where the calls are.
_REACH = 2.0
# A cheap level is expected to explain far more than any one input does.
_CHEAP_WEIGHT = 3.0
# The gradients' span is complete once so many more of them have added nothing to it.
CONFIRMATIONS = 2
# Fewer gradients say nothing of curvature.
_FEWEST_GRADIENTS = 4


@dataclass(frozen=True)
class FeatureMap:
    """What a level's gradients and searches gave.

    Attributes
    ----------
    directions : ndarray
        The active subspace, as rows.
    complete : bool
        Whether the gradients have shown that no other direction matters.
    quadratic : Quadratic or None
        The fit to the gradients.
    envelope : Envelope or None
        The least of their tangent planes.
    design_points, design_slopes : ndarray
        As in `TrainingSet`.
    guide : callable or None
        The mean of a cheaper level's emulator.
    """

    directions: Array
    complete: bool
    quadratic: Quadratic | None
    envelope: Envelope | None
    design_points: Array
    design_slopes: Array
    guide: Callable[[Array], Array] | None = None

    @classmethod
    def of(
        cls, calls: TrainingSet, cheaper: Sequence[TrainingSet], systems: Sequence[Coordinates]
    ) -> "FeatureMap":
        """Use a level's gradients, and for the directions those of the `cheaper` levels too."""
        rows = [own for level in (calls, *cheaper) for own in (level.gradients, level.design_points)]
        directions, many_inputs = active_directions(np.vstack(rows)), calls.u.shape[1] > ENHANCED_INPUTS
        confirmed = len(calls.gradients) - len(directions) >= CONFIRMATIONS
        if not (len(directions) or calls.has_entries) and calls.u.shape[1] > MOST_AXES:
            finite = calls.finite()
            directions = selected_directions(finite.u, finite.margins)
        fits_a_quadratic = many_inputs and len(calls.gradients) >= _FEWEST_GRADIENTS
        return cls(
            directions=directions[: _MOST_DIRECTIONS if many_inputs else _FEW_DIRECTIONS],
            complete=many_inputs and confirmed and len(directions) <= _MOST_DIRECTIONS,
            quadratic=Quadratic(calls.gradient_u, calls.gradients) if fits_a_quadratic else None,
            envelope=find_envelope(calls, systems) if many_inputs else None,
            design_points=calls.design_points,
            design_slopes=calls.design_slopes,
        )

    def __call__(self, u: Array, coordinates: Coordinates, *, guided: bool) -> Features:
        """Return the features of `u`."""
        axes, trends = {}, {}
        if len(self.directions):
            axes["directions"] = along = u @ self.directions.T
            trends["directions"] = along / _REACH
        if not self.complete:
            z = coordinates(u)
            dim = z.shape[1]
            if dim <= MOST_AXES:
                axes["inputs"] = z
            trends["inputs"] = z / (_REACH * np.sqrt(dim))
            trends["squares"] = (z * z - 1) / (_REACH**2 * np.sqrt(2 * dim))
            # Many faint curvatures of one sign add up, which independent ones for each input would not.
            trends["radius"] = trends["squares"].sum(axis=1, keepdims=True) / np.sqrt(dim)
        if self.quadratic:
            axes["quadratic"] = trends["quadratic"] = self.quadratic(u)[:, None] / _REACH
        if self.envelope:
            axes["envelope"] = trends["envelope"] = self.envelope(u)[:, None]
        if len(self.design_points) > 1:
            slopes = self.design_slopes / self.design_slopes.min()
            trends["planes"] = (slopes * clearances(u, self.design_points)).min(axis=1, keepdims=True)
            axes["planes"] = _REACH * np.arcsinh(trends["planes"])
        if self.guide and guided:
            axes["guide"] = self.guide(u)[:, None]
            trends["guide"] = _CHEAP_WEIGHT * axes["guide"]
        return Features(axes or {"radius": norm(u, axis=1, keepdims=True)}, trends)
