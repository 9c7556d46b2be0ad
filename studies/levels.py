"""What cheap levels save `estimate`: the cost at which the finest level alone has the same error."""

from typing import NamedTuple

import held_out_levels as held_out
import numpy as np
from cases import REFERENCES
from common import ESTIMATE_SEED, save, size, study
from engineering import ENGINEERING
from extremes import VECTOR
from figures import curves, panels, with_legend
from manual import of_runs, percent, publish
from unseen import UNSEEN

import mfrare as mf
from mfrare.study import Row

SEEDS, SEEDS_ALONE = 20, 10
# The finest level alone gets these budgets in turn, until it has caught up. It takes no less than the first.
LADDER = size([20, 100, 400, 1600, 6400], [20])
# The references cannot tell smaller errors apart.
RESOLUTION = 0.003


class Case(NamedTuple):
    """A `problem` with cheap levels, its `truth`, and the `budgets` at which it is run."""

    problem: mf.Problem
    truth: float
    budgets: list[int]


class Measured(NamedTuple):
    """A case's rows, on its `hierarchy` and on the finest level `alone`."""

    hierarchy: list[Row]
    alone: list[Row]


def measured(name: str, case: Case) -> Measured:
    """Run a case with and without its cheap levels."""

    def row(method: str, problem: mf.Problem, budget: int, seeds: int) -> Row:
        options = {"first": ESTIMATE_SEED, "references": {name: case.truth}, "budgets": [budget]}
        return study("levels", {method: mf.estimate}, {name: problem}, seeds, **options).table()[0]

    hierarchy = [row("with cheap levels", case.problem, budget, SEEDS) for budget in case.budgets]
    finest, alone = case.problem.with_model(case.problem.hierarchy.finest), []
    for budget in sorted({*LADDER, *(own for own in case.budgets if own > LADDER[0])}):
        alone.append(row("finest level alone", finest, budget, SEEDS_ALONE))
        if budget >= case.budgets[-1] and error(alone[-1]) <= min(map(error, hierarchy)):
            break
    return Measured(hierarchy, alone)


def error(row: Row) -> float:
    """Return a row's error, as far as it can be resolved."""
    return max(row.rmse, RESOLUTION)


def saving(row: Row, alone: list[Row]) -> str:
    """Return how many times the cost the finest level alone needs for a row's error."""
    caught_up = [number for number, own in enumerate(alone) if error(own) <= error(row)]
    if not caught_up:
        return f"over {alone[-1].budget / row.budget:.3g}"
    if not caught_up[0]:
        return "–" if error(row) == RESOLUTION else f"under {alone[0].budget / row.budget:.2g}"
    pair = [alone[caught_up[0]], alone[caught_up[0] - 1]]
    log_errors, log_budgets = np.log([(error(own), own.budget) for own in pair]).T
    return f"{float(f'{np.exp(np.interp(np.log(error(row)), log_errors, log_budgets)) / row.budget:.2g}'):g}"


def report(table: str, cases: dict[str, Case]) -> dict[str, Measured]:
    """Measure some cases, and write their table. A smoke run takes the last one only."""
    cases = size(cases, {name: case._replace(budgets=[6]) for name, case in [*cases.items()][-1:]})
    results, lines = {name: measured(name, case) for name, case in cases.items()}, []
    for name, (hierarchy, alone) in results.items():
        problem, errors_alone = cases[name].problem, {own.budget: own.rmse for own in alone}
        for row in hierarchy:
            lines.append(
                [
                    *(name, problem.inputs.dim, len(problem.hierarchy), f"{row.budget:.0f}"),
                    *(percent(row.rmse), percent(row.bias, signed=True)),
                    *(of_runs(row.coverage), of_runs(row.flagged)),
                    *(percent(errors_alone.get(row.budget, np.nan)), saving(row, alone)),
                ]
            )
    header = ["Problem", "Inputs", "Levels", "Budget", "Error", "Bias", "Holds", "Flagged"]
    publish(table, [*header, "Error alone", "Saving"], lines)
    return results


def built_in(name: str, *budgets: int) -> Case:
    """Return the case of a built-in problem."""
    return Case(mf.load_problem(name), REFERENCES[name], [*budgets])


def small(name: str, *budgets: int) -> Case:
    """Return the case of a problem of the other studies."""
    return Case(*(VECTOR | ENGINEERING | UNSEEN)[name][:2], [*budgets])


if __name__ == "__main__":
    meshes = report("meshes", {name: built_in(name, 10, 25, 100) for name in ("darcy", "thermal_block")})
    axes = panels(1, len(meshes), sharey=True)
    for ax, (name, (hierarchy, alone)) in zip(axes.flat, meshes.items(), strict=True):
        curves(ax, hierarchy + alone, lambda row: row.budget, xlabel="cost, in finest calls", title=name)
    save(with_legend(axes), "cheap_levels")
    report(
        "held-out hierarchies",
        {name: Case(own, held_out.REFERENCES[name], [25, 100]) for name, own in held_out.PROBLEMS.items()},
    )
    report(
        "other hierarchies",
        {name: built_in(name, 10, 25) for name in ("heat", "combustor")}
        | {"diffusion": built_in("diffusion", 25, 100), "tsunami": built_in("tsunami", 25)}
        | {"duffing": small("duffing", 100), "girder": small("girder", 25, 100)}
        | {"seepage": small("seepage", 25, 50)}
        | {
            name: small(name, 10, 25)
            for name in ("multimodal", "borehole", "settlement", "cooling_fin", "crack")
        },
    )
