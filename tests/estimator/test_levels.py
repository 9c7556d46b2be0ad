import dataclasses
import sys

import numpy as np
import pytest
from cases import REFERENCES
from checks import Counting, assert_covers, assert_near, assert_unbiased, repeat, rmse
from engineering import ENGINEERING, problem, scramble
from scipy import stats

import mfrare as mf

PHASES = np.linspace(0, 2 * np.pi, 2000, endpoint=False)


def ripple(x):
    """Detail that no emulator learns, and that is as good as independent of the first input."""
    return 0.3 * np.sin(300 * x[:, 1])


def rough(x, h=0.0):
    return 3.5 - x[:, 0] + ripple(x) + h * (1 + 0.5 * np.cos(x[:, 2:].sum(axis=1)))


def rough_probability(threshold=0.0):
    return stats.norm.sf(3.5 - threshold + 0.3 * np.sin(PHASES)).mean()


def meshes(dim=6, wrap=lambda function: function):
    cheap = [(wrap(lambda x, h=h: rough(x, h)), cost) for h, cost in ((0.5, 0.004), (0.1, 0.06))]
    return problem([stats.norm()] * dim, wrap(rough), *cheap)


def test_cheap_levels_give_what_the_finest_alone_cannot_and_every_call_is_counted():
    counted = meshes(wrap=Counting)
    result = mf.estimate(counted, budget=20, rng=0)
    assert_near(result, rough_probability(), within=0.15)
    assert result.calls == tuple(level.function.points for level in counted.hierarchy)
    assert 19 < result.cost <= 20
    assert result.calls[0] > 1000
    assert result.calls[-1] <= 10
    assert "sampled" in result.level_roles[0]
    assert all(role in str(result) for role in result.level_roles)
    assert mf.estimate(counted.with_model(counted.hierarchy.finest), budget=40, rng=0).cv > 3 * result.cv


@pytest.mark.slow
@pytest.mark.parametrize("budget", [5, 12])
def test_its_intervals_hold_with_a_handful_of_finest_calls(budget):
    results = repeat(mf.estimate, meshes(), 30, budget=budget)
    assert_covers(results, rough_probability(), caution=3)
    with pytest.raises(AssertionError):
        assert_covers([dataclasses.replace(own, cv=own.cv / 5) for own in results], rough_probability())
    if budget > 5:
        assert_unbiased(results, rough_probability())
    else:  # three finest calls leave this gap so unsure that the estimate runs high, and must be flagged
        assert sum(own.reliable for own in results) <= 3


def test_the_least_budget_is_five_with_a_cheap_level_and_twenty_without():
    with pytest.raises(ValueError, match="at least 5 finest"):
        mf.estimate(meshes(), budget=4)
    with pytest.raises(ValueError, match=r"at least 20 finest.*with a cheap level, 5"):
        mf.estimate(meshes().with_model(meshes().hierarchy.finest), budget=10)


def test_two_levels_of_one_cost_that_each_know_one_mode_are_both_used():
    def a(x):
        return x[:, :3].sum(axis=1) / np.sqrt(3)

    def b(x):
        return 3.8 * np.exp(0.9 * (x[:, 3:] @ [1, -1, 1] / np.sqrt(3) - 3.8))

    cheap = (lambda x: 3.7 - 0.9 * a(x), 0.01), (lambda x: 3.8 - 0.9 * b(x), 0.01)
    modes = problem([stats.norm()] * 6, lambda x: 3.8 - np.maximum(a(x), b(x)), *cheap)
    # With the last two seeds, the second level is nearly flat at the first calls.
    for seed in 0, 30007, 30010:
        assert_near(mf.estimate(modes, budget=25, rng=seed), 1.4469e-4, within=0.05)


@pytest.mark.parametrize(("noise", "stood_on"), [(0.001, True), (1.0, False)])
def test_a_cheap_level_that_jumps_between_close_points_gives_hints_only(noise, stood_on):
    def fine(x):
        return rough(x) - ripple(x)

    remeshed = problem([stats.norm()] * 6, fine, (lambda x: fine(x) + noise * scramble(x), 0.05))
    for result in repeat(mf.estimate, remeshed, 3, budget=12):
        assert ("hints" not in result.level_roles[0]) == stood_on


def test_a_cheap_level_finds_a_region_that_few_finest_calls_would_miss():
    def steep(x):
        return np.minimum(3.7 - x[:, 0], 20 * (3.7 - x[:, 1:].sum(axis=1) / 3))

    hidden = problem([stats.norm()] * 10, steep, (lambda x: 0.9 * steep(x) + 0.1, 1e-3))
    for result in repeat(mf.estimate, hidden, 2, budget=12):
        assert_near(result, 2 * stats.norm.sf(3.7), within=0.15)


def test_many_levels_close_together_and_one_too_dear():
    costs = [0.004 * 1.6**i for i in range(7)] + [0.9]
    cheap = [(lambda x, h=0.3 / 1.4**i: rough(x, h), cost) for i, cost in enumerate(costs)]
    result = mf.estimate(problem([stats.norm()] * 4, rough, *cheap), budget=25, rng=0)
    assert_near(result, rough_probability(), within=0.15)
    assert (all(result.calls[:7]), result.calls[7]) == (True, 0)
    assert "too dear" in result.level_roles[7]


def test_a_free_level_may_read_only_some_inputs():
    def table(x):
        assert x.shape[1] == 2
        return 3.8 - x[:, 1] + 0.3 * np.sin(300 * x[:, 0])

    alone = problem([stats.norm()] * 5, lambda x: 3.5 - x[:, 0] + ripple(x) + 0.01 * x[:, 4])
    cheap = mf.Model(table, reads=["x2", "x1"], cost=0, vectorized=True)
    result = mf.estimate(alone.with_model(mf.FidelityHierarchy([cheap, *alone.hierarchy])), budget=15, rng=0)
    assert_near(result, rough_probability(), within=0.06)


def test_a_cheap_level_that_breaks_here_and_there_still_helps():
    def cheap(x):
        return np.where(np.sin(77 * x[:, 2]) > 0.95, np.nan, rough(x, 0.1))

    result = mf.estimate(problem([stats.norm()] * 3, rough, (cheap, 0.002)), budget=40, rng=0)
    assert_near(result, rough_probability(), within=0.15)


def test_a_larger_budget_repeats_no_stored_call_of_any_level(tmp_path):
    counted = problem(
        [stats.norm()] * 4, rough, (lambda x: rough(x, 0.3), 0.01), (lambda x: rough(x, 0.1), 0.1)
    )
    first, second = (mf.estimate(counted, budget=n, rng=0, store=tmp_path / "calls.db") for n in (12, 20))
    assert np.greater_equal(second.reused_calls, first.calls).all()
    assert second == mf.estimate(counted, budget=20, rng=0)


@pytest.mark.slow
def test_a_cheap_level_may_be_a_program_run_in_parallel_with_a_store(tmp_path):
    inputs = mf.Inputs.standard_normal(2)
    program = [sys.executable, "-S", "-c", "print(1.1 * {x1} + 0.2)"]
    cheap = mf.Model.from_command(program, ["x1"], reads=["x1"], cost=0.05)
    plane = mf.Problem(mf.FidelityHierarchy([cheap, mf.Model(lambda x: x[0])]), inputs, above=3)
    first, again = (
        mf.estimate(plane, budget=12, rng=0, n_jobs=n, store=tmp_path / "calls.db") for n in (2, 1)
    )
    assert_near(first, stats.norm.sf(3), within=0.05)
    assert (again, again.reused_calls) == (first, first.calls)


def test_a_target_is_met_for_a_few_finest_calls():
    results = repeat(mf.estimate, meshes(), 3, target_cv=0.05)
    for result in results:
        assert_near(result, rough_probability(), within=0.12)
    assert np.median([result.cost for result in results]) < 40


def test_named_outputs_have_gaps_of_their_own():
    def level(h, cost):
        def outputs(x):
            return rough(x, h), 3.6 - x[:, 2] - 2 * h

        return mf.Model(outputs, outputs=["a", "b"], vectorized=True, cost=cost)

    both = mf.Problem(
        mf.FidelityHierarchy([level(0.1, 0.003), level(0, 1)]), mf.Inputs.standard_normal(3), below=0
    )
    result, truths = mf.estimate(both, budget=25, rng=0), np.array([rough_probability(), stats.norm.sf(3.6)])
    assert_near(result, truths.sum(), within=0.1)
    assert [*result.output_shares.values()] == pytest.approx(truths / truths.sum(), abs=0.1)


@pytest.mark.parametrize("coarse_steps", [40, 10])
def test_a_history_is_served_whether_or_not_the_levels_have_the_same_steps(coarse_steps):
    def level(steps, gain, cost):
        angles = np.linspace(0, np.pi / 2, steps)
        waves = gain * np.array([np.cos(angles), np.sin(angles)])
        return mf.Model(lambda x: x @ waves, outputs=steps, vectorized=True, cost=cost)

    levels = mf.FidelityHierarchy([level(coarse_steps, 0.9, 0.01), level(40, 1, 1)])
    result = mf.estimate(mf.Problem(levels, mf.Inputs.standard_normal(2), above=4), budget=15, rng=0)
    assert_near(result, np.exp(-8) / 4 + stats.norm.sf(4), within=0.05)
    assert len(result.output_shares) > 20
    assert result.emulator([[4, 0]])[0, :3] == pytest.approx(levels.finest([[4, 0]])[0, :3], rel=0.02)


def test_a_system_uses_the_cheap_levels_of_the_one_solver_that_has_them():
    first = meshes()
    second = mf.Problem(mf.Model(lambda x: x[0], reads=["x6"]), first.inputs, above=3.6)
    result = mf.estimate(mf.System([first, second]), budget=40, rng=0)
    assert_near(result, rough_probability() + stats.norm.sf(3.6), within=0.1)
    assert result.calls[0] > 1000


@pytest.mark.slow
def test_curves_and_quantiles_use_them():
    thresholds = [-1, -0.5, 0, 0.5]
    curve = mf.exceedance_curve(meshes(), thresholds, budget=40, rng=0)
    assert curve.probabilities == pytest.approx([*map(rough_probability, thresholds)], rel=0.15)
    found = [mf.quantile(meshes(), rough_probability(-0.7), budget=20, rng=seed) for seed in range(3)]
    assert np.sqrt(np.mean([(own.threshold + 0.7) ** 2 for own in found])) < 0.03
    assert all(own.reliable and own.calls[0] > 1000 for own in (curve, *found))


@pytest.mark.slow
def test_a_design_uses_them():
    def make(size):
        return meshes().with_threshold(-size)

    found = mf.design(make, lambda size: size, {"size": (-1, 2)}, rough_probability(-0.5), budget=40, rng=0)
    assert found.result.reliable
    assert 0.49 < found.objective < 0.56
    assert found.result.calls[0] > 1000


def test_survival_is_learnt_from_them_too():
    likely = meshes()
    result = mf.estimate(mf.Problem(likely.hierarchy, likely.inputs, above=0), budget=20, rng=0)
    assert 1 - result.probability == pytest.approx(rough_probability(), rel=0.12)


def test_the_progress_display_counts_each_level(capsys):
    result = mf.estimate(ENGINEERING["borehole"][0], budget=6, rng=0, progress=True)
    assert "({} + {} by level)".format(*result.calls) in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("name", "error"), [("darcy", 0.12), ("thermal_block", 0.15)])
def test_the_built_in_meshes_at_a_budget_of_25(name, error):
    assert rmse(repeat(mf.estimate, mf.load_problem(name), 3, budget=25), REFERENCES[name]) < error


def plane(x):
    return 3.5 - x.sum(axis=1) / np.sqrt(3)


def over_a_cheap_plane(finest, cheap=lambda x: 0.9 * plane(x) + 0.1):
    return problem([stats.norm()] * 3, finest, (cheap, 0.01))


def test_a_finest_level_that_is_infinitely_safe_at_the_median():
    result = mf.estimate(
        over_a_cheap_plane(lambda x: np.where(plane(x) > 2.5, np.inf, plane(x))), budget=40, rng=0
    )
    assert_near(result, stats.norm.sf(3.5), within=0.1)


def test_a_cheap_level_s_false_alarm_is_not_followed_up_again_and_again():
    called = []

    def finest(x):
        called.extend(map(tuple, x))
        return np.where(x[:, 0] < -4, np.nan, plane(x))

    mf.estimate(over_a_cheap_plane(finest, lambda x: np.where(x[:, 0] < -4, -1, plane(x))), budget=40, rng=0)
    assert len(set(called)) >= len(called) - 1  # one may be a test for noise


def test_earlier_finest_runs_show_the_gap():
    tilted = over_a_cheap_plane(plane, lambda x: plane(x) + 0.1 * x[:, 2])
    runs = mf.surrogates.Samples.from_model(tilted.hierarchy.finest, 2 * tilted.inputs.sample(60, rng=0))
    assert_near(mf.estimate(tilted, budget=5, runs=runs, rng=0), stats.norm.sf(3.5), within=0.02)


def test_a_cheap_level_that_disagrees_at_the_median_does_not_hide_that_failure_is_likely():
    result = mf.estimate(over_a_cheap_plane(lambda x: -plane(x), lambda x: 6 - plane(x)), budget=25, rng=0)
    assert 1 - result.probability == pytest.approx(stats.norm.sf(3.5), rel=0.05)
