"""The emulator of the event: every limit state on every level, and where the finest gives no number."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..common.types import Array
from ..problem.event import Gate
from .autoregressive import Autoregressive
from .coordinates import Coordinates
from .entries import LeastEntry
from .envelope import find_envelope
from .link import Link, fit_link
from .prediction import Known, MarginEmulator, Prediction
from .stacking import refitted, refitted_breakdowns, reviewed
from .training import TrainingSet

# Points are predicted in blocks that fit in the processor's cache.
_BLOCK = 512
# No number of calls could show that breakdowns are rarer than failure, so a region of them is taken to
# end about where it was seen to: its error is cut to this share.
_BREAKDOWN_ERROR = 0.3
# A cheap level no longer guides a finest one that has a single verdict, once so many calls contradict it.
_REFUTING = 4
# Planes that overlap by this cosine make one region, in which a few stand in for the rest.
_ONE_REGION = 0.15


class Geometry(NamedTuple):
    """What an emulator knows of where failure lies.

    Attributes
    ----------
    directions : ndarray
        The active subspaces of its limit states, as rows.
    points, piece_minima : ndarray
        The points that it learnt, and the one nearest to failure in each piece of a piecewise margin.
    planes : tuple or None
        If a limit state has many entries, the values at the origin and the slopes of all entries' planes.
    """

    directions: Array
    points: Array
    piece_minima: Array
    planes: tuple[Array, Array] | None


class _Subject(NamedTuple):
    """What a process emulates: a `limit` state's margin, or where it breaks with this infinite `verdict`."""

    limit: int
    verdict: float = 0.0


@dataclass(frozen=True)
class Emulator:
    """Predicts failure from the calls of all sources, a source being one level of one limit state.

    Make it from the sources of each limit state, cheapest first, the prices of all, the gate that combines
    the limit states, and the coordinates to try. It is false until some calls have differed. Given evidence,
    its `log_likelihood` turns the density of the inputs into their density given that.
    """

    _by_limit: Sequence[Sequence[int]]
    _prices: Sequence[float]
    _gate: Gate
    _systems: Sequence[Coordinates]
    _link: Link | None = None
    # Each limit state's margin comes before its breakdowns.
    _processes: Mapping[_Subject, Autoregressive] = field(default_factory=dict)
    _always_failed: Collection[int] = ()
    _offset: float = 0.0
    _pinned: tuple[float, ...] = ()
    log_likelihood: Callable[[Array], Array] | None = None

    def __bool__(self) -> bool:
        return bool(self._processes)

    # Fitting

    def refitted(self, training: Sequence[TrainingSet]) -> "Emulator":
        """Return the emulator of these calls, one set for each source."""
        processes: dict[_Subject, Autoregressive] = {}
        for subject, own in self._subjects(training):
            earlier = self._processes.get(subject, Autoregressive())
            if subject.verdict:
                ((source, verdicts),) = own.items()
                process = refitted_breakdowns(
                    earlier, source, verdicts, processes.get(_Subject(subject.limit))
                )
            else:
                process = refitted(earlier, own, self._prices, self._systems)
            if process.levels and not _refuted(process):
                processes[subject] = process
        failed = [i for i, (*_, finest) in enumerate(self._by_limit) if (training[finest].margins <= 0).all()]
        return replace(self, _link=None, _processes=processes, _always_failed=failed, _offset=0.0)

    def unfitted(self) -> "Emulator":
        """Return it as it was before it had learnt anything."""
        return Emulator(self._by_limit, self._prices, self._gate, self._systems)

    def linked(self, u: Array, margins: Array, rng: np.random.Generator) -> "Emulator":
        """Fit a link function to these finest calls, unless some gave only verdicts.

        It corrects the chances of failure for the distribution of a stochastic model's noise.
        """
        means, errors = self._moments(u)
        observed = np.where(margins <= 0, -np.inf, np.inf)
        for number, (subject, process) in enumerate(self._processes.items()):
            if subject.verdict:
                continue
            if process.warp is None:
                return self
            means[number], errors[number] = process.predict(u, {}, unseen=True)
            rows = np.isfinite(own := margins[:, subject.limit])
            observed[rows, subject.limit] = process.warp(own[rows]) / errors[number, rows]
        governing = self._governing(means / errors), np.arange(len(u))
        predicted, shares = (means / errors)[governing], (self._noises()[:, None] / errors)[governing]
        noise_share = min(float(np.median(shares[shares > 0])), 1.0) if shares.any() else 1.0
        return replace(self, _link=fit_link(predicted, self._gate.margin(observed), noise_share, rng))

    def reviewed(self) -> "Emulator":
        """Return the emulator with all candidate models fitted to the latest calls, and not only the best."""
        return replace(
            self, _processes={key: reviewed(own, self._systems) for key, own in self._processes.items()}
        )

    def moved(self, offset: float = 0.0, pinned: tuple[float, ...] = ()) -> "Emulator":
        """Return the emulator of a nearby event.

        It takes the margin `offset` for the boundary, and holds the last coordinates at `pinned` values.
        """
        return replace(self, _offset=offset, _pinned=pinned)

    def of_level(self, sources: Sequence[int]) -> "Emulator | None":
        """Return that of the event on the level of these sources, one for each limit state, if any."""
        margins = {_Subject(limit): self.margin(source) for limit, source in enumerate(sources)}
        learnt = {key: own for key, own in margins.items() if isinstance(own, Autoregressive) and own.warp}
        if self._link or not learnt or any(key in self._processes and key not in learnt for key in margins):
            return None
        by_limit = [
            [own for own in each if own <= last] for each, last in zip(self._by_limit, sources, strict=True)
        ]
        return replace(self, _by_limit=by_limit, _processes=learnt)

    def of_gate(self, gate: Gate) -> "Emulator":
        """Return that of another event of the same limit states."""
        processes = {key: own for key, own in self._processes.items() if key.limit in gate.limits()}
        return replace(self, _gate=gate, _processes=processes, _link=None, log_likelihood=None)

    def without_breakdowns(self) -> "Emulator":
        """Return the emulator of the margins alone."""
        return replace(self, _processes={key: own for key, own in self._processes.items() if not key.verdict})

    # Predicting the event

    def predict(self, u: Array, known: Known | None = None, *, unseen: bool = False) -> Prediction:
        """Return the prediction at each row, given any real margins of cheap sources there.

        If `unseen`, a call that it has learnt is predicted from the others alone.
        """
        return self._prediction(*self._moments(self._at(u), known, unseen=unseen), self._offset)

    def by_offset(self, u: Array) -> tuple[Callable[[float], Prediction], Array]:
        """Return that prediction as a function of the offset, and the unwarped margins that govern."""
        means, errors = self._moments(self._at(u))
        governing = self._governing(means / errors)
        margins = [
            process.warp.inverse(means[number, governing == number])
            for number, process in enumerate(self._processes.values())
            if process.warp
        ]
        return lambda offset: self._prediction(means, errors, offset), np.concatenate([[0.0], *margins])

    def unwarped(self, limit: int, u: Array) -> tuple[Array, Array] | None:
        """Return one limit state's margin and its standard error in the output's own units, if it can."""
        process = self._processes.get(_Subject(limit))
        if process is None or process.warp is None:
            return None
        mean, error = np.hstack([process.predict(block, {}) for block in _blocks(u)])
        low, margin, high = (process.warp.inverse(mean + side * error) for side in (-1, 0, 1))
        return margin, np.minimum(high - margin, margin - low)

    def in_full_doubt(self, prediction: Prediction) -> tuple[Prediction, Array]:
        """Return a prediction with the whole error of any region of breakdowns, and where such govern."""
        by_breakdowns = np.array([bool(subject.verdict) for subject in self._processes])[prediction.governing]
        error = prediction.error / np.where(by_breakdowns, _BREAKDOWN_ERROR, 1.0)
        return replace(prediction, error=error), by_breakdowns

    def rests_on_verdicts(self, prediction: Prediction) -> Array:
        """Return where a prediction is decided by what calls show only as yes or no."""
        return np.array([process.warp is None for process in self._processes.values()])[prediction.governing]

    def covariances(self, u: Array, prediction: Prediction) -> dict[int, tuple[Array, Array]]:
        """Return each source's part in the covariance of the errors at `u`, and the noise of its calls.

        Both are in units of each point's whole error, for which the prediction must be `in_full_doubt`.
        """
        u, parts = self._at(u), dict[int, tuple[Array, Array]]()
        for number, (subject, process) in enumerate(self._processes.items()):
            if len(rows := np.flatnonzero(prediction.governing == number)):
                errors = prediction.error[rows]
                finest, relied_on = self._by_limit[subject.limit][-1], self.relied_on()
                for own, (covariance, noise) in process.covariances(u[rows]).items():
                    # Until the finest level has a fit, the levels that stand in for it guide its calls.
                    source = own if own in relied_on else finest
                    matrix, noises = parts.setdefault(source, (np.zeros((len(u), len(u))), np.zeros(len(u))))
                    matrix[np.ix_(rows, rows)] += covariance / np.outer(errors, errors)
                    noises[rows] += noise / errors**2
        return parts

    def limit_means(self, u: Array) -> tuple[Array, Gate]:
        """Return each limit state's warped mean as a column, and the gate that decides among those."""
        blocks = _blocks(self._at(u))
        means = np.hstack([[process.mean(block) for process in self._processes.values()] for block in blocks])
        means *= np.array([[-np.sign(subject.verdict) or 1] for subject in self._processes])
        return self._deciding(means, means)[1], self._deciding_gate()

    def mean(self, u: Array) -> Array:
        """Return the event's warped mean, which takes far less work than a prediction."""
        means, gate = self.limit_means(u)
        return gate.margin(means)

    def causes(self, u: Array) -> tuple[Array, Array]:
        """Return each limit state's margin, and which of its entries governs, or -1.

        The margin is minus infinity where a breakdown is predicted, and counts as a failure.
        """
        means, errors = self._moments(u := self._at(u))
        verdicts = np.array([[subject.verdict] for subject in self._processes])
        margins = self._deciding(means / errors, np.where((verdicts < 0) & (means <= 0), verdicts, means))[1]
        entries = np.full(margins.shape, -1)
        for subject, process in self._processes.items():
            # A cheap level that stands in for the finest has entries of its own.
            level = process.entry_level if self._by_limit[subject.limit][-1] in process.levels else None
            if level and isinstance(least := level.process, LeastEntry):
                governing = np.hstack([process.entries(block, level).argmin(axis=1) for block in _blocks(u)])
                entries[:, subject.limit] = least.columns[governing]
        return margins, entries

    def geometry(self) -> Geometry:
        """Return what may guide a search for its failure regions."""
        levels = [root for process in self._processes.values() for root in process.roots.values()]
        has_entries = any(isinstance(level.process, LeastEntry) for level in levels)
        return Geometry(
            directions=np.vstack([level.feature_map.directions for level in levels]),
            points=np.vstack([level.u for level in levels]),
            piece_minima=np.vstack([level.lowest_in_each_piece() for level in levels]),
            planes=self._tangent_planes(levels[0].u.shape[1]) if has_entries else None,
        )

    @property
    def is_linked(self) -> bool:
        """Whether it has a link function."""
        return self._link is not None

    def link_error(self, weights: Array, prediction: Prediction) -> float:
        """Return the c.o.v. that the link gives the probability of weighted points with this prediction."""
        return self._link.cv(weights, prediction.signed_u) if self._link else 0.0

    # Its parts

    def margin(self, source: int, verdict: float = 0.0) -> MarginEmulator | None:
        """Return the emulator of one source's margin, if it has one.

        With an infinite `verdict`, it is that of a latent margin, which is negative where calls broke so.
        """
        for subject, process in self._processes.items():
            if subject.verdict == verdict and source in process.levels:
                return process.up_to(source)
        return None

    def has_overlapping_planes(self, calls: TrainingSet) -> bool:
        """Return whether a source's calls lie on tangent planes that are alike enough to make one region."""
        envelope = find_envelope(calls, self._systems)
        return envelope is not None and envelope.overlap > _ONE_REGION

    def relied_on(self) -> set[int]:
        """Return the cheap sources whose margins the finest levels' emulators take."""
        fitted = (own for key, own in self._processes.items() if self._by_limit[key.limit][-1] in own.levels)
        return {source for process in fitted for source in process.in_use[:-1]}

    def roots(self, source: int) -> list[int]:
        """Return the sources with emulators of their own on which this one's rests. It may be one itself."""
        process = self._processes.get(
            _Subject(next(i for i, own in enumerate(self._by_limit) if source in own))
        )
        return [*process.up_to(source).roots] if process and source in process.levels else [source]

    def _subjects(self, training: Sequence[TrainingSet]) -> Iterator[tuple[_Subject, dict[int, TrainingSet]]]:
        for limit, (*cheap, source) in enumerate(self._by_limit):
            finest = training[source]
            # Too few calls for an emulator may still give a gap. Else the verdicts may differ.
            if not finest.learnable and (finest.tied or not cheap or not len(finest.finite().u)):
                finest = finest.verdicts(finest.margins <= 0)
            yield _Subject(limit), {own: training[own] for own in cheap} | {source: finest}
            for verdict in (-np.inf, np.inf):
                if (happened := finest.margins == verdict).any():
                    yield _Subject(limit, verdict), {source: finest.verdicts(happened)}

    def _at(self, u: Array) -> Array:
        """Return the points with the pinned coordinates, which they may lack, at their values."""
        if not self._pinned:
            return u
        free = next(iter(self._processes.values())).finest.u.shape[1] - len(self._pinned)
        return np.hstack([u[:, :free], np.tile(self._pinned, (len(u), 1))])

    def _moments(self, u: Array, known: Known | None = None, *, unseen: bool = False) -> tuple[Array, Array]:
        """Return the means and the errors, with a row for each process."""
        predictions = []
        for rows in _blocks(np.arange(len(u))):
            real = {source: margins[rows] for source, margins in (known or {}).items()}
            predictions.append(
                [own.predict(u[rows], real, unseen=unseen) for own in self._processes.values()]
            )
        means, errors = np.concatenate(predictions, axis=2).transpose(1, 0, 2)
        for number, subject in enumerate(self._processes):
            if subject.verdict:  # its latent margin is negative where the breakdown happens
                means[number] *= -np.sign(subject.verdict)
                errors[number] *= _BREAKDOWN_ERROR
        return means, errors

    def _prediction(self, means: Array, errors: Array, offset: float) -> Prediction:
        if offset:  # verdicts have no scale, and do not move
            warps = [process.warp for process in self._processes.values()]
            means = means - [[warp(np.array(warp.boundary + offset)) if warp else 0.0] for warp in warps]
        governing, rows = self._governing(means / errors), np.arange(means.shape[1])
        mean, error = means[governing, rows], errors[governing, rows]
        if self._link:
            return Prediction(error * self._link(mean / error), error, governing, error)
        return Prediction(mean, error, governing, self._noises()[governing])

    def _tangent_planes(self, dim: int) -> tuple[Array, Array]:
        """Return every entry's mean at the origin, and its slopes over a standard deviation either way."""
        u = self._at(np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)]))
        margins = [own for subject, own in self._processes.items() if not subject.verdict]
        means = np.hstack([own.entries(u, root) for own in margins for root in own.roots.values()])
        ahead, behind = np.split(means[1:], 2)
        # Many faint curvatures add up among typical points, though they are nothing at the origin.
        return means[0] + (ahead + behind - 2 * means[0]).sum(axis=0) / 2, (ahead - behind).T / 2

    def _noises(self) -> Array:
        return np.array([0.0 if key.verdict else own.real_noise for key, own in self._processes.items()])

    def _governing(self, signed_u: Array) -> Array:
        """Return the process that decides each point, given a row of the signed U function for each."""
        numbers, by_limit = self._deciding(signed_u, signed_u)
        return numbers[np.arange(len(numbers)), self._deciding_gate().governing(by_limit)]

    def _deciding(self, signed_u: Array, values: Array) -> tuple[Array, Array]:
        """Return the process that decides each limit state, its margin or a breakdown, and that one's value.

        Both have a row for each point. A limit state that has never varied has an infinite value.
        """
        rows = np.arange(signed_u.shape[1])
        numbers = np.full((len(rows), len(self._by_limit)), -1)
        for number, subject in enumerate(self._processes):
            so_far = numbers[:, subject.limit]
            safer = signed_u[number] > signed_u[so_far, rows]
            so_far[(so_far < 0) | (safer == (subject.verdict > 0))] = number
        return numbers, np.where(numbers < 0, self._constants(), values[numbers, rows[:, None]])

    def _constants(self) -> Array:
        return np.where(np.isin(np.arange(len(self._by_limit)), list(self._always_failed)), -np.inf, np.inf)

    def _deciding_gate(self) -> Gate:
        """Return the gate, unless limit states that have never varied decide it. The others then lead."""
        emulated, margins = sorted({subject.limit for subject in self._processes}), self._constants()
        margins[emulated] = 0
        if np.isfinite(self._gate.margin(margins[None])[0]):
            return self._gate
        return Gate(min(self._gate.at_least, len(emulated)), tuple(emulated))


def _blocks(u: Array) -> list[Array]:
    return np.array_split(u, len(u) // _BLOCK + 1)


def _refuted(process: Autoregressive) -> bool:
    """Whether cheap levels stand in for a finest one whose calls, all alike, have shown them wrong."""
    if (source := max(process.training)) in process.levels:
        return False
    finest = process.training[source].finite()
    return bool(((process.mean(finest.u) <= 0) != (finest.margins <= 0)).sum() >= _REFUTING)
