"""One run of a method, from its random numbers to its result, so that the method can read like its paper."""

import secrets
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...adapters.trouble import described
from ...common.types import FilePath, Seed
from ...errors import UnreliableEstimateWarning
from ...evaluation.evaluator import Evaluator
from ...ldt.multilevel import Optima, find_design_points
from ...ldt.search import Point
from ...problem.problem import Problem
from ...results.failures import Failures
from ...results.provenance import Provenance
from ...results.reach import copula_doubts
from ...results.result import Result
from ...results.runs import kept_runs
from ...results.sensitivity import Sensitivity, sensitivities
from ...sampling.weights import Estimate
from .breakdowns import breakdown_doubts, breakdown_notes
from .extrapolation import extrapolation_doubts
from .growth import grow
from .record import Record

# Methods that hold a whole batch in full dimension refuse one of more numbers than this (1.6 GB).
MOST_NUMBERS = 2 * 10**8
# Readers of JSON that hold numbers as doubles keep so many bits.
_SEED_BITS = 53
_NO_INTERVAL = (
    "The boundary of failure was replaced by a simple shape at each design point. The error of that is "
    "unknown, so there is no interval."
)


class Run(Evaluator):
    """An evaluator with random numbers, which ends in a `Result`.

    Attributes
    ----------
    seed : int or None
        That of its random numbers, unless the caller gave a generator.
    record : Record
        What the method has found.
    doubts : list of str
        The method's reasons not to trust its answer.
    judges_breakdowns : bool
        Whether the method decides by itself if scattered breakdowns matter.
    """

    def __init__(
        self,
        method: str,
        problem: Problem,
        rng: Seed,
        n_jobs: int | None,
        store: FilePath | None,
        progress: bool | None,
    ) -> None:
        self._started = time.perf_counter()
        super().__init__(problem, n_jobs, progress, store)
        try:
            self.rng = np.random.default_rng(rng)
        except (TypeError, ValueError):
            raise TypeError(f"rng must be a non-negative integer or a NumPy Generator, not {rng!r}") from None
        self.method, self._rng_given = method, rng is not None
        self.seed = int(rng) if isinstance(rng, int | np.integer) else None
        self.record = Record(self)
        self.doubts: list[str] = []
        self.judges_breakdowns = False
        for growth in self.growths:
            growth.start = self._grow

    def __enter__(self) -> Self:
        super().__enter__()
        if not self._rng_given:  # a seed is drawn, so that the result can say how to repeat the run
            self.seed = secrets.randbits(_SEED_BITS) if self.default_seed is None else self.default_seed
            self.rng = np.random.default_rng(self.seed)
        return self

    def design_points(
        self,
        starts: int,
        tolerance: float,
        warm: Sequence[Point] = (),
        *,
        spare_calls: bool = False,
        trust_cheap: bool = False,
    ) -> Optima:
        """Solve the LDT optimisation on the hierarchy, and keep its remarks."""
        optima = find_design_points(
            self.levels, self.rng, starts, tolerance, warm, spare_calls=spare_calls, trust_cheap=trust_cheap
        )
        self.notes += optima.notes
        self.doubts += optima.doubts
        optima.notes = self.notes
        return optima

    def free_threshold(self) -> None:
        """Check that the threshold can be moved."""
        if not self.problem.has_threshold:
            raise ValueError(
                f"{self.method} needs a single threshold to vary, but the event is "
                f"{self.problem.describe()}. Give it a Problem with one threshold."
            )
        self.space.common_units = True

    def result(self, estimate: Estimate, *, approximation: bool = False) -> Result:
        """Assemble the result, and warn if it is in doubt."""
        self.doubts += estimate.doubts
        self.doubts += copula_doubts(self.space.inputs, estimate.log_probability)
        failures, slopes = self._keep_failures(replace(estimate, doubts=self._all_doubts()))
        record = self.record
        return Result(
            method=self.method,
            threshold=self.space.threshold,
            side=self.problem.side,
            event=self._event_now(),
            log_probability=estimate.log_probability,
            cv=estimate.cv,
            approximation=approximation,
            design_points=record.design_points,
            importance=record.importance(),
            fields=self.space.inputs.fields,
            sensitivities=slopes,
            component_shares=record.component_shares,
            output_shares=record.output_shares,
            broken_share=record.broken_share,
            history=tuple(record.history),
            projected_samples=record.projected_samples,
            failure_directions=record.failure_directions(),
            emulator_checks=record.emulator_checks,
            basis=_NO_INTERVAL if approximation else record.basis,
            error_terms=record.error_terms,
            by_level=record.by_level,
            mesh_limit=record.mesh_limit,
            provenance=Provenance.now(self.space.inputs, self.seed),
            seconds=time.perf_counter() - self._started,
            _failures=failures,
            _emulator=record.emulator,
            _binomial=estimate.binomial or (),
            **self.account(stacklevel=4),
        )

    def account(self, stacklevel: int = 3) -> dict[str, Any]:
        """Return the fields of the answer's `Account`, having warned of any doubts."""
        if doubts := self._all_doubts():
            warnings.warn(
                f"{self.method}: {' '.join(doubts)}", UnreliableEstimateWarning, stacklevel=stacklevel
            )
        remarks = filter(None, (runner.connection.remark for runner in self.finest.runners))
        grown = [
            f"The level {own.reduced.name!r} grew from {own.used} of the finest calls."
            for own in self.growths
            if own.used
        ]
        notes = [*self.notes, *remarks, *grown, *breakdown_notes(self.runners, self.record.broken_share)]
        return {
            "warnings": doubts,
            "notes": tuple(dict.fromkeys(notes)),
            "levels": tuple(runner.name for runner in self.runners),
            "level_costs": tuple(runner.cost for runner in self.runners),
            "level_roles": self.record.level_roles,
            "build_costs": tuple(float(runner.model.build_cost) for runner in self.runners),
            "calls": self.counts("value"),
            "gradient_calls": self.counts("gradient"),
            "failed_calls": self.counts("failed"),
            "reused_calls": self.counts("reused"),
            "next_runs": self.record.next_runs,
            "_runs": kept_runs(self.readings),
        }

    def _grow(self) -> None:
        growing = self.growths[0].reduced
        grow(self.growths, next(own for own in self.levels if growing in own.runners), self.finest, self.rng)

    def _all_doubts(self) -> tuple[str, ...]:
        share = None if self.judges_breakdowns else self.record.broken_share
        beyond_the_data = extrapolation_doubts(self.finest.readings, self.record)
        return tuple(
            dict.fromkeys([*breakdown_doubts(self.finest.readings, share), *beyond_the_data, *self.doubts])
        )

    def _event_now(self) -> str:
        """Describe the event, at the threshold to which a sweep may have moved it."""
        if self.space.threshold == self.problem.threshold:
            return self.problem.describe()
        outputs = self.problem.hierarchy.finest.outputs
        return " or ".join(limit.describe(outputs) for limit in self.space.limits)

    def _keep_failures(self, estimate: Estimate) -> tuple[Failures | None, dict[str, Sensitivity]]:
        sample, space = self.record.failures, self.space
        if sample is None or not np.isfinite(estimate.cv):
            return None, {}
        try:
            x = space.physical_in_bulk(sample.u)
            failures = Failures.of(space.inputs, x, sample.log_weights, sample.safety, estimate)
            return failures, sensitivities(
                space.inputs, space.embed(sample.u), x, failures.shares, failures.doubt
            )
        except Exception as error:  # this asks more of a user's own distribution, and must not cost the run
            self.notes.append(f"No failures or sensitivities were kept, as a distribution {described(error)}")
            return None, {}
