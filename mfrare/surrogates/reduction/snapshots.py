"""Full solves on a design, and the test of a reduced model on some of them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.types import Array
from ...errors import ConvergenceError
from ...evaluation.runner import evaluate_model
from ...problem.layout import Layout
from ...problem.model import Model
from ..protocol import validation_errors
from .affine import as_finite
from .newton import as_complex, as_real
from .projection import System, state_shape

# One snapshot in so many is held out for the test.
_HELD_OUT = 5
# A reduced model is poor if its error is this share of the outputs' standard deviation.
_POOR = 0.3


def snapshots(
    system: System, x: Array, given: ArrayLike | None, on_error: str, n_jobs: int | None
) -> tuple[Array, Array]:
    """Return the inputs and states of the solves that converged. They are made unless they are `given`."""
    shape = (len(x), *state_shape(system))
    if given is None:
        model = Model(_Flattened(system), name="snapshots", on_error=on_error)
        rows = as_complex(evaluate_model(model, x, n_jobs, None, Layout(length=2 * int(np.prod(shape[1:])))))
        solved = np.isfinite(rows).all(axis=1)
        if solved.sum() < 2:
            raise ConvergenceError(f"only {solved.sum()} of the {len(x)} snapshots converged")
        rows = rows[solved] if rows[solved].imag.any() else np.ascontiguousarray(rows[solved].real)
        return x[solved], rows.reshape(-1, *shape[1:])
    if (states := as_finite("states", given, len(shape))).shape != shape:
        raise ValueError(f"states must have shape {shape}, not {states.shape}")
    return x, states


def validated(build: Callable[[Array], Callable], x: Array, y: Array, name: str) -> dict[str, Any]:
    """Test a model that is built from some rows alone on the others, and warn if it is poor."""
    held_out = np.random.default_rng(0).permutation(len(x)) % _HELD_OUT == 0
    errors = build(~held_out)(x[held_out]) - y[held_out]
    solved = np.isfinite(errors).reshape(len(errors), -1).all(axis=1)
    spread = np.sqrt(np.mean(y.var(axis=0)))
    error = np.sqrt(np.mean(errors[solved] ** 2)) if solved.any() else np.inf
    if error > _POOR * spread and not np.allclose(y, y[0], rtol=1e-9, atol=0):
        warnings.warn(
            f"{name} is poor: on snapshots that it had not seen, its error is {error:.3g}, and the outputs' "
            f"standard deviation is {spread:.3g}. Give it more snapshots or more modes.",
            stacklevel=4,
        )
    return validation_errors(np.where(np.isfinite(errors), errors, np.inf))


class _Flattened:
    """A system's state as one row of real numbers, which is all that a model can return."""

    def __init__(self, system: System) -> None:
        self._system = system

    def __call__(self, x: Array) -> Array:
        return as_real(self._system.solve(x).ravel())
