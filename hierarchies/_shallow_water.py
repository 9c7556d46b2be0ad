"""Viscous shallow water on a staggered grid with classical RK4, and its discrete adjoint.

A state has two rows: the surface elevation η in the cells (its last entry unused), and the velocity u
on the faces. `depth` holds the still-water depth in the same layout, and `inverse` the reciprocal
widths of the cells and of the gaps between their centres.
"""

import numba
import numpy as np
from numpy import ndarray

GRAVITY, VISCOSITY = 9.81, 100.0
RK4_NODES, RK4_WEIGHTS = (0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@compiled
def _rate(state: ndarray, depth: ndarray, inverse: ndarray, out: ndarray, work: ndarray) -> None:
    """η_t = −(hu)_x and u_t = −(u²/2 + gη)_x + (ε/h)(h u_x)_x, with walls at both ends."""
    eta, u, n = state[0], state[1], state.shape[1] - 1
    h, flux, head, stress = work[0], work[1], work[2], work[3]
    for i in range(n - 1):
        h[i + 1] = depth[1, i + 1] + 0.5 * (eta[i] + eta[i + 1])
        flux[i + 1] = h[i + 1] * u[i + 1]
    for i in range(n):
        head[i] = 0.25 * (u[i] * u[i] + u[i + 1] * u[i + 1]) + GRAVITY * eta[i]
        stress[i] = (depth[0, i] + eta[i]) * (u[i + 1] - u[i]) * inverse[0, i]
    for i in range(n):
        out[0, i] = (flux[i] - flux[i + 1]) * inverse[0, i]
    for i in range(n - 1):
        friction = VISCOSITY * (stress[i + 1] - stress[i]) / h[i + 1]
        out[1, i + 1] = (head[i] - head[i + 1] + friction) * inverse[1, i + 1]


@compiled
def _rate_adjoint(
    state: ndarray,
    depth: ndarray,
    inverse: ndarray,
    work: ndarray,
    seed: ndarray,
    out: ndarray,
    by_depth: ndarray,
    back: ndarray,
) -> None:
    """Apply the transposed Jacobian of `_rate`, given its `work`, to `seed`; add to `by_depth`."""
    eta, u, n = state[0], state[1], state.shape[1] - 1
    h, stress = work[0], work[3]
    push, drag, by_flux, by_h, by_head, by_shear = back[0], back[1], back[2], back[3], back[4], back[5]
    for i in range(n - 1):
        push[i + 1] = seed[1, i + 1] * inverse[1, i + 1]
        by_flux[i + 1] = seed[0, i + 1] * inverse[0, i + 1] - seed[0, i] * inverse[0, i]
    for i in range(n - 1):
        thin = 1 / h[i + 1]
        drag[i + 1] = VISCOSITY * push[i + 1] * thin
        by_h[i + 1] = by_flux[i + 1] * u[i + 1] - drag[i + 1] * (stress[i + 1] - stress[i]) * thin
    for i in range(n):
        by_head[i] = push[i + 1] - push[i]
        by_shear[i] = (drag[i] - drag[i + 1]) * inverse[0, i] * (depth[0, i] + eta[i])
    for i in range(n):
        by_column = (drag[i] - drag[i + 1]) * inverse[0, i] * (u[i + 1] - u[i])
        out[0, i] = GRAVITY * by_head[i] + by_column + 0.5 * (by_h[i] + by_h[i + 1])
        by_depth[0, i] += by_column
    for i in range(n):
        by_depth[1, i] += by_h[i]
    for i in range(n - 1):
        advection = 0.5 * u[i + 1] * (by_head[i] + by_head[i + 1])
        out[1, i + 1] = by_flux[i + 1] * h[i + 1] + advection + by_shear[i] - by_shear[i + 1]


@compiled
def _combine(out: ndarray, base: ndarray, factor: float, rate: ndarray) -> None:
    for row in range(2):
        for i in range(out.shape[1]):
            out[row, i] = base[row, i] + factor * rate[row, i]


@compiled
def _add(out: ndarray, factor: float, rate: ndarray) -> None:
    for row in range(2):
        for i in range(out.shape[1]):
            out[row, i] += factor * rate[row, i]


@compiled
def advance(
    state: ndarray,
    depth: ndarray,
    inverse: ndarray,
    dt: float,
    gauge: tuple[int, int],
    series: ndarray,
    tape: ndarray,
) -> None:
    """Step `state` in place, noting the mean of η over the `gauge` cells, and any states for `tape`."""
    stage, rates, work = np.zeros_like(state), np.zeros((4, *state.shape)), np.zeros((4, state.shape[1]))
    series[0] = state[0, gauge[0] : gauge[1]].mean()
    for step in range(len(series) - 1):
        if step < len(tape):
            _combine(tape[step], state, 0.0, state)
        _rate(state, depth, inverse, rates[0], work)
        for k in range(3):
            _combine(stage, state, RK4_NODES[k] * dt, rates[k])
            _rate(stage, depth, inverse, rates[k + 1], work)
        for k in range(4):
            _add(state, RK4_WEIGHTS[k] * dt, rates[k])
        series[step + 1] = state[0, gauge[0] : gauge[1]].mean()


@compiled
def adjoint(
    tape: ndarray, depth: ndarray, inverse: ndarray, dt: float, gauge: tuple[int, int], weights: ndarray
) -> tuple[ndarray, ndarray]:
    """Return the derivatives of weights·series by the initial state and by `depth`."""
    shape, width = depth.shape, depth.shape[1]
    dual, by_depth, rate, seed = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape)
    stages, duals = np.zeros((4, *shape)), np.zeros((5, *shape))
    work, back = np.zeros((4, 4, width)), np.zeros((6, width))
    for step in range(len(weights) - 1, -1, -1):
        dual[0, gauge[0] : gauge[1]] += weights[step] / (gauge[1] - gauge[0])
        if step == 0:
            break
        for k in range(4):
            _combine(stages[k], tape[step - 1], RK4_NODES[k - 1] * dt if k else 0.0, rate)
            _rate(stages[k], depth, inverse, rate, work[k])
        for k in range(3, -1, -1):
            _combine(seed, duals[4], RK4_WEIGHTS[k] * dt, dual)  # duals[4] stays zero
            if k < 3:
                _add(seed, RK4_NODES[k] * dt, duals[k + 1])
            _rate_adjoint(stages[k], depth, inverse, work[k], seed, duals[k], by_depth, back)
        for k in range(4):
            _add(dual, 1.0, duals[k])
    return dual, by_depth
