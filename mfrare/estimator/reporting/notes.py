"""The notes of a result: what its interval rests on, and what became of each level."""

import numpy as np

from ...emulation import Emulator
from ...methods.support.run import Run
from ...results.summary import error_shares
from ..probability import breakdowns
from ..probability.answer import Answer
from ..probability.chains import Chains
from ..probability.checks import Assessment
from ..state import State
from .roles import level_roles

# So many draws from the inputs give a share of a likely failure to within a percentage point.
_DRAWS = 2048


def threshold_at(run: Run, offset: float) -> float:
    """Return the output whose margin is this offset."""
    return run.space.output(-offset if run.space.complemented else offset)


def note_basis(run: Run, assessment: Assessment) -> None:
    """Say what the answer rests on, and record the share of it that comes of broken calls."""
    state, answer = assessment.state, assessment.answer
    run.record.level_roles = level_roles(run, state)
    run.notes += _of_little_use(run, state)
    if state.of_survival and np.isfinite(answer.cv):
        run.notes.append(
            f"Failure is likelier than not, so survival was estimated in its place: "
            f"{np.exp(answer.log_probability):.3e}, with a c.o.v. of {answer.cv:.1%}. Design points and "
            "warnings concern survival."
        )
    if chains := state.recall(Chains):
        cost, reason = chains.handover.cost, chains.handover.reason
        run.notes.append(f"After a cost of {cost:,.0f}, the emulator was given up: {reason}.")
        run.record.add_breakdowns(*chains.failures(state.focus.offset)[1:])
        run.record.basis = _basis_of_chains(run, chains)
        run.notes.append(run.record.basis)
        return
    run.judges_breakdowns = True
    if run.breaks_into_failure:
        run.record.broken_share = _broken_share(run, state, answer)
    if answer.posterior:
        run.record.basis = _basis_of_the_emulator(run, state, answer)
        run.notes.append(run.record.basis)
        if state.calls.stochastic:
            run.notes.append(_noise(run, state, answer.posterior.emulator))
    elif state.calls.failures == (0 if state.of_survival else len(state.calls.event_margins)):
        run.notes.append(f"All {state.total:,} calls failed, however far out they were.")


def note_error_terms(run: Run, assessment: Assessment, where: str) -> None:
    """Name the largest terms of the error, for an answer that has no field for them."""
    if terms := assessment.answer.error.terms():
        run.notes.append(f"At {where}, the variance comes from: {error_shares(terms)}.")


def _of_little_use(run: Run, state: State) -> list[str]:
    """Name each level that grew, and yet is not relied on."""
    idle = [
        own
        for own, (_, used) in state.snapshots.items()
        if used and state.sources.stage_of(own) not in state.stages
    ]
    return [
        f"The level {run.runners[state.sources[source].model].name!r} was of little use: the finest "
        "level's own emulator predicted better. Either that is easy to learn, or the states need many modes, "
        "as those of a travelling front do."
        for source in idle
    ]


def _broken_share(run: Run, state: State, answer: Answer) -> float:
    if answer.posterior is None:
        broken = max(reading.breakdowns.count for reading in run.finest.readings)
        return 0.0 if state.of_survival else min(broken / max(state.calls.failures, 1), 1.0)
    emulator, sample = answer.posterior.emulator, answer.posterior.sample
    if not state.of_survival:
        return breakdowns.share_of_failures(emulator, sample.u, sample.weights)
    u = state.rng.standard_normal((_DRAWS, state.dim))
    return breakdowns.share_of_failures(emulator, u, np.ones(_DRAWS), of_survival=True)


def _basis_of_chains(run: Run, chains: Chains) -> str:
    name, correction = run.levels[chains.level].name, chains.correction
    corrected = f", and on {len(correction.rows):,} finest calls among their states" if correction else ""
    return (
        f"The interval rests on {chains.splitting.calls:,} calls of Markov chains on {name}{corrected}. "
        "It allows for the correlation within and between the chains."
    )


def _basis_of_the_emulator(run: Run, state: State, answer: Answer) -> str:
    emulator = (
        f"the emulator, whose error was checked on {state.validated:,} finest calls before it learnt them"
    )
    if answer.error.noise:
        emulator = f"the emulator and the distribution of the noise at {state.aimed:,} finest calls"
    sampled = f"a difference estimator, which corrects the emulator by {answer.sampled_calls:,} random"
    if has_gaps := len(state.stages) > 1:
        cheapest = run.runners[state.sources[state.stages[0][0]].model].name
        emulator, sampled = f"the emulator of {cheapest}", f"{sampled} calls of {cheapest}"
    else:
        sampled += " finest calls"
    share = round(answer.sampled, 1)
    basis = {0.0: emulator, 1.0: sampled}.get(share, f"{sampled} ({share:.0%}), and on {emulator}")
    if has_gaps:
        basis += f", and on the gaps between the levels, the last from {state.total:,} finest calls"
    *cheap, probes = (state.calls[own[0]].total - state.calls[own[0]].near for own in state.sources.stages)
    others = f" and {n:,} cheap ones" if (n := sum(cheap)) else ""
    searched = f"{probes:,} far finest calls{others} looked for other failure regions."
    return f"The interval rests on {basis}. {searched}"


def _noise(run: Run, state: State, emulator: Emulator) -> str:
    """Name the noise, and give its size near failure in each output's own units."""
    sizes = []
    for limit, source in zip(run.space.limits, state.sources.finest, strict=True):
        margin, in_its_units = emulator.margin(source), len(limit.thresholds) == 1
        if source in state.calls.stochastic and margin and margin.warp and margin.noise > 0 and in_its_units:
            spread = np.ptp(margin.warp.inverse(np.array([-1, 1]) * margin.noise)) / 2
            sizes.append(
                f"{spread:.2g} for {limit.subject(run.runners[state.sources[source].model].model.outputs)}"
            )
    size = (
        f" Near failure, the noise has a standard deviation of about {' and '.join(sizes)}." if sizes else ""
    )
    return (
        f"The model is stochastic: two runs at one input gave different outputs.{size} The probability is "
        "over both the inputs and this noise."
    )
