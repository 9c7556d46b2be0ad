"""Several limit states that fail together."""

from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from .hierarchy import FidelityHierarchy
from .model import Model
from .problem import Problem


class System(Problem):
    """A problem that fails when any (``"series"``) or all (``"parallel"``) of its components do.

    Each component keeps its own hierarchy, threshold and units. One call of every component's finest
    level costs 1, and results count each component's calls apart. The system's own output is the
    margin of its governing component, which fails below 0.

    Parameters
    ----------
    components : dict or list of Problem
        They must share one `Inputs` object.
    kind : {"series", "parallel"}
    """

    def __init__(self, components: Mapping[str, Problem] | Sequence[Problem], kind: str = "series") -> None:
        if isinstance(components, list | tuple):
            components = {f"component {i + 1}": problem for i, problem in enumerate(components)}
        if not isinstance(components, Mapping) or not all(type(p) is Problem for p in components.values()):
            raise TypeError("components must be a dict or list of Problem objects, none of them a System")
        if len({id(problem.inputs) for problem in components.values()}) != 1:
            raise ValueError("components must be one or more problems that share one Inputs object")
        self._components = {str(name): problem for name, problem in components.items()}
        self._kind = _checks.choice("kind", kind, ("series", "parallel"))
        depth = max(len(problem.hierarchy) for problem in components.values())
        levels = [
            Model(partial(self._margin, below_finest), vectorized=True)
            for below_finest in reversed(range(depth))
        ]
        super().__init__(FidelityHierarchy(levels), next(iter(components.values())).inputs, below=0.0)

    @property
    def components(self) -> Mapping[str, Problem]:
        """The limit states, by name."""
        return MappingProxyType(self._components)

    @property
    def kind(self) -> str:
        """``"series"`` or ``"parallel"``."""
        return self._kind

    def with_threshold(self, threshold: float) -> Problem:
        """Refuse: only the components have thresholds."""
        raise ValueError("a System has no threshold of its own; change those of its components")

    def __repr__(self) -> str:
        return f"System({list(self._components)}, {self._kind!r})"

    def _margin(self, below_finest: int, x: Array) -> Any:
        margins = [
            (1 if p.side == "below" else -1)
            * (p.hierarchy[max(len(p.hierarchy) - 1 - below_finest, 0)](x) - p.threshold)
            for p in self._components.values()
        ]
        return (np.min if self._kind == "series" else np.max)(margins, axis=0)
