"""Whether `estimate` finds the order of convergence and the probability on a mesh of size zero.

Each output is the temperature at a sensor in a plate with cold edges. That is linear in a random field of
sources, and falls as one over a lognormal conductivity, so one quadrature gives the probability on any mesh.
"""

import warnings
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from common import ESTIMATE_SEED, size
from engineering import scramble
from joblib import Parallel, delayed
from manual import of_runs, percent, publish
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import spsolve

import mfrare as mf

SEEDS, BUDGET = size(20, 1), size(100, 6)
MESHES, REFERENCE_MESHES = [8, 16, 32, 64], size([192, 384], [48, 96])
WAVES, LOG_SD, SENSOR, PROBABILITY = [*product(range(3), repeat=2)], 0.1, 3 / 8, 1e-5


class Plate(NamedTuple):
    """The part of the unit square that is `inside`, and the `order` at which the reference converges.

    A `wind` is differenced upwind. Remeshing adds a `noise` of this sd, as a share, on 8 × 8 cells.
    """

    inside: Callable[[np.ndarray, np.ndarray], np.ndarray]
    order: float
    wind: float = 0.0
    noise: float = 0.0


PLATES = {
    "square": Plate(lambda s, t: s < 1, 2),
    "square in a wind": Plate(lambda s, t: s < 1, 1, wind=10),
    "re-entrant corner": Plate(lambda s, t: (s < 0.5) | (t < 0.5), 4 / 3),
    # The reference meshes alone have a grid line on this edge, so the others oscillate.
    "edge between grid lines": Plate(lambda s, t: s < 2 / 3, 2),
    "square, remeshed": Plate(lambda s, t: s < 1, 2, noise=0.1),
}


@cache
def responses(name: str, cells: int) -> np.ndarray:
    """Return the temperature that each wave of sources gives, by five-point differences."""
    plate, places = PLATES[name], np.arange(1, cells) / cells
    s, t = (own.ravel() for own in np.meshgrid(places, places))
    second = cells**2 * sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(cells - 1,) * 2)
    upwind = plate.wind * cells * sparse.diags([-1.0, 1.0], [-1, 0], shape=second.shape)
    inside = plate.inside(s, t)
    matrix = sparse.kronsum(second + upwind, second, format="csr")[inside][:, inside]
    adjoint = spsolve(matrix.T, 1.0 * ((s == SENSOR) & (t == SENSOR))[inside])
    waves = np.array([np.cos(np.pi * i * s) * np.cos(np.pi * j * t) for i, j in WAVES])
    return waves[:, inside] @ adjoint


def noise(name: str, cells: float) -> float:
    """Return the sd of what remeshing adds."""
    return PLATES[name].noise * responses(name, MESHES[0])[0] * (MESHES[0] / cells) ** 2


def level(name: str, cells: int) -> mf.Model:
    """Return the model on a mesh. The first input is the conductivity, and the others the sources."""
    weights, sd = responses(name, cells), noise(name, cells)

    def temperature(x: np.ndarray) -> np.ndarray:
        remeshing = sd * stats.norm.ppf(0.5 + scramble(x * cells) / np.sqrt(12))
        return (weights[0] + 0.2 * x[:, 1:] @ weights + remeshing) / x[:, 0]

    return mf.Model(temperature, vectorized=True, cost=cells**3)


def probability(weights: np.ndarray, sd: float, threshold: float) -> float:
    """Integrate over the conductivity, given which the temperature is normal."""
    scores, shares = np.polynomial.hermite_e.hermegauss(80)
    spread = np.hypot(0.2 * np.linalg.norm(weights), sd)
    return shares @ stats.norm.sf(threshold * np.exp(LOG_SD * scores), weights[0], spread) / shares.sum()


def line(name: str) -> list[object]:
    """Run a plate, and judge its ratios and limits."""
    coarse, fine = (responses(name, cells) for cells in REFERENCE_MESHES)
    exact = fine + (fine - coarse) / ((REFERENCE_MESHES[1] / REFERENCE_MESHES[0]) ** PLATES[name].order - 1)
    threshold = optimize.brentq(lambda own: probability(exact, 0, own) - PROBABILITY, 0, 1)
    before, finest = (probability(responses(name, n), noise(name, n), threshold) for n in MESHES[-2:])
    hierarchy = mf.FidelityHierarchy.from_grids(lambda cells: level(name, cells), MESHES)
    inputs = mf.Inputs([stats.lognorm(LOG_SD), *[stats.norm()] * len(WAVES)])
    problem = mf.Problem(hierarchy, inputs, above=threshold)
    found = Parallel(-1)(delayed(run)(problem, ESTIMATE_SEED + seed) for seed in range(SEEDS))
    ratios, limits = ([own for own in column if own] for column in zip(*found, strict=True))
    orders = [limit.order for limit in limits]
    return [
        name,
        *judged(ratios, before / finest),
        of_runs(len(limits) / SEEDS),
        *judged(limits, PROBABILITY / finest),
        f"{min(orders):.2f} to {max(orders):.2f}" if orders else "–",
    ]


def run(problem: mf.Problem, seed: int) -> tuple:
    """Return the next-to-finest mesh's ratio and the limit."""
    with warnings.catch_warnings(action="ignore", category=mf.UnreliableEstimateWarning):
        result = mf.estimate(problem, budget=BUDGET, rng=seed)
    return result.by_level[-2], result.mesh_limit


def judged(found: list, truth: float) -> list[str]:
    """Return a true ratio, the error of those found, and how often their intervals hold."""
    errors = [own.ratio / truth - 1 for own in found] or [np.nan]
    holds = [own.ratio_interval[0] <= truth <= own.ratio_interval[1] for own in found] or [np.nan]
    return [f"{truth:.3f}", percent(np.sqrt(np.mean(np.square(errors)))), of_runs(np.mean(holds))]


if __name__ == "__main__":
    header = ["Plate", "Ratio", "Error", "Holds", "Runs with a limit", "Limit", "Error", "Holds", "Order"]
    publish("mesh limit", header, [line(name) for name in size([*PLATES], ["square"])])
