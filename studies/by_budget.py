"""What error to expect of `estimate` at three budgets, on the ten problems of unseen.py."""

import numpy as np
from common import ESTIMATE_SEED, size, study
from manual import of_runs, percent, publish
from unseen import UNSEEN

import mfrare as mf

BUDGETS = size([50, 200, 1000], [20])
cases = size(UNSEEN, {"concrete_beam": UNSEEN["concrete_beam"]})
rows = study(
    "by_budget",
    {"estimate": mf.estimate},
    {name: case[0] for name, case in cases.items()},
    10,
    first=ESTIMATE_SEED,
    references={name: case[1] for name, case in cases.items()},
    budgets=BUDGETS,
).table()

lines = []
for budget in BUDGETS:
    own = [row for row in rows if row.budget == budget]
    errors = [row.rmse for row in own]
    holds, flagged = np.mean([(row.coverage, row.flagged) for row in own], axis=0)
    lines.append(
        [
            budget,
            *map(percent, (np.median(errors), min(errors), max(errors))),
            of_runs(holds),
            of_runs(flagged),
        ]
    )
publish(
    "by budget", ["Finest calls", "Typical error", "Best", "Worst", "Intervals that hold", "Flagged"], lines
)
