"""The directions of standard space that are known to matter, and the subspaces that they span."""

import numpy as np
from numpy.linalg import norm

from ..._types import Array
from ...ldt.subspace import span
from .regions import Regions
from .slopes import Slopes

# Active directions in the emulator's nonlinear part, and in the proposal.
EMULATED_RANK, _PROPOSAL_RANK = 12, 24


class Directions:
    """Anchors, sampled gradients (`slopes`) and, where those are few, a `regression` on the calls."""

    def __init__(self, regions: Regions, dim: int) -> None:
        self._regions, self._dim = regions, dim
        self.slopes: Slopes | None = None
        self.regression = np.empty((0, dim))

    @property
    def anchors(self) -> list[Array]:
        """The anchors' places, nearest first."""
        return sorted((anchor.u for anchor in self._regions.anchors), key=lambda u: float(norm(u)))

    @property
    def leading(self) -> list[Array]:
        """Those of them that are not minor."""
        return self.anchors[: len(self._regions.leading())]

    def for_emulator(self) -> Array:
        """Return a small basis, since each row costs a length scale."""
        return self._span(self.leading[:EMULATED_RANK], EMULATED_RANK)

    def for_proposal(self) -> Array:
        """Return a basis that holds every anchor."""
        return self._span(self.anchors, _PROPOSAL_RANK)

    def _span(self, anchors: list[Array], rank: int) -> Array:
        """Span the anchors and the leading active directions; among few inputs, everything."""
        active = self.slopes.directions[:rank] if self.slopes else np.empty((0, self._dim))
        rest = np.eye(self._dim if self._dim <= rank else int(not np.any(anchors)), self._dim)
        return span(np.vstack([*anchors[:1], *self.regression, *active, *anchors[1:], rest]))
