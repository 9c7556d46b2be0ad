"""A premixed hydrogen flame, 2 H₂ + O₂ → 2 H₂O, by finite differences on 55 × 28 nodes.

All four fields obey one convection–diffusion operator, so fuel, oxygen and temperature follow from
the water fraction c and the source-free mixing field φ. That leaves one equation, in cm, g, s and K.
"""

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

from mfrare import ConvergenceError

DIFFUSIVITY, VELOCITY, DENSITY = 2.0, 50.0, 1.39e-3
FUEL_WEIGHT, OXYGEN_WEIGHT, WATER_WEIGHT = 2.016, 31.9, 18.0
HEAT, GAS_CONSTANT = 9800.0, 8.314472
PREFACTOR, ACTIVATION = 7.775e12, 5500.0
FUEL_IN, OXYGEN_IN = 0.0282, 0.2259
# Wall temperature, inlet temperature and fuel scale, where only two inputs are random.
USUAL_INFLOW = (300.0, 950.0, 1.0)
COLUMNS, ROWS, SPACING, INLET = 54, 28, 1 / 30, slice(9, 19)


def _second_difference(n: int, mirror_first: bool) -> ndarray:
    matrix = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    matrix[-1, -2] = -2
    matrix[0, 1] = -2 if mirror_first else -1
    return DIFFUSIVITY / SPACING**2 * matrix


def _assemble() -> tuple[sparse.csr_array, ndarray]:
    upwind = VELOCITY / SPACING * (np.eye(COLUMNS) - np.eye(COLUMNS, k=-1))
    along = sparse.csr_array(_second_difference(COLUMNS, False) + upwind)
    operator = sparse.kronsum(sparse.csr_array(_second_difference(ROWS, True)), along, format="csr")
    inflow = np.zeros(COLUMNS * ROWS)
    inflow[INLET] = DIFFUSIVITY / SPACING**2 + VELOCITY / SPACING
    return operator, spsolve(operator, inflow)


OPERATOR, MIXING = _assemble()
_BANDS = np.array([np.pad(OPERATOR.diagonal(k), (max(k, 0), max(-k, 0))) for k in range(ROWS, -ROWS - 1, -1)])


def _columns(z: ndarray) -> list[ndarray]:
    return [*z.T[:, :, None], *np.array(USUAL_INFLOW)[z.shape[1] - 2 :]]


def _temperature(c: ndarray, z: ndarray, mixing: ndarray) -> ndarray:
    _, _, wall, inlet, _ = _columns(z)
    return HEAT * c + (wall + (inlet - wall) * mixing)


def _reaction(c: ndarray, z: ndarray, mixing: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Return the source of water without its reactants, their molar fractions, and E/(RT²)."""
    rate, activation, _, _, richness = _columns(z)
    fuel = FUEL_IN * richness * mixing / FUEL_WEIGHT - c / WATER_WEIGHT
    oxygen = OXYGEN_IN * mixing / OXYGEN_WEIGHT - c / (2 * WATER_WEIGHT)
    temperature = _temperature(c, z, mixing)
    barrier = ACTIVATION * activation / (GAS_CONSTANT * temperature)
    factor = 2 * WATER_WEIGHT * DENSITY**2 * PREFACTOR * np.maximum(rate, 0) * np.exp(-barrier)
    return factor, fuel, oxygen, barrier / temperature


def source(c: ndarray, z: ndarray, nodes: ndarray) -> ndarray:
    """Return the production of water at some nodes, for a batch of states and inputs."""
    factor, fuel, oxygen, _ = _reaction(c, z, MIXING[nodes])
    return factor * fuel**2 * oxygen


def peak_temperature(c: ndarray, z: ndarray) -> ndarray:
    """Return the largest nodal temperature of each state."""
    return _temperature(c, z, MIXING).max(axis=1)


def solve(z: ndarray) -> ndarray:
    """Return the water fraction for one input, by Newton's method from the unburnt state."""
    c, size = np.zeros(COLUMNS * ROWS), np.inf
    _, fuel, oxygen, _ = _reaction(c[None], z[None], MIXING)
    burnt = WATER_WEIGHT * np.minimum(fuel, 2 * oxygen).ravel()
    for step in range(200):
        factor, fuel, oxygen, sensitivity = (a.ravel() for a in _reaction(c[None], z[None], MIXING))
        slope = factor * fuel * (fuel * oxygen * HEAT * sensitivity - (2 * oxygen + fuel / 2) / WATER_WEIGHT)
        if step >= 15 and size > 1e-6:
            slope = np.minimum(slope, 0)  # near ignition, Newton cycles unless the runaway term is dropped
        bands = _BANDS.copy()
        bands[ROWS] -= slope
        residual = factor * fuel**2 * oxygen - OPERATOR @ c
        update = linalg.solve_banded((ROWS, ROWS), bands, residual, overwrite_ab=True, check_finite=False)
        c, size = np.clip(c + update, 0, burnt), np.abs(update).max()
        if size < 1e-11:
            return c
    raise ConvergenceError("the flame solver did not converge; the inputs are far outside their range")
