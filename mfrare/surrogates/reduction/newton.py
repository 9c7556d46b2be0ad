"""Damped Newton iteration on a batch of systems, and the derivative of an output through them."""

from collections.abc import Callable

import numpy as np

from ...common.types import Array

# Each takes a row of unknowns and a row of inputs for every system.
Batched = Callable[[Array, Array], Array]

_MOST_STEPS, _HALVINGS, _TOLERANCE = 60, 20, 1e-9


def newton(residual: Batched, step: Batched, start: Array, x: Array) -> Array:
    """Solve every system from its `start`. Rows that do not converge come back as NaN."""
    states, solved = start.copy(), np.full_like(start, np.nan)
    active = np.arange(len(x))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            update = step(states[active], x[active])
            size = np.abs(update).max(axis=1)
            done = size <= _TOLERANCE * np.abs(states[active]).max(axis=1)
            solved[active[done]] = states[active[done]] + update[done]
            going = ~done & np.isfinite(size)
            active, update = active[going], update[going]
            if not len(active):
                break
            before = np.linalg.norm(residual(states[active], x[active]), axis=1)
            worse = np.arange(len(active))
            for _ in range(_HALVINGS):
                after = residual(states[active[worse]] + update[worse], x[active[worse]])
                worse = worse[~(np.linalg.norm(after, axis=1) <= before[worse])]
                if not len(worse):
                    break
                update[worse] /= 2
            states[active] += update
    return solved


def as_real(rows: Array) -> Array:
    """Return the real parts of rows, followed by the imaginary ones."""
    return np.concatenate([rows.real, rows.imag], axis=-1)


def as_complex(rows: Array) -> Array:
    """Undo `as_real`."""
    real, imaginary = np.split(rows, 2, axis=-1)
    return real + 1j * imaginary


def output_gradient(
    residual: Batched, output: Batched, solve: Callable[[Array], Array], states: Array, x: Array, scale: Array
) -> Array:
    """Differentiate by the implicit function theorem, with no further nonlinear solve.

    `solve` applies the inverse Jacobian to rows. Partial derivatives are central differences over
    a small share of each input's `scale`.
    """
    gradient = np.zeros((*output(states, x).shape, x.shape[1]))
    for j in np.flatnonzero(scale).tolist():
        shift = 1e-5 * scale[j] * np.eye(1, x.shape[1], j)
        change = solve(residual(states, x - shift) - residual(states, x + shift)) / 2
        rise = output(states + change, x + shift) - output(states - change, x - shift)
        gradient[..., j] = rise / (2 * shift[0, j])
    return gradient
