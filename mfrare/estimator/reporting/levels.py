"""What the calls say of each level's probability, and of that on a mesh of size zero."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...common.types import Array
from ...methods.support.run import Run
from ...multilevel.extrapolation import (
    USUAL_ORDER,
    NoLimitError,
    Order,
    UnclearOrderError,
    differ_by_noise,
    extrapolated,
    observed_order,
    with_drift,
)
from ...problem.meshes import Meshes
from ...results.levels import LevelRatio, MeshLimit
from ..probability.answer import Answer
from ..probability.breakdowns import log_counted_safe
from ..probability.ratios import Ratio, level_ratios
from ..sources import Stage
from ..state import State

_TO_95 = 1.96 * np.array([0, -1, 1])
# Cheap levels say nothing of where the finest breaks, so ratios are given only if that is at most this share.
_MOST_BROKEN = 0.02
# A call counts half in the observed order at this warped margin. Gaps grow with the margin, and far from the
# boundary they need not converge, so the weight falls as its square.
_NEAR = 0.3
# An order is observed on so many meshes.
_TRIPLE = 3


class _Table(NamedTuple):
    """Three meshes' `sizes`, their `margins` at some points, and the `weights` of those."""

    sizes: Sequence[float]
    margins: Array
    weights: Array


def record_levels(run: Run, state: State, answer: Answer) -> None:
    """Put the levels' ratios in the record, and the limit of their meshes or a note on why there is none."""
    if len(run.solvers) > 1 or state.focus.pinned:
        run.record.by_level = (None,) * len(run.runners)
        return
    meshes, ratios = run.event.solvers[0].hierarchy.meshes, {}
    comparable = not state.of_survival and run.record.broken_share <= _MOST_BROKEN and np.isfinite(answer.cv)
    if answer.posterior and comparable and log_counted_safe(state, answer.posterior) <= _MOST_BROKEN:
        ratios = level_ratios(state, answer.posterior)
    ratios[state.sources.finest] = Ratio(0.0, 0.0)
    stages = {state.sources[stage[0]].model: stage for stage in ratios}
    run.record.by_level = tuple(
        _entry(runner.name, ratios[stages[level]], meshes, level) if level in stages else None
        for level, runner in enumerate(run.runners)
    )
    if meshes and len(meshes.sizes) > 1:
        try:
            run.record.mesh_limit = _limit(state, answer, meshes, ratios)
        except NoLimitError as reason:
            run.notes.append(f"The finest mesh's own error is unknown: {reason}.")


def _entry(name: str, ratio: Ratio, meshes: Meshes | None, level: int) -> LevelRatio:
    best, low, high = np.exp(ratio.log + _TO_95 * ratio.error).tolist()
    return LevelRatio(name, best, (low, high), meshes.sizes[level] / meshes.sizes[-1] if meshes else None)


def _limit(state: State, answer: Answer, meshes: Meshes, ratios: Mapping[Stage, Ratio]) -> MeshLimit:
    size_of = {stage: meshes.sizes[state.sources[stage[0]].model] for stage in state.sources.stages}
    stages = sorted(size_of, key=lambda stage: -size_of[stage])
    if len(meshes.sizes) < _TRIPLE and meshes.order is None:
        raise NoLimitError("that takes three meshes, or two and their order=")
    if len(stages) < (2 if meshes.order else _TRIPLE):
        raise NoLimitError("too few of the meshes cost little enough to be called")
    if stages[-2] not in ratios:
        raise NoLimitError("the calls do not show the probability on the next mesh")
    triples = [stages[start : start + _TRIPLE] for start in reversed(range(len(stages) - _TRIPLE + 1))]
    tables = [_Table([size_of[own] for own in each], *_margins(state, answer, each)) for each in triples[:2]]
    order, assumed = _orders(tables, meshes.order)
    last = ratios[stages[-2]]
    logs = extrapolated([size_of[own] for own in stages[-2:]], _TO_95 * last.error - last.log, order, assumed)
    ratio, low, high = np.exp(logs).tolist()
    reach = np.sign(_TO_95) * np.hypot(logs - logs[0], _TO_95 * answer.cv)
    probability, least, most = np.exp(np.minimum(answer.log_probability + logs[0] + reach, 0)).tolist()
    shown = order.best if order else assumed or np.nan
    return MeshLimit(ratio, (low, high), probability, (least, most), shown, order is not None)


def _orders(tables: Sequence[_Table], given: float | None) -> tuple[Order | None, float | None]:
    """Return the order that the finest three meshes show, and any that may be assumed in its place."""
    if any(differ_by_noise(own.margins, own.weights) for own in tables):
        raise NoLimitError("the meshes differ by noise, as remeshing makes them, and not by a trend")
    coarser = None
    with suppress(NoLimitError):  # the coarsest mesh is often far from convergence
        coarser = observed_order(*tables[1]) if tables[1:] else None
    try:
        order = observed_order(*tables[0]) if tables else None
    except UnclearOrderError:
        if not (assumed := given or (coarser and min(coarser.best, USUAL_ORDER))):
            raise
        return None, assumed
    return with_drift(tables[0].sizes, order, coarser) if order and coarser else order, given


def _margins(state: State, answer: Answer, stages: Sequence[Stage]) -> tuple[Array, Array]:
    """Return those of three meshes at the calls of their finest, over all limit states, with weights."""
    tables: list[Array] = []
    for *cheaper, source in zip(*stages, strict=True):
        calls, called_first = state.calls[source].measured(), state.sources.cheaper_than(source)
        emulated = answer.posterior.emulator.margin(source) if answer.posterior else None
        if emulated and emulated.warp and set(cheaper) <= set(called_first):
            columns = [called_first.index(own) for own in cheaper]
            tables.append(emulated.warp(np.column_stack([calls.cheaper[:, columns], calls.margins])))
    margins = np.vstack([np.empty((0, _TRIPLE)), *tables])
    return margins, 1 / (1 + (margins[:, -1] / _NEAR) ** 2)
