import numpy as np
import pytest
from checks import Counting
from questions_cases import DEFLECTION, deflection_probabilities
from scipy import stats

import mfrare as mf

pytestmark = pytest.mark.filterwarnings("error::mfrare.UnreliableEstimateWarning")


def of_sum(function, **threshold):
    """A function of a standard normal variable that lies along no axis."""
    model = mf.Model(lambda x: function(x.sum(axis=1) / 3**0.5), vectorized=True)
    return mf.Problem(model, mf.Inputs.standard_normal(3), **(threshold or {"above": 1e3}))


@pytest.mark.slow
def test_the_truss_has_its_curve_and_its_quantile():
    thresholds = np.linspace(0.11, 0.168, 9)
    curve, truth = (
        mf.exceedance_curve(DEFLECTION, thresholds, budget=150, rng=0),
        deflection_probabilities(thresholds),
    )
    low, high = curve.confidence_band()
    assert curve.probabilities == pytest.approx(truth, rel=0.05)
    assert (high < 1.15 * low).all()
    # Each interval is its own threshold's, so this level has all nine hold together in 95% of runs.
    low, high = curve.confidence_band(1 - 0.05 / len(thresholds))
    assert ((low < truth) & (truth < high)).all()
    assert (curve.method, curve.cost) == ("estimate", 150)
    found = mf.quantile(DEFLECTION, 1e-6, budget=80, rng=0)
    assert deflection_probabilities([found.threshold]) == pytest.approx(1e-6, rel=0.05)


@pytest.mark.parametrize(
    ("problem", "probability", "truth"),
    [
        (of_sum(np.abs), 1e-6, stats.norm.isf(5e-7)),
        (of_sum(lambda z: z, above=1, below=-1), 1e-5, stats.norm.isf(5e-6)),
        (of_sum(lambda z: 1e-9 * np.exp(z), below=1), 1e-7, 1e-9 * np.exp(stats.norm.ppf(1e-7))),
        (of_sum(lambda z: 1e-15 * z), 1e-4, 1e-15 * stats.norm.isf(1e-4)),
        (of_sum(lambda z: z), 0.9999, stats.norm.isf(0.9999)),
    ],
    ids=["two regions", "band", "tiny and below", "dwarfed by its threshold", "likely"],
)
def test_a_quantile_is_found_wherever_the_problems_own_threshold_lies(problem, probability, truth):
    found = mf.quantile(problem, probability, budget=40, rng=0)
    assert found.threshold == pytest.approx(truth, rel=0.005, abs=0)
    assert found.interval[0] < truth < found.interval[1]


@pytest.mark.slow
def test_the_quantiles_intervals_hold_and_a_tenth_of_their_width_would_not():
    problem = mf.Problem(lambda x: x[0] + np.sin(2 * x[1]) / 3, mf.Inputs.standard_normal(2), above=0)
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    probability = weights @ stats.norm.sf(4 - np.sin(2 * z) / 3) / weights.sum()
    found = [mf.quantile(problem, probability, budget=25, rng=seed) for seed in range(12)]
    errors = np.array([own.threshold - 4 for own in found])
    halves = np.array([np.ptp(own.interval) / 2 for own in found])
    assert np.abs(errors).max() < 0.02
    assert (np.abs(errors) < halves).sum() >= 10 > (np.abs(errors) < halves / 10).sum()


def test_a_curve_keeps_the_order_given_and_counts_an_output_on_the_threshold_as_failing():
    thresholds = np.array([4.1, 2.3, 3.3, 2.3])
    curve = mf.exceedance_curve(of_sum(lambda z: np.round(z, 1)), thresholds, budget=80, rng=0)
    assert curve.probabilities == pytest.approx(stats.norm.sf(thresholds - 0.05), rel=0.06)


@pytest.mark.slow
def test_thresholds_and_probabilities_out_of_reach_are_flagged():
    capped = of_sum(lambda z: np.minimum(z, 3))
    with pytest.warns(mf.UnreliableEstimateWarning, match="At 4: No failure was seen"):
        curve = mf.exceedance_curve(capped, [2, 4], budget=60, rng=0)
    assert curve.probabilities == pytest.approx([stats.norm.sf(2), 0], rel=0.05)
    with pytest.warns(mf.UnreliableEstimateWarning, match="an atom or a bound|the c.o.v. is"):
        assert mf.quantile(capped, 1e-6, budget=30, rng=0).threshold == pytest.approx(3, rel=0.01)
    with pytest.raises(mf.ConvergenceError, match="no more than two values"):
        mf.quantile(of_sum(lambda z: 1.0 * (z > 1)), 1e-3, budget=20, rng=0)


@pytest.mark.parametrize(("ask", "question"), [(mf.quantile, 1e-5), (mf.exceedance_curve, [3, 4])])
def test_a_larger_budget_goes_on_from_the_calls_of_a_smaller_one(ask, question, tmp_path):
    solver = Counting(lambda x: x[:, 0] + x[:, 1] ** 2 / 10)
    model = mf.Model(solver, vectorized=True, name="solver", version="1")
    problem = mf.Problem(model, mf.Inputs.standard_normal(2), above=0)
    for budget in 20, 28:
        assert (
            ask(problem, question, budget=budget, batch=4, rng=0, store=tmp_path / "calls.db").cost == budget
        )
    assert solver.points == 28


def test_monte_carlo_gives_a_curve_with_the_exact_intervals_of_its_counts():
    problem = of_sum(lambda z: z, below=0)
    curve = mf.exceedance_curve(problem, [-2, 1], method="monte_carlo", samples=5000, rng=0)
    single = mf.monte_carlo(problem.with_threshold(-2), samples=5000, rng=0)
    assert curve.probabilities == pytest.approx([single.probability, stats.norm.cdf(1)], rel=0.02)
    assert np.transpose(curve.confidence_band())[0] == pytest.approx(single.confidence_interval())
    with pytest.warns(mf.UnreliableEstimateWarning, match="From -5 on"):
        assert mf.exceedance_curve(problem, [-5], method="monte_carlo", rng=0).confidence_band()[1] < 0.002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 50, "samples": 100}, "leave out method= and samples="),
        ({"budget": 50, "method": "first_order"}, "leave out method="),
        ({"batch": 4}, "no use without budget="),
        ({"budget": 5}, "at least 20"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(options, message):
    for ask, question in (mf.quantile, 0.01), (mf.exceedance_curve, [1]):
        with pytest.raises(ValueError, match=message):
            ask(of_sum(np.abs), question, **options)


def test_a_quantile_rarer_than_the_breakdowns_names_them():
    model = mf.Model(lambda x: x[0] if x[1] > -2.5 else np.nan, on_error="failure")
    with pytest.raises(mf.ConvergenceError, match="broken calls count as failures"):
        mf.quantile(mf.Problem(model, mf.Inputs.standard_normal(2), above=0), 1e-4, budget=40, rng=0)
