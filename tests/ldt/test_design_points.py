import numpy as np
import pytest
from cases import CASES, IMPOSSIBLE, SQUARE_ROOT, linear, margin
from checks import assert_near
from scipy import stats

import mfrare as mf


@pytest.mark.parametrize(
    ("name", "points"),
    [
        *(
            (name, 1)
            for name in ("exponential", "correlated", "constant", "unused", "units", "likely", "plateau")
        ),
        ("slope leads away", 1),
        ("unequal sides", 2),
    ],
)
def test_form_is_exact_on_flat_boundaries(name, points):
    problem, truth = CASES[name]
    result = mf.form(problem, rng=0)
    assert result.probability == pytest.approx(truth, rel=1e-3)
    assert len(result.design_points) == points
    assert result.reliable


def test_design_points_are_described_in_the_users_terms():
    result = mf.form(CASES["units"][0], rng=0)
    (point,) = result.design_points
    assert point.reliability_index == pytest.approx(4.0801, abs=1e-4)
    assert point.physical[1] / point.physical[0] == pytest.approx(1.5e-7, rel=1e-5)
    assert result.importance == pytest.approx({"E": 0.01 / 0.0725, "F": 0.0625 / 0.0725}, abs=1e-3)
    assert mf.form(CASES["constant"][0], rng=0).importance == {"c": 0, "u": 1}
    assert mf.form(CASES["correlated"][0], rng=0).importance == pytest.approx(
        {"x1": 0.5, "x2": 0.5}, abs=1e-2
    )
    assert mf.form(CASES["likely"][0], rng=0).reliability_index == pytest.approx(-1)
    shares = [point.share for point in mf.form(CASES["unequal sides"][0], rng=0).design_points]
    assert shares == pytest.approx(stats.norm.sf([3.5, 3.7]) / 3.404e-4, rel=1e-3)


def test_zero_gradient_at_the_origin():
    points = mf.form(CASES["product"][0], rng=0).design_points
    assert sorted(point.physical[0] for point in points) == pytest.approx([-(8**0.5), 8**0.5], abs=0.01)


def test_a_saddle_is_dropped_for_the_minima_beside_it():
    points = mf.form(
        margin(lambda x: 3 - x[:, 0] - 0.3 * x[:, 1] ** 2, 2), rng=0, tolerance=1e-3
    ).design_points
    assert [point.physical[0] for point in points] == pytest.approx([1 / 0.6] * 2, abs=0.02)


def test_overlapping_regions_are_not_counted_twice():
    problem = margin(lambda x: 1 - x.max(axis=1), 2)
    assert mf.form(problem, rng=0).probability == pytest.approx(1 - stats.norm.cdf(1) ** 2, rel=1e-3)


def test_the_search_backs_off_from_nan():
    assert mf.form(SQUARE_ROOT, rng=0).reliability_index == pytest.approx(3.75, abs=1e-4)


def test_form_refuses_or_doubts_what_it_cannot_do():
    with pytest.raises(mf.ConvergenceError, match=r"no design point.*sampling method"):
        mf.form(IMPOSSIBLE, rng=0)
    with pytest.raises(ValueError, match="'K' is discrete"):
        mf.form(CASES["poisson"][0])
    with pytest.warns(mf.UnreliableEstimateWarning, match="too thin"):
        mf.form(CASES["thin"][0], rng=0)
    with pytest.warns(mf.UnreliableEstimateWarning, match="more to the failure region"):
        mf.form(mf.load_problem("ring"), rng=0)


def test_cheap_levels_spare_the_finest():
    diffusion = mf.load_problem("diffusion")
    together, alone = (
        mf.form(diffusion, rng=0),
        mf.form(diffusion.with_model(diffusion.hierarchy.finest), rng=0),
    )
    assert together.reliability_index == pytest.approx(3.8561, abs=1e-4)
    assert alone.reliability_index == pytest.approx(3.8561, abs=1e-4)
    assert together.cost < alone.cost / 2


@pytest.mark.parametrize(
    ("cheap", "note"),
    [
        (lambda x: 3 + x[:, 0], "misleads"),
        (lambda x: 3 - x[:, 1], "misleads"),
        (lambda x: 1 + 0 * x[:, 0], "no design point"),
        (lambda x: 1 / 0, "ZeroDivisionError"),
    ],
)
@pytest.mark.parametrize("position", [0, 1])
def test_a_bad_level_is_passed_over_with_a_note(cheap, note, position):
    problem = linear(3, 2)
    levels = [linear(3.2, 2).hierarchy.finest, problem.hierarchy.finest]
    levels.insert(position, mf.Model(cheap, vectorized=True, name="bad"))
    result = mf.lais(problem.with_model(mf.FidelityHierarchy(levels)), rng=0)
    assert_near(result, 1.350e-3)
    assert any(text.startswith("bad") and note in text for text in result.notes)


def test_the_finest_level_finds_a_region_that_the_cheap_one_lacks():
    problem, truth = CASES["unequal sides"]
    hierarchy = mf.FidelityHierarchy([linear(3.5).hierarchy.finest, problem.hierarchy.finest])
    assert mf.form(problem.with_model(hierarchy), rng=0).probability == pytest.approx(truth, rel=1e-3)


def test_curvature_finds_repeated_eigenvalues_and_those_a_cheap_level_lacks():
    problem = CASES["paraboloid"][0]
    flat_first = mf.FidelityHierarchy([linear(3, 4).hierarchy.finest, problem.hierarchy.finest])
    for each in (problem, problem.with_model(flat_first)):
        assert mf.lais(each, rng=0).design_points[0].curvatures == pytest.approx([-6] * 3, rel=0.02)


@pytest.mark.parametrize(("options", "rank"), [({"rank": 4}, 4), ({"epsilon": 0.5}, 1)])
def test_rank_is_given_or_chosen_by_epsilon(options, rank):
    curvatures = mf.lais(mf.load_problem("diffusion"), rng=0, **options).design_points[0].curvatures
    assert curvatures == pytest.approx(np.array([0.0824, 0.0775, 0.0709])[: rank - 1], abs=0.01)
