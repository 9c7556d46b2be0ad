"""Weighted failures in physical units, which answer for other distributions of the inputs too.

If the failures x have shares w under the density f of the run, then under another density f′

    P′ = P · Σ w f′(x) / f(x).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..common.types import Array, PackedArray
from ..emulation import CERTAIN
from ..problem.inputs import Inputs
from ..sampling.diagnostics import effective_size
from ..sampling.weights import Estimate
from .reach import Reach, copula_doubts

# A result keeps about so many numbers, but between these counts of points, and never more than the last.
_USUAL_NUMBERS, _POINTS, _MOST_NUMBERS = 2**16, (512, 8192), 2**20
# Weights are too uneven once they are worth fewer failures than this, and under half as many as in the run.
_FEWEST_EFFECTIVE = 60
# A c.o.v. is in doubt above this, if it is also twice the run's.
_LARGEST_CV = 0.2
_REMEDY = "Run the problem again with the new inputs; the result's emulator can serve as a cheap level."


def capacity(dim: int) -> int:
    """Return how many failures a result keeps among so many inputs."""
    return max(min(int(np.clip(_USUAL_NUMBERS // dim, *_POINTS)), _MOST_NUMBERS // dim), 1)


class FailureSample(NamedTuple):
    """Weighted failures in standard space. Their `safety` is an emulator's margin in standard errors."""

    u: Array
    log_weights: Array
    safety: Array


@dataclass(frozen=True, eq=False)
class Failures:
    """The failures `x` of a run, and what is needed to weigh them again.

    Attributes
    ----------
    names, discrete : tuple of str
        The names of the run's inputs, and of those that are discrete.
    reach : Reach
        What the run is taken to have explored.
    log_probability, cv, warnings
        The run's.
    log_shares, log_densities : ndarray
        Each failure's share of that probability, and the run's density there; none if that has no formula.
    doubts : ndarray
        The share by which each one's chance of failure would change if an emulator were a standard
        error off. It is 0 for a failure that was called.
    log_ratios : ndarray
        The present inputs' density over the run's.
    """

    names: tuple[str, ...]
    discrete: tuple[str, ...]
    reach: Reach
    log_probability: float
    cv: float
    warnings: tuple[str, ...]
    x: PackedArray
    log_shares: PackedArray
    log_densities: PackedArray
    doubts: PackedArray
    log_ratios: PackedArray

    def __post_init__(self) -> None:
        n, dim = len(self.log_shares), len(self.names)
        shapes = [own.shape for own in (self.reach.leanings, self.x, self.doubts, self.log_ratios)]
        if shapes != [(2, dim), (n, dim), (n,), (n,)] or self.log_densities.shape not in ((n,), (0,)):
            raise ValueError("its samples of failure do not fit together")

    @classmethod
    def of(cls, inputs: Inputs, x: Array, log_weights: Array, safety: Array, run: Estimate) -> "Failures":
        """Keep failures, each with its margin in an emulator's standard errors, or minus infinity."""
        open_verdict = np.abs(safety) < CERTAIN
        doubts = np.zeros(len(x))
        doubts[open_verdict] = stats.norm.pdf(safety[open_verdict]) / special.ndtr(-safety[open_verdict])
        return cls(
            inputs.names,
            inputs.discrete,
            Reach.of(inputs, x, special.softmax(log_weights), run.log_probability),
            run.log_probability,
            run.cv,
            run.doubts,
            x,
            special.log_softmax(log_weights),
            inputs.log_density(x) if inputs.has_density else np.empty(0),
            doubts,
            np.zeros(len(x)),
        )

    @property
    def shares(self) -> Array:
        """Each failure's share under the present inputs."""
        return special.softmax(self.log_shares + self.log_ratios)

    @property
    def doubt(self) -> float:
        """The share by which the probability would change if an emulator were a standard error off."""
        return float(self.shares @ self.doubts)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Draw failures by their shares, repeating as few as the shares allow."""
        marks = (rng.random() + np.arange(n)) / n
        order = rng.permutation(np.flatnonzero(shares := self.shares))
        return self.x[rng.permutation(order[np.searchsorted(np.cumsum(shares[order])[:-1], marks)])]

    def under(self, inputs: Inputs) -> tuple["Failures | None", Estimate]:
        """Return the failures under other inputs, if any is possible there, and the new probability."""
        self._check_comparable(inputs)
        # Rounding can put a point on the very end of a range, where a density may be infinite or zero.
        log_densities, known = inputs.log_density(self.x), np.isfinite(self.log_densities)
        log_ratios = np.where(log_densities == self.log_densities, 0.0, -np.inf)
        known &= log_densities < np.inf
        log_ratios[known] = log_densities[known] - self.log_densities[known]
        if not np.isfinite(log_ratios).any():
            unknown = (
                "None of the run's failures can occur under the new inputs, so the probability is unknown."
            )
            return None, Estimate(-np.inf, np.inf, (*self.warnings, f"{unknown} {_REMEDY}"))
        moved = replace(self, log_ratios=log_ratios)
        log_probability = min(self.log_probability + special.logsumexp(self.log_shares + log_ratios), 0.0)
        cv = moved.present_cv()
        doubts = tuple(dict.fromkeys([*self.warnings, *copula_doubts(inputs, log_probability)]))
        if reasons := [*moved.signs_of_overreach(inputs, log_probability, cv)]:
            doubts += (f"The new inputs are too far from the run's: {', and '.join(reasons)}. {_REMEDY}",)
        return moved, Estimate(float(log_probability), cv, doubts)

    def present_cv(self) -> float:
        """Return the run's c.o.v., grown as the weights have thinned out or moved into doubt."""
        before, after = np.exp(self.log_shares), self.shares
        thinner = np.sqrt((after @ after) / (before @ before))
        more_doubtful = (self.doubt + self.cv) / (before @ self.doubts + self.cv or 1)
        return float(np.hypot(self.cv * max(thinner, more_doubtful, 1), np.linalg.norm(after - before)))

    def signs_of_overreach(self, inputs: Inputs, log_probability: float, cv: float) -> Iterator[str]:
        """Yield the reasons why the present inputs are too far from the run's."""
        yield from islice(self.reach.oversteps(inputs, self.x, log_probability), 1)
        effective = effective_size(self.log_shares + self.log_ratios)
        if effective < min(_FEWEST_EFFECTIVE, effective_size(self.log_shares) / 2):
            yield f"the answer rests on only {effective:.0f} effective failures"
        elif cv > max(_LARGEST_CV, 2 * self.cv):
            yield f"the c.o.v. has grown to {cv:.0%}"

    def _check_comparable(self, inputs: Inputs) -> None:
        if not isinstance(inputs, Inputs):
            raise TypeError(f"inputs must be an Inputs, not {type(inputs).__name__}; wrap it in Inputs(...)")
        if inputs.names != self.names:
            raise ValueError(
                f"inputs must have the run's names in the run's order, {self.names!r:.200}, "
                f"not {inputs.names!r:.200}"
            )
        if not (len(self.log_densities) and inputs.has_density):
            raise ValueError(f"discrete inputs that are correlated cannot be weighed again. {_REMEDY}")
        was_random, is_random = np.ptp(self.reach.ends, axis=0).any(axis=0), inputs.is_random
        median = inputs.to_physical(np.zeros(inputs.dim))
        for i, name in enumerate(self.names):
            was = _kind(name in self.discrete, was_random[i], self.x[0, i])
            if (now := _kind(name in inputs.discrete, is_random[i], median[i])) != was:
                raise ValueError(f"input {name!r} was {was} in the run, and is now {now}. {_REMEDY}")


def _kind(discrete: bool, random: bool, value: float) -> str:
    return "discrete" if discrete else "continuous" if random else f"the constant {float(value)!r}"
