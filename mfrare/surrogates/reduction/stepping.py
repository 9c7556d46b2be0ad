"""Steps a batch of systems M u′ + A u = f(u) + b through time, for full and reduced models alike.

Each step of the θ-method is solved by Newton's method with an old Jacobian, which takes no factorisation.
Systems on which that is slow get the damped method, and the Jacobians are renewed once they are many.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...common.types import Array
from .newton import newton

# A step has converged once its update is this share of the state, and may take so many updates.
_TOLERANCE, _MOST_UPDATES = 1e-7, 12
# The Jacobians are renewed if this share of the systems did not converge on the old ones.
_SLOW_SHARE = 0.1

Rows = Callable[[Array], Array]


class Evolution(Protocol):
    """The equations, for rows of states and of inputs. The last input is the time."""

    def mass_at(self, x: Array) -> Rows:
        """Return the function u → M u."""

    def residual_at(self, x: Array) -> Rows:
        """Return the function u → A u − f(u) − b."""

    def inverse_at(self, u: Array, x: Array, of_mass: float, of_residual: float) -> Rows:
        """Return the inverse of these multiples of M and of the residual's Jacobian, added."""


@dataclass(frozen=True)
class Scheme:
    """So many equal `steps` over a `duration`, of which those in `kept` are returned; 0 is the start.

    `theta` is 1 for implicit Euler steps, 1/2 for the midpoint rule, and 0 for explicit Euler steps.
    """

    duration: float
    steps: int
    theta: float
    kept: tuple[int, ...]

    def at_kept_times(self, x: Array) -> list[Array]:
        """Return a batch of inputs with each of those times in turn."""
        return [with_time(x, time) for time in np.linspace(0, self.duration, len(self.kept))]

    def march(self, evolution: Evolution, start: Array, x: Array) -> Iterator[Array]:
        """Yield the states at the kept steps. A system that has diverged is NaN from there on."""
        length, before, u, inverse = self.duration / self.steps, start, start, None
        mass = evolution.mass_at(with_time(x, 0.0))
        yield from [u] * self.kept.count(0)
        for number in range(self.steps):
            step = _Step(evolution, with_time(x, (number + self.theta) * length), u, length, self.theta)
            with np.errstate(all="ignore"):
                inverse = inverse or step.inverse(u)
                after, slow = step.by_old_jacobians(mass, inverse, 2 * u - before)
                if len(slow):
                    after[slow] = step.by_newton(slow)
            before, u, inverse = u, after, None if len(slow) > _SLOW_SHARE * len(x) else inverse
            yield from [u] * self.kept.count(number + 1)


def with_time(x: Array, time: float) -> Array:
    """Return a batch of inputs, followed by a column of this time."""
    return np.column_stack([x, np.full(len(x), time)])


@dataclass(frozen=True)
class _Step:
    """M (u − start)/length + residual(θ u + (1 − θ) start) = 0."""

    evolution: Evolution
    x: Array
    start: Array
    length: float
    theta: float

    def inverse(self, u: Array) -> Rows:
        return self.evolution.inverse_at(self._between(u), self.x, 1 / self.length, self.theta)

    def by_old_jacobians(self, mass: Rows, inverse: Rows, guess: Array) -> tuple[Array, Array]:
        """Return the states, and the rows that have not converged."""
        residual, u, alive = self._residual(mass), guess, np.isfinite(self.start[:, 0])
        least = _TOLERANCE * np.abs(guess).max(axis=1)
        for _ in range(_MOST_UPDATES):
            u = u - (update := inverse(residual(u)))
            if not (slow := alive & ~(np.abs(update).max(axis=1) <= least)).any():
                break
            least = np.where(least > 0, least, _TOLERANCE * np.abs(u).max(axis=1))  # after a start at rest
        return u, np.flatnonzero(slow)

    def by_newton(self, rows: Array) -> Array:
        def residual(u: Array, rows: Array) -> Array:
            own = self._only(rows)
            return own._residual(self.evolution.mass_at(own.x))(u)  # noqa: SLF001

        def update(u: Array, rows: Array) -> Array:
            return -self._only(rows).inverse(u)(residual(u, rows))

        return newton(residual, update, self.start[rows], rows)

    def _only(self, rows: Array) -> "_Step":
        return _Step(self.evolution, self.x[rows], self.start[rows], self.length, self.theta)

    def _between(self, u: Array) -> Array:
        return u if self.theta == 1 else self.theta * u + (1 - self.theta) * self.start

    def _residual(self, mass: Rows) -> Rows:
        stationary = self.evolution.residual_at(self.x)
        return lambda u: mass(u - self.start) / self.length + stationary(self._between(u))
