"""`estimate` with default settings at budgets of 25 to 300, and over cheap levels that mislead."""

from dataclasses import replace

import numpy as np
from cases import REFERENCES
from common import measure, publish_measured
from engineering import ENGINEERING, scramble
from unseen import UNSEEN

import mfrare as mf

BUDGETS = {"heat": 25, "combustor": 25, "diffusion": 100}
ROWS = ENGINEERING | {name: (mf.load_problem(name), REFERENCES[name], b) for name, b in BUDGETS.items()}
SEEDS = 20


def under(name: str, function: object, cost: float) -> tuple[mf.Problem, float, int]:
    """Put a cheap level under one of the single-level problems."""
    problem, truth, budget = ROWS[name]
    finest = problem.hierarchy.finest
    levels = [replace(finest, function=function, cost=cost), finest]
    return problem.with_model(mf.FidelityHierarchy(levels)), truth, budget


publish_measured("small budgets", measure("small_budgets", ROWS, SEEDS))
publish_measured("unseen problems", measure("small_budgets_unseen", UNSEEN, SEEDS))

truss = ROWS["truss"][0].hierarchy.finest.function
misleading = {
    "unrelated": under("truss", lambda x: 0.05 - x[:, 4] / 2e6 + np.sin(3e3 * x[:, 2]) / 100, 0.05),
    "wrong sign": under("truss", lambda x: -truss(x), 0.05),
    "very noisy": under("truss", lambda x: truss(x) + scramble(x) / 100, 0.2),
}
publish_measured("misleading levels", measure("small_budgets_misleading", misleading, SEEDS))
