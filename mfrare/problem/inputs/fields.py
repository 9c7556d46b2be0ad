"""Gaussian random fields as a finite number of standard normal inputs."""

import copy
import inspect
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.spatial import distance

from ...common import checks
from ...common.types import Array
from .expansions import Expansion
from .joint import Inputs

# The covariance matrix is dense: 800 MB at this size.
_MOST_POINTS = 10_000
# At other points, so many covariances are worked out at a time.
_BLOCK = 2**22
# An eigenvalue under this share of the largest is rounding.
_ROUNDING = 1e-14


@Expansion.register  # a base class would change the fingerprint of every model that holds a field
class KarhunenLoeve:
    """The truncated Karhunen–Loève expansion of a Gaussian field, by the Nyström method.

    Parameters
    ----------
    points : array_like
        Where the expansion is worked out: shape ``(n,)`` or ``(n, space dimension)``, with n ≤ 10,000.
        `at` gives the same field at any others.
    covariance : callable or array_like
        A vectorized function of distance, or of two points, or else the ``(n, n)`` matrix. Two points come as
        arrays that broadcast against each other, with any coordinates along the last axis.
    terms : int or float
        Number of modes to keep or, if under 1, the least share of the variance that they must hold.
    mean : float, array_like or callable
        The field's mean at the points, or a function of the points that gives it.
    weights : array_like, optional
        Quadrature weights of the points; 1/n each by default.

    Attributes
    ----------
    points : ndarray
    eigenvalues : ndarray
        Largest first.
    modes : ndarray
        Shape ``(terms, n)``: the eigenfunctions times the roots of their eigenvalues.
    mean : ndarray
        Shape ``(n,)``.
    projector : ndarray
        Shape ``(n, terms)``: takes deviations from the mean to their coefficients.
    explained_variance : float
        The share of the field's variance that is kept.

    Examples
    --------
    >>> import numpy as np
    >>> import mfrare as mf
    >>> field = mf.KarhunenLoeve(np.linspace(0, 1, 50), lambda r: np.exp(-r**2), terms=3)
    >>> field(field.inputs.sample(10, rng=0)).shape
    (10, 50)
    """

    def __init__(
        self,
        points: ArrayLike,
        covariance: Callable[..., Array] | ArrayLike,
        terms: float,
        *,
        mean: ArrayLike | Callable[[Array], Array] = 0.0,
        weights: ArrayLike | None = None,
    ) -> None:
        where = checks.finite_array("points", points, 2 if np.ndim(points) == 2 else 1)
        n = checks.count("the number of points", len(where), maximum=_MOST_POINTS)
        by_share = isinstance(terms, float | np.floating) and 0 < terms < 1
        count = n if by_share else checks.count("terms", terms, maximum=n)
        mass = np.full(n, 1 / n) if weights is None else checks.finite_array("weights", weights, 1)
        if mass.shape != (n,) or (mass <= 0).any():
            raise ValueError(f"weights must be {n} positive numbers")
        self.points, self.mean = where, _mean_at(where, mean)
        self._nodes, self._mean = where.reshape(n, -1), mean
        self._covariance = covariance if callable(covariance) else None
        if callable(covariance):
            covariance = _between(covariance, where, where)
        matrix = checks.finite_array("covariance", covariance, 2)
        if matrix.shape != (n, n) or np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
            raise ValueError(f"covariance must give a symmetric matrix of shape ({n}, {n})")

        root = np.sqrt(mass)
        values, vectors = linalg.eigh(matrix * np.outer(root, root), subset_by_index=(n - count, n - 1))
        usable, variance = int((values > _ROUNDING * abs(values[-1])).sum()), mass @ np.diag(matrix)
        if by_share and usable:
            count = min(int(np.searchsorted(np.cumsum(values[::-1][:usable]), terms * variance)) + 1, usable)
            values, vectors = values[-count:], vectors[:, -count:]
        if usable < count:
            raise ValueError(f"terms is {terms}, but the covariance has only {usable} positive eigenvalues")
        modes = (vectors * np.sqrt(values) / root[:, None]).T[::-1]
        # LAPACK's signs vary between machines, so each mode's first sizeable value is made positive.
        first = (np.abs(modes) > 0.1 * np.abs(modes).max(axis=1, keepdims=True)).argmax(axis=1)
        self.modes = modes * np.sign(modes[np.arange(count), first])[:, None]
        self.eigenvalues = values[::-1]
        self.explained_variance = float(values.sum() / variance)
        self._weights = mass
        self.projector = (self.modes * self._weights).T / self.eigenvalues
        # By Nyström's formula, the same matrix takes covariances with these points to the modes elsewhere.
        self._extension = self.projector

    @property
    def inputs(self) -> Inputs:
        """The coefficients, as independent standard normal inputs."""
        return Inputs.standard_normal(len(self.modes))

    def __call__(self, coefficients: ArrayLike) -> Array:
        """Return the field at the points, for coefficients of shape ``(terms,)`` or ``(n, terms)``."""
        return self.mean + np.asarray(coefficients) @ self.modes

    def at(self, points: ArrayLike, *, mean: ArrayLike | None = None) -> "KarhunenLoeve":
        """Return the same field at other points, such as the nodes of another mesh.

        The same coefficients then give the same realisation on both. This needs the covariance as a
        function. If the field's mean was given as an array, give its values at the new points as `mean`.
        """
        if self._covariance is None:
            raise ValueError(
                "to reach other points, give the covariance as a function of distance or of two points"
            )
        where = checks.finite_array("points", points, 2 if np.ndim(points) == 2 else 1)
        if (rows := where.reshape(len(where), -1)).shape[1] != self._nodes.shape[1]:
            raise ValueError(
                f"points must have {self._nodes.shape[1]} coordinate(s) each, not {rows.shape[1]}"
            )
        if mean is None and np.ndim(self._mean):  # type: ignore[arg-type]
            raise ValueError("the field's mean was given point by point, so give mean= for the new points")
        field, tail = copy.copy(self), self.points.shape[1:]
        field.points, field.mean = (
            rows.reshape(-1, *tail),
            _mean_at(where, self._mean if mean is None else mean),
        )
        nodes = self._nodes.reshape(-1, *tail)
        blocks = np.array_split(field.points, min(1 + len(rows) * len(nodes) // _BLOCK, len(rows)))
        field.modes = np.vstack(
            [_between(self._covariance, own, nodes) @ self._extension for own in blocks]
        ).T
        field.projector = np.linalg.pinv(field.modes)
        return field

    def coefficients(self, field: ArrayLike) -> Array:
        """Project values at the points on the modes."""
        return (np.asarray(field) - self.mean) @ self.projector


def _between(covariance: Callable[..., Array], points: Array, nodes: Array) -> Array:
    if _required_arguments(covariance) > 1:
        matrix = covariance(points[:, None], nodes[None])
    else:
        matrix = covariance(distance.cdist(points.reshape(len(points), -1), nodes.reshape(len(nodes), -1)))
    if np.shape(matrix) != (shape := (len(points), len(nodes))):
        raise ValueError(
            f"covariance must give one number for each pair of points, in a matrix of shape {shape}, "
            f"not {np.shape(matrix)}"
        )
    return matrix


def _required_arguments(function: Callable[..., Array]) -> int:
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # one from a compiled library
        return 1
    positional = (own for own in parameters if own.kind in (own.POSITIONAL_ONLY, own.POSITIONAL_OR_KEYWORD))
    return sum(own.default is own.empty for own in positional)


def _mean_at(points: Array, mean: ArrayLike | Callable[[Array], Array]) -> Array:
    values, n = mean(points) if callable(mean) else mean, len(points)
    if np.shape(values) not in ((), (n,)):
        raise ValueError(f"mean must be one number or {n}, not of shape {np.shape(values)}")
    return checks.finite_array("mean", np.broadcast_to(values, n), 1)
