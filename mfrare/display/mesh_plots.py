"""The plots of meshes and of random fields."""

import numpy as np
from matplotlib.axes import Axes

from ..problem.inputs.fields import KarhunenLoeve
from ..results.result import Result
from .axes import labelled, need, plain

# The probability's axis is logarithmic if the meshes differ by more than this factor.
_WIDE = 5
_CONTOURS = 20


def mesh_convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the probability against the size of the mesh, and its limit if that is known.

    The bars are the 95% intervals of the ratios. The band is the finest mesh's own, which all share.

    Examples
    --------
    >>> import mfrare as mf
    >>> ax = mf.plots.mesh_convergence(mf.estimate(mf.load_problem("heat"), budget=10, rng=0))
    >>> ax.get_title()
    'Probability against mesh size'
    """
    known = [
        (own.mesh_size, own.ratio, *own.ratio_interval) for own in result.by_level if own and own.mesh_size
    ]
    need(len(known) > 1, f"this {result.method} result has no probabilities on several meshes")
    ax = labelled(ax, "mesh size, over the finest's", "probability", "Probability against mesh size")
    ax.axhspan(*result.confidence_interval(), color="0.88", label="the finest mesh's interval")
    shown = {"each mesh": (known, "o-")}
    if limit := result.mesh_limit:
        shown[f"limit, at order {limit.order:.2g}"] = [(0, limit.ratio, *limit.ratio_interval)], "D"
    for label, (rows, style) in shown.items():
        sizes, (best, low, high) = np.transpose(rows)[0], result.probability * np.transpose(rows)[1:]
        ax.errorbar(sizes, best, [best - low, high - best], fmt=style, capsize=4, label=label)
    ratios = [row[1] for row in known]
    ax.set_yscale("log" if max(ratios) > _WIDE * min(ratios) else "linear")
    ax.legend()
    return ax


def field(
    result: Result,
    expansion: KarhunenLoeve,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    number: int = 0,
) -> Axes:
    """Plot a random field on a line or a plane as it is at a design point: the likeliest one that fails.

    Parameters
    ----------
    result : Result
    expansion : KarhunenLoeve
        The field, which is drawn at its `points`. Use its `at` for others.
    ax : Axes, optional
    name : str, optional
        Its name among the inputs, if those have several fields.
    number : int
        Which of the `Result.design_points`.

    Examples
    --------
    >>> import numpy as np
    >>> import mfrare as mf
    >>> soil = mf.KarhunenLoeve(np.linspace(0, 1, 50), lambda r: np.exp(-r**2), terms=3)
    >>> result = mf.form(mf.Problem(lambda x: soil(x)[0], soil.inputs, above=3), rng=0)
    >>> mf.plots.field(result, soil).get_title()
    'The field at the design point'
    """
    need(number < len(result.design_points), f"this {result.method} result has no such design point")
    if name is None and len(result.fields) == 1:
        (name,) = result.fields
    need(name in (result.fields or [None]), f"name must be one of the inputs' fields, {[*result.fields]}")
    coefficients = result.design_points[number].physical[slice(*result.fields[name]) if name else slice(None)]
    need(
        len(coefficients) == len(expansion.modes),
        f"the field has {len(expansion.modes)} terms, but the inputs give it {len(coefficients)}",
    )
    values, places = expansion(coefficients), expansion.points.reshape(len(expansion.points), -1).T
    need(len(places) < 3, "a field in space has no picture; give it a plane's coordinates")
    label = plain(name or "field")
    ax = labelled(ax, "x", label if len(places) == 1 else "y", "The field at the design point")
    if len(places) == 1:
        order = np.argsort(places[0])
        ax.plot(places[0, order], expansion.mean[order], "--", color="0.6", label="mean")
        ax.plot(places[0, order], values[order], label="at the design point")
        ax.legend()
    else:
        ax.figure.colorbar(ax.tricontourf(places[0], places[1], values, levels=_CONTOURS), ax=ax, label=label)
        ax.set_aspect("equal")
    return ax
