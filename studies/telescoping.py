"""A reference probability for a hierarchy, by plain importance sampling and none of mfrare's methods.

The cheapest level sees many draws. Each finer one adds the mean change of verdict, on a share of those draws.
All are shifted by their typical gap from the finest.
"""

import numpy as np
from scipy import special, stats
from sklearn.mixture import GaussianMixture

import mfrare as mf

# A draw is refined if its margin is within so many times the largest gap that a pilot saw near the boundary.
SAFETY, PILOT = 1.5, 300


def by_telescoping(problem: mf.Problem, draws: list[int], components: int = 1) -> tuple[float, float, str]:
    """Return the probability, its relative error and this method, given the `draws` for each level."""
    rng, sign = np.random.default_rng(0), 1 if problem.side == "below" else -1

    def margins(level: int, u: np.ndarray) -> np.ndarray:
        values = [
            problem.hierarchy[level](problem.inputs.to_physical(part))
            for part in np.array_split(u, len(u) // 4000 + 1)
        ]
        return sign * (np.concatenate(values).reshape(len(u), -1) - problem.threshold)

    def least(level: int, u: np.ndarray) -> np.ndarray:
        return margins(level, u).min(axis=1) if len(u) else np.empty(0)

    guide = min(1, len(draws) - 2)
    failures = _failures(lambda u: least(guide, u), problem.inputs.dim, min(draws[0] // 50, 10_000), rng)
    mixture = GaussianMixture(components, random_state=0).fit(failures)
    # No direction is narrower than the prior's, or the weights could have no variance.
    parts = [
        stats.multivariate_normal(mean, _widened(own))
        for mean, own in zip(mixture.means_, mixture.covariances_, strict=True)
    ]
    shares = (mixture.weights_ + 1 / components) / 2

    def draw(n: int) -> tuple[np.ndarray, np.ndarray]:
        u = rng.permutation(
            np.vstack(
                [
                    own.rvs(k, rng).reshape(k, -1)
                    for own, k in zip(parts, rng.multinomial(n, shares), strict=True)
                ]
            )
        )
        density = special.logsumexp([own.logpdf(u) for own in parts], b=shares[:, None], axis=0)
        return u, np.exp(stats.norm.logpdf(u).sum(axis=1) - density)

    u, weights = draw(draws[0])
    pilot = u[np.argsort(np.abs(least(guide, u[: 3 * PILOT])))[:PILOT]]
    gaps = least(-1, pilot) - np.array([least(level, pilot) for level in range(len(draws))])
    shifts = np.median(gaps, axis=1)
    known = least(0, u) + shifts[0]
    terms = [weights * (known <= 0)]
    for level, n in enumerate(draws[1:], 1):
        u, weights, before = u[:n], weights[:n], known[:n]
        doubt = np.abs(before) < SAFETY * np.abs(gaps - shifts[:, None])[level - 1].max()
        known = before.copy()
        known[doubt] = least(level, u[doubt]) + shifts[level]
        terms.append(weights * (1.0 * (known <= 0) - (before <= 0)))
    probability = sum(own.mean() for own in terms)
    return probability, np.linalg.norm([stats.sem(own) for own in terms]) / probability, "importance sampling"


def _widened(covariance: np.ndarray) -> np.ndarray:
    """Keep the variances that clearly exceed 1, a little wider, and set the others to 1."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.where(variances > 1.5, 1.2 * variances, 1.0)) @ axes.T


def _failures(margins: object, dim: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Find some by splitting."""
    u = rng.standard_normal((n, dim))
    values, level = margins(u), np.inf
    while level > 0:
        level = max(np.quantile(values, 0.1), 0)
        seeds = rng.choice(np.flatnonzero(values <= level), n)
        u, values = u[seeds], values[seeds]
        for _ in range(4 if level else 12):
            trial = 0.9 * u + np.sqrt(1 - 0.9**2) * rng.standard_normal(u.shape)
            accepted = (outcome := margins(trial)) <= level
            u[accepted], values[accepted] = trial[accepted], outcome[accepted]
    return u
