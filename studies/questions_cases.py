"""Problems for the questions that follow an estimate, with references that do not come from mfrare."""

import numpy as np
from engineering import TRUSS, truss_deflection
from scipy import optimize, special, stats

import mfrare as mf


def resistance_and_load(mean_r=300, sd_r=30, mean_s=120, sd_s=18):
    return mf.Inputs(
        {
            "R": mf.distribution("lognormal", mean=mean_r, sd=sd_r),
            "S": mf.distribution("gumbel", mean=mean_s, sd=sd_s),
        }
    )


def resistance_probability(mean_r=300, sd_r=30, mean_s=120, sd_s=18):
    """P(R <= S), by quadrature over R."""
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    variance, scale = np.log1p((sd_r / mean_r) ** 2), sd_s * np.sqrt(6) / np.pi
    r = mean_r * np.exp(np.sqrt(variance) * z - variance / 2)
    return weights @ stats.gumbel_r.sf(r, mean_s - np.euler_gamma * scale, scale) / weights.sum()


RESISTANCE = mf.Problem(lambda x: x[0] - x[1], resistance_and_load(), below=0)
PROOF = mf.Inputs({"R": mf.distribution("lognormal", mean=300, sd=30), "S": 280})
# Evidence, and the probability given that, by quadrature.
GIVEN = {
    "R > 280": (mf.Survived(mf.Problem(RESISTANCE.hierarchy, PROOF, below=0)), 1.4687e-6),
    "a measurement of R": (mf.Measured(lambda x: x[0], 270, sd=10), 1.2910e-5),
}
SHAKING = mf.Problem(
    lambda x: x[0] - x[1] * x[2] ** 1.1,
    mf.Inputs({"R": stats.lognorm(0.3, scale=1.2), "E": stats.lognorm(0.25), "a": 0.5}),
    below=0,
)
DEFLECTION = mf.Problem(mf.Model(truss_deflection, vectorized=True), mf.Inputs(TRUSS), above=0.14)


def shaking_probabilities(accelerations):
    return special.ndtr(np.log(accelerations**1.1 / 1.2) / np.hypot(0.3, 0.25))


def deflection_probabilities(thresholds, draws=2**18, load=TRUSS[4], third=None):
    """Sobol points for the six loads and the diagonals; given those, the lognormal chords have a formula.

    All loads have one distribution, but the `third` may be given a value.
    """
    u = special.ndtri(stats.qmc.Sobol(7, rng=0).random(draws))
    shift = np.array([0.1, 0.5, 0.8, 0.8, 0.5, 0.1, -0.2])
    u = 1.3 * u + shift
    weights = np.exp((stats.norm.logpdf(u) - stats.norm.logpdf(u, shift, 1.3)).sum(axis=1))
    loads = load.isf(special.ndtr(-u[:, :6]))
    if third is not None:
        loads[:, 2] = third
    loads, spread = loads[:, :3] + loads[:, :2:-1], np.sqrt(2 * np.log(1.01))
    chords, diagonals = (TRUSS[i].median() * TRUSS[i + 2].median() for i in range(2))
    by_diagonals = np.sqrt(2) * loads @ [2, 6, 10] / (diagonals * np.exp(spread * u[:, 6]))
    by_chords = loads @ [36, 100, 140] / chords
    room = np.maximum(np.asarray(thresholds)[:, None] - by_diagonals, 1e-12)
    return special.ndtr(np.log(by_chords / room) / spread) @ weights / draws


def deflection_quantile(probability):
    return optimize.brentq(
        lambda t: np.log(deflection_probabilities([t])[0] / probability), 0.05, 0.3, xtol=1e-6
    )


BEAM = {"X": (500, 100), "Y": (1000, 100), "R": (40_000, 2000), "E": (2.9e7, 1.45e6)}
BEAM_INPUTS = mf.Inputs({name: stats.norm(*moments) for name, moments in BEAM.items()})
BEAM_BOUNDS = {"b": (2, 4), "h": (2, 5)}
LARGEST_DEFLECTION, LEAST_AREA = 2.2535, 10.341


def stress_and_bending(b, h, horizontal, vertical):
    """The stress, and the deflection times Young's modulus."""
    stress = 600 * vertical / (b * h**2) + 600 * horizontal / (b**2 * h)
    return stress, 4e6 / (b * h) * np.hypot(vertical / h**2, horizontal / b**2)


def cantilever(b, h):
    def solve(x):
        stress, bending = stress_and_bending(b, h, x[0], x[1])
        return stress - x[2], bending / x[3]

    model = mf.Model(solve, outputs=["overstress", "deflection"])
    return mf.Problem(model, BEAM_INPUTS, above={"overstress": 0, "deflection": LARGEST_DEFLECTION})


def cantilever_probability(b, h):
    """By quadrature over the two loads, given which the two failure modes are independent."""
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    stress, bending = stress_and_bending(b, h, 500 + 100 * z[:, None], 1000 + 100 * z)
    yields, sags = (
        stats.norm.cdf(stress, *BEAM["R"]),
        stats.norm.cdf(bending / LARGEST_DEFLECTION, *BEAM["E"]),
    )
    return weights @ (yields + sags - yields * sags) @ weights / weights.sum() ** 2


def area(b, h):
    return b * h


def period(height):
    """The distribution of a sea state's period, given its height."""
    return stats.lognorm(0.04 + 0.1748 * np.exp(-0.2243 * height), scale=np.exp(0.1 + 1.489 * height**0.1901))


def heave(x):
    detuning = 7 / x[1]
    return x[0] / np.sqrt((1 - detuning**2) ** 2 + 0.04 * detuning**2)


SEA = {"height": stats.weibull_min(1.471, 0.8888, 2.776), "period": mf.Conditional(period, given=["height"])}
SEA_STATE = mf.Problem(heave, mf.Inputs(SEA), above=35)
