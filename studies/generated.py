"""Random problems whose probability is known without mfrare. Each seed gives one, with the traits it has.

A problem has one to three modes. Each reads inputs of its own, so they are independent, and the probability
of their least or greatest follows from theirs. All that is done to the output afterwards keeps its sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import mfrare as mf

Function = Callable[[np.ndarray], np.ndarray]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(200)
WEIGHTS /= WEIGHTS.sum()
# Each law, and its way back to a standard normal variable.
LAWS = {
    "normal": (stats.norm(50, 4), lambda x: (x - 50) / 4),
    "lognormal": (stats.lognorm(0.3, scale=2e5), lambda x: np.log(x / 2e5) / 0.3),
    "gumbel": (stats.gumbel_r(10, 2), lambda x: special.ndtri_exp(-np.exp((10 - x) / 2))),
    "weibull": (stats.weibull_min(3), lambda x: -special.ndtri_exp(-(x**3))),
}
WARPS = {"exponential": np.expm1, "cubic": lambda y: y + y**3 / 4, "saturating": lambda y: np.arctan(y / 2)}


class Mode(NamedTuple):
    """It fails where its `excess` of these `marginals` is at least 0. That is about a reliability index."""

    marginals: list
    excess: Function


class Generated(NamedTuple):
    """A `problem`, its `truth`, and its `traits`."""

    problem: mf.Problem
    truth: float
    traits: tuple[str, ...]


def limit(tail: Callable[[float], float], probability: float, most: float = 40) -> float:
    """Return where a falling tail has this probability."""
    return optimize.brentq(lambda t: np.log(max(tail(t), 1e-300) / probability), 1e-3, most)


def rotated(dim: int, rng: np.random.Generator) -> tuple[list, Function]:
    """Return some marginals, and two orthogonal directions among their normal variables."""
    laws = [LAWS[name] for name in rng.choice([*LAWS], rng.choice([1, 3]))]
    laws = [laws[i % len(laws)] for i in range(dim)]
    sizes = rng.uniform(0.5, 1) ** np.arange(dim)[:, None] if rng.random() < 0.5 else 1
    directions = np.linalg.qr(sizes * rng.standard_normal((dim, 2)))[0]

    def along(x: np.ndarray) -> np.ndarray:
        u = np.column_stack([back(column) for (_, back), column in zip(laws, x.T, strict=True)])
        return u @ directions

    return [law for law, _ in laws], along


def plane(dim: int, probability: float, rng: np.random.Generator) -> Mode:
    """One half-space."""
    marginals, along = rotated(dim, rng)
    return Mode(marginals, lambda x: along(x)[:, 0] + special.ndtri(probability))


def two_sided(dim: int, probability: float, rng: np.random.Generator) -> Mode:
    """Two opposite ones."""
    marginals, along = rotated(dim, rng)
    return Mode(marginals, lambda x: np.abs(along(x)[:, 0]) + special.ndtri(probability / 2))


def bent(dim: int, probability: float, rng: np.random.Generator) -> Mode:
    """A parabola, which opens either way."""
    (marginals, along), bend = rotated(dim, rng), rng.uniform(-0.3, 0.12)
    t = limit(lambda t: WEIGHTS @ special.ndtr(bend * NODES**2 - t), probability)
    return Mode(marginals, lambda x: along(x)[:, 0] + bend * along(x)[:, 1] ** 2 - t)


def skewed_sum(dim: int, probability: float, rng: np.random.Generator) -> Mode:
    """A sum of gamma variables, which is one too."""
    shape = rng.uniform(1, 6)
    t = stats.gamma.isf(probability, dim * shape)
    return Mode([stats.gamma(shape)] * dim, lambda x: (x.sum(axis=1) - t) / np.sqrt(t))


def running_sum(dim: int, probability: float, rng: np.random.Generator) -> Mode:
    """The greatest value of a random walk, whose chance comes from a recursion on a grid."""
    drift = rng.uniform(0, 0.4)

    def tail(t: float) -> float:
        nodes, weights = np.polynomial.legendre.leggauss(400)
        width = t + 8 * np.sqrt(dim)
        room = np.append((nodes + 1) * width / 2, t)
        moves = stats.norm.pdf(room[:, None] - room[:-1] + drift) * weights * width / 2
        chances = np.zeros(len(room))
        for _ in range(dim):
            chances = special.ndtr(-room - drift) + moves @ chances[:-1]
        return chances[-1]

    t = limit(tail, probability, 8 * np.sqrt(dim))
    return Mode([stats.norm()] * dim, lambda x: ((x - drift).cumsum(axis=1).max(axis=1) - t) / np.sqrt(dim))


def generated(seed: int) -> Generated:
    """Return this seed's problem."""
    rng = np.random.default_rng([seed, 25])
    dim, wanted = int(np.exp(rng.uniform(np.log(2), np.log(101)))), 10 ** rng.uniform(-9, -2)
    count = min(int(rng.choice([1, 2, 3], p=[0.55, 0.3, 0.15])), dim // 2)
    parallel = count > 1 and rng.random() < 0.3
    shares = rng.dirichlet([2] * count)
    chances = np.minimum(wanted**shares, 0.2) if parallel else wanted * shares
    kinds = rng.choice(
        [plane, two_sided, bent, skewed_sum, running_sum], count, p=[0.35, 0.1, 0.25, 0.15, 0.15]
    )
    blocks = np.array_split(np.arange(dim), count)
    modes = [kind(len(own), p, rng) for kind, own, p in zip(kinds, blocks, chances, strict=True)]
    traits = [kind.__name__.replace("_", " ") for kind in kinds]
    traits += ["all modes" if parallel else "any mode"] * (count > 1)

    def having(trait: str, chance: float) -> bool:
        traits.extend([trait] * (drawn := rng.random() < chance))
        return drawn

    warps = [WARPS[rng.choice([*WARPS])] if having("warp", 0.4) else np.positive for _ in modes]
    ceiling = rng.choice([0, 0.05, 0.5]) if having("plateau at failure", 0.15) else np.inf
    floor = -rng.uniform(1, 3) if having("plateau when safe", 0.1) else -np.inf
    step = 10 ** rng.uniform(-4, -1.5) if having("rounding", 0.2) else 0
    # Where the first mode fails the solver breaks instead, though its output has yet to reach the limit.
    shortfall = rng.uniform(0, 0.6) if not parallel and having("breaks", 0.15) else None
    tilt = rng.standard_normal(dim) / np.sqrt(dim)
    marginals = [law for mode in modes for law in mode.marginals]
    centres, spreads = np.transpose([(law.median(), np.ptp(law.interval(0.68)) / 2) for law in marginals])

    def output(x: np.ndarray, error: np.ndarray | float = 0.0, known: int = count) -> np.ndarray:
        excesses = np.array([mode.excess(x[:, own]) for mode, own in zip(modes, blocks, strict=True)]) + error
        broken = shortfall is not None and excesses[0] >= 0
        excesses[0] -= shortfall or 0
        y = (np.min if parallel else np.max)([f(own) for f, own in zip(warps, excesses[:known])], axis=0)  # noqa: B905
        y = np.clip(np.floor(y / step) * step if step else y, floor, ceiling)
        return np.where(broken, np.nan, y)

    def drifting(x: np.ndarray) -> np.ndarray:
        return np.arcsinh((x - centres) / spreads) @ tilt

    cheap = {
        "good cheap level": lambda x: output(x, 0.15 + 0.05 * drifting(x)),
        "rough cheap level": lambda x: output(x, 0.2 * np.sin(1e6 * drifting(x))),
        "partial cheap level": lambda x: output(x, -0.2, known=1),
        "unrelated cheap level": lambda x: drifting(x) - 2,
    }
    options = {"vectorized": True, "on_error": "raise" if shortfall is None else "failure"}
    levels = [mf.Model(output, cost=1, **options)]
    if rng.random() < 0.35:
        traits.append(str(name := rng.choice([*cheap], p=[0.5, 0.15, 0.2, 0.15])))
        levels.insert(0, mf.Model(cheap[name], cost=10 ** rng.uniform(-2.5, -0.7), **options))
    traits.append("up to 8 inputs" if dim <= 8 else "up to 24 inputs" if dim <= 24 else "up to 100 inputs")
    truth = np.prod(chances) if parallel else -np.expm1(np.log1p(-chances).sum())
    problem = mf.Problem(mf.FidelityHierarchy(levels), mf.Inputs(marginals), above=0)
    return Generated(problem, float(truth), tuple(dict.fromkeys(traits)))
