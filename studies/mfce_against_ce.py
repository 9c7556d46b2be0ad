"""MFCE against single-level cross-entropy: error against cost, and steps and thresholds by level."""

import numpy as np
from common import FIRST_SEED, save, size, study

import mfrare as mf

METHODS = {"mfce": mf.mfce, "cross_entropy": mf.cross_entropy}

heat = mf.load_problem("heat")
done = study("mfce_heat", METHODS, {"heat": heat}, 100, "cross_entropy", budgets=[250, 1000, 4000])
save(mf.plots.error_against_cost(done, "heat"), "mfce_heat")
save(mf.plots.thresholds(mf.mfce(heat, rng=FIRST_SEED)), "mfce_heat_thresholds")

samples = size(1000, 100)
for name, inputs in size([("combustor", 2), ("combustor 5", 5)], [("combustor", 2)]):
    problems = {name: mf.load_problem("combustor", inputs=inputs)}
    # Each run of cross_entropy takes thousands of full solves, so it gets few seeds.
    parts = [
        study(f"{m}_{name}", {m: METHODS[m]}, problems, n, budgets=[samples])
        for m, n in zip(METHODS, (40, 2), strict=True)
    ]
    multi, single = (part.table()[0] for part in parts)
    built = sum(model.build_cost for model in problems[name].hierarchy)
    print("batches by level:", *(np.round(np.divide(row.calls, samples), 2) for row in (multi, single)))
    print(f"the biasing density is {(single.cost - samples) / (multi.cost - samples):,.0f} times cheaper")
    print(
        f"total speed-up {single.cost / multi.cost:.1f}, "
        f"or {single.cost / (multi.cost + built):.1f} with the {built:.0f} training runs"
    )
    both = mf.study.Study([record for part in parts for record in part.records], parts[0].references)
    save(mf.plots.error_against_cost(both, name), f"mfce_{name}")
    save(
        mf.plots.thresholds(mf.mfce(problems[name], rng=FIRST_SEED, samples=samples)),
        f"mfce_{name}_thresholds",
    )
