"""Pictures of results. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .display.fragility_plot import fragility
from .display.mesh_plots import field, mesh_convergence
from .display.plots import (
    convergence,
    cost_by_level,
    emulator,
    error_against_cost,
    exceedance,
    importance,
    level_against_level,
    samples,
    sensitivity,
    spectrum,
    thresholds,
)

__all__ = [
    "convergence",
    "cost_by_level",
    "emulator",
    "error_against_cost",
    "exceedance",
    "field",
    "fragility",
    "importance",
    "level_against_level",
    "mesh_convergence",
    "samples",
    "sensitivity",
    "spectrum",
    "thresholds",
]
