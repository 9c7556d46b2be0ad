"""Multifidelity estimation of rare-event probabilities for expensive simulators."""

from . import surrogates
from .comparison import Comparison
from .errors import ConvergenceError, ModelError, UnreliableEstimateWarning
from .methods.form import form
from .methods.lais import lais, lsis
from .methods.mfce import cross_entropy, mfce
from .methods.monte_carlo import monte_carlo
from .problem.fields import KarhunenLoeve
from .problem.hierarchy import FidelityHierarchy
from .problem.inputs import Inputs
from .problem.model import Model
from .problem.problem import Problem
from .problem.registry import load_problem
from .result import DesignPoint, Result, Step

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "ConvergenceError",
    "DesignPoint",
    "FidelityHierarchy",
    "Inputs",
    "KarhunenLoeve",
    "Model",
    "ModelError",
    "Problem",
    "Result",
    "Step",
    "UnreliableEstimateWarning",
    "cross_entropy",
    "form",
    "lais",
    "load_problem",
    "lsis",
    "mfce",
    "monte_carlo",
    "surrogates",
]
