"""Tsunami height on shore, after Tong, Vanden-Eijnden and Stadler (2021, section 5).

The bathymetry and the numerical scheme are our own, so the figures are near the paper's but not equal.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from mfrare import FidelityHierarchy, Inputs, Model, Problem

from . import _coast

DURATION, SMOOTHING = 2000.0, 0.003

# Takes the gauge's series, and returns the output with its derivative by each entry.
Objective = Callable[[ndarray], tuple[float, ndarray]]


def tsunami(*, threshold: float = 0.6, objective: str = "smoothed") -> Problem:
    """Tsunami height from 20 random fault slips, by shallow water on four grids."""
    objectives = {"smoothed": _smoothed_peak, "time_optimal": _peak}
    if objective not in objectives:
        raise ValueError(f"objective must be 'smoothed' or 'time_optimal', not {objective!r}")

    def model(refinement: int) -> Model:
        sea = _Sea(refinement, objectives[objective])
        name = f"{refinement * _coast.CELLS.sum()} cells"
        return Model(
            sea.height, gradient=sea.gradient, vectorized=True, batch_size=1, cost=refinement**2, name=name
        )

    hierarchy = FidelityHierarchy.from_grids(model, [1, 2, 4, 8])
    return Problem(hierarchy, Inputs.standard_normal(_coast.PATCHES), above=threshold)


def _smoothed_peak(series: ndarray) -> tuple[float, ndarray]:
    """Equation 5-8: γ log of the time mean of exp(f/γ), by the trapezoid rule."""
    trapezoid = np.concatenate([[0.5], np.ones(len(series) - 2), [0.5]]) / (len(series) - 1)
    terms = np.exp((series - series.max()) / SMOOTHING) * trapezoid
    return series.max() + SMOOTHING * np.log(terms.sum()), terms / terms.sum()


def _peak(series: ndarray) -> tuple[float, ndarray]:
    """Equation 5-7. A parabola locates the peak between steps, or its drift would add no curvature."""
    top, weights = int(series.argmax()), np.zeros(len(series))
    weights[top] = 1
    if 0 < top < len(series) - 1:
        before, at, after = series[top - 1 : top + 2]
        t = (after - before) / (2 * (2 * at - before - after))
        weights[top - 1 : top + 2] = t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2
    return weights @ series, weights


class _Sea:
    """One grid, with the map from slips to wave height and its gradient."""

    def __init__(self, refinement: int, objective: Objective) -> None:
        faces = _coast.faces(refinement)
        centres = (faces[:-1] + faces[1:]) / 2
        points = np.array([np.append(centres, faces[-1]), faces])
        self.rest, self.uplift = _coast.rest_depth(points), _coast.uplift(points)
        self.inverse = 1 / np.array(
            [np.append(np.diff(faces), 1), np.pad(np.diff(centres), 1, constant_values=1)]
        )
        self.gauge = (refinement * int(_coast.CELLS[0]), refinement * int(_coast.CELLS[:2].sum()))
        self.dt, self.steps = 8 / refinement, round(DURATION * refinement / 8)
        self.objective = objective

    def height(self, slips: ndarray) -> ndarray:
        return np.array([self.objective(self.simulate(theta)[0])[0] for theta in slips])

    def gradient(self, slips: ndarray) -> ndarray:
        from ._shallow_water import adjoint

        gradients, tape = [], np.empty((self.steps, *self.rest.shape))
        for theta in slips:
            series, _, depth = self.simulate(theta, tape)
            weights = self.objective(series)[1]
            # Once the wave has passed, later steps carry no weight, and the adjoint can start there.
            last = np.flatnonzero(np.abs(weights) > 1e-20).max(initial=0)
            by_state, by_depth = adjoint(tape, depth, self.inverse, self.dt, self.gauge, weights[: last + 1])
            by_uplift = -by_depth
            by_uplift[0] += by_state[0]
            by_uplift[0, slice(*self.gauge)] -= weights.sum() / (self.gauge[1] - self.gauge[0])
            gradients.append(np.tensordot(by_uplift, self.uplift))
        return np.array(gradients)

    def simulate(self, theta: ndarray, tape: ndarray | None = None) -> tuple[ndarray, ndarray, ndarray]:
        """Return the rise of the water at the gauge over time, the final state, and the new depth."""
        from ._shallow_water import advance  # Numba loads slowly, and listing the problems needs none

        uplift = self.uplift @ theta
        state, depth, series = uplift * [[1], [0]], self.rest - uplift, np.empty(self.steps + 1)
        tape = np.empty((0, *state.shape)) if tape is None else tape
        advance(state, depth, self.inverse, self.dt, self.gauge, series, tape)
        return series - series[0], state, depth
