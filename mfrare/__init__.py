"""Multifidelity estimation of rare-event probabilities for expensive simulators."""

from importlib import import_module
from types import ModuleType

from . import rates, study, surrogates
from .common.version import VERSION
from .errors import ConvergenceError, ModelError, RunsNeeded, StoreError, UnreliableEstimateWarning
from .estimator.questions.curve import exceedance_curve
from .estimator.questions.design.question import design
from .estimator.questions.estimate import estimate
from .estimator.questions.fragility import fragility
from .estimator.questions.quantile import quantile
from .methods.form import form
from .methods.ice import ice, icered
from .methods.lais import lais, lsis
from .methods.ldt_path import ldt_path
from .methods.mfce import cross_entropy, mfce
from .methods.monte_carlo import monte_carlo
from .methods.rein import rein
from .methods.sorm import sorm
from .methods.subset_simulation import subset_simulation
from .problem.evidence import Measured, Survived
from .problem.hierarchy import FidelityHierarchy
from .problem.inputs import Inputs
from .problem.inputs.conditional import Conditional
from .problem.inputs.families import distribution
from .problem.inputs.fields import KarhunenLoeve
from .problem.model import Model
from .problem.problem import Problem
from .problem.registry import load_problem
from .problem.system import System
from .results.account import Account
from .results.curves import Curve, Quantile
from .results.design import Design
from .results.fragility import Fragility, HazardIntegral, LognormalFit
from .results.levels import LevelRatio, MeshLimit
from .results.parts import DesignPoint, EmulatorCheck, Step
from .results.provenance import Provenance
from .results.result import Result
from .results.sensitivity import Sensitivity
from .study.comparison import Comparison
from .study.gradient_check import GradientCheck, check_gradient

__version__ = VERSION

__all__ = [
    "Account",
    "Comparison",
    "Conditional",
    "ConvergenceError",
    "Curve",
    "Design",
    "DesignPoint",
    "EmulatorCheck",
    "FidelityHierarchy",
    "Fragility",
    "GradientCheck",
    "HazardIntegral",
    "Inputs",
    "KarhunenLoeve",
    "LevelRatio",
    "LognormalFit",
    "Measured",
    "MeshLimit",
    "Model",
    "ModelError",
    "Problem",
    "Provenance",
    "Quantile",
    "Result",
    "RunsNeeded",
    "Sensitivity",
    "Step",
    "StoreError",
    "Survived",
    "System",
    "UnreliableEstimateWarning",
    "check_gradient",
    "cross_entropy",
    "design",
    "distribution",
    "estimate",
    "exceedance_curve",
    "form",
    "fragility",
    "ice",
    "icered",
    "lais",
    "ldt_path",
    "load_problem",
    "lsis",
    "mfce",
    "monte_carlo",
    "quantile",
    "rates",
    "rein",
    "sorm",
    "study",
    "subset_simulation",
    "surrogates",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to load, so mfrare.plots is imported on first use.
    if name == "plots":
        return import_module(f"{__name__}.plots")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
