"""`estimate`: one call, a budget, and an interval that can be trusted."""

from collections.abc import Sequence

from ...common.types import FilePath, Seed
from ...methods.support.run import Run
from ...problem.evidence import Measured, Survived, with_evidence
from ...problem.problem import Problem
from ...results.result import Result
from ..earlier.origins import Runs
from ..reporting.result import reported
from ..rounds import run_loop
from .given import GivenEvidence
from .question import Question


def estimate(
    problem: Problem,
    *,
    budget: float | None = None,
    target_cv: float | None = None,
    runs: Runs | None = None,
    given: Sequence[Survived | Measured] = (),
    batch: int = 1,
    rng: Seed = None,
    n_jobs: int | None = None,
    store: FilePath | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the failure probability, with no choice to make but how much to spend.

    The calls train a Gaussian-process emulator, and each goes where it lowers the error most for its cost.
    Up to about a hundred calls, the interval rests on the emulator, which predicts every call before it
    learns it. Later calls are drawn at random, and correct the emulator by a difference estimator. If no
    emulator will do, Markov chains take over. In a hierarchy the cheapest useful level does that work, and
    each finer one is called only where the verdict is in doubt. The answer is for the finest level. No method
    can allow for a failure region that none of its calls has touched.

    Parameters
    ----------
    problem, rng, n_jobs, store, progress
        As for `monte_carlo`. The problem may be a `System`, and have up to 2000 random inputs.
        With the same `rng` and `store`, a larger budget goes on from the calls of a smaller one.
    budget : float, optional
        Bound on the result's cost, in finest calls; at least 20, or 5 with a cheap level, less any
        earlier finest `runs`. It is 2000 by default, or 100,000 with a `target_cv`. Even a free level is
        called at most about 200,000 times.
    target_cv : float, optional
        Stop as soon as the coefficient of variation is this small, and can be trusted.
    runs : "store", Samples, dict or Result, optional
        Earlier runs, which are free training data: all that the `store` or a worksheet holds of these models,
        those of the finest level, those of each level by its name, or those that an answer keeps. With a
        `budget` of 0, or a `target_cv` that they meet, no call is made.
    given : list of Survived and Measured
        Evidence by which to update the probability. A finest call then runs each of its models too.
    batch : int
        The number of workers to keep busy, up to 4096. Calls come in multiples of it, but for searches.
        The answer depends on `batch`, and not on `n_jobs`.

    Returns
    -------
    Result
        Its `basis` and `error_terms` say what the interval rests on, and its `warnings` what budget would do.

    Examples
    --------
    >>> import mfrare as mf
    >>> problem = mf.Problem(lambda x: x[0] + x[1], mf.Inputs.standard_normal(2), above=6)
    >>> print(f"{mf.estimate(problem, budget=20, rng=0).probability:.1e}")
    1.1e-05
    """
    question = Question()
    if given and isinstance(problem, Problem):
        problem, observations = with_evidence(problem, given)
        question = GivenEvidence(observations)
    with Run("estimate", problem, rng, n_jobs, store, progress) as run, run.one_blas_thread():
        (assessment,) = run_loop(run, question, budget, batch, target_cv, runs)
        if isinstance(question, GivenEvidence):
            question.judge_the_evidence(run, assessment)
        return run.result(reported(run, assessment))
