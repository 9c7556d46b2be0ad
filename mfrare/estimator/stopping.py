"""The rule for stopping before the budget is spent. The loop asks it once a round."""

from dataclasses import replace

import numpy as np

from .probability.chains import Chains
from .probability.checks import calls_to_learn
from .probability.exploration import has_looked_around
from .state import State, Track

# A run that could go on stops only once so many finest calls were predicted before they were made, or so
# many where cheap levels bear most of the work.
_VALIDATED_TO_STOP, _VALIDATED_OVER_LEVELS = 15, 4


def may_stop(state: State, negligible: float) -> bool:
    """Return whether the running estimates seem to meet the target, so that an assessment is worthwhile."""
    if not (target := state.budget.target_cv):
        return False
    if state.of_survival and not state.calls.failures:  # no call has survived
        return state.total >= max(1 / target, calls_to_learn(state.dim))
    precise = sum(_meets(track, target, negligible) for track in state.tracks.values()) == state.focus.turns
    return precise and is_well_tested(state)


def is_well_tested(state: State) -> bool:
    """Return whether enough calls have tested the emulator, near the boundary and far from it."""
    certain = state.track.answer is not None and state.track.answer.log_probability == 0
    tests = state.total if certain else state.validated
    needed = _VALIDATED_TO_STOP if set(state.roots) & set(state.sources.finest) else _VALIDATED_OVER_LEVELS
    return (tests >= needed and has_looked_around(state)) or state.has(Chains)


def _meets(track: Track, target: float, negligible: float) -> bool:
    """An assessment integrates the emulator on many more points, so that error is left out here."""
    if (answer := track.answer) is None:
        return False
    return replace(answer.error, integration=0.0).cv <= target or np.exp(answer.log_probability) < negligible
