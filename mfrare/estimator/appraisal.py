"""The emulator's final answer, with an error that allows for the emulator being of the wrong kind.

A process's own variance holds only if its kernel and coordinates are right. So two things are added:
how far its rivals disagree, and how far the answer has still been moving.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..emulation.emulator import Emulator
from .answer import UNKNOWN, Answer, emulated
from .doubt import Doubt
from .knowledge import Knowledge
from .population import Population, Proposal

# The emulator is integrated on populations of this size, at most so many, until the error of that is
# under this share of its own, or under this c.o.v.
_SIZE, _MOST_POPULATIONS, _SHARE_OF_ERROR, _NEGLIGIBLE = 2**14, 8, 0.35, 0.0015
# Among many inputs, the time goes by the numbers drawn, so those have a limit too.
_MOST_NUMBERS = 2**22
# Emulators are compared on one population of this size, so that its own error cancels.
_COMPARED = 2**12
# Likelihoods are overconfident when no rival is right, so rivals are weighed by this root of them.
_TEMPERING = 2.5
# A rival with less weight than this is not worth evaluating.
_LEAST_WEIGHT = 0.01
# The answer's recent movement counts by this share, as the earlier emulators knew less.
_DRIFT = 0.5
# An emulator that sees no failure at all counts as differing by this much in the logarithm.
_LARGEST_GAP = 3.0


def appraised(
    knowledge: Knowledge, recent: Sequence[Emulator], calls: int, rng: np.random.Generator
) -> Knowledge:
    """Fit all rivals to all calls, and return what the best knows. `recent` are the last few emulators."""
    if knowledge.emulator.link:  # it has measured the emulator's errors, of whatever kind
        answer = _integrated(knowledge.emulator, knowledge.proposal, knowledge.answer.cv**2, rng)
        return replace(knowledge, answer=answer)
    rivals, misfits = zip(*knowledge.emulator.rivals(), strict=True)
    weights = special.softmax(-np.array(misfits) / _TEMPERING)
    best, proposal = rivals[0], knowledge.proposal
    population = Population.draw(best, proposal, _COMPARED, rng)
    doubt = Doubt.of(best, population, rng)
    if (own := emulated(population, doubt, calls)) == UNKNOWN:
        return Knowledge(best, proposal, population, doubt, UNKNOWN)

    def gap(other: Population) -> float:
        return min(abs(other.log_probability - own.log_probability), _LARGEST_GAP)

    variance = weights[0] * own.cv**2
    for rival, weight in zip(rivals[1:], weights[1:], strict=True):
        if weight > _LEAST_WEIGHT:
            seen = population.seen_by(rival)
            cv = min(emulated(seen, Doubt.of(rival, seen, rng), calls).cv, _LARGEST_GAP)
            variance += weight * (cv**2 + gap(seen) ** 2)
    if recent:
        variance += _DRIFT**2 * np.mean([gap(population.seen_by(earlier)) ** 2 for earlier in recent])

    return Knowledge(best, proposal, population, doubt, _integrated(best, proposal, variance, rng))


def _integrated(emulator: Emulator, proposal: Proposal, variance: float, rng: np.random.Generator) -> Answer:
    """Integrate an emulator, whose own error has this `variance`, until that adds little to it."""
    logs: list[float] = []
    variances: list[float] = []
    most = min(_MOST_POPULATIONS, _MOST_NUMBERS / (_SIZE * proposal.dim))
    enough = max(_SHARE_OF_ERROR**2 * variance, _NEGLIGIBLE**2)
    while not logs or (sum(variances) / len(logs) ** 2 > enough and len(logs) < most):
        more = Population.draw(emulator, proposal, _SIZE, rng)
        logs.append(more.log_probability)
        variances.append(more.variance / more.value**2 if more.value else 1.0)
    cv = float(np.sqrt(variance + sum(variances) / len(logs) ** 2))
    return Answer(
        min(float(special.logsumexp(logs) - np.log(len(logs))), 0.0), cv, linked=bool(emulator.link)
    )
