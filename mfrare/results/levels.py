"""How the probability changes from level to level, and beyond the finest mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..display.text import Facts, Table
from ..multilevel.extrapolation import SAFETY


@dataclass(frozen=True)
class LevelRatio:
    """One level's failure probability against the finest level's.

    Attributes
    ----------
    name : str
    ratio : float
        Its probability over the finest's. The two share most of their error, so this is known far better.
    ratio_interval : tuple of float
        The 95% interval.
    mesh_size : float or None
        Over the finest's, for a hierarchy from `FidelityHierarchy.from_grids`.
    """

    name: str
    ratio: float
    ratio_interval: tuple[float, float]
    mesh_size: float | None = None


@dataclass(frozen=True)
class MeshLimit:
    """The failure probability on a mesh of size zero, by Richardson's extrapolation.

    Attributes
    ----------
    ratio, ratio_interval
        That probability over the finest mesh's, and a 95% interval that covers the extrapolation.
    probability, probability_interval
        The probability itself. Its interval includes the finest mesh's own.
    order : float
        The order of convergence that the calls show, or else the one that was given.
    order_is_observed : bool
        False too if the finest mesh had too few calls, and the order is that of the coarser ones.
    """

    ratio: float
    ratio_interval: tuple[float, float]
    probability: float
    probability_interval: tuple[float, float]
    order: float
    order_is_observed: bool

    @property
    def convergence_index(self) -> float:
        """Roache's grid convergence index of the probability, with his factor of safety for three meshes."""
        return SAFETY * abs(self.ratio - 1)


def mesh_facts(limit: MeshLimit | None, interval: tuple[float, float] | None) -> Facts:
    """Return the limit, and whether it lies outside the finest mesh's `interval`."""
    if limit is None or interval is None:
        return []
    order = f"{'observed' if limit.order_is_observed else 'assumed'} order {limit.order:.2g}"
    facts = [("on a mesh of size 0", f"{_ratio(limit.ratio, limit.ratio_interval)} times that; {order}")]
    is_clear = not limit.ratio_interval[0] <= 1 <= limit.ratio_interval[1]
    if is_clear and not interval[0] <= limit.probability <= interval[1]:
        facts.append(
            ("mesh error", "exceeds the interval: a finer mesh would help more than a larger budget")
        )
    return facts


def ratio_table(by_level: Sequence[LevelRatio | None]) -> Table:
    """Return a header and a row for each cheap level whose ratio is known, or nothing."""
    rows = [[own.name, _ratio(own.ratio, own.ratio_interval)] for own in by_level[:-1] if own]
    return [["level", "its probability over the finest's"], *rows] if rows else []


def _ratio(ratio: float, interval: tuple[float, float]) -> str:
    """Give as many digits as tell the interval's ends apart."""
    width = max(interval[1] - interval[0], 1e-3 * ratio)
    digits = max(1 - math.floor(math.log10(width)), 0)
    return f"{ratio:.{digits}f} ({interval[0]:.{digits}f} to {interval[1]:.{digits}f})"
