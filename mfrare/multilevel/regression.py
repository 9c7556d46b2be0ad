"""One level predicted from the real values of cheaper ones, by a Gaussian process of the gap between them.

    level = base + offset + slope·base + ρ·(the gaps between the cheaper levels) + f(inputs) + noise.

Points near the boundary say nothing of the slope of one level on another, so it is the gap that is
regressed. Where meshes converge, each gap is a multiple of the one below, and a few calls then settle it.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from ..common.cholesky import whiten
from ..common.types import Array

# Each term's prior log variance, relative to the gap's mean square. The first four may be as large as the
# gap itself. The others make up its `_DETAIL`, which is expected to be smaller.
_CENTRES = {"offset": 0.0, "slope": 0.0, "gaps": 0.0, "far": -1.5}
_DETAIL = {"linear": -3.0, "broad": -3.0, "narrow": -4.0, "noise": -4.0}
# The prior's standard deviations: of each log variance, and of a shift that those of the detail share.
_SCATTER, _SHARED = 2.0, 3.0
_BOUNDS = (-24.0, 6.0)
# The squared length scales of f, for each input.
_LENGTHS = {"broad": 4.0, "narrow": 0.5}
# Failures have a squared radius of about the number of inputs plus this. Beyond so many times that, a point
# counts as far, like one with a large margin: its gap may differ without saying anything of theirs.
_FAILURE_RADIUS, _FAR = 25.0, 1.3
# No gap is resolved more finely than this, for margins of about unit size.
_ROUNDING = 1e-7
# The prior counts for so many degrees of freedom in judging the gap's detail.
_PRIOR_FREEDOM = 0.6


class Cheaper(NamedTuple):
    """What cheaper levels gave at some points, with a row for each.

    The least of the `bases` is the prediction to correct. There are several if each knows another way of
    failing. `gaps` are those between successive levels beneath.
    """

    bases: Array
    gaps: Array

    @classmethod
    def chain(cls, margins: Array) -> "Cheaper":
        """Return it for levels of which each corrects the one before, given a column for each."""
        return cls(margins[:, -1:], np.diff(margins))

    @property
    def base(self) -> Array:
        """The least of the bases."""
        return self.bases.min(axis=1)

    @property
    def governing(self) -> Array:
        """Which of the bases is least, as a column of 0 and 1 for each."""
        return np.eye(self.bases.shape[1])[self.bases.argmin(axis=1)]


class GapRegression:
    """A level's `margins` at the points `u`, regressed on what `cheaper` levels gave there.

    Margins should be of about unit size. The fit goes on from an `earlier` one, if that is given. The
    expected margins at its own points are `fitted`, and the cheaper ones that it corrects there its `base`.
    """

    def __init__(
        self, u: Array, cheaper: Cheaper, margins: Array, earlier: "GapRegression | None" = None
    ) -> None:
        self.u, self.margins, self.base, self._gap = u, margins, cheaper.base, margins - cheaper.base
        self._centre = u[np.abs(margins) <= np.median(np.abs(margins))].mean(axis=0)
        self._gap_sizes = np.sqrt(np.mean(cheaper.gaps**2, axis=0)) + _ROUNDING
        self._trends = self._trend_columns(u, cheaper)
        terms = {name: columns @ columns.T for name, columns in self._trends.items()}
        terms |= self._stationary(u, u) | {name: np.diag(own) for name, own in _noises(u, margins).items()}
        size = np.mean(self._gap**2) + _ROUNDING**2
        self.log_variances: Array = _likeliest(
            terms, self._gap / np.sqrt(size), earlier.log_variances if earlier else None
        )
        self._variances = dict(zip(_CENTRES | _DETAIL, size * np.exp(self.log_variances), strict=True))
        self._whitener = whiten(np.sum([self._variances[name] * own for name, own in terms.items()], axis=0))
        self._precision = self._whitener.T @ self._whitener
        self._weights = self._precision @ self._gap
        self.fitted = self.mean(u, cheaper)
        self._freedom = sum(self._variances[name] * np.vdot(self._precision, terms[name]) for name in _DETAIL)

    def mean(self, u: Array, cheaper: Cheaper) -> Array:
        """Return the expected margins."""
        return cheaper.base + self._with_calls(u, self._trend_columns(u, cheaper)) @ self._weights

    def predict(self, u: Array, cheaper: Cheaper) -> tuple[Array, Array]:
        """Return the expected margins, and their variance without the noise."""
        trends = self._trend_columns(u, cheaper)
        cross = self._with_calls(u, trends)
        prior = sum(self._variances[name] * (columns**2).sum(axis=1) for name, columns in trends.items())
        prior += sum(self._variances[name] for name in _LENGTHS)
        mean = cheaper.base + cross @ self._weights
        known = linalg.blas.dtrmm(1.0, self._whitener, cross.T, lower=True, overwrite_b=True)
        return mean, np.maximum(prior - np.einsum("ij,ij->j", known, known), 0)

    def covariance(self, u: Array, cheaper: Cheaper) -> Array:
        """Return the covariance of the errors between these points, without the noise."""
        trends = self._trend_columns(u, cheaper)
        known = self._whitener @ self._with_calls(u, trends).T
        return self._between(u, trends, u, trends) - known.T @ known

    def noise(self, u: Array, margins: Array) -> Array:
        """Return the variance of what nothing explains, at points that have about these margins."""
        return np.sum([self._variances[name] * own for name, own in _noises(u, margins).items()], axis=0)

    def slopes(self, cheaper: Cheaper) -> Cheaper:
        """Return the expected margins' derivatives by each of the cheaper values."""
        slope, gaps = (
            self._variances[name] * self._weights @ self._trends[name] for name in ("slope", "gaps")
        )
        return Cheaper(
            cheaper.governing * (1 + slope), np.tile(gaps / self._gap_sizes, (len(cheaper.gaps), 1))
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean at each of its own points given the others, and its variance with the noise."""
        variances = 1 / self._precision.diagonal()
        return self.margins - self._weights * variances, variances

    @cached_property
    def widening(self) -> float:
        """How much wider Student's t makes an interval, since so few calls have measured the errors."""
        return float(special.stdtrit(self._freedom + _PRIOR_FREEDOM, 0.975) / special.ndtri(0.975))

    def _trend_columns(self, u: Array, cheaper: Cheaper) -> dict[str, Array]:
        governing = cheaper.governing
        return {
            "offset": governing,
            "slope": governing * cheaper.base[:, None],
            "gaps": cheaper.gaps / self._gap_sizes,
            "linear": (u - self._centre) / np.sqrt(max(u.shape[1], 1)),
        }

    def _stationary(self, a: Array, b: Array) -> dict[str, Array]:
        squares = np.abs((a**2).sum(axis=1)[:, None] - 2 * a @ b.T + (b**2).sum(axis=1))
        return {name: np.exp(squares / (-2 * max(a.shape[1], 1) * own)) for name, own in _LENGTHS.items()}

    def _with_calls(self, u: Array, trends: Mapping[str, Array]) -> Array:
        return self._between(u, trends, self.u, self._trends)

    def _between(
        self, a: Array, a_trends: Mapping[str, Array], b: Array, b_trends: Mapping[str, Array]
    ) -> Array:
        scaled = np.hstack([self._variances[name] * columns for name, columns in b_trends.items()])
        covariance = np.hstack([*a_trends.values()]) @ scaled.T
        for name, term in self._stationary(a, b).items():
            covariance += self._variances[name] * term
        return covariance


def _noises(u: Array, margins: Array) -> dict[str, Array]:
    remoteness = (u**2).sum(axis=1) / (u.shape[1] + _FAILURE_RADIUS)
    return {"noise": np.ones(len(u)), "far": margins**2 + np.maximum(remoteness - _FAR, 0) ** 2}


def _likeliest(terms: Mapping[str, Array], gap: Array, start: Array | None) -> Array:
    """Return the terms' log variances that have the greatest posterior density."""
    priors = _CENTRES | _DETAIL
    matrices, centres = np.array([terms[name] for name in priors]), np.array([*priors.values()])
    detail = np.array([name in _DETAIL for name in priors], dtype=float)
    prior_precision = np.linalg.inv(_SCATTER**2 * np.eye(len(priors)) + _SHARED**2 * np.outer(detail, detail))

    def neg_log_posterior(logs: Array) -> tuple[float, Array]:
        whitener = whiten(np.tensordot(np.exp(logs), matrices, 1))
        precision = whitener.T @ whitener
        weights, pull = precision @ gap, prior_precision @ (logs - centres)
        value = (gap @ weights + pull @ (logs - centres)) / 2 - np.log(whitener.diagonal()).sum()
        return value, np.exp(logs) * np.tensordot(matrices, precision - np.outer(weights, weights)) / 2 + pull

    return optimize.minimize(
        neg_log_posterior,
        centres if start is None else start,
        jac=True,
        method="L-BFGS-B",
        bounds=[_BOUNDS] * len(priors),
        options={"gtol": 0.1, "maxfun": 30},  # later fits go on from here, so none need converge
    ).x
