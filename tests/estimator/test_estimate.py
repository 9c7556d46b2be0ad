import dataclasses

import numpy as np
import pytest
from cases import CASES, CERTAIN, IMPOSSIBLE, REFERENCES, breaks_beyond, linear, margin
from checks import Counting, assert_covers, assert_near, assert_near_unless_flagged, assert_unbiased, repeat
from hard import HARD, rotation
from scipy import stats

import mfrare as mf

tail = stats.norm.sf


@pytest.mark.parametrize(
    ("name", "budget", "limit"),
    [
        ("quadratic", 2000, 0.02),
        ("ring", 2000, 0.03),
        ("two_sided", 2000, 0.03),
        ("nonlinear", 5000, 0.03),
        ("heat", 300, 0.02),
        ("diffusion", 500, 0.02),
    ],
)
@pytest.mark.slow
def test_built_in_problems(name, budget, limit):
    result = mf.estimate(mf.load_problem(name), budget=budget, rng=0)
    assert_near(result, REFERENCES[name])
    assert result.cv < limit
    assert result.cost <= budget


@pytest.mark.parametrize("name", [own for own in [*CASES, *[*HARD][:10]] if own != "weakest_link_20"])
@pytest.mark.slow
def test_awkward_problems_without_gradients(name):
    problem, truth, budget = HARD.get(name) or (*CASES[name], 1000)
    assert_near(mf.estimate(problem, budget=budget, rng=0), truth)


@pytest.mark.slow
def test_the_shear_frame_is_right_or_flagged():
    results = [mf.estimate(mf.load_problem("shear_frame"), budget=5000, rng=seed) for seed in range(4)]
    assert_near_unless_flagged(results, REFERENCES["shear_frame"], within=0.1, most_flagged=2)
    assert np.median([result.cv for result in results if result.reliable]) < 0.04


@pytest.mark.slow
def test_the_weakest_link_is_right_or_flagged():
    problem, truth, budget = HARD["weakest_link_20"]
    results = [mf.estimate(problem, budget=budget, rng=seed) for seed in range(4)]
    # Its interval allows for links that no search has found.
    assert_near_unless_flagged(results, truth, within=0.2, most_flagged=2)


@pytest.mark.slow
def test_no_bias_and_an_honest_interval_where_the_surrogate_stays_imperfect():
    # A ripple too fine to learn, whose mean effect is known.
    problem = margin(lambda x: 3 - x[:, 0] + 0.2 * np.sin(300 * x[:, 1]), 2)
    truth = tail(3 + 0.2 * np.sin(np.linspace(0, 2 * np.pi, 200, endpoint=False))).mean()
    results = repeat(mf.estimate, problem, 50, budget=200)
    assert_unbiased(results, truth)
    assert_covers(results, truth, caution=3)
    with pytest.raises(AssertionError):
        assert_covers([dataclasses.replace(result, cv=result.cv / 3) for result in results], truth)


BAD_LEVELS = {
    "biased": lambda x: np.minimum(4.5 - x[:, 0], 5 + x[:, 0]),
    "constant": lambda x: 1 + 0 * x[:, 0],
    "unrelated": lambda x: 2 - x[:, 1],
    "wrong sign": lambda x: -np.minimum(3.5 - x[:, 0], 3.7 + x[:, 0]),
    "lacks a region": lambda x: 3.5 - x[:, 0],
    "broken": lambda x: np.nan * x[:, 0],
}
UNEQUAL_SIDES = margin(CASES["unequal sides"][0].hierarchy.finest.function, 3)


@pytest.fixture(scope="module")
def without_a_cheap_level():
    return mf.estimate(UNEQUAL_SIDES, budget=200, rng=0)


@pytest.mark.parametrize("kind", BAD_LEVELS)
@pytest.mark.slow
def test_a_bad_cheap_level_does_little_harm(kind, without_a_cheap_level):
    cheap = mf.Model(BAD_LEVELS[kind], vectorized=True, cost=1e-3)
    hierarchy = mf.FidelityHierarchy([cheap, UNEQUAL_SIDES.hierarchy.finest])
    result = mf.estimate(UNEQUAL_SIDES.with_model(hierarchy), budget=200, rng=0)
    assert_near(result, 3.404e-4)
    assert result.cv < 2 * without_a_cheap_level.cv


@pytest.mark.slow
def test_a_good_cheap_level_samples_first_what_cannot_be_emulated():
    def rough(x):
        return 3 - x[:, 0] + 0.3 * np.sin(300 * x[:, 1])

    levels = [
        mf.Model(lambda x: 1.1 * rough(x) + 0.2, vectorized=True, cost=1e-3),
        mf.Model(rough, vectorized=True),
    ]
    alone, helped = (
        mf.estimate(linear(3, 2).with_model(m), budget=300, rng=0)
        for m in (levels[1], mf.FidelityHierarchy(levels))
    )
    assert helped.cv < alone.cv / 2
    assert "sampled" in helped.level_roles[0]


@pytest.mark.slow
def test_a_region_that_the_cheap_level_lacks_is_found_or_flagged():
    axes = rotation(30, 2)
    levels = [
        mf.Model(lambda x: 4 - x @ axes[:, 0], vectorized=True, cost=1e-3),
        mf.Model(lambda x: 4 - (x @ axes).max(axis=1), vectorized=True),
    ]
    for result in repeat(mf.estimate, linear(4, 30).with_model(mf.FidelityHierarchy(levels)), 4, budget=150):
        assert not result.reliable or abs(np.log(result.probability / (2 * tail(4)))) < 5 * result.cv


@pytest.mark.parametrize("on_error", ["failure", "safe"])
@pytest.mark.slow
def test_the_budget_holds_when_batches_break_and_are_repeated(on_error):
    def function(x):
        if (np.abs(x[:, 0] - 3.505) < 0.005).any():
            raise ValueError
        return 3.503 - x[:, 0]

    model = Counting(function)
    results = repeat(mf.estimate, margin(model, 2, on_error=on_error), 6, budget=100)
    assert max(result.cost for result in results) <= 100
    assert sum(result.cost for result in results) == model.points


def test_calls_come_in_batches_and_a_free_level_is_capped():
    sizes, heat = [], mf.load_problem("heat")
    finest = mf.Model(
        lambda x: sizes.append(len(x)) or heat.hierarchy.finest(x), vectorized=True, batch_size=10**4
    )
    free = dataclasses.replace(heat.hierarchy[2], cost=None)
    result = mf.estimate(heat.with_model(mf.FidelityHierarchy([free, finest])), budget=500, rng=0)
    assert sum(size for size in sizes if size >= 16) > 0.9 * sum(sizes)
    assert 0 < result.calls[0] <= 200_000


@pytest.mark.slow
def test_the_extremes():
    assert mf.estimate(CERTAIN, rng=0).probability == 1
    assert_near(mf.estimate(linear(0, 2), budget=200, rng=0), 0.5)
    assert_near(mf.estimate(margin(lambda x: 1.0 * (x[:, 0] < 8)), budget=500, rng=0), tail(8))
    assert_near(
        mf.estimate(mf.load_problem("quadratic", dim=1000), budget=400, rng=0), REFERENCES["quadratic"]
    )
    with pytest.warns(mf.UnreliableEstimateWarning, match="No failure was seen"):
        assert mf.estimate(IMPOSSIBLE, budget=100, rng=0).cost <= 100
    with pytest.raises(mf.ModelError, match="returned NaN"):
        mf.estimate(margin(breaks_beyond), rng=0)


def test_a_small_budget_is_called_small():
    with pytest.warns(mf.UnreliableEstimateWarning, match="budget was too small"):
        mf.estimate(HARD["weakest_link_20"][0], budget=30, rng=0)
    with pytest.raises(ValueError, match="budget must be at least 20"):
        mf.estimate(linear(), budget=5)


@pytest.mark.slow
def test_target_cv():
    problem, truth, _ = HARD["pass_fail_5"]
    loose, tight = (mf.estimate(problem, target_cv=cv, rng=0) for cv in (0.2, 0.007))
    assert tight.cv <= 0.007 < loose.cv <= 0.2
    assert_near(tight, truth)
    with pytest.warns(mf.UnreliableEstimateWarning, match="short of target_cv"):
        mf.estimate(linear(-2.5), budget=300, target_cv=1e-4, rng=0)


def test_units_do_not_matter():
    results = [
        mf.estimate(margin(lambda x, k=k: k * (3 - x[:, 0]), 2), budget=200, rng=0)
        for k in (2.0**-40, 2.0**40)
    ]
    assert results[0].probability == pytest.approx(results[1].probability, rel=1e-6)


def test_target_cv_stops_where_more_calls_would_change_nothing():
    problem = linear(4, 2)
    never = problem.with_model(lambda x: 1.0)
    with_a_constant = mf.estimate(mf.System([problem, never]), target_cv=0.1, budget=600, rng=0)
    assert_near(with_a_constant, tail(4))
    assert with_a_constant.cost < 60
    assert mf.estimate(problem.with_model(lambda x: -1.0), target_cv=0.1, budget=600, rng=0).cost < 60


def test_an_interval_that_no_call_has_checked_is_flagged():
    with pytest.warns(mf.UnreliableEstimateWarning, match="checked on only 0 calls"):
        mf.estimate(linear(3, 2), budget=32, batch=32, rng=0)


def test_too_few_calls_for_so_many_inputs_is_named_as_the_cause():
    with pytest.warns(mf.UnreliableEstimateWarning, match="Among 100 inputs"):
        assert mf.estimate(linear(3, 100), budget=70, rng=0).cost < 10


def test_a_last_fit_that_goes_astray_does_not_flag_a_well_sampled_answer():
    # With this seed, the last two fits double the probability, though no call has surprised those before.
    result = mf.estimate(mf.load_problem("quadratic"), budget=2000, rng=9001)
    assert result.reliable
    assert result.probability == pytest.approx(REFERENCES["quadratic"], rel=0.01)
