"""A problem taken apart: the solvers that run, the limit states that read them, and how those combine."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import zip_longest
from types import MethodType
from typing import NamedTuple

import numpy as np

from ..common.types import Array
from .hierarchy import FidelityHierarchy
from .limits import Limit
from .model import Model


@dataclass(frozen=True)
class Gate:
    """Fails when `at_least` so many of its `parts` do, each a gate or the number of a limit state."""

    at_least: int
    parts: tuple["Gate | int", ...]

    def governing(self, margins: Array) -> Array:
        """Return the number of the limit state that decides each row, given a column for each."""
        numbers = self._governing_parts(margins)
        order = np.argsort(np.take_along_axis(margins, numbers, axis=1), axis=1, kind="stable")
        return numbers[np.arange(len(margins)), order[:, self.at_least - 1]]

    def margin(self, margins: Array) -> Array:
        """Return the governing margin of each row, or NaN where any is."""
        governing = margins[np.arange(len(margins)), self.governing(margins)]
        return np.where(np.isnan(margins).any(axis=1), np.nan, governing)

    def blame_parts(self, margins: Array) -> Array:
        """Divide each row's failure among the parts: those that failed, or in parallel the last to."""
        own = np.take_along_axis(margins, self._governing_parts(margins), axis=1)
        deciding = np.sort(own, axis=1)[:, [self.at_least - 1]]
        blamed = own == deciding if self.at_least == len(self.parts) else own <= np.maximum(deciding, 0)
        return blamed / np.maximum(blamed.sum(axis=1, keepdims=True), 1)

    def blame(self, margins: Array) -> Array:
        """Divide each row's failure among the limit states, gate by gate."""
        shares = np.zeros(margins.shape)
        for part, share in zip(self.parts, self.blame_parts(margins).T, strict=True):
            if isinstance(part, Gate):
                shares += share[:, None] * part.blame(margins)
            else:
                shares[:, part] += share
        return shares

    def complement(self) -> "Gate":
        """Return the gate that fails exactly when this one does not, if its limit states do the same."""
        parts = tuple(part.complement() if isinstance(part, Gate) else part for part in self.parts)
        return Gate(len(parts) - self.at_least + 1, parts)

    def limits(self) -> list[int]:
        """Return the numbers of all its limit states."""
        return [n for part in self.parts for n in (part.limits() if isinstance(part, Gate) else [part])]

    def alternatives(self) -> Iterator["Gate | int"]:
        """Yield the smallest parts of which any one is enough to fail."""
        if self.at_least > 1:
            yield self
            return
        for part in self.parts:
            yield from part.alternatives() if isinstance(part, Gate) else [part]

    def _governing_parts(self, margins: Array) -> Array:
        columns = [
            part.governing(margins) if isinstance(part, Gate) else np.full(len(margins), part)
            for part in self.parts
        ]
        return np.column_stack(columns)


class Solver(NamedTuple):
    """One finest model with its cheap levels, the numbers of its `limits`, and its `name` in a system."""

    hierarchy: FidelityHierarchy
    limits: tuple[int, ...]
    name: str


@dataclass(frozen=True)
class Event:
    """The distinct `solvers` and `limits` of a problem, and the `gate` over those.

    Attributes
    ----------
    owners : tuple of str
        For each limit state, the name of the first component that has it.
    """

    solvers: tuple[Solver, ...]
    limits: tuple[Limit, ...]
    owners: tuple[str, ...]
    gate: Gate

    @classmethod
    def any_of(cls, hierarchy: FidelityHierarchy, limits: Sequence[Limit]) -> "Event":
        """Return the event of one problem."""
        numbers = tuple(range(len(limits)))
        return cls((Solver(hierarchy, numbers, ""),), tuple(limits), ("",) * len(limits), Gate(1, numbers))

    @classmethod
    def joined(cls, parts: dict[str, "Event"], at_least: int, views: Sequence[object] = ()) -> "Event":
        """Return the event of a system, in which parts that share a finest model share its runs.

        They do not if their `views` of the inputs differ.
        """
        users: list[list[Solver]] = []
        view_of_users: list[object] = []
        numbers: dict[tuple[int, Limit], int] = {}
        owners, gates = [], []
        for (name, part), view in zip_longest(parts.items(), views):
            renumbering = {}
            for solver in part.solvers:
                alike = (
                    i
                    for i, (first, *_) in enumerate(users)
                    if _same_solver(first, solver) and view_of_users[i] == view
                )
                if (group := next(alike, len(users))) == len(users):
                    users.append([])
                    view_of_users.append(view)
                users[group].append(solver._replace(name=_path(name, solver.name)))
                for old in solver.limits:
                    if (key := (group, part.limits[old])) not in numbers:
                        numbers[key] = len(numbers)
                        owners.append(_path(name, part.owners[old]))
                    renumbering[old] = numbers[key]
            gates.append(_renumbered(part.gate, renumbering))
        solvers = [
            _merged(group, tuple(n for (own, _), n in numbers.items() if own == i), alone=len(users) == 1)
            for i, group in enumerate(users)
        ]
        return cls(
            tuple(solvers), tuple(limit for _, limit in numbers), tuple(owners), Gate(at_least, tuple(gates))
        )

    def output_shares(self, margins: Array, entries: Array, weights: Array) -> dict[str, float]:
        """Return each output's part in these failures, largest first, by the user's names.

        `margins` and `entries` hold each limit state's margin, and which of its entries gave it, or -1 if
        that is unknown.
        """
        shares: Counter[str] = Counter()
        blame = weights[:, None] / weights.sum() * self.gate.blame(margins)
        for solver in self.solvers:
            outputs = solver.hierarchy.finest.outputs
            for number in solver.limits:
                limit, own = self.limits[number], blame[:, number]
                owner = solver.name if len(self.solvers) > 1 else ""
                broken = margins[:, number] == -np.inf
                known = ~broken & (entries[:, number] >= 0)
                shares[_path(owner, "broken calls")] += own[broken].sum()
                shares[_path(owner, limit.subject(outputs))] += own[~broken & ~known].sum()
                totals = np.bincount(entries[known, number], own[known])
                for entry in np.flatnonzero(totals).tolist():
                    shares[_path(owner, limit.label(entry, outputs))] += totals[entry]
        return {label: float(share) for label, share in shares.most_common() if share}


def _path(*names: str) -> str:
    return ": ".join(filter(None, names))


def _renumbered(gate: Gate, numbers: dict[int, int]) -> Gate:
    parts = (_renumbered(part, numbers) if isinstance(part, Gate) else numbers[part] for part in gate.parts)
    return Gate(gate.at_least, tuple(parts))


def _same_solver(a: Solver, b: Solver) -> bool:
    return _same_model(a.hierarchy.finest, b.hierarchy.finest)


def _same_model(a: Model, b: Model) -> bool:
    """Two problems on one plain function each wrap it in a Model of their own."""

    def same(first: object, second: object) -> bool:
        if isinstance(first, MethodType):  # each access makes a new one
            return first == second
        # A user's own classes may call different models equal.
        return first is second if callable(first) else first == second

    return all(same(getattr(a, field.name), getattr(b, field.name)) for field in fields(Model))


def _same_level(a: Model, b: Model) -> bool:
    return _same_model(a, b) or (a.version is not None and (a.name, a.version) == (b.name, b.version))


def _merged(users: Sequence[Solver], limits: tuple[int, ...], alone: bool) -> Solver:
    """Give a finest model the cheap levels of all who use it."""
    hierarchy = users[0].hierarchy
    for user in users[1:]:
        if new := [m for m in [*user.hierarchy][:-1] if not any(_same_level(m, old) for old in hierarchy)]:
            cheap = sorted([*hierarchy][:-1] + new, key=lambda model: model.cost or 0.0)
            hierarchy = FidelityHierarchy([*cheap, hierarchy.finest])
    if len(users) == 1:
        return Solver(hierarchy, limits, users[0].name)
    name = hierarchy.finest.name or " and ".join(dict.fromkeys(user.name for user in users))
    return Solver(hierarchy, limits, "" if alone else name)
