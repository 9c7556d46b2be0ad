"""Rate functions of large deviation theory, and the LDT optimiser for each."""

from .ldt.rates import ExponentialRate, FieldRate, GaussianRate, LegendreRate, RateFunction
from .methods.rate_optimum import RateOptimum, optimise

__all__ = [
    "ExponentialRate",
    "FieldRate",
    "GaussianRate",
    "LegendreRate",
    "RateFunction",
    "RateOptimum",
    "optimise",
]
