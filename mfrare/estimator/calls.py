"""What the calls so far have returned."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..common.types import Array
from ..emulation import MOST_INPUTS_FOR_ENTRIES, TrainingSet, Validation, less
from ..evaluation.space import complement
from .sources import Sources

# So many aimed calls are kept, which fit a link as well as its family allows, or so many numbers.
_MOST_AIMED, _MOST_NUMBERS = 10_000, 2**21
# So many probes are remembered, so that later ones go elsewhere.
_MOST_PROBES = 256


class Aimed(NamedTuple):
    """Finest calls that were aimed at the boundary. The margins have a column for each limit state."""

    u: Array
    margins: Array
    predicted: Array

    def followed_by(self, later: "Aimed") -> "Aimed":
        """Return the latest of both."""
        most = min(_MOST_AIMED, _MOST_NUMBERS // self.u.shape[1])
        return Aimed(*(np.vstack(pair)[-most:] for pair in zip(self, later, strict=True)))


@dataclass(frozen=True)
class Calls:
    """The calls of all sources, with margins that fail at or below 0 for the event now aimed at.

    Attributes
    ----------
    training : tuple of TrainingSet
        Those that each source's emulator learns.
    event_margins : ndarray
        The whole event's margin at every finest call, those made before the run included.
    aimed : Aimed
        The latest aimed ones, learnt or not.
    latest : dict
        For each source called in this round, its latest points and how its emulator did on them.
    probes : dict
        For each source, the latest points that were not aimed at the boundary, learnt or not.
    stochastic : frozenset
        The sources that have been seen to vary between runs at one input.
    """

    training: tuple[TrainingSet, ...]
    event_margins: Array
    aimed: Aimed
    latest: Mapping[int, tuple[Array, Validation]] = field(default_factory=dict)
    probes: Mapping[int, Array] = field(default_factory=dict)
    stochastic: frozenset[int] = frozenset()

    @classmethod
    def none(cls, sources: Sources, dim: int) -> "Calls":
        """Return no calls."""
        training = []
        for number, source in enumerate(sources):
            several = min(source.entries, sources[sources.finest_for(number)].entries) > 1
            entries = source.entries * (several and dim <= MOST_INPUTS_FOR_ENTRIES)
            training.append(TrainingSet.none(dim, entries, len(sources.cheaper_than(number))))
        margins = np.empty((0, len(sources.finest)))
        return cls(tuple(training), np.empty(0), Aimed(np.empty((0, dim)), margins, margins))

    def __getitem__(self, source: int) -> TrainingSet:
        return self.training[source]

    @property
    def failures(self) -> int:
        """How many finest calls failed."""
        return int((self.event_margins <= 0).sum())

    @property
    def noisy(self) -> bool:
        """Whether a finest level is stochastic, or so rough that it might as well be."""
        return all(own.noisy for own in self.training)

    @property
    def have_gradients(self) -> bool:
        """Whether any source has given a gradient."""
        return any(len(own.gradients) for own in self.training)

    def visited(self, source: int) -> Array:
        """Return the points at which a source is known to have been called. Some come twice."""
        return np.vstack([self[source].u, self.probes.get(source, self[source].u[:0])])

    def with_probes(self, sources: Iterable[int], u: Array) -> "Calls":
        """Return the calls with these probes of some sources."""
        added = {i: np.vstack([self.probes.get(i, u[:0]), u])[-_MOST_PROBES:] for i in sources}
        return replace(self, probes={**self.probes, **added})

    def with_training(self, changed: Mapping[int, TrainingSet]) -> "Calls":
        """Return the calls with other training sets for some sources."""
        return replace(self, training=tuple(changed.get(i, own) for i, own in enumerate(self.training)))

    def lowered(self, change: float) -> "Calls":
        """Return the calls with all margins less by this, as when the threshold moves."""
        u, margins, predicted = self.aimed
        return replace(
            self,
            training=tuple(own.lowered(change) for own in self.training),
            event_margins=less(self.event_margins, change),
            aimed=Aimed(u, margins - change, predicted - change),
        )

    def of_survival(self) -> "Calls":
        """Return the calls with the margins of survival. None may have been aimed yet."""
        training = (
            replace(
                own,
                margins=complement(own.margins),
                cheaper=complement(own.cheaper),
                gradients=-own.gradients,
            )
            for own in self.training
        )
        return replace(self, training=tuple(training), event_margins=complement(self.event_margins))
