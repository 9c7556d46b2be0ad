"""The LDT search on a level itself, from calls that hint at a failure region that the emulator lacks.

The searches take their steps together, so that each step is one batch.
"""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy import special

from .._types import Array
from ..emulation.calls import SHORTFALL, Calls, Test
from ..emulation.gradients import clearances
from ..ldt.search import LARGEST_RADIUS
from .anchors import emulated_slopes
from .gradients import DIFFERENCES_BEYOND, affordable_gradients
from .knowledge import Knowledge
from .sources import Sources

# A call is a lead if it was expected to be safe, and failed or fell short by so many standard errors.
# A shortfall under this, in the warped margin, is only inaccuracy.
_STANDARD_ERRORS, _SMALL = 3.0, 0.1
# A warped margin above this is too large for a quarter of it to be lost by inaccuracy.
_CLEARLY_SAFE = 0.5
# An emulator whose c.o.v. is under this has stopped looking for regions by itself.
_SURE = 0.02
# Up to so many inputs, the emulator bends to any call that falls short, and needs no search for it.
_BENDS_UP_TO = 7
# A call is explained by a known design point if it is this near its half-space, in standard deviations.
_EXPLAINED = 0.3
# At most so many leads are followed at a time, and so many design points kept.
_MOST_LEADS, _MOST_POINTS = 16, 64
# A search turns to a new gradient so many more times, if gradients are given.
_FURTHER_TURNS = 2
# Each time it looks for the boundary at these distances beyond the known one, then halves so many times.
_OUTWARD, _HALVINGS = np.array([0.5, 2.0]), 3
# Searches by differences stop once they outnumber these, and so many for each design point found.
_FREE_TRIES, _TRIES_A_POINT = 4, 3
# Searches leave workers idle, so with batches they wait until so many have been called.
_BATCHES_FIRST = 16
# Design points are the same if the cosine of their angle is above this.
_SAME = 0.97
# Audits seldom call where it looks safe by so many standard errors. So many draws measure that part.
_PASSED, _DRAWS = 1.5, 128


def follow_leads(
    sources: Sources, source: int, knowledge: Knowledge, auditing: bool, rng: np.random.Generator
) -> Array:
    """Take gradients at the leads among a source's calls, and search where they point somewhere new.

    Returns, for each new region of a finest level, the log probability that the emulator had overlooked.
    """
    nothing = np.empty(0)
    calls, (u, test) = sources.calls[source], sources.latest[source]
    if test is None or not (affordable := _affordable_searches(sources, source, auditing)):
        return nothing
    # Among few inputs, the emulator has a region sooner from values, unless it has failed to by the audits.
    cheap_enough = (
        sources.levels[source].has_gradient or source in sources.cheap or sources.dim > DIFFERENCES_BEYOND
    )
    new = _leads(u, test) if auditing or cheap_enough else u[:0]
    # While the emulator is unsure, its own calls may yet follow the older leads, for less than differences.
    left_behind = auditing or knowledge.answer.cv < _SURE or sources.dim > DIFFERENCES_BEYOND
    old = standing_leads(sources, source, knowledge) if left_behind else u[:0]
    leads = np.vstack([_unexplained(new, calls), old])
    if not len(leads := leads[: min(affordable, _MOST_LEADS)]):
        return nothing
    gradients = sources.search_gradients(source, leads)
    if sources.exhausted:
        return nothing
    calls = replace(calls.with_gradients(leads, gradients), searches=calls.searches + len(leads))
    points, slopes = leads[:0], nothing
    if auditing or not sources.levels[source].has_gradient:
        points, slopes = _search(sources, source, gradients, knowledge, rng)
    sources.calls[source] = calls.with_design_points(points, slopes)
    return np.array([_overlooked(point, knowledge, rng) for point in points if source in sources.finest])


def _overlooked(point: Array, knowledge: Knowledge, rng: np.random.Generator) -> float:
    """Return the log probability of the part of a design point's half-space that passed for safe."""
    beta, u = float(norm(point)), rng.standard_normal((_DRAWS, len(point)))
    heights = -special.ndtri_exp(special.log_ndtr(-beta) - rng.exponential(size=_DRAWS))
    u += np.outer(heights - u @ point / beta, point / beta)
    passed = knowledge.emulator.predict(u).safety > _PASSED
    return float(special.log_ndtr(-beta) + np.log(passed.mean() + np.finfo(float).tiny))


def standing_leads(sources: Sources, source: int, knowledge: Knowledge) -> Array:
    """Return the calls that were far nearer to failure than all other calls imply, worst first.

    The emulator has written them off as noise, unless it has few enough inputs to follow them by itself.
    """
    ladder = knowledge.emulator.ladder(source)
    if ladder is None or ladder.top.warp is None or sources.dim <= _BENDS_UP_TO or sources.noisy:
        return np.empty((0, sources.dim))
    calls = ladder.calls[source].finite()
    expected = ladder.top.process.leave_one_out()[0][: len(calls.u)]
    rows = np.flatnonzero(expected > _CLEARLY_SAFE)
    # The warp flattens what the emulator cannot predict, so the margins themselves are compared.
    shares = calls.margins[rows] / ladder.top.warp.inverse(expected[rows])
    rows = rows[np.argsort(shares)][np.sort(shares) < 1 - SHORTFALL]
    return _unexplained(calls.u[rows], sources.calls[source])


def _unexplained(u: Array, calls: Calls) -> Array:
    """Keep the points that lie outside the known half-spaces, and have not been followed up."""
    u = calls.without_gradient(u)
    return u[clearances(u, calls.design_points).min(axis=1, initial=np.inf) > _EXPLAINED]


def _search(
    sources: Sources, source: int, gradients: Array, knowledge: Knowledge, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the new design points to which these gradients lead, and the margin's slopes at them."""
    known, beta = sources.calls[source].design_points, min(knowledge.beta, LARGEST_RADIUS)
    if not len(known):  # another region's plane means little without that of the first
        gradients = np.vstack([emulated_slopes(knowledge.emulator, knowledge.failures(1, rng))[1], gradients])
    normals = _distinct(gradients, known)
    if len(normals) + len(known) < 2:
        return normals[:0], np.empty(0)
    points, slopes = _boundary_along(sources, source, normals, beta)
    for _ in range(_FURTHER_TURNS if sources.levels[source].has_gradient else 0):
        normals = _distinct(sources.search_gradients(source, points), known)
        points, slopes = _boundary_along(sources, source, normals, beta)
    return points, slopes


def _affordable_searches(sources: Sources, source: int, auditing: bool) -> int:
    calls, gradients = sources.calls[source], affordable_gradients(sources, source)
    most, finest = min(gradients, _MOST_POINTS - len(calls.design_points)), source in sources.finest
    if finest and sources.batch > 1 and sources.count < _BATCHES_FIRST * sources.batch:
        return 0
    if not finest and sources.allowance(source) < sources.gradient_price(source):
        return 0
    if sources.levels[source].has_gradient:
        calls_a_search = (1 + _FURTHER_TURNS) * (len(_OUTWARD) + _HALVINGS + 2) if auditing else 1
        return max(min(gradients // calls_a_search, most), 0)
    return max(min(most, _FREE_TRIES + _TRIES_A_POINT * len(calls.design_points) - calls.searches), 0)


def _leads(u: Array, test: Test) -> Array:
    shortfall, failed = -np.nan_to_num(test.residuals), test.mean + test.residuals <= 0
    beyond_error = shortfall > np.maximum(_STANDARD_ERRORS * test.error, SHORTFALL * test.mean)
    fell_short = (test.mean > _STANDARD_ERRORS * test.error) & beyond_error
    surprising = (test.mean > 0) & (shortfall > _SMALL) & (failed | fell_short)
    rows = np.flatnonzero(surprising)
    return u[rows[np.argsort(-shortfall[rows] / test.error[rows])]]


def _distinct(gradients: Array, design_points: Array) -> Array:
    """Return the directions of steepest descent that differ from each other and from the design points'."""
    gradients = gradients[norm(gradients, axis=1) > 0]
    kept = design_points / norm(design_points, axis=1, keepdims=True)
    for normal in -gradients / norm(gradients, axis=1, keepdims=True):
        if not (kept @ normal > _SAME).any():
            kept = np.vstack([kept, normal])
    return kept[len(design_points) :]


def _boundary_along(sources: Sources, source: int, normals: Array, beta: float) -> tuple[Array, Array]:
    """Return where these rays from the origin begin to fail, and the slopes there, for those that do."""
    inner, outer = np.full(len(normals), max(beta - 1, 0.0)), np.full(len(normals), np.inf)
    depth = np.zeros(len(normals))

    def bracket(rows: Array, distances: Array) -> None:
        margins = sources.search_margins(source, distances[:, None] * normals[rows])
        failed = margins <= 0
        inner[rows[~failed]], outer[rows[failed]], depth[rows[failed]] = (
            distances[~failed],
            distances[failed],
            margins[failed],
        )

    for distance in beta + _OUTWARD:
        rows = np.flatnonzero(np.isinf(outer))
        bracket(rows, np.full(len(rows), distance))
    rows = np.flatnonzero(np.isfinite(outer) & np.isfinite(depth))
    for _ in range(_HALVINGS):
        bracket(rows, (inner + outer)[rows] / 2)
    # The slope is taken on the failing side, since on the safe side another region may govern.
    width = (outer - inner)[rows]
    deeper = sources.search_margins(source, (outer[rows] + width)[:, None] * normals[rows])
    with np.errstate(invalid="ignore"):
        slopes = (depth[rows] - deeper) / width
    rows, slopes = rows[usable := np.isfinite(slopes) & (slopes > 0)], slopes[usable]
    distances = np.maximum(outer[rows] + depth[rows] / slopes, inner[rows] + 1e-9)
    return distances[:, None] * normals[rows], slopes
