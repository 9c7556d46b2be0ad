"""A pyMOR model's output and its derivative as functions of one flat input vector."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NoReturn

import numpy as np
from pymor.core.logger import log_levels
from pymor.models.interface import Model
from pymor.parameters.base import Mu

from ..common import checks
from ..common.outputs import output_count
from ..common.types import Array, Outputs
from .connection import Connection


def quiet() -> AbstractContextManager:
    """Silence pyMOR's ten lines a solve, in whichever process runs it."""
    # The line search warns whenever Newton's method has reached rounding error. A real failure raises.
    return log_levels({"pymor": "WARNING", "pymor.algorithms.line_search": "ERROR"})


class PymorOutput(Connection):
    """One or all outputs of a pyMOR model. The inputs are its parameters, flattened in the order given."""

    def __init__(
        self, model: Any, parameters: Sequence[str] | None, output: int | None, outputs: Outputs
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"expected a pyMOR model, not {type(model).__name__}")
        if not model.dim_output:
            raise ValueError("the pyMOR model has no output_functional")
        if output is None and outputs is None and model.dim_output > 1:
            raise ValueError(
                f"the pyMOR model has {model.dim_output} outputs; choose one with output=, or take all "
                "with outputs="
            )
        names = sorted(model.parameters) if parameters is None else list(parameters)
        if sorted(names) != sorted(model.parameters):
            raise ValueError(f"parameters must name each of {sorted(model.parameters)} once")
        index = checks.count("output", output or 0, 0, model.dim_output - 1)
        self.model, self.outputs = model, outputs
        self.rows = list(range(model.dim_output)) if output is None else [index]
        self.history = output_count(outputs) != len(self.rows)
        if self.history and (output_count(outputs) % len(self.rows) or not hasattr(model, "time_stepper")):
            raise ValueError(f"outputs counts {output_count(outputs)}, but the model gives {len(self.rows)}")
        self.keys = [(name, i) for name in names for i in range(model.parameters[name])]
        if hasattr(model, "time_stepper") and not self.history:
            self.remark = _last_step(model, len(self.rows))

    def mu(self, x: Array) -> Mu:
        """Return the parameter values for one input."""
        if len(x) != len(self.keys):
            raise ValueError(f"the pyMOR model takes {len(self.keys)} numbers, not {len(x)}")
        return Mu({name: x[[key[0] == name for key in self.keys]] for name in self.model.parameters})

    def __call__(self, x: Array) -> Array:
        """Solve, and return the outputs."""
        with quiet():
            return self._picked(self.model.output(self.mu(x)))

    def gradient(self, x: Array) -> Array:
        """Return the output's derivative by each input."""
        with quiet():
            derivatives = self.model.output_d_mu(self.mu(x))
        return np.stack([self._picked(derivatives[key]) for key in self.keys], axis=-1)

    def _picked(self, by_step: Array) -> Array:
        wanted = by_step[self.rows].ravel() if self.history else by_step[self.rows, -1]
        return wanted[0] if self.outputs is None else wanted

    def fingerprint_parts(self) -> NoReturn:
        """Refuse, since nothing of it can be compared from one run to the next."""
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


def _last_step(model: Any, outputs: int) -> str:
    steps = model.num_values or (getattr(model.time_stepper, "nt", None) or -1) + 1
    count = steps * outputs or "<the number of outputs times that of the steps>"
    return (
        f"The pyMOR model's output is taken at its last step alone, at t = {model.T:g}. For failure at any "
        f"step, ask for the whole history with from_pymor(..., outputs={count})."
    )
