"""A Gaussian mixture in a subspace that follows weighted points, and cannot collapse onto them."""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from numpy.linalg import norm
from scipy import special
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from ..common.types import Array
from ..ldt.subspace import lift
from .gaussian import Gaussian
from .proposal import Mixture

# Shares of the clusters, their widened copies, the design points, and a widened prior.
_SHARES = np.array([0.55, 0.28, 0.10, 0.07])
# The points are resampled to so many, and split into the best of these numbers of clusters that leaves
# each so many effective points.
_RESAMPLED, _CLUSTER_COUNTS, _CLUSTER_SIZE = 1000, (1, 2, 5, 12, 30), 8
_LLOYD_STEPS = 4
# A cluster's share is its mass to this power, so that a minor region is not starved and then lost.
_EVENING = 0.7
# A cluster's copy is wider by this factor where it is narrow, and by this power where it is wide.
_WIDER, _WIDER_POWER = 6.0, 1.3
# Variances stay between these, so that a fit neither collapses nor runs away.
_FLOOR, _WIDEST = 0.005, 50.0
# Outside the basis, a variance is fitted if it is so many standard errors from 1, for all but this share.
_CLEARLY, _AS_THE_PRIOR = 4.0, 0.15
# A wider copy has this more variance over the root of its rank, which keeps its weights about as even.
_SPREAD_OUT = 3.0


@dataclass(frozen=True)
class Defensive:
    """A mixture in the coordinates of the rows of `basis`.

    In all other directions, most draws have this `other_variance`, and the rest are the prior's. That serves
    an event to which hundreds of inputs each add a little by their size, as they do to an energy.
    """

    basis: Array
    mixture: Mixture[Gaussian]
    other_variance: float = 1.0

    @classmethod
    def widened_prior(cls, basis: Array, variance: float) -> "Defensive":
        """Return the prior with this variance along the basis."""
        return cls(basis, Mixture([_isotropic(np.zeros(len(basis)), variance)], np.ones(1)))

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return self.basis.shape[1]

    def spread_out(self, elsewhere: Array) -> "Defensive":
        """Return a mixture for other inputs too: of this, a wider copy, and some points `elsewhere`."""
        parts, added = self.mixture.components, _SPREAD_OUT / np.sqrt(len(self.basis))
        wider = [replace(part, variances=part.variances + added) for part in parts]
        others = [_isotropic(centre, 1.0) for centre in elsewhere @ self.basis.T]
        shares = np.append(np.tile(self.mixture.shares, 2), np.full(len(others), 1 / (len(others) or 1)))
        return replace(self, mixture=Mixture([*parts, *wider, *others], shares / shares.sum()))

    def log_ratio(self, u: Array) -> Array:
        """Return the log density over the prior's."""
        z = u @ self.basis.T
        return self.mixture.log_ratio(z) + self._log_ratio_outside(u, z)

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return `n` Sobol points, their log importance weights, and their places in (0, 1).

        Points whose places lie in one interval are a fair sample by themselves.
        """
        uniform = qmc.Sobol(len(self.basis), rng=rng).random_base2(int(n - 1).bit_length())[:n]
        z, places = special.ndtri(np.clip(uniform, 1e-12, None)), np.empty(n)
        # Each component takes a run of the sequence, whose first and most even coordinates go to the
        # directions in which it differs most from the prior. Those are the ones that decide failure.
        ends = [*np.minimum(np.cumsum(self.mixture.shares[:-1]) * n + rng.random(), n).astype(int), n]
        for part, start, end in zip(self.mixture.components, [0, *ends[:-1]], ends, strict=True):
            z[start:end] = part.mean + (z[start:end] * np.sqrt(part.variances)) @ part.directions
            places[start:end] = (np.arange(end - start) + rng.random()) / (end - start or 1)
        u = lift(z, self.basis, rng)
        if self.other_variance != 1:
            scales = np.where(rng.random((n, 1)) < _AS_THE_PRIOR, 1, np.sqrt(self.other_variance))
            u *= scales
            u += (1 - scales) * z @ self.basis
        return u, -self.mixture.log_ratio(z) - self._log_ratio_outside(u, z), places

    def _log_ratio_outside(self, u: Array, z: Array) -> Array:
        others, variance = self.dim - len(self.basis), self.other_variance
        scaled = (_squares_outside(u, z) * (1 - 1 / variance) - others * np.log(variance)) / 2
        return np.logaddexp(np.log(_AS_THE_PRIOR), np.log1p(-_AS_THE_PRIOR) + scaled)


def fit_defensive(
    u: Array, weights: Array, design_points: Array, basis: Array, rng: np.random.Generator
) -> Defensive:
    """Cluster weighted points, and back the clusters with wider densities that bound the weights.

    The `design_points` get unit Gaussians, which keep regions that the points lack within reach.
    """
    rank, effective = len(basis), 1 / (1 / _RESAMPLED + weights @ weights)
    z = u[rng.choice(len(u), _RESAMPLED, p=weights)] @ basis.T
    counts = [count for count in _CLUSTER_COUNTS if count == 1 or count * _CLUSTER_SIZE <= effective]
    _, clusters, masses = max(
        (_fit(z, _cluster(z, count, rng), effective) for count in counts), key=itemgetter(0)
    )
    centres = design_points @ basis.T
    groups = [
        (clusters, masses**_EVENING),
        ([_widened(gaussian) for gaussian in clusters], masses**_EVENING),
        ([_isotropic(centre, 1.0) for centre in centres], np.exp(-norm(centres, axis=1))),
        ([_isotropic(np.zeros(rank), float(np.clip(np.mean(z * z), 1, _WIDEST)))], np.ones(1)),
    ]
    shares = np.concatenate(
        [share * own / own.sum() for share, (_, own) in zip(_SHARES, groups, strict=True)]
    )
    mixture = Mixture([part for parts, _ in groups for part in parts], shares / shares.sum())
    return Defensive(basis, mixture, _other_variance(u, weights, basis))


def _other_variance(u: Array, weights: Array, basis: Array) -> float:
    """Return the weighted points' variance outside the basis, if it clearly differs from the prior's."""
    if not (others := u.shape[1] - len(basis)):
        return 1.0
    variance = float(weights @ _squares_outside(u, u @ basis.T)) / others
    standard_error = np.sqrt(2 * (weights @ weights) / others)
    return float(np.clip(variance, _FLOOR, _WIDEST)) if abs(variance - 1) > _CLEARLY * standard_error else 1.0


def _squares_outside(u: Array, z: Array) -> Array:
    return np.einsum("ij,ij->i", u, u) - np.einsum("ij,ij->i", z, z)


def _fit(z: Array, labels: Array, effective: float) -> tuple[float, list[Gaussian], Array]:
    """Fit a Gaussian to each cluster; return their penalised log likelihood, them, and their masses."""
    rank, score, clusters, masses = z.shape[1], 0.0, [], []
    for members in (z[labels == label] for label in np.unique(labels)):
        mean, mass = members.mean(axis=0), len(members) / len(z)
        size = mass * effective
        seen, axes = np.linalg.eigh((members - mean).T @ (members - mean) / len(members))
        # So few points scatter equal variances over the Marchenko–Pastur bulk, so those are pooled.
        noise = np.sqrt(rank / size)
        bulk = max(seen.mean(), 1.0)
        distinct = (seen > bulk * (1 + noise) ** 2) | (seen < min(bulk * max(1 - noise, 0) ** 2, 1))
        bulk = max(seen[~distinct].sum() / max((~distinct).sum(), 1), 1.0)
        variances = np.minimum(np.where(distinct, np.abs(seen) * (1 + noise) + _FLOOR, bulk), _WIDEST)
        order = np.lexsort((seen, -np.abs(np.log(variances))))
        clusters.append(Gaussian(mean, axes.T[order], variances[order]))
        masses.append(mass)
        score += mass * (np.log(mass) - (np.log(variances) + seen / variances).sum() / 2)
        score -= rank * (1 + distinct.sum()) / effective
    return score, clusters, np.array(masses)


def _cluster(z: Array, count: int, rng: np.random.Generator) -> Array:
    """Label the rows by a few steps of k-means, started from rows that lie far apart.

    scikit-learn's takes longer to start than this takes to finish, and SciPy's warns of empty clusters.
    """
    means = _far_apart(z, count, rng)
    for _ in range(_LLOYD_STEPS):
        labels = np.argmax(z @ means.T - (means**2).sum(axis=1) / 2, axis=1)
        members = labels == np.flatnonzero(np.bincount(labels))[:, None]
        means = members @ z / members.sum(axis=1, keepdims=True)
    return labels


def _far_apart(z: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw rows as k-means++ does, each by its squared distance from the nearest of those drawn before."""
    centres: list[Array] = []
    distances = np.ones(len(z))
    while len(centres) < count and distances.any():
        # This is `rng.choice` without its checks, which take most of its time.
        cumulative = distances.cumsum()
        centres.append(z[cumulative.searchsorted(rng.random() * cumulative[-1], side="right")])
        new = cdist([centres[-1]], z, "sqeuclidean")[0]
        distances = np.minimum(distances, new) if len(centres) > 1 else new
    return np.array(centres)


def _widened(gaussian: Gaussian) -> Gaussian:
    variances = gaussian.variances
    narrow = np.minimum(_WIDER * variances, 1 + 1 / len(variances))
    return replace(gaussian, variances=np.clip(variances**_WIDER_POWER, narrow, _WIDEST))


def _isotropic(mean: Array, variance: float) -> Gaussian:
    """Its first axis points along the mean, by a Householder reflection."""
    axes = np.eye(len(mean))
    mirror = mean + np.copysign(norm(mean) or 1.0, mean[0]) * axes[0]
    return Gaussian(
        mean, axes - 2 * np.outer(mirror, mirror) / (mirror @ mirror), np.full(len(mean), variance)
    )
