"""What a few paired calls near failure say of each level: its probability, and whether it pays."""

from collections.abc import Sequence

import numpy as np

from ..common.types import Array
from ..multilevel.allocation import largest_gap_that_pays, levels_to_use

# A fit of two lines takes so many points at which both levels gave a number.
_FEWEST = 5
# The margin must fall towards failure by so many standard errors of its slope.
_CLEAR = 3.0
# `estimate` makes thousands of calls of the cheapest level, which take much of a budget above this price.
_DEAR_TO_SAMPLE = 0.003
# A coarser mesh errs some four times as much. It still pays if this one leaves less than this share.
_ROOM_FOR_COARSER = 0.15


def bias_and_correlation(level: Array, finest: Array) -> tuple[float, float]:
    """Return those of two levels, where both gave a number; NaN if that does not show them."""
    both = np.isfinite(level) & np.isfinite(finest)
    if not both.any():
        return np.nan, np.nan
    level, finest = level[both], finest[both]
    varies = np.ptp(level) > 0 and np.ptp(finest) > 0
    return float(np.mean(level - finest)), float(np.corrcoef(level, finest)[0, 1]) if varies else np.nan


def probability_ratio(margins: Array, finest: Array, beyond: Array, beta: float) -> float:
    """Return a level's probability over the finest's, to first order; NaN if the calls do not show it.

    Both have margins at points that lie so many standard deviations `beyond` the boundary's tangent plane.
    A gap moves that plane by itself over the margin's slope, and a deviation is about `beta` in log P.
    """
    both = np.isfinite(margins) & np.isfinite(finest)
    if both.sum() < _FEWEST or not np.ptp(finest[both]):
        return np.nan
    gap, finest, beyond = (margins - finest)[both], finest[both], beyond[both]
    (slope, _), covariance = np.polyfit(beyond, finest, 1, cov=True)
    if slope > -_CLEAR * np.sqrt(covariance[0, 0]):
        return np.nan
    tilt = np.polyfit(finest, gap, 1)[0]
    if tilt <= -1:  # it does not rise with the finest
        return np.nan
    shifts = (gap - tilt * finest) / ((1 + tilt) * -slope)
    hazard = beta + 1 / beta
    return float(np.exp(hazard * (hazard * shifts.var() / 2 - shifts.mean())))


def advice(names: Sequence[str], costs: Sequence[float], margins: Array) -> tuple[list[bool], list[str]]:
    """Return whether each level pays, and that in words. `margins` has a row for each level."""
    affordable, pays, lines = levels_to_use(costs), [True] * len(names), []
    above, left_by_the_cheapest = len(names) - 1, 1.0
    for level in reversed(range(len(names) - 1)):
        left = _share_left(margins[level], margins[above])
        if level not in affordable:
            pays[level] = False
            lines.append(f"{names[level]} costs too much to pay, and estimate will not call it.")
        elif not left < largest_gap_that_pays(costs[level] / (costs[above] or 1)):
            pays[level] = False
            lines.append(f"{names[level]} follows {names[above]} too loosely for its cost.")
        else:
            above, left_by_the_cheapest = level, left
    if above == len(names) - 1:
        return pays, [*lines, "No cheap level pays. Try one that is closer to the finest, or far cheaper."]
    paying = ", ".join(name for name, own in zip(names[:-1], pays, strict=False) if own)
    if costs[above] > _DEAR_TO_SAMPLE and left_by_the_cheapest < _ROOM_FOR_COARSER:
        coarser = f"A level that is coarser than {names[above]} would probably pay too."
    else:
        coarser = "A still coarser level would add little."
    return pays, [f"These levels pay: {paying}.", *lines, coarser]


def _share_left(cheaper: Array, finer: Array) -> float:
    """Return the share of a level's spread that a straight line in a cheaper one leaves."""
    return float(np.sqrt(max(1 - np.nan_to_num(bias_and_correlation(cheaper, finer)[1]) ** 2, 0)))
