import numpy as np
import pytest
from cases import CASES, linear, margin
from checks import errors, repeat
from scipy import stats

import mfrare as mf


@pytest.mark.parametrize("name", ["units", "correlated", "likely", "unequal sides", "exponential"])
def test_exact_on_flat_boundaries(name):
    assert mf.sorm(CASES[name][0], rng=0).probability == pytest.approx(CASES[name][1], rel=3e-3, abs=0)


def test_two_curved_regions():
    result = mf.sorm(CASES["product"][0], rng=0)
    assert result.probability == pytest.approx(4.419e-5, rel=0.02)
    assert [point.share for point in result.design_points] == pytest.approx([0.5, 0.5], abs=0.01)


def test_the_papers_formula_on_the_quadratic():
    result = mf.sorm(mf.load_problem("quadratic"), rng=0, formula="asymptotic")
    assert result.probability == pytest.approx(stats.norm.pdf(4) / 4 / np.sqrt(21), rel=1e-3)
    assert result.gradient_calls[0] < 15


def test_the_trace_accounts_for_a_slowly_decaying_spectrum():
    results = repeat(mf.sorm, mf.load_problem("diffusion"), 10)
    assert np.abs(errors(results, 1.681e-4)).max() < 0.05
    assert max(result.gradient_calls[-1] for result in results) < 100


@pytest.mark.parametrize("cheap_bend", [None, 0.0, -1.0])
def test_a_thousand_small_curvatures_and_a_large_one_whatever_the_cheap_level_says(cheap_bend):
    bends = np.append([0, 0.15], np.full(998, 2e-4))

    def level(scale):
        return mf.Model(
            lambda x: 4 - x[:, 0] - scale * x**2 @ bends / 2,
            gradient=lambda x: -np.eye(1, 1000) - scale * x * bends,
            vectorized=True,
        )

    levels = [level(1)] if cheap_bend is None else [level(cheap_bend), level(1)]
    problem = linear(4, 1000).with_model(mf.FidelityHierarchy(levels))
    exact = stats.norm.pdf(4) / 4 / np.sqrt(np.prod(1 - 4 * bends))
    assert mf.sorm(problem, rng=0, formula="asymptotic").probability == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize(
    ("problem", "starts"),
    [(mf.load_problem("ring"), 12), (margin(lambda x: 3 - x[:, 0] - 0.3 * x[:, 1] ** 2, 2), 1)],
)
def test_a_violated_second_order_condition_is_an_error(problem, starts):
    with pytest.raises(mf.ConvergenceError, match="second-order condition"):
        mf.sorm(problem, rng=0, starts=starts)
