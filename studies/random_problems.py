"""Whether `estimate` gives confident wrong numbers on the random problems of generated.py."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from common import size
from generated import generated
from joblib import Parallel, delayed
from manual import of_runs, percent, publish

import mfrare as mf

BUDGETS = size([30, 100, 1000], [30])
# Nothing was tuned on these problems. To try out a change, name others with --first.
FIRST, COUNT = 50_000, size(300, 2)
# An unflagged run is confidently wrong beyond so many of its standard errors.
FAR_OFF = 5
HEADER = [
    "Runs",
    "Number",
    "Flagged",
    "Median error of the others",
    "Their intervals hold",
    "Far off, unflagged",
]


class Run(NamedTuple):
    """A run on the problem of a `seed`: its relative `error`, and that in standard errors (`z`)."""

    seed: int
    budget: int
    traits: tuple[str, ...]
    error: float
    z: float
    holds: bool
    flagged: bool


def run(seed: int, budget: int) -> Run:
    """Solve one problem."""
    problem, truth, traits = generated(seed)
    with warnings.catch_warnings(action="ignore", category=mf.UnreliableEstimateWarning):
        result = mf.estimate(problem, budget=budget, rng=seed)
    low, high = result.confidence_interval()
    z = (result.log_probability - np.log(truth)) / result.cv if result.reliable else 0.0
    return Run(
        seed, budget, traits, result.probability / truth - 1, z, low <= truth <= high, not result.reliable
    )


def line(label: object, runs: list[Run]) -> list[object]:
    """Sum up some runs."""
    trusted = [own for own in runs if not own.flagged]
    error = np.median([abs(own.error) for own in trusted] or np.nan)
    holds = np.mean([own.holds for own in trusted] or np.nan)
    flagged, far_off = np.mean([(own.flagged, abs(own.z) > FAR_OFF) for own in runs], axis=0)
    return [label, len(runs), of_runs(flagged), percent(error), of_runs(holds), of_runs(far_off)]


def lines(runs: list[Run]) -> list[list[object]]:
    """Sum up all runs, those of each budget, and those with each trait."""
    budgets, traits = (
        sorted({own.budget for own in runs}),
        sorted({trait for own in runs for trait in own.traits}),
    )
    return [
        line("All", runs),
        *(line(f"Budget {budget}", [own for own in runs if own.budget == budget]) for budget in budgets),
        *(line(trait, [own for own in runs if trait in own.traits]) for trait in traits),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST)
    parser.add_argument("--count", type=int, default=COUNT)
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    runs = Parallel(-1)(delayed(run)(seed, budget) for seed in seeds for budget in arguments.budgets)
    for own in runs:
        if not (own.flagged or own.holds):
            print(
                f"problem {own.seed} at {own.budget}: {own.error:+.1%}, {own.z:+.1f} standard errors;",
                *own.traits,
                sep=" | ",
            )
    if [*vars(arguments).values()] == [FIRST, COUNT, BUDGETS]:
        publish("random problems", HEADER, lines(runs))
    else:
        print(*(" | ".join(map(str, own)) for own in [HEADER, *lines(runs)]), sep="\n")
