"""The finest level's calls from which the emulator learns, with cheap levels' margins at the same points."""

import numpy as np

from ..._types import Array
from ...evaluation.level import Level

# Fitting takes the cube of this, and every prediction is proportional to it.
CAPACITY = 400


class TrainingSet:
    """At most `CAPACITY` points `u` with their `margins`."""

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        self.u, self.margins, self.rng = np.empty((0, dim)), np.empty(0), rng
        self._priority = np.empty(0)
        self._cheap: dict[tuple[int, bytes], float] = {}

    def add(self, u: Array, margins: Array, surprising: Array | bool = False) -> None:
        """Add calls. When full, keep first those that were predicted wrongly, and both verdicts."""
        self.u, self.margins = np.vstack([self.u, u]), np.append(self.margins, margins)
        self._priority = np.append(self._priority, self.rng.random(len(u)) + 0.5 * surprising)
        rarer = (self.margins <= 0) == (2 * (self.margins <= 0).sum() < len(self.u))
        priority = self._priority.copy()
        priority[np.flatnonzero(rarer)[-CAPACITY // 4 :]] += 1
        rows = np.sort(np.argsort(-priority)[:CAPACITY])
        # Old points slowly give way, as they came from a worse proposal.
        self.u, self.margins, self._priority = self.u[rows], self.margins[rows], 0.9 * self._priority[rows]

    def note(self, level: Level, u: Array, margins: Array) -> None:
        """Remember a cheap level's margins."""
        self._cheap.update({(level.index, row.tobytes()): g for row, g in zip(u, margins, strict=True)})

    def margins_at(self, level: Level, u: Array, most: int) -> Array | None:
        """Return a cheap level's margins, unless that would take more than `most` new calls."""
        missing = u[[(level.index, row.tobytes()) not in self._cheap for row in u]]
        if len(missing) > most:
            return None
        self.note(level, missing, level.margin(missing, probing=True))
        return np.array([self._cheap[level.index, row.tobytes()] for row in u])

    def regression(self) -> Array:
        """Return the one direction that can be told without gradients, by ridge regression."""
        size = (
            np.median(np.abs(self.margins[np.isfinite(self.margins)]))
            if np.isfinite(self.margins).any()
            else 0
        )
        y = np.tanh(self.margins / (3 * size)) if size else 1.0 * (self.margins > 0)
        centred = self.u - self.u.mean(axis=0)
        ridge = 0.05 * self.u.shape[1] * np.eye(len(y))
        return np.linalg.solve(centred @ centred.T + ridge, y - y.mean()) @ centred
