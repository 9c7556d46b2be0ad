"""The finest level as a sampler sees it under `selective=True`: predicted where cheap levels leave no doubt.

This is selective refinement (Elfverson, Hellman and Målqvist, arXiv 1408.6856), with gaps that are learnt. A
few samples that seem certain are refined too, with known probabilities, which keeps the estimate unbiased.
"""

from collections.abc import Sequence

import numpy as np

from ...common.types import Array
from ...evaluation.level import Level
from ...multilevel.allocation import levels_to_use
from ...multilevel.refinement import HEAVIEST, Subsample, chance_of_error
from ...multilevel.regression import Cheaper, GapRegression

# So many samples go through all levels first, so that the gaps are known before any is trusted.
_PILOT = 8
# A sample is surely refined if it is within so many standard errors of the boundary, and less often beyond.
_IN_DOUBT = 2.0
# That is for one whose weight is this quantile of the failures'. A heavier one is refined sooner.
_TYPICAL = 0.8
# Of n samples, this times √n are checked on the finest level, so that what they could all miss falls as the
# sampling error does. A cheaper level checks more, by the root of its price, up to this factor.
_CHECKS, _MOST_MORE_CHECKS = 0.6, 10.0
# This share of the checks is spread evenly, and the rest by weight.
_EVEN = 0.2
# A regression learns from the latest so many calls.
_LEARNT = 200
# The regression wants margins of about unit size. Across a batch, they spread by about this share of that.
_SPREAD = 0.25
# Exponents are cut off here, against overflow.
_LARGEST = 200.0


class SelectiveLevel(Level):
    """Stands for the last of some `levels`, and calls each only where the ones before leave doubt."""

    def __init__(self, levels: Sequence[Level], rng: np.random.Generator) -> None:
        finest = levels[-1]
        super().__init__(finest.index, finest.name, finest.runners, finest.space)
        self._levels = [levels[number] for number in levels_to_use([level.cost for level in levels])]
        self._rng, self._samples, self._unit = rng, 0, 1.0
        self._gaps: dict[int, GapRegression] = {}
        self._seen = [np.empty((0, self.dim + number + 1)) for number in range(len(self._levels))]

    def verdicts(self, u: Array, log_weights: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the best margin that is known of each sample, and the difference estimator's corrections."""
        if len(self._levels) == 1:
            return self._levels[0].verdicts(u)
        known, rest = np.full((len(u), len(self._levels)), np.nan), self._rng.permutation(len(u))
        known[:, 0] = self._levels[0].margin(u, probing=True)
        if not self._samples:
            pilot, rest = np.split(rest, [_PILOT])
            self._unit = _spread(known[:, 0])
            for number in range(1, len(self._levels)):
                self._call(number, u, known, pilot)
        checks = _CHECKS / (np.sqrt(self._samples + len(u)) + np.sqrt(self._samples))
        self._samples += len(u)

        margins, signed_u = self._predicted(u, known)
        counts, points = 1.0 * (margins <= 0), Subsample.whole(np.ones(len(rest)), signed_u[rest], np.inf)
        excess = _excess_weights(np.broadcast_to(log_weights, len(u)), margins <= 0)[rest]
        checks *= _share_of_checks(excess)
        for number, level in enumerate(self._levels[1:], 1):
            by_check = checks[points.rows] / np.sqrt(max(level.cost, _MOST_MORE_CHECKS**-2))
            by_doubt = excess[points.rows] * _doubt(points.signed_u)
            points = points.sampled(
                np.minimum(np.maximum(by_check, by_doubt) / points.inclusion, 1), self._rng
            )
            rows = rest[points.rows]
            self._call(number, u, known, rows)
            before, (margins[rows], signed_u[rows]) = margins[rows], self._predicted(u[rows], known[rows])
            counts[rows] += points.weights * (1.0 * (margins[rows] <= 0) - (before <= 0))
            points = points.revised(signed_u[rows])
        return margins, counts - (margins <= 0)

    def _call(self, number: int, u: Array, known: Array, rows: Array) -> None:
        """Call a level at these rows, and learn its gap where it and all before gave numbers."""
        known[rows, number] = self._levels[number].margin(u[rows], probing=number < len(self._levels) - 1)
        new = np.hstack([u[rows], self._warped(known[rows, : number + 1])])
        new = new[np.isfinite(new).all(axis=1)]
        self._seen[number] = seen = np.vstack([self._seen[number], new])[-_LEARNT:]
        if len(seen):
            points, margins = np.hsplit(seen, [self.dim])
            self._gaps[number] = GapRegression(
                points, Cheaper.chain(margins[:, :-1]), margins[:, -1], self._gaps.get(number)
            )

    def _predicted(self, u: Array, known: Array) -> tuple[Array, Array]:
        """Return the finest margins, also in standard errors. One that is unknown counts as barely safe."""
        margins, variances = self._warped(known), np.zeros(len(u))
        margins[:, :-1][np.isinf(margins[:, :-1])] = np.nan
        for number, gap in self._gaps.items():
            rows = np.isnan(margins[:, number]) & np.isfinite(margins[:, :number]).all(axis=1)
            if rows.any():
                margins[rows, number], variance = gap.predict(u[rows], Cheaper.chain(margins[rows, :number]))
                variances[rows] += gap.widening**2 * (variance + gap.noise(u[rows], margins[rows, number]))
        finest = np.where(np.isnan(margins[:, -1]), np.finfo(float).tiny, margins[:, -1])
        unwarped = self._unit * np.sinh(np.clip(finest / _SPREAD, -_LARGEST, _LARGEST))
        signed_u = finest / np.sqrt(variances + np.finfo(float).tiny)
        return np.where(np.isnan(known[:, -1]), unwarped, known[:, -1]), signed_u

    def _warped(self, margins: Array) -> Array:
        """Compress the margins far from the boundary, whose gaps may be huge and do not matter."""
        return _SPREAD * np.arcsinh(margins / self._unit)

    def _margin(self, u: Array, probing: bool | Array) -> Array:
        return self._levels[-1].margin(u, probing)

    def _gradient(self, u: Array, probing: bool) -> Array:
        return self._levels[-1].gradient(u, probing=probing)


def _excess_weights(log_weights: Array, failed: Array) -> Array:
    """Return how many typical failures each sample would count for."""
    if not failed.any():
        return np.ones(len(failed))
    excess = log_weights - np.quantile(log_weights[failed], _TYPICAL)
    return np.exp(np.minimum(excess, np.where(failed, _LARGEST, np.log(HEAVIEST))))


def _share_of_checks(excess: Array) -> Array:
    """Return each sample's chance of a check, relative to an even one."""
    stakes = np.minimum(excess, HEAVIEST)
    return _EVEN + (1 - _EVEN) * stakes * len(stakes) / (stakes.sum() + np.finfo(float).tiny)


def _doubt(signed_u: Array) -> Array:
    """Return the chance with which a typical sample is refined for its doubt. It may exceed 1."""
    return np.sqrt(chance_of_error(signed_u) / chance_of_error(np.array(_IN_DOUBT)))


def _spread(margins: Array) -> float:
    finite = margins[np.isfinite(margins)]
    return (float(np.median(np.abs(finite - np.median(finite)))) if len(finite) else 0.0) or 1.0
