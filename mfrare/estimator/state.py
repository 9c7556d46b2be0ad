"""All that a run knows. It is immutable, and only the loop replaces it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..common.types import Array
from ..emulation import Emulator
from ..problem.event import Gate
from ..problem.evidence import Observation
from .budget import Budget
from .calls import Calls
from .sources import Sources, Stage

if TYPE_CHECKING:
    from .probability.answer import Answer
    from .probability.difference import Phase
    from .probability.evidence import Updated
    from .probability.pooling import DifferenceEstimate
    from .probability.posterior import Posterior

Finding = TypeVar("Finding")


def _as_proposed(u: Array, cheap: bool) -> Array:
    return u


@dataclass(frozen=True)
class Focus:
    """The event that the loop aims at. By default, it is the problem's own.

    Attributes
    ----------
    offset : float
        The margin that is taken for the boundary, which moves the threshold.
    knots : tuple
        If several events take turns, the `event` of each. Each keeps its own `Track`.
    log_probability : float or None
        What the event should have, if the offset is only a guess at that.
    pinned : tuple of float
        Values at which the emulator holds the last coordinates, those of a design.
    place : callable
        Gives the points at which to call, from those proposed and whether their level is cheap.
    moving : bool
        Whether the event is about to change, so that no estimate should be made of it.
    until : float
        The cost at which the question will aim anew, and which a batch should not overshoot.
    """

    offset: float = 0.0
    knots: tuple[tuple[float, ...], ...] = ()
    log_probability: float | None = None
    pinned: tuple[float, ...] = ()
    place: Callable[[Array, bool], Array] = _as_proposed
    moving: bool = False
    until: float = np.inf

    @property
    def event(self) -> tuple[float, ...]:
        """What tells its event from others."""
        return self.offset, *self.pinned

    @property
    def turn(self) -> int:
        """The place of the nearest knot."""
        return int(np.abs(np.subtract(self.knots, self.event)).sum(axis=1).argmin()) if self.knots else 0

    @property
    def turns(self) -> int:
        """How many events share the calls."""
        return len(self.knots) or 1


@dataclass(frozen=True)
class Track:
    """What has been learnt of a focus, as of its latest turn.

    Attributes
    ----------
    posterior : Posterior or None
        None while every call has given the same, and once chains have taken over.
    answer : Answer or None
        The running estimate.
    sampling : bool
        Whether the calls of the cheapest level in use are now drawn with known probabilities.
    learning_curve : tuple
        For each round, what the cheapest level in use had cost in its own calls, and its emulator's error.
    recent : dict
        The last few emulators by the sources' counts of calls, each with the offset that it was fitted at.
    updated : Updated or None
        The inputs given any evidence.
    """

    posterior: "Posterior | None" = None
    answer: "Answer | None" = None
    sampling: bool = False
    learning_curve: tuple[tuple[float, float], ...] = ()
    recent: Mapping[tuple[int, ...], tuple[Emulator, float]] = field(default_factory=dict)
    updated: "Updated | None" = None


@dataclass(frozen=True)
class State:
    """The `budget`, the `calls` so far, and what has been learnt from them. Nothing in it can call a model.

    Attributes
    ----------
    dim, gate : int, Gate
        The number of random inputs, and how the limit states combine.
    level_costs : tuple of float
        Those of the whole event's levels, cheapest first.
    differentiable : bool
        Whether a gradient or a search may follow any input.
    observations : tuple of Observation
        The evidence on which the probability is conditional.
    of_survival : bool
        Whether the margins are those of survival, because that is the rare event.
    rng, seed
        The run's random numbers, and a seed for draws that must leave its later calls as they were.
    emulator : Emulator
        The latest, from which the next fit goes on.
    tracks : dict
        By turn.
    phases_by_event : dict
        Those of the difference estimator. Each is of one event only.
    snapshots : dict
        For the first source of each level that grows: how many there are, and how many it is built from.
    findings : dict
        The latest finding of each type.
    """

    sources: Sources
    dim: int
    gate: Gate
    level_costs: tuple[float, ...]
    differentiable: bool
    rng: np.random.Generator
    seed: int
    budget: Budget
    calls: Calls
    emulator: Emulator
    focus: Focus
    observations: tuple[Observation, ...] = ()
    of_survival: bool = False
    tracks: Mapping[int, Track] = field(default_factory=dict)
    phases_by_event: "Mapping[tuple[float, ...], tuple[Phase, ...]]" = field(default_factory=dict)
    snapshots: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    findings: Mapping[type, Any] = field(default_factory=dict)

    @property
    def track(self) -> Track:
        """That of the present focus."""
        return self.tracks.get(self.focus.turn) or Track()

    @property
    def stages(self) -> tuple[Stage, ...]:
        """Those in use: the cheap ones on whose margins the emulator relies, and then the finest."""
        relied_on = self.emulator.relied_on()
        return *(own for own in self.sources.stages if relied_on.intersection(own)), self.sources.finest

    @property
    def roots(self) -> list[int]:
        """The sources in use that have emulators of their own. The others stand on those."""
        return [root for source in self.sources.finest for root in self.emulator.roots(source)]

    def feeds_growth(self, stage: Stage) -> bool:
        """Return whether a stage's failures become snapshots of a level in use. Broken calls give none."""
        grows = stage == self.sources.finest and any(self.calls[own[0]].grows for own in self.stages)
        return grows and 2 * np.isneginf(self.calls.event_margins).sum() <= self.calls.failures

    def phases(self, number: int) -> "list[Phase]":
        """Return the present event's phases of this number, if they came through the stages in use."""
        stages = self.stages[: number + 1]
        return [own for own in self.phases_by_event.get(self.focus.event, ()) if own.stages == stages]

    @property
    def estimates(self) -> "list[DifferenceEstimate]":
        """Those of the first phases, as they stood when each was drawn."""
        return [phase.estimate for phase in self.phases(0)]

    @property
    def count(self) -> int:
        """Finest calls so far."""
        return self.calls[self.sources.finest[0]].count

    @property
    def total(self) -> int:
        """Those, and the ones from before the run."""
        return self.calls[self.sources.finest[0]].total

    @property
    def aimed(self) -> int:
        """Finest calls that were aimed at the boundary."""
        return self.calls[self.sources.finest[0]].aimed

    @property
    def validated(self) -> int:
        """Finest calls that were predicted before they were made, by each limit state that varies."""
        return min(filter(None, (self.calls[source].validated for source in self.sources.finest)), default=0)

    def has(self, kind: type) -> bool:
        """Return whether there has been a finding of this type."""
        return kind in self.findings

    def recall(self, kind: type[Finding]) -> Finding | None:
        """Return the latest finding of this type, if there has been one."""
        return self.findings.get(kind)

    def event_margins(self, margins: Array) -> Array:
        """Return the event's margins, given a column for each limit state. A call that broke is safe."""
        return self.gate.margin(np.where(np.isnan(margins), np.inf, margins))

    def with_track(self, **changes: Any) -> "State":
        """Return the state with these changes to the present focus's track."""
        return replace(self, tracks={**self.tracks, self.focus.turn: replace(self.track, **changes)})
