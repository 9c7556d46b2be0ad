"""Stage 3: a surrogate of the finest margin from the calls made so far, and cheap levels corrected by it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._types import Array
from .gaussian_process import GaussianProcess

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Belief:
    """Predicted margins, in the emulator's own scale, and their standard errors."""

    mean: Array
    error: Array

    def __getitem__(self, rows: Array) -> "Belief":
        return Belief(self.mean[rows], self.error[rows])

    def failure(self) -> Array:
        """Return the chance of failure: exactly 0 where safety is clear, since weights are huge there."""
        z = self.mean / self.error
        return np.where(np.abs(z) < 2.5, special.ndtr(-z), z < 0)

    def doubt(self) -> Array:
        """Return the chance of the less likely outcome, by a tail that falls only as a fourth power."""
        z = np.minimum(np.abs(self.mean / self.error), 1e6)
        return 0.5 / (1 + z / 2 + z**2 / 2) ** 2


class Emulator:
    """A Gaussian process for the margins `margins` at the points `u`.

    Parameters
    ----------
    scale : float
        The size of margin that matters; larger ones are compressed.
    basis : ndarray
        Rows along which the margin may be any smooth function. It is linear in the others, in the
        `physical` scores, and in either their squares or the `quadratic` that gradients gave.
    anchors : sequence of ndarray
        The error is measured apart around each. Only points around the first `modelled` are fitted.
    previous : Emulator, optional
        Lends its hyperparameters as a start.
    """

    def __init__(
        self,
        u: Array,
        margins: Array,
        scale: float,
        basis: Array,
        anchors: Sequence[Array],
        modelled: int,
        physical: Function,
        quadratic: Function | None,
        previous: "Emulator | None",
    ) -> None:
        self._anchors = np.array(anchors or [0 * u[0]])
        fitted = self._region(u) < max(modelled, 1)
        fitted |= fitted.sum() < 8
        others, other_margins = u[~fitted], margins[~fitted]
        u, margins = u[fitted], margins[fitted]
        self.u = u
        self.basis, self._physical, self._quadratic = basis, physical, quadratic
        self._margins, self._scale, self._centre = margins, scale, u.mean(axis=0)
        self._boundary = boundary(margins)
        scores = physical(u)
        self._score_mean, self._score_scale = scores.mean(axis=0), scores.std(axis=0) + 1e-300
        self._score_scale[np.ptp(scores, axis=0) == 0] = np.inf
        self._quadratic_line = self.line(quadratic(u)) if quadratic else (0.0, 0.0)
        self.targets = self.squash(margins)
        start = previous.process.parameters if previous else None
        self.process: GaussianProcess = GaussianProcess(*self.features(u), self.targets, start)
        self.error = self.calibrate(self.process.residuals)
        self.errors = self._errors_by_region(others, other_margins)
        self.caution: float = previous.caution if previous else 1.0

    def predict(self, u: Array) -> Belief:
        """Return the belief about each row."""
        mean, spread = self.process.predict(*self.features(u))
        return Belief(mean, self.caution * np.hypot(self.errors[self._region(u)], spread))

    def squash(self, margins: Array) -> Array:
        """Map margins to targets. An infinite one is a verdict, and says nothing of size."""
        scaled = np.clip((margins - self._boundary) / self._scale, -300, 300)
        return np.where(np.isinf(margins), np.sign(margins) / 2, 3 * np.arcsinh(scaled / 3))

    def features(self, u: Array) -> tuple[Array, list[Array]]:
        """Return the process's coordinates, the best single predictor first, and its linear features."""
        z = u @ self.basis.T - self.basis @ self._centre
        blocks = [(self._physical(u) - self._score_mean) / self._score_scale]
        if len(self.basis) < u.shape[1]:
            blocks += [u] if self._quadratic else [u, u * u]
        blocks = [z, *(block for block in blocks if block.size)]
        if self._quadratic:
            intercept, slope = self._quadratic_line
            z = np.column_stack([self.squash(intercept + slope * self._quadratic(u)), z])
        return z, blocks

    def _region(self, u: Array) -> Array:
        return np.argmax(u @ self._anchors.T - (self._anchors**2).sum(axis=1) / 2, axis=1)

    def _errors_by_region(self, others: Array, margins: Array) -> Array:
        """Share out the overall error, each region's own evidence weighed against that of five points."""
        squares, region = self.process.residuals**2, self._region(self.u)
        near = self._near(self.process.residuals)
        count, total = (np.bincount(region[near], w, len(self._anchors)) for w in (None, squares[near]))
        errors = self.error * np.sqrt((total / max(squares[near].mean(), 1e-300) + 5) / (count + 5))
        if len(others):
            misses = self.squash(margins) - self.process.predict(*self.features(others))[0]
            errors[count == 0] = max(1.5 * np.median(np.abs(misses)), self.error)
        return errors

    def _near(self, residuals: Array) -> Array:
        """The third of the training points that are predicted nearest to the boundary."""
        return np.argsort(np.abs(self.targets - residuals))[: max(len(residuals) // 3, 12)]

    def line(self, values: Array) -> tuple[float, float]:
        """Regress the margins on `values`, giving the large margins little weight."""
        rows = np.isfinite(self._margins) & np.isfinite(values)
        if rows.sum() < 3 or not np.ptp(values[rows]):
            return 0.0, 0.0
        weights = 1 / np.hypot(1, self._margins[rows] / self._scale)
        centre = np.median(values[rows])
        slope, intercept = np.polyfit(values[rows] - centre, self._margins[rows], 1, w=weights)
        return float(intercept - slope * centre), float(slope)

    def calibrate(self, residuals: Array) -> float:
        """Return the error near the boundary: that of the values, or less if the verdicts show it to be."""
        predicted, near = self.targets - residuals, self._near(residuals)
        errors = max(float(np.sqrt(np.mean(residuals[near] ** 2))), 1e-6) * 0.8 ** np.arange(8)
        agreement = np.where(self.targets > 0, predicted, -predicted)
        fit = np.log(1e-3 + special.ndtr(agreement / errors[:, None])).sum(axis=1)
        return float(errors[np.argmax(fit > fit.max() - 3)])


def boundary(margins: Array) -> float:
    """Return the margin midway between failure and safety; steps and pass/fail outputs fail at 0 itself."""
    finite = margins[np.isfinite(margins)]
    failing, safe = finite[finite <= 0], finite[finite > 0]
    if not (failing.size and safe.size):
        return 0.0
    stepped = len(np.unique(finite)) < 0.8 * len(finite)
    return float(failing.max() + safe.min()) / 2 if stepped else 0.0


class CorrectedLevel:
    """Co-kriging: where a cheap level departs from its own emulation, the finest departs in proportion.

    `cheap` holds the level's margins at the emulator's training points. `gain` is the share of the
    emulator's error that is left once the level has been called.
    """

    def __init__(self, emulator: Emulator, cheap: Array) -> None:
        self._emulator, self._line = emulator, emulator.line(cheap)
        self._targets = np.where(np.isnan(cheap), emulator.targets, self._aligned(cheap))
        fine, own = emulator.process.residuals, emulator.process.leave_one_out(self._targets)
        self._ratio = float(fine @ own / max(own @ own, 1e-300))
        left = emulator.calibrate(fine - self._ratio * own) / emulator.error
        self.gain = min(left, 1.0) if np.isfinite(cheap).mean() > 0.9 else 1.0

    def predict(self, u: Array, belief: Belief, cheap: Array) -> Belief:
        """Update the emulator's belief with this level's margins; where the level broke, keep it."""
        emulator, known = self._emulator, ~np.isnan(cheap)
        emulated = emulator.process.predict(*emulator.features(u), self._targets)[0]
        mean = belief.mean + np.where(known, self._ratio * (self._aligned(cheap) - emulated), 0)
        return Belief(mean, belief.error * np.where(known, self.gain, 1))

    def _aligned(self, cheap: Array) -> Array:
        intercept, slope = self._line
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self._emulator.squash(intercept + slope * cheap))
