"""The emulator of the event: every limit state on every level, and where the finest gives no number."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Array
from .calls import Calls
from .coordinates import Coordinates
from .ladder import Ladder

# Points are predicted in blocks that fit in the processor's cache.
_BLOCK = 512
# No number of calls could show that breakdowns are rarer than failure, so a region of them is taken to
# end about where it was seen to: its error is cut to this share.
_BREAKDOWN_ERROR = 0.3
# Beyond so many standard errors a verdict counts as certain, since weights can be huge there.
CERTAIN = 3.0
# A cheap level no longer guides a finest one that has a single verdict, once so many calls contradict it.
_REFUTING = 4
# A cheap level is relied on if the finest follows it with at least this slope. Less may be chance.
_RELIED_ON = 0.1


@dataclass(frozen=True)
class Belief:
    """At each point: the `mean` and `error` of the output that governs, and its number in `outputs`."""

    mean: Array
    error: Array
    governing: Array

    def __getitem__(self, rows: Array) -> "Belief":
        return Belief(self.mean[rows], self.error[rows], self.governing[rows])

    @property
    def safety(self) -> Array:
        """The margin in standard errors."""
        return self.mean / self.error

    @property
    def chance(self) -> Array:
        """The chance of failure."""
        z = self.safety
        return np.where(np.abs(z) < CERTAIN, special.ndtr(-z), z < 0)

    def narrowed(self, factor: float) -> "Belief":
        """Return the belief with its errors multiplied by a factor."""
        return Belief(self.mean, factor * self.error, self.governing)


class Output(NamedTuple):
    """A limit state's margin, or where its finest level gives the infinite margin of this `verdict`."""

    component: int
    verdict: float = 0.0


@dataclass(frozen=True)
class Emulator:
    """Predicts failure from the calls of all sources, a source being one level of one limit state.

    Attributes
    ----------
    components : sequence
        For each limit state, the numbers of its sources, cheapest first.
    series : bool
        Whether one failed limit state is enough, or else all must fail.
    systems : sequence
        The coordinates to try.
    outputs : dict
        What has been fitted, with each limit state's margin before its breakdowns.
    """

    components: Sequence[Sequence[int]]
    series: bool
    systems: Sequence[Coordinates]
    outputs: Mapping[Output, Ladder]

    def refitted(self, calls: Sequence[Calls]) -> "Emulator":
        """Return the emulator of these calls, one `Calls` a source."""
        outputs = {}
        for output, data in self._training(calls):
            ladder = self.outputs.get(output, Ladder({}, {})).refitted(data, self.systems)
            if ladder.rungs and not _refuted(ladder):
                outputs[output] = ladder
        return replace(self, outputs=outputs)

    def rivals(self) -> list[tuple["Emulator", float]]:
        """Return the emulators that the finest levels' rival fits give, best first, with their misfits."""
        ladders = {output: ladder.reviewed(self.systems) for output, ladder in self.outputs.items()}
        rivals = []
        for rank in range(max(len(ladder.top.rivals) for ladder in ladders.values())):
            outputs = {output: ladder.by_rival(rank) for output, ladder in ladders.items()}
            rivals.append(
                (replace(self, outputs=outputs), sum(own.top.rivals[0].misfit for own in outputs.values()))
            )
        return rivals

    def ladder(self, source: int) -> Ladder | None:
        """Return the emulator of one source's margin, if it has one."""
        for output, ladder in self.outputs.items():
            if not output.verdict and source in ladder.rungs:
                return ladder.up_to(source)
        return None

    def relied_on(self) -> set[int]:
        """Return the sources whose emulators the finest levels' margins follow."""
        return {
            source
            for output, ladder in self.outputs.items()
            for source, slope in zip(ladder.rungs, ladder.reliance(), strict=True)
            if not output.verdict and abs(slope) > _RELIED_ON
        }

    def predict(self, u: Array) -> Belief:
        """Return the belief about each row."""
        means, errors = self._predict_outputs(u)
        safety, rows = means / errors, np.arange(len(u))
        numbers = np.array([*self._by_component(safety).values()])
        governing = numbers[(np.argmin if self.series else np.argmax)(safety[numbers, rows], axis=0), rows]
        return Belief(means[governing, rows], errors[governing, rows], governing)

    def blame(self, u: Array) -> Array:
        """Divide each failure among the limit states: those that failed, or in parallel the last to."""
        means, errors = self._predict_outputs(u)
        margins = np.full((len(u), len(self.components)), np.inf if self.series else -np.inf)
        for component, numbers in self._by_component(means / errors).items():
            margins[:, component] = means[numbers, np.arange(len(u))]
        blamed = margins <= 0 if self.series else margins == margins.max(axis=1, keepdims=True)
        return blamed / np.maximum(blamed.sum(axis=1, keepdims=True), 1)

    def correlations(self, u: Array, belief: Belief) -> Iterator[tuple[int, Array, Array, Array]]:
        """Split the errors at `u` by source, in units of each point's whole error.

        Yields a source, the rows that it bears on, its covariance among them, and its calls' noise.
        """
        for number, (output, ladder) in enumerate(self.outputs.items()):
            if len(rows := np.flatnonzero(belief.governing == number)):
                errors = belief.error[rows] / (_BREAKDOWN_ERROR if output.verdict else 1.0)
                # Until the finest level has a fit of its own, the one that stands in for it guides its calls.
                sources = [*[*ladder.rungs][:-1], self.components[output.component][-1]]
                for source, (covariance, noise) in zip(sources, ladder.covariances(u[rows]), strict=True):
                    yield source, rows, covariance / np.outer(errors, errors), noise / errors**2

    def _training(self, calls: Sequence[Calls]) -> Iterator[tuple[Output, dict[int, Calls]]]:
        for component, sources in enumerate(self.components):
            finest = calls[sources[-1]]
            if not finest.learnable:  # the verdicts may still differ
                finest = finest.verdicts(finest.margins <= 0)
            yield (
                Output(component),
                {source: calls[source] for source in sources[:-1]} | {sources[-1]: finest},
            )
            for verdict in (-np.inf, np.inf):
                if (happened := finest.margins == verdict).any():
                    yield Output(component, verdict), {sources[-1]: finest.verdicts(happened)}

    def _predict_outputs(self, u: Array) -> tuple[Array, Array]:
        """Return the means and the errors, with a row for each output."""
        blocks = np.array_split(u, len(u) // _BLOCK + 1)
        predictions = [[ladder.predict(block) for ladder in self.outputs.values()] for block in blocks]
        means, errors = np.concatenate(predictions, axis=2).transpose(1, 0, 2)
        for number, output in enumerate(self.outputs):
            if output.verdict:  # its latent margin is negative where the breakdown happens
                means[number] *= -np.sign(output.verdict)
                errors[number] *= _BREAKDOWN_ERROR
        return means, errors

    def _by_component(self, safety: Array) -> dict[int, Array]:
        """Return the output that decides each limit state at each point: its margin, or a breakdown."""
        rows = np.arange(safety.shape[1])
        deciding: dict[int, Array] = {}
        for number, output in enumerate(self.outputs):
            so_far = deciding.get(output.component, np.full(len(rows), number))
            safer = safety[number] > safety[so_far, rows]
            deciding[output.component] = np.where(safer == (output.verdict > 0), number, so_far)
        return deciding


def _refuted(ladder: Ladder) -> bool:
    """Whether cheap levels stand in for a finest one whose calls, all alike, have shown them wrong."""
    if (source := max(ladder.calls)) in ladder.rungs:
        return False
    finest = ladder.calls[source].finite()
    return bool(((ladder.means(finest.u)[-1] <= 0) != (finest.margins <= 0)).sum() >= _REFUTING)
