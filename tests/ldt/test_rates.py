import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfrare as mf
from mfrare import rates

ALPHA = np.array([2.0, 5e-4])
EXPONENTIAL = rates.ExponentialRate(ALPHA)
NUMERICAL = rates.LegendreRate(lambda eta: -np.log1p(-eta / ALPHA).sum(), 2)


@given(st.lists(st.floats(0.02, 60), min_size=2, max_size=2))
def test_the_numerical_legendre_transform_matches_the_closed_form(scaled):
    theta = scaled / ALPHA
    assert NUMERICAL(theta) == pytest.approx(EXPONENTIAL(theta), abs=1e-6)
    assert NUMERICAL.gradient(theta) / ALPHA == pytest.approx(
        EXPONENTIAL.gradient(theta) / ALPHA, rel=1e-4, abs=1e-5
    )


def test_rates_are_infinite_off_the_support():
    assert EXPONENTIAL([-1, 1]) == NUMERICAL([-1, 1]) == np.inf
    poisson = rates.LegendreRate(lambda eta: 2 * np.expm1(eta), 1, gradient=lambda eta: 2 * np.exp(eta))
    assert poisson([9]) == pytest.approx(9 * np.log(4.5) - 7)
    with pytest.raises(ValueError, match="0 at η = 0"):
        rates.LegendreRate(np.exp, 1)


@pytest.mark.parametrize("rate", [EXPONENTIAL, NUMERICAL])
@pytest.mark.parametrize(
    ("event", "each"), [({"above": 60}, 30), ({"below": 0.2}, 0.1), ({"multiplier": 0.9}, 10)]
)
def test_optimiser_for_a_sum_of_exponentials(rate, event, each):
    optimum = rates.optimise(lambda theta: theta @ ALPHA, rate, **event)
    assert optimum.point * ALPHA == pytest.approx([each, each], rel=1e-3)
    assert optimum.rate == pytest.approx(2 * (each - 1 - np.log(each)), rel=1e-3)
    assert optimum.multiplier == pytest.approx(1 - 1 / each, rel=1e-3)


def test_optimiser_for_a_gaussian_vector_on_a_hierarchy():
    problem = mf.load_problem("heat")
    optimum = rates.optimise(problem.hierarchy, rates.GaussianRate([1, 1], 0.1 * np.eye(2)), below=0.75)
    (point,) = mf.form(problem, rng=0).design_points
    assert optimum.point == pytest.approx(point.physical, abs=1e-3)
    assert optimum.rate == pytest.approx(point.reliability_index**2 / 2, rel=1e-4)
    assert all(optimum.gradient_calls)


def test_optimiser_for_a_field():
    field = mf.KarhunenLoeve(np.linspace(0, 1, 40), lambda r: np.exp(-r), 10, mean=1.0)
    rate = rates.FieldRate(field)
    optimum = rates.optimise(np.mean, rate, above=4)
    assert optimum.rate == pytest.approx(9 / 2 / np.sum(field.modes.mean(axis=1) ** 2))
    assert rate(optimum.point) == pytest.approx(optimum.rate)
    assert rate(np.arange(40) % 2) == np.inf
