"""`estimate` with default settings: on the built-in problems, on awkward ones, and with bad cheap levels."""

from dataclasses import replace

import numpy as np
from cases import CASES, REFERENCES
from common import table
from hard import HARD

import mfrare as mf

BUDGETS = {
    "quadratic": 2000,
    "ring": 2000,
    "two_sided": 2000,
    "nonlinear": 5000,
    "shear_frame": 5000,
    "heat": 300,
}
BUDGETS |= {"combustor": 150, "diffusion": 500}


def with_cheap(problem: mf.Problem, function: object) -> mf.Problem:
    """Put one cheap level, at a thousandth of the cost, under a problem's finest."""
    finest = problem.hierarchy.finest
    return problem.with_model(
        mf.FidelityHierarchy(
            [replace(finest, function=function, gradient=None, name="cheap", cost=1e-3), finest]
        )
    )


diffusion = mf.load_problem("diffusion")
nearly_free = [
    replace(model, cost=1e-4 * diffusion.hierarchy.finest.cost) for model in diffusion.hierarchy[:-1]
]
built_in = {name: (mf.load_problem(name), REFERENCES[name], budget) for name, budget in BUDGETS.items()}
built_in["diffusion, cheap levels at 1e-4"] = (
    diffusion.with_model(mf.FidelityHierarchy([*nearly_free, diffusion.hierarchy.finest])),
    REFERENCES["diffusion"],
    100,
)
table("estimate_built_in", built_in, 20)
table("estimate_hard", HARD, 20)
table("estimate_cases", {name: (*case, 3000) for name, case in CASES.items()}, 20)

two_sided = mf.load_problem("two_sided", dim=20)
exact = two_sided.hierarchy.finest.function
cheap = {
    "biased": lambda x: 0.7 * exact(x) + 0.1,
    "constant": lambda x: np.ones(len(x)),
    "unrelated": lambda x: 2 + x[:, 0] - x[:, 1],
    "wrong sign": lambda x: 10 - exact(x),
    "lacks a region": lambda x: x.sum(axis=1) / np.sqrt(20),
}
bad = {"finest alone": two_sided} | {
    name: with_cheap(two_sided, function) for name, function in cheap.items()
}
table("estimate_bad_levels", {name: (p, REFERENCES["two_sided"], 500) for name, p in bad.items()}, 20)
