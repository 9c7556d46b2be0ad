"""Most of the plots that `mfrare.plots` offers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..results.curves import Curve
from ..results.result import Result
from ..study import Study
from ..study.comparison import Comparison
from .axes import bars, labelled, need, plain

_COST = "cost, in finest calls"
_MOST_BARS = 12


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the running estimate on the finest level, with its 95% interval, against cost.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.convergence(mf.lais(heat, rng=0))
    >>> ax.get_title()
    'Convergence, with the 95% interval'
    """
    finest = max((step.level for step in result.history), default=0)
    steps = [(s.cost, s.probability, s.cv) for s in result.history if s.level == finest and s.probability > 0]
    need(bool(steps), f"this {result.method} result has no running estimate")
    cost, probability, cv = np.transpose(steps)
    factor, ax = (
        np.exp(1.96 * np.minimum(cv, 3)),
        labelled(ax, _COST, "probability", "Convergence, with the 95% interval"),
    )
    ax.errorbar(
        cost, probability, [probability * (1 - 1 / factor), probability * (factor - 1)], fmt="o-", capsize=4
    )
    ax.set_yscale("log" if (probability * factor).max() > 5 * (probability / factor).min() else "linear")
    return ax


def emulator(result: Result, ax: Axes | None = None, *, number: int = 0) -> Axes:
    """Plot what the emulator of `estimate` predicted against what the finest level then gave.

    Each prediction was made before its call. The later half, which the answer leans on, is filled in.
    If several outputs can fail, `number` chooses among `Result.emulator_checks`.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=5)
    >>> ax = mf.plots.emulator(mf.estimate(problem, budget=20, rng=0))
    >>> ax.get_title()
    'The emulator against the calls'
    """
    need(
        number < len(result.emulator_checks), f"this {result.method} result has no such check of an emulator"
    )
    check = result.emulator_checks[number]
    ax = labelled(ax, "predicted before the call", plain(check.output), "The emulator against the calls")
    half = len(check.given) // 2
    ax.axline((check.threshold,) * 2, slope=1, color="0.6", linewidth=0.8)
    ax.axhline(check.threshold, color="0.6", linestyle="--", label="threshold")
    ax.scatter(
        check.predicted[:half],
        check.given[:half],
        s=16,
        facecolors="none",
        edgecolors="C0",
        label="earlier calls",
    )
    ax.scatter(check.predicted[half:], check.given[half:], s=16, color="C1", label="later calls")
    ax.locator_params(nbins=5)
    ax.legend()
    return ax


def cost_by_level(result: Result, ax: Axes | None = None) -> Axes:
    """Plot each level's cost, labelled with its number of calls.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.cost_by_level(mf.mfce(heat, rng=0))
    >>> ax.get_title()
    'Cost by level'
    """
    ax = labelled(ax, _COST, "", "Cost by level")
    calls = [f" {n:,} calls" for n in np.add(result.calls, result.gradient_calls)]
    bars(ax, list(result.levels), list(result.cost_by_level), calls)
    return ax


def thresholds(result: Result, ax: Axes | None = None) -> Axes:
    """Plot each step's intermediate threshold, coloured by level.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.thresholds(mf.mfce(heat, rng=0))
    >>> ax.get_title()
    'Thresholds by level'
    """
    need(
        len({step.threshold for step in result.history}) > 1,
        f"this {result.method} result has no intermediate thresholds",
    )
    ax = labelled(ax, "step", "threshold", "Thresholds by level")
    ax.axhline(result.threshold, color="0.6", linestyle="--", zorder=0)
    for level in sorted({step.level for step in result.history}):
        own = [(number, s.threshold) for number, s in enumerate(result.history, 1) if s.level == level]
        name = f"level {level}" if _is_system(result) else result.levels[level]
        ax.plot(*np.transpose(own), "o-", label=plain(name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def importance(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the largest importance factors, and the rest as one. A random field counts as a whole.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.importance(mf.form(heat, rng=0))
    >>> ax.get_title()
    'Importance factors'
    """
    need(bool(result.importance), "this result saw no failure, so it has no importance factors")
    factors = result.importance_by_field
    names = sorted(factors, key=lambda name: -factors[name])
    shares = [factors[name] for name in names]
    if len(names) > _MOST_BARS:
        kept = _MOST_BARS - 1
        names, shares = [*names[:kept], f"{len(names) - kept} others"], [*shares[:kept], sum(shares[kept:])]
    ax = labelled(ax, "share", "", "Importance factors")
    bars(ax, names, shares, [f" {share:.1%}" for share in shares])
    return ax


def sensitivity(result: Result, ax: Axes | None = None) -> Axes:
    """Plot how log P moves with the mean and the spread of the inputs that matter most, with 95% bars.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.sensitivity(mf.lais(heat, rng=0))
    >>> ax.get_title()
    'Sensitivities'
    """
    need(bool(result.sensitivities), f"this {result.method} result has no sensitivities")
    names = sorted(result.sensitivities, key=lambda name: -result.sensitivities[name].size)[:_MOST_BARS]
    shown, places = [result.sensitivities[name] for name in names], np.arange(len(names))
    ax = labelled(ax, "slope of log P", "", "Sensitivities")
    slopes = {
        "by the mean, in standard deviations": [(own.shift, own.shift_error) for own in shown],
        "by the log of the standard deviation": [(own.sd, own.sd_error) for own in shown],
    }
    for offset, (label, pairs) in zip((-0.2, 0.2), slopes.items(), strict=True):
        values, errors = np.transpose(pairs)
        ax.barh(places + offset, values, height=0.4, xerr=1.96 * errors, label=label)
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.set_yticks(places, [plain(name) for name in names])
    ax.set_ylim(max(len(names), 3) + 0.3, -0.5)
    ax.legend(loc="lower right", fontsize="small", frameon=False)
    return ax


def samples(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the last samples in the two directions of standard space that matter most.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.samples(mf.lais(heat, rng=0))
    >>> ax.get_title()
    'Samples in the subspace'
    """
    need(bool(result.projected_samples.size), f"this {result.method} result has no samples near failure")
    first, second, failed = result.projected_samples.T
    ax = labelled(
        ax, "leading direction (standard deviations)", "second direction", "Samples in the subspace"
    )
    for verdict, label, colour in (0, "safe", "C0"), (1, "failed", "C3"):
        ax.scatter(
            first[failed == verdict], second[failed == verdict], s=8, alpha=0.6, color=colour, label=label
        )
    ax.plot(0, 0, "k+", markersize=10, label="median input")
    ax.legend()
    return ax


def spectrum(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the eigenvalues of λH_LDT at each design point, from `sorm` or `lais`.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.spectrum(mf.sorm(heat, rng=0))
    >>> ax.get_title()
    'Curvature spectrum'
    """
    need(
        any(point.curvatures.size for point in result.design_points),
        f"this {result.method} result has no curvatures",
    )
    ax = labelled(ax, "rank", "eigenvalue of λH", "Curvature spectrum")
    ax.axhline(0, color="0.6", linewidth=0.8)
    for number, point in enumerate(result.design_points, 1):
        ax.plot(
            np.arange(len(point.curvatures)) + 1,
            point.curvatures,
            "o-",
            markersize=4,
            label=f"design point {number}",
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend()
    return ax


def exceedance(curve: Curve, ax: Axes | None = None) -> Axes:
    """Plot an exceedance curve, with its 95% band if it has one. Curves drawn on the same axes overlay.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.exceedance(mf.exceedance_curve(heat, [0.75, 1.0], rng=0))
    >>> ax.get_title()
    'Exceedance curve'
    """
    ax = labelled(ax, "threshold", f"probability of an output {curve.side} it", "Exceedance curve")
    order = [i for i in np.argsort(curve.thresholds) if curve.probabilities[i] > 0]
    style, label = "--" if curve.approximation else "-", curve.method.replace("_", " ")
    (line,) = ax.semilogy(curve.thresholds[order], curve.probabilities[order], style, marker=".", label=label)
    if not curve.approximation:
        low, high = curve.confidence_band()
        ax.fill_between(curve.thresholds[order], low[order], high[order], color=line.get_color(), alpha=0.25)
    ax.legend()
    return ax


def level_against_level(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot each cheap level's outputs against the finest's; filled points are those near failure.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> ax = mf.plots.level_against_level(heat.hierarchy.compare(heat, rng=0))
    >>> ax.get_title()
    'Level against level'
    """
    ax = labelled(ax, plain(comparison.levels[-1].name), "cheap level", "Level against level")
    usual, failing = comparison.outputs, comparison.outputs_near_failure
    for i, level in enumerate(comparison.levels[:-1]):
        ax.scatter(usual[-1], usual[i], s=14, facecolors="none", edgecolors=f"C{i}")
        ax.scatter(failing[-1], failing[i], s=14, color=f"C{i}", label=plain(level.name))
    ax.axline((comparison.threshold,) * 2, slope=1, color="0.6", linewidth=0.8)
    ax.axvline(comparison.threshold, color="0.6", linestyle="--", label="threshold")
    ax.legend()
    return ax


def error_against_cost(study: Study, problem: str, ax: Axes | None = None) -> Axes:
    """Plot each method's relative error on one of a study's problems, with bootstrap bands.

    Examples
    --------
    >>> import mfrare as mf
    >>> heat = mf.load_problem("heat")
    >>> study = mf.study.run({"mfce": mf.mfce}, {"heat": heat}, budgets=[200, 400], seeds=3)
    >>> ax = mf.plots.error_against_cost(study, "heat")
    >>> ax.get_title()
    'heat'
    """
    rows = sorted(
        (row for row in study.table() if row.problem == problem and row.runs), key=lambda row: row.cost
    )
    need(bool(rows), f"the study has no runs of {problem!r}")
    ax = labelled(ax, _COST, "relative RMSE", plain(problem))
    for number, method in enumerate(dict.fromkeys(record.method for record in study.records)):
        if own := [(row.cost, row.rmse, row.rmse_low, row.rmse_high) for row in rows if row.method == method]:
            cost, rmse, low, high = np.transpose(own)
            ax.errorbar(
                cost,
                rmse,
                np.maximum([rmse - low, high - rmse], 0),
                fmt="os^D"[number % 4] + "-",
                capsize=3,
                label=plain(method),
            )
    ax.set(xscale="log", yscale="log")
    for axis, text in (ax.xaxis, lambda x, _: f"{x:,.0f}"), (ax.yaxis, lambda y, _: f"{100 * y:g}%"):
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(axis.get_view_interval())) < 4 else (1,))
        )
        axis.set_major_formatter(FuncFormatter(text))
        axis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="small")
    return ax


def _is_system(result: Result) -> bool:
    return max(step.level for step in result.history) + 1 < len(result.levels)
