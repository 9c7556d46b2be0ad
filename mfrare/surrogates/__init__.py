"""Cheap levels built from an expensive model: reduced models, data fits and plug-ins."""

from .datafit import data_fit, grid_interpolant, regressor, scattered_interpolant
from .designs import failure_design, grid_design, sobol_design
from .protocol import Builder, Surrogate, build, builders
from .reduction.adaptive import Reducible, adaptive_hierarchy
from .reduction.pod import pod, pod_deim
from .reduction.semilinear import SemilinearSystem
from .reduction.transient import TransientSystem
from .samples import Samples
from .tables import read_samples

__all__ = [
    "Builder",
    "Reducible",
    "Samples",
    "SemilinearSystem",
    "Surrogate",
    "TransientSystem",
    "adaptive_hierarchy",
    "build",
    "builders",
    "data_fit",
    "failure_design",
    "grid_design",
    "grid_interpolant",
    "pod",
    "pod_deim",
    "read_samples",
    "regressor",
    "scattered_interpolant",
    "sobol_design",
]
