"""One limit state on all of its levels, as an autoregressive multifidelity Gaussian process.

As in Kennedy and O'Hagan (2000), a level is a cheaper one plus a gap. Where the cheaper one has been called,
its real margin takes the place of its emulator, whose error then drops out. A level that gains nothing from
the cheaper ones has an emulator of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..common.types import Array
from .entries import LeastEntry
from .footings import Level, guides
from .gap import GapEmulator
from .level import LevelEmulator
from .prediction import Known, Validation
from .process import truncated_mean
from .training import TrainingSet, rows_among
from .warp import Warp


class _Moments(NamedTuple):
    """By source: the warped `means`, and the `variances` and `noises` that each adds to what it stands on.

    The `slopes` are those of the finest level's mean by each one's.
    """

    means: dict[int, Array]
    variances: dict[int, Array]
    noises: dict[int, Array]
    slopes: dict[int, Array]

    @property
    def variance(self) -> Array:
        return np.sum(
            [own**2 * (self.variances[i] + self.noises[i]) for i, own in self.slopes.items()], axis=0
        )


@dataclass(frozen=True)
class Autoregressive:
    """The `levels` that could be fitted, cheapest first, and the `training` sets of all; both by source.

    It is the `MarginEmulator` of the finest of those levels. `alone` holds the emulators that know nothing
    of cheaper levels' margins, whether or not they are in use.
    """

    levels: Mapping[int, Level] = field(default_factory=dict)
    training: Mapping[int, TrainingSet] = field(default_factory=dict)
    alone: Mapping[int, LevelEmulator] = field(default_factory=dict)

    # Its parts

    def with_level(self, source: int, level: Level | None, alone: LevelEmulator | None) -> "Autoregressive":
        """Return it with these emulators of a source."""
        return replace(
            self,
            levels={**self.levels, source: level} if level else self.levels,
            alone={**self.alone, source: alone} if alone else self.alone,
        )

    def up_to(self, source: int) -> "Autoregressive":
        """Return the process that ends at this level."""
        return replace(self, levels={number: own for number, own in self.levels.items() if number <= source})

    @property
    def finest(self) -> Level:
        """The finest of the levels."""
        return [*self.levels.values()][-1]

    @cached_property
    def in_use(self) -> list[int]:
        """The finest of the levels, after all those that it stands on."""
        return self.beneath([max(self.levels)])

    @property
    def roots(self) -> dict[int, LevelEmulator]:
        """Those in use that stand on no other."""
        return self.roots_of([max(self.levels)])

    def beneath(self, sources: Sequence[int]) -> list[int]:
        """Return these sources and all that they stand on, in order."""
        return sorted({*sources, *(i for own in sources for i in self.beneath(self.levels[own].stands_on))})

    def roots_of(self, sources: Sequence[int]) -> dict[int, LevelEmulator]:
        """Return those among them that stand on no other."""
        levels = {source: self.levels[source] for source in self.beneath(sources)}
        return {source: own for source, own in levels.items() if isinstance(own, LevelEmulator)}

    @property
    def guided(self) -> bool:
        """Whether cheaper levels give its rough shape."""
        return isinstance(self.finest, GapEmulator) and guides(self.finest)

    @property
    def warp(self) -> Warp | None:
        """The finest level's warp."""
        return self.finest.warp

    @property
    def outliers(self) -> Array:
        """The finest level's outliers."""
        return self.finest.outliers if isinstance(self.finest, LevelEmulator) else self.finest.u[:0]

    @property
    def noise(self) -> float:
        """The standard deviation of the noise at the boundary."""
        if isinstance(self.finest, GapEmulator):
            return float(np.sqrt(self.finest.regression.noise(0 * self.finest.u[:1], np.zeros(1))[0]))
        return float(np.sqrt(self.finest.process.kernel.noise(np.zeros(1))[0]))

    @property
    def real_noise(self) -> float:
        """The same if the noise is known to be real, and 0 if it may stand for what has yet to be learnt."""
        is_real = isinstance(self.finest, LevelEmulator) and self.finest.process.kernel.even_noise
        return self.noise if is_real else 0.0

    # Predicting

    def mean(self, u: Array) -> Array:
        """Return the mean."""
        means: dict[int, Array] = {}
        for source in self.in_use:
            means[source] = self.levels[source].mean(u, means)
        return means[source]

    def predict(self, u: Array, known: Known, *, unseen: bool = False) -> tuple[Array, Array]:
        """Return the mean and its calibrated standard error, given some real margins.

        If `unseen`, each level predicts its own calls from its others alone.
        """
        moments = self._moments(u, known, unseen)
        return moments.means[max(self.levels)], np.sqrt(moments.variance)

    def leave_one_out(self) -> tuple[Array, Array, Array]:
        """Return the finest level's points and margins, and the mean at each given the others."""
        calls = self.training[max(self.levels)].finite()
        rows = self.finest.rows if isinstance(self.finest, GapEmulator) else np.arange(len(calls.u))
        return calls.u[rows], calls.margins[rows], self.finest.leave_one_out()[0][: len(rows)]

    def covariances(self, u: Array) -> dict[int, tuple[Array, Array]]:
        """Return each level's part in the finest level's covariance, and the noise of its calls."""
        moments, parts = self._moments(u, {}, unseen=False), {}
        for source, slopes in moments.slopes.items():
            covariance, noise = self.levels[source].covariance(u, moments.means)
            parts[source] = covariance * np.outer(slopes, slopes), noise * slopes**2
        return parts

    def validate(self, u: Array, margins: Array, known: Known) -> Validation:
        """Return how well the finest level predicted new calls, given cheaper ones' margins there."""
        moments, source = self._moments(u, known, unseen=False), max(self.levels)
        mean, error = moments.means[source], np.sqrt(moments.variance)
        if self.warp:
            with np.errstate(all="ignore"):
                predicted = self.warp.inverse(mean)
            residuals = self.warp(margins) - mean
            if (signs := self.training[source].bounded(margins)).any():
                beyond = signs * error * truncated_mean(-signs * residuals / error)
                residuals = np.where(signs, beyond, residuals)
        else:
            signs, predicted = np.where(margins > 0, 1, -1), np.full(len(u), np.nan)
            residuals = signs * error * truncated_mean(signs * mean / error)
        residuals[~np.isfinite(margins)] = np.nan
        moments.variances[source] /= self.finest.calibration**2
        return Validation(mean, error, residuals, residuals / np.sqrt(moments.variance), predicted)

    def _moments(self, u: Array, known: Known, unseen: bool) -> _Moments:
        moments, unknown = _Moments({}, {}, {}, {}), {}
        for source in self.in_use:
            level, real = self.levels[source], np.full(len(u), np.nan)
            if source < max(self.levels):
                real = known.get(source, real)
            mean, variance, noise = own = np.zeros((3, len(u)))
            signs = self.training[source].bounded(real) if self.training and level.warp else np.zeros(len(u))
            unknown[source] = rows = ~np.isfinite(real) | (signs != 0)
            if level.warp:
                mean[~rows] = level.warp(real[~rows])
            if rows.any():
                own[:, rows] = level.predict(u[rows], {i: means[rows] for i, means in moments.means.items()})
            if unseen and rows.any():
                places = np.where(rows, rows_among(level.u, u), -1)
                learnt = places >= 0
                mean[learnt], variance[learnt] = level.unlearnt(mean[learnt], places[learnt])
                noise[learnt] = 0
            if level.warp and (bounded := signs != 0).any():
                own[:, bounded] = _beyond(level.warp(real[bounded]), signs[bounded], *own[:, bounded])
            moments.means[source], moments.variances[source], moments.noises[source] = own
            moments.slopes[source] = np.zeros(len(u))
        moments.slopes[source] += 1
        for source in reversed(self.in_use):
            for cheaper, slopes in self.levels[source].slopes(moments.means).items():
                moments.slopes[cheaper] += moments.slopes[source] * unknown[source] * slopes
        return moments

    # The entries of a limit state that has many

    @cached_property
    def entry_level(self) -> LevelEmulator | None:
        """The level in whose emulator the finest's entries can be told apart, if any."""
        source = max(self.levels)
        count = self.training[source].entries.shape[1]
        alike = [own for i, own in self.roots.items() if self.training[i].entries.shape[1] == count]
        levels = [*alike, self.alone.get(source)]
        return next((own for own in levels if own and isinstance(own.process, LeastEntry)), None)

    def entries(self, u: Array, level: LevelEmulator | None) -> Array:
        """Return the means of a `level`'s entries as columns, moved so that their least is the mean."""
        if level is None or not isinstance(level.process, LeastEntry):
            return self.mean(u)[:, None]
        entries = level.process.entries(level.features(u))
        return entries if level is self.finest else entries + (self.mean(u) - entries.min(axis=1))[:, None]

    def as_function(self) -> Callable[[Array], Array]:
        """Return a function that gives the margins of all entries."""
        usual = self.training[max(self.levels)].usual_entries()
        bare = self.bare()
        level = bare.roots[max(self.levels)] if self.entry_level is self.finest else self.entry_level
        return partial(_margins, bare, level, usual)

    def bare(self) -> "Autoregressive":
        """Return it with no more than its mean needs."""
        levels = {source: self.levels[source] for source in self.in_use}
        return Autoregressive(
            levels | {i: replace(own, candidates=own.candidates[:1]) for i, own in self.roots.items()}
        )


def _beyond(bounds: Array, signs: Array, mean: Array, variance: Array, noise: Array) -> Array:
    """Return the moments of margins that are known to exceed some bounds in these directions."""
    error = np.sqrt(variance + noise)
    push = truncated_mean(agreement := signs * (mean - bounds) / error)
    left = np.clip(1 - push * (push + agreement), 0, 1)
    return np.array([mean + signs * error * push, left * variance, left * noise])


def _margins(emulated: Autoregressive, level: LevelEmulator | None, usual: Array, u: Array) -> Array:
    """Return the margins of all entries, of which those that never came near failure keep `usual` values."""
    margins, means = np.tile(usual, (len(u), 1)), emulated.entries(u, level)
    means = emulated.warp.inverse(means) if emulated.warp else means
    if level is None or not isinstance(level.process, LeastEntry):
        return margins - usual.min() + means if len(usual) > 1 else means
    margins[:, level.process.columns] = means
    return margins
