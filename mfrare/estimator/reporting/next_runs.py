"""For an answer that comes from earlier runs alone, the runs that would improve it most."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...emulation import first_rows
from ...methods.support.run import Run
from ..acquisition.variance_reduction import best_rows
from ..probability.checks import Assessment

# So many are proposed of the finest level, and so many more of each cheap one that is in use.
_FINEST, _CHEAP = 3, 10


def record_next_runs(run: Run, assessments: Sequence[Assessment]) -> None:
    """Propose them for the event that is known least well. Cheap levels get those of the finest too."""
    worst = max(assessments, key=lambda own: own.answer.cv)
    state, u = replace(worst.state, rng=np.random.default_rng(worst.state.seed)), np.empty((0, run.dim))
    if (posterior := worst.answer.posterior or state.track.posterior) is None:
        return
    for stage in reversed(state.stages):
        is_cheap = stage != state.sources.finest
        rows = best_rows(state, posterior, stage, _CHEAP if is_cheap else _FINEST)
        u = np.vstack([u, state.focus.place(posterior.sample.u[rows], is_cheap)])
        u = u[first_rows(u)]
        for reading in (run.readings[state.sources[source].model] for source in stage):
            run.record.next_runs[reading.runner.name] = reading.seen(run.space.physical(u))
    name, x = next(iter(run.record.next_runs.items()))
    first = np.array2string(x[0], precision=6, separator=", ", threshold=12, max_line_width=1000)
    run.notes.append(
        f"The answer comes from the earlier runs alone. To improve it, run {name} at {first}, and at the "
        "other inputs in next_runs."
    )
