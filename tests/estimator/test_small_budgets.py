import dataclasses
import logging

import joblib
import numpy as np
import pytest
from cases import linear, margin
from checks import (
    Counting,
    assert_covers,
    assert_near,
    assert_near_unless_flagged,
    assert_unbiased,
    repeat,
    rmse,
)
from engineering import ENGINEERING, PULSE, pulse, scramble
from scipy import stats

import mfrare as mf
from mfrare.surrogates import Samples

SMOOTH, TRUTH, _ = ENGINEERING["pulse"]


@pytest.mark.parametrize("name", ENGINEERING)
@pytest.mark.slow
def test_engineering_problems(name):
    problem, truth, budget = ENGINEERING[name]
    result = mf.estimate(problem, budget=budget, rng=0)
    assert result.reliable
    assert result.probability == pytest.approx(truth, rel=0.08)
    assert abs(np.log(result.probability / truth)) < 4 * result.cv < 0.2
    assert result.cost <= budget


@pytest.mark.slow
def test_the_emulators_interval_holds_and_is_not_needlessly_wide():
    problem, truth, budget = ENGINEERING["truss"]
    results = repeat(mf.estimate, problem, 40, budget=budget)
    assert np.median([result.cv for result in results]) / 3 < rmse(results, truth) < 0.025
    assert_unbiased(results, truth, truth_error=0.003)
    assert_covers(results, truth, caution=3)
    with pytest.raises(AssertionError):
        assert_covers([dataclasses.replace(result, cv=result.cv / 3) for result in results], truth)


@pytest.mark.parametrize("name", ["portal_frame", "jump", "two_oscillators"])
@pytest.mark.slow
def test_the_least_budget_is_right_or_says_how_much_would_do(name):
    problem, truth, _ = ENGINEERING[name]
    for result in repeat(mf.estimate, problem, 6, budget=20):
        if result.reliable:
            assert abs(np.log(result.probability / truth)) < 5 * result.cv
        else:
            assert "a budget of roughly" in result.warnings[0]


def test_the_result_says_what_its_interval_rests_on():
    small, large = (mf.estimate(SMOOTH, budget=budget, rng=0) for budget in (30, 600))
    assert any("rests on the emulator" in note for note in small.notes)
    assert any("rests on a difference estimator" in note for note in large.notes)
    assert large.history[-1].cost == 600
    assert sum(step.samples for step in large.history) == 600
    assert small.design_points[0].reliability_index == pytest.approx(
        mf.form(SMOOTH, rng=0).design_points[0].reliability_index, abs=0.02
    )


@pytest.mark.parametrize(("name", "budget"), [("pulse", 25), ("portal_frame", 170), ("crack", 25)])
@pytest.mark.slow
def test_a_larger_budget_goes_on_from_a_smaller_one(name, budget, tmp_path):
    problem = ENGINEERING[name][0]
    first = mf.estimate(problem, budget=budget, rng=3, store=tmp_path / "calls.db")
    second = mf.estimate(problem, budget=2 * budget, rng=3, store=tmp_path / "calls.db")
    # A gradient by differences asks again for the value at its own point.
    assert np.all(np.greater_equal(second.reused_calls, first.calls))
    assert second == mf.estimate(problem, budget=2 * budget, rng=3)


def test_target_cv_stops_early_on_the_same_calls(tmp_path):
    result = mf.estimate(SMOOTH, target_cv=0.05, rng=0, store=tmp_path / "calls.db")
    assert_near(result, TRUTH)
    assert result.cv <= 0.05
    assert result.cost <= 60
    assert mf.estimate(SMOOTH, budget=80, rng=0, store=tmp_path / "calls.db").reused_calls == result.calls


def test_calls_come_in_whole_batches():
    sizes = []
    model = mf.Model(lambda x: sizes.append(len(x)) or pulse(x), vectorized=True, batch_size=1000)
    assert_near(mf.estimate(SMOOTH.with_model(model), budget=160, batch=16, rng=0), TRUTH)
    assert len(sizes) <= 10
    assert not any(size % 16 for size in sizes)


def test_idle_workers_are_mentioned_before_the_first_call(caplog):
    def model(x):
        assert caplog.records
        return 3 - x[0]

    problem = linear().with_model(model)
    with caplog.at_level(logging.WARNING), joblib.parallel_config("threading"):
        result = mf.estimate(problem, budget=20, n_jobs=4, rng=0)
        assert "batch=4" in caplog.text
        assert result == mf.estimate(problem, budget=20, rng=0)
        caplog.clear()
        mf.estimate(linear(), budget=20, batch=4, n_jobs=4, rng=0)
        assert not caplog.records


def test_earlier_runs_are_free_training_data():
    problem, truth, _ = ENGINEERING["truss"]
    x = problem.inputs.to_physical(2 * np.random.default_rng(0).standard_normal((80, 10)))
    finest = Counting(problem.hierarchy.finest.function)
    runs = Samples(np.vstack([x, -x[:1]]), np.append(finest.function(x), 0))
    result = mf.estimate(problem.with_model(mf.Model(finest, vectorized=True)), budget=20, runs=runs, rng=0)
    assert_near(result, truth)
    assert result.cv < 0.03
    assert result.cost == finest.points == 20
    assert "from 80 earlier runs" in " ".join(result.notes)
    assert "leaves out 1 of the earlier runs" in " ".join(result.notes)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.parametrize("budget", [25, 35, 100])
@pytest.mark.parametrize("dim", [6, 10])
@pytest.mark.slow
def test_a_lone_failure_in_another_region_is_followed_or_flagged(dim, budget):
    def two_modes(x):
        return np.minimum(4.5 - x[:, :3].sum(axis=1) / 3**0.5, 3 * (4.3 - x[:, -3:].sum(axis=1) / 3**0.5))

    problem, truth = margin(two_modes, dim), stats.norm.sf([4.5, 4.3]).sum()
    x = np.pad([[2.7, 2.6, 2.8]], ((0, 0), (dim - 3, 0)))
    for seed in range(3):
        result = mf.estimate(problem, budget=budget, runs=Samples(x, two_modes(x)), rng=seed)
        if result.reliable or budget == 100:
            assert abs(np.log(result.probability / truth)) < min(4 * result.cv, 0.4)


def test_earlier_runs_that_do_not_fit_are_refused():
    problem = margin(lambda x: 3 - x[:, 0], mf.Inputs({"u": stats.norm(), "span": 4.0}))
    with pytest.raises(ValueError, match="runs have 1 inputs, but the problem has 2"):
        mf.estimate(problem, runs=Samples([[0]], [3]))
    with pytest.raises(ValueError, match="constant here"):
        mf.estimate(problem, runs=Samples([[0, 5]], [3]))
    with pytest.raises(TypeError, match="runs must be a Samples"):
        mf.estimate(problem, runs=([[0, 4]], [3]))
    with pytest.raises(ValueError, match="System"):
        mf.estimate(mf.System([problem, problem.with_model(np.sum)]), runs=Samples([[0, 4]], [3]))
    with pytest.raises(ValueError, match="batch must be at least 1"):
        mf.estimate(problem, batch=0)


@pytest.mark.slow
def test_a_good_cheap_level_beats_the_finest_alone():
    problem, truth, _ = ENGINEERING["crack"]
    alone = problem.with_model(problem.hierarchy.finest)
    assert (
        rmse(repeat(mf.estimate, problem, 5, budget=20), truth)
        < rmse(repeat(mf.estimate, alone, 5, budget=20), truth) / 2
    )


@pytest.mark.slow
def test_a_noisy_cheap_level_is_harmless():
    problem, truth, budget = ENGINEERING["truss"]
    finest = problem.hierarchy.finest
    noisy = mf.Model(lambda x: finest(x) + 0.01 * scramble(x), vectorized=True, cost=0.2 * finest.cost)
    results = repeat(mf.estimate, problem.with_model(mf.FidelityHierarchy([noisy, finest])), 6, budget=budget)
    assert rmse(results, truth) < 0.04
    assert all(result.reliable for result in results)


@pytest.mark.parametrize("on_error", ["failure", "safe"])
@pytest.mark.slow
def test_a_solver_that_diverges_deep_in_failure_costs_little(on_error):
    problem = margin(
        lambda x: np.where(pulse(x) < -0.25, np.nan, pulse(x)), mf.Inputs(PULSE), on_error=on_error
    )
    results = [mf.estimate(problem, budget=50, rng=seed) for seed in range(5)]
    assert_near_unless_flagged(results, TRUTH, within=0.35, most_flagged=1)
    assert rmse(results, TRUTH) < 0.05
    assert any(result.failed_calls[0] for result in results)
    assert np.median([result.cv for result in results]) < 0.05


@pytest.mark.parametrize(("name", "budget", "error"), [("crack", 25, 0.06), ("girder", 100, 0.09)])
@pytest.mark.slow
def test_weak_inputs_are_not_taken_for_idle_ones(name, budget, error):
    problem, truth, _ = ENGINEERING[name]
    results = repeat(mf.estimate, problem.with_model(problem.hierarchy.finest), 8, budget=budget)
    assert rmse(results, truth) < error


def test_random_crashes_that_count_as_failures_are_not_passed_over():
    problem = margin(
        lambda x: np.where(scramble(x) > 1.3, np.nan, pulse(x)), mf.Inputs(PULSE), on_error="failure"
    )
    assert not any(result.reliable for result in repeat(mf.estimate, problem, 3, budget=60))


@pytest.mark.slow
def test_random_crashes_that_count_as_safe_are_not_trusted_as_a_region():
    def level(bias, cost):
        def solver(x):
            return np.where(scramble(x) > 1.3, np.nan, 4 + bias - x.sum(axis=1) / 3**0.5)

        return mf.Model(solver, vectorized=True, cost=cost, on_error="safe")

    problem = mf.Problem(
        mf.FidelityHierarchy([level(0.1, 0.01), level(0, 1)]), mf.Inputs.standard_normal(3), below=0
    )
    results, without_crashes = repeat(mf.estimate, problem, 16, budget=20), stats.norm.sf(4)
    too_low = [own for own in results if own.probability < 0.75 * without_crashes]
    assert len(too_low) >= 2
    for result in too_low:
        assert result.confidence_interval()[1] > 0.9 * without_crashes or not result.reliable
        assert result.by_level[0] is None
    assert sum(own.reliable for own in results) >= 8


def test_the_progress_display_shows_the_budget_and_the_estimate(capsys):
    mf.estimate(linear(), budget=20, rng=0, progress=True)
    shown = capsys.readouterr().err
    assert "20/20 calls, 0:00:00 left" in shown
    assert "P = 1.3" in shown


def constant(margin, cheap=None):
    levels = [mf.Model(lambda x: margin + 0 * x[:, 0], vectorized=True)]
    levels[:0] = [mf.Model(cheap, vectorized=True, cost=0.01)] if cheap else []
    return PLANE.with_model(mf.FidelityHierarchy(levels))


PLANE = linear(3, 2)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (mf.System([PLANE, constant(-1)]), 1),
        (constant(-1, lambda x: 3 - x[:, 0]), 1),
        (mf.System([PLANE, constant(1, lambda x: 2 - x[:, 1])]), 1.35e-3),
        (mf.System([PLANE, constant(-1, lambda x: -x[:, 1])], "parallel"), 1.35e-3),
    ],
)
def test_a_limit_state_with_one_verdict_outranks_its_cheap_level(problem, truth):
    assert_near(mf.estimate(problem, budget=40, rng=0), truth)


def nearly_certain(column):
    return mf.Problem(mf.Model(lambda x: x[:, column], vectorized=True), PLANE.inputs, below=3.5)


@pytest.mark.parametrize(
    ("problem", "survival"),
    [
        (nearly_certain(0), stats.norm.sf(3.5)),
        (mf.System([nearly_certain(0), nearly_certain(1)], "parallel"), 2 * stats.norm.sf(3.5)),
    ],
)
def test_survival_is_as_accurate_as_a_rare_failure(problem, survival):
    result = mf.estimate(problem, budget=40, rng=0)
    low, high = result.confidence_interval()
    assert result.reliable
    assert 0.95 * survival < 1 - high < survival < 1 - low < 1.05 * survival
    assert result.design_points[0].reliability_index == pytest.approx(-3.5, abs=0.02)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.slow
def test_three_failure_modes_that_hide_in_one_output_are_learnt_as_pieces():
    betas = np.array([4.0, 4.2, 4.1])
    problem = margin(lambda x: (betas - x.reshape(-1, 3, 3).sum(axis=2) / np.sqrt(3)).min(axis=1), 9)
    reliable = [result for result in repeat(mf.estimate, problem, 4, budget=100) if result.reliable]
    assert len(reliable) >= 3
    assert rmse(reliable, stats.norm.sf(betas).sum()) < 0.03


def test_an_output_that_is_constant_but_for_rounding_does_no_harm():
    model = mf.Model(lambda x: (x[0] + x[1], (x[0] + 7.1) - x[0]), outputs=["stress", "mass"])
    problem = mf.Problem(model, mf.Inputs.standard_normal(2), above={"stress": 5, "mass": 10})
    assert mf.estimate(problem, budget=25, rng=0).probability == pytest.approx(2.035e-4, rel=0.02)
