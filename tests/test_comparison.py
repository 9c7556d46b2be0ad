from functools import partial

import numpy as np
import pytest
from cases import CASES, linear
from checks import Counting
from scipy import stats

import mfrare as mf


def test_compare_shows_a_level_that_goes_wrong_only_near_failure():
    problem = linear(5)
    saturating = mf.Model(lambda x: np.maximum(6 - x[:, 0], 3), vectorized=True, cost=0.1, name="saturating")
    comparison = mf.FidelityHierarchy([saturating, problem.hierarchy.finest]).compare(problem, rng=0)
    cheap, finest = comparison.levels
    assert (cheap.cost, cheap.bias, cheap.correlation) == pytest.approx((0.1, 1, 1))
    assert cheap.bias_near_failure > 2
    assert cheap.agreement < 0.8
    assert (finest.bias, finest.agreement) == (0, 1)
    assert "saturating" in str(comparison)
    assert comparison.cost > 60 * 1.1


def test_compare_finds_failure_without_a_design_point():
    problem = CASES["poisson"][0]
    assert (problem.hierarchy.compare(problem, rng=0).outputs_near_failure <= 0).mean() > 0.2


def test_profile_returns_a_copy_with_seconds_a_point(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def taking(seconds):
        def function(x):
            clock[0] += seconds
            return np.sum(x, axis=-1)

        return function

    hierarchy = mf.FidelityHierarchy([mf.Model(taking(0.001), vectorized=True), taking(2.0)])
    assert [model.cost for model in hierarchy.profile(linear().inputs)] == pytest.approx([1e-6, 2])
    assert hierarchy.finest.cost is None


@pytest.mark.parametrize("budget", [None, 40])
def test_compare_reports_its_cost_keeps_to_a_budget_and_resumes(budget, tmp_path):
    finest = Counting(lambda x: 4 - x[:, 0])
    cheap = mf.Model(lambda x: 4.2 - x[:, 0], vectorized=True, cost=0.1)
    hierarchy = mf.FidelityHierarchy([cheap, mf.Model(finest, vectorized=True)])
    run = partial(hierarchy.compare, linear(4, 3), budget=budget, store=tmp_path / "calls.db")
    first, again = run(), run()
    assert first.finest_calls == finest.points < first.cost <= (budget or 100)
    assert f"{finest.points} finest calls" in str(again)
    with pytest.raises(ValueError, match="budget must be at least 27"):
        run(budget=25)


def shifted(shift, cost, name):
    return mf.Model(lambda x: 4 + shift - x[:, 0], vectorized=True, cost=cost, name=name)


def test_compare_gives_the_ratio_of_probabilities_where_the_verdicts_agree():
    problem = linear(4, 3)
    levels = [shifted(-0.3, 0.01, "coarse"), shifted(-0.05, 0.1, "medium"), problem.hierarchy.finest]
    comparison = mf.FidelityHierarchy(levels).compare(problem, rng=0)
    truths = stats.norm.sf([3.7, 3.95, 4]) / stats.norm.sf(4)
    assert [own.ratio for own in comparison.levels] == pytest.approx(truths, rel=0.07)
    assert comparison.levels[1].agreement > 0.9
    assert "These levels pay: coarse, medium." in str(comparison)
    assert "coarser than coarse would probably pay" in str(comparison)


def test_compare_names_the_levels_that_do_not_pay():
    problem = linear(4, 3)
    unrelated = mf.Model(lambda x: 4 - x[:, 1], vectorized=True, cost=0.05, name="unrelated")
    levels = [shifted(0.2, 1e-4, "free"), unrelated, shifted(0.01, 0.8, "dear"), problem.hierarchy.finest]
    comparison = mf.FidelityHierarchy(levels).compare(problem, rng=0)
    assert [own.pays for own in comparison.levels] == [True, False, False, True]
    assert all(words in str(comparison) for words in ("too loosely", "costs too much", "would add little"))
