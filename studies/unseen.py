"""Ten engineering problems, as (problem, probability, budget).

The trial of idle inputs was tuned on retaining_wall, cooling_fin, shaft_fatigue and seepage, with other seeds
than the studies use. Nothing was tuned on the other six.

Run this file to compute the references, by importance sampling that uses NumPy, SciPy and scikit-learn only.
"""

from functools import partial

import numpy as np
from engineering import gumbel, lognormal, normal, problem, scramble, uniform
from scipy import special, stats


def concrete_beam(x):
    """The bending capacity of a reinforced section, less dead and live moments."""
    steel, yield_stress, depth, concrete, width, model, dead, live = x.T
    force = steel * yield_stress
    return model * force * (depth - 0.59 * force / (concrete * width)) / 1e6 - dead - live


def corroded_pipe(x):
    """The burst pressure of a pipe with a growing defect, printed to five digits."""
    wall, diameter, strength, depth, rate, length, pressure = x.T
    loss = np.clip((depth + 15 * rate) / wall, 0, 0.95)
    bulging = np.sqrt(1 + 0.31 * length**2 / (diameter * wall))
    return (2 * wall * strength / (diameter - wall) * (1 - loss) / (1 - loss / bulging)).round(3) - pressure


def retaining_wall(x):
    """Sliding or overturning, whichever is nearer."""
    friction, base, soil, surcharge, concrete = x.T
    active = np.tan(np.radians(45 - friction / 2)) ** 2
    earth, load = active * soil * 12.5, active * surcharge * 5
    weight = 4.2 * concrete + 9 * soil
    sliding = weight * np.tan(np.radians(base)) / (earth + load)
    return np.minimum(sliding, 1.15 * weight / (earth * 5 / 3 + load * 2.5)) - 1


def settlement(x, layers=40):
    """The consolidation of a clay stratum, summed over its layers."""
    compression, voids, weight, load, thickness = x.T
    depth = np.outer(np.arange(0.5, layers) / layers, thickness) + 1
    added = load * 16 / (4 + depth) ** 2
    return 0.62 - compression / (1 + voids) * thickness * np.log10(1 + added / (weight * depth)).mean(axis=0)


def cooling_fin(x, cells=64):
    """The base temperature of a radiating fin, by marching from its tip, with mesh noise."""
    conductivity, convection, emissivity, power, air, thickness = x.T

    def flux_and_base(tip):
        excess, flux = tip.copy(), np.zeros(len(x))
        for _ in range(cells):
            radiated = 5.67e-8 * emissivity * ((air + excess) ** 4 - air**4)
            flux += 2 * (convection * excess + radiated) * 0.05 / cells
            excess += flux / (conductivity * thickness) * 0.05 / cells
        return flux, excess

    tip = np.full(len(x), 20.0)
    for _ in range(4):
        flux, excess = flux_and_base(tip)
        tip = np.minimum(tip * (np.abs(power) / flux) ** 0.9, 400)
    return 385 - air - excess * (1 + 0.02 / cells * scramble(x))


def band_pass(x):
    """The gain of a tuned circuit at one frequency, which falls off on both sides."""
    inductance, capacitance, resistance, loss, frequency = x.T
    omega = 2 * np.pi * frequency
    return resistance / np.hypot(resistance + loss, omega * inductance - 1 / (omega * capacitance)) - 0.62


def buckling_strut(x):
    """Perry and Robertson's strength of a bowed tube, less its load."""
    modulus, yield_stress, radius, wall, length, bow, load = x.T
    euler = np.pi**2 * modulus * radius**2 / (2 * length**2)
    mean = (yield_stress + (1 + 2 * np.abs(bow) / radius) * euler) / 2
    return 2 * np.pi * radius * wall * (mean - np.sqrt(mean**2 - yield_stress * euler)) / 1e3 - load


def shaft_fatigue(x):
    """The log of Miner's sum over six blocks of loading, with Goodman's correction."""
    amplitudes, (mean, ultimate, life, slope, notch, limit) = x[:, :6], x[:, 6:].T
    stress = amplitudes * (notch / (1 - mean / ultimate))[:, None] / 200
    return np.log(limit * life) - np.log(stress ** slope[:, None] @ np.geomspace(3e5, 1e3, 6))


def seepage(x, cells=96):
    """The flow through a layered dam core, whose log conductivity is a field of 12 terms."""
    order = np.arange(1, 13)
    modes = np.sin(np.pi * np.outer(order - 0.5, np.arange(0.5, cells) / cells)) / order[:, None]
    return 9.0 - x[:, 12] / np.exp(-0.5 * x[:, :12] @ modes).mean(axis=1)


def storey_drift(x):
    """The largest drift among five storeys under one wind, each with its own stiffness and gust."""
    shear = np.cumsum((x[:, :1] ** 2 * x[:, 1:6] * np.linspace(1.4, 1, 5)), axis=1)
    return 4.6 - (shear / (x[:, 6:] * np.array([900, 1650, 2300, 2900, 3400]) / 1.8)).max(axis=1)


DEFINITIONS = {
    "concrete_beam": (
        [
            normal(1900, 40),
            lognormal(460, 0.07),
            normal(540, 10),
            lognormal(33, 0.15),
            normal(300, 6),
            lognormal(1.02, 0.06),
            normal(130, 13),
            gumbel(70, 18),
        ],
        concrete_beam,
    ),
    "corroded_pipe": (
        [
            normal(10, 0.3),
            normal(600, 3),
            lognormal(540, 0.05),
            normal(2, 0.5),
            lognormal(0.1, 0.3),
            lognormal(200, 0.25),
            gumbel(8, 0.45),
        ],
        corroded_pipe,
    ),
    "retaining_wall": (
        [normal(34, 2), normal(31, 1.8), normal(18, 0.9), gumbel(8, 2.4), normal(24, 0.7)],
        retaining_wall,
    ),
    "settlement": (
        [lognormal(0.35, 0.2), normal(1.1, 0.1), normal(8.5, 0.5), gumbel(90, 14), uniform(5, 7)],
        settlement,
        (partial(settlement, layers=2), 0.05),
    ),
    "cooling_fin": (
        [
            normal(170, 10),
            lognormal(28, 0.15),
            uniform(0.6, 0.9),
            normal(110, 9),
            normal(300, 5),
            normal(2e-3, 1e-4),
        ],
        cooling_fin,
        (partial(cooling_fin, cells=4), 0.06),
    ),
    "band_pass": (
        [normal(1e-2, 2.5e-4), normal(1e-7, 3e-9), normal(48, 1.5), lognormal(4, 0.25), normal(5050, 15)],
        band_pass,
    ),
    "buckling_strut": (
        [
            lognormal(2.1e5, 0.04),
            lognormal(390, 0.07),
            normal(50, 0.5),
            normal(5, 0.2),
            normal(3200, 10),
            normal(2, 1.5),
            gumbel(150, 20),
        ],
        buckling_strut,
    ),
    "shaft_fatigue": (
        [
            *(lognormal(mean, 0.12) for mean in (60, 75, 90, 110, 130, 160)),
            normal(100, 15),
            normal(700, 35),
            lognormal(1.5e6, 0.4),
            normal(5, 0.2),
            normal(1.5, 0.08),
            lognormal(1, 0.3),
        ],
        shaft_fatigue,
    ),
    "seepage": ([normal()] * 12 + [gumbel(2, 0.25)], seepage, (partial(seepage, cells=6), 0.06)),
    "storey_drift": (
        [stats.weibull_min(4.5, scale=24)] + [lognormal(1, 0.12)] * 5 + [lognormal(1, 0.1)] * 5,
        storey_drift,
    ),
}
BUDGETS = {"settlement": 25, "cooling_fin": 25, "seepage": 50, "shaft_fatigue": 100, "storey_drift": 100}
# Each is good to 0.2%.
REFERENCES = {
    "concrete_beam": 1.3477e-6,
    "corroded_pipe": 4.2791e-5,
    "retaining_wall": 9.3395e-9,
    "settlement": 5.4840e-4,
    "cooling_fin": 2.0409e-9,
    "band_pass": 7.9536e-6,
    "buckling_strut": 6.0421e-6,
    "shaft_fatigue": 3.6014e-7,
    "seepage": 1.3427e-6,
    "storey_drift": 2.7815e-3,
}
UNSEEN = {name: (problem(*DEFINITIONS[name]), p, BUDGETS.get(name, 50)) for name, p in REFERENCES.items()}


def reference(marginals, function, rng):
    """Find the failures by splitting, fit a wide mixture to them, and return an estimate and its c.o.v."""
    from sklearn.mixture import GaussianMixture

    def margin(u):
        columns = zip(marginals, u.T, special.ndtr(-np.abs(u.T)), strict=True)
        return function(
            np.column_stack([np.where(z < 0, m.ppf(tail), m.isf(tail)) for m, z, tail in columns])
        )

    u = rng.standard_normal((20_000, len(marginals)))
    values = margin(u)
    while (level := np.quantile(values, 0.1)) > 0:
        seeds = rng.choice(np.flatnonzero(values <= level), len(u))
        u, values = u[seeds], values[seeds]
        for _ in range(10):
            trial = 0.9 * u + np.sqrt(1 - 0.9**2) * rng.standard_normal(u.shape)
            accepted = (outcome := margin(trial)) <= level
            u[accepted], values[accepted] = trial[accepted], outcome[accepted]
    mixture = GaussianMixture(5, reg_covar=0.3, random_state=0).fit(u[values <= 0])
    u = mixture.sample(1_500_000)[0]
    weights = np.exp(normal.logpdf(u).sum(axis=1) - mixture.score_samples(u)) * (margin(u) <= 0)
    return weights.mean(), stats.sem(weights) / weights.mean()


if __name__ == "__main__":
    for name, (marginals, function, *_) in DEFINITIONS.items():
        print("{}: {:.4e} ± {:.2%}".format(name, *reference(marginals, function, np.random.default_rng(0))))
