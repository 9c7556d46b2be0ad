"""A reference probability that owes nothing to importance sampling, for one smooth region of rank three."""

import numpy as np
from scipy import optimize, special, stats

import mfrare as mf


def quadrature(problem: mf.Problem, rng: int) -> list[float]:
    """Return the probability of an output above the threshold twice, for standard normal inputs.

    It is exact along the normal, by root finding, and by quadrature along the two directions in which
    the gradient turns most. All others are held at one random point, then at its opposite.
    """
    generator, model = np.random.default_rng(rng), problem.hierarchy.finest
    point = mf.form(problem, rng=rng).design_points[0]
    beta, normal = point.reliability_index, point.standard / point.reliability_index
    gradients = model.gradient(point.standard + 1.5 * generator.standard_normal((20, len(normal))))
    first, second = np.linalg.svd(gradients - np.outer(gradients @ normal, normal))[2][:2]
    nodes, (cross, weights) = np.arange(-8.0, 9.0), special.roots_hermitenorm(5)

    def beyond(offset: np.ndarray) -> float:
        def excess(depth: float) -> float:
            return model([offset + depth * normal])[0] - problem.threshold

        return stats.norm.sf(optimize.newton(excess, beta, x1=beta - 0.5, tol=2e-3))

    def integral(rest: np.ndarray) -> float:
        tails = [[beyond(s * first + t * second + rest) for t in cross] for s in nodes]
        return float(stats.norm.pdf(nodes) @ tails @ weights / weights.sum())

    rest = generator.standard_normal(len(normal))
    rest -= sum((rest @ axis) * axis for axis in (normal, first, second))
    return [integral(rest), integral(-rest)]
