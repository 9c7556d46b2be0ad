"""Models on which an interval could rest on what no call has tested."""

from functools import partial

import numpy as np
import pytest
from cases import margin
from checks import assert_covers, assert_near, repeat, rmse
from extremes import OWN
from generated import generated
from scipy import stats

import mfrare as mf

TAIL = stats.norm.sf


def s(x):
    return x[:, :3].sum(axis=1) / np.sqrt(3)


def clearance(gap=2.0):
    model = mf.Model(lambda x: np.maximum(0, x[:, 0] - x[:, 1]), vectorized=True)
    return mf.Problem(model, mf.Inputs([stats.norm(gap, 0.3), stats.norm(0, 0.4)]), below=0)


def raising(x):
    if (value := x.sum() / np.sqrt(3)) > 3.7:
        raise RuntimeError("diverged")
    return value


BREAKING = mf.Problem(mf.Model(raising, on_error="failure"), mf.Inputs.standard_normal(3), above=4)


@pytest.mark.parametrize(
    "problem",
    [
        margin(lambda x: 4 - np.minimum(s(x), 4), 3),
        margin(lambda x: 4 - np.minimum(s(x), 4.05), 3),
        clearance(),
    ],
)
def test_a_value_on_a_plateau_is_only_a_bound(problem):
    for result in repeat(mf.estimate, problem, 2, budget=40):
        assert_near(result, TAIL(4), within=0.02)


@pytest.mark.slow
def test_a_design_on_a_plateau_meets_its_target():
    found = mf.design(clearance, lambda gap: gap, {"gap": (1, 4)}, 3e-5, budget=60, rng=0)
    assert 0.9 < TAIL(found.variables["gap"] / 0.5) / 3e-5 <= 1


@pytest.mark.parametrize("problem", [BREAKING, margin(lambda x: np.where(s(x) > 3.7, -np.inf, 4 - s(x)), 3)])
def test_a_solver_that_breaks_short_of_the_limit_is_learnt_and_not_flagged(problem):
    assert_near(mf.estimate(problem, budget=100, rng=0), TAIL(3.7), within=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_its_interval_holds_while_few_calls_have_broken():
    results = repeat(mf.estimate, BREAKING, 20, budget=30)
    assert_covers(results, TAIL(3.7), caution=3)
    with pytest.raises(AssertionError):
        assert_covers(results, TAIL(4), caution=3)


@pytest.mark.slow
def test_a_run_stops_early_only_once_it_has_looked_for_other_regions():
    problem = margin(lambda x: 1 - np.maximum(x[:, 0] / 4, np.exp(2 * (x[:, 1] - 3.8))), 2)
    for result in repeat(mf.estimate, problem, 12, target_cv=0.05):
        assert result.probability == pytest.approx(1.040e-4, rel=0.2)
        assert result.cost < 200


@pytest.mark.parametrize("seed", range(3))
def test_other_inputs_may_favour_a_side_that_hardly_counted(seed):
    problem = mf.Problem(sum, mf.Inputs([stats.norm(1.2)] * 2), above=6, below=-6)
    result = mf.estimate(problem, budget=30, rng=seed).with_inputs(mf.Inputs.standard_normal(2))
    assert_near(result, 2.209e-5, within=0.07)


@pytest.mark.parametrize(
    ("table", "used"),
    [(lambda y: 1000 * y, False), (lambda y: 1.05 * y, False), (partial(np.round, decimals=2), True)],
)
def test_earlier_runs_that_the_model_contradicts_are_named_and_left_out(table, used):
    problem = mf.Problem(mf.Model(s, vectorized=True), inputs := mf.Inputs.standard_normal(3), above=4)
    runs = mf.surrogates.Samples(x := inputs.sample(200, rng=0), table(s(x)))
    result = mf.estimate(problem, budget=30, runs=runs, rng=0)
    assert_near(result, TAIL(4), within=0.05)
    assert any("the model contradicts them" in note for note in result.notes) != used


@pytest.mark.parametrize("seed", range(3))
def test_a_quantile_close_to_the_outputs_bound_is_found(seed):
    problem = margin(lambda x: np.exp(2 * s(x)), 3)
    assert mf.quantile(problem, 1e-9, budget=30, rng=seed).threshold == pytest.approx(6.17e-6, rel=0.01)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_the_summary_shows_no_slope_that_the_calls_do_not_support():
    problem = margin(lambda x: 4 - x[:, :2].sum(axis=1) / np.sqrt(2) + 0.2 * np.sin(3 * x[:, 0]), 50)
    result = mf.estimate(problem, budget=70, rng=0)
    assert {name for name, own in result.sensitivities.items() if own.is_clear} == {"x1", "x2"}
    assert len(result.sensitivities) == 50


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_random_problem_is_flagged_or_right(seed):
    problem, truth, _ = generated(seed)
    result = mf.estimate(problem, budget=30, rng=seed)
    assert not result.reliable or abs(result.log_probability - np.log(truth)) < min(5 * result.cv, 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.parametrize(("seed", "budget"), [(20, 30), (52, 100), (58, 100), (21_160, 100)])
def test_a_second_mode_that_calls_have_failed_in_is_counted_or_flagged(seed, budget):
    problem, truth, _ = generated(seed)
    result = mf.estimate(problem, budget=budget, rng=seed)
    assert not result.reliable or abs(result.log_probability - np.log(truth)) < 4 * result.cv


@pytest.mark.slow
def test_a_mode_that_hides_in_idle_inputs_is_counted_or_flagged():
    """The second mode governs only once it is near failure, so ordinary calls show no trace of it."""

    def hidden(x):
        return np.minimum(4 - s(x), 30 * (4 - x[:, 3:7].sum(axis=1) / 2))

    results = repeat(mf.estimate, margin(hidden, 10), 8, budget=100)
    missed = [own for own in results if own.reliable and own.probability < 1.6 * TAIL(4)]
    assert len(missed) <= 1
    alone = repeat(mf.estimate, margin(lambda x: 4 - s(x), 10), 3, budget=100)
    for result in alone:
        assert_near(result, TAIL(4), within=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_a_backlog_does_not_run_low():
    problem, truth, budget = OWN["backlog"]
    results = repeat(mf.estimate, problem, 6, budget=budget)
    assert np.mean([result.probability for result in results]) == pytest.approx(truth, rel=0.2)
    assert_covers(results, truth)
    with pytest.raises(AssertionError):
        assert_covers(results, 2 * truth)


@pytest.mark.parametrize("seed", [17, 29, 33, 41, 76, 93, 116])
def test_a_random_problems_truth_agrees_with_counting(seed):
    problem, truth, _ = generated(seed)
    outputs = problem.hierarchy.finest(problem.inputs.sample(int(200 / truth), rng=1))
    assert np.mean(~(outputs < 0)) == pytest.approx(truth, rel=0.25)


@pytest.mark.slow
def test_calls_go_where_it_is_in_doubt_whether_the_solver_breaks():
    problem = margin(lambda x: np.where(x[:, 1] > 1, np.nan, 3.5 - x[:, 0]), 4, on_error="safe")
    # Calls whose verdicts were foregone conclusions would leave an error of about 3%.
    assert rmse(repeat(mf.estimate, problem, 8, budget=50), TAIL(3.5) * TAIL(-1)) < 0.012
