"""Stage 4: a proposal that follows the failures, and cannot collapse."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ..._types import Array
from ...ldt.subspace import lift
from ...sampling.gaussian import Gaussian, fit_gaussian
from ...sampling.mixtures import fit_mixture
from ...sampling.proposal import Mixture
from ...sampling.weights import tempered

_MOST_POINTS = 2400
# Least shares of: the fit, its widened copy, the anchors, and a prior that is widened in the subspace.
_LEAST = np.array([0.1, 0.15, 0.12, 0.02])


class Defensive:
    """A mixture that is the prior outside a subspace, and is sampled and weighed in its coordinates."""

    def __init__(self, basis: Array, mixture: Mixture[Gaussian]) -> None:
        self.basis, self.mixture = basis, mixture

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw `n` rows, in random order."""
        coordinates = rng.permutation(self.mixture.sample(n, rng))
        return lift(coordinates, self.basis, rng)

    def log_ratio(self, u: Array) -> Array:
        """Return log(q/p) for each row."""
        return self.mixture.log_ratio(u @ self.basis.T)


def at_anchors(anchors: Sequence[Array], basis: Array) -> Defensive:
    """Return unit Gaussians at the anchors, with shares between equal and first-order ones."""
    centres = np.array(anchors) @ basis.T if len(anchors) else np.zeros((1, len(basis)))
    rates = (centres**2).sum(axis=1) / 2
    shares = 0.6 * special.softmax(-rates) + 0.4 * special.softmax(-rates / 4)
    return Defensive(basis, Mixture([Gaussian.shifted(centre) for centre in centres], shares))


def inflated_prior(dim: int, variance: float) -> Defensive:
    """Return the prior with a larger variance, for when nothing hints where failure lies."""
    wide = Gaussian(np.zeros(dim), np.eye(dim), np.full(dim, min(variance, 16)))
    return Defensive(np.eye(dim), Mixture([wide], np.ones(1)))


def fit_defensive(
    u: Array,
    log_weights: Array,
    anchors: Sequence[Array],
    basis: Array,
    floor: float,
    rng: np.random.Generator,
) -> Defensive:
    """Fit weighted failures, and back the fit with wider densities that bound the weights."""
    z, log_weights = u[:_MOST_POINTS] @ basis.T, log_weights[:_MOST_POINTS]
    held_out, fit_one = np.arange(len(z)) % 3 == 0, partial(fit_gaussian, floor=floor, pool=True)
    anchored = at_anchors(anchors, basis).mixture if len(anchors) else None

    def groups(rows: Array | slice, components: int | None) -> list[Mixture[Gaussian]]:
        fitted = fit_mixture(z[rows], log_weights[rows], fit_one, components, rng)
        widened = Mixture([_widened(c) for c in fitted.components], fitted.shares)
        unit = anchored or Mixture([Gaussian.shifted(c.mean) for c in fitted.components], fitted.shares)
        spread = max(tempered(log_weights[rows]) @ (z[rows] ** 2).mean(axis=1), 1)
        scout = Gaussian(np.zeros(len(basis)), np.eye(len(basis)), np.full(len(basis), spread))
        return [fitted, widened, unit, Mixture([scout], np.ones(1))]

    # A fit flatters itself on its own points, so the shares are set on points that it has not seen.
    chosen = groups(~held_out, None)
    shares = _least_variance_shares(
        np.array([g.log_ratio(z[held_out]) for g in chosen]), log_weights[held_out]
    )
    if len(z) < _MOST_POINTS / 2:
        chosen = groups(slice(None), len(chosen[0].components))
    each = np.concatenate([share * group.shares for share, group in zip(shares, chosen, strict=True)])
    return Defensive(basis, Mixture([component for group in chosen for component in group.components], each))


def _widened(gaussian: Gaussian) -> Gaussian:
    narrow = np.minimum(4 * gaussian.variances, 1)
    return replace(gaussian, variances=np.maximum(narrow, gaussian.variances**1.3))


def _least_variance_shares(log_ratios: Array, log_weights: Array) -> Array:
    """Minimise the mean weight of failures over the mixture's shares, by multiplicative updates."""
    free = np.full(len(_LEAST), 1 / len(_LEAST))
    for _ in range(20):
        shares = _LEAST + (1 - _LEAST.sum()) * free
        mixed = special.logsumexp(log_ratios, axis=0, b=shares[:, None])
        benefit = special.logsumexp(np.log(tempered(log_weights) + 1e-300) + log_ratios - 2 * mixed, axis=1)
        free = special.softmax(np.log(free + 1e-12) + benefit / 2)
    return _LEAST + (1 - _LEAST.sum()) * free
