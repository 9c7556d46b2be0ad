"""The probability against the value of one input."""

import json
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from questions_cases import SHAKING, shaking_probabilities
from scipy import stats

import mfrare as mf
from mfrare.report import page

VALUES = np.linspace(0.2, 1.5, 14)


@pytest.fixture(scope="module")
def curve():
    return mf.fragility(SHAKING, "a", VALUES, budget=40, rng=0)


def test_the_curve_and_its_lognormal_fit(curve):
    assert curve.probabilities == pytest.approx(shaking_probabilities(VALUES), rel=0.03)
    assert curve.cost == 40
    median, dispersion = 1.2 ** (1 / 1.1), np.hypot(0.3, 0.25) / 1.1
    assert (curve.median, curve.dispersion) == pytest.approx((median, dispersion), rel=0.005)
    assert curve.fit.median_interval[0] < median < curve.fit.median_interval[1]
    assert curve.fit.error < 0.03


def test_the_integral_over_a_hazard(curve):
    total = curve.integrated(stats.lognorm(0.2, scale=0.5))
    truth = stats.norm.cdf(np.log(0.5**1.1 / 1.2) / np.linalg.norm([0.3, 0.25, 1.1 * 0.2]))
    assert 0.95 * truth < total.interval[0] < truth < total.interval[1] < 1.05 * truth
    with pytest.warns(mf.UnreliableEstimateWarning, match="wider range of a"):
        assert curve.integrated(stats.lognorm(0.2, scale=0.1)).interval[0] < 1e-9


def test_it_can_be_shown_and_filed(curve):
    assert "dispersion" in repr(curve)
    assert json.loads(json.dumps(curve.to_dict(), allow_nan=False))["fit"]["median"] == curve.median
    assert len(mf.plots.fragility(curve, Figure().subplots()).lines) == 2
    html = page(curve, "<b>")
    assert html.count("<img") == 2
    assert "<h1>Failure probability of &lt;b&gt;" in html


def test_a_parent_of_other_inputs_and_a_curve_that_is_not_lognormal():
    called = []

    def load(x):
        called.append(x[0])
        return x[1]

    inputs = mf.Inputs(
        {
            "height": stats.norm(),
            "period": mf.Conditional(lambda height: stats.norm(height, 1), given="height"),
        }
    )
    found = mf.fragility(mf.Problem(load, inputs, above=5), "height", [1, 3, 6], budget=30, rng=0)
    assert found.probabilities == pytest.approx(stats.norm.sf([4, 2, -1]), rel=0.03)
    assert 1 - 1e-3 < min(called) < max(called) < 6 + 1e-3
    assert found.fit.error > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_a_steep_curve_in_a_wide_range():
    capacity, values = stats.lognorm(0.03, scale=1.1), np.array([0.9, 1, 1.1, 1.15, 20])
    problem = mf.Problem(lambda x: x[1] / x[0], mf.Inputs({"capacity": capacity, "load": 1}), above=1)
    found = mf.fragility(problem, "load", values, budget=30, rng=0)
    assert found.probabilities[1:] == pytest.approx(capacity.cdf(values[1:]), rel=0.03)
    assert found.integrated(stats.norm(20, 2)).interval[0] > 0.98


@pytest.mark.slow
def test_a_curve_may_begin_where_failure_is_impossible():
    capacity, values = stats.lognorm(0.13, scale=400), np.array([0, 200, 300, 400, 800])
    problem = mf.Problem(lambda x: x[1] / x[0], mf.Inputs({"capacity": capacity, "load": 1}), above=1)
    found = mf.fragility(problem, "load", values, target_cv=0.05, budget=200, rng=0)
    assert found.reliable
    assert found.cost < 100
    assert found.probabilities[1:] == pytest.approx(capacity.cdf(values[1:]), rel=0.1)
    assert found.confidence_band()[1][0] == 1e-12
    truth = stats.norm.cdf(np.log(100 / 400) / np.hypot(0.13, 0.25))
    low, high = found.integrated(stats.lognorm(0.25, scale=100)).interval
    assert 0.8 * truth < low < truth < high < 1.2 * truth


@pytest.mark.slow
def test_it_learns_from_a_store(tmp_path):
    options = {"store": tmp_path / "calls.db", "rng": 0}
    mf.fragility(SHAKING, "a", VALUES, budget=40, **options)
    again = mf.fragility(SHAKING, "a", [0.3, 1], budget=0, runs="store", **options)
    assert again.probabilities == pytest.approx(shaking_probabilities(again.values), rel=0.03)


@pytest.mark.slow
def test_the_band_holds():
    def bent(x):
        return x[0] + x[2] - 0.15 * x[1] ** 2

    problem, values = mf.Problem(bent, mf.Inputs.standard_normal(3), above=4), np.array([-0.5, 0.7, 2.1, 3])
    scores, weights = np.polynomial.hermite_e.hermegauss(60)
    truths = stats.norm.sf(4 - values[:, None] + 0.15 * scores**2) @ weights / weights.sum()
    with warnings.catch_warnings(action="ignore", category=mf.UnreliableEstimateWarning):
        bands = np.array(
            [mf.fragility(problem, "x3", values, budget=35, rng=s).confidence_band() for s in range(4)]
        )
    low, high = bands.swapaxes(0, 1)
    assert np.mean((low < truths) & (truths < high)) > 0.8
    assert np.mean((low < 1.2 * truths) & (1.2 * truths < high)) < 0.3


@pytest.mark.parametrize(
    ("inputs", "name", "values", "words"),
    [
        (mf.Inputs.standard_normal(2), "x9", [0, 1], "no input 'x9'"),
        (mf.Inputs.standard_normal(2), "x1", [1, 1], "two different"),
        (mf.Inputs([stats.poisson(3), stats.norm()]), "x1", [0, 1], "discrete"),
        (mf.Inputs([stats.norm()] * 2, correlation={("x1", "x2"): 0.5}), "x1", [0, 1], "depends on other"),
    ],
)
def test_bad_arguments_are_refused(inputs, name, values, words):
    with pytest.raises(ValueError, match=words):
        mf.fragility(mf.Problem(sum, inputs, above=3), name, values, budget=20)
