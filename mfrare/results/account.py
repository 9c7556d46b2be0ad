"""What every answer says of itself: what it cost, what was done, and any reason for doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..common.types import Array
from ..display.text import Table
from .runs import KeptRuns


def _detail() -> Any:
    """Return a field that may be left out, and that neither a comparison nor a repr looks at."""
    return field(default=(), compare=False, repr=False)


class _Essentials:
    """Each answer declares these fields itself, as some constructors take them by position."""

    calls: tuple[int, ...]
    gradient_calls: tuple[int, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Account(_Essentials):
    """The cost, notes and warnings that `Result`, `Curve` and `Quantile` all have.

    Attributes
    ----------
    warnings : tuple of str
        Reasons not to trust the answer, each with what to do.
    notes : tuple of str
        What was found and done.
    cost : float
        Of all calls and gradient calls, in finest calls.
    levels, level_costs : tuple
        Each level's name, and the cost of one call of it in finest calls.
    level_roles : tuple of str
        What each level did, in a few words. Only the loop of `estimate` says, and only of a hierarchy.
    build_costs : tuple of float
        What each level had cost to build, in finest calls. It is not part of `cost`.
    calls, gradient_calls, failed_calls : tuple of int
        One count a level. Finite differences are among `calls`; `failed_calls` raised or gave NaN.
    reused_calls : tuple of int
        How many of each level's calls and gradient calls came from a store. They count in `cost` too.
    next_runs : dict
        For an answer from earlier runs alone, the inputs at which to run each level next, as rows.
    """

    notes: tuple[str, ...] = _detail()
    levels: tuple[str, ...] = _detail()
    level_costs: tuple[float, ...] = _detail()
    level_roles: tuple[str, ...] = _detail()
    build_costs: tuple[float, ...] = _detail()
    failed_calls: tuple[int, ...] = _detail()
    reused_calls: tuple[int, ...] = _detail()
    next_runs: dict[str, Array] = field(default_factory=dict, compare=False, repr=False)
    _runs: tuple[KeptRuns, ...] = _detail()

    @property
    def reliable(self) -> bool:
        """Whether the run gave no cause for `warnings`."""
        return not self.warnings

    @property
    def cost_by_level(self) -> tuple[float, ...]:
        """Cost of each level's calls and gradient calls, in finest calls."""
        columns = zip(self.calls, self.gradient_calls, self.level_costs, strict=False)
        return tuple((calls + gradients) * cost for calls, gradients, cost in columns)


def runs_of(account: Account) -> tuple[KeptRuns, ...]:
    """Return the calls that an answer keeps of each model. Those of earlier releases keep none."""
    return account._runs  # noqa: SLF001


def spending(account: Account, cost: float) -> str:
    """Return a run's cost in words, with what its levels had cost to build."""
    building = sum(account.build_costs)
    return f"{cost:,.1f} finest calls" + (
        f", and {building:,.0f} more to build its levels" if building else ""
    )


def cost_table(account: Account) -> Table:
    """Return a header and a row for each level. Columns that would hold only zeros are left out."""
    if not account.levels:
        return []
    columns: dict[str, Sequence[str]] = {"level": account.levels, "calls": [f"{n:,}" for n in account.calls]}
    for title, counts in (
        ("gradients", account.gradient_calls),
        ("broken", account.failed_calls),
        ("from store", account.reused_calls),
    ):
        if any(counts):
            columns[title] = [f"{n:,}" for n in counts]
    costs = zip(account.cost_by_level, account.level_costs, strict=True)
    columns["cost"] = [f"{cost:,.1f}" if each else "free" for cost, each in costs]
    if any(account.build_costs):
        columns["cost to build"] = [f"{cost:,.0f}" for cost in account.build_costs]
    if account.level_roles:
        columns["what it did"] = account.level_roles
    return [list(columns), *zip(*columns.values(), strict=True)]
