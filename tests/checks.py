"""Statistical assertions, with tolerances from the standard error."""

import warnings

import numpy as np
from scipy import stats

import mfrare as mf

# Chance that a correct method fails one check, had the seeds been drawn afresh.
FALSE_ALARM = 1e-3


def repeat(method, problem, runs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.UnreliableEstimateWarning)
        return [method(problem, rng=10_000 + seed, **options) for seed in range(runs)]


def errors(results, truth):
    return np.array([result.probability / truth - 1 for result in results])


def rmse(results, truth):
    return np.sqrt(np.mean(errors(results, truth) ** 2))


def assert_unbiased(results, truth, truth_error=5e-4):
    relative = errors(results, truth)
    standard_error = np.hypot(stats.sem(relative), truth_error)
    assert abs(relative.mean()) < stats.t.isf(FALSE_ALARM / 2, len(results) - 1) * standard_error


def assert_covers(results, truth):
    hits = sum(low <= truth <= high for low, high in (result.confidence_interval() for result in results))
    assert hits >= stats.binom.ppf(FALSE_ALARM, len(results), 0.95)


def assert_near(result, truth):
    assert result.reliable, result.warnings
    assert abs(np.log(result.probability / truth)) < 4 * np.hypot(result.cv, 5e-4)


class Counting:
    """Wraps a vectorized function and counts the points that it is given."""

    def __init__(self, function):
        self.function, self.points = function, 0

    def __call__(self, x):
        self.points += len(x)
        return self.function(x)
