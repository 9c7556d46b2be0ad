"""The main calls of a round. Each level in use gets as many as `schedule` allots it.

At first they go to the best points. Once they are many, they are drawn with known probabilities, cheapest
level first, and each further level sees only those points that are still in doubt.
"""

from collections.abc import Sequence

import numpy as np

from .. import schedule
from ..messages import Steps
from ..probability.candidates import candidates
from ..probability.chains import Handover
from ..probability.difference import Phase, whole
from ..probability.posterior import Posterior
from ..sources import Stage
from ..state import State
from .growth import within_reach
from .idle_inputs import follow_up, idle_inputs, moved_far_out
from .initial_design import lacks_design, more_of_the_design
from .nested import call_with_probes
from .probes import REMOTE, blind_probes, probes_among
from .variance_reduction import best_rows

# Broken calls that together stand for less than this share of the probability need not stop the run.
_HARMLESS = 1e-3
# An emulator is rough while its c.o.v. is above this.
_ROUGH = 0.5
# A level sees more points than the next, by the root of their prices' ratio, but at most by this factor.
_MOST_CHOICE = 4.0


def next_batch(state: State) -> Steps[None]:
    """Call where the emulator is unsure."""
    if state.has(Handover):
        return
    if (posterior := state.track.posterior) is None:  # every call has given the same
        yield from blind_probes(state)
        return
    counts, drawn = schedule.next_counts(state, posterior), schedule.stages_drawn(state, posterior)
    if any(counts[:drawn]):
        yield from _at_random_points(state, posterior, counts[:drawn])
    for stage, n in [*zip(state.stages, counts, strict=True)][drawn:]:
        if n and lacks_design(state, stage):
            state = yield from more_of_the_design(state, stage, n)
        elif n:
            state = yield from _at_best_points(state, posterior, stage, n)


def _at_best_points(state: State, posterior: Posterior, stage: Stage, n: int) -> Steps[State]:
    probes = probes_among(state, posterior, stage, n)
    sample, rows = posterior.sample, best_rows(state, posterior, stage, n - len(probes))
    matter = (sample.weights[rows] * len(sample.u) > _HARMLESS * sample.value) & _is_believable(
        state, posterior
    )
    best = within_reach(state, sample.u[rows]) if state.feeds_growth(stage) else sample.u[rows]
    matter &= (best == sample.u[rows]).all(axis=1)
    best = state.focus.place(best, stage != state.sources.finest)
    idle = idle_inputs(state, posterior, stage) if len(rows) else None
    u = moved_far_out(state, posterior, stage, idle, best) if idle else best
    moved = (u != best).any(axis=1)
    # The errors far out say nothing of those at the boundary, so the moved calls do not calibrate.
    state, margins, _ = yield from call_with_probes(state, stage, u, matter & ~moved, probes, aimed=~moved)
    if idle and len(paid := np.flatnonzero(moved[: len(margins)])):
        state = yield from follow_up(state, stage, idle, u[paid], margins[paid])
    return state


def _is_believable(state: State, posterior: Posterior) -> bool:
    """A boundary that is rough, or remote and unconfirmed, may lie where no model was meant to run."""
    failed = np.vstack([state.calls[own].u[state.calls[own].margins <= 0] for own in state.sources.finest])
    nearest = min(np.linalg.norm(failed, axis=1), default=0.0)
    return posterior.cv < _ROUGH and posterior.beta < max(REMOTE, nearest)


def _at_random_points(state: State, posterior: Posterior, counts: Sequence[int]) -> Steps[None]:
    """Refine a fresh sample selectively. Each stage's calls give one phase of a difference estimate."""
    stages, emulator = state.stages[: len(counts)], posterior.emulator
    probes = [probes_among(state, posterior, stage, n) for stage, n in zip(stages, counts, strict=True)]
    aimed = _with_choice([n - len(own) for n, own in zip(counts, probes, strict=True)], state)
    sample = candidates(state, posterior, aimed[0])
    points, everywhere = whole(sample), state.focus.place(sample.u, False)
    margins = np.full((len(state.sources), len(everywhere)), np.nan)
    for number, stage in enumerate(stages):
        points = points.thinned(aimed[number], state.rng)
        u, cheaper = everywhere[points.rows], {i: margins[i, points.rows] for i in sum(stages[:number], ())}
        before = emulator.predict(u, cheaper) if number and len(u) else sample.prediction[points.rows]
        matter = points.weights > _HARMLESS * sample.value / max(counts[number], 1)
        _, values, known = yield from call_with_probes(state, stage, u, matter, probes[number], cheaper)
        if not (paid := len(values)):
            continue
        points, u, before = points.first(paid), u[:paid], before[np.arange(paid)]
        margins[np.array(stage)[:, None], points.rows] = values.T
        if stage == state.sources.finest:
            # A call that broke was too remote to matter, and counts as a failure.
            after = before.settled(state.event_margins(np.where(np.isnan(values), -np.inf, values)) <= 0)
        else:
            after = emulator.predict(u, known)
        yield Phase.of(stages[: number + 1], sample, points, u, known, before, after)
        points = points.revised(after.signed_u)


def _with_choice(counts: Sequence[int], state: State) -> list[int]:
    """Raise the counts of cheaper stages, so that each further one has points to choose from."""
    counts, prices = [*counts], [state.sources.price(stage) for stage in state.stages]
    for number in reversed(range(len(counts) - 1)):
        choice = min(np.sqrt(prices[number + 1] / prices[number]), _MOST_CHOICE)
        counts[number] = max(counts[number], int(np.ceil(choice * counts[number + 1])))
    return counts
