"""`estimate`: one call, a budget, and an interval that can be trusted.

The stages are `explore` (find the regions), `slopes` and `emulator` (a surrogate from the calls made),
`proposal` (a defensive mixture), `rounds` (the unbiased estimator) and `verdict`. Between rounds,
`learner` refits the emulator and the proposal.
"""

from ... import _checks
from ..._types import FilePath, Seed
from ...evaluation.level import Level
from ...ldt.multistart import match
from ...problem.problem import Problem
from ...result import Result
from ...sampling.weights import counted_estimate
from .._run import Run
from .budget import Budget
from .explore import Survey, explore
from .learner import Learner
from .rounds import Round
from .verdict import TOO_SMALL, describe, pooled

_BUDGET, _CEILING, _LEAST, _MOST_INPUTS = 2000, 100_000, 20, 2000
# Shares of the plan: the pilot, each later learning round, and each round that counts.
_PILOT, _LEARNING, _COUNTED = 0.08, 0.06, 0.2
_SMALLEST_ROUND, _LARGEST_ROUND = 8, 5000
# Refits beyond this many counted rounds would cost time and teach little.
_MOST_REFITS = 12


def estimate(
    problem: Problem,
    *,
    budget: float | None = None,
    target_cv: float | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the failure probability, with no choice to make but how much to spend.

    It finds the failure regions on cheap levels, builds a surrogate from the calls that it makes, and
    calls the finest level mostly where the surrogate is unsure. The answer is for the finest level:
    each round is unbiased, so a bad cheap level or surrogate only widens the interval. No method can
    allow for a failure region that none of its calls has touched.

    Parameters
    ----------
    problem, rng, n_jobs, store, progress
        As for `monte_carlo`. The problem may be a `System`, and have up to 2000 random inputs.
    budget : float, optional
        Bound on the result's cost, in finest calls; at least 20. It is 2000 by default, or 100,000
        with a `target_cv`. A cheap level, even a free one, is called at most 200,000 times.
    target_cv : float, optional
        Stop as soon as the coefficient of variation is this small.

    Returns
    -------
    Result
        Its `notes` say what was found and done, and its `warnings` when the budget was too small.
    """
    target = None if target_cv is None else _checks.number("target_cv", target_cv, above=0)
    total = (_CEILING if target else _BUDGET) if budget is None else _checks.number("budget", budget)
    if total < _LEAST:
        raise ValueError(f"budget must be at least {_LEAST} finest calls, not {total:g}")
    with Run("estimate", problem, rng, n_jobs, store, progress) as run, run.one_blas_thread():
        if run.dim > _MOST_INPUTS:
            raise ValueError(f"estimate takes up to {_MOST_INPUTS} random inputs, not {run.dim}; use lais")
        # Learning is sized to a plan, so that the rest of a large budget goes to the rounds that count.
        plan = (800 if target else 5000) + (0 if run.finest.has_gradient else 25 * run.dim)
        purse = Budget(run, total, min(total, plan))
        surveys = explore(run.levels, purse, run.rng)
        learner = Learner(run, purse, surveys[-1], _guide(surveys))

        _learn(run, learner, purse)
        if learner.all_fails and (target is None or target * len(learner.rounds[0].u) >= 1):
            return run.result(counted_estimate(*[len(learner.rounds[0].u)] * 2))
        counted = _count(run, learner, purse, target)
        if not counted:
            counted = learner.rounds[-1:]
            run.doubts.append(TOO_SMALL.format("it ran out while the failure region was still being learnt"))
        describe(run, surveys, learner, counted)
        answer = pooled(counted)
        if target and not answer.cv <= target:
            run.doubts.append(
                TOO_SMALL.format(f"a c.o.v. of {answer.cv:.3g} is short of target_cv = {target:g}")
            )
        return run.result(answer)


def _learn(run: Run, learner: Learner, purse: Budget) -> None:
    """Run rounds that only teach, until a few in a row have held a fair number of failures."""
    settled, share = 0, _PILOT
    while settled < (3 if purse.plan >= 1000 else 2) - (purse.plan < 200 and learner.trusted):
        cost = max(share * purse.plan, _SMALLEST_ROUND * run.finest.price)
        if learner.rounds and purse.left - cost < 0.2 * purse.plan:
            return
        done = learner.sample(cost, final=False)
        run.record_step(run.finest, len(done.u))
        if learner.all_fails:
            return
        share, settled = _LEARNING, settled + 1 if done.failed.mean() > 0.1 or done.failed.sum() > 20 else 0
        if learner.learn():
            settled = 0


def _count(run: Run, learner: Learner, purse: Budget, target: float | None) -> list[Round]:
    """Run the rounds that make up the answer."""
    counted: list[Round] = []
    cost = max(_COUNTED * purse.plan, 2 * _SMALLEST_ROUND)
    while purse.calls(run.finest) >= _SMALLEST_ROUND / 2:
        counted.append(learner.sample(purse.left / max(round(purse.left / cost), 1), final=True))
        so_far = pooled(counted)
        run.record_step(run.finest, len(counted[-1].u), estimate=so_far)
        if target and len(counted) > 1 and so_far.cv <= target and not so_far.doubts:
            break
        if len(counted) > 2:
            cost = max(cost, min(1.5 * cost, _LARGEST_ROUND))
        if len(counted) <= _MOST_REFITS and purse.left > 0.1 * purse.plan and learner.learn():
            counted = []  # these rounds were all but blind to the region that has just turned up
    return counted


def _guide(surveys: list[Survey]) -> Level | None:
    """Return the best cheap level that is smooth and has all of the finest level's regions."""
    for survey in reversed(surveys[:-1]):
        anchors = survey.regions.anchors
        usable = survey.smooth and anchors and survey.level.cost <= 0.15
        if usable and all(match(anchor, anchors) for anchor in surveys[-1].regions.leading()):
            return survey.level
    return None
