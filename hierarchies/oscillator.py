"""A hardening (Duffing) oscillator under white noise, with time steps as its levels."""

from functools import partial

import numpy as np
from numpy import ndarray

from mfrare import FidelityHierarchy, Inputs, Model, Problem

# The force is constant over each of so many pulses, of this length in seconds.
PULSES, PULSE = 200, 0.05
# The natural frequency at small amplitudes, in radians a second, and the share of critical damping.
OMEGA, DAMPING = 2 * np.pi, 0.05
# Time steps in each pulse, by level.
SUBSTEPS = (1, 4, 32)


def oscillator(*, threshold: float = 1.55, hardening: float = 0.3) -> Problem:
    """First passage of a nonlinear oscillator under 10 s of white noise, with 200 outputs."""
    levels = [
        Model(
            partial(_displacements, substeps=substeps, hardening=hardening),
            outputs=PULSES,
            vectorized=True,
            cost=substeps,
            name=f"{substeps * PULSES} steps",
        )
        for substeps in SUBSTEPS
    ]
    return Problem(
        FidelityHierarchy(levels), Inputs.standard_normal(PULSES), above=threshold, below=-threshold
    )


def _displacements(x: ndarray, substeps: int, hardening: float) -> ndarray:
    """Return the displacement at the end of each pulse, by the symplectic Euler method."""
    step, history = PULSE / substeps, np.empty_like(x)
    position, velocity = np.zeros((2, len(x)))
    # This scale gives the noise a spectral density of 1.
    for pulse, force in enumerate(np.sqrt(2 * np.pi / PULSE) * x.T):
        for _ in range(substeps):
            spring = OMEGA**2 * position * (1 + hardening * position * position)
            velocity += step * (force - 2 * DAMPING * OMEGA * velocity - spring)
            position += step * velocity
        history[:, pulse] = position
    return history
