"""Whether a level is best emulated from cheaper ones, and from which."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..common.types import Array
from ..multilevel.allocation import largest_gap_that_pays
from .gap import Footing, GapEmulator
from .level import LevelEmulator
from .training import TrainingSet

Level = LevelEmulator | GapEmulator

# A level's own emulator fits its warp and many lengths to the calls that then judge it, so its errors count
# for more: by so many calls over the number that it has, up to this factor.
_CALLS_OVERFITTED, _MOST_OVERFITTED = 60, 2.5
# A change of emulator changes the levels in use, so the present one's errors count only by this share.
_INCUMBENT = 0.8
# A level that grows is poor at first, and gets its snapshots only while it is in use. So it is credited
# with a gain of this factor.
_YET_TO_GAIN = 3.0
# A level's own emulator has fewer calls than a cheaper one's, so it cannot beat a gap that leaves less than
# this share of that one's error.
_UNBEATABLE = 0.3
# It has a length for each input and about so many other parameters, and needs more calls, or a gradient.
_OTHER_PARAMETERS = 8
# A gap regression fails to guide if it is typically off by this share of the margins' range. That is about
# half a standard deviation of the inputs.
_UNGUIDED = 0.1
# A cheap level that correlates less than this with a cheaper one may know another way of failing.
_FOLLOWS = 0.9


def best_gap(
    calls: TrainingSet, cheaper: Sequence[int], levels: Mapping[int, Level], earlier: Level | None
) -> GapEmulator | None:
    """Regress finite calls on each footing that the fitted cheaper `levels` offer, and return the best."""
    # A gap from verdicts or from noise has no meaning.
    if calls.noisy or calls.tied or not calls.cheaper.size:
        return None
    before = earlier if isinstance(earlier, GapEmulator) else None
    fits = (GapEmulator.fitted(calls, cheaper, own, before) for own in _footings(levels, calls.margins))
    gaps = [gap for gap in fits if gap]

    def error(gap: GapEmulator) -> float:
        is_incumbent = before and gap.stands_on == before.stands_on
        return gap.error_on(gaps[-1].warp) * (_INCUMBENT if is_incumbent else 1)

    return min(gaps, key=error, default=None)


def guides(gap: GapEmulator) -> bool:
    """Return whether the cheaper levels give a level's rough shape, or will once they have grown."""
    margins = gap.regression.margins
    error = np.mean(np.abs(gap.leave_one_out()[0] - margins))
    return gap.improves or len(margins) == 1 or error < _UNGUIDED * np.ptp(margins)


def follows_its_base(gap: GapEmulator) -> bool:
    """Return whether a level rises and falls with its base. One that is mostly flat only seems guided."""
    base, margins = (own - own.mean() for own in (gap.regression.base, gap.regression.margins))
    return bool(abs(base @ margins) >= _FOLLOWS * np.linalg.norm(base) * np.linalg.norm(margins))


def may_be_beaten(gap: GapEmulator, calls: TrainingSet, roots: Sequence[LevelEmulator]) -> bool:
    """Return whether a level's own emulator is worth fitting. The gap ends on these `roots`."""
    errors = (np.abs(root.leave_one_out()[0] - root.process.targets) for root in roots)
    return _enough_for_its_own(calls) and gap.typical_error > _UNBEATABLE * min(map(np.median, errors))


def better(
    gap: GapEmulator, own: LevelEmulator, calls: TrainingSet, price_ratio: float, earlier: Level | None
) -> Level:
    """Choose between a level's two emulators. The gap needs calls that add this share to its price."""
    if own.warp is None or not guides(gap):
        return own
    with np.errstate(all="ignore"):
        predictions = (
            gap.warp.inverse(gap.leave_one_out()[0]),
            own.warp.inverse(own.leave_one_out()[0][gap.rows]),
        )
        # The median, because an emulator of its own is far off at the few calls that lie by themselves.
        of_the_gap, error = (np.median(gap.errors_of(each, gap.warp)) for each in predictions)
    # Once it has won on enough calls, it only gets better, while the gap is no longer called for.
    if not (isinstance(earlier, LevelEmulator) and _enough_for_its_own(calls)):
        error *= min(1 + _CALLS_OVERFITTED / len(own.u), _MOST_OVERFITTED)
    error *= 1 / _INCUMBENT if isinstance(earlier, GapEmulator) else _INCUMBENT
    error *= _YET_TO_GAIN if gap.improves else 1
    return gap if of_the_gap < largest_gap_that_pays(price_ratio) * error else own


def _enough_for_its_own(calls: TrainingSet) -> bool:
    return len(calls.gradients) > 0 or len(calls.u) > calls.u.shape[1] + _OTHER_PARAMETERS


def _footings(levels: Mapping[int, Level], margins: Array) -> Iterator[Footing]:
    """Offer each level that no other stands on. If there are several, the least of them comes first."""
    warps = {source: level.warp for source, level in levels.items() if level.warp}
    tips = {i: warp for i, warp in warps.items() if not any(i in own.stands_on for own in levels.values())}
    if len(tips) > 1:
        yield Footing.of(tips, margins, chain=False)
    for tip in tips:
        level = levels[tip]
        beneath = level.stands_on if isinstance(level, GapEmulator) and level.footing.chain else []
        yield Footing.of({source: warps[source] for source in [*beneath, tip]}, margins, chain=True)
