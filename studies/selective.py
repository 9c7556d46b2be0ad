"""What `selective=True` saves the published methods."""

from functools import partial

from cases import REFERENCES
from common import size, study
from manual import of_runs, percent, publish
from stand_in import with_stand_in

import mfrare as mf

combustor = with_stand_in(mf.load_problem("combustor"), size([30, 20], [5, 4]))
# Errors are measured against the stand-in's own probability, so that its small bias does not count.
TRUTHS = REFERENCES | {"combustor": mf.lais(combustor, rng=0, samples=size(50_000, 100)).probability}
MFCE = {
    "`cross_entropy`": mf.cross_entropy,
    "`mfce`": mf.mfce,
    "selective `mfce`": partial(mf.mfce, selective=True),
}
LAIS = {"`lais`": mf.lais, "selective `lais`": partial(mf.lais, selective=True)}
CASES = {"heat": (mf.load_problem("heat"), MFCE, 200), "combustor": (combustor, MFCE, 100)}
CASES |= size({"darcy": (mf.load_problem("darcy"), LAIS, 20)}, {})

lines = []
for name, (problem, methods, seeds) in CASES.items():
    baseline = next(iter(methods))
    done = study(f"selective {name}", methods, {name: problem}, seeds, references={name: TRUTHS[name]})
    for row in done.table(baseline, building=False):
        band = f"{row.speed_up:.1f} ({row.speed_up_low:.1f} to {row.speed_up_high:.1f})"
        figures = f"{row.cost:,.0f}", percent(row.rmse), of_runs(row.coverage), of_runs(row.flagged)
        lines.append([name, row.method, seeds, *figures, "" if row.method == baseline else band])
publish("selective", ["Problem", "Method", "Seeds", "Cost", "Error", "Holds", "Flagged", "Speed-up"], lines)
