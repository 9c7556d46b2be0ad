"""What a reduced level that grows during the run saves, with every full solve counted."""

import time
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from common import ESTIMATE_SEED, size
from joblib import Parallel, delayed
from manual import of_runs, percent, publish
from reducible import REDUCIBLE, Case

import mfrare as mf

SEEDS = range(ESTIMATE_SEED, ESTIMATE_SEED + size(20, 1))
# The budget with the level that grows, and any with the full model alone.
BUDGETS = size(
    {
        "thermal_block": (80, None),
        "battery": (12, 60),
        "combustor": (25, 25),
        "pymor": (25, 25),
        "front": (25, None),
        "bratu": (60, None),
    },
    {"pymor": (10, 20)},
)
HEADER = ["Problem", "Levels", "Budget", "Error", "Bias", "Holds", "Flagged", "Of little use"]
# A reduced model is timed on so many inputs.
TIMED = size(2000, 10)


class Run(NamedTuple):
    """A run's relative `error`, whether its interval `holds`, and what it said."""

    error: float
    holds: bool
    flagged: bool
    of_little_use: bool


@cache
def case(name: str) -> Case:
    """Build a system once in each process."""
    return REDUCIBLE[name][0]()


def run(name: str, grows: bool, seed: int) -> Run:
    """Solve a problem once."""
    with warnings.catch_warnings(action="ignore", category=mf.UnreliableEstimateWarning):
        result = mf.estimate(case(name).problem(grows=grows), budget=BUDGETS[name][not grows], rng=seed)
    (low, high), truth = result.confidence_interval(), REDUCIBLE[name][1]
    idle = any("of little use" in note for note in result.notes)
    return Run(result.probability / truth - 1, bool(low <= truth <= high), not result.reliable, idle)


def line(name: str, grows: bool, runs: list[Run]) -> list[object]:
    """Sum up the seeds."""
    errors, *shares = np.transpose(runs)
    holds, flagged, idle = map(of_runs, np.mean(shares, axis=1))
    spread = percent(np.sqrt(np.mean(errors**2))), percent(errors.mean(), signed=True)
    levels = "growing" if grows else "full alone"
    return [name, levels, BUDGETS[name][not grows], *spread, holds, flagged, idle if grows else "–"]


def timings(name: str) -> list[object]:
    """Time full solves, and batches of a reduced model that has as many snapshots as a run would give it."""
    own = case(name)
    reduced, full = own.problem().hierarchy
    x, start = own.inputs.sample(int(0.8 * BUDGETS[name][0]), rng=0), time.process_time()
    states = np.array([full.function(point[None]).state for point in x])
    of_full, function = (time.process_time() - start) / len(x), reduced.function.reduce(x, states)
    x, start = own.inputs.sample(TIMED, rng=1), time.process_time()
    for first in range(0, TIMED, reduced.batch_size):
        function(x[first : first + reduced.batch_size])
    share = (time.process_time() - start) / TIMED / of_full
    return [name, f"{1 / share:,.0f}", f"{share:.2g}", f"{own.cost:.2g}"]


if __name__ == "__main__":
    publish(
        "reduced timings",
        ["Problem", "Times as fast", "Measured cost", "Cost charged"],
        map(timings, BUDGETS),
    )
    rows = [(name, grows) for name, own in BUDGETS.items() for grows in (True, False) if own[not grows]]
    lines = [line(*row, Parallel(-1)(delayed(run)(*row, seed) for seed in SEEDS)) for row in rows]
    publish("growing levels", HEADER, lines)
