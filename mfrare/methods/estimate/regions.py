"""The failure regions known so far, each as an anchor and the half-space beyond it."""

import numpy as np
from numpy.linalg import norm

from ..._types import Array
from ...ldt.search import Point

_MOST_ANCHORS = 100
# Shares of the nearest anchor's density under which another is minor, and negligible.
_MINOR, _NEGLIGIBLE = 1 / 30, 1e-5


class Regions:
    """Anchors in the order found, and those of them that are true `design_points`."""

    def __init__(self) -> None:
        self.anchors: list[Point] = []
        self.design_points: list[Point] = []
        self.additions = 0
        self.overflowed = False
        self._rough: list[Point] = []

    @property
    def beta(self) -> float:
        """Distance to the nearest anchor, going by those that are surely on a boundary if there are any."""
        sure = [anchor for anchor in self.anchors if anchor not in self._rough] or self.anchors
        return min((float(norm(anchor.u)) for anchor in sure), default=np.inf)

    def leading(self) -> list[Point]:
        """Return the anchors that are not minor."""
        return [anchor for anchor in self.anchors if anchor.u @ anchor.u <= self.beta**2 - 2 * np.log(_MINOR)]

    def add(self, place: Point | Array, rough: bool = False) -> None:
        """Add a design point or any other point, unless it is known or negligible.

        A `rough` one is only a guess, so it cannot make others negligible.
        """
        point = (
            place
            if isinstance(place, Point)
            else Point(place, -place if place.any() else -np.ones_like(place))
        )
        reach = (self.beta if rough else min(self.beta, float(norm(point.u)))) ** 2 - 2 * np.log(_NEGLIGIBLE)
        if point.u @ point.u > reach or any(norm(point.u - anchor.u) < 0.5 for anchor in self.anchors):
            return
        self.anchors = [anchor for anchor in self.anchors if anchor.u @ anchor.u <= reach]
        if len(self.anchors) == _MOST_ANCHORS:
            self.overflowed = True
            return
        self.anchors.append(point)
        self.design_points = [p for p in self.anchors if p in self.design_points or p is place]
        self._rough += [point] * rough
        self.additions += 1

    def expected(self, u: Array) -> Array:
        """Return margins as shares of the origin's, if the half-spaces were the whole story."""
        planes = [a.u / max(a.u @ a.u, 1e-12) for a in self.anchors if a not in self._rough]
        return 1 - (u @ np.transpose(planes)).max(axis=-1) if planes else np.ones(u.shape[:-1])

    def unexplained(self, u: Array) -> Array:
        """Return whether points lie clearly outside every half-space."""
        return self.expected(u) > 0.1
