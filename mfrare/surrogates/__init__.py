"""Cheap levels built from an expensive model: reduced models, data fits and plug-ins."""

from .datafit import data_fit, grid_interpolant, regressor, scattered_interpolant
from .designs import failure_design, grid_design, sobol_design
from .pod import pod, pod_deim
from .protocol import Builder, Surrogate, build, builders
from .samples import Samples
from .semilinear import SemilinearSystem
from .tables import read_samples

__all__ = [
    "Builder",
    "Samples",
    "SemilinearSystem",
    "Surrogate",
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
