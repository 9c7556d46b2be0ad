"""The rounds in which every question is answered.

1. Check any earlier runs, and take them in. Stop if they settle the question by themselves.
2. Call the levels on an initial design. If most of it fails, learn survival instead.
3. Let the question aim at an event. Fit the emulator to all calls, and estimate that event's probability.
4. Stop if the budget is spent, or if the answer is as precise as was asked and can be trusted.
5. Let each acquisition propose calls, and pay for them. Go back to 3.
"""

import hashlib
import logging
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ..methods.support.run import Run
from . import learning
from .acquisition.earlier_runs import are_repeated, contradiction
from .acquisition.initial_design import initial_design
from .acquisition.rehearsal import borrow_cheap_margins, rehearse
from .budget import Budget
from .calls import Calls
from .earlier.gathered import Earlier, Unused, contradicted, note_unchecked
from .earlier.origins import Runs, check_store, stored_count
from .earlier.tables import Maker
from .loop import Loop
from .probability.checks import Assessment
from .reporting.next_runs import record_next_runs
from .reporting.progress import History
from .sources import Sources
from .state import State
from .stopping import is_well_tested, may_stop

if TYPE_CHECKING:
    from .questions.question import Question

# The limit that the docstring of `estimate` states.
_MOST_INPUTS = 2000


def run_loop(
    run: Run,
    question: "Question",
    budget: float | None,
    batch: int,
    target_cv: float | None,
    runs: Runs | None,
) -> list[Assessment]:
    """Spend the budget on a question, and return what is known of each event that its answer rests on."""
    if run.dim > _MOST_INPUTS:
        raise ValueError(f"{run.method} takes up to {_MOST_INPUTS} random inputs, not {run.dim}; use lais")
    sources, seed = Sources.of(run), int(run.rng.integers(2**63))
    checked = Budget.checked(budget, batch, target_cv, sources)
    if isinstance(runs, str):  # a line that is refused should leave no mark in the store
        check_store(runs, run)
        stored = stored_count(run.solvers[0][-1])
        remark = "" if stored else "The store holds no call of the finest level."
        checked.check_enough(sources, stored, remark)
        if remark and run.store:  # its name may be mistyped
            logging.getLogger("mfrare").warning(
                "mfrare: %s has no finest call to learn from yet.", run.store.path
            )
    # A question that can make no call has nothing to resume, and so learns from the latest calls too.
    key = None if budget == 0 else _key(run, question, seed, budget, batch, target_cv)
    earlier = Earlier.of(runs, run, sources, question.translated, key)
    _check_budget(checked, earlier, sources)
    loop, history = Loop(run, _initial_state(run, question, sources, checked, seed)), History(run, checked)
    unused = None if earlier.given else Unused(run)
    earlier = _borne_out(run, loop, earlier)  # step 1
    _check_budget(checked, earlier, sources)  # again, as the model may have contradicted them
    earlier.hand_on(run)
    if assessments := _from_runs_alone(run, question, loop.state, earlier):
        history.add(assessments[-1].state)
        return assessments
    if earlier.runs:
        earlier.feed_growth()
        loop.take_in(earlier)
    loop.serve(initial_design)  # step 2
    _choose_the_rarer_side(run, question, loop)
    if earlier.runs:
        loop.serve(question.aim)
        loop.serve(rehearse)
    while True:
        loop.serve(question.aim)  # step 3
        history.add(loop.state)
        exhausted = loop.state.budget.exhausted
        if exhausted or (
            may_stop(loop.state, question.negligible) and question.may_stop(loop.state)
        ):  # step 4
            assessments = loop.try_out(question.conclude)
            if exhausted or not any(own.needs_calls for own in assessments):
                if unused:
                    unused.note()
                return assessments
        for acquisition in question.acquisitions:  # step 5
            loop.serve(acquisition)


def _check_budget(budget: Budget, earlier: Earlier, sources: Sources) -> None:
    """Refuse one that is too small even with the user's runs, and say why those may be so few."""
    if earlier.given:
        count = earlier.finest_count(sources)
        none = [] if count else ["No earlier run of the finest level could serve."]
        budget.check_enough(sources, count, " ".join(none + earlier.remarks))
    else:
        hint = "" if budget.total else "To answer from earlier runs alone, pass runs=."
        budget.check_enough(sources, 0, hint)


def _from_runs_alone(run: Run, question: "Question", start: State, earlier: Earlier) -> list[Assessment]:
    """Return the assessments if there is nothing to spend, or if the earlier runs meet the target."""
    penniless, covered = start.budget.total == 0, {source for own in earlier.runs for source in own.sources}
    lacking = [
        run.runners[start.sources[own].model].name for own in start.sources.finest if own not in covered
    ]
    if penniless and lacking:
        raise ValueError(f"budget is 0, but there are no earlier runs of {lacking[0]} that could serve")
    if lacking or not (
        earlier.given and (penniless or (start.budget.target_cv and question.may_stop(start)))
    ):
        return []
    loop = Loop(run, start)
    loop.take_in(earlier)
    _choose_the_rarer_side(run, question, loop)
    for steps in question.aim, borrow_cheap_margins, rehearse, question.aim:
        loop.serve(steps)
    assessments = loop.try_out(question.conclude)
    if not (penniless or all(is_well_tested(own.state) and not own.needs_calls for own in assessments)):
        run.give_margins(of_survival=False)
        return []
    record_next_runs(run, assessments)
    return assessments


def _borne_out(run: Run, loop: Loop, earlier: Earlier) -> Earlier:
    """Leave out the runs of each model that does not repeat them."""
    refuted, remarks = [], []
    for number, (table, runs) in enumerate(zip(earlier.tables, earlier.runs, strict=True)):
        if not earlier.given:
            refuted += [] if loop.serve(partial(are_repeated, runs)) else [number]
        elif table.table.maker is Maker.THIS_MODEL:
            continue
        elif loop.state.budget.exhausted:
            note_unchecked(run, table)
        elif found := loop.serve(partial(contradiction, runs)):
            refuted.append(number)
            remarks.append(contradicted(table, *found))
            logging.getLogger("mfrare").warning("mfrare: %s", remarks[-1])
    return earlier.without(refuted, remarks)


def _choose_the_rarer_side(run: Run, question: "Question", loop: Loop) -> None:
    # The margin of survival is the greatest of the entries', which has no emulator unless there is only one.
    if all(own.entries == 1 for own in loop.state.sources) and question.survival_is_rarer(loop.state):
        loop.turn_to_survival(question.coordinate_systems(run.space))


def _key(run: Run, question: "Question", *arguments: object) -> str:
    """Return what tells one line of a user's from another. Run again, it must begin from the same calls."""
    x = run.space.physical(np.cos(np.arange(3 * run.dim)).reshape(3, -1))
    models = [(own.name, own.cost, own.memo and own.memo.lineage) for own in run.runners]
    event = (
        run.space.limits,
        run.event.gate,
        [f"{value:.7g}" for own in run.readings for value in own.seen(x).ravel()],
    )
    numbers = [float(own) if isinstance(own, Real) else own for own in arguments]
    parts = run.method, question.signature(), event, models, numbers
    return hashlib.blake2b(repr(parts).encode(), digest_size=16).hexdigest()


def _initial_state(run: Run, question: "Question", sources: Sources, budget: Budget, seed: int) -> State:
    return State(
        sources=sources,
        dim=run.dim,
        gate=run.event.gate,
        level_costs=tuple(level.cost for level in run.levels),
        differentiable=question.uses_gradients and not run.space.inputs.discrete,
        rng=run.rng,
        seed=seed,
        budget=budget,
        calls=Calls.none(sources, run.dim),
        emulator=learning.unfitted(sources, run.event.gate, question.coordinate_systems(run.space)),
        focus=question.first_focus(),
        observations=question.observations,
    )
