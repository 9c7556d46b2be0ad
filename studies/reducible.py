"""Systems for a reduced level that grows. Each has a reference that owes nothing to that level."""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from cases import REFERENCES
from pymor.analyticalproblems.functions import ConstantFunction
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import discretize_stationary_cg
from scipy import linalg, optimize, sparse, stats

import mfrare as mf
from mfrare import surrogates
from mfrare.hierarchies import _flame, battery


class Case(NamedTuple):
    """A `system` of these `inputs`, the `side` that fails, and the `cost` of a reduced solve."""

    system: Any
    inputs: mf.Inputs
    side: dict[str, float]
    cost: float
    on_error: str = "raise"

    def problem(self, *, grows: bool = True) -> mf.Problem:
        """Return it with the level that grows, or with the full model alone."""
        levels = surrogates.adaptive_hierarchy(
            self.system, self.inputs, cost=self.cost, on_error=self.on_error
        )
        return mf.Problem(levels if grows else levels.finest, self.inputs, **self.side)


def thermal_block(cells: int = 64, blocks: int = 4) -> Case:
    """The built-in problem's finest mesh. It is affine in the conductivities and their harmonic means."""
    along = np.arange(cells) * blocks // cells
    block = np.add.outer(blocks * along, along).ravel()
    # A face lies between two cells, or on an edge, where it is half as far from its one cell.
    steps = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells + 1, cells))
    faces = sparse.vstack(
        [sparse.kron(steps, np.eye(cells)), sparse.kron(np.eye(cells), steps)], format="csr"
    )
    faces.eliminate_zeros()
    sides = np.sort(
        [block[faces.indices[faces.indptr[:-1]]], block[faces.indices[faces.indptr[1:] - 1]]], axis=0
    )
    conductances, operator = 2 / np.diff(faces.indptr), []
    for pair in combinations_with_replacement(range(blocks**2), 2):
        if (own := (pair == sides.T).all(axis=1)).any():
            matrix = faces[own].T @ sparse.diags_array(conductances[own]) @ faces[own]
            operator.append((partial(_harmonic_mean, *pair), matrix))
    system = surrogates.SemilinearSystem(operator, None, _hottest, rhs=np.full(cells**2, cells**-2.0))
    return Case(system, mf.load_problem("thermal_block").inputs, {"above": 0.12}, 1.1e-3)


def _harmonic_mean(first: int, second: int, x: np.ndarray) -> np.ndarray:
    return 2 / (1 / x[:, first] + 1 / x[:, second])


def _hottest(u: np.ndarray, x: np.ndarray) -> np.ndarray:
    return u.max(axis=1)


def module() -> Case:
    """The built-in battery."""
    return Case(battery.system(), battery.inputs(), {"above": 56.0}, battery.REDUCED_COST)


def combustor() -> Case:
    """The built-in problem's finest level, with two inputs."""
    system = surrogates.SemilinearSystem(
        _flame.OPERATOR, _flame.source, _flame.peak_temperature, solver=_flame.solve
    )
    inputs = mf.Inputs([stats.norm(1, np.sqrt(0.0060)), stats.norm(1, np.sqrt(0.0037))])
    return Case(system, inputs, {"below": 2021.3}, 2.6e-3)


def pymor_blocks() -> Case:
    """The mean temperature of pyMOR's thermal block, with four conductivities."""
    set_log_levels({"pymor": "WARN"})
    blocks = thermal_block_problem((2, 2)).with_(outputs=[("l2", ConstantFunction(1.0, dim_domain=2))])
    model = discretize_stationary_cg(blocks, diameter=0.05)[0]
    return Case(model, mf.Inputs([stats.lognorm(0.3)] * 4), {"above": 0.07}, 6e-4)


def front(cells: int = 150) -> Case:
    """How far a sharp reaction front travels. No few modes can hold all of its positions."""
    slopes = cells * sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells - 1, cells))
    system = surrogates.TransientSystem(
        operator=[(lambda x: x[:, 0], slopes.T @ slopes)],
        nonlinearity=lambda u, x, nodes, t: x[:, 1:2] * u * (1 - u) * (u - x[:, 2:]),
        output=np.full(cells, 1 / cells),
        initial=1.0 * (np.arange(cells) < cells / 20),
        duration=1.0,
        steps=40,
    )
    inputs = mf.Inputs(
        [stats.lognorm(0.15, scale=8e-3), stats.lognorm(0.1, scale=125), stats.norm(0.25, 0.02)]
    )
    return Case(system, inputs, {"above": 0.68}, 0.037)


def bratu(nodes: int = 50) -> Case:
    """−c u″ = r eᵘ has no solution beyond a critical r/c, and that is the failure."""
    laplacian = (nodes + 1) ** 2 * sparse.diags_array(
        [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(nodes, nodes)
    )
    system = surrogates.SemilinearSystem(
        [(lambda x: x[:, 0], laplacian)], lambda u, x, nodes: x[:, 1:] * np.exp(u), np.eye(nodes)[nodes // 2]
    )
    inputs = mf.Inputs([stats.lognorm(0.1), stats.lognorm(0.15, scale=1.8)])
    return Case(system, inputs, {"above": 10.0}, 0.015, "failure")


def by_quadrature(case: Case, nodes: int) -> float:
    """Find the boundary along lines that stand on a Gauss–Hermite grid. It suits few inputs, one region."""
    model, dim = case.problem(grows=False).hierarchy.finest, case.inputs.dim

    def excess(u: np.ndarray) -> np.ndarray:
        return model(case.inputs.to_physical(u)).reshape(len(u), -1).max(axis=1) - case.side["above"]

    slope = excess(np.eye(dim)) - excess(-np.eye(dim))
    normal, (scores, weights) = slope / np.linalg.norm(slope), np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array([*product(range(nodes), repeat=dim - 1)])
    feet = scores[grid] @ linalg.null_space(normal[None]).T
    depths = optimize.newton(
        lambda own: excess(feet + np.outer(own, normal)), np.full(len(feet), 4.0), tol=1e-4
    )
    return float((weights / weights.sum())[grid].prod(axis=1) @ stats.norm.sf(depths))


# Each with its probability.
REDUCIBLE: dict[str, tuple[Callable[[], Case], float]] = {
    "thermal_block": (thermal_block, REFERENCES["thermal_block"]),
    "battery": (module, REFERENCES["battery"]),
    "combustor": (combustor, REFERENCES["combustor"]),
    "pymor": (pymor_blocks, 1.5312e-6),  # by_quadrature, with 5 nodes
    "front": (front, 4.3415e-4),  # with 3
    "bratu": (bratu, 1.0388e-4),
}
