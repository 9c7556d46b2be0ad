"""A covariance function, and the posterior density of its parameters.

scikit-learn's kernels cannot each have their own features, and its likelihood gradient holds an n × n
matrix for every length scale.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..common.types import Array


class Features(NamedTuple):
    """What a kernel sees of some points.

    `axes` and `trends` are named blocks of columns, for the stationary part and for linear terms.
    """

    axes: dict[str, Array]
    trends: dict[str, Array]

    def rows(self, rows: Array) -> "Features":
        """Return those of some of the points."""
        return Features(*({name: block[rows] for name, block in own.items()} for own in self))


class Prior(NamedTuple):
    """A normal prior on a group of parameters: on their mean, and on their scatter about it."""

    centre: float
    spread: float
    scatter: float
    bounds: tuple[float, float]


# The priors are on logarithms, for targets and features of about unit size.
_AMPLITUDE = Prior(-1.0, 3.0, 1.0, (-16.0, 8.0))
# Noise is taken to be absent until the data show it. Its lower bound keeps the matrix invertible.
_NOISE = Prior(-12.0, 10.0, 1.0, (-21.0, 2.0))
# Once it is known to be there, a fit starts from a noise that no short length scale could pass for.
_REAL_NOISE = Prior(-2.0, 4.0, 1.0, _NOISE.bounds)
# Only the boundary matters, so a value far from it may be given a noise in proportion to its size.
# The upper bound is a sixth of that size, as any data could otherwise pass for noise about zero.
_NOISE_BY_SIZE = Prior(-10.0, 10.0, 1.0, (-25.0, -3.5))
_TREND = Prior(-1.0, 6.0, 1.0, (-18.0, 5.0))
# Few calls cannot set a length for each axis, so the lengths are tied to their mean. That is about
# three standard deviations for one axis, and grows as distances do, with the root of their number.
_LENGTH = Prior(np.log(3.0), 1.2, 1.0, (-3.0, 7.0))
# Entries of the learnt directions, in inverse standard deviations. These are not logarithms.
_DIRECTION = Prior(0.0, 0.3, 0.3, (-10.0, 10.0))
# Variance of the constant term, wide enough for any target.
_CONSTANT = 4.0


@dataclass(frozen=True)
class Kernel:
    """A stationary part, linear trends and noise.

    Attributes
    ----------
    smooth : bool
        Whether the stationary part is the squared exponential, or else Matérn's 5/2.
    rank : int
        Directions among the ``"inputs"`` axes that are learnt, for ridges that follow no axis.
    parameters : dict
        By group. Those that are missing start from their prior.
    even_noise : bool
        Whether the noise is the same everywhere, as is assumed once it is known to be real.
    """

    smooth: bool
    rank: int = 0
    parameters: dict[str, Array] = field(default_factory=dict)
    even_noise: bool = False

    @property
    def noise_by_size(self) -> float:
        """The variance of the noise for each unit of a value's square."""
        return 0.0 if self.even_noise else float(np.exp(self.parameters["noise by size"][0]))

    def noise(self, values: Array) -> Array:
        """Return the variance of what no feature explains, at points that have about these values."""
        return sum(self._noise_terms(values).values(), np.zeros(len(values)))

    def embed(self, features: Features) -> tuple[Array, Array]:
        """Return coordinates in which the stationary part is isotropic, and the scaled trends."""
        p = self.parameters
        axes = [block * np.exp(-p[f"length {name}"]) for name, block in features.axes.items()]
        if self.rank:
            axes.append(features.axes["inputs"] @ p["directions"].reshape(-1, self.rank))
        trends = [block * np.exp(p[f"trend {name}"] / 2) for name, block in features.trends.items()]
        return np.hstack(axes), np.hstack([np.full((len(axes[0]), 1), np.sqrt(_CONSTANT)), *trends])

    def between(self, a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        """Return the covariance, without noise, between two sets of embedded points."""
        covariance = self._correlation(a[0], b[0])[0]
        covariance *= np.exp(self.parameters["amplitude"])
        covariance += a[1] @ b[1].T
        return covariance

    def variance(self, a: tuple[Array, Array]) -> Array:
        """Return the diagonal of ``between(a, a)``."""
        return np.exp(self.parameters["amplitude"]) + np.einsum("ij,ij->i", a[1], a[1])

    def started(self, features: Features) -> "Kernel":
        """Return the kernel with the parameters that these features need, new ones from their prior."""
        parameters = {}
        for name, (size, prior) in self._priors(features).items():
            start = np.full(size, prior.centre)
            if name == "directions":  # zero is a saddle point, so they start just off it
                start = prior.scatter / 10 * np.cos(np.arange(size) ** 2)
            known = self.parameters.get(name, start)[:size]
            parameters[name] = np.concatenate([known, start[len(known) :]])
        return replace(self, parameters=parameters)

    @property
    def vector(self) -> Array:
        """All parameters in a row."""
        return np.concatenate([*self.parameters.values()])

    def with_vector(self, vector: Array) -> "Kernel":
        """Return the kernel with these parameters, which are in the order of its own."""
        parameters, start = {}, 0
        for name, group in self.parameters.items():
            parameters[name], start = vector[start : start + len(group)], start + len(group)
        return Kernel(self.smooth, self.rank, parameters, self.even_noise)

    def bounds(self, features: Features) -> Array:
        """Return each parameter's lower and upper bound, as rows."""
        return np.vstack(
            [np.tile(prior.bounds, (size, 1)) for size, prior in self._priors(features).values()]
        )

    def neg_log_prior(self, features: Features) -> tuple[float, Array, Array]:
        """Return minus the log prior density, its gradient and its Hessian."""
        offsets, blocks = [], []
        for name, (size, prior) in self._priors(features).items():
            offsets.append(self.parameters[name] - prior.centre)
            shared = 1 / (size * prior.spread) ** 2 - 1 / (size * prior.scatter**2)
            blocks.append(np.eye(size) / prior.scatter**2 + shared)
        offset = np.concatenate(offsets)
        hessian, start = np.zeros((len(offset), len(offset))), 0
        for block in blocks:
            hessian[start : start + len(block), start : start + len(block)] = block
            start += len(block)
        return float(offset @ hessian @ offset / 2), hessian @ offset, hessian

    def derivatives(
        self, features: Features, values: Array, precision: Array, weights: Array
    ) -> tuple[Array, Array]:
        """For the covariance K′ by each parameter, return tr(`precision` K′), and K′ `weights` as columns."""
        (points, trends), traces, images = self.embed(features), {}, {}
        amplitude = np.exp(self.parameters["amplitude"])
        correlation, decay = self._correlation(points, points, with_decay=True)
        traces["amplitude"], images["amplitude"] = (
            amplitude * np.vdot(precision, correlation),
            amplitude * (correlation @ weights),
        )
        for name, term in self._noise_terms(values).items():
            traces[name], images[name] = precision.diagonal() @ term, term * weights
        by_trends, column = np.einsum("ij,ij->j", precision @ trends, trends), 1
        for name, block in features.trends.items():
            own, column = slice(column, column + block.shape[1]), column + block.shape[1]
            traces[f"trend {name}"], images[f"trend {name}"] = (
                by_trends[own].sum(),
                trends[:, own] @ (weights @ trends[:, own]),
            )

        weighted, by_rows = precision * decay, weights[:, None]
        totals, pulled = weighted.sum(axis=1), (decay @ weights)[:, None]

        def stretching(a: Array, b: Array) -> tuple[Array, Array]:
            """For each pair of columns, K′ is the decay times (aᵢ − aⱼ)(bᵢ − bⱼ)."""
            trace = 2 * (totals @ (a * b) - np.einsum("ij,ij->j", a, weighted @ b))
            ab, by_a, by_b = np.hsplit(decay @ (by_rows * np.hstack([a * b, a, b])), 3)
            return amplitude * trace, amplitude * (a * b * pulled - b * by_a - a * by_b + ab)

        by_lengths, column = stretching(points, points), 0
        for name, block in features.axes.items():
            own, column = slice(column, column + block.shape[1]), column + block.shape[1]
            traces[f"length {name}"], images[f"length {name}"] = by_lengths[0][own], by_lengths[1][:, own]
        if self.rank:
            inputs, learnt = features.axes["inputs"], points[:, column:]
            traces["directions"], images["directions"] = stretching(
                -np.repeat(inputs, self.rank, axis=1), np.tile(learnt, inputs.shape[1])
            )
        return np.hstack([traces[name] for name in self.parameters]), np.column_stack(
            [images[name] for name in self.parameters]
        )

    def _priors(self, features: Features) -> dict[str, tuple[int, Prior]]:
        priors = {
            "amplitude": (1, _AMPLITUDE),
            "noise": (1, _REAL_NOISE if self.even_noise else _NOISE),
            "noise by size": (1, _NOISE_BY_SIZE),
        }
        priors |= {f"trend {name}": (1, _TREND) for name in features.trends}
        for name, block in features.axes.items():
            size = block.shape[1]
            priors[f"length {name}"] = (size, Prior(_LENGTH.centre + np.log(size) / 2, *_LENGTH[1:]))
        if self.rank:
            priors["directions"] = (self.rank * features.axes["inputs"].shape[1], _DIRECTION)
        return priors

    def _noise_terms(self, values: Array) -> dict[str, Array]:
        even = np.full(len(values), np.exp(self.parameters["noise"][0]))
        return {"noise": even, "noise by size": self.noise_by_size * values**2}

    def _correlation(self, a: Array, b: Array, with_decay: bool = False) -> tuple[Array, Array]:
        """Return the stationary correlation and, if asked for, its derivative by −r²/2."""
        squares = a @ (-2 * b.T)
        squares += np.einsum("ij,ij->i", a, a)[:, None]
        squares += np.einsum("ij,ij->i", b, b)
        np.abs(squares, out=squares)
        if self.smooth:
            squares *= -0.5
            correlation = np.exp(squares, out=squares)
            return correlation, correlation
        squares *= 5
        r = np.sqrt(squares)
        falloff = np.exp(-r)
        r += 1
        squares /= 3
        squares += r
        squares *= falloff
        return squares, 5 / 3 * r * falloff if with_decay else squares
