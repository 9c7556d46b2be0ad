"""The unconstrained form of the LDT optimisation: minimise I + λg, that is I − λF, for a given λ."""

import contextlib
from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm

from .._types import Array
from ..errors import ConvergenceError
from ..evaluation.level import Level
from .search import (
    GAUSSIAN,
    LARGEST_RADIUS,
    Memory,
    Point,
    Rate,
    apply_inverse_hessian,
    gradient_at,
    remember,
)

_LONGEST_STEP, _MOST_STEPS, _HALVINGS = 6.0, 200, 12


def minimise_on_hierarchy(
    levels: Sequence[Level], multiplier: float, start: Array, tolerance: float, rate: Rate = GAUSSIAN
) -> list[tuple[Level, Point]]:
    """Return each level's minimiser, warm-started by the last. A cheap level without one is left out."""
    trail: list[tuple[Level, Point]] = []
    memory: Memory = ()
    for level in levels[:-1]:
        with contextlib.suppress(ConvergenceError):
            point = minimise(level, multiplier, start, tolerance, memory, rate)
            # A level that turns a warm start right round is describing another failure region.
            if point.u @ start >= 0.5 * norm(point.u) * norm(start):
                trail.append((level, point))
                start, memory = point.u, point.memory
    return [*trail, (levels[-1], minimise(levels[-1], multiplier, start, tolerance, memory, rate))]


def minimise(
    level: Level, multiplier: float, u: Array, tolerance: float, memory: Memory, rate: Rate
) -> Point:
    """Run L-BFGS with backtracking on one level."""
    g = float(level.margin(u[None], probing=True)[0])
    gradient, (value, pull) = gradient_at(level, u, g), rate(u)
    for _ in range(_MOST_STEPS):
        slope = pull + multiplier * gradient
        step = -apply_inverse_hessian(memory, slope)
        if max(norm(slope), norm(step)) < tolerance * max(float(norm(u)), 1):
            return Point(u, gradient, g, memory)
        step *= min(1, _LONGEST_STEP / float(norm(step)))
        for halvings in range(_HALVINGS):
            trial = u + step / 2**halvings
            new_value, new_pull = rate(trial)
            new_g = float(level.margin(trial[None], probing=True)[0]) if np.isfinite(new_value) else np.nan
            if np.isfinite(new_g) and new_value + multiplier * new_g < value + multiplier * g:
                break
        else:
            if norm(slope) < 0.05 * max(float(norm(pull)), 1):  # as near as differences allow
                return Point(u, gradient, g, memory)
            raise ConvergenceError(f"the search for λ = {multiplier:g} stalled; check the gradient")
        if new_value > LARGEST_RADIUS**2 / 2:
            break
        gradient = gradient_at(level, trial, new_g)
        memory = remember(memory, trial - u, new_pull + multiplier * gradient - slope, rate.least_curvature)
        u, g, value, pull = trial, new_g, new_value, new_pull
    raise ConvergenceError(f"I − λF has no minimum for λ = {multiplier:g}; use a smaller λ, or a threshold")
