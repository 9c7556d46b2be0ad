"""A result as one self-contained HTML page, which an engineer can file."""

import base64
import io
import math
from collections.abc import Callable
from functools import partial
from html import escape
from typing import TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.account import cost_table
from ..results.fragility import Fragility
from ..results.levels import ratio_table
from ..results.result import Result
from ..results.summary import sensitivity_table
from . import plots
from .fragility_plot import fragility
from .mesh_plots import mesh_convergence
from .text import Facts, Table, html_facts, html_list, html_table, html_warnings

Answer = TypeVar("Answer", Result, Fragility)

# A table with more rows than this is folded, so that the page stays short.
_LONG_TABLE = 25
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 2px solid #ddd }
h1, li, p, .facts td { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
td, th { padding: .25rem 1rem .25rem 0; border-bottom: 1px solid #ddd; vertical-align: top }
.facts td:first-child { min-width: 6.5rem; color: #555 }
.wide { overflow-x: auto }
.wide td { max-width: min(24rem, 35vw); overflow-wrap: break-word }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1.5rem }
img { width: 100% }
pre { background: #f5f5f5; padding: .5rem; font-size: .85rem }
summary { cursor: pointer; color: #246 }
@media print { h2 { break-after: avoid } img, tr { break-inside: avoid } .wide { overflow: visible } }
"""


def page(result: Result | Fragility, title: str) -> str:
    """Return a page with the answer, what it rests on, the inputs, the design points and the cost.

    That of a fragility curve has its table and its plots. The page loads nothing from elsewhere, and has no
    script. All names and messages stay text.

    Examples
    --------
    >>> import mfrare as mf
    >>> from mfrare.report import page
    >>> html = page(mf.form(mf.load_problem("heat"), rng=0), "The rod")
    >>> "<h1>Failure probability of The rod</h1>" in html
    True
    """
    sections = _of_a_curve(result) if isinstance(result, Fragility) else _of_a_result(result)
    body = "".join(
        f"<section><h2>{heading}</h2>{html}</section>" for heading, html in sections.items() if html
    )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>"
        f"<h1>Failure probability of {escape(title)}</h1><main>{body}</main></body></html>\n"
    )


def _of_a_result(result: Result) -> dict[str, str]:
    return {
        "The answer": _answer(result),
        "What the answer rests on": _basis(result),
        "The inputs": _inputs(result),
        "Design points": _design_points(result),
        "What matters most": _sensitivities(result),
        "Levels and cost": _levels(result),
        "How the levels differ": _convergence(result),
        "Notes": html_list([note for note in result.notes if note != result.basis]),
        "The run": _provenance(
            result, [("method", result.method), ("clock time", f"{result.seconds:,.1f} s")]
        ),
    }


def _of_a_curve(curve: Fragility) -> dict[str, str]:
    pictures = _pictures(curve, fragility, partial(fragility, log=False))
    return {
        "The answer": _answer(curve) + pictures + _table(curve.table()),
        "The inputs": _inputs(curve)
        + _paragraph(f"The distribution of {curve.name} plays no part in the curve."),
        "Levels and cost": _table(cost_table(curve)),
        "Notes": html_list(curve.notes),
        "The run": _provenance(curve, [("method", "fragility")]),
    }


def _answer(result: Result | Fragility) -> str:
    verdict = html_warnings(result.warnings) or _paragraph("The run saw no reason to doubt this answer.")
    return verdict + _facts(result.headline())


def _basis(result: Result) -> str:
    checks = [partial(plots.emulator, number=number) for number in range(len(result.emulator_checks))]
    return _paragraph(result.basis) + _pictures(
        result, *checks, plots.convergence, plots.samples, plots.thresholds
    )


def _inputs(result: Result | Fragility) -> str:
    if result.provenance is None:
        return ""
    given = result.provenance.inputs
    rows = [[row.name, row.distribution, _figure(row.mean), _figure(row.sd)] for row in given]
    count = len(result.importance) if isinstance(result, Result) else result.input_count
    left_out = count - sum(row.count for row in given)
    return (
        _table([["input", "distribution", "mean", "sd"], *rows], text_columns=2)
        + _paragraph(f"{left_out:,} further inputs are not listed." if left_out > 0 else "")
        + _paragraph(result.provenance.dependence)
    )


def _design_points(result: Result) -> str:
    if not (points := result.design_points):
        return ""
    header = ["", *(f"point {number}" for number in range(1, len(points) + 1))]
    rows = [
        ["share of the probability", *(f"{point.share:.1%}" for point in points)],
        ["reliability index", *(f"{point.reliability_index:.3f}" for point in points)],
    ]
    values = [
        [name, *(_figure(point.physical[i]) for point in points)]
        for i, name in enumerate(points[0].importance)
    ]
    found = "One failure region was" if len(points) == 1 else f"{len(points)} failure regions were"
    return (
        _paragraph(f"{found} found. A region's design point is its likeliest input.")
        + _table([header, *rows])
        + _table([["input", *header[1:]], *values])
        + _pictures(result, plots.spectrum)
    )


def _sensitivities(result: Result) -> str:
    pictures = _pictures(result, plots.importance, plots.sensitivity)
    if not result.sensitivities:
        return pictures
    meaning = (
        "The table says how the probability moves with each input's distribution. A slope of −20 by the log "
        "mean says that a mean 1% higher lowers it by about 20%. The last column is for a shift of one "
        "standard deviation."
    )
    return (
        pictures
        + _paragraph(meaning)
        + _table(sensitivity_table(result.sensitivities, len(result.sensitivities)))
    )


def _levels(result: Result) -> str:
    header, *rows = cost_table(result)
    each = [f"{cost:.3g}" if cost else "free" for cost in result.level_costs]
    table = [
        [header[0], "cost a call", *header[1:]],
        *([row[0], own, *row[1:]] for row, own in zip(rows, each, strict=True)),
    ]
    total = _paragraph(f"The whole cost is that of {result.cost:,.1f} finest calls.")
    return _table(table) + total + (_pictures(result, plots.cost_by_level) if len(rows) > 1 else "")


def _convergence(result: Result) -> str:
    if not (table := ratio_table(result.by_level)):
        return ""
    text = "The answer and its interval are for the finest level."
    if limit := result.mesh_limit:
        low, high = limit.probability_interval
        text += (
            f" On a mesh of size zero, the probability would be {limit.probability:.3e} ({low:.3e} to "
            f"{high:.3e}). Its grid convergence index is {limit.convergence_index:.1%}."
        )
    return _paragraph(text) + _table(table) + _pictures(result, mesh_convergence)


def _provenance(result: Result | Fragility, facts: list[tuple[str, str]]) -> str:
    if own := result.provenance:
        seed = "a generator that the caller gave" if own.seed is None else str(own.seed)
        date = own.date.replace("T", " ").replace("+00:00", " UTC")
        facts += [("seed", seed), ("mfrare version", own.version), ("date", date)]
    return _facts(facts)


def _pictures(result: Answer, *drawings: Callable[[Answer, Axes], Axes]) -> str:
    images = []
    for draw in drawings:
        figure, png = Figure(figsize=(5.5, 3.8), layout="constrained"), io.BytesIO()
        try:
            ax = draw(result, figure.subplots())
        except ValueError:  # this method has nothing of the kind to show
            continue
        figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
        images.append(f'<img alt="{escape(ax.get_title())}" src="{source}">')
    return f'<div class="plots">{"".join(images)}</div>' if images else ""


def _table(rows: Table, text_columns: int = 1) -> str:
    table = f'<div class="wide">{html_table(rows, text_columns)}</div>'
    if len(rows) <= _LONG_TABLE:
        return table
    return f"<details><summary>Show all {len(rows) - 1:,} rows</summary>{table}</details>"


def _facts(facts: Facts) -> str:
    return f'<div class="facts">{html_facts(facts)}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def _figure(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.6g}"
