"""Each cheap level's probability over the finest's.

Both are the emulator's, on one sample. The error of the levels that they both stand on then cancels, as far
as their failure regions coincide, and leaves that of the gaps between them. Where the cheapest level is hard
to emulate, its random calls are that sample, with their real margins.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...emulation import Emulator
from ..sources import Stage
from ..state import State
from .cross_entropy import sample_failures
from .difference import Phase
from .importance_sample import ImportanceSample
from .pooling import SAMPLING_DECIDES
from .posterior import Posterior
from .uncertainty import UncertainPoints

_SIZE = 2**13
# The error that two levels share changes their log ratio by about this share of itself, times that log.
_UNCANCELLED = 0.5
# A level needs a proposal of its own if this share of its failures lie where the finest is safe.
_ELSEWHERE = 0.3
# Random calls go where the emulator is in doubt. They cover the space between two levels' boundaries if the
# log ratio is at most so many times its error.
_COVERED = 2.0
# Beyond this c.o.v., a ratio says nothing.
_LARGEST_CV = 0.5
# No ratio is claimed more closely than this, nor than this share of its logarithm.
_LEAST_CV, _LEAST_SHARE = 0.0005, 0.04


class Ratio(NamedTuple):
    """The `log` of a ratio, and its standard `error`."""

    log: float
    error: float


def level_ratios(state: State, posterior: Posterior) -> dict[Stage, Ratio]:
    """Return them for the cheap stages whose failure region the emulator knows well enough."""
    emulators = {own: posterior.emulator.of_level(own) for own in state.sources.stages[:-1]}
    if not (any(emulators.values()) and posterior.emulator.of_level(state.sources.finest)):
        return {}
    rng = np.random.default_rng([state.seed, 3])
    sample = ImportanceSample.draw(posterior.emulator, posterior.proposal, _SIZE, rng)
    ratios = {
        stage: _ratio(state, posterior, sample, stage, emulator, rng)
        for stage, emulator in emulators.items()
        if emulator and sample.value
    }
    return {stage: ratio for stage, ratio in ratios.items() if ratio.error < _LARGEST_CV}


def _ratio(
    state: State,
    finest: Posterior,
    sample: ImportanceSample,
    stage: Stage,
    emulator: Emulator,
    rng: np.random.Generator,
) -> Ratio:
    """Return that of a stage's `emulator`, given a `sample` of the finest's."""

    def seen(points: ImportanceSample) -> ImportanceSample:
        prediction = emulator.predict(points.u).narrowed(sample.narrowing)
        return replace(points, prediction=prediction, narrowing=sample.narrowing)

    own = seen(sample)
    elsewhere = np.maximum(own.terms - sample.terms, 0).sum() / own.value if own.value else 1.0
    if elsewhere < _ELSEWHERE:
        variance = sample.variance_of(own.terms / own.value - sample.terms / sample.value)
    else:
        calls = state.calls[stage[0]]
        proposal = sample_failures(
            emulator, finest.proposal, calls.u[calls.margins <= 0], calls.design_points, rng
        )[1]
        own = seen(ImportanceSample.draw(emulator, proposal, _SIZE, rng))
        variance = own.integration_error**2 + sample.integration_error**2
    if not own.value:
        return Ratio(0.0, np.inf)
    log = own.log_probability - sample.log_probability
    if max(abs(log), elsewhere) < min(_COVERED * finest.errors[0], _ELSEWHERE) and stage != state.stages[0]:
        log, variance = _at_random_calls(state.phases(0), emulator, finest.emulator) or (log, variance)
    stages = (*(each for each in state.sources.stages if emulator.relied_on().intersection(each)), stage)
    aimed = tuple(state.calls[each[0]].near for each in stages)
    level = Posterior(emulator, stages, aimed, finest.proposal, own, UncertainPoints.of(emulator, own, rng))
    errors = dict(zip((*stages, *finest.stages), (*level.errors, *finest.errors), strict=True))
    uncancelled = min(_UNCANCELLED * max(abs(log), elsewhere), 1)
    for each, error in errors.items():
        variance += (error * (uncancelled if each in stages and each in finest.stages else 1)) ** 2
    return Ratio(log, float(np.sqrt(variance + _LEAST_CV**2 + (_LEAST_SHARE * log) ** 2)))


def _at_random_calls(phases: Sequence[Phase], own: Emulator, finest: Emulator) -> tuple[float, float] | None:
    """Return a log ratio and its sampling variance, given the real margins of enough first `phases`."""
    phases = [phase for phase in phases if len(phase.u)]
    if sum(len(phase.u) for phase in phases) < SAMPLING_DECIDES:
        return None
    log_unit = max(phase.start.log_unit for phase in phases)
    weights = np.concatenate(
        [len(phase.u) * np.exp(phase.start.log_unit - log_unit) * phase.points.weights for phase in phases]
    )
    above, below = (
        weights * np.concatenate([each.predict(phase.u, phase.known, unseen=True).chance for phase in phases])
        for each in (own, finest)
    )
    if not (above.any() and below.any()):
        return None
    changes = above / above.sum() - below / below.sum()
    return float(np.log(above.sum() / below.sum())), float((changes**2).sum())
