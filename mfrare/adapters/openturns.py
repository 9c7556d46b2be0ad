"""OpenTURNS' distributions, as marginals in SciPy's manner and a copula between normal scores."""

from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from ..common.types import Array
from .extras import require

# A copula works on probabilities, and cannot tell those beyond so many standard deviations from 1.
_REACH = 8.0
# Student's variables are cut off here, so that their squares do not overflow.
_STUDENT_REACH = 15.0
# A copula's tails are tried at these distances, and hold while it returns to within this of a point.
_TRIED, _RETURNS_WITHIN = np.arange(3.0, 7.5, 0.5), 0.01
# A marginal's are tried further out. They have stalled once a step is this share of the one before.
_TRIED_FOR_A_MARGINAL, _STALLED = np.arange(3.0, 20.0, 0.5), 0.5
# OpenTURNS may report the end of its numerical range as a true one. That lies at a tail under this.
_NO_REAL_END = 1e-11
_NO_DENSITY = (
    "the dependence between these inputs has no density, as that of a joint table, a Multinomial or a "
    "MinCopula has none. Use Conditional inputs, or let the model work out the others from one of them."
)


def taken_apart(joint: Any) -> tuple[dict[str, Any], "Array | Copula | StudentCopula | None"]:
    """Return the marginals by name, and the copula: its correlation if it is Gaussian, or None for none."""
    ot = require("openturns", "openturns")
    if isinstance(joint, ot.PythonDistribution):
        joint = ot.Distribution(joint)
    if not isinstance(joint, ot.Distribution | ot.DistributionImplementation):
        raise TypeError(f"distribution must be one of OpenTURNS', not {joint!r:.80}")
    names = [str(name) for name in joint.getDescription()]
    if len(set(names)) < len(names) or "" in names:
        names = [f"x{i + 1}" for i in range(len(names))]
    marginals = {name: _marginal(name, joint.getMarginal(i)) for i, name in enumerate(names)}
    if len(names) == 1 or joint.hasIndependentCopula():
        return marginals, None
    kind = _kind(copula := joint.getCopula())
    if not copula.isContinuous() or (kind == "SklarCopula" and not joint.isContinuous()):
        raise ValueError(_NO_DENSITY)
    if kind == "NormalCopula":
        return marginals, np.array(copula.getShapeMatrix())
    if kind == "StudentCopula":
        return marginals, StudentCopula(copula.getParameter()[0], np.array(copula.getShapeMatrix()))
    return marginals, Copula(copula)


def _kind(distribution: Any) -> str:
    """Return the name of its class, or nothing for one that is written in Python."""
    return getattr(distribution.getImplementation(), "getClassName", str)()


def _marginal(name: str, given: Any) -> Any:
    if _kind(given) == "Normal":
        return stats.norm(given.getMean()[0], given.getStandardDeviation()[0])
    if given.isContinuous():
        return Continuous(given)
    if not given.isDiscrete():
        raise ValueError(f"input {name!r} is neither continuous nor discrete")
    atoms = given.getSupport()
    values, chances = np.ravel(atoms), np.ravel(given.computePDF(atoms))
    return values[0] if len(values) == 1 else stats.rv_discrete(values=(values, chances / chances.sum()))()


class Continuous:
    """A continuous marginal, with those methods of SciPy's that `Inputs` uses."""

    def __init__(self, given: Any) -> None:
        self._given = given

    def support(self) -> tuple[float, float]:
        """Return the true ends, since OpenTURNS puts numbers in the place of infinite ones."""
        ends = self._given.getRange()
        lower = ends.getLowerBound()[0] if ends.getFiniteLowerBound()[0] else -np.inf
        return lower, ends.getUpperBound()[0] if ends.getFiniteUpperBound()[0] else np.inf

    @property
    def smallest_probability(self) -> float:
        """Where an endless tail stops all the same, as that of a truncated or a composite law does; or 0."""
        tails, smallest = special.ndtr(-_TRIED_FOR_A_MARGINAL), 0.0
        for end, quantile in zip(self.support(), (self.ppf, self.isf), strict=True):
            steps = np.abs(np.diff(quantile(tails)))
            stalled = tails[1:-1][~(steps[1:] > _STALLED * steps[:-1])]
            if len(stalled) and (np.isinf(end) or stalled[0] < _NO_REAL_END):
                smallest = max(smallest, float(stalled[0]))
        return smallest

    def __str__(self) -> str:
        return str(self._given)

    def mean(self) -> float:
        """Return the mean."""
        return self._given.getMean()[0]

    def std(self) -> float:
        """Return the standard deviation."""
        return self._given.getStandardDeviation()[0]

    def median(self) -> Array:
        """Return the median."""
        return self.ppf(0.5)

    def cdf(self, x: ArrayLike) -> Array:
        """Return the probability below each value."""
        return _at_values(self._given.computeCDF, x)

    def sf(self, x: ArrayLike) -> Array:
        """Return the probability above each value."""
        return _at_values(self._given.computeComplementaryCDF, x)

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density."""
        return _at_values(self._given.computeLogPDF, x)

    def ppf(self, q: ArrayLike) -> Array:
        """Invert `cdf`."""
        return np.reshape(self._given.computeQuantile(np.ravel(q).tolist(), False), np.shape(q))

    def isf(self, q: ArrayLike) -> Array:
        """Invert `sf`."""
        return np.reshape(self._given.computeQuantile(np.ravel(q).tolist(), True), np.shape(q))


def _at_values(method: Any, x: ArrayLike) -> Array:
    column = np.array(x, dtype=float).reshape(-1, 1)
    return np.reshape(method(column), np.shape(x)) if len(column) else np.empty(np.shape(x))


class Copula:
    """Rosenblatt's transform of a copula, between independent normal variables and dependent ones.

    Attributes
    ----------
    smallest_probability : float
        Its tails are too rough for events that are rarer than this.
    """

    def __init__(self, copula: Any) -> None:
        self._copula, dim = copula, copula.getDimension()
        directions = np.vstack([np.eye(dim), np.full(dim, dim**-0.5)])

        def returns(distance: float) -> bool:
            u = distance * np.vstack([directions, -directions])
            return bool(np.abs(self.inverse(self(u)) - u).max() < _RETURNS_WITHIN)

        if not returns(1.0):
            raise ValueError(_NO_DENSITY)
        reach = max(takewhile(returns, _TRIED), default=0.0)
        self.smallest_probability = float(special.ndtr(-reach))

    def __call__(self, u: Array) -> Array:
        """Return the dependent normal variables, for a batch of independent ones."""
        uniform = _probabilities(u)
        for i in range(1, u.shape[1] if len(u) else 0):
            found = self._copula.computeConditionalQuantile(uniform[:, i].copy(), uniform[:, :i].copy())
            uniform[:, i] = np.clip(np.array(found), *special.ndtr([-_REACH, _REACH]))
        return special.ndtri(uniform)

    def inverse(self, z: Array) -> Array:
        """Return the independent ones."""
        uniform, u = _probabilities(z), z.copy()
        for i in range(1, z.shape[1] if len(z) else 0):
            found = self._copula.computeConditionalCDF(uniform[:, i].copy(), uniform[:, :i].copy())
            u[:, i] = special.ndtri(np.array(found))
        return u

    def log_density(self, z: Array) -> Array:
        """Return the copula's log density, at a batch of dependent normal variables."""
        return np.ravel(self._copula.computeLogPDF(_probabilities(z))) if len(z) else np.empty(0)


class StudentCopula:
    """The same transform for Student's copula, whose tails OpenTURNS loses beyond four deviations."""

    smallest_probability = float(special.ndtr(-_STUDENT_REACH))

    def __init__(self, freedom: float, correlation: Array) -> None:
        self._freedom, self._factor = freedom, np.linalg.cholesky(correlation)

    def __call__(self, u: Array) -> Array:
        """Return the dependent normal variables, for a batch of independent ones."""
        w = np.empty_like(u)
        for i in range(u.shape[1]):
            w[:, i] = self._spread(w[:, :i]) * _to_student(u[:, i], self._freedom + i)
        return _to_normal(w @ self._factor.T, self._freedom)

    def inverse(self, z: Array) -> Array:
        """Return the independent ones."""
        w = np.linalg.solve(self._factor, _to_student(z, self._freedom).T).T
        scaled = np.column_stack([w[:, i] / self._spread(w[:, :i]) for i in range(z.shape[1])])
        return _to_normal(scaled, self._freedom + np.arange(z.shape[1]))

    def log_density(self, z: Array) -> Array:
        """Return the copula's log density, at a batch of dependent normal variables."""
        w = _to_student(z, self._freedom)
        joint = stats.multivariate_t.logpdf(w, shape=self._factor @ self._factor.T, df=self._freedom)
        return joint - stats.t.logpdf(w, self._freedom).sum(axis=1)

    def _spread(self, earlier: Array) -> Array:
        """Return the scale of the next uncorrelated variable, given the earlier ones."""
        return np.sqrt((self._freedom + (earlier**2).sum(axis=1)) / (self._freedom + earlier.shape[1]))


def _to_student(normal: Array, freedom: float) -> Array:
    tail = special.ndtr(-np.minimum(np.abs(normal), _STUDENT_REACH))
    return np.copysign(special.stdtrit(freedom, tail), normal)


def _to_normal(student: Array, freedom: Array | float) -> Array:
    return np.copysign(special.ndtri(special.stdtr(freedom, -np.abs(student))), student)


def _probabilities(normal: Array) -> Array:
    return special.ndtr(np.clip(normal, -_REACH, _REACH))
