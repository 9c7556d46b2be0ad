"""What later questions cost on the store of an earlier one; answers from tables; fragility; evidence."""

import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import questions_cases as cases
from common import ESTIMATE_SEED, size
from engineering import ENGINEERING, TRUSS
from joblib import Parallel, delayed
from manual import of_runs, percent, publish

import mfrare as mf

HEADER = ["Question", "New calls", "Most", "Error", "Largest error", "Holds", "Flagged"]
HEAVIER = mf.distribution("gumbel", mean=1.05 * TRUSS[4].mean(), sd=TRUSS[4].std())
THIRD_LOADS = np.linspace(3e4, 2.4e5, 12)

# For each question: its cost, its relative error, the share of its intervals that hold, and whether flagged.
Figures = dict[str, tuple[float, float, float, bool]]


def judged(result: mf.Result, truth: float) -> tuple[float, float, float, bool]:
    """Judge a probability."""
    low, high = result.confidence_interval()
    return result.cost, result.probability / truth - 1, low <= truth <= high, not result.reliable


def judged_curve(curve: mf.Fragility, truths: np.ndarray) -> tuple[float, float, float, bool]:
    """Judge a curve by its worst value."""
    (low, high), errors = curve.confidence_band(), curve.probabilities / truths - 1
    return curve.cost, max(errors, key=abs), np.mean((low <= truths) & (truths <= high)), not curve.reliable


@cache
def truss_truths() -> tuple[float, float, float, np.ndarray]:
    """Return the threshold of tenfold P, the 1e-5 quantile, P under heavier loads, and the fragilities."""
    tenfold, rare = map(cases.deflection_quantile, (10 * ENGINEERING["truss"][1], 1e-5))
    by_load = np.hstack([cases.deflection_probabilities([0.14], third=load) for load in THIRD_LOADS])
    return tenfold, rare, cases.deflection_probabilities([0.14], load=HEAVIER)[0], by_load


def on_one_store(seed: int) -> Figures:
    """Ask three questions after 60 calls of the truss: with no call, and then each to a c.o.v. of 5%."""
    (tenfold, rare, heavier, _), truss, figures = truss_truths(), cases.DEFLECTION, {}
    other = mf.Problem(truss.hierarchy, mf.Inputs([*TRUSS[:4], *[HEAVIER] * 6]), above=0.14)
    with tempfile.TemporaryDirectory() as folder:
        mf.estimate(truss, budget=60, store=(store := Path(folder, "calls.db")), rng=seed)
        for words, options in {"with no call": {"budget": 0}, "to 5%": {"target_cv": 0.05}}.items():
            options |= {"store": store, "runs": "store", "rng": seed}
            moved = mf.estimate(truss.with_threshold(tenfold), **options)
            figures[f"The truss at a threshold of tenfold P, {words}"] = judged(
                moved, 10 * ENGINEERING["truss"][1]
            )
            found = mf.quantile(truss, 1e-5, **options)
            holds = found.interval[0] <= rare <= found.interval[1]
            figures[f"Its 1e-5 quantile, {words}"] = (
                found.cost,
                found.threshold / rare - 1,
                holds,
                not found.reliable,
            )
            figures[f"Its loads 5% heavier, {words}"] = judged(mf.estimate(other, **options), heavier)
    figures["Those three in all"] = sum(own[0] for own in figures.values()), np.nan, np.nan, np.nan
    return figures


def from_tables(seed: int) -> Figures:
    """Answer from 15 finest and 300 cheap runs of the borehole, on designs that have nothing in common."""
    (problem, truth, _), rng, figures = ENGINEERING["borehole"], np.random.default_rng(seed), {}
    for words, width in {"twice as wide as the inputs": 2.0, "that never fail": 0.7}.items():
        runs = {
            name: mf.surrogates.Samples.from_model(
                model, problem.inputs.to_physical(width * rng.standard_normal((n, 8)))
            )
            for name, model, n in zip(problem.hierarchy.names, problem.hierarchy, (300, 15), strict=True)
        }
        figures[f"The borehole from tables {words}"] = judged(
            mf.estimate(problem, budget=0, runs=runs, rng=seed), truth
        )
    return figures


def fragilities(seed: int) -> Figures:
    """Find two curves."""
    values = np.linspace(0.2, 1.5, 14)
    shaking = mf.fragility(cases.SHAKING, "a", values, budget=60, rng=seed)
    truss = mf.fragility(cases.DEFLECTION, "x7", THIRD_LOADS, budget=150, rng=seed)
    return {
        "The fragility of R against E·a^1.1, at its worst value": judged_curve(
            shaking, cases.shaking_probabilities(values)
        ),
        "The truss's against its third load, likewise": judged_curve(truss, truss_truths()[-1]),
    }


def evidence(seed: int) -> Figures:
    """Update R − S."""
    return {
        f"R − S given {words}": judged(mf.estimate(cases.RESISTANCE, given=[own], budget=60, rng=seed), truth)
        for words, (own, truth) in cases.GIVEN.items()
    }


def quietly(section: Callable[[int], Figures], seed: int) -> Figures:
    """Run a section once. Its warnings are counted, and need not be shown."""
    with warnings.catch_warnings(action="ignore", category=mf.UnreliableEstimateWarning):
        return section(seed)


def lines(runs: list[Figures]) -> list[list[str]]:
    """Sum up a section's seeds."""
    rows = []
    for name in runs[0]:
        costs, errors, holds, flagged = np.transpose([own[name] for own in runs])
        spread = percent(np.sqrt(np.mean(errors**2))), percent(np.abs(errors).max())
        rows.append(
            [
                name,
                f"{costs.mean():.3g}",
                f"{costs.max():.0f}",
                *spread,
                of_runs(holds.mean()),
                of_runs(flagged.mean()),
            ]
        )
    return rows


def measured(section: Callable[[int], Figures], seeds: int) -> list[Figures]:
    """Run a section with so many seeds."""
    return Parallel(-1)(delayed(quietly)(section, ESTIMATE_SEED + seed) for seed in range(seeds))


# The sections and their seeds. Answers from a store are quick, and have enough to judge their intervals by.
SECTIONS = size({on_one_store: 100, from_tables: 20, fragilities: 20, evidence: 20}, {evidence: 1})

if __name__ == "__main__":
    by_section = [measured(section, seeds) for section, seeds in SECTIONS.items()]
    publish("campaign", HEADER, [line for runs in by_section for line in lines(runs)])
