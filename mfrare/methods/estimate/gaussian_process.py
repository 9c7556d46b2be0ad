"""Gaussian process regression with a Matérn part in a few coordinates and linear parts in many.

scikit-learn's cannot give each kernel its own features, and its likelihood gradient holds an n × n
matrix for every length scale.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize

from ..._types import Array

_FOLDS = 8
_ROWS_AT_ONCE = 256
# Starting values and bounds of the logs of: Matérn variance, noise, noise that grows with |y|.
_VARIANCES = [(1.0, -6.0, 9.0), (-5.0, -13.0, 1.0), (-6.0, -13.0, -3.5)]
_LINEAR, _LENGTH = (-4.0, -20.0, 3.0), (1.2, -1.5, 6.0)
_TREND = 4.0


class GaussianProcess:
    """Fits targets of about unit size, which need only be accurate near zero.

    Parameters
    ----------
    z : ndarray
        Coordinates of the Matérn-5/2 kernel, each with its own length scale. The first has a linear trend.
    extras : sequence of ndarray
        Blocks of further linear features, each with its own prior variance.
    y : ndarray
        Targets.
    start : ndarray, optional
        The `parameters` of an earlier fit with the same features.

    Attributes
    ----------
    residuals : ndarray
        Leave-one-out errors.
    """

    def __init__(self, z: Array, extras: Sequence[Array], y: Array, start: Array | None = None) -> None:
        self._z, self._extras, self._y = z, extras, y
        self._grams = [block @ block.T for block in extras]
        self._trend = _TREND * (1 + np.outer(z[:, 0], z[:, 0]))
        table = np.array(_VARIANCES + [_LINEAR] * len(extras) + [_LENGTH] * z.shape[1])
        warm = start is not None and len(start) == len(table)
        self.parameters = optimize.minimize(
            self._misfit,
            start if warm else table[:, 0],
            jac=True,
            method="L-BFGS-B",
            bounds=table[:, 1:],
            options={"maxfun": 12 if warm else 35, "maxiter": 35, "ftol": 1e-4},
        ).x
        self._inverse = _inverse(self._covariance(self.parameters)[0])[0]
        self.residuals = self.leave_one_out(y)

    def leave_one_out(self, y: Array) -> Array:
        """Return the errors that this kernel would make in predicting each of any targets from the others."""
        return self._inverse @ y / np.diag(self._inverse)

    def predict(self, z: Array, extras: Sequence[Array], y: Array | None = None) -> tuple[Array, Array]:
        """Return the mean for the targets (or for others), and its jackknife standard error.

        Unlike the posterior variance, that is large where the kernel suits the function badly.
        """
        alpha = self._inverse @ (self._y if y is None else y)
        folds = [np.arange(k, len(alpha), _FOLDS) for k in range(min(_FOLDS, len(alpha)))]
        drops = [self._inverse[:, f] @ np.linalg.solve(self._inverse[np.ix_(f, f)], alpha[f]) for f in folds]
        weights = np.column_stack([alpha, *drops])

        (amplitude, _, _), scales, lengths = self._unpack(self.parameters)
        out = _TREND * (weights.sum(axis=0) + np.outer(z[:, 0], self._z[:, 0] @ weights))
        for scale, new, old in zip(scales, extras, self._extras, strict=True):
            out += new @ (scale * old.T @ weights)
        for start in range(0, len(z), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            r = _distances(z[rows] / lengths, self._z / lengths)
            out[rows] += amplitude * ((1 + r * (1 + r / 3)) * np.exp(-r)) @ weights
        return out[:, 0], np.linalg.norm(out[:, 1:], axis=1)

    def _unpack(self, parameters: Array) -> list[Array]:
        return np.split(np.exp(parameters), [3, 3 + len(self._grams)])

    def _covariance(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the covariance, its Matérn part, and that part's derivative by −r²/2."""
        (amplitude, noise, growing), scales, lengths = self._unpack(parameters)
        r = _distances(self._z / lengths, self._z / lengths)
        decay = amplitude * np.exp(-r)
        matern = (1 + r * (1 + r / 3)) * decay
        total = (
            matern + self._trend + sum(scale * gram for scale, gram in zip(scales, self._grams, strict=True))
        )
        total[np.diag_indices_from(total)] += noise + growing * self._y**2
        return total, matern, 5 / 3 * (1 + r) * decay

    def _misfit(self, parameters: Array) -> tuple[float, Array]:
        """Return minus the log marginal likelihood a point, and its gradient."""
        (_, noise, growing), scales, lengths = self._unpack(parameters)
        covariance, matern, slope = self._covariance(parameters)
        inverse, log_determinant = _inverse(covariance)
        alpha, z = inverse @ self._y, self._z / lengths
        pull = inverse - np.outer(alpha, alpha)
        slope *= pull
        gradient = [
            np.vdot(pull, matern),
            noise * np.trace(pull),
            growing * np.diag(pull) @ self._y**2,
            *(scale * np.vdot(pull, gram) for scale, gram in zip(scales, self._grams, strict=True)),
            *(2 * (slope.sum(axis=1) @ z**2 - (z * (slope @ z)).sum(axis=0))),
        ]
        return (alpha @ self._y + log_determinant) / (2 * len(z)), np.array(gradient) / (2 * len(z))


def _distances(a: Array, b: Array) -> Array:
    """Return √5 times the distance between each pair of rows."""
    squares = a @ (-10 * b.T)
    squares += 5 * (a * a).sum(axis=1)[:, None]
    squares += 5 * (b * b).sum(axis=1)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def _inverse(matrix: Array) -> tuple[Array, float]:
    factor = linalg.cholesky(matrix + 1e-12 * np.diag(np.diag(matrix)), lower=True, check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(factor)).sum())
