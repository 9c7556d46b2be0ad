"""Sums a study's runs up in a tidy table."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..common.types import Array, FilePath
from ..display.text import aligned
from .record import Record

_RESAMPLES = 1000


@dataclass(frozen=True)
class Row:
    """One method on one problem at one budget. Each ``_low`` and ``_high`` bound a 95% bootstrap band.

    Attributes
    ----------
    method, problem : str
    budget : float
    runs, errors : int
        Runs that gave an outcome, and those that raised.
    probability : float
        The mean estimate.
    rmse, bias : float
        Relative to the reference.
    coverage, flagged : float
        Shares of the runs whose interval held the reference, and that called themselves unreliable.
    worst_miss : float
        The largest error of a run that was not flagged, in its own standard errors.
    cost, seconds : float
        Means. The cost includes the `build_cost`.
    calls, gradient_calls : tuple of float
        Means by level.
    speed_up : float
        The baseline's cost for the same error over this one's, if error falls as 1/√cost of the run.
    build_cost : float
        What the cheap levels that the runs called had cost to build.
    """

    method: str
    problem: str
    budget: float
    runs: int
    errors: int
    probability: float = math.nan
    rmse: float = math.nan
    rmse_low: float = math.nan
    rmse_high: float = math.nan
    bias: float = math.nan
    bias_low: float = math.nan
    bias_high: float = math.nan
    coverage: float = math.nan
    coverage_low: float = math.nan
    coverage_high: float = math.nan
    flagged: float = math.nan
    worst_miss: float = math.nan
    cost: float = math.nan
    calls: tuple[float, ...] = ()
    gradient_calls: tuple[float, ...] = ()
    seconds: float = math.nan
    speed_up: float = math.nan
    speed_up_low: float = math.nan
    speed_up_high: float = math.nan
    build_cost: float = 0.0


class Study:
    """The `records` of a study's runs, and their `references`. Printing it gives the main columns."""

    def __init__(self, records: Iterable[Record], references: Mapping[str, float]) -> None:
        self.records, self.references = tuple(records), dict(references)

    def table(self, baseline: str | None = None, *, building: bool = True) -> list[Row]:
        """Return the rows; ``pandas.DataFrame`` accepts them as they are.

        Speed-ups are over the method named `baseline`, at its nearest budget, or over plain Monte Carlo.
        With ``building=False``, they and the costs leave out what the cheap levels had cost to build.
        """
        groups: dict[tuple[str, str, str], list[Record]] = {}
        for record in self.records:
            groups.setdefault((record.problem, record.method, str(record.budget)), []).append(record)
        if baseline is not None and baseline not in {method for _, method, _ in groups}:
            raise ValueError(f"baseline {baseline!r} is not one of the study's methods")
        rng = np.random.default_rng(0)
        summaries = [
            _Summary(runs, self.references.get(runs[0].problem), building, rng) for runs in groups.values()
        ]
        rows = []
        for summary in summaries:
            first = summary.first
            rivals = [s for s in summaries if (s.first.problem, s.first.method) == (first.problem, baseline)]
            rival = min(rivals, key=lambda s: np.nan_to_num(abs(s.first.budget - first.budget)), default=None)
            plain = 1 / summary.truth - 1 if baseline is None and summary.truth > 0 else math.nan
            rows.append(summary.row(rival.work, rival.build_cost) if rival else summary.row(plain, 0.0))
        return rows

    def to_csv(self, path: FilePath, baseline: str | None = None) -> None:
        """Write the table. Counts by level are joined by spaces, and NaN is left empty."""
        names, rows = [field.name for field in fields(Row)], self.table(baseline)
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [names, *([_cell(getattr(row, name)) for name in names] for row in rows)]
            )

    def summary(self, baseline: str | None = None) -> str:
        """Return the main columns as text."""
        formats = {
            "budget": ",.0f",
            "runs": "d",
            "errors": "d",
            "rmse": ".2%",
            "bias": "+.2%",
            "coverage": ".0%",
        }
        formats |= {
            "flagged": ".0%",
            "worst_miss": ".3g",
            "cost": ",.0f",
            "seconds": ".2f",
            "speed_up": ".3g",
        }
        rows = self.table(baseline)
        formats |= {"build_cost": ",.0f"} if any(row.build_cost for row in rows) else {}
        lines = [
            [
                f"{row.problem}, {row.method}",
                *(
                    format(getattr(row, n), f) if np.isfinite(getattr(row, n)) else "-"
                    for n, f in formats.items()
                ),
            ]
            for row in rows
        ]
        return aligned([["", *formats], *lines])

    def __repr__(self) -> str:
        return self.summary()


class _Summary:
    """One group's runs. Row 0 of each resampled figure is the figure itself."""

    def __init__(
        self, records: Sequence[Record], reference: float | None, building: bool, rng: np.random.Generator
    ) -> None:
        self.first, self.reference = records[0], reference
        self.done = [record for record in records if not record.error]
        self.errors, n = len(records) - len(self.done), len(self.done)
        self.truth, self.work = math.nan, np.array(math.nan)
        self.build_cost = float(self._column("build_cost").mean()) if n and building else 0.0
        if n:
            self.picks = np.vstack([np.arange(n), rng.integers(n, size=(_RESAMPLES, n))])
            self.truth = reference or float(self._column("probability").mean())
            self.relative = self._column("probability") / (self.truth or math.nan) - 1
            self.squares = (self.relative[self.picks] ** 2).mean(axis=1)
            self.work = self.squares * self._column("cost")[self.picks].mean(axis=1)

    def row(self, baseline_work: Array | float, baseline_build_cost: float) -> Row:
        first, (low, high, reliable) = self.first, map(self._column, ("low", "high", "reliable"))
        values: dict[str, Any] = {}
        if self.done:
            with np.errstate(divide="ignore", invalid="ignore"):
                # A cost of building stays the same, whatever the error.
                theirs = baseline_work + baseline_build_cost * self.squares
                ours = self.work + self.build_cost * self.squares
                resampled = {"rmse": np.sqrt(self.squares), "speed_up": theirs / ours}
                if self.reference:
                    resampled["bias"] = self.relative[self.picks].mean(axis=1)
                if self.reference and not np.isnan(low).any():
                    resampled["coverage"] = ((low <= self.truth) & (self.truth <= high))[self.picks].mean(
                        axis=1
                    )
                    misses = np.abs(np.log1p(self.relative)) / (np.log(high / low) / 3.92)
                    values["worst_miss"] = float(
                        np.nan_to_num(misses[reliable > 0], posinf=np.inf).max(initial=0)
                    )
            for name, draws in resampled.items():
                band = np.quantile(draws, [0.025, 0.975], method="nearest").tolist()
                values |= {name: float(draws[0]), f"{name}_low": band[0], f"{name}_high": band[1]}
            values |= {name: float(self._column(name).mean()) for name in ("probability", "cost")}
            values |= {"cost": values["cost"] + self.build_cost, "build_cost": self.build_cost}
            values |= {
                name: tuple(self._column(name).mean(axis=0).tolist()) for name in ("calls", "gradient_calls")
            }
            values |= {
                "flagged": float(1 - reliable.mean()),
                "seconds": float(np.mean([r.seconds for r in self.done])),
            }
        return Row(first.method, first.problem, first.budget, len(self.done), self.errors, **values)

    def _column(self, name: str) -> Array:
        return np.array([getattr(record.outcome, name) for record in self.done], dtype=float)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run a name that starts like a formula.
        return (
            "'" + value
            if value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
            else value
        )
    if isinstance(value, tuple):
        return " ".join(map(_cell, value))
    return "" if math.isnan(value) else f"{value:.6g}"
