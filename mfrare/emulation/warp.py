"""A rising map of the margin under which it is easier to emulate, and which leaves the boundary at 0.

Engineering outputs are often near products of powers, which a shifted logarithm makes linear. An
arcsinh then compresses what lies far from the boundary, if that cannot be predicted anyway. The warp is
fitted with the kernel, as in Snelson, Rasmussen and Ghahramani (2004).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..common.types import Array

# The arcsinh compresses beyond a knee. A search for it starts from these quantiles of the margins'
# sizes, or from so far out that it does nothing.
_KNEE_QUANTILES, _NO_KNEE = (0.9, 0.6, 0.3), 1e3
# The knee stays above this quantile, or the calls nearest the boundary would be stretched without limit.
_LOWEST_KNEE_QUANTILE = 0.25
# The bend lies between the values that put the logarithm's pole at the extreme margins. Its `position`
# is the logit of its place there, and a search for it starts from these.
_POSITIONS = np.linspace(-9, 9, 25)
# Beyond this, bends are spaced by their logarithm. A positive output may have to fall by many decades.
_SHARP = 100.0
# The bend is bounded as if a margin of either sign had been seen of this size, or of that of the smallest
# margin if that is less. Below the second figure, a margin is zero but for rounding.
_SMALLEST_EXTREME, _ROUNDING = 1e-2, 1e-12
# Margins are cut off at so many typical ones, so that their squares do not overflow.
_LARGEST = 1e100
# A new margin beyond the logarithm's pole is treated as if its argument were this.
_LEAST_ARGUMENT = 1e-5
# An output is rounded if so many values nearest the boundary lie whole steps apart, to this. Fewer values
# must have ties.
_LATTICE_VALUES, _OFF_LATTICE = 6, 1e-4
# Given that many, the closest two may be up to so many steps apart. Finer steps hardly move the boundary.
_MOST_STEPS = 32


@dataclass(frozen=True)
class Warp:
    """The map knee·arcsinh(log(1 + bend·y)/(bend·knee))/size, with y = (margin − boundary)/unit."""

    boundary: float
    unit: float
    bend: float
    knee: float
    size: float

    def __call__(self, margins: Array) -> Array:
        """Return the warped margins."""
        return _warped(_scaled(margins, self.boundary, self.unit), self.bend, self.knee)[0] / self.size

    def inverse(self, values: Array) -> Array:
        """Return the margins that have these warped values, short of overflow."""
        most = np.log(_LARGEST)
        logs = self.knee * np.sinh(np.clip(values * self.size / self.knee, -most, most))
        bend = self.bend or 1 / _LARGEST
        return self.boundary + self.unit * np.expm1(np.minimum(bend * logs, most)) / bend


class Warps:
    """The warps that suit some margins, each named by a vector: the bend's position, and the log knee.

    The margins may have a column for each of several entries. The warps also suit any `others`.
    """

    def __init__(self, margins: Array, others: Array | None = None) -> None:
        self.shape, margins = margins.shape, margins.ravel()
        self._boundary = boundary(margins)
        sizes = np.abs(margins - self._boundary)
        self._unit = float(np.quantile(sizes[sizes > 0], _KNEE_QUANTILES[0]))
        self._y = y = _scaled(margins, self._boundary, self._unit)
        every = margins if others is None else others
        low, high = _scaled(np.array([every.min(), every.max()]), self._boundary, self._unit)
        smallest = np.clip(np.abs(y[y != 0]).min(), _ROUNDING, _SMALLEST_EXTREME)
        self._least, self._most = np.arcsinh(
            np.array([-1 / max(high, smallest), 1 / max(-low, smallest)]) / _SHARP
        )
        lowest, *knees = np.quantile(np.abs(y[y != 0]), [_LOWEST_KNEE_QUANTILE, *_KNEE_QUANTILES])
        self._log_knees = np.log([_NO_KNEE, *knees])
        self.bounds = np.array([_POSITIONS[[0, -1]], np.log([lowest, _NO_KNEE])])

    def targets(self, vectors: Array) -> tuple[Array, Array]:
        """Return the warped margins, of unit mean square, and what each warp costs in the log posterior."""
        positions, log_knees = vectors[..., :1], vectors[..., 1:]
        values, slopes = _warped(self._y, self._bend(positions), np.exp(log_knees))
        sizes = np.sqrt(np.mean(values**2, axis=-1, keepdims=True))
        # The likelihood is unbounded as the pole nears a margin, so a prior keeps it away.
        prior = special.log_expit(positions) + special.log_expit(-positions)
        penalties = self.shape[0] * (np.log(sizes) - slopes).mean(axis=-1) - prior[..., 0]
        return (values / sizes).reshape(*vectors.shape[:-1], *self.shape), penalties

    def likeliest(self, whitener: Array) -> Array:
        """Return the best of a grid, for a process of any scale with this inverse Cholesky factor."""
        positions = np.append(_POSITIONS, self._position(0.0))
        vectors = np.stack(np.meshgrid(positions, self._log_knees), axis=-1).reshape(-1, 2)
        targets, penalties = self.targets(vectors)
        squares = (np.tensordot(targets, whitener, axes=(1, 1)) ** 2).reshape(len(vectors), -1).sum(axis=1)
        return vectors[np.argmin(len(whitener) / 2 * np.log(squares) + penalties)]

    def warp(self, vector: Array) -> Warp:
        """Return the warp of this name."""
        bend, knee = float(self._bend(vector[0])), float(np.exp(vector[1]))
        size = float(np.sqrt(np.mean(_warped(self._y, bend, knee)[0] ** 2)))
        return Warp(self._boundary, self._unit, bend, knee, size)

    def nearest(self, warp: Warp) -> Array:
        """Return the name of the warp that is most like one for other margins."""
        ratio = self._unit / warp.unit
        return np.clip([self._position(warp.bend * ratio), np.log(warp.knee / ratio)], *self.bounds.T)

    def _bend(self, position: Array) -> Array:
        return _SHARP * np.sinh(self._least + (self._most - self._least) * special.expit(position))

    def _position(self, bend: float) -> float:
        place = np.clip((np.arcsinh(bend / _SHARP) - self._least) / (self._most - self._least), 0, 1)
        return float(np.clip(special.logit(place), *self.bounds[0]))


def _scaled(margins: Array, boundary: float, unit: float) -> Array:
    return np.clip((margins - boundary) / unit, -_LARGEST, _LARGEST)


def _warped(y: Array, bend: Array | float, knee: Array | float) -> tuple[Array, Array]:
    """Return the values and the logs of their slopes."""
    bend = np.where(bend == 0, 1 / _LARGEST, bend)
    logs = np.log1p(np.maximum(bend * y, _LEAST_ARGUMENT - 1))
    bent = logs / (bend * knee)
    return knee * np.arcsinh(bent), -logs - np.log(np.hypot(1, bent))


def less(margins: Array, change: float) -> Array:
    """Lower margins. An output that equals the moved threshold fails, whatever the rounding."""
    return np.where(np.isclose(margins, change, rtol=_ROUNDING, atol=0), 0.0, margins - change)


def distinct(margins: Array) -> Array:
    """Return the different margins in order. Equal outputs differ by rounding if the threshold has moved."""
    values = np.unique(margins)
    return (
        values[np.diff(values, prepend=-np.inf) > _ROUNDING * np.median(np.abs(values))]
        if len(values)
        else values
    )


def boundary(margins: Array) -> float:
    """Return 0, or for an output that is rounded or counted, the margin midway between the verdicts."""
    values = distinct(margins)
    if len(values) == 1 or len(values) == len(margins) < _LATTICE_VALUES:
        return 0.0
    near = np.sort(values[np.argsort(np.abs(values))[:_LATTICE_VALUES]])
    steps = np.diff(near).min() / np.arange(1, (_MOST_STEPS if len(near) == _LATTICE_VALUES else 1) + 1)
    counts = np.diff(near) / steps[:, None]
    if not (whole := (np.abs(counts - counts.round()) < _OFF_LATTICE).all(axis=1)).any():
        return 0.0
    step, nearest = steps[whole][0], near[np.argmin(np.abs(near))]
    last_failing = nearest - step * max(np.ceil(nearest / step - _OFF_LATTICE), 1 if nearest > 0 else -np.inf)
    return float(last_failing + step / 2)
