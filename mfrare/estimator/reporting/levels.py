"""What the calls say of each level's probability, and of that on a mesh of size zero."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from ...common.types import Array
from ...methods.support.run import Run
from ...multilevel.extrapolation import (
    NoLimitError,
    Order,
    TooFewPointsError,
    extrapolated,
    observed_order,
    with_drift,
)
from ...problem.meshes import Meshes
from ...results.levels import LevelRatio, MeshLimit
from ..probability.answer import Answer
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


def record_levels(run: Run, state: State, answer: Answer) -> None:
    """Put the levels' ratios in the record, and the limit of their meshes or a note on why there is none."""
    if len(run.solvers) > 1 or state.focus.pinned:
        run.record.by_level = (None,) * len(run.runners)
        return
    meshes, ratios = run.event.solvers[0].hierarchy.meshes, {}
    comparable = not state.of_survival and run.record.broken_share <= _MOST_BROKEN and np.isfinite(answer.cv)
    if answer.posterior and comparable:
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
    order = None
    if len(stages) >= _TRIPLE:
        with suppress(*[TooFewPointsError] if meshes.order else []):
            order = _order(state, answer, stages[-3:], size_of)
    if order and len(stages) > _TRIPLE:
        with suppress(NoLimitError):  # the coarsest mesh is often far from convergence
            coarser = _order(state, answer, stages[-4:-1], size_of)
            order = with_drift([size_of[own] for own in stages[-3:]], order, coarser)
    last = ratios[stages[-2]]
    logs = extrapolated(
        [size_of[own] for own in stages[-2:]], _TO_95 * last.error - last.log, order, meshes.order
    )
    ratio, low, high = np.exp(logs).tolist()
    reach = np.sign(_TO_95) * np.hypot(logs - logs[0], _TO_95 * answer.cv)
    probability, least, most = np.exp(np.minimum(answer.log_probability + logs[0] + reach, 0)).tolist()
    shown = order.best if order else meshes.order or np.nan
    return MeshLimit(ratio, (low, high), probability, (least, most), shown, order is not None)


def _order(state: State, answer: Answer, stages: Sequence[Stage], size_of: Mapping[Stage, float]) -> Order:
    """Return the order that three meshes show at the calls of the finest of them, over all limit states."""
    tables: list[Array] = []
    for *cheaper, source in zip(*stages, strict=True):
        calls, called_first = state.calls[source].measured(), state.sources.cheaper_than(source)
        emulated = answer.posterior.emulator.margin(source) if answer.posterior else None
        if emulated and emulated.warp and set(cheaper) <= set(called_first):
            columns = [called_first.index(own) for own in cheaper]
            tables.append(emulated.warp(np.column_stack([calls.cheaper[:, columns], calls.margins])))
    margins = np.vstack([np.empty((0, _TRIPLE)), *tables])
    weights = 1 / (1 + (margins[:, -1] / _NEAR) ** 2)
    return observed_order([size_of[own] for own in stages], margins, weights)
