"""What every method returns."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from ..common import checks
from ..common.types import Array, FilePath, Seed
from ..display.text import Summary
from ..errors import UnreliableEstimateWarning
from ..problem.inputs import Inputs
from ..problem.model import Model
from ..sampling.gaussian import fit_gaussian
from ..sampling.weights import counted_interval
from . import records, summary
from .account import Account, cost_table, spending
from .failures import Failures
from .forecast import cost_factor
from .levels import LevelRatio, MeshLimit, mesh_facts, ratio_table
from .parts import DesignPoint, EmulatorCheck, Step
from .provenance import Provenance
from .sensitivity import Sensitivity, importance_in, sensitivities

_MOST_SAMPLES = 10**6
_WEIGHED_AGAIN = (
    "This is a run's answer for other inputs, by weighing its failures again. It took no call. See the run's "
    "own result for its notes, its design points, and the shares of outputs and of broken calls."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Account):
    """A failure probability, how far to trust it, and what it cost.

    Its cost, `notes` and `warnings` are those of an `Account`. Two results are equal if they differ
    in nothing but timing, `provenance`, `notes` and what came from a store.

    Attributes
    ----------
    method : str
        The function that made it.
    threshold, side : float, str
        Failure is an output ``"above"`` or ``"below"`` the threshold. With several thresholds, it is
        the governing margin below 0.
    event : str
        The event in the user's own names.
    log_probability : float
        Natural logarithm of `probability`.
    cv : float
        Coefficient of variation: the standard error over the probability. Infinite if no failure
        was seen, and NaN for an approximation.
    approximation : bool
        True for FORM and SORM, whose error is unknown.
    design_points : tuple of DesignPoint
        One for each failure region, where the method searched for them.
    importance : dict
        Each input's part in failure; they sum to 1. Empty if no failure was seen.
    fields : dict
        As `Inputs.fields`. `importance_by_field` counts each as one.
    sensitivities : dict of Sensitivity
        How the probability moves with each continuous input's mean and spread. Empty for an
        approximation, or if few failures were seen.
    component_shares : dict
        For a `System`, each component's share of the failures; they sum to 1.
    output_shares : dict
        For models with several outputs, the shares of those that govern, largest first; they sum to 1.
        An unnamed output goes by its position, as ``"output 0"``.
    broken_share : float
        The share of the probability that comes from broken calls, under ``on_error="failure"``.
    history : tuple of Step
        The batches, in order.
    failure_directions : ndarray
        Rows in standard space: the failures' centre, then directions that matter. `lais` can start from them.
    projected_samples : ndarray
        Some of the last samples, for plots: two coordinates in standard space, and a 1 for failure.
    emulator_checks : tuple of EmulatorCheck
        For `estimate`, its predictions of the few outputs that came nearest to their thresholds.
    basis : str
        What the interval rests on.
    error_terms : dict
        For `estimate`, the parts of `cv` by their cause, largest first. Their squares sum to its square.
    by_level : tuple of LevelRatio or None
        For `estimate`, each level's probability over the finest's; None where it is unknown.
    mesh_limit : MeshLimit or None
        For `estimate` on meshes from `FidelityHierarchy.from_grids`, the probability on a mesh of size zero.
        If that is unknown, a note says why.
    provenance : Provenance or None
        The inputs, the seed, the version and the date. Results from the first release lack it.
    seconds : float
        Clock time of the run.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=5)
    >>> result = mf.estimate(problem, budget=20, rng=0)
    >>> low, high = result.confidence_interval()
    >>> print(result.reliable, f"{low:.1e}", result.cost)
    True 2.0e-04 20.0
    """

    method: str
    threshold: float
    side: str
    log_probability: float
    cv: float
    approximation: bool
    warnings: tuple[str, ...]
    calls: tuple[int, ...]
    gradient_calls: tuple[int, ...]
    design_points: tuple[DesignPoint, ...]
    importance: dict[str, float]
    component_shares: dict[str, float]
    history: tuple[Step, ...]
    seconds: float
    event: str = ""
    output_shares: dict[str, float] = field(default_factory=dict)
    broken_share: float = 0.0
    sensitivities: dict[str, Sensitivity] = field(default_factory=dict)
    failure_directions: Array = field(
        default_factory=lambda: np.empty(0), metadata=records.saved_as("landmarks")
    )
    projected_samples: Array = field(
        default_factory=lambda: np.empty(0), metadata=records.saved_as("samples")
    )
    emulator_checks: tuple[EmulatorCheck, ...] = ()
    basis: str = ""
    error_terms: dict[str, float] = field(default_factory=dict)
    fields: dict[str, tuple[int, int]] = field(default_factory=dict)
    by_level: tuple[LevelRatio | None, ...] = ()
    mesh_limit: MeshLimit | None = None
    provenance: Provenance | None = None
    _failures: Failures | None = None
    _emulator: Model | None = field(default=None, metadata=records.UNSAVED)
    # Failures and trials, if the estimate is a plain count.
    _binomial: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        by_level = (
            self.levels,
            self.level_costs,
            self.build_costs,
            self.gradient_calls,
            self.failed_calls,
            self.reused_calls,
        )
        if any(len(figures) != len(self.calls) for figures in by_level):
            raise ValueError("its counts and costs are not one for each level")

    @property
    def probability(self) -> float:
        """The estimate. It is 0, with a warning, if no failure was seen."""
        return self._binomial[0] / self._binomial[1] if self._binomial else math.exp(self.log_probability)

    @property
    def reliability_index(self) -> float:
        """The β for which Φ(−β) is the probability."""
        return -float(special.ndtri_exp(self.log_probability))

    @property
    def cost(self) -> float:
        """Total cost, in finest calls."""
        return sum(self.cost_by_level)

    @property
    def importance_by_field(self) -> dict[str, float]:
        """The `importance`, with the terms of each random field summed under the field's name."""
        owners = {column: name for name, ends in self.fields.items() for column in range(*ends)}
        shares: dict[str, float] = {}
        for column, (name, share) in enumerate(self.importance.items()):
            owner = owners.get(column, name)
            shares[owner] = shares.get(owner, 0.0) + share
        return shares

    def budget_for(self, cv: float) -> float:
        """Return about what the same method would cost in all for this coefficient of variation.

        It is a rough forecast, from how each of the `error_terms` usually falls.

        Examples
        --------
        >>> import mfrare as mf
        >>> problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=2)
        >>> result = mf.monte_carlo(problem, samples=1000, rng=0)
        >>> round(result.budget_for(result.cv / 2))
        4000
        """
        cv = checks.number("cv", cv, above=0)
        if not math.isfinite(self.cv):
            raise ValueError(f"this {self.method} result has no error from which to forecast a budget")
        return self.cost * cost_factor(self.error_terms or {"sampling": self.cv}, cv)

    @property
    def emulator(self) -> Model:
        """What `estimate` learnt of the finest level, as a free `Model` that can serve as a cheap level.

        It is accurate near the boundary of failure, and rough elsewhere. It is not saved with the result.
        """
        if self._emulator is None:
            raise AttributeError(
                "this result has no emulator. Only estimate makes one, where it does not change to Markov "
                "chains, and it is not saved. With the same rng and store, a rerun gives it with no new call."
            )
        return self._emulator

    def with_inputs(self, inputs: Inputs) -> "Result":
        """Return the result for other distributions of the same inputs, with no new call.

        It has its own interval, importance and sensitivities, and is flagged if the new distributions
        reach too far from what the run explored. The calls and their cost are those of the run.

        Examples
        --------
        >>> import mfrare as mf
        >>> from scipy import stats
        >>> problem = mf.Problem(sum, mf.Inputs([stats.norm(), stats.norm()]), above=6)
        >>> result = mf.estimate(problem, budget=20, rng=0)
        >>> print(f"{result.with_inputs(mf.Inputs([stats.norm(0.5), stats.norm()])).probability:.1e}")
        5.0e-05
        """
        failures, estimate = self._kept_failures().under(inputs)
        if estimate.doubts:
            warnings.warn(
                f"with_inputs: {' '.join(estimate.doubts)}", UnreliableEstimateWarning, stacklevel=2
            )
        importance, slopes = {}, {}
        if failures:
            rows = failures.shares > 0
            x, shares = failures.x[rows], failures.shares[rows]
            u = np.nan_to_num(inputs.to_standard(x), posinf=0, neginf=0)
            importance = importance_in(
                inputs, fit_gaussian(u[:, inputs.is_random], np.log(shares), floor=0.5)
            )
            slopes = sensitivities(inputs, u, x, shares, failures.doubt)
        return replace(
            self,
            log_probability=estimate.log_probability,
            cv=estimate.cv,
            warnings=estimate.doubts,
            notes=(_WEIGHED_AGAIN,),
            basis=_WEIGHED_AGAIN,
            error_terms={},
            by_level=(),
            mesh_limit=None,
            provenance=Provenance.now(inputs, self.provenance.seed if self.provenance else None),
            broken_share=0.0,
            importance=importance,
            sensitivities=slopes,
            design_points=(),
            component_shares={},
            output_shares={},
            history=(),
            _failures=failures,
            _binomial=(),
            failure_directions=np.empty(0),
            projected_samples=np.empty(0),
        )

    def failure_samples(self, n: int = 100, rng: Seed = None) -> Array:
        """Draw `n` inputs from their distribution given failure, as rows in physical units.

        They come from the few thousand failures that the result keeps, so a large `n` repeats some. Those
        of `estimate` are its emulator's failures, and have not been run.
        """
        count = checks.count("n", n, maximum=_MOST_SAMPLES)
        return self._kept_failures().draw(count, np.random.default_rng(rng))

    def _kept_failures(self) -> Failures:
        if self._failures is None:
            raise ValueError(
                f"this {self.method} result holds no samples of failure. Those come with a sampling method "
                "that saw some, such as estimate, and are missing from results given evidence, and from "
                "those saved by earlier releases."
            )
        return self._failures

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the interval: Clopper–Pearson's for a plain count, else symmetric in the logarithm.

        Raises
        ------
        ValueError
            For an approximation, which has none.
        """
        tail = (1 - checks.number("level", level, 0, 1)) / 2
        if self.approximation:
            raise ValueError(f"{self.method} is an approximation with no interval; use estimate or lais")
        if self._binomial:
            return counted_interval(self._binomial[0], self._binomial[1], tail)
        if not math.isfinite(self.cv):
            return 0.0, 1.0
        half = -float(special.ndtri(tail)) * self.cv
        return math.exp(self.log_probability - half), math.exp(min(self.log_probability + half, 0))

    def to_dict(self) -> dict[str, Any]:
        """Return what `save` writes: plain data, fit for strict JSON."""
        derived = {
            "probability": self.probability,
            "confidence_interval": None if self.approximation else self.confidence_interval(),
            "reliability_index": self.reliability_index,
            "reliable": self.reliable,
            "cost": self.cost,
        }
        return records.dump(self, derived)

    def save(self, path: FilePath) -> None:
        """Write the result as JSON. An existing file is replaced only once the new one is whole."""
        records.write(path, self.to_dict())

    @classmethod
    def load(cls, path: FilePath) -> "Result":
        """Read a result that `save` wrote."""
        return records.read(path, cls)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        incidental = dict.fromkeys(("seconds", "reused_calls", "notes", "provenance", "runs"))
        return self.to_dict() | incidental == other.to_dict() | incidental

    def headline(self) -> list[tuple[str, str]]:
        """Return the event, its probability, and the shares of its causes, each after a label."""
        event = self.event or f"output {'>=' if self.side == 'above' else '<='} {self.threshold:.10g}"
        interval = None if self.approximation else self.confidence_interval()
        seen = self.log_probability > -math.inf
        facts = [*summary.probability_facts(event, self.probability, interval, self.cv, failure_seen=seen)]
        if self.error_terms:
            facts.append(("variance from", summary.error_shares(self.error_terms)))
        facts += mesh_facts(self.mesh_limit, interval)
        if math.isfinite(self.reliability_index):
            facts.append(("reliability index", f"{self.reliability_index:.3f}"))
        facts.append(("cost", f"{spending(self, self.cost)}, by {self.method} in {self.seconds:.1f} s"))
        if self.broken_share:
            facts.append(("broken calls", f"{self.broken_share:.0%} of the probability"))
        if len(self.importance_by_field) > 1:
            facts.append(("importance", summary.largest_shares(self.importance_by_field)))
        if self.component_shares:
            facts.append(("components", summary.largest_shares(self.component_shares)))
        if self.output_shares:
            facts.append(("governing outputs", summary.largest_shares(self.output_shares)))
        return facts

    def _summary(self) -> Summary:
        facts = [*self.headline(), *summary.design_point_facts(self.design_points)]
        clear = {name: own for name, own in self.sensitivities.items() if own.is_clear}
        tables = [summary.sensitivity_table(clear), cost_table(self), ratio_table(self.by_level)]
        return Summary(facts, tables, self.warnings, self.notes)

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def __repr__(self) -> str:
        return (
            f"Result(method={self.method!r}, probability={self.probability:.4g}, cv={self.cv:.3g}, "
            f"cost={self.cost:.6g}, reliable={self.reliable})"
        )
