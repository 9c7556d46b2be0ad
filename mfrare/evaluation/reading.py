"""One model's runs, read as the margins of all limit states that depend on it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..common.outputs import output_count
from ..common.types import Array
from ..problem.inputs import Inputs
from ..problem.layout import Layout
from ..problem.model import columns_read, names_read
from ..problem.restated import among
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
    names : tuple of str
        Those of the inputs that the model takes.
    taken : ndarray or slice
        Where those stand among all. Evidence may have `inputs` of its own, whose constants follow them.
    at_origin : ndarray or None
        The margins of the latest run at the origin by itself.
    breakdowns : Breakdowns
        Where it broke, if `on_error` absorbs that.
    growth : Growth or None
        That of its solver's growing level, if it is that level or the finest.
    """

    def __init__(self, runner: Runner, space: Space, limits: Sequence[int], inputs: Inputs) -> None:
        self.runner, self.space, self.limits = runner, space, limits
        self.columns = [space.limits[number].columns(runner.model.outputs) for number in limits]
        runner.needed = np.unique(np.concatenate(self.columns))
        self.names, self.taken = names_read(runner.model, inputs), columns_read(runner.model, inputs)
        self._constants = np.empty(0)
        if inputs is not space.inputs:
            columns, self._constants = among(space.inputs, inputs)
            self.taken = columns[self.taken]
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

    def with_verdicts(self, values: Array) -> list[Array]:
        """Return the same, with an infinite margin for a broken call if `on_error` decides it."""
        verdict = {"raise": np.nan, "failure": -np.inf, "safe": np.inf}[self.runner.model.on_error]
        verdict = -verdict if self.space.complemented else verdict
        return [np.where(np.isnan(own), verdict, own) for own in self.read(values)]

    def seen(self, x: Array) -> Array:
        """Return what the model gets of a batch of all inputs."""
        return self._with_constants(x)[:, self.taken]

    def put_into(self, x: Array, seen: Array) -> Array:
        """Return a batch of all inputs, changed so that the model gets the rows `seen` if it can."""
        whole = self._with_constants(x).copy()
        whole[:, self.taken] = seen
        return whole[:, : x.shape[1]]

    def as_seen(self, u: Array) -> Array:
        """Return the points that the model really gets, if it rounds its inputs."""
        if not self.runner.connection.rounds_coarsely:
            return u
        x, inputs = self.space.physical(u), self.space.inputs
        rounded = self.put_into(x, self.runner.connection.rounded(self.seen(x)))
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
        layout = Layout(model.outputs, length=len(self.names))
        gradients = np.empty((len(u), len(self.limits), space.dim))
        for block in blocks(len(u), layout.width):
            full, x = space.embed(u[block]), space.physical(u[block])
            given = self.runner.evaluate("gradient", model.gradient, self.seen(x), layout, strict)
            jacobians = np.zeros((len(x), self._count, x.shape[1] + len(self._constants)))
            jacobians[..., self.taken] = given.reshape(len(x), self._count, -1)
            for column, (number, columns) in enumerate(zip(self.limits, self.columns, strict=True)):
                own = entries[block, column]
                slopes = np.broadcast_to(space.limits[number].slopes, len(columns))[own, None]
                with np.errstate(invalid="ignore"):
                    by_u = space.inputs.standard_map.pull_back(
                        full, x, jacobians[np.arange(len(x)), columns[own], : x.shape[1]]
                    )
                gradients[block, column] = (-slopes if space.complemented else slopes) * by_u[:, space.random]
        return np.where(np.isfinite(gradients), gradients, np.nan)

    def _with_constants(self, x: Array) -> Array:
        return np.hstack([x, np.tile(self._constants, (len(x), 1))]) if len(self._constants) else x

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
        for block in blocks(len(u), max(space.dim, self._count)):
            x = self.seen(space.physical(u[block]))
            values = self.runner.evaluate(kind, model.function, x, Layout(model.outputs), strict[block])
            if self.growth and kind == "value":
                self.growth.add(u[block], x, self.runner.states)
            if model.on_error != "raise":
                self.breakdowns.add(u[block], np.isnan(values[:, self.runner.needed[0]]))
            yield block, self.with_verdicts(values)
