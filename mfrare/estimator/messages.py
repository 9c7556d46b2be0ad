"""What acquisitions and questions yield to the loop, and what it sends back.

Both are generators, so a search of several steps reads from top to bottom, though it calls no model::

    def look_at_the_median(state):
        reply = yield Values(state.sources.finest, np.zeros((1, state.dim)))
        yield MyFinding(reply.values[0])

A request costs calls. Anything else is free: a `Focus` turns the loop to another event, and any other record
is a finding, which the loop files in the state.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ..common.types import Array
from ..emulation import Known

if TYPE_CHECKING:
    from ..emulation import Emulator, TrainingSet
    from .state import State


@dataclass(frozen=True)
class Values:
    """Asks for the margins of some `sources` at the rows of `u`, as a column for each.

    Attributes
    ----------
    aimed : bool or ndarray
        Which calls are aimed at the boundary. Unlike probes, those calibrate the emulator.
    strict : bool or ndarray
        Which calls raise if they break. The others give NaN.
    learn : bool
        Whether the emulators of all sources that share these runs learn from them.
    search : bool
        Whether they count towards the share of the cost that gradients may take.
    known : dict
        The cheaper sources' margins at the same points, on which these are regressed.
    """

    sources: Sequence[int]
    u: Array
    aimed: Array | bool = False
    strict: Array | bool = False
    learn: bool = True
    search: bool = False
    known: Known = field(default_factory=dict)


@dataclass(frozen=True)
class Gradients:
    """Asks for a `source`'s gradients at the rows of `u`, by differences if need be."""

    source: int
    u: Array
    learn: bool = True


@dataclass(frozen=True)
class SecondRun:
    """Asks for one more run of a `source`'s model at a point `u`, and for all the margins that it gives."""

    source: int
    u: Array


@dataclass(frozen=True)
class EventValues:
    """Asks for the whole event's margins on the `level` of this number, before any offset is taken off."""

    level: int
    u: Array
    strict: bool


@dataclass(frozen=True)
class Grow:
    """Asks for a `source`'s level to be built anew from so many `snapshots`, and for its new margins.

    Random calls are made again only where their margins were `in_doubt`, which is within this of 0.
    """

    source: int
    snapshots: int
    in_doubt: float


Request = Values | Gradients | SecondRun | EventValues


@dataclass(frozen=True)
class Regions:
    """What searches of a `source` found: `gradients` at their `starts`, and design `points` with `slopes`.

    The `hints` are the calls that they followed up.
    """

    source: int
    starts: Array
    gradients: Array
    points: Array
    slopes: Array
    hints: Array


@dataclass(frozen=True)
class Leads:
    """By source, the `points` at which it has failed in inputs that had seemed idle."""

    points: Mapping[int, Array]


@dataclass(frozen=True)
class Paired:
    """A cheap `source`'s `margins` at the points `u` of finer levels' earlier runs."""

    source: int
    u: Array
    margins: Array


@dataclass(frozen=True)
class Rehearsal:
    """What came of learning the earlier runs again, part by part.

    Attributes
    ----------
    training : dict
        By source, its calls with the residuals and counts that this gave.
    recent : dict
        The emulators on the way, as a `Track` holds them.
    """

    training: "Mapping[int, TrainingSet]"
    recent: "Mapping[tuple[int, ...], tuple[Emulator, float]]"


@dataclass(frozen=True)
class BuiltFrom:
    """The points `u` of earlier runs that a cheap level was built from. They say nothing of its gap."""

    u: Array


@dataclass(frozen=True)
class Noise:
    """The finding that the margins hold noise. These sources are `stochastic`; if none is, they are rough."""

    stochastic: Sequence[int]


@dataclass(frozen=True)
class Rough:
    """The finding that a cheap `source` jumps so much between close points that only its mean is of use."""

    source: int


class Reply(NamedTuple):
    """The new `state`, and the `values` that were asked for. Those beyond the first `paid` rows are NaN."""

    state: "State"
    values: Array
    paid: int


Returned = TypeVar("Returned")
Steps = Generator[Any, Reply, Returned]
Acquisition = Callable[["State"], Steps[None]]
