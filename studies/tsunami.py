"""The tsunami: its table in λ, its curvature spectrum, and its exceedance curve by every method."""

from functools import partial

import numpy as np
from common import ESTIMATE_SEED, FIRST_SEED, save, size, study
from quadrature import quadrature

import mfrare as mf

LEVELS = slice(size(4, 1))
problem = mf.load_problem("tsunami")
problem = problem.with_model(problem.hierarchy[LEVELS])

for objective in ("smoothed", "time_optimal"):
    variant = problem.with_model(mf.load_problem("tsunami", objective=objective).hierarchy[LEVELS])
    multipliers = [12, 24, 36, 48]
    path = mf.ldt_path(variant, multipliers, rng=FIRST_SEED, formula="asymptotic")
    print(f"\n{objective}\nλ   z       β      μ₁     P_SO")
    for multiplier, result in zip(multipliers, path, strict=True):
        point = result.design_points[0]
        print(
            f"{multiplier}  {result.threshold:.4f}  {point.reliability_index:.3f}  "
            f"{point.curvatures[0]:.3f}  {point.share * result.probability:.3g}"
        )
coarse = problem.with_model(problem.hierarchy[:2])
save(mf.plots.spectrum(mf.lais(coarse, rng=FIRST_SEED, rank=8, samples=100, steps=2)), "tsunami_spectrum")

ax = None
for method in ("importance_sampling", "second_order", "first_order", "prefactor"):
    curve = mf.exceedance_curve(
        coarse, np.linspace(0.3, 1.1, size(9, 3)), method=method, rng=FIRST_SEED, n_jobs=-1
    )
    ax = mf.plots.exceedance(curve, ax)
save(ax, "tsunami_exceedance")

# Importance sampling gave (1.07 ± 0.04)e-4, which is too rough to judge estimate by.
pair = quadrature(problem, FIRST_SEED)
print(f"\nreference by quadrature: {pair[0]:.4g} and {pair[1]:.4g}")
problems, references = {"tsunami": problem}, {"tsunami": np.mean(pair)}
study("tsunami_lais", {"lais": partial(mf.lais, samples=size(500, 100))}, problems, 4, references=references)
study(
    "tsunami_estimate",
    {"estimate": mf.estimate},
    problems,
    10,
    first=ESTIMATE_SEED,
    budgets=size([100, 500], [30]),
    references=references,
)
