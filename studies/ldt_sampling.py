"""LAIS, LSIS and iCEred across rarity and dimension; and what cheap levels save in the LDT step."""

import warnings
from functools import partial

from cases import REFERENCES
from common import FIRST_SEED, size, study

import mfrare as mf

LAIS = {"lais": mf.lais, "lais standard": partial(mf.lais, weights="standard"), "lsis": mf.lsis}
METHODS = LAIS | {"icered": mf.icered}
QUADRATIC = {2: 6.08452e-3, 4: 6.62061e-6, 6: 1.73465e-10}

shapes = size([(2, 334), (4, 2), (4, 334), (4, 1000), (6, 1000)], [(4, 20)])
problems = {f"quadratic z={z} d={d}": mf.load_problem("quadratic", threshold=z, dim=d) for z, d in shapes}
references = {f"quadratic z={z} d={d}": QUADRATIC[z] for z, d in shapes} | REFERENCES
study(
    "ldt_sampling",
    METHODS,
    problems | {"diffusion": mf.load_problem("diffusion")},
    40,
    "lsis",
    references=references,
)

# Thousands of solves a run are only affordable on the tsunami's coarsest grid.
tsunami = mf.load_problem("tsunami")
small = {name: partial(method, samples=size(500, 50)) for name, method in METHODS.items()}
small["lsis"] = partial(mf.lsis, samples=size(2500, 250))
study(
    "ldt_sampling_tsunami",
    small,
    {"tsunami, 328 cells": tsunami.with_model(tsunami.hierarchy[0])},
    10,
    "lsis",
)

warnings.simplefilter("ignore", mf.UnreliableEstimateWarning)  # only the LDT step matters here
print("\nFinest solves and cost of the LDT step: with the hierarchy; with the finest level alone")
for name, problem in {"diffusion": mf.load_problem("diffusion"), "tsunami": tsunami}.items():
    for label, method, drawn in (
        ("lais, rank 5", partial(mf.lais, rank=5, samples=50, steps=1), 50),
        ("sorm", mf.sorm, 0),
    ):
        runs = [method(p, rng=FIRST_SEED) for p in (problem, problem.with_model(problem.hierarchy.finest))]
        figures = [
            f"{r.calls[-1] - drawn} + {r.gradient_calls[-1]} gradients, cost {r.cost - drawn:.1f}"
            for r in runs
        ]
        print(
            f"{name}, {label}: {figures[0]}; {figures[1]}" + f"; P = {runs[0].probability:.4g}" * (not drawn)
        )
