"""What a run has found so far: its steps, its design points, its failures and their causes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ...common.types import Array
from ...evaluation.evaluator import Evaluator
from ...evaluation.event_level import EventLevel
from ...evaluation.level import Level
from ...ldt.search import Point
from ...problem.model import Model
from ...problem.restated import Restated
from ...problem.system import System
from ...results import projection
from ...results.failures import FailureSample, capacity
from ...results.levels import LevelRatio, MeshLimit
from ...results.parts import DesignPoint, EmulatorCheck, Step
from ...results.sensitivity import importance_along, importance_in
from ...sampling.gaussian import Gaussian, fit_gaussian
from ...sampling.weights import Estimate
from .selective import SelectiveLevel


class Record:
    """Gathers what goes into a result beside the probability. A method adds what it has, and no more.

    Attributes
    ----------
    history, design_points, component_shares, output_shares, broken_share, basis, error_terms
        As in `Result`.
    projected_samples, emulator, emulator_checks, level_roles, by_level, mesh_limit, next_runs
        Likewise.
    failures : FailureSample or None
        Weighted failures, from which the sensitivities follow.
    slope : ndarray
        Of a regression of the last batch's margins on its inputs; it may be empty.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.history: list[Step] = []
        self.design_points: tuple[DesignPoint, ...] = ()
        self.component_shares: dict[str, float] = {}
        self.output_shares: dict[str, float] = {}
        self.broken_share = 0.0
        self.basis = ""
        self.level_roles: tuple[str, ...] = ()
        self.by_level: tuple[LevelRatio | None, ...] = ()
        self.mesh_limit: MeshLimit | None = None
        self.next_runs: dict[str, Array] = {}
        self.error_terms: dict[str, float] = {}
        self.emulator_checks: tuple[EmulatorCheck, ...] = ()
        self.projected_samples = self.slope = np.empty(0)
        self.emulator: Model | None = None
        self.failures: FailureSample | None = None
        self._fit_to_failures: Gaussian | None = None

    def add_step(
        self, level: Level, samples: int, margin: float = 0.0, estimate: Estimate | None = None
    ) -> None:
        """Add a batch to the history."""
        running = (float(np.exp(estimate.log_probability)), estimate.cv) if estimate else ()
        threshold = self._evaluator.space.output(margin)
        self.history.append(Step(level.index, threshold, samples, self._evaluator.cost, *running))

    def end_history_on(self, estimate: Estimate) -> None:
        """Give the last step the final estimate, which is worked out with more care than a running one."""
        probability = float(np.exp(estimate.log_probability))
        self.history[-1] = replace(self.history[-1], probability=probability, cv=estimate.cv)

    def rest_on_weighted_samples(self, count: int, level: Level | None = None) -> None:
        """Say that the interval is that of importance sampling, on a `level` that may be selective."""
        samples, missed = "importance samples of the finest level", "the samples"
        if isinstance(level, SelectiveLevel):
            samples = "importance samples, of which the finest level saw those in doubt and a random check"
            missed = "the samples missed, or for faults of the cheap levels that the check"
        self.basis = (
            f"The interval rests on {count:,} {samples}, and on the spread of their weights. It does not "
            f"allow for a failure region that {missed} missed."
        )

    def add_design_points(
        self, points: Sequence[Point], shares: Array, curvatures: Sequence[Array] | None = None
    ) -> None:
        """Report design points, the largest share first."""
        space = self._evaluator.space
        found = [
            DesignPoint(
                physical=space.physical(point.on_boundary),
                standard=space.embed(point.on_boundary),
                reliability_index=point.beta,
                share=float(shares[i]),
                importance=importance_along(space.inputs, point.normal),
                curvatures=curvatures[i] if curvatures else np.empty(0),
                iterations=point.iterations,
            )
            for i, point in enumerate(points)
        ]
        self.design_points = tuple(sorted(found, key=lambda point: -point.share))
        self._recall_causes(np.array([point.u for point in points]), np.asarray(shares))

    def add_causes(self, margins: Array, entries: Array, weights: Array) -> None:
        """Share out the blame for some failures, given each limit state's margin and governing entry."""
        problem = self._evaluator.problem
        if any(solver.hierarchy.finest.outputs is not None for solver in problem.event.solvers):
            self.output_shares = problem.event.output_shares(margins, entries, weights)
        if isinstance(system := problem.original if isinstance(problem, Restated) else problem, System):
            shares = weights @ problem.event.gate.blame_parts(margins) / weights.sum()
            self.component_shares = dict(zip(system.components, shares.tolist(), strict=True))

    def add_breakdowns(self, margins: Array, log_weights: Array) -> None:
        """Work out the share of the probability that comes from broken calls, given weighted samples."""
        failed = margins <= 0
        if self._evaluator.breaks_into_failure and failed.any():
            self.broken_share = float(special.softmax(log_weights[failed]) @ (margins[failed] == -np.inf))

    def add_samples(self, u: Array, failed: Array, log_weights: Array, basis: Array | None = None) -> None:
        """Summarise where the failures lie. With a `basis`, the rows of `u` are coordinates in it."""
        if not failed.any():
            return
        fit = fit_gaussian(u[failed], log_weights[failed], floor=0.5)
        if basis is not None:
            self._fit_to_failures = fit.lifted(basis)
            self.projected_samples = projection.projected_samples(u, failed, fit, design_points=[])
            return
        points = [point.standard[self._evaluator.space.random] for point in self.design_points]
        self._fit_to_failures = fit
        self.projected_samples = projection.projected_samples(u, failed, fit, points)
        self._recall_causes(u[failed], special.softmax(log_weights[failed]))
        self.add_failures(u[failed], log_weights[failed])

    def add_failures(self, u: Array, log_weights: Array, safety: Array | float = -np.inf) -> None:
        """Keep failures for the result. Those of an emulator come with their margins in standard errors."""
        if len(u):
            rows = projection.evenly_spaced(len(u), capacity(self._evaluator.dim))
            self.failures = FailureSample(u[rows], log_weights[rows], np.broadcast_to(safety, len(u))[rows])

    def failure_directions(self) -> Array:
        """Return rows from which `lais` can start: a centre, then directions that matter."""
        if self._fit_to_failures is None:
            return np.empty(0)
        return projection.failure_directions(self._fit_to_failures, self.slope)

    def importance(self) -> dict[str, float]:
        """Return each input's part in failure: at the design points, or else among the failures."""
        inputs, points = self._evaluator.space.inputs, self.design_points
        if points:
            return {
                name: float(sum(own.share * own.importance[name] for own in points)) for name in inputs.names
            }
        return importance_in(inputs, self._fit_to_failures) if self._fit_to_failures else {}

    def _recall_causes(self, u: Array, weights: Array) -> None:
        """Add the causes of these failures, if the finest level was called at them."""
        finest = self._evaluator.finest
        if isinstance(finest, EventLevel) and len(u):
            known, margins, entries = finest.causes(u)
            if weights[known].any():
                self.add_causes(margins, entries, weights[known])
