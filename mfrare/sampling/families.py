"""Turns a method's ``family=`` argument into the function that fits its proposals."""

from collections.abc import Callable, Mapping

import numpy as np

from .. import _checks
from .._types import Array
from ..evaluation.evaluator import Space
from .gaussian import Gaussian, fit_gaussian
from .physical import PhysicalFamily
from .proposal import Proposal

# Takes weighted points and the proposal that they came from.
Fit = Callable[[Array, Array, Proposal], Proposal]

_PER_INPUT = ("gaussian", "lognormal", "gamma")


def choose_family(
    family: str | Mapping[str, str], space: Space, floor: float, rng: np.random.Generator
) -> Fit:
    """Check the arguments and return the family's fit."""
    floor = _checks.number("variance_floor", floor, above=0)
    if isinstance(family, Mapping):
        by_input = {
            _checks.choice("each key of family", name, space.inputs.names): _checks.choice(
                "family", kind, _PER_INPUT
            )
            for name, kind in family.items()
        }
    else:
        by_input = dict.fromkeys(space.inputs.names, _checks.choice("family", family, _PER_INPUT))
    if set(by_input.values()) <= {"gaussian"}:
        return lambda u, log_weights, previous: fit_gaussian(
            u, log_weights, floor, previous.mean if isinstance(previous, Gaussian) else None
        )
    physical = PhysicalFamily(space, by_input, floor)
    return lambda u, log_weights, previous: physical.fit(u, log_weights)
