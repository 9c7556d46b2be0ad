"""How much of an answer rests on calls that broke, and so gave a verdict in place of a margin."""

import numpy as np

from ...common.types import Array
from ...emulation import Emulator, MarginEmulator
from ..state import State
from .posterior import Posterior

# Of a failure's squared radius, which has about a chi-squared distribution.
_DEVIATIONS = 2.5
# Calls that break at random often seem to form a small region. One is believed once so many were foreseen.
_FEWEST_IN_A_REGION = 6
# The interval reaches so many standard errors, and must then reach the probability without such a region.
_REACH = 2.0


def share_of_failures(emulator: Emulator, u: Array, weights: Array, *, of_survival: bool = False) -> float:
    """Return the share of the predicted failures among weighted points that only a breakdown makes fail."""
    if not (margins_alone := emulator.without_breakdowns()):
        return 0.0
    chances = np.array([own.predict(u).chance_by_mean for own in (emulator, margins_alone)])
    failing, anyway = 1 - chances if of_survival else chances
    return float(weights @ np.maximum(failing - anyway, 0) / (weights @ failing or 1))


def log_counted_safe(state: State, posterior: Posterior) -> float:
    """Return by how much regions of breakdowns that count as safe lower the log probability."""
    emulator, sample = posterior.emulator, posterior.sample
    if not (sample.value and any(emulator.margin(source, np.inf) for source in state.sources.finest)):
        return 0.0
    return max(sample.seen_by(emulator.without_breakdowns()).log_probability - sample.log_probability, 0.0)


def error_of_safe_ones(state: State, posterior: Posterior) -> float:
    """Return the c.o.v. from calls that count as safe, and have broken at random or may have."""
    scattered = share_scattered(state, posterior, np.inf)
    regions = filter(None, (posterior.emulator.margin(source, np.inf) for source in state.sources.finest))
    believed = not scattered and all(_foreseen(own) >= _FEWEST_IN_A_REGION for own in regions)
    return 0.0 if believed else float(np.hypot(scattered, log_counted_safe(state, posterior) / _REACH))


def share_scattered(state: State, posterior: Posterior, verdict: float) -> float:
    """Return the share of the finest calls that broke with this verdict at random, where it mattered."""
    emulator = posterior.emulator
    shares = [
        _scattered(breakdown, margin, verdict, posterior.beta)
        for source in state.sources.finest
        if (breakdown := emulator.margin(source, verdict)) and (margin := emulator.margin(source))
    ]
    return max(shares, default=0.0)


def _scattered(breakdown: MarginEmulator, margin: MarginEmulator, verdict: float, beta: float) -> float:
    """Breakdowns are at random if most could not have been predicted from the others, or most near ones."""
    u, latent, expected = breakdown.leave_one_out()
    broke, dim = latent < 0, u.shape[1]
    unforeseen = broke & (expected > 0)
    # Failures lie within this squared radius, and most far probes beyond it.
    plausible = (u**2).sum(axis=1) < beta**2 + dim + _DEVIATIONS * np.sqrt(2 * dim)
    # A breakdown that counts as a failure changes nothing where the margin fails anyway.
    matters = plausible & ((margin.mean(u) > 0) | (verdict > 0))
    at_random = (unforeseen & matters).any() and any(
        (unforeseen & among).sum() > (broke & among).sum() / 2 for among in (broke, plausible)
    )
    return float(unforeseen.mean()) if at_random else 0.0


def _foreseen(breakdown: MarginEmulator) -> int:
    """Return how many breakdowns could have been predicted from the other calls."""
    _, latent, expected = breakdown.leave_one_out()
    return int(((latent < 0) & (expected <= 0)).sum())
