"""Calls that sharpen the likelihood of the evidence, while that has a part in the error."""

from dataclasses import replace

import numpy as np

from ...emulation import CAPACITY
from ..messages import Steps
from ..probability.importance_sample import drawn_by_weight
from ..state import State
from .nested import call

# They are made while its error is more than this share of all the rest.
_MINOR = 0.5
# A batch adds this share to a level's calls. A cheap level gets up to so many for each finest one.
_GROWTH, _MOST_CHEAP = 0.1, 4


def learn_the_evidence(state: State) -> Steps[None]:
    """Call where an error in the likelihood would move the probability most."""
    updated, posterior, answer = state.track.updated, state.track.posterior, state.track.answer
    if not (updated and posterior and answer):
        return
    u, stakes = updated.stakes(posterior.sample)
    if stakes.sum() <= _MINOR * replace(answer.error, evidence=0.0).cv:
        return
    n = state.budget.whole_batches(max(int(_GROWTH * state.count), 1))
    for stage in (own for own in state.stages if state.calls[own[0]].count < CAPACITY):
        times = int(np.clip(1 / state.sources.price(stage), 1, _MOST_CHEAP))
        rows = drawn_by_weight(np.log(stakes + np.finfo(float).tiny), times * n, state.rng)
        state = (yield from call(state, stage, u[rows])).state
