"""The random inputs, as the user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...adapters.openturns import taken_apart
from ...common import checks
from ...common.types import Array, Seed
from .conditional import Conditional, dependents
from .correlation import cholesky, copula_factor
from .expansions import expanded
from .marginals import FIT_THE_DATA, Affine, Marginal, ScipyMarginal, as_marginal
from .standard_map import StandardMap

_MOST_INPUTS = 10**6
# A conditional input must have a valid distribution with all others this many standard deviations out.
_VALID_TO = 4.0

Correlation = ArrayLike | Mapping[tuple[str, str], float]


class Inputs:
    """The joint distribution of a model's inputs.

    Parameters
    ----------
    marginals : dict or list
        One SciPy distribution, `Conditional` or number for each input, in the order that the model
        takes them. Frozen distributions and the newer ``stats.Normal`` kind both work, continuous
        or discrete. The inputs of a list are named ``x1``, ``x2``, and so on. A `KarhunenLoeve` field
        named ``soil`` becomes the inputs ``soil_1``, ``soil_2``, and so on, which `columns` finds.
    correlation : array_like or dict, optional
        Pearson's correlation between the physical inputs, reached by a Gaussian copula (Nataf).
        Give the matrix, or only those pairs that are correlated, as in ``{("a", "b"): 0.6}``.
    rank_correlation, copula_correlation : array_like or dict, optional
        In its place, Spearman's correlation, or that of the Gaussian copula itself.

    Notes
    -----
    Standard space has one coordinate for each input. That of a constant has no effect.

    Examples
    --------
    >>> from scipy import stats
    >>> import mfrare as mf
    >>> inputs = mf.Inputs({"load": stats.gumbel_r(50, 8), "span": 4.0})
    >>> inputs.sample(100, rng=0).shape
    (100, 2)
    """

    _fields: Mapping[str, tuple[int, int]] = MappingProxyType({})

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any],
        *,
        correlation: Correlation | None = None,
        rank_correlation: Correlation | None = None,
        copula_correlation: Correlation | None = None,
    ) -> None:
        marginals, fields = expanded(_by_name(marginals))
        if fields:  # without any, its fingerprint stays that of earlier releases
            self._fields = fields
        self._names, conditionals = tuple(marginals), dependents(marginals)
        each = _wrapped(marginals)
        scale = np.array([own.scale if isinstance(own, Affine) else 1.0 for own in each])
        if not scale.any():
            raise ValueError(
                f"marginals must hold at least one random input, not numbers alone. {FIT_THE_DATA}"
            )

        kinds = {
            "correlation": correlation,
            "rank_correlation": rank_correlation,
            "copula_correlation": copula_correlation,
        }
        stated = [(kind, given) for kind, given in kinds.items() if given is not None]
        if len(stated) > 1:
            raise ValueError(f"give only one of {stated[0][0]}= and {stated[1][0]}=")
        conditional_columns = [own.column for own in conditionals]
        shared = {id(own): own for own in each if isinstance(own, ScipyMarginal)}.values()
        self.standard_map = StandardMap(
            location=np.array([own.location if isinstance(own, Affine) else 0.0 for own in each]),
            scale=scale,
            groups=[(marginal, np.array([own is marginal for own in each])) for marginal in shared],
            dependents=conditionals,
            median=np.empty(0),
            factor=copula_factor(*stated[0], each, self._names, conditional_columns) if stated else None,
        )
        if conditionals:
            self.standard_map = replace(self.standard_map, median=self._checked_median())
        discrete = [own.column for own in conditionals if own.given(self.standard_map.median).discrete]
        self._discrete = tuple(
            name for i, name in enumerate(self._names) if each[i].discrete or i in discrete
        )

    @classmethod
    def from_openturns(cls, distribution: Any) -> "Inputs":
        """Return the inputs that a distribution of OpenTURNS describes (extra ``openturns``).

        They are named by its description, and it may have any copula that has a density. The tails
        are tried, and a result that is rarer than they allow is flagged.
        """
        marginals, copula = taken_apart(distribution)
        if copula is None or isinstance(copula, np.ndarray):
            return cls(marginals, copula_correlation=copula)
        inputs = cls(marginals)
        if not inputs.is_random.all():
            raise ValueError("a constant input cannot be part of a copula; leave it to the model")
        inputs.standard_map = replace(inputs.standard_map, copula=copula)
        return inputs

    @classmethod
    def standard_normal(cls, dim: int) -> "Inputs":
        """Return `dim` independent standard normal inputs (at most a million)."""
        return cls([Affine(0.0, 1.0)] * checks.count("dim", dim, maximum=_MOST_INPUTS))

    @classmethod
    def gaussian(cls, mean: ArrayLike, covariance: ArrayLike) -> "Inputs":
        """Return a Gaussian vector with this mean and positive definite covariance."""
        centre = checks.finite_array("mean", mean, 1)
        matrix = checks.finite_array("covariance", covariance, 2)
        if matrix.shape != (len(centre),) * 2:
            raise ValueError(f"covariance must have shape {(len(centre),) * 2}, not {matrix.shape}")
        if not (np.diag(matrix) > 0).all():
            raise ValueError("covariance must have a positive diagonal")
        scale = np.sqrt(np.diag(matrix))
        marginals = [Affine(m, s) for m, s in zip(centre, scale, strict=True)]
        correlation = matrix / np.outer(scale, scale)
        if not np.allclose(correlation, correlation.T, atol=1e-10):
            raise ValueError("covariance must be symmetric and positive definite")
        cholesky("covariance", correlation)
        return cls(marginals, copula_correlation=correlation)

    @property
    def dim(self) -> int:
        """Number of inputs, constants included."""
        return len(self._names)

    @property
    def names(self) -> tuple[str, ...]:
        """Names of the inputs, in order."""
        return self._names

    @property
    def fields(self) -> dict[str, tuple[int, int]]:
        """For each random field among them, the start and the end of the slice of its terms."""
        return dict(self._fields)

    def columns(self, name: str) -> int | slice:
        """Return where an input stands, or the slice of a field's terms, as in ``x[..., columns(name)]``."""
        if name in self._fields:
            return slice(*self._fields[name])
        if name not in self._names:
            raise ValueError(f"there is no input or field {name!r} among {self!r}")
        return self._names.index(name)

    @property
    def discrete(self) -> tuple[str, ...]:
        """Names of the discrete inputs."""
        return self._discrete

    @property
    def is_random(self) -> Array:
        """Boolean mask that is false for constants."""
        return self.standard_map.is_random

    @property
    def independent(self) -> bool:
        """Whether no input depends on another."""
        return self.standard_map.factor is None and self.standard_map.has_formula

    @property
    def smallest_probability(self) -> float:
        """The rarest event for which the tails are exact enough; 0 unless they are OpenTURNS'."""
        parts = [self.standard_map.copula, *(own.distribution for own, _ in self.standard_map.groups)]
        return max(getattr(own, "smallest_probability", 0.0) for own in parts)

    @property
    def has_density(self) -> bool:
        """Whether `log_density` is available. It is not if a discrete input is part of a copula."""
        discrete = np.isin(self._names, self._discrete)
        if (factor := self.standard_map.factor) is not None:
            correlated = np.count_nonzero(factor @ factor.T, axis=0) > 1
            return not (discrete & correlated).any()
        return self.standard_map.copula is None or not discrete.any()

    def to_physical(self, u: ArrayLike) -> Array:
        """Map standard normal points, of shape ``(dim,)`` or ``(n, dim)``, to physical ones."""
        return self.standard_map.to_physical(self._points("u", u))

    def to_standard(self, x: ArrayLike) -> Array:
        """Invert `to_physical`. Constants map to 0, and points out of range to infinity."""
        return self.standard_map.to_standard(self._points("x", x))

    def log_density(self, x: ArrayLike) -> Array:
        """Return the joint log density at each row of a batch. Constants have no part in it."""
        if not self.has_density:
            raise ValueError("the density of discrete inputs that are correlated has no formula")
        return self.standard_map.log_density(np.atleast_2d(self._points("x", x)))

    def sample(self, n: int, rng: Seed = None) -> Array:
        """Draw `n` physical points, as an array of shape ``(n, dim)``."""
        shape = (checks.count("n", n, minimum=0), self.dim)
        return self.to_physical(np.random.default_rng(rng).standard_normal(shape))

    def require_continuous(self, method: str) -> None:
        """Refuse discrete inputs, on behalf of a method that follows gradients."""
        if self._discrete:
            raise ValueError(
                f"{method} needs continuous inputs, but {self._discrete[0]!r} is discrete. "
                "Use a sampling method: estimate, mfce or subset_simulation."
            )

    def __repr__(self) -> str:
        shown = ", ".join(self._names[:6]) + (", ..." if self.dim > 6 else "")
        return f"Inputs({self.dim}: {shown})"

    def _points(self, name: str, points: ArrayLike) -> Array:
        array = np.asarray(points, dtype=float)
        if array.ndim not in (1, 2) or array.shape[-1] != self.dim:
            raise ValueError(f"{name} must have shape ({self.dim},) or (n, {self.dim}), not {array.shape}")
        return array

    def _checked_median(self) -> Array:
        """Return the point at the origin, once the conditional inputs have proved valid around it."""
        axes = _VALID_TO * np.eye(self.dim)
        x = self.to_physical(np.vstack([np.zeros(self.dim), axes, -axes]))
        for own in self.standard_map.dependents:
            if len(rows := np.flatnonzero(~np.isfinite(x[:, own.column]))):
                at = ", ".join(f"{self._names[i]} = {x[rows[0], i]:.4g}" for i in own.parents)
                raise ValueError(f"the distribution of input {own.name!r} has invalid parameters at {at}")
        return x[0]


def _wrapped(marginals: Mapping[str, Any]) -> list[Marginal]:
    """Return each input's marginal. Inputs that share one distribution object share that too."""
    wrapped: dict[int, Marginal] = {}
    for name, given in marginals.items():
        if isinstance(given, Conditional):  # it stays standard normal until its parents are known
            wrapped[id(given)] = Affine(0.0, 1.0)
        elif id(given) not in wrapped:
            wrapped[id(given)] = given if isinstance(given, Affine) else as_marginal(name, given)
    return [wrapped[id(given)] for given in marginals.values()]


def _by_name(marginals: Any) -> Mapping[str, Any]:
    if isinstance(marginals, list | tuple):
        return {f"x{i + 1}": given for i, given in enumerate(marginals)}
    if hasattr(marginals, "computeQuantile"):
        raise TypeError("marginals is a distribution of OpenTURNS; give it to Inputs.from_openturns")
    if not isinstance(marginals, Mapping):
        advice = f". {FIT_THE_DATA}" if hasattr(marginals, "shape") else ""
        raise TypeError(f"marginals must be a dict or list of distributions, not {marginals!r:.80}{advice}")
    if not all(isinstance(name, str) for name in marginals):
        raise TypeError("marginals must have strings as names")
    return marginals
