"""One model's runs, read as the margins of all limit states that depend on it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..common.outputs import output_count
from ..common.types import Array
from ..problem.layout import Layout
from ..problem.model import columns_read, names_read
from .breakdowns import Breakdowns
from .growth import Growth
from .runner import Runner
from .space import Space, blocks, complement


class Reading:
    """Runs a model once at each point of standard space, however many of the event's `limits` read it.

    A search may leave the model's domain, so when `probing`, a broken call gives NaN in place of an
    error. Margins are infinite where `on_error` decided.

    Attributes
    ----------
    limits : sequence of int
        The limit states' numbers. Whatever is returned has a column for each.
    columns : list of ndarray
        Where each one's entries stand among the model's outputs.
    taken : ndarray or slice
        Where the inputs that the model takes stand among all.
    at_origin : ndarray or None
        The margins of the latest run at the origin by itself.
    breakdowns : Breakdowns
        Where it broke, if `on_error` absorbs that.
    growth : Growth or None
        That of its solver's growing level, if it is that level or the finest.
    """

    def __init__(self, runner: Runner, space: Space, limits: Sequence[int]) -> None:
        self.runner, self.space, self.limits = runner, space, limits
        self.columns = [space.limits[number].columns(runner.model.outputs) for number in limits]
        runner.needed = np.unique(np.concatenate(self.columns))
        self.taken = columns_read(runner.model, space.inputs)
        self.at_origin: Array | None = None
        self.breakdowns = Breakdowns(space.dim)
        self.growth: Growth | None = None
        self._count = output_count(runner.model.outputs)
        self._latest_u, self._latest_entries = np.empty((0, space.dim)), np.empty((0, len(limits)), dtype=int)

    def read(self, values: Array) -> list[Array]:
        """Return the margins of all entries, as a matrix for each limit state, given the model's outputs."""
        margins = [
            self.space.limits[number].margins(values[:, columns])
            for number, columns in zip(self.limits, self.columns, strict=True)
        ]
        return [complement(own) for own in margins] if self.space.complemented else margins

    def as_seen(self, u: Array) -> Array:
        """Return the points that the model really gets, if it rounds its inputs."""
        if not self.runner.connection.rounds_coarsely:
            return u
        x, inputs = self.space.physical(u), self.space.inputs
        rounded = x.copy()
        rounded[:, self.taken] = self.runner.connection.rounded(x[:, self.taken])
        with np.errstate(invalid="ignore"):
            moves = inputs.to_standard(rounded) - inputs.to_standard(x)
        return u + np.where(np.isfinite(moves), moves, 0.0)[:, self.space.random]

    def margins(self, u: Array, probing: bool | Array) -> tuple[Array, Array]:
        """Return each limit state's margin, and which of its entries gave it."""
        margins = np.empty((len(u), len(self.limits)))
        entries = np.empty(margins.shape, dtype=int)
        for block, by_limit in self._blocks(u, probing):
            for column, own in enumerate(by_limit):
                margins[block, column], entries[block, column] = own.min(axis=1), own.argmin(axis=1)
        if len(u) == 1 and not u.any():
            self.at_origin = margins[0].copy()
        if any(len(columns) > 1 for columns in self.columns):
            self._latest_u, self._latest_entries = u.copy(), entries
        return margins, entries

    def entry_margins(self, u: Array, probing: bool | Array) -> list[Array]:
        """Run the model, and return what `read` does."""
        return [np.vstack(own) for own in zip(*(part for _, part in self._blocks(u, probing)), strict=True)]

    def repeated(self, u: Array) -> Array:
        """Return each limit state's margin from a second run at one point, which a store keeps apart."""
        _, by_limit = next(self._blocks(u[None], probing=True, kind="repeat"))
        return np.array([own.min() for own in by_limit])

    def gradients(self, u: Array, probing: bool, entries: Array | None = None) -> Array:
        """Return the margins' gradients, with shape ``(n, limits, dim)``, or NaN.

        A limit state's is that of its governing entry, which takes a run unless the `entries` are known.
        """
        if entries is None:
            entries = self._governing_entries(u, probing)
        model, space = self.runner.model, self.space
        assert model.gradient is not None
        strict = model.on_error == "raise" and not probing
        layout = Layout(model.outputs, length=len(names_read(model, space.inputs)))
        gradients = np.empty((len(u), len(self.limits), space.dim))
        for block in blocks(len(u), layout.width):
            full, x = space.embed(u[block]), space.physical(u[block])
            given = self.runner.evaluate("gradient", model.gradient, x[:, self.taken], layout, strict)
            jacobians = np.zeros((len(x), self._count, x.shape[1]))
            jacobians[..., self.taken] = given.reshape(len(x), self._count, -1)
            for column, (number, columns) in enumerate(zip(self.limits, self.columns, strict=True)):
                own = entries[block, column]
                slopes = np.broadcast_to(space.limits[number].slopes, len(columns))[own, None]
                with np.errstate(invalid="ignore"):
                    by_u = space.inputs.standard_map.pull_back(
                        full, x, jacobians[np.arange(len(x)), columns[own]]
                    )
                gradients[block, column] = (-slopes if space.complemented else slopes) * by_u[:, space.random]
        return np.where(np.isfinite(gradients), gradients, np.nan)

    def _governing_entries(self, u: Array, probing: bool) -> Array:
        if all(len(columns) == 1 for columns in self.columns):
            return np.zeros((len(u), len(self.limits)), dtype=int)
        return self._latest_entries if np.array_equal(u, self._latest_u) else self.margins(u, probing)[1]

    def _blocks(
        self, u: Array, probing: bool | Array, kind: str = "value"
    ) -> Iterator[tuple[slice, list[Array]]]:
        if self.growth and self.growth.start and self.growth.reduced is self.runner:
            self.growth.start()
        model, space = self.runner.model, self.space
        strict = np.broadcast_to(np.logical_not(probing) & (model.on_error == "raise"), len(u))
        verdict = {"raise": np.nan, "failure": -np.inf, "safe": np.inf}[model.on_error]
        verdict = -verdict if space.complemented else verdict
        for block in blocks(len(u), max(space.dim, self._count)):
            x = space.physical(u[block])[:, self.taken]
            values = self.runner.evaluate(kind, model.function, x, Layout(model.outputs), strict[block])
            if self.growth and kind == "value":
                self.growth.add(u[block], x, self.runner.states)
            if model.on_error != "raise":
                self.breakdowns.add(u[block], np.isnan(values[:, self.runner.needed[0]]))
            yield block, [np.where(np.isnan(own), verdict, own) for own in self.read(values)]
