"""Each cheap level's probability over the finest's.

Both are the emulator's, on one sample. The error of the levels that they both stand on then cancels, as far
as their failure regions coincide, and leaves that of the gaps between them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..sources import Stage
from ..state import State
from .importance_sample import ImportanceSample
from .posterior import Posterior
from .uncertainty import UncertainPoints

_SIZE = 2**13
# The error that two levels share changes their log ratio by about this share of itself, times that log.
_UNCANCELLED = 0.5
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
    ratios = {}
    for stage, emulator in emulators.items():
        if emulator is None:
            continue
        own = replace(sample, prediction=emulator.predict(sample.u).narrowed(sample.narrowing))
        if not (own.value and sample.value):
            continue
        stages = (*(each for each in state.sources.stages if emulator.relied_on().intersection(each)), stage)
        aimed = tuple(state.calls[each[0]].aimed for each in stages)
        level = Posterior(
            emulator, stages, aimed, posterior.proposal, own, UncertainPoints.of(emulator, own, rng)
        )
        if (ratio := _ratio(level, posterior, sample)).error < _LARGEST_CV:
            ratios[stage] = ratio
    return ratios


def _ratio(level: Posterior, finest: Posterior, sample: ImportanceSample) -> Ratio:
    """The `sample` is the level's, as the finest's emulator sees it."""
    own = level.sample
    log = float(np.log(own.value / sample.value))
    errors = dict(zip(level.stages, level.errors, strict=True)) | dict(
        zip(finest.stages, finest.errors, strict=True)
    )
    shared = set(level.stages) & set(finest.stages)
    variance = sum(
        (error * (min(_UNCANCELLED * abs(log), 1) if stage in shared else 1)) ** 2
        for stage, error in errors.items()
    )
    variance += sample.variance_of(own.terms / own.value - sample.terms / sample.value)
    return Ratio(log, float(np.sqrt(variance + _LEAST_CV**2 + (_LEAST_SHARE * log) ** 2)))
