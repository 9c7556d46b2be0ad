"""The emulator of one level: the likeliest of a few candidate processes, with its error calibrated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..common.types import Array
from .coordinates import Coordinates, standard
from .entries import LeastEntry, relevant
from .features import MOST_AXES, FeatureMap
from .fitting import fit_bounded, fit_values, fit_verdicts
from .kernel import Features, Kernel
from .pieces import Pieces, find_pieces
from .process import Process
from .training import TrainingSet
from .warp import Warp, Warps

# All candidates are fitted again once the calls have grown by this factor; in between, only the best.
# The second factor holds once the calls are too many to keep, so that the kept ones change slowly.
_REVIEW, _REVIEW_WHEN_FULL = 1.2, 2.0
# After this many calls, and two for each input, only the best candidate with each kernel is kept,
# and the best that differs from those in its use of the guide.
_SETTLED = 25
# So many directions are learnt, once there are this many calls for each input.
_RANK, _CALLS_AN_INPUT = 2, 10
# Calibration reads the last third of the residuals but at least so many, and so many imagined of usual size.
_RECENT, _IMAGINED = 8, 2
# A residual counts as at most so many standard errors, since the refit has already widened the process.
_LARGEST_RESIDUAL = 10.0
# Pieces are sought among so many inputs. With fewer, a process learns the kinks soon enough by itself.
_PIECES_FROM, _PIECES_UP_TO = 8, 24
# They are sought only while the best candidate leaves this share of the variance unexplained, and are tried
# unless they leave so many times more than it does.
_ROUGH, _PROMISING = 0.003, 2.0
# A piece with few calls is taken for real if the pieces leave under this share of what that candidate does.
_COMPELLING = 0.1
# Their borders were fitted to the same calls, so each coefficient costs this in the log posterior.
_BORDER_PENALTY = 0.7
# A guide fits a few calls by chance now and then, so taking it costs this.
_GUIDE_PENALTY = 3.0


class Choice(NamedTuple):
    """The `coordinates` of the inputs, and whether the kernel is `smooth` and `guided` by a cheap level.

    With `pieces`, the margin is taken to be the least of several failure modes.
    """

    coordinates: Coordinates
    smooth: bool
    guided: bool
    pieces: Pieces | None = None


@dataclass(frozen=True)
class Candidate:
    """A candidate model: one choice, fitted. Without a `warp`, its process knows only the verdicts."""

    choice: Choice
    process: Process | LeastEntry
    warp: Warp | None
    neg_log_posterior: float


@dataclass(frozen=True)
class LevelEmulator:
    """A level's warped margin, as a function of the inputs. It takes no `means` of cheaper levels.

    Attributes
    ----------
    candidates : sequence of Candidate
        The likeliest comes first, and makes the predictions.
    u : ndarray
        The points that it learnt.
    calibration : float
        How much larger than the process expected its recent errors were.
    reviewed : int
        The count of calls when all candidates were last fitted.
    outliers : ndarray
        Calls that then seemed to belong to a further failure mode, but were too few to learn it from.
    """

    feature_map: FeatureMap
    candidates: Sequence[Candidate]
    u: Array
    calibration: float
    reviewed: int
    outliers: Array

    @property
    def process(self) -> Process | LeastEntry:
        """The best candidate's process."""
        return self.candidates[0].process

    @property
    def warp(self) -> Warp | None:
        """The best candidate's warp."""
        return self.candidates[0].warp

    @property
    def stands_on(self) -> Sequence[int]:
        """No cheaper source."""
        return []

    def features(self, u: Array) -> Features:
        """Return what the best candidate sees of `u`."""
        return _features(self.feature_map, self.candidates[0].choice, u)

    def mean(self, u: Array, means: Mapping[int, Array]) -> Array:
        """Return the warped mean."""
        return self.process.mean(self.features(u))

    def predict(self, u: Array, means: Mapping[int, Array]) -> tuple[Array, Array, Array]:
        """Return the mean, its calibrated variance, and that of the noise.

        The noise is not calibrated: it moves the probability, and all calls have measured it already.
        """
        mean, variance = self.process.predict(self.features(u))
        return mean, self.calibration**2 * variance, self.process.kernel.noise(mean)

    def covariance(self, u: Array, means: Mapping[int, Array]) -> tuple[Array, Array]:
        """Return the calibrated covariance between these points, and the noise of a call at each."""
        features, process = self.features(u), self.process
        return self.calibration**2 * process.covariance(features), process.kernel.noise(
            process.mean(features)
        )

    def slopes(self, means: Mapping[int, Array]) -> dict[int, Array]:
        """Return no slopes by cheaper levels."""
        return {}

    def unlearnt(self, mean: Array, places: Array) -> tuple[Array, Array]:
        """Turn the `mean` at some of its points into that given the others, and add its variance."""
        left_out, variance = self.leave_one_out()
        return left_out[places], variance[places]

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean at each of its points given the others, and its variance with the noise."""
        return self.process.leave_one_out()

    def lowest_in_each_piece(self) -> Array:
        """Return the training point with the least mean in each of the best candidate's pieces, if any."""
        if not (pieces := self.candidates[0].choice.pieces):
            return self.u[:0]
        means = self.process.mean(self.features(self.u))
        return self.u[np.where(pieces.membership(self.u), means[:, None], np.inf).argmin(axis=0)]


def fit_level(
    calls: TrainingSet,
    feature_map: FeatureMap,
    systems: Sequence[Coordinates],
    previous: LevelEmulator | None,
) -> LevelEmulator:
    """Fit finite, learnable calls, going on from a `previous` fit."""
    u, margins, dim = calls.u, calls.margins, calls.u.shape[1]
    verdicts_only = calls.stepped and margins.min() <= 0 < margins.max()
    if previous and (verdicts_only, calls.noisy) != (
        previous.warp is None,
        previous.process.kernel.even_noise,
    ):
        previous = None
    learns_directions = 1 < dim <= min(MOST_AXES, len(u) / _CALLS_AN_INPUT) and not feature_map.complete

    entries, signs = None, calls.bounded(margins)
    if calls.has_entries and not verdicts_only:
        columns, representatives = relevant(calls.entries)
        warps = Warps(calls.entries[:, representatives], entries := calls.entries[:, columns])
    elif not verdicts_only:
        warps = Warps(margins)

    def fitted(choice: Choice, earlier: Candidate | None = None) -> Candidate:
        kernel = Kernel(
            choice.smooth,
            _RANK if learns_directions else 0,
            earlier.process.kernel.parameters if earlier else {},
            calls.noisy,
        )
        if choice.pieces and earlier and earlier.warp:
            choice = choice._replace(pieces=choice.pieces.refitted(u, [margins, earlier.warp(margins)]))
        features = _features(feature_map, choice, u)
        if verdicts_only:
            return Candidate(choice, *fit_verdicts(kernel, features, margins))
        start = earlier.warp if earlier else None
        if signs.any():
            process, warp, neg_log_posterior = fit_bounded(kernel, start, features, margins, signs)
        else:
            process, warp, neg_log_posterior = fit_values(kernel, start, features, warps)
        neg_log_posterior += _GUIDE_PENALTY * choice.guided
        if entries is None:
            borders = choice.pieces.freedom if choice.pieces else 0
            return Candidate(choice, process, warp, neg_log_posterior + _BORDER_PENALTY * borders)
        return Candidate(choice, LeastEntry(process, warp(entries), columns), warp, neg_log_posterior)

    scale = 1.0 if verdicts_only else calibration(calls.residuals)
    if previous and calls.total < previous.reviewed * (
        _REVIEW_WHEN_FULL if previous.reviewed > calls.capacity else _REVIEW
    ):
        best, *others = previous.candidates
        candidates = [fitted(best.choice, best), *others]
        return LevelEmulator(feature_map, candidates, u, scale, previous.reviewed, previous.outliers)
    if previous:
        candidates = [fitted(candidate.choice, candidate) for candidate in previous.candidates]
    elif verdicts_only:  # their posteriors could not be compared
        candidates = [fitted(Choice(standard, smooth=False, guided=True))]
    else:  # candidates that ignore the guide keep a misleading one harmless
        guides = (True, False) if feature_map.guide else (False,)
        candidates = [fitted(Choice(*option)) for option in product(systems, (True, False), guides)]
    candidates.sort(key=lambda candidate: candidate.neg_log_posterior)
    pieces, outliers = None, u[:0]
    if entries is None and not (calls.noisy or signs.any()):
        pieces, outliers = _promising_pieces(candidates[0], u, margins, systems)
    if pieces:
        candidates.append(
            fitted(Choice(pieces.coordinates, smooth=True, guided=candidates[0].choice.guided, pieces=pieces))
        )
        candidates.sort(key=lambda candidate: candidate.neg_log_posterior)
    if calls.total > _SETTLED + 2 * dim:
        choices = [candidate.choice for candidate in candidates]
        kinds = [(own.smooth, not own.pieces) if own.guided == choices[0].guided else None for own in choices]
        candidates = [candidate for i, candidate in enumerate(candidates) if kinds[i] not in kinds[:i]]
    return LevelEmulator(feature_map, candidates, u, scale, calls.total, outliers)


def _features(feature_map: FeatureMap, choice: Choice, u: Array) -> Features:
    features = feature_map(u, choice.coordinates, guided=choice.guided)
    if choice.pieces:
        features.axes["pieces"] = membership = choice.pieces.membership(u)
        features.trends["pieces"] = choice.pieces.trends(u, membership)
    return features


def _promising_pieces(
    best: Candidate, u: Array, margins: Array, systems: Sequence[Coordinates]
) -> tuple[Pieces | None, Array]:
    """Return new pieces that may explain what the best candidate does not, or else their outliers."""
    if best.warp is None or not _PIECES_FROM <= u.shape[1] <= _PIECES_UP_TO:
        return None, u[:0]
    warped = best.warp(margins)
    unexplained = np.mean((best.process.leave_one_out()[0] - warped) ** 2) / warped.var()
    pieces = find_pieces(u, [margins, warped], systems) if unexplained > _ROUGH else None
    if pieces is None or pieces.unexplained > _PROMISING * unexplained:
        return None, u[:0]
    # A process would be sure of a piece's borders, even where few calls have placed them.
    if len(outliers := pieces.outliers(u)):
        return None, outliers if pieces.unexplained < _COMPELLING * unexplained else u[:0]
    return pieces, outliers


def calibration(residuals: Array) -> float:
    """Return the root mean square of the recent standardised residuals, or 1 if that is more."""
    recent = np.minimum(np.abs(residuals[-max(len(residuals) // 3, _RECENT) :]), _LARGEST_RESIDUAL)
    return max(float(np.sqrt((recent @ recent + _IMAGINED) / (len(recent) + _IMAGINED))), 1.0)
