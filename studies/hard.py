"""Twenty problems with exact answers and no gradients, as (problem, probability, budget).

`estimate` was tuned on them, with other seeds than the studies use.
"""

import numpy as np
from cases import margin
from scipy import integrate, special, stats

import mfrare as mf

tail, density = stats.norm.sf, stats.norm.pdf


def rotation(dim, rows):
    return np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, rows)))[0]


def either(*probabilities):
    return -np.expm1(np.sum(np.log1p(-np.array(probabilities))))


def mean_over(distribution, function):
    return integrate.quad(
        lambda t: distribution.pdf(t) * function(t),
        *distribution.ppf([1e-15, 1 - 1e-15]),
        epsabs=0,
        limit=500,
    )[0]


R5, R12, R20, R30, R40, R50, R60, R100 = (rotation(dim, 3) for dim in (5, 12, 20, 30, 40, 50, 60, 100))


def four_branches(x):
    along, across = (x[:, 0] + x[:, 1]) / 2**0.5, (x[:, 0] - x[:, 1]) / 2**0.5
    return np.minimum(4 + 0.2 * across**2 - np.abs(along), 4.5 - np.abs(across))


HARD = {
    "gamma_sum_20": (
        margin(lambda x: 48 - x.sum(axis=1), mf.Inputs([stats.expon()] * 20)),
        stats.gamma(20).sf(48),
        3000,
    ),
    "three_planes_50": (
        margin(lambda x: ([4, 4.2, 4.3] - x @ R50).min(axis=1), 50),
        either(*tail([4, 4.2, 4.3])),
        5000,
    ),
    "bent_100": (
        margin(lambda x: 4 - x @ R100[:, 0] + 0.5 * (x @ R100[:, 1]) ** 2, 100),
        mean_over(stats.norm(), lambda t: tail(4 + 0.5 * t**2)),
        5000,
    ),
    "corner_5": (margin(lambda x: (2.2 - x @ R5).max(axis=1), 5), tail(2.2) ** 3, 3000),
    "four_branches": (
        margin(four_branches, 2),
        2 * tail(4.5) + 2 * integrate.quad(lambda t: density(t) * tail(4 + 0.2 * t**2), -4.5, 4.5)[0],
        2000,
    ),
    "pass_fail_5": (
        margin(lambda x: 1.0 * (np.abs(x @ R5[:, 0] + 0.1) < 4.4), 5),
        tail(4.3) + tail(4.5),
        3000,
    ),
    "staircase_30": (margin(lambda x: np.ceil(2 * (4.5 - x @ R30[:, 0])), 30), tail(4.5), 3000),
    "island": (
        margin(lambda x: np.hypot(x[:, 0] - 3, x[:, 1] + 4) - 0.6, 2),
        stats.ncx2(2, 25).cdf(0.36),
        2000,
    ),
    "distant_10": (margin(lambda x: np.exp(8 / 3) - np.exp(x.sum(axis=1) / 10**0.5 / 3), 10), tail(8), 2000),
    "weakest_link_20": (
        margin(lambda x: x.min(axis=1) - 0.1, mf.Inputs([stats.weibull_min(6)] * 20)),
        -np.expm1(-20 * 0.1**6),
        3000,
    ),
    "lognormal_product_60": (
        margin(lambda x: 40 - x.prod(axis=1), mf.Inputs([stats.lognorm(0.1)] * 60)),
        tail(np.log(40) / (0.1 * 60**0.5)),
        3000,
    ),
    "shell_6": (margin(lambda x: 38 - (x**2).sum(axis=1), 6), stats.chi2(6).sf(38), 3000),
    "wedge_40": (
        margin(lambda x: 4 - x @ R40[:, 0] + np.abs(x @ R40[:, 1]), 40),
        2 * mean_over(stats.halfnorm(), lambda t: tail(4 + t) / 2),
        5000,
    ),
    "slab_12": (margin(lambda x: (x @ R12[:, 0] - 4.55) ** 2 - 0.05**2, 12), tail(4.5) - tail(4.6), 3000),
    "pass_fail_20": (margin(lambda x: 1.0 * (x @ R20[:, 0] < 4), 20), tail(4), 5000),
    "binomial_load": (
        margin(lambda x: x[:, 1] - x[:, 0], mf.Inputs([stats.binom(40, 0.2), stats.lognorm(0.1, scale=24)])),
        stats.binom(40, 0.2).pmf(np.arange(41)) @ stats.lognorm(0.1, scale=24).cdf(np.arange(41)),
        2000,
    ),
    "gumbel_against_weibull": (
        margin(
            lambda x: x[:, 0] - x[:, 1], mf.Inputs([stats.weibull_min(12, scale=300), stats.gumbel_r(60, 12)])
        ),
        mean_over(stats.gumbel_r(60, 12), stats.weibull_min(12, scale=300).cdf),
        1000,
    ),
    "wavy_60": (
        margin(lambda x: 4.5 - x @ R60[:, 0] + 0.6 * np.sin(3 * x @ R60[:, 1]), 60),
        mean_over(stats.norm(), lambda t: tail(4.5 + 0.6 * np.sin(3 * t))),
        5000,
    ),
    "hidden_cliff_8": (
        margin(
            lambda x: np.minimum(4.5 - x[:, :4].sum(axis=1) / 2, 50 * (4.3 + x[:, 4:].sum(axis=1) / 2)), 8
        ),
        either(tail(4.5), tail(4.3)),
        3000,
    ),
    "small_uniforms": (
        margin(lambda x: x.sum(axis=1) - 0.1, mf.Inputs([stats.uniform()] * 5)),
        0.1**5 / special.factorial(5),
        2000,
    ),
}
