"""Data-fit models, with one rule for validation and one for extrapolation."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from ..common import checks
from ..common.types import Array
from .protocol import Surrogate, validation_errors
from .samples import Samples

Predict = Callable[[Array], Array]
Fit = Callable[[Array, Array], Predict]

_FOLDS = 5
# The interpolation matrix is dense: 800 MB at this size.
_MOST_SCATTERED = 10_000


def data_fit(
    samples: Samples,
    fit: Fit,
    *,
    extrapolation: str = "linear",
    validation: Samples | None = None,
    cost: float | None = None,
    name: str = "data fit",
) -> Surrogate:
    """Turn any fitting routine into a validated surrogate.

    Parameters
    ----------
    samples : Samples
        The training runs.
    fit : callable
        ``fit(x, y)`` returns ``predict(x)``. Both see the inputs that vary, scaled to the unit box.
        With several outputs, `y` and the predictions have a column for each.
    extrapolation : {"linear", "constant"}
        Outside the training box, take the value at the box's nearest point, and (``"linear"``)
        go on with the mean slope over the last quarter of the box.
    validation : Samples, optional
        Runs on which to measure the error. By default it is cross-validated in five folds.
    cost, name
        As for `Model`.

    Examples
    --------
    >>> import numpy as np
    >>> from mfrare import surrogates
    >>> x = surrogates.grid_design([(0, 1), (0, 2)], 5)
    >>> runs = surrogates.Samples(x, x[:, 0] + 2 * x[:, 1])
    >>> def mean(x, y):
    ...     return lambda points: np.full(len(points), y.mean())
    >>> surrogates.data_fit(runs, mean, name="mean")([[0.1, 0.2]]).round(3).tolist()
    [2.5]
    """
    return _validated(samples, fit, _folds, extrapolation, validation, cost, name)


def grid_interpolant(
    samples: Samples,
    *,
    method: str = "linear",
    extrapolation: str = "linear",
    validation: Samples | None = None,
    cost: float | None = None,
    name: str | None = None,
) -> Surrogate:
    """Interpolate runs on a tensor grid, given in any order.

    `method` is ``"linear"`` or ``"spline"`` (cubic along axes of four or more points). The default
    validation leaves out every second grid line, so it overstates the error. For the other
    arguments, see `data_fit`.

    Examples
    --------
    >>> from mfrare import surrogates
    >>> x = surrogates.grid_design([(0, 1), (0, 2)], 5)
    >>> runs = surrogates.Samples(x, x[:, 0] + 2 * x[:, 1])
    >>> surrogates.grid_interpolant(runs)([[0.1, 0.2]]).round(3).tolist()
    [0.5]
    """
    degree = 1 if checks.choice("method", method, ("linear", "spline")) == "linear" else 3
    fit = partial(_tensor_spline, degree=degree)
    return _validated(
        samples, fit, _inner_lines, extrapolation, validation, cost, name or f"{method} interpolant"
    )


def scattered_interpolant(
    samples: Samples,
    *,
    extrapolation: str = "linear",
    validation: Samples | None = None,
    cost: float | None = None,
    name: str = "scattered interpolant",
) -> Surrogate:
    """Interpolate up to 10,000 scattered runs by cubic radial basis functions; see `data_fit`.

    Examples
    --------
    >>> from mfrare import surrogates
    >>> x = surrogates.grid_design([(0, 1), (0, 2)], 5)
    >>> runs = surrogates.Samples(x, x[:, 0] + 2 * x[:, 1])
    >>> surrogates.scattered_interpolant(runs)([[0.1, 0.2]]).round(3).tolist()
    [0.5]
    """
    return _validated(samples, _radial_basis, _folds, extrapolation, validation, cost, name)


def regressor(
    samples: Samples,
    estimator: Any,
    *,
    extrapolation: str = "linear",
    validation: Samples | None = None,
    cost: float | None = None,
    name: str | None = None,
) -> Surrogate:
    """Fit a copy of a scikit-learn regressor to scaled inputs and outputs; see `data_fit`.

    One that needs positive outputs, or transforms them itself, gets them as they are.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from mfrare import surrogates
    >>> x = surrogates.grid_design([(0, 1), (0, 2)], 5)
    >>> runs = surrogates.Samples(x, x[:, 0] + 2 * x[:, 1])
    >>> surrogates.regressor(runs, LinearRegression()).validation_error < 1e-9
    True
    """
    from sklearn.base import clone
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.utils import get_tags

    if isinstance(estimator, type) or not hasattr(estimator, "predict"):
        raise TypeError(f"estimator must be a scikit-learn regressor instance, not {estimator!r}")

    def fit(x: Array, y: Array) -> Predict:
        copy = clone(estimator)
        if y.ndim == 2 and not get_tags(copy).target_tags.multi_output:
            copy = MultiOutputRegressor(copy)
        centre, scale = y.mean(axis=0), np.where(y.std(axis=0) > 0, y.std(axis=0), 1.0)
        if (fitted := _fitted_to_either_sign(copy, x, (y - centre) / scale)) is None:
            centre, scale, fitted = np.zeros_like(centre), np.ones_like(scale), clone(copy).fit(x, y)
        return lambda points: centre + scale * fitted.predict(points).reshape(-1, *y.shape[1:])

    return _validated(samples, fit, _folds, extrapolation, validation, cost, name or type(estimator).__name__)


def _fitted_to_either_sign(estimator: Any, x: Array, centred: Array) -> Any:
    """Return the fitted regressor, or None if it transforms outputs, refuses these, or predicts one sign."""
    from sklearn.compose import TransformedTargetRegressor

    parts = [estimator, *estimator.get_params().values()]
    if any(isinstance(part, TransformedTargetRegressor) for part in parts):
        return None
    with warnings.catch_warnings(record=True) as caught:
        try:
            predicted = estimator.fit(x, centred).predict(x)
        except ValueError:
            return None
    # A logarithmic link takes negative outputs without complaint, but can never give one.
    if centred.any() and not (predicted < 0).any():
        return None
    for own in caught:
        warnings.warn(own.message, stacklevel=2)
    return estimator


@dataclass(frozen=True)
class _Extended:
    """A predictor on the unit box, as a function on all of physical space."""

    predict: Predict
    lower: Array
    width: Array
    linear: bool

    def __call__(self, x: Array) -> Array:
        if x.shape[1] != len(self.lower):
            raise ValueError(f"the surrogate was trained on {len(self.lower)} inputs, not {x.shape[1]}")
        unit = _to_unit(x, self.lower, self.width)
        nearest = np.clip(unit, 0, 1)
        y = np.array(self.predict(nearest), dtype=float)
        quarters = 4 * np.abs(unit - nearest).max(axis=1)
        out = quarters > 0
        if self.linear and out.any():
            inner = nearest[out] - (unit - nearest)[out] / quarters[out, None]
            y[out] += (quarters[out] * (y[out] - self.predict(inner)).T).T
        return y

    def beyond_the_data(self, x: Array) -> Array:
        """Return how far each point lies outside the training box, as a share of its width."""
        return np.abs(_to_unit(x, self.lower, self.width) - 0.5).max(axis=1) - 0.5


def _to_unit(x: Array, lower: Array, width: Array) -> Array:
    return (x - lower)[:, width > 0] / width[width > 0]


def _validated(
    samples: Samples,
    fit: Fit,
    hold_out: Callable[[Array], Iterable[Array]],
    extrapolation: str,
    validation: Samples | None,
    cost: float | None,
    name: str,
) -> Surrogate:
    linear = checks.choice("extrapolation", extrapolation, ("linear", "constant")) == "linear"
    if not isinstance(samples, Samples) or not isinstance(validation, Samples | None):
        raise TypeError("samples and validation must be Samples; see Samples.from_model and read_samples")
    lower, width = samples.x.min(axis=0), np.ptp(samples.x, axis=0)
    if not width.any():
        raise ValueError("samples must hold at least two different inputs")
    # Repeated runs are averaged: they would make interpolation singular and validation too kind.
    unit, group = np.unique(_to_unit(samples.x, lower, width), axis=0, return_inverse=True)
    totals = np.zeros((len(unit), *samples.y.shape[1:]))
    np.add.at(totals, group.ravel(), samples.y)
    y = (totals.T / np.bincount(group.ravel())).T
    function = _Extended(fit(unit, y), lower, width, linear)

    if validation is not None:
        errors = function(validation.x) - validation.ordered_as(samples.outputs).reshape(-1, *y.shape[1:])
    elif masks := list(hold_out(unit)):
        errors = np.concatenate([fit(unit[~out], y[~out])(unit[out]) - y[out] for out in masks])
    else:
        errors = _plane_errors(unit, y)
    return Surrogate(
        function,
        outputs=samples.outputs,
        vectorized=True,
        cost=cost,
        name=name,
        build_cost=len(samples) + (len(validation) if validation else 0),
        runs=samples,
        **validation_errors(errors),
    )


def _folds(unit: Array) -> list[Array]:
    if len(unit) < 2 * (unit.shape[1] + 1):
        return []
    fold = np.random.default_rng(0).permutation(len(unit)) % _FOLDS
    return [fold == k for k in np.unique(fold)]


def _inner_lines(unit: Array) -> list[Array]:
    out = np.any([np.isin(column, np.unique(column)[1:-1:2]) for column in unit.T], axis=0)
    return [out] if out.any() else []


def _plane_errors(unit: Array, y: Array) -> Array:
    """Leave-one-out errors of a plane, for runs too few to refit on; NaN if too few even for that."""
    design = np.column_stack([np.ones(len(y)), unit])
    hat = design @ np.linalg.pinv(design)
    free = 1 - np.diag(hat)
    return ((hat @ y - y).T / np.where(free > 1e-9, free, np.nan)).T


def _tensor_spline(x: Array, y: Array, degree: int) -> Predict:
    axes = [np.unique(column) for column in x.T]
    if np.prod([float(len(axis)) for axis in axes]) != len(y):
        raise ValueError("samples do not fill a tensor grid; use scattered_interpolant")
    coefficients = y.reshape(*map(len, axes), *y.shape[1:])  # np.unique sorted the rows
    knots, degrees = [], [min(degree, len(axis) - 1) for axis in axes]
    for position, axis in enumerate(axes):
        spline = interpolate.make_interp_spline(axis, coefficients, degrees[position], axis=position)
        coefficients = np.moveaxis(spline.c, 0, position)
        knots.append(spline.t)
    return interpolate.NdBSpline(tuple(knots), coefficients, tuple(degrees))


def _radial_basis(x: Array, y: Array) -> Predict:
    checks.count("the number of distinct samples", len(y), x.shape[1] + 1, _MOST_SCATTERED)
    if np.linalg.matrix_rank(x - x.mean(axis=0)) < x.shape[1]:
        raise ValueError("samples lie in a plane: some input is a linear function of the others")
    return interpolate.RBFInterpolator(x, y, kernel="cubic")
