"""Fits the levels of one limit state, cheapest first, each on the cheaper ones or by itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from ..common.types import Array
from .autoregressive import Autoregressive
from .coordinates import Coordinates
from .features import FeatureMap
from .footings import Level, best_gap, better, follows_its_base, guides, may_be_beaten
from .gap import GapEmulator
from .level import LevelEmulator, fit_level
from .training import ENHANCED_INPUTS, TrainingSet

# A call is far out beyond so many times the radius of the failures. That soon is the calls' median.
_FAR_OUT = 1.4


def refitted(
    earlier: Autoregressive,
    training: Mapping[int, TrainingSet],
    prices: Sequence[float],
    systems: Sequence[Coordinates],
) -> Autoregressive:
    """Fit each level that has new calls, or comes after one that has."""
    fitted, changed = Autoregressive(training=training), False
    for source, calls in training.items():
        level, alone = earlier.levels.get(source), earlier.alone.get(source)
        changed |= source not in earlier.training or not calls.same_data(earlier.training[source])
        if changed:
            smooth = {i: own for i, own in fitted.levels.items() if not training[i].noisy}
            gap = best_gap(_measured(calls, [*training.values()]), [*training], smooth, level)
            gap = gap and replace(gap, improves=any(training[own].grows for own in gap.stands_on))
            if not calls.learnable or (gap and not _needs_its_own(fitted, source, gap, level)):
                level = gap
            else:
                alone = _alone(fitted, calls, systems, alone)
                price = sum(prices[own] for own in fitted.beneath(gap.stands_on if gap else []))
                level = better(gap, alone, calls.finite(), price / prices[source], level) if gap else alone
        fitted = fitted.with_level(source, level, alone)
    return fitted


def refitted_breakdowns(
    earlier: Autoregressive, source: int, calls: TrainingSet, margin: Autoregressive | None
) -> Autoregressive:
    """Fit the verdicts on where a level breaks. Its `margin` is their guide, as most break near failure."""
    fitted = Autoregressive(training={source: calls})
    if not calls.learnable:
        return fitted
    feature_map = replace(FeatureMap.of(calls, [], []), guide=margin.bare().mean if margin else None)
    level = fit_level(calls.finite(), feature_map, [], earlier.alone.get(source))
    return fitted.with_level(source, level, level)


def reviewed(process: Autoregressive, systems: Sequence[Coordinates]) -> Autoregressive:
    """Fit all of the finest level's candidate models to the latest calls, unless it is a gap."""
    if not isinstance(process.finest, LevelEmulator) or process.warp is None:
        return process
    source = max(process.levels)
    cheaper, due = process.up_to(source - 1), replace(process.finest, reviewed=0)
    level = _alone(cheaper, process.training[source], systems, due)
    return process.with_level(source, level, level)


def _measured(calls: TrainingSet, levels: Sequence[TrainingSet]) -> TrainingSet:
    """Return the finite calls, with the cheaper margins unknown where they say nothing of the gap.

    That is at a bound, and far out for a level that grows, whose basis is made for the failure region alone.
    """
    calls = calls.finite()
    if not calls.cheaper.size:
        return calls
    bounds = np.transpose([own.bounded(column) for own, column in zip(levels, calls.cheaper.T, strict=False)])
    unknown = (bounds != 0) | (calls.bounded(calls.margins) != 0)[:, None]
    radii, grow = norm(calls.u, axis=1), [own.grows for own in levels[: calls.cheaper.shape[1]]]
    of_failures = max(np.median(radii), min(radii[calls.margins <= 0], default=0))
    unknown |= np.outer(radii > _FAR_OUT * of_failures, grow)
    return replace(calls, cheaper=np.where(unknown, np.nan, calls.cheaper))


def _needs_its_own(cheaper: Autoregressive, source: int, gap: GapEmulator, earlier: Level | None) -> bool:
    """Whether to fit a level by itself too. A cheap one need not be emulated as well as it could be."""
    if not guides(gap) or isinstance(earlier, LevelEmulator):
        return True
    if source < max(cheaper.training):
        return not follows_its_base(gap)
    calls, roots = cheaper.training[source], cheaper.roots_of(gap.stands_on)
    # Another mesh's entries say nothing of which of this one's fail.
    other_entries = any(cheaper.training[root].entries.shape[1] != calls.entries.shape[1] for root in roots)
    return (calls.has_entries and other_entries) or may_be_beaten(gap, calls.finite(), [*roots.values()])


def _alone(
    cheaper: Autoregressive, calls: TrainingSet, systems: Sequence[Coordinates], earlier: LevelEmulator | None
) -> LevelEmulator:
    """Fit a level by itself, though the mean of the `cheaper` ones may guide it.

    One that has had fewer calls does not. It would fit the calls that they share, and be worse elsewhere.
    """
    knows_more = any(cheaper.training[source].total >= calls.total for source in cheaper.levels)
    feature_map = FeatureMap.of(calls, [cheaper.training[source] for source in cheaper.levels], systems)
    calls = calls.finite().enhanced() if calls.u.shape[1] <= ENHANCED_INPUTS else calls.finite()
    if not knows_more:
        return fit_level(calls, feature_map, systems, earlier)
    guide = cheaper.bare()

    def unseen(u: Array) -> Array:
        """The guide has mostly learnt the same points, where it would seem to have no error of its own."""
        return guide.predict(u, {}, unseen=True)[0]

    level = fit_level(calls, replace(feature_map, guide=unseen), systems, earlier)
    return replace(level, feature_map=replace(feature_map, guide=guide.mean))
