"""The calls of one level, as training data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.types import Array
from .prediction import Validation
from .warp import distinct, less

# Fitting takes the cube of this, and each prediction its square.
CAPACITY = 320
# A limit state's entries are emulated among up to so many inputs. As values alone then give the slopes,
# room is made for a call for each input and so many more.
MOST_INPUTS_FOR_ENTRIES, _BEYOND_SLOPES = 600, 120
# Up to so many inputs, a gradient enters as one more value for each, this many standard deviations
# away, until there are so many of those. Among more inputs, they would crowd out the real values.
ENHANCED_INPUTS, _STEP, MOST_IMPLIED = 16, 0.005, 160
# With fewer values than this, there is nothing to fit.
_FEWEST = 3
# Margins on one plateau differ by less than this share, if the threshold has moved.
_SAME = 1e-10
# The first calls are spread widely, and are always kept for the shape of the whole. Next come those of
# batches as small as this, since each was chosen for what it teaches.
_FIRST = 40
# The others' priorities are spread evenly over (0, 1), by the multiples of this.
_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2
# A call fell short if it was nearer to failure than expected by this share of its margin.
SHORTFALL = 0.25
# A call was foreseen if its error is within so many standard errors, plus this share of its margin.
_FORESEEN, _SHARE_OF_MARGIN = 4.0, 0.1
# A design point that follows a moving threshold stays between these distances, and so keeps its direction.
_DESIGN_DISTANCES = (0.5, 12.0)


@dataclass(frozen=True)
class TrainingSet:
    """At most `capacity` points `u` of standard space with their `margins`, and what else a level gave.

    Attributes
    ----------
    margins : ndarray
        NaN where a call broke, and infinite where it gave only a verdict.
    entries : ndarray
        If each margin is the least of many, all of those as a row; otherwise it has no columns.
    cheaper : ndarray
        The margins of each cheaper level at the same points, as columns; NaN where those are unknown.
    priorities : ndarray
        Which points to keep when there are too many.
    residuals : ndarray
        The errors of the predictions made before the aimed calls, in uncalibrated standard errors.
    gradient_u, gradients : ndarray
        Points at which the gradient is known, and its rows.
    design_points, design_slopes : ndarray
        Those that searches on the level itself have found, and the margin's slope at each.
    searched_from : ndarray
        The calls that a search has followed up, whatever it found.
    design_gaps : ndarray
        How far beyond each its tangent plane lies, once a moved threshold has taken that out of range.
    count, aimed, validated : int
        All calls so far, kept or not; those aimed at the boundary; and those predicted beforehand.
    earlier, earlier_aimed : int
        The calls from before the run, which `count` leaves out, and those of them near the boundary.
    gradient_count, searches, found_at : int
        Gradients asked for; searches begun; and the `count` when a design point was last found.
    noisy : bool
        Whether the margins are known to hold noise that no emulator could resolve.
    grows : bool
        Whether the level is built anew from the finest calls, and so gets better with each.
    """

    u: Array
    margins: Array
    entries: Array
    cheaper: Array
    priorities: Array
    residuals: Array
    gradient_u: Array
    gradients: Array
    design_points: Array
    design_slopes: Array
    design_gaps: Array
    searched_from: Array
    count: int = 0
    aimed: int = 0
    validated: int = 0
    earlier: int = 0
    earlier_aimed: int = 0
    gradient_count: int = 0
    searches: int = 0
    found_at: int = 0
    noisy: bool = False
    grows: bool = False

    @classmethod
    def none(cls, dim: int, entries: int = 0, cheaper: int = 0) -> "TrainingSet":
        """Return no calls, of a level that keeps so many entries and has so many cheaper ones."""
        points, values = np.empty((0, dim)), np.empty(0)
        tables = np.empty((0, entries)), np.empty((0, cheaper))
        return cls(points, values, *tables, values, values, points, points, points, values, values, points)

    @property
    def total(self) -> int:
        """The `count` of calls, and the `earlier` ones."""
        return self.count + self.earlier

    @property
    def near(self) -> int:
        """How many of those were aimed at the boundary, or happen to lie there."""
        return self.aimed + self.earlier_aimed

    @property
    def has_entries(self) -> bool:
        """Whether the entries are kept."""
        return self.entries.shape[1] > 0

    @property
    def capacity(self) -> int:
        """How many calls can be kept."""
        return max(CAPACITY, self.u.shape[1] + _BEYOND_SLOPES) if self.has_entries else CAPACITY

    @property
    def learnable(self) -> bool:
        """Whether the finite margins are enough to fit, and not all alike."""
        finite = self.margins[np.isfinite(self.margins)]
        return len(finite) >= _FEWEST and finite.min() < finite.max()

    @property
    def stepped(self) -> bool:
        """Whether the finite margins have at most two values, as those of a pass/fail output do."""
        return len(distinct(self.margins[np.isfinite(self.margins)])) <= 2

    @property
    def tied(self) -> bool:
        """Whether they are stepped, and not merely so few."""
        finite = self.margins[np.isfinite(self.margins)]
        return len(distinct(finite)) < min(len(finite), _FEWEST)

    @cached_property
    def plateaus(self) -> tuple[float, float]:
        """The least and the greatest margin if the output stops there, and else infinity.

        It does so if more calls gave that margin than any between, of which there must be enough to fit.
        """
        margins = self.margins[np.isfinite(self.margins)]
        if self.has_entries or len(values := distinct(margins)) <= _FEWEST:
            return -np.inf, np.inf
        counts = np.bincount(np.searchsorted(values, margins, side="right") - 1)
        low, high = counts[[0, -1]] > counts[1:-1].max()
        if len(values) - int(low) - int(high) < _FEWEST:
            return -np.inf, np.inf
        least, greatest = values[[0, -1]]
        return least if low and least <= 0 else -np.inf, greatest if high and greatest > 0 else np.inf

    def bounded(self, margins: Array) -> Array:
        """Return −1 or 1 for margins that lie on a plateau, beyond which a latent one goes on; else 0."""
        low, high = (np.isclose(margins, own, rtol=_SAME, atol=0) for own in self.plateaus)
        return np.isfinite(margins) * (1.0 * high - low)

    def finite(self) -> "TrainingSet":
        """Return the calls that gave a number."""
        return self._only(np.isfinite(self.margins))

    def measured(self) -> "TrainingSet":
        """Return those of them that lie on no plateau."""
        return self._only(np.isfinite(self.margins) & (self.bounded(self.margins) == 0))

    def first(self, n: int) -> "TrainingSet":
        """Return the calls as they stood after the first so many that are kept."""
        return replace(self._only(np.arange(len(self.u)) < n), count=0, earlier=n)

    def _only(self, rows: Array) -> "TrainingSet":
        entries = self.entries[rows]
        # An entry that was infinitely safe, as an alarm that never rang is, counts as the safest seen.
        entries = np.minimum(entries, entries[np.isfinite(entries)].max(initial=-np.inf))
        return replace(
            self,
            u=self.u[rows],
            margins=self.margins[rows],
            entries=entries,
            cheaper=self.cheaper[rows],
            priorities=self.priorities[rows],
        )

    def with_noise(self) -> "TrainingSet":
        """Return the calls as known to be noisy. The least of noisy entries is far below their least mean."""
        return replace(self.with_only(self.margins), noisy=True)

    def with_only(self, margins: Array) -> "TrainingSet":
        """Return the same points with these margins, and with no entries and no residuals."""
        return replace(self, margins=margins, entries=self.entries[:, :0], residuals=self.residuals[:0])

    def usual_entries(self) -> Array:
        """Return each entry's median, or the margin's if the entries are not kept."""
        calls = self.finite()
        values = calls.entries if self.has_entries else calls.margins[:, None]
        return np.median(values, axis=0) if len(values) else np.full(1, np.inf)

    def lowered(self, change: float) -> "TrainingSet":
        """Return the calls with all margins less by this. Each design point moves along its own ray."""
        distances = np.linalg.norm(self.design_points, axis=1)
        planes = distances + self.design_gaps - change / self.design_slopes
        reached = np.clip(planes, *_DESIGN_DISTANCES)
        return replace(
            self,
            margins=less(self.margins, change),
            entries=less(self.entries, change),
            cheaper=less(self.cheaper, change),
            design_points=self.design_points * (reached / distances)[:, None],
            design_gaps=planes - reached,
        )

    def verdicts(self, failed: Array) -> "TrainingSet":
        """Return the same points with only these verdicts, as margins of −1 and 1."""
        margins = np.where(np.isnan(self.margins), np.nan, np.where(failed, -1.0, 1.0))
        bare = TrainingSet.none(self.u.shape[1])
        return replace(
            bare,
            u=self.u,
            margins=margins,
            entries=self.entries[:, :0],
            cheaper=self.cheaper[:, :0],
            priorities=self.priorities,
            count=self.count,
            earlier=self.earlier,
            noisy=self.noisy,
        )

    def margins_at(self, u: Array) -> Array:
        """Return the margins at these points; NaN at those that are not among the calls."""
        return np.append(self.margins, np.nan)[rows_among(self.u, u)]

    def not_called(self, u: Array) -> Array:
        """Return those of these points that are not among the calls."""
        return u[rows_among(self.u, u) < 0]

    def enhanced(self) -> "TrainingSet":
        """Return the calls followed by what their gradients imply a short step along each input."""
        at = self.margins_at(self.gradient_u)
        rows, dim = np.flatnonzero(np.isfinite(at))[: MOST_IMPLIED // self.u.shape[1]], self.u.shape[1]
        u = (self.gradient_u[rows, None] + _STEP * np.eye(dim)).reshape(-1, dim)
        implied = (at[rows, None] + _STEP * self.gradients[rows]).ravel()
        if not len(u):
            return self
        return replace(self, u=np.vstack([self.u, u]), margins=np.append(self.margins, implied))

    def has_gradient(self, u: Array) -> Array:
        """Return whether the gradient is known at each of these points."""
        return rows_among(self.gradient_u, u) >= 0

    def without_gradient(self, u: Array) -> Array:
        """Return those of these points at which the gradient is not yet known."""
        return u[~self.has_gradient(u)]

    def same_data(self, other: "TrainingSet") -> bool:
        """Return whether an emulator would learn the same from both."""
        return all(
            getattr(self, name) is getattr(other, name)
            for name in ("u", "margins", "gradients", "design_points", "noisy")
        )

    def with_values(
        self,
        u: Array,
        entries: Array,
        validation: Validation | None = None,
        aimed: Array | bool = False,
        exact: bool = False,
        cheaper: Array | float = np.nan,
    ) -> "TrainingSet":
        """Add calls, each with its margin or a row of `entries`, and with the `cheaper` levels' margins.

        Those `aimed` at the boundary, unlike probes, calibrate the emulator by its `validation`. If that
        was `exact` and foresaw them all, they are only counted, which saves fitting it again.
        """
        numbers, aimed = self.count + 1 + np.arange(len(u)), np.broadcast_to(aimed, len(u))
        counted = replace(
            self,
            count=self.count + len(u),
            aimed=self.aimed + int(aimed.sum()),
            validated=self.validated + (len(u) if validation else 0),
        )
        if validation and exact and _foreseen(validation) and self.count >= _FIRST:
            return counted
        priorities, residuals = numbers * _GOLDEN_RATIO % 1 + (len(u) < _FIRST), self.residuals
        if validation:
            # A probe that did not fall short says nothing of the boundary.
            priorities[~aimed & (validation.residuals > -SHORTFALL * np.abs(validation.mean))] = 0
            residuals = np.append(
                residuals, validation.standardised[aimed & ~np.isnan(validation.standardised)]
            )
        priorities[numbers <= _FIRST] = np.inf
        priorities = np.append(self.priorities, priorities)
        kept = np.sort(np.argsort(-priorities, kind="stable")[: self.capacity])
        old, new = kept[kept < len(self.u)], kept[kept >= len(self.u)] - len(self.u)
        entries = entries.reshape(len(u), -1)[new]
        return replace(
            counted,
            u=np.vstack([self.u[old], u[new]]),
            margins=np.append(self.margins[old], entries.min(axis=1)),
            entries=np.vstack([self.entries[old], entries[:, : self.entries.shape[1]]]),
            cheaper=np.vstack(
                [self.cheaper[old], np.broadcast_to(cheaper, (len(u), self.cheaper.shape[1]))[new]]
            ),
            priorities=priorities[kept],
            residuals=residuals,
        )

    def with_cheaper(self, column: int, u: Array, margins: Array) -> "TrainingSet":
        """Add a cheaper level's margins, at those of the points `u` that are among the calls."""
        rows, cheaper = rows_among(self.u, u), self.cheaper.copy()
        cheaper[rows[rows >= 0], column] = margins[rows >= 0]
        return replace(self, cheaper=cheaper)

    def with_gradients(self, u: Array, gradients: Array) -> "TrainingSet":
        """Add those gradients that are finite and not zero."""
        usable = np.linalg.norm(gradients, axis=1) > 0  # false for NaN too
        counted = replace(self, gradient_count=self.gradient_count + len(u))
        if not usable.any():
            return counted
        return replace(
            counted,
            gradient_u=np.vstack([self.gradient_u, u[usable]]),
            gradients=np.vstack([self.gradients, gradients[usable]]),
        )

    def with_design_points(self, points: Array, slopes: Array) -> "TrainingSet":
        """Add design points, with the margin's slope at each."""
        if not len(points):
            return self
        points, slopes = np.vstack([self.design_points, points]), np.append(self.design_slopes, slopes)
        gaps = np.pad(self.design_gaps, (0, len(points) - len(self.design_gaps)))
        return replace(
            self, design_points=points, design_slopes=slopes, design_gaps=gaps, found_at=self.count
        )


def rows_among(known: Array, u: Array) -> Array:
    """Return the row at which each point of `u` stands among the `known` ones, or -1."""
    rows = {point.tobytes(): row for row, point in enumerate(known)}
    return np.array([rows.get(point.tobytes(), -1) for point in u], dtype=int)


def first_rows(table: Array) -> Array:
    """Return the numbers of the rows that repeat no earlier one."""
    firsts = {row.tobytes(): number for number, row in reversed([*enumerate(table)])}
    return np.array(sorted(firsts.values()), dtype=int)


def _foreseen(validation: Validation) -> bool:
    """Whether no call came as a surprise."""
    allowed = _FORESEEN * validation.error + _SHARE_OF_MARGIN * np.abs(validation.mean)
    return bool((np.abs(validation.residuals) < allowed).all())
