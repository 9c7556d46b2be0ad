"""Every built-in problem's reference probability, without `estimate`.

It writes references.csv. The studies and the tests read the copy in docs/.
"""

import csv
from collections.abc import Callable
from functools import partial

import numpy as np
from common import OUTPUT, size
from joblib import Parallel, delayed
from lines import Grid, by_lines, design_points
from scipy import integrate, special, stats
from telescoping import by_telescoping

import mfrare as mf
from mfrare.hierarchies.battery import system as battery_system

# A probability, its relative error, and how it was found.
Reference = tuple[float, float, str]


def mean_of(estimates: np.ndarray, method: str) -> Reference:
    """Average independent estimates."""
    return np.mean(estimates), stats.sem(estimates) / np.mean(estimates), method


def quadratic(z: float = 4, curvature: float = 5) -> Reference:
    """Integrate over (x₁ − x₂)/√2, which is independent of the sum of the inputs."""
    value, error = integrate.quad(
        lambda t: stats.norm.pdf(t) * stats.norm.sf(z + curvature / 2 * t**2), -12, 12, epsabs=0, points=[0]
    )
    return value, error / value, "quadrature"


def nonlinear(dim: int) -> Reference:
    """Integrate over the three contrasts, given which the scaled sum of the inputs is normal."""
    correlation = -1 / np.sqrt(3 * dim)

    def on_grid(points: int) -> float:
        nodes, step = np.linspace(-1.5, 1.5, points, retstep=True)
        a, b, c = np.ix_(nodes, nodes, nodes)
        needed = 4 + 2.5 * 3 * a**2 + 3**2 * b**4 + 3**4 * c**8 - correlation * (a + b + c)
        density = stats.norm.pdf(a) * stats.norm.pdf(b) * stats.norm.pdf(c)
        return (density * special.ndtr(-needed / np.sqrt(1 - 3 * correlation**2))).sum() * step**3

    return on_grid(161), abs(on_grid(81) / on_grid(161) - 1), "quadrature"


def shear_frame(batches: int = size(20, 2), draws: int = size(200_000, 1000)) -> Reference:
    """Sample the storeys' stiffnesses, given which the drift is normal in the loads.

    Half of the draws have one storey anywhere down to no stiffness at all, and the others less soft.
    """
    storeys, deepest, rng = 34, 7.5, np.random.default_rng(0)
    columns = design_points(mf.load_problem("shear_frame"))[0][storeys:]
    shift = columns.reshape(storeys, 2).sum(axis=1) / np.sqrt(2)
    # The share of the shift in each part of the mixture, and whether it has a soft storey.
    parts = [(1, False), (1, False), (0.8, True), (0.3, True)]

    def draw(share: float, soft: bool) -> np.ndarray:
        u = share * shift + rng.standard_normal((n := draws // len(parts), storeys))
        if soft:
            u[np.arange(n), rng.integers(storeys, size=n)] = rng.uniform(-deepest, 0, n)
        return u

    def over_prior(u: np.ndarray, share: float, soft: bool) -> np.ndarray:
        shifted = np.exp(u @ (share * shift) - share**2 * (shift @ shift) / 2)
        uniform = ((-deepest < u) & (u < 0)) / deepest / stats.norm.pdf(u - share * shift)
        return shifted * uniform.mean(axis=1) if soft else shifted

    def batch() -> float:
        u = np.vstack([draw(*part) for part in parts])
        by_load = np.cumsum(4.0**3 / (12 * (40_000 + 4000 * np.sqrt(2) * u)), axis=1)
        mean, sd = 2 * by_load.sum(axis=1), 0.8 * np.linalg.norm(by_load, axis=1)
        failing = special.ndtr((mean - 0.235) / sd) + special.ndtr((-mean - 0.235) / sd)
        return np.mean(failing / np.mean([over_prior(u, *part) for part in parts], axis=0))

    return mean_of(np.array([batch() for _ in range(batches)]), "conditional importance sampling")


def oscillator() -> Reference:
    """Average large subset simulations, whose bias falls as one over their size."""
    problem = mf.load_problem("oscillator")
    runs = [mf.subset_simulation(problem, samples=40_000, rng=seed) for seed in range(24)]
    return mean_of(np.array([run.probability for run in runs]), "subset simulation")


def battery() -> Reference:
    """Refine the verdicts of a reduced model that is built beforehand, on a wide design."""
    problem, system = mf.load_problem("battery"), battery_system()
    design = mf.surrogates.sobol_design(problem.inputs, 16, radius=3, rng=0)
    levels = [mf.surrogates.pod_deim(system, design, modes=12), system.model(problem.inputs)]
    return by_telescoping(problem.with_model(mf.FidelityHierarchy(levels)), [120_000, 8_000])


def lines(name: str, grids: list[Grid], repeats: int, level: int = -1, **options: float) -> Reference:
    """Integrate along lines, on one level of a built-in problem."""
    problem = mf.load_problem(name, **options)
    problem = problem.with_model(problem.hierarchy[: level % len(problem.hierarchy) + 1])
    return mean_of(by_lines(problem, grids, repeats), "line integrals")


ACROSS, RIDGE = [(0.25, 7)], [(1, 8), (1.5, 4.5)]
QUICK_ONES: dict[str, Callable[[], Reference]] = {
    "quadratic": quadratic,
    **{f"quadratic at {z}": partial(quadratic, z) for z in (1, 2, 3, 5, 6)},
    "quadratic with curvature -0.1": partial(quadratic, curvature=-0.1),
    "ring": lambda: (np.exp(-(5.6**2) / 2), 0, "closed form"),
    "two_sided": lambda: (2 * special.ndtr(-5), 0, "closed form"),
    "nonlinear": partial(nonlinear, 100),
    **{f"nonlinear with {dim} inputs": partial(nonlinear, dim) for dim in (200, 300)},
    "shear_frame": shear_frame,
    "heat": partial(lines, "heat", ACROSS, 4),
    **{f"heat at {t}": partial(lines, "heat", ACROSS, 4, threshold=t) for t in (0.95, 1.14)},
}
SLOW_ONES: dict[str, Callable[[], Reference]] = {
    "oscillator": oscillator,
    "battery": battery,
    "darcy": lambda: by_telescoping(mf.load_problem("darcy"), [1_000_000, 400_000, 100_000, 40_000]),
    "thermal_block": lambda: by_telescoping(
        mf.load_problem("thermal_block"), [1_000_000, 600_000, 200_000, 50_000], 24
    ),
    "tsunami": partial(lines, "tsunami", RIDGE, 4),
    "tsunami on 656 cells": partial(lines, "tsunami", RIDGE, 4, level=1),
    "tsunami on 328 cells": partial(lines, "tsunami", RIDGE, 4, level=0),
    "diffusion": partial(lines, "diffusion", [], 200_000),
    "combustor": partial(lines, "combustor", ACROSS, 2),
    "combustor at 2043": partial(lines, "combustor", ACROSS, 2, threshold=2043),
    "combustor with 5 inputs": partial(lines, "combustor", [(1, 5)], 20, inputs=5),
}

if __name__ == "__main__":
    chosen = size(SLOW_ONES, {}) | QUICK_ONES
    found = dict(zip(chosen, Parallel(-1)(delayed(compute)() for compute in chosen.values()), strict=True))
    with (OUTPUT / "references.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["problem", "probability", "relative error", "method"])
        for name, (probability, error, method) in sorted(found.items()):
            # Six digits are written, so no error is smaller than their rounding.
            table.writerow(row := [name, f"{probability:.5e}", f"{max(error, 5e-6):.1e}", method])
            print(*row, sep=", ")
