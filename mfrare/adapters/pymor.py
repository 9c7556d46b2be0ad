"""A pyMOR model's output and its derivative as functions of one flat input vector."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NoReturn

import numpy as np
from pymor.core.logger import log_levels
from pymor.models.interface import Model
from pymor.parameters.base import Mu

from .. import _checks
from .._types import Array


def quiet() -> AbstractContextManager:
    """Silence pyMOR's ten lines a solve, in whichever process runs it."""
    return log_levels({"pymor": "WARNING"})


class PymorOutput:
    """One output of a pyMOR model. The inputs are its parameters, flattened in the order given."""

    def __init__(self, model: Any, parameters: Sequence[str] | None, output: int | None) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"expected a pyMOR model, not {type(model).__name__}")
        if not model.dim_output:
            raise ValueError("the pyMOR model has no output_functional")
        if output is None and model.dim_output > 1:
            raise ValueError(f"the pyMOR model has {model.dim_output} outputs; choose one with output=")
        names = sorted(model.parameters) if parameters is None else list(parameters)
        if sorted(names) != sorted(model.parameters):
            raise ValueError(f"parameters must name each of {sorted(model.parameters)} once")
        self.model, self.index = model, _checks.count("output", output or 0, 0, model.dim_output - 1)
        self.keys = [(name, i) for name in names for i in range(model.parameters[name])]

    def mu(self, x: Array) -> Mu:
        """Return the parameter values for one input."""
        if len(x) != len(self.keys):
            raise ValueError(f"the pyMOR model takes {len(self.keys)} numbers, not {len(x)}")
        return Mu({name: x[[key[0] == name for key in self.keys]] for name in self.model.parameters})

    def __call__(self, x: Array) -> float:
        """Solve, and return the output; the last time step's if there are several."""
        with quiet():
            return float(self.model.output(self.mu(x))[self.index, -1])

    def gradient(self, x: Array) -> Array:
        """Return the output's derivative by each input."""
        with quiet():
            derivatives = self.model.output_d_mu(self.mu(x))
        return np.array([derivatives[key][self.index, -1] for key in self.keys])

    def _identity(self) -> NoReturn:
        raise TypeError("pyMOR's objects differ from one process to the next")

    def has_gradient(self) -> bool:
        """Whether `output_d_mu` will work, as far as can be told without a solve."""
        model = self.model
        if not (hasattr(model, "output_d_mu_use_adjoint") and model.operator.linear):
            return False
        try:
            for operator in (model.operator, model.rhs, model.output_functional):
                for key in self.keys:
                    operator.d_mu(*key)
        except (NotImplementedError, ValueError):
            return False
        return True
