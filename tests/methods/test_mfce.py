import numpy as np
import pytest
from cases import CASES, REFERENCES, linear, margin
from checks import assert_covers, assert_near, assert_unbiased, repeat, rmse
from scipy import stats

import mfrare as mf

HEAT = mf.load_problem("heat")


def test_heat_needs_one_batch_of_the_finest_level():
    results = repeat(mf.mfce, HEAT, 100)
    assert rmse(results, REFERENCES["heat"]) < 0.12
    assert np.median([result.calls[-1] for result in results]) == 1000
    assert_unbiased(results, REFERENCES["heat"])
    assert_covers(results, REFERENCES["heat"])


def test_history_and_the_single_level_method():
    history = mf.mfce(HEAT, rng=0).history
    thresholds = [step.threshold for step in history if step.level == 0]
    assert thresholds == sorted(thresholds, reverse=True)
    assert thresholds[0] > thresholds[-1] == 0.75
    assert {step.level for step in history} == set(range(6))
    single = mf.cross_entropy(HEAT, rng=0)
    assert single.calls[:-1] == (0,) * 5
    assert_near(single, REFERENCES["heat"])


def test_negative_control_the_papers_floor_lets_the_proposal_collapse():
    assert rmse(repeat(mf.cross_entropy, HEAT, 20, variance_floor=1e-3), REFERENCES["heat"]) > 0.3


def test_many_inputs_do_not_collapse_the_proposal():
    assert_near(mf.mfce(mf.load_problem("diffusion"), rng=0), REFERENCES["diffusion"])


@pytest.mark.parametrize("family", ["lognormal", "gamma", {"a": "gamma"}, {"a": "lognormal", "b": "gamma"}])
def test_physical_families(family):
    inputs = mf.Inputs({"a": stats.gamma(4, scale=1e3), "c": 1.0, "b": stats.gamma(6, scale=1e3)})
    results = repeat(mf.mfce, margin(lambda x: 28e3 - x[:, 0] - x[:, 2], inputs), 40, family=family)
    assert_unbiased(results, stats.gamma(10).sf(28))


@pytest.mark.parametrize("marginal", [stats.norm(1, 1), stats.uniform(1, 1), stats.poisson(500)])
def test_a_family_that_would_not_cover_the_input_is_refused(marginal):
    with pytest.raises(ValueError, match="'gamma' needs a continuous, positive input"):
        mf.mfce(margin(lambda x: x[:, 0], mf.Inputs([marginal])), family="gamma")


@pytest.mark.parametrize(
    "cheap",
    [lambda x: 3 + x[:, 0], lambda x: 8 - x[:, 0], lambda x: 1 + 0 * x[:, 0], lambda x: np.exp(x[:, 1])],
)
def test_a_bad_level_costs_calls_but_not_correctness(cheap):
    problem = linear(3, 2)
    hierarchy = mf.FidelityHierarchy([mf.Model(cheap, vectorized=True), problem.hierarchy.finest])
    results = repeat(mf.mfce, problem.with_model(hierarchy), 30)
    assert_covers([result for result in results if result.reliable], 1.350e-3)
    assert np.mean([result.reliable for result in results]) > 0.8


def test_a_missed_region_on_an_axis_is_reported():
    with pytest.warns(mf.UnreliableEstimateWarning, match="another failure region"):
        mf.mfce(CASES["slope leads away"][0], rng=0)
