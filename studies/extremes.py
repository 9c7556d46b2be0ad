"""Events that are the extreme of many outputs, as (problem, probability, budget).

`VECTOR` gives `estimate` all the outputs, and `SCALAR` only their extreme. It was tuned on both, with other
seeds than the studies use. The references are by importance sampling (0.12% to 0.32%), but for portfolio's,
by quadrature, and duffing's, by twelve large subset simulations (1.5%).
"""

from functools import partial

import numpy as np
from engineering import PORTAL, girder_stresses, normal, portal_mechanisms
from scipy import stats

import mfrare as mf


def slope_factors(x, every=1):
    """Factors of safety on slip surfaces down to 5 m in a slope whose strength is a random field."""
    depths = np.linspace(0, 5, x.shape[1] + 1)[1:]
    field = x @ np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(depths, depths)))).T
    driving = 10 * depths * np.sin(np.radians(40))
    return ((22 + 9 * depths) * np.exp(field / 5) / driving)[:, every - 1 :: every]


def displacements(x, substeps=1, hardening=0.0):
    """The history of an oscillator of 1 Hz and 5% damping, under white noise that changes every 0.05 s."""
    omega, step = 2 * np.pi, 0.05 / substeps
    position, velocity, history = np.zeros(len(x)), np.zeros(len(x)), []
    for force in np.repeat(np.sqrt(2 * np.pi / 0.05) * x.T, substeps, axis=0):
        spring = omega**2 * position * (1 + hardening * position**2)
        velocity = velocity + step * (force - omega * velocity / 10 - spring)
        position = position + step * velocity
        history.append(position)
    return np.array(history).T


def defaults(x):
    """How many of 100 obligors default under a t copula, from a market factor, a shock and their own luck."""
    market, shock, own = x[:, :1], x[:, 1:2], x[:, 2:]
    return (market / 4 + 0.75 * np.sqrt(15) * own > 5 * np.sqrt(shock / 12)).sum(axis=1)


def vector(marginals, levels, **thresholds):
    """Take the levels as (function, number of outputs, cost), cheapest first."""
    models = [mf.Model(f, outputs=outputs, vectorized=True, cost=cost) for f, outputs, cost in levels]
    return mf.Problem(mf.FidelityHierarchy(models), mf.Inputs(marginals), **thresholds)


def _extreme(function, sign, x):
    return (sign * function(x)).min(axis=1) * sign if sign else np.abs(function(x)).max(axis=1)


def scalar(problem):
    """Hide all but the extreme output."""
    sign = 0 if len(problem.event.limits) == 2 else 1 if problem.side == "below" else -1
    models = [
        mf.Model(partial(_extreme, level.function, sign), vectorized=True, cost=level.cost)
        for level in problem.hierarchy
    ]
    return mf.Problem(mf.FidelityHierarchy(models), problem.inputs, **{problem.side: problem.threshold})


duffing = partial(displacements, hardening=0.3)
VECTOR = {
    "portal_frame": (vector(PORTAL, [(portal_mechanisms, 3, 1)], below=0), 2.079e-5, 40),
    "girder": (
        vector(
            [normal()] * 20,
            [(partial(girder_stresses, cells=6), 6, 0.01), (girder_stresses, 60, 1)],
            above=0.34,
        ),
        9.220e-6,
        60,
    ),
    "slope": (
        vector(
            [normal()] * 40, [(partial(slope_factors, every=4), 10, 0.05), (slope_factors, 40, 1)], below=1
        ),
        4.376e-4,
        100,
    ),
    "first_passage": (
        vector([normal()] * 200, [(displacements, 200, 1)], above=1.95, below=-1.95),
        3.388e-6,
        300,
    ),
    "duffing": (
        vector(
            [normal()] * 200,
            [(duffing, 200, 0.02), (partial(duffing, substeps=4), 800, 1)],
            above=1.55,
            below=-1.55,
        ),
        1.935e-5,
        1000,
    ),
}
SCALAR = {
    name: (scalar(VECTOR[name][0]), VECTOR[name][1], budget)
    for name, budget in {"slope": 1000, "first_passage": 5000, "duffing": 1000}.items()
}
SCALAR["portfolio"] = (
    vector([normal(), stats.chi2(12), *[normal()] * 100], [(defaults, None, 1)], above=29.5),
    4.6186e-4,
    2000,
)


def last_backlog(x):
    """The work that is left after the last step, given each step's arrivals and then its capacity."""
    walk = np.cumsum(x[:, ::2] - x[:, 1::2], axis=1)
    return walk[:, -1] - np.minimum(walk.min(axis=1), 0)


def longest_wait(x):
    """The longest wait in a queue, given by how much each service time exceeds the next interval."""
    walk = np.cumsum(x - 1.25, axis=1)
    return (walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)).max(axis=1)


def bundle_strength(x):
    """The load that a bundle of brittle fibres can carry, when the intact ones share it equally."""
    return (np.sort(x, axis=1) * np.arange(x.shape[1], 0, -1)).max(axis=1)


def heaviest_convoy(x, vehicles=8):
    """The largest weight of so many successive vehicles, which a bridge carries at once."""
    totals = np.cumsum(np.pad(x, ((0, 0), (1, 0))), axis=1)
    return (totals[:, vehicles:] - totals[:, :-vehicles]).max(axis=1)


def project_duration(x, side=10):
    """The longest path through a grid of tasks, each of which waits for two others."""
    tasks, finish = x.T.reshape(side, side, -1), np.zeros((side + 1, side + 1, len(x)))
    for i, j in np.ndindex(side, side):
        finish[i + 1, j + 1] = tasks[i, j] + np.maximum(finish[i, j + 1], finish[i + 1, j])
    return finish[-1, -1]


def lowest_storage(x):
    """The least content of a reservoir that spills when full, under monthly inflows and a steady demand."""
    storage = lowest = np.full(len(x), 10.0)
    for month, inflow in enumerate(x.T):
        storage = np.minimum(storage + inflow * (1 + np.cos(np.pi * month / 6) / 2) / 3 - 0.75, 10)
        lowest = np.minimum(lowest, storage)
    return lowest


# Their references are by plain Monte Carlo, to 2%, but backlog's by exponential tilting. Nothing was tuned on
# convoy or reservoir.
OWN = {
    "backlog": (
        vector([stats.expon(), stats.expon(scale=2.5)] * 24, [(last_backlog, None, 1)], above=15),
        4.765e-5,
        2000,
    ),
    "queue": (vector([stats.expon()] * 300, [(longest_wait, None, 1)], above=29), 2.47e-4, 3000),
    "fibre_bundle": (
        vector([stats.weibull_min(4)] * 60, [(bundle_strength, None, 1)], below=27.5),
        2.73e-4,
        2000,
    ),
    "convoy": (vector([stats.gamma(4)] * 500, [(heaviest_convoy, None, 1)], above=67), 2.46e-4, 3000),
    "project": (vector([stats.lognorm(0.3)] * 100, [(project_duration, None, 1)], above=28.6), 2.19e-4, 2000),
    "reservoir": (vector([stats.gamma(3)] * 120, [(lowest_storage, None, 1)], below=3.9), 1.93e-4, 2000),
}


def random_load(rng):
    """Resistance against a load whose lognormal factor the model draws for itself. P is 3.332e-4."""

    def margin(x):
        return x[:, 0] - x[:, 1] * rng.lognormal(0, 0.15, len(x))

    return vector([stats.lognorm(0.1, scale=5), stats.lognorm(0.2, scale=2)], [(margin, None, 1)], below=0)
