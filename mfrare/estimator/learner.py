"""The active learner.

1. Open with a few calls, spread widely, on every level. If most of them fail, learn survival instead.
2. Fit one emulator to all calls, and follow its failure region by importance sampling.
3. Choose the level on which a call lowers the error most for its cost.
4. Call it where the error falls most. Once calls are many, draw the finest ones with known
   probabilities instead, so that they audit the emulator as well as teach it.
5. Send one call in seven far afield, take gradients where they pay, and search from any lead.
6. Go back to 2.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.linalg import norm

from .._types import Array
from ..emulation.coordinates import coordinate_systems
from ..emulation.emulator import Emulator
from . import schedule
from .audit import Sample, population_size
from .exploration import blind_probes, call_opening, probes_among
from .gradients import take_gradients
from .knowledge import Knowledge
from .pooling import Audit
from .population import Population
from .regions import follow_leads
from .repeats import found_noise
from .screening import Screen, best_screen
from .sources import Sources

# Broken calls that together stand for less than this share of the probability need not stop the run.
_HARMLESS = 1e-3
# While the emulator's c.o.v. is above this, its boundary may lie where the model was never meant to run.
_ROUGH = 0.5
# Beyond so many inputs, this share of the calls that teach are drawn at random near the boundary.
_TYPICAL_BEYOND, _TYPICAL = 16, 0.75
# So many aimed calls begin to show the distribution of a stochastic model's noise.
_FEWEST_FOR_A_LINK = 12
# An audit of a noisy model is dropped once the batches are so many times larger.
_OUTGROWN = 4
# The opening is wider than the inputs, so if this share of it fails, survival is the rarer event.
_MOSTLY = 0.7


def learn(sources: Sources, rng: np.random.Generator) -> Iterator[tuple[Knowledge | None, Sequence[Audit]]]:
    """Yield what is known, and the audits so far, after each batch until the budget runs out."""
    call_opening(sources, rng)
    if _survival_is_rarer(sources):
        sources.complement()
    emulator = Emulator(sources.components, sources.gate, coordinate_systems(sources.space), {})
    audits: list[Audit] = []
    knowledge, screen = None, None
    while True:
        emulator = emulator.refitted(sources.calls)
        if knowledge and found_noise(sources, knowledge, rng):
            # The audits so far trusted an emulator that was far too sure.
            emulator, audits = emulator.refitted(sources.calls), []
        if knowledge and knowledge.population.rests_on_noise and sources.aimed >= _FEWEST_FOR_A_LINK:
            emulator = emulator.linked(*sources.aimed_calls, rng)
        knowledge = Knowledge.of(emulator, sources, knowledge, rng) if emulator.outputs else None
        auditing = knowledge is not None and schedule.audit_due(sources, knowledge)
        audits = audits if auditing else []  # an emulator that seemed exact has been proved wrong
        yield knowledge, audits
        if sources.exhausted:
            return
        if knowledge is None:  # every call has given the same, so there is nothing to follow yet
            blind_probes(sources, rng)
            continue

        n = schedule.finest_batch(sources, auditing)
        if (cheap := schedule.cheaper_teacher(sources, knowledge)) is not None:
            _teach(sources, sources.sharing(cheap), schedule.cheap_batch(sources, cheap, n), knowledge, rng)
        elif auditing:
            screen = None if knowledge.exact or sources.stochastic else best_screen(sources, emulator, screen)
            if sources.noisy:  # the early audits had yet to see the noise's tail, and so run low
                audits = [audit for audit in audits if _OUTGROWN * audit.calls > n]
            audits = [*audits, *_audit(sources, n, knowledge, screen, audits, rng)]
        else:
            _teach(sources, sources.finest, n, knowledge, rng)

        for source in sources.finest if cheap is None else sources.sharing(cheap):
            for log_probability in follow_leads(sources, source, knowledge, auditing, rng):
                audits = [audit.overlooking(log_probability) for audit in audits]
        take_gradients(sources, knowledge, rng)


def _survival_is_rarer(sources: Sources) -> bool:
    """Whether the median and most of the opening failed, by margins whose complement can be emulated."""
    finest = [sources.calls[source] for source in sources.finest]
    at_the_median = np.array([[own.margins[norm(own.u, axis=1).argmin()] for own in finest]])
    single = all(len(level.reading.columns[level.column]) == 1 for level in sources.levels)
    mostly = sources.failures >= _MOSTLY * (sources.count + sources.given)
    return bool(single and mostly and np.isfinite(at_the_median).all() and sources.failed(at_the_median)[0])


def _teach(
    sources: Sources, chosen: Sequence[int], n: int, knowledge: Knowledge, rng: np.random.Generator
) -> None:
    """Make `n` calls, most of them where they lower the emulator's error most."""
    population = knowledge.population
    far = probes_among(n, sources, chosen[0], knowledge, rng)
    # Among many inputs the best calls are all odd ones, which would bias the emulator by themselves.
    typical = int(_TYPICAL * (n - len(far))) if sources.dim > _TYPICAL_BEYOND and sources.failures else 0
    finest, failing = chosen == sources.finest, not sources.failures
    rows = knowledge.doubt.best_calls(chosen, n - len(far) - typical, finest, failing)[0]
    rows = np.append(rows, knowledge.doubt.typical_calls(typical, rows, rng))
    matters = population.masses[rows] * len(population.u) > _HARMLESS * population.value
    _call(sources, chosen, population.u[rows], matters & (knowledge.answer.cv < _ROUGH), far, knowledge)


def _audit(
    sources: Sources,
    n: int,
    knowledge: Knowledge,
    screen: Screen | None,
    earlier: Sequence[Audit],
    rng: np.random.Generator,
) -> list[Audit]:
    """Make `n` finest calls, most of them with known probabilities; return their audit, if any was made."""
    emulator = knowledge.emulator
    far = probes_among(n, sources, sources.finest[0], knowledge, rng)
    size = population_size(knowledge.population, n, earlier)
    sample = Sample.whole(Population.draw(emulator, knowledge.proposal, size, rng))
    if screen:
        sample = screen.applied(sample, n, sources, emulator, rng)
    sample = sample.thinned(n - len(far), rng)
    matters = sample.masses > _HARMLESS * sample.value / n
    margins = _call(sources, sources.finest, sample.u, matters, far, knowledge)
    if not len(margins):
        return []
    sample = sample.first(len(margins))
    # A call that broke was too remote to matter, and counts as a failure.
    margins = np.where(np.isnan(margins), -np.inf, margins)
    return [sample.audited(sources.failed(margins))]


def _call(
    sources: Sources, chosen: Sequence[int], u: Array, matters: Array, far: Array, knowledge: Knowledge
) -> Array:
    """Call at `u` and at the `far` probes in one batch, and return the margins at the first."""
    # The probes are spread through the batch, so that one that is cut short has its share of them.
    places = np.arange(1, len(far) + 1) * len(u) // max(len(far), 1)
    aimed = np.insert(np.ones(len(u), dtype=bool), places, False)
    points, strict = np.insert(u, places, far, axis=0), np.insert(matters, places, False)
    margins = sources.call(chosen, points, knowledge.emulator, aimed, strict, knowledge.exact)
    return margins[aimed[: len(margins)]]
