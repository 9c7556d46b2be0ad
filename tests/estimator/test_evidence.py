"""Probabilities given a load that was survived, or a measurement."""

import numpy as np
import pytest
from checks import assert_covers, assert_near, repeat
from questions_cases import GIVEN, RESISTANCE
from scipy import stats

import mfrare as mf

INPUTS = mf.Inputs.standard_normal(3)
PROBLEM = mf.Problem(lambda x: x[0] + x[1], INPUTS, above=4)


def given_the_first(value, sd):
    """The exact probability, given a measurement of the first input."""
    share = 1 / (1 + sd**2)
    return stats.norm.sf(4, share * value, np.sqrt(2 - share))


@pytest.mark.parametrize("name", GIVEN)
def test_resistance_and_load(name):
    evidence, truth = GIVEN[name]
    result = mf.estimate(RESISTANCE, given=[evidence], budget=40, rng=0)
    assert_near(result, truth, within=0.03)
    assert "given" in result.event
    assert not result.sensitivities
    with pytest.raises(ValueError, match="given evidence"):
        result.with_inputs(RESISTANCE.inputs)


def test_earlier_runs_with_the_same_seed_are_not_made_again():
    called = []
    problem = mf.Problem(
        mf.Model(lambda x: called.append(tuple(x)) or x[0] + x[1], name="sum", version="1"), INPUTS, above=4
    )
    first = mf.estimate(problem, budget=25, rng=0)
    result = mf.estimate(
        problem, given=[mf.Measured(lambda x: x[0], 1, sd=0.5)], budget=20, runs=first, rng=0
    )
    assert_near(result, given_the_first(1, 0.5), within=0.05)
    assert len(called) - len(set(called)) <= 1  # the median, which the evidence's model has yet to see


def test_evidence_from_the_same_solver_shares_its_runs():
    called = []

    def solver(x):
        called.append(x)
        return x[0] + x[1], np.exp(x[0] / 50)

    model = mf.Model(solver, outputs=["stress", "frequency"])
    reading = mf.Measured(model, np.exp(1 / 50), sd=0.01 * np.exp(0.8 / 50), output="frequency")
    result = mf.estimate(mf.Problem(model, INPUTS, above={"stress": 4}), given=[reading], budget=35, rng=0)
    assert_near(result, given_the_first(1, 0.5), within=0.05)
    assert result.calls == (len(called),) == (35,)


def test_two_measurements_and_a_stored_campaign(tmp_path):
    options = {"store": tmp_path / "calls.db", "rng": 0}
    mf.estimate(PROBLEM, budget=30, **options)
    gauge = mf.Model(lambda x: x[0], reads=["x1"])
    readings = [mf.Measured(gauge, value, sd=0.5) for value in (0.5, 1.5)]
    with pytest.raises(ValueError, match="no earlier runs of evidence"):
        mf.estimate(PROBLEM, given=readings, budget=0, runs="store", **options)
    result = mf.estimate(PROBLEM, given=readings, budget=15, target_cv=0.02, runs="store", **options)
    assert_near(result, given_the_first(1, 0.5 / np.sqrt(2)), within=0.05)


@pytest.mark.slow
def test_the_interval_holds_with_evidence_that_is_hard_to_learn():
    def gauge(x):
        return x[..., 0] + 0.4 * np.sin(2 * x[..., 2])

    first, third = np.meshgrid(*[np.linspace(-7, 7, 701)] * 2)
    points = np.stack([first, 0 * first, third], axis=-1)
    weights = np.exp(-(first**2 + third**2 + ((gauge(points) - 1) / 0.3) ** 2) / 2)
    truth = np.average(stats.norm.sf(4 - first), weights=weights)
    results = repeat(mf.estimate, PROBLEM, 8, given=[mf.Measured(gauge, 1, sd=0.3)], budget=50)
    assert_covers(results, truth, caution=8)
    assert max(abs(own.probability / truth - 1) for own in results) < 0.1
    with pytest.raises(AssertionError):
        assert_covers(results, given_the_first(1, 0.3), caution=8)


@pytest.mark.parametrize(
    "evidence",
    [
        [mf.Measured(lambda x: x[0], 4.5, sd=0.1)],
        [mf.Survived(mf.Problem(lambda x: x[0], INPUTS, above=-3.6))],
        [mf.Measured(lambda x: x[0], 1, sd=0.1), mf.Measured(lambda x: x[0], -1, sd=0.1)],
    ],
)
def test_very_unlikely_evidence_is_named(evidence):
    with pytest.warns(mf.UnreliableEstimateWarning, match="itself very unlikely"):
        mf.estimate(PROBLEM, given=evidence, budget=20, rng=0)


def test_evidence_that_does_not_fit_is_refused():
    def refused(evidence, words, error=ValueError):
        with pytest.raises(error, match=words):
            mf.estimate(PROBLEM, given=evidence)

    refused([PROBLEM], "Survived and Measured", TypeError)
    refused([mf.Measured(mf.Model(lambda x: x, outputs=3), 0, sd=1)], "output=")
    refused([mf.Survived(mf.Problem(sum, mf.Inputs({"wind": stats.norm()}), above=1))], "'wind'")
    refused([mf.Survived(mf.Problem(sum, mf.Inputs([stats.norm(1)]), above=1))], "another distribution")
    with pytest.raises(ValueError, match="sd"):
        mf.Measured(sum, 1, sd=0)
