"""Models of one quantity at several fidelities."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

from ..common.outputs import output_names
from ..common.types import FilePath, Seed
from .growth import Growing
from .inputs import Inputs
from .meshes import Meshes, meshes_of
from .model import Model, as_model

if TYPE_CHECKING:
    from ..results.result import Result
    from ..study.comparison import Comparison
    from .problem import Problem


class FidelityHierarchy(Sequence[Model]):
    """An immutable sequence of models, cheapest first. The last one defines the answer.

    Parameters
    ----------
    levels : iterable of Model or callable
        Models of any kind that take the same inputs, or some of them, and approximate the same outputs.
        Named outputs must be the same on all levels; unnamed ones may differ in number, as nodes do.

    Examples
    --------
    >>> import mfrare as mf
    >>> coarse, fine = mf.Model(sum, cost=2), mf.Model(sum, cost=100)
    >>> mf.FidelityHierarchy([coarse, fine]).relative_costs
    (0.02, 1.0)
    """

    _meshes: Meshes | None = None

    def __init__(self, levels: Iterable[Model | Callable[..., Any]]) -> None:
        if not isinstance(levels, Iterable):
            raise TypeError(f"levels must be a list of models, cheapest first, not {levels!r}")
        self._levels = tuple(as_model(level) for level in levels)
        if not self._levels:
            raise ValueError("levels must hold at least one model")
        versions = [(model.name, model.version) for model in self._levels if model.version is not None]
        if len(set(versions)) < len(versions):
            raise ValueError("levels that have a version need different names, or a store would mix them up")
        if self.finest.cost == 0 and any(model.cost for model in self._levels):
            raise ValueError("levels go cheapest first, but the last one has a cost of 0")
        for model in self._levels:
            if isinstance(model.function, Growing) and model.function.full is not self.finest.function:
                raise ValueError("a level that grows needs its own full model as the last level")
        wanted = output_names(self.finest.outputs)
        for name, model, cost in zip(self.names, self._levels, self.relative_costs, strict=True):
            if set(own := output_names(model.outputs)) != set(wanted):
                raise ValueError(
                    f"levels must have the same named outputs, but {name!r} has {[*own] or 'none'!s:.200} "
                    f"and the last one has {[*wanted] or 'none'!s:.200}"
                )
            if cost > 1:
                raise ValueError(
                    f"levels go cheapest first, but {name!r} costs {cost:g} times the last one "
                    "(whose cost is 1 unless declared)"
                )

    @classmethod
    def from_grids(
        cls,
        factory: Callable[[Any], Model | Callable[..., Any]],
        resolutions: Iterable[Any],
        *,
        order: float | None = None,
    ) -> "FidelityHierarchy":
        """Build one level for each resolution, coarsest first, as ``factory(resolution)``.

        Parameters
        ----------
        factory : callable
        resolutions : iterable
            If they are rising counts of cells along a side, or falling sizes of a cell, `estimate` also gives
            `Result.mesh_limit`. A resolution may be a tuple, with one of those for each direction.
        order : float, optional
            The scheme's order of convergence. With it, two meshes give that limit; without it, three do.
        """
        resolutions = [*resolutions]
        meshes = meshes_of(resolutions, order)
        models = [(as_model(factory(resolution)), resolution) for resolution in resolutions]
        hierarchy = cls(
            replace(model, name=model.name or f"grid {resolution}") for model, resolution in models
        )
        hierarchy._meshes = meshes
        return hierarchy

    @property
    def meshes(self) -> Meshes | None:
        """The ``sizes`` of the levels' cells and their ``order``, if `from_grids` could tell them."""
        return self._meshes

    @property
    def finest(self) -> Model:
        """The high-fidelity model."""
        return self._levels[-1]

    @property
    def names(self) -> tuple[str, ...]:
        """Each level's name, or ``level i`` where it has none."""
        return tuple(model.name or f"level {i}" for i, model in enumerate(self._levels))

    @property
    def relative_costs(self) -> tuple[float, ...]:
        """Cost of one call of each level, in finest calls; 0 where none is declared."""
        unit = self.finest.cost or 1.0
        return (*((model.cost or 0.0) / unit for model in self._levels[:-1]), 1.0)

    def profile(self, inputs: Inputs, *, samples: int = 5, rng: Seed = None) -> "FidelityHierarchy":
        """Return a copy whose costs are measured seconds a point.

        Each level is called once to warm up, then timed on `samples` draws of the inputs; a fast
        vectorized one on up to 1000. Timings vary, so note the costs down if runs must be repeatable.
        """
        from ..study.comparison import profile

        return self.unchecked(tuple(profile(self, inputs, samples, rng)), self._meshes)

    def compare(
        self,
        problem: "Problem",
        *,
        samples: int = 30,
        near: "Result | None" = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        store: FilePath | None = None,
        budget: float | None = None,
    ) -> "Comparison":
        """Table each level's cost, bias, correlation and probability against the finest, and say which pay.

        Parameters
        ----------
        problem : Problem
            Gives the inputs and the threshold.
        samples : int
            Each level is called at so many draws of the inputs, and at as many near failure.
        near : Result, optional
            Says where failure is. By default `form` finds out; or `estimate`, under a budget.
        rng, n_jobs, store
            As for `monte_carlo`.
        budget : float, optional
            Bound on the cost, in finest calls. Fewer `samples` are taken if need be.

        Examples
        --------
        >>> import mfrare as mf
        >>> heat = mf.load_problem("heat")
        >>> comparison = heat.hierarchy.compare(heat, rng=0)
        >>> comparison.levels[0].correlation_near_failure > 0.9
        True
        """
        from ..study.comparison import compare

        return compare(self, problem, samples, near, rng, n_jobs, store, budget)

    @classmethod
    def unchecked(cls, levels: tuple[Model, ...], meshes: Meshes | None = None) -> "FidelityHierarchy":
        """Skip the check of costs, which guards against a list in the wrong order, not against facts."""
        hierarchy: FidelityHierarchy = cls.__new__(cls)
        hierarchy._levels, hierarchy._meshes = levels, meshes
        return hierarchy

    @overload
    def __getitem__(self, index: int) -> Model: ...
    @overload
    def __getitem__(self, index: slice) -> "FidelityHierarchy": ...
    def __getitem__(self, index: int | slice) -> "Model | FidelityHierarchy":
        if isinstance(index, slice):
            levels = self._levels[index]
            if not levels or (index.step or 1) < 0:
                return FidelityHierarchy(levels)
            return self.unchecked(
                levels, self._meshes and self._meshes._replace(sizes=self._meshes.sizes[index])
            )
        return self._levels[index]

    def __len__(self) -> int:
        return len(self._levels)

    def __repr__(self) -> str:
        return f"FidelityHierarchy({list(self._levels)})"
