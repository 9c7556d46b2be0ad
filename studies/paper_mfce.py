"""The experiments of Peherstorfer, Kramer and Willcox (2018), with the published settings and with ours."""

from functools import partial

from cases import REFERENCES
from common import FIRST_SEED, save, size, study
from figures import curves, panels, with_legend
from manual import of_runs, percent, publish
from stand_in import with_stand_in

import mfrare as mf

# The paper's least variance, 0.001, as a share of the prior's largest.
HEAT_FLOOR, COMBUSTOR_FLOOR = 0.001 / 0.1, 0.001 / 0.006
FAMILIES = {"wall_temperature": "gamma", "inlet_temperature": "gamma", "fuel": "lognormal"}


def methods(floor: float, family: str | dict[str, str] = "gaussian") -> dict[str, partial]:
    """Return both methods as published, and with our defaults."""
    published = {"variance_floor": floor, "family": family, "min_step": 0.01, "update": "plain"}
    return {
        "CE, published": partial(mf.cross_entropy, **published, safeguards=False),
        "MFCE, published": partial(
            mf.mfce, **published, safeguards=False, hand_on="sampled", skip_levels=False
        ),
        "CE, ours": partial(mf.cross_entropy),
        "MFCE, ours": partial(mf.mfce),
    }


def redraw(
    figure: str, cases: dict[str, tuple[mf.Problem, dict[str, partial], list[int]]], truths: dict[str, float]
) -> None:
    """Plot error against the cost of the density and against the whole cost, and one run's thresholds."""
    axes, lines = panels(3, len(cases)), []
    for (density, whole, steps), (name, (problem, compared, sizes)) in zip(
        axes.T, cases.items(), strict=True
    ):
        rows = study(
            f"mfce {name}",
            compared,
            {name: problem},
            30,
            "CE, published",
            budgets=sizes,
            references={name: truths[name]},
        ).table("CE, published", building=False)
        curves(density, rows, lambda row: row.cost - row.budget, xlabel="cost of the density", title=name)
        curves(whole, rows, lambda row: row.cost, xlabel="whole cost, in finest calls")
        mf.plots.thresholds(compared["MFCE, published"](problem, rng=FIRST_SEED, samples=sizes[-1]), steps)
        steps.set_title("one run of MFCE, published", fontsize="medium")
        steps.legend(fontsize="x-small")
        for row in (row for row in rows if row.budget == size(10_000, sizes[-1])):
            by_level = ", ".join(f"{calls / row.budget:.0f}" for calls in row.calls)
            lines.append(
                [
                    name,
                    row.method,
                    by_level,
                    f"{row.cost:,.0f}",
                    percent(row.rmse),
                    f"{float(f'{row.speed_up:.2g}'):g}",
                ]
            )
    save(with_legend(axes), figure)
    publish(figure, ["Problem", "Method", "Steps on each level", "Cost", "Error", "Speed-up"], lines)


def on_levels(problem: mf.Problem, levels: list[int], rng: int) -> mf.Result:
    """Run our method on the chosen levels only."""
    chosen = mf.FidelityHierarchy([problem.hierarchy[level] for level in levels])
    return mf.mfce(problem.with_model(chosen), rng=rng, skip_levels=False)


# Figures 1 to 4.
THRESHOLDS = size({"heat": 0.75, "heat at 0.95": 0.95, "heat at 1.14": 1.14}, {"heat": 0.75})
heats = {name: mf.load_problem("heat", threshold=threshold) for name, threshold in THRESHOLDS.items()}
sizes = size([1000, 10_000, 100_000], [300])
redraw("mfce_heat", {name: (heat, methods(HEAT_FLOOR), sizes) for name, heat in heats.items()}, REFERENCES)

# The speed-up at equal error needs many seeds, since the published weights are heavy-tailed.
compared = methods(HEAT_FLOOR) | {
    "MFCE, ours, all levels": partial(mf.mfce, skip_levels=False),
    "MFCE, ours, levels 0, 2 and 5": partial(on_levels, levels=[0, 2, 5]),
}
done = study("mfce speed-up", compared, {"heat": heats["heat"]}, 500, "CE, ours")
lines = []
for over_published, over_ours in zip(
    done.table("CE, published", building=False), done.table("CE, ours", building=False), strict=True
):
    row = over_published if "published" in over_ours.method else over_ours
    band = f"{row.speed_up:.1f} ({row.speed_up_low:.1f} to {row.speed_up_high:.1f})"
    figures = f"{row.cost:,.0f}", percent(row.rmse), of_runs(row.coverage), of_runs(row.flagged)
    lines.append([row.method, *figures, band if "MFCE" in row.method else ""])
publish("mfce speed-up", ["Method", "Cost", "Error", "Holds", "Flagged", "Speed-up over its own CE"], lines)

# Figures 6 to 9.
two = with_stand_in(mf.load_problem("combustor", interpolant="linear"), size([30, 20], [5, 4]))
compared, sizes = methods(COMBUSTOR_FLOOR), size([100, 500, 1000, 5000, 10_000], [100])
cases = {
    "combustor": (two, compared, sizes),
    "combustor at 2043": (two.with_threshold(2043), compared, sizes),
}
five = with_stand_in(mf.load_problem("combustor", inputs=5), size([12, 8, 3, 3, 2], [4, 2, 2, 2, 2]))
cases["combustor with 5 inputs"] = (
    five,
    methods(COMBUSTOR_FLOOR, FAMILIES),
    size([5000, 10_000, 50_000], [100]),
)
# Errors are measured against the stand-in's own probability, so that its small bias does not count.
truths = {
    name: mf.lais(case[0], rng=0, samples=size(50_000, 100)).probability for name, case in cases.items()
}
print(
    "the stand-ins' probabilities, as shares of the true ones:",
    [p / REFERENCES[n] for n, p in truths.items()],
)
redraw("mfce_combustor", cases, truths)
