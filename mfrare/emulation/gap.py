"""A level emulated by its gap from cheaper ones, whose real margins it has seen at its own calls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.types import Array
from ..multilevel.regression import Cheaper, GapRegression
from .level import calibration
from .training import TrainingSet
from .warp import Warp, boundary

# Several bases share no warp, so they get one that is straight up to so many times their typical margin.
_KNEE = 3.0
# Step in a warped margin, by which its slope under another warp is measured.
_NUDGE = 1e-4
# A level that grows is close at most inputs and far off at a few, which its few tests may miss. So the
# errors of a gap from it are widened by this factor.
_SKEWED = 2.0
# In comparing emulators, an error counts half at this warped margin, and less further from the boundary.
_NEAR = 0.3


@dataclass(frozen=True)
class Footing:
    """The cheaper sources that a level stands on, each with its own warp.

    They are either one `chain`, in which each corrects the one before, or alternatives, of which the least
    governs. The level's own margins take the `warp`.
    """

    warps: Mapping[int, Warp]
    chain: bool
    warp: Warp

    @classmethod
    def of(cls, warps: Mapping[int, Warp], margins: Array, *, chain: bool) -> "Footing":
        """Return it for a level that has given these margins."""
        warp = [*warps.values()][-1]
        if not chain:
            warp = Warp(0.0, max(own.unit for own in warps.values()), 0.0, _KNEE, 1.0)
        return cls(warps, chain, replace(warp, boundary=boundary(margins)))

    def cheaper(self, means: Mapping[int, Array]) -> Cheaper:
        """Return what the regression sees, given each source's warped margins."""
        if self.chain:
            return Cheaper.chain(np.column_stack([means[source] for source in self.warps]))
        bases = np.column_stack([self.warp(own.inverse(means[i])) for i, own in self.warps.items()])
        return Cheaper(bases, bases[:, :0])

    def pulled_back(self, slopes: Cheaper, means: Mapping[int, Array]) -> dict[int, Array]:
        """Turn slopes by what the regression sees into slopes by each source's warped margin."""
        if self.chain:
            by_source = -np.diff(slopes.gaps, prepend=0, append=-slopes.bases)
        else:
            nudged = self.cheaper({source: means[source] + _NUDGE for source in self.warps})
            by_source = slopes.bases * (nudged.bases - self.cheaper(means).bases) / _NUDGE
        return dict(zip(self.warps, by_source.T, strict=True))


@dataclass(frozen=True)
class GapEmulator:
    """A `regression` on a `footing`, at these `rows` of a level's finite calls.

    It answers as a `LevelEmulator` does, but needs the warped `means` of the sources that it stands on.
    It `improves` if one of those grows.
    """

    footing: Footing
    regression: GapRegression
    rows: Array
    widening: float
    improves: bool = False
    # Wider errors at each point would raise the probability, so only their covariance is widened.
    calibration = 1.0

    @classmethod
    def fitted(
        cls, calls: TrainingSet, cheaper: Sequence[int], footing: Footing, earlier: "GapEmulator | None"
    ) -> "GapEmulator | None":
        """Fit those finite calls at which the footing's sources, among all `cheaper` ones, gave numbers."""
        columns = {source: calls.cheaper[:, cheaper.index(source)] for source in footing.warps}
        if not len(rows := np.flatnonzero(np.isfinite([*columns.values()]).all(axis=0))):
            return None
        seen = footing.cheaper({source: footing.warps[source](own[rows]) for source, own in columns.items()})
        start = earlier.regression if earlier and [*earlier.stands_on] == [*footing.warps] else None
        regression = GapRegression(calls.u[rows], seen, footing.warp(calls.margins[rows]), start)
        return cls(footing, regression, rows, max(regression.widening, calibration(calls.residuals)))

    @property
    def u(self) -> Array:
        """The points that it learnt."""
        return self.regression.u

    @property
    def warp(self) -> Warp:
        """The scale on which it predicts."""
        return self.footing.warp

    @property
    def stands_on(self) -> Sequence[int]:
        """The sources whose margins it takes."""
        return [*self.footing.warps]

    @cached_property
    def typical_error(self) -> float:
        """How far off it is at each of its calls, given the others."""
        return self.error_on(self.warp)

    def error_on(self, scale: Warp) -> float:
        """Return the same on another scale."""
        return float(self.errors_of(self.warp.inverse(self.leave_one_out()[0]), scale).mean())

    def errors_of(self, predicted: Array, scale: Warp) -> Array:
        """Return the errors of an emulator that predicted these margins at its calls; far ones shrunk."""
        margins = scale(self.warp.inverse(self.regression.margins))
        return np.abs(scale(predicted) - margins) / (1 + np.abs(margins) / _NEAR)

    def mean(self, u: Array, means: Mapping[int, Array]) -> Array:
        """Return the warped mean."""
        return self.regression.mean(u, self.footing.cheaper(means))

    def predict(self, u: Array, means: Mapping[int, Array]) -> tuple[Array, Array, Array]:
        """Return the mean, its variance, and that of the noise, were the `means` exact."""
        mean, variance = self.regression.predict(u, self.footing.cheaper(means))
        return mean, variance, self.regression.noise(u, mean)

    def covariance(self, u: Array, means: Mapping[int, Array]) -> tuple[Array, Array]:
        """Return the covariance and the noise, widened if its calls are few or have surprised it."""
        cheaper, widening = (
            self.footing.cheaper(means),
            (self.widening * (_SKEWED if self.improves else 1)) ** 2,
        )
        noise = self.regression.noise(u, self.regression.mean(u, cheaper))
        return widening * self.regression.covariance(u, cheaper), widening * noise

    def slopes(self, means: Mapping[int, Array]) -> dict[int, Array]:
        """Return the mean's derivative by that of each source that it stands on."""
        return self.footing.pulled_back(self.regression.slopes(self.footing.cheaper(means)), means)

    def unlearnt(self, mean: Array, places: Array) -> tuple[Array, Array]:
        """Turn the `mean` at some of its points into that given the others, and add its variance.

        Only the point's own pull is taken out, since the cheaper margins there may not count as known.
        """
        left_out, variance = self.leave_one_out()
        return mean + (left_out - self.regression.fitted)[places], variance[places]

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean at each of its points given the others, and its variance with the noise."""
        return self.regression.leave_one_out()
