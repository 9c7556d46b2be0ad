"""The picture of a fragility curve."""

import numpy as np
from matplotlib.axes import Axes

from ..results.fragility import Fragility
from .axes import labelled, plain

# The curve is drawn through so many values.
_POINTS = 200


def fragility(curve: Fragility, ax: Axes | None = None, *, log: bool = True) -> Axes:
    """Plot a fragility curve, its 95% band and its lognormal fit. Without `log`, the axis runs from 0 to 1.

    Examples
    --------
    >>> import mfrare as mf
    >>> from scipy import stats
    >>> problem = mf.Problem(sum, mf.Inputs({"wave": stats.norm(), "tide": 0.0}), above=4)
    >>> ax = mf.plots.fragility(mf.fragility(problem, "tide", [1, 5], budget=30, rng=0))
    >>> ax.get_title()
    'Fragility curve'
    """
    ax = labelled(ax, plain(curve.name), "probability of failure", "Fragility curve")
    fine = curve.at(np.linspace(curve.values.min(), curve.values.max(), _POINTS))
    (low, high), seen = fine.confidence_band(), fine.probabilities > 0
    (line,) = ax.plot(fine.values[seen], fine.probabilities[seen], label="estimate")
    ax.fill_between(
        fine.values, low, high, where=low > 0, color=line.get_color(), alpha=0.25, label="95% band"
    )
    if curve.fit:
        ax.plot(
            fine.values[seen],
            curve.fit(fine.values[seen]),
            "--",
            color="0.3",
            linewidth=1,
            label="lognormal fit",
        )
    ax.set_yscale("log" if log and seen.any() else "linear")
    ax.legend()
    return ax
