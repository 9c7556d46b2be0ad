"""`fragility`: the failure probability against the value of one input.

That input becomes the last coordinate of one emulator, which is pinned to each of a few values in turn.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ...common import checks
from ...common.types import Array, FilePath, Seed
from ...methods.support.run import Run
from ...problem.problem import Problem
from ...problem.restated import EDGE, over_values
from ...results.fragility import NEGLIGIBLE, Fragility, Nodes
from ...results.provenance import Provenance
from ...results.reach import copula_doubts
from ..acquisition import LEARNING
from ..earlier.origins import Runs
from ..messages import Steps
from ..probability.checks import Assessment, assess
from ..reporting.notes import note_basis, note_error_terms
from ..rounds import run_loop
from ..state import Focus, State
from .knots import TakingTurns, warnings_along

# The probability is worked out at so many even places, and calls are made at one in so many of those.
_NODES, _KNOT_EVERY = 16, 3
# More nodes, up to so many, halve any step in the normal quantile that is above this, within these quantiles.
_MOST_NODES, _STEEP, _QUANTILES = 48, 1.0, (-7.0, 3.5)
# The points of an initial design are about so many times as wide as the inputs.
_WIDTH = 2.0


def fragility(
    problem: Problem,
    name: str,
    values: ArrayLike,
    *,
    budget: float | None = None,
    target_cv: float | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
) -> Fragility:
    """Return the failure probability given each value of one input, such as a water level.

    One emulator spans that input and the others, so all values share all calls. It takes no gradient.

    Parameters
    ----------
    problem : Problem or System
    name : str
        The input. It may be a constant, and its own distribution plays no part. Others may be
        `Conditional` on it, but it may not depend on them.
    values : array_like
        At least two. The model is called only between the least and the greatest.
    budget, target_cv, runs, batch, rng, n_jobs, store, progress
        As for `estimate`. The target holds at six values, which are evenly spaced, in the logarithm if all
        values are positive.

    Examples
    --------
    >>> import mfrare as mf
    >>> inputs = mf.Inputs({"capacity": mf.distribution("lognormal", mean=1.2, cv=0.3), "pga": 0.5})
    >>> problem = mf.Problem(lambda x: x[1] / x[0], inputs, above=1)
    >>> curve = mf.fragility(problem, "pga", [0.4, 0.8, 1.6], budget=30, rng=0)
    >>> print(f"{curve.median:.2f} {curve.dispersion:.2f}")
    1.15 0.29
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    given = checks.finite_array("values", values, 1)
    if len(np.unique(given)) < 2:
        raise ValueError("values must hold at least two different numbers; for one, use estimate")
    spanned = over_values(problem, name, given)
    with Run("fragility", spanned, rng, n_jobs, store, progress) as run, run.one_blas_thread():
        question = _FragilityQuestion()
        assessments = run_loop(run, question, budget, batch, target_cv, runs)
        u = np.outer([own.state.focus.pinned for own in assessments], np.eye(run.dim)[-1])
        places = run.space.physical(u)[:, spanned.last]
        places[[0, -1]] = given.min(), given.max()
        nodes = _nodes(places, assessments)
        measured = [own for own, remote in zip(assessments, nodes.remote, strict=True) if not remote]
        logs = np.array([own.answer.log_probability for own in measured])
        run.doubts += warnings_along(places.tolist(), dict(enumerate(assessments)))
        run.doubts += copula_doubts(problem.inputs, logs[np.isfinite(logs)].min(initial=0))
        rarest = min(measured[0], measured[-1], key=lambda own: own.answer.log_probability)
        note_basis(run, rarest)
        note_error_terms(run, rarest, "the safest value")
        if nodes.remote.any():
            run.notes.append(f"Where the probability is under {NEGLIGIBLE:g}, the band only bounds it.")
        return Fragility(
            name=name,
            event=problem.describe(),
            values=given,
            cost=run.cost,
            provenance=Provenance.now(problem.inputs, run.seed),
            input_count=problem.inputs.dim,
            _nodes=nodes,
            **run.account(),
        )


class _FragilityQuestion(TakingTurns):
    """Pins the emulator's last coordinate."""

    # Gradients, chains and the draws that test for them would all leave the pinned value.
    uses_gradients = False
    acquisitions = LEARNING
    negligible = NEGLIGIBLE

    def __init__(self) -> None:
        places = np.linspace(-EDGE, EDGE, _NODES).tolist()
        knots = tuple((0.0, place) for place in places[::_KNOT_EVERY])
        self._nodes = [Focus(knots=knots, pinned=(place,), place=partial(_at, place)) for place in places]
        super().__init__(self._nodes[::_KNOT_EVERY])

    def first_focus(self) -> Focus:
        return replace(super().first_focus(), place=_anywhere)

    def conclude(self, state: State) -> Steps[list[Assessment]]:
        """Assess the nodes, and further ones wherever the curve is too steep to be interpolated."""
        found, pending = dict[float, Assessment](), [own.pinned[0] for own in self._nodes]
        while pending:
            for place in pending:
                found[place] = assess(
                    (yield replace(self._nodes[0], pinned=(place,), place=partial(_at, place))).state
                )
            places = np.array(sorted(found))
            quantiles = special.ndtri_exp([found[own].answer.log_probability for own in places])
            steps = np.abs(np.diff(np.clip(quantiles, *_QUANTILES)))
            steepest = np.argsort(-steps)[: min((steps > _STEEP).sum(), _MOST_NODES - len(found))]
            pending = ((places[steepest] + places[steepest + 1]) / 2).tolist()
        assessments = [found[own] for own in places]
        return [
            replace(own, warnings=(), needs_calls=False) if remote else own
            for own, remote in zip(assessments, _nodes(places, assessments).remote, strict=True)
        ]


def _nodes(places: Array, assessments: list[Assessment]) -> Nodes:
    logs, cv = np.transpose([(own.answer.log_probability, own.answer.cv) for own in assessments])
    return Nodes(places, np.exp(logs), cv)


def _at(place: float, u: Array, cheap: bool) -> Array:
    return np.column_stack([u[:, :-1], np.full(len(u), place)])


def _anywhere(u: Array, cheap: bool) -> Array:
    return np.column_stack([u[:, :-1], EDGE * (2 * special.ndtr(u[:, -1] / _WIDTH) - 1)])
