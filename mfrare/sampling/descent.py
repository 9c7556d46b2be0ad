"""A weighted sample from Markov chains, for an event whose margin costs next to nothing.

No Gaussian covers the ways in which a sum of many skewed inputs gets large, so its importance weights have a
tail that no sample shows. Chains assume no shape, and their states in one bin of the margin weigh the same.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from ..common.types import Array
from .splitting import Bottom, Splitting

# So many independent descents make a sample, and their spread shows its error.
_DESCENTS = 16


@dataclass(frozen=True)
class Descent:
    """Samples `dim` inputs evenly over the bins of a `margin`, down to a `bottom`.

    Each descent runs so many `chains` in each of its nested events.
    """

    margin: Callable[[Array], Array]
    dim: int
    bottom: Bottom
    chains: int

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return up to `n` points, their log importance weights, and their places, as `Defensive` does."""
        u, log_masses = zip(*(self._once(n // _DESCENTS, rng) for _ in range(_DESCENTS)), strict=True)
        places = np.repeat((np.arange(_DESCENTS) + 0.5) / _DESCENTS, [len(own) for own in u])
        return np.vstack(u), np.concatenate(log_masses) + np.log(len(places) / _DESCENTS), places

    def _once(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return states of one descent, and the log probability that each stands for."""
        splitting = self._descended(rng)
        rows, u = splitting.points()
        bins = splitting.bins(splitting.margins[rows])
        by_bin = [rng.permutation(np.flatnonzero(bins == own)) for own in np.unique(bins)]
        kept = np.concatenate([own[: max(n // len(by_bin), 1)] for own in by_bin])
        return u[kept], splitting.balance().log_masses[bins[kept]] - np.log(
            np.bincount(bins[kept])[bins[kept]]
        )

    def _descended(self, rng: np.random.Generator) -> Splitting:
        def margins(u: Array) -> Generator[None, None, Array]:
            yield from ()  # nothing has to be paid for
            return self.margin(u)

        start = Splitting(self.dim, np.array([self.bottom.margin]))
        try:
            next(start.after_wave(self.chains, self.bottom, margins, rng))
        except StopIteration as end:
            descended: Splitting = end.value
        return descended
