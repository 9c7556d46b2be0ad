"""Whether a change to the estimator has made it worse, on a spread of problems, in about 15 minutes.

Each run is set beside the same seed's in regression.csv. Name some cases to run only those, and pass
--record to make the new runs the standard once a change is accepted.
"""

import argparse
import csv
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import questions_cases as questions
from cases import CASES, REFERENCES
from common import size
from engineering import ENGINEERING
from extremes import OWN, SCALAR, VECTOR, random_load
from hard import HARD
from joblib import Parallel, delayed
from manual import QUICK, of_runs, percent
from unseen import UNSEEN

import mfrare as mf

RECORDED = Path(__file__).with_suffix(".csv")
# Nothing was tuned on these. To try out a change, use other seeds on both sides of it.
SEEDS = range(11_000, 11_000 + size(24, 1))
# A case is worse if its error has grown by this factor and by this much, in this share of the resamples.
FACTOR, DIFFERENCE, CONFIDENCE = 1.3, 0.005, 0.95
# Deflections of the truss, with probabilities from 1e-2 to 1e-7.
DEFLECTIONS = np.linspace(0.11, 0.168, 21)
PROBABILITIES = questions.deflection_probabilities(DEFLECTIONS)


class Outcome(NamedTuple):
    """A run's relative `error`, the share of its intervals that held, and whether it was `flagged`."""

    error: float
    holds: float
    flagged: float


def estimated(problem: mf.Problem, truth: float, budget: float, seed: int) -> Outcome:
    """Judge `estimate`."""
    result = mf.estimate(problem, budget=budget, rng=seed)
    low, high = result.confidence_interval()
    return Outcome(result.probability / truth - 1, low <= truth <= high, not result.reliable)


def stochastic(seed: int) -> Outcome:
    """Judge it on a model that has a noise of its own for each seed."""
    return estimated(random_load(np.random.default_rng([seed, 1])), 3.332e-4, 1000, seed)


def curve(seed: int) -> Outcome:
    """Judge the truss's curve at its worst threshold."""
    thresholds, truths = DEFLECTIONS, PROBABILITIES
    found = mf.exceedance_curve(questions.DEFLECTION, thresholds, budget=100, rng=seed)
    (low, high), errors = found.confidence_band(), found.probabilities / truths - 1
    return Outcome(max(errors, key=abs), np.mean((low <= truths) & (truths <= high)), not found.reliable)


def quantile(seed: int) -> Outcome:
    """Judge the truss's quantile by the probability at the threshold found."""
    thresholds, truths = DEFLECTIONS, PROBABILITIES
    found = mf.quantile(questions.DEFLECTION, truths[16], budget=60, rng=seed)
    error = np.exp(np.interp(found.threshold, thresholds, np.log(truths))) / truths[16] - 1
    return Outcome(error, found.interval[0] <= thresholds[16] <= found.interval[1], not found.reliable)


def design(seed: int) -> Outcome:
    """Judge the lightest cantilever by its area, and the interval of its probability."""
    found = mf.design(questions.cantilever, questions.area, questions.BEAM_BOUNDS, 1e-5, budget=60, rng=seed)
    low, high = found.result.confidence_interval()
    holds = low <= questions.cantilever_probability(**found.variables) <= high
    return Outcome(found.objective / questions.LEAST_AREA - 1, holds, not found.reliable)


def built_in(name: str, budget: float, **options: int) -> tuple[mf.Problem, float, float]:
    """Return a built-in problem with its reference and this budget."""
    return mf.load_problem(name, **options), REFERENCES[name], budget


def alone(case: tuple[mf.Problem, float, float]) -> tuple[mf.Problem, float, float]:
    """Return a case without its cheap levels."""
    problem, truth, budget = case
    return problem.with_model(problem.hierarchy.finest), truth, budget


def picked(cases: dict, *names: str) -> dict:
    """Return some of these cases."""
    return {name: cases[name] for name in names}


PROBLEMS = {
    # Small budgets, on one level and on several.
    **picked(ENGINEERING, "truss", "truss_remeshed", "portal_frame", "jump", "sea_state", "two_oscillators"),
    **picked(UNSEEN, "retaining_wall", "band_pass", "shaft_fatigue", "storey_drift", "seepage"),
    **picked(ENGINEERING, "crack", "multimodal", "girder"),
    "diffusion": built_in("diffusion", 100),
    # Weak inputs, with barely enough calls to learn them.
    "crack alone": alone(ENGINEERING["crack"]),
    "seepage alone": alone(UNSEEN["seepage"]),
    "girder alone": alone(ENGINEERING["girder"]),
    # Many inputs, many regions, and awkward outputs.
    "quadratic": built_in("quadratic", 2000),
    "two_sided": built_in("two_sided", 150, dim=20),
    "shear_frame": built_in("shear_frame", 5000),
    **picked(HARD, "weakest_link_20", "hidden_cliff_8", "three_planes_50", "bent_100", "pass_fail_5"),
    "breaks": (*CASES["breaks, safe"], 100),
    "girder, all outputs": VECTOR["girder"],
    # Events that go to chains, or come close to it.
    **picked(SCALAR, "slope", "portfolio"),
    **picked(OWN, "project", "fibre_bundle", "backlog"),
}
RUNS: dict[str, Callable[[int], Outcome]] = {
    **{name: partial(estimated, *case) for name, case in PROBLEMS.items()},
    **{run.__name__: run for run in (stochastic, curve, quantile, design)},
}


def quietly(name: str, seed: int) -> Outcome:
    """Make one run. Its warning is counted, and need not be shown."""
    with warnings.catch_warnings(action="ignore", category=mf.UnreliableEstimateWarning):
        return Outcome(*map(float, RUNS[name](seed)))


def rmse(errors: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis."""
    return np.sqrt(np.mean(errors**2, axis=-1))


def is_worse(before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether the errors have grown by more than the seeds explain."""
    seeds = np.random.default_rng(0).integers(len(after), size=(2000, len(after)))
    old, new = rmse(before[seeds]), rmse(after[seeds])
    return bool(np.mean(new > np.maximum(FACTOR * old, old + DIFFERENCE)) > CONFIDENCE)


def compare(before: dict, after: dict, names: Iterable[str]) -> list[str]:
    """Print both sets of runs, which are by name and seed, and return the cases that are worse."""
    worse = []
    print(f"{'':22}{'error':>16}{'holds':>16}{'flagged':>16}")
    for name in [*names, "all"]:
        old, new = (
            np.array([runs[key] for key in after if name in (key[0], "all")]) for runs in (before, after)
        )
        cells = ["", ""] if name == "all" else [percent(rmse(runs[:, 0])) for runs in (old, new)]
        cells += [of_runs(runs[:, column].mean()) for column in (1, 2) for runs in (old, new)]
        if name != "all" and is_worse(old[:, 0], new[:, 0]):
            worse.append(name)
        print(f"{name:22}{''.join(f'{cell:>8}' for cell in cells)}{'  worse' * (name in worse)}")
    return worse


def read(path: Path) -> dict[tuple[str, int], Outcome]:
    """Return recorded runs, by name and seed."""
    with path.open(newline="") as file:
        rows = [*csv.reader(file)][1:]
    return {(name, int(seed)): Outcome(*map(float, figures)) for name, seed, *figures in rows}


def write(path: Path, runs: dict[tuple[str, int], Outcome]) -> None:
    """Record runs."""
    rows = [[*key, *(f"{figure:.6g}" for figure in outcome)] for key, outcome in runs.items()]
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([["case", "seed", *Outcome._fields], *rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=size([*RUNS], ["truss"]))
    parser.add_argument("--record", action="store_true")
    arguments = parser.parse_args()
    keys = [(name, seed) for name in arguments.cases for seed in SEEDS]
    runs = dict(zip(keys, Parallel(-1)(delayed(quietly)(*key) for key in keys), strict=True))
    recorded = read(RECORDED)
    worse = compare(runs | recorded, runs, arguments.cases)
    if arguments.record and not QUICK:
        write(RECORDED, recorded | runs)
    elif worse and not QUICK:  # one seed cannot tell
        raise SystemExit(f"worse than recorded: {', '.join(worse)}")
