"""What exceedance and fragility curves share: a few events, their knots, take turns and share all calls."""

from collections.abc import Sequence
from itertools import cycle

from ..messages import Steps
from ..probability.checks import Assessment
from ..state import Focus, State
from .question import Question


class TakingTurns(Question):
    """Aims at each of some foci in turn."""

    def __init__(self, foci: Sequence[Focus]) -> None:
        self._foci = foci
        # The turns sweep back and forth, so that each fit starts from a neighbour's.
        self._turns = cycle([*foci, *reversed(foci)])

    def first_focus(self) -> Focus:
        """Return the first knot's."""
        return self._foci[0]

    def survival_is_rarer(self, state: State) -> bool:
        """Return no, since that could hold for some knots only."""
        return False

    def aim(self, state: State) -> Steps[None]:
        """Turn to the next knot."""
        yield next(self._turns)


def warnings_along(places: Sequence[float], at_knots: dict[int, Assessment]) -> list[str]:
    """Name the stretch of a curve that rests on knots in doubt, and give the reasons of the last."""
    if not (doubtful := [knot for knot, own in at_knots.items() if own.warnings]):
        return []
    start = max((knot + 1 for knot in at_knots if knot < doubtful[0]), default=0)
    end = min((knot - 1 for knot in at_knots if knot > doubtful[-1]), default=doubtful[-1])
    where = f"From {places[start]:.6g} to" if start < end else "At"
    first, *others = at_knots[doubtful[-1]].warnings
    return [f"{where} {places[end]:.6g}: {first}", *others]
