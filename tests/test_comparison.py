from functools import partial

import numpy as np
import pytest
from cases import CASES, linear
from checks import Counting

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
