"""What a run found, for its result: the estimate, the design points, the failures and their shares."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...common.types import Array
from ...emulation import Emulator
from ...errors import ConvergenceError
from ...evaluation.level import Level
from ...evaluation.space import Space
from ...ldt.search import Point, search
from ...methods.support.run import Run
from ...results.failures import capacity
from ...sampling.defensive import Defensive
from ...sampling.weights import Estimate
from ..probability.chains import Chains
from ..probability.checks import Assessment
from ..probability.design_points import minor_design_points
from ..probability.error import Error
from ..probability.importance_sample import ImportanceSample
from ..probability.posterior import Posterior
from ..state import State
from .levels import record_levels
from .notes import note_basis
from .prediction import emulator_checks, emulator_model
from .progress import of_failure

# Searches go on while more than this share of the probability lies so far from all tangent planes.
_UNEXPLAINED, _NEAR = 0.03, 0.5
# No points are reported if in the end more than this share does.
_MOSTLY_UNEXPLAINED = 0.7
# At most so many searches are made, or so many that find nothing new.
_MOST_SEARCHES, _MOST_FRUITLESS = 12, 2
# In standard deviations. The emulator does not place the boundary more closely than this.
_TOLERANCE = 0.02
# Failures are summarised from at most so many points.
_SUMMARISED = 2048
# So many show where failure usually lies.
_USUAL = 32


class _EmulatedLevel(Level):
    """The emulator's mean as a level, on which a search costs nothing."""

    def __init__(self, emulator: Emulator, space: Space) -> None:
        super().__init__(0, "emulator", [], space)
        self._emulator, self.has_gradient = emulator, False

    def _margin(self, u: Array, probing: bool | Array) -> Array:
        # A prediction would jump wherever another process takes over, as that of the breakdowns does.
        return self._emulator.mean(u)

    def _gradient(self, u: Array, probing: bool) -> Array:
        return self._differences(u, self._margin(u, probing), probing)


def reported(run: Run, assessment: Assessment) -> Estimate:
    """Put all that was found in the run's record, and return the estimate of failure."""
    state, answer = assessment.state, assessment.answer
    note_basis(run, assessment)
    record_levels(run, state, answer)
    if chains := state.recall(Chains):
        u, _, log_weights = chains.failures(state.focus.offset)
        run.record.add_samples(u, np.ones(len(u), dtype=bool), log_weights)
    elif answer.posterior:
        _record_the_emulators(run, state, answer.posterior, is_rare=answer.log_probability < np.log(0.5))
    elif state.of_survival and not state.calls.failures:  # no call has survived
        run.record.error_terms = Error(resolution=1 / state.total).terms()
        return Estimate(0.0, 1 / state.total)
    estimate = of_failure(state, answer, assessment.warnings)
    if np.isfinite(answer.cv):
        run.record.end_history_on(estimate)
        run.record.error_terms = {
            name: term * estimate.cv / answer.cv for name, term in answer.error.terms().items()
        }
    return estimate


def _record_the_emulators(run: Run, state: State, posterior: Posterior, is_rare: bool) -> None:
    emulator, sample, rng = posterior.emulator, posterior.sample, state.rng
    rows = rng.permutation(len(sample.u))[:_SUMMARISED]
    u, weights = sample.u[rows, : run.dim], sample.weights[rows]
    failed = (rng.random(len(u)) < sample.prediction.chance_by_mean[rows]) & (weights > 0)
    if failed.any():
        shares = weights[failed] / weights[failed].sum()
        if is_rare and not (run.space.inputs.discrete or state.calls.noisy or state.observations):
            _record_design_points(run, _EmulatedLevel(emulator, run.space), u[failed], shares)
        if not state.of_survival:
            run.record.add_causes(*emulator.causes(u[failed]), shares)
    run.record.add_samples(u, failed, np.log(weights + np.finfo(float).tiny))
    if state.observations:  # they could not be weighed again, as the evidence would have another chance too
        run.record.failures = None
    else:
        _record_failures(run, state, posterior)
    if not state.focus.pinned:
        run.record.emulator_checks = emulator_checks(run, state)
        run.record.emulator = emulator_model(run, state, emulator)


def _record_failures(run: Run, state: State, posterior: Posterior) -> None:
    """Keep a sample of the emulator's failures. If it is that of survival, the prior finds them."""
    proposal = posterior.proposal
    if state.of_survival:
        proposal = Defensive.widened_prior(np.eye(1, run.dim), 1.0)
    elif isinstance(proposal, Defensive):
        usual = posterior.failures(_USUAL, state.rng)
        elsewhere = minor_design_points(posterior.emulator, usual, state.rng) if len(usual) else usual
        proposal = proposal.spread_out(elsewhere)
    sample = ImportanceSample.draw(posterior.emulator, proposal, capacity(run.dim), state.rng)
    prediction = (
        replace(sample.prediction, mean=-sample.prediction.mean) if state.of_survival else sample.prediction
    )
    rows = np.flatnonzero(weights := sample.weights * prediction.chance)
    run.record.add_failures(sample.u[rows, : run.dim], np.log(weights[rows]), prediction.signed_u[rows])


def _record_design_points(run: Run, level: Level, u: Array, shares: Array) -> None:
    """Run the LDT search on the emulator, each time from the nearest failure that is still unexplained."""
    points: list[Point] = []
    unexplained, searches = np.ones(len(u), dtype=bool), 0
    while shares @ unexplained > _UNEXPLAINED and searches < min(
        len(points) + _MOST_FRUITLESS, _MOST_SEARCHES
    ):
        start = np.flatnonzero(unexplained)[np.argmin((u[unexplained] ** 2).sum(axis=1))]
        unexplained[start], searches = False, searches + 1
        with suppress(ConvergenceError):
            if (point := search(level, u[start], _TOLERANCE, known=points)) not in points:
                points.append(point)
                unexplained &= point.beyond(u) < -_NEAR
    if points:
        nearest = np.argmax([point.beyond(u) for point in points], axis=0)
        own = np.bincount(nearest, shares, len(points))
        # The points of a few among hundreds of regions would mislead, in their shares and in importance.
        if shares @ unexplained < _MOSTLY_UNEXPLAINED:
            sign = -1 if run.space.complemented else 1
            run.record.add_design_points(
                [Point(p.u, sign * p.gradient, sign * p.margin) for p in points], own
            )
        else:
            run.notes.append("There are too many failure regions to list their design points.")
