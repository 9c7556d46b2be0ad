"""What the loop needs to know of a question."""

import numpy as np
from numpy.linalg import norm

from ...common.types import Array
from ...emulation import Coordinates, coordinate_systems
from ...evaluation.reading import Reading
from ...evaluation.space import Space
from ...problem.evidence import Observation
from ...surrogates.samples import Samples
from ..acquisition import ROUND
from ..earlier.tables import all_outputs, check_columns
from ..messages import Acquisition, Steps
from ..probability.checks import Assessment, assess
from ..probability.exploration import is_wide
from ..state import Focus, State

# The initial design is wider than the inputs, so if this share of it fails, survival is the rarer event.
_MOSTLY = 0.7


class Question:
    """Asks for the probability of the problem's own event. Other questions override what differs.

    Attributes
    ----------
    acquisitions : tuple
        Those that are asked in each round, in order.
    uses_gradients : bool
        Whether gradients and searches may follow any input.
    observations : tuple
        The evidence on which the probability is conditional.
    negligible : float
        A probability under this need not meet the target.
    """

    acquisitions: tuple[Acquisition, ...] = ROUND
    uses_gradients = True
    observations: tuple[Observation, ...] = ()
    negligible = 0.0

    def first_focus(self) -> Focus:
        """Return the event for which the initial design is called."""
        return Focus()

    def coordinate_systems(self, space: Space) -> list[Coordinates]:
        """Return the coordinates that the emulator tries."""
        return coordinate_systems(space)

    def signature(self) -> list[float]:
        """Return the numbers that tell it from others of its kind on the same problem."""
        return []

    def translated(self, runs: Samples, reading: Reading) -> tuple[Array, Array]:
        """Return a user's runs as the inputs and the outputs of a reading's model."""
        has_all = runs.x.shape[1] == reading.space.inputs.dim != len(reading.names)
        check_columns(runs, reading.space.inputs.names if has_all else reading.names)
        y = all_outputs(runs, reading.runner.model.outputs, reading.runner.needed)
        return reading.seen(runs.x) if has_all else runs.x, y

    def survival_is_rarer(self, state: State) -> bool:
        """Return whether the median has failed, and without earlier runs most of the initial design too."""
        finest, cheapest = ([state.calls[own[end]] for own in state.sources.by_limit] for end in (-1, 0))
        if any(is_wide(own.u).all() for own in finest):
            return False
        at_the_median = np.array([[own.margins[norm(own.u, axis=1).argmin()] for own in finest]])
        if not np.isfinite(at_the_median).all() or state.event_margins(at_the_median)[0] > 0:
            return False
        if any(own.earlier for own in finest):
            return True
        margins = state.calls.event_margins
        if len(margins) == 1:  # only the cheap levels have had the design
            rows = min(len(own.u) for own in cheapest)
            margins = state.event_margins(np.column_stack([own.margins[:rows] for own in cheapest]))
        return bool(np.mean(margins <= 0) >= _MOSTLY)

    def aim(self, state: State) -> Steps[None]:
        """Yield this round's focus. If it yields several, each is learnt, and the last is called for."""
        yield state.focus

    def may_stop(self, state: State) -> bool:
        """Return whether the run may end now, if its estimates are precise enough."""
        return True

    def conclude(self, state: State) -> Steps[list[Assessment]]:
        """Assess each event that the answer rests on. It may yield foci, but no request."""
        yield from ()
        return [assess(state)]
