"""Each level's probability, and that on a mesh of size zero."""

from dataclasses import replace

import numpy as np
import pytest
from checks import repeat
from engineering import scramble
from matplotlib.figure import Figure
from scipy import stats

import mfrare as mf
from mfrare.multilevel.extrapolation import NoLimitError, UnclearOrderError, differ_by_noise, observed_order
from mfrare.report import page

CELLS = [4, 8, 16]


def meshes(error, cells=CELLS, **options):
    """The output is u₁ plus the mesh's error, which grows with u₂."""

    def level(n):
        def output(x):
            return x[:, 0] + error(np.mean(n), x) * (1 + x[:, 1] / 2)

        return mf.Model(output, vectorized=True, cost=np.mean(n) ** 3)

    hierarchy = mf.FidelityHierarchy.from_grids(level, cells, **options)
    return mf.Problem(hierarchy, mf.Inputs.standard_normal(3), above=4)


def probability(error):
    return stats.norm.sf((4 - error) / np.hypot(1, error / 2))


def second_order(n, x=None):
    return 5 / n**2


def holds(interval, truth):
    return interval[0] <= truth <= interval[1]


@pytest.fixture(scope="module")
def result():
    return mf.estimate(meshes(second_order), budget=20, rng=0)


def test_the_ratios_and_the_limit_come_from_the_calls_that_are_made_anyway(result):
    truths = [probability(second_order(n)) / probability(second_order(16)) for n in CELLS]
    assert result.by_level[0].ratio == pytest.approx(truths[0], rel=0.08)
    assert result.by_level[1].ratio == pytest.approx(truths[1], rel=0.02)
    assert [own.mesh_size for own in result.by_level] == [4, 2, 1]
    assert all(holds(own.ratio_interval, truth) for own, truth in zip(result.by_level, truths, strict=True))
    limit = result.mesh_limit
    assert (limit.order, limit.order_is_observed) == (pytest.approx(2, abs=0.05), True)
    assert limit.probability == pytest.approx(probability(0), rel=0.015)
    assert holds(limit.probability_interval, probability(0))
    assert not holds(limit.ratio_interval, 1)
    plain = mf.FidelityHierarchy([*meshes(second_order).hierarchy])
    without = mf.estimate(meshes(second_order).with_model(plain), budget=20, rng=0)
    assert (without.probability, without.calls, without.mesh_limit) == (
        result.probability,
        result.calls,
        None,
    )


def test_it_is_shown_and_saved(result, tmp_path):
    assert "a finer mesh would help more than a larger budget" in str(result)
    assert "grid convergence index" in page(result, "a plate")
    ax = mf.plots.mesh_convergence(result, Figure().subplots())
    assert ax.containers[-1][0].get_xydata()[0] == pytest.approx([0, result.mesh_limit.probability])
    result.save(tmp_path / "result.json")
    loaded = mf.Result.load(tmp_path / "result.json")
    assert (loaded.by_level, loaded.mesh_limit) == (result.by_level, result.mesh_limit)
    assert result.with_inputs(mf.Inputs([stats.norm(0.1)] * 3)).mesh_limit is None


def test_a_fine_enough_mesh_gets_no_advice():
    result = mf.estimate(meshes(lambda n, x: 0.05 / n**2), budget=10, rng=0)
    assert result.mesh_limit.ratio == pytest.approx(1, abs=0.002)
    assert "finer mesh" not in str(result)


def test_two_meshes_need_their_order():
    assert mf.estimate(meshes(second_order, [4, 16]), budget=10, rng=0).mesh_limit is None
    limit = mf.estimate(meshes(second_order, [8, 16], order=2), budget=10, rng=0).mesh_limit
    assert not limit.order_is_observed
    assert limit.probability == pytest.approx(probability(0), rel=0.02)


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (lambda n, x: (-1) ** int(np.log2(n)) / n, "oscillate"),
        (lambda n, x: 0.05 * np.log(n), "do not converge"),
    ],
)
def test_meshes_that_do_not_converge_give_a_note_and_no_limit(error, reason):
    result = mf.estimate(meshes(error), budget=15, rng=0)
    assert result.mesh_limit is None
    assert any(reason in note for note in result.notes)


@pytest.mark.slow
def test_real_margins_give_the_ratio_where_the_cheapest_level_is_hard_to_emulate():
    def level(ripple, cost):
        def output(x):
            return x[:, 0] + ripple * np.sin(15 * x[:, 1] + 7 * x[:, 2])

        return mf.Model(output, vectorized=True, cost=cost)

    ripples, phases = [0.5, 0.45, 0.42], np.linspace(0, 2 * np.pi, 64, endpoint=False)
    hierarchy = mf.FidelityHierarchy(map(level, ripples, [0.002, 0.05, 1]))
    problem = mf.Problem(hierarchy, mf.Inputs.standard_normal(3), above=4)
    _, middle, finest = stats.norm.sf(4 - np.outer(ripples, np.sin(phases))).mean(axis=1)
    for result in repeat(mf.estimate, problem, 3, budget=30):
        assert result.by_level[1].ratio == pytest.approx(middle / finest, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "cells"), [(1, [4, 8, 16]), (4 / 3, [3, 8, 14]), (2, [2, 5, 9, 20])])
def test_the_order_is_observed_and_the_interval_holds(order, cells):
    def error(n, x=None):
        return 0.3 * (cells[0] / n) ** order * (1 + 0.3 / n)

    truth = probability(0) / probability(error(cells[-1]))
    limits = [own.mesh_limit for own in repeat(mf.estimate, meshes(error, cells), 5, budget=20)]
    assert [own.order for own in limits] == pytest.approx([order] * 5, abs=0.2)
    assert all(holds(own.ratio_interval, truth) and not holds(own.ratio_interval, 1) for own in limits)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_the_noise_of_remeshing_gives_no_limit_or_an_interval_that_holds():
    noisy = meshes(lambda n, x: second_order(n) + 0.3 * scramble(x + n) / n)
    limits = [
        own.mesh_limit for own in repeat(mf.estimate, noisy, 16, budget=20) if own.reliable and own.mesh_limit
    ]
    assert len(limits) > 5
    assert sum(not holds(own.probability_interval, probability(0)) for own in limits) <= 2


@pytest.mark.parametrize(
    ("resolutions", "sizes"),
    [
        ([4, 8], (0.25, 0.125)),
        ([0.5, 0.1], (0.5, 0.1)),
        ([(2, 8), (4, 16)], (0.25, 0.125)),
        (["a", "b"], None),
    ],
)
def test_resolutions_are_counts_or_sizes(resolutions, sizes):
    hierarchy = mf.FidelityHierarchy.from_grids(lambda _: sum, resolutions)
    assert (hierarchy.meshes and hierarchy.meshes.sizes) == sizes
    assert (hierarchy[1:].meshes and hierarchy[1:].meshes.sizes) == (sizes and sizes[1:])
    if sizes is None:
        with pytest.raises(ValueError, match="order needs resolutions"):
            mf.FidelityHierarchy.from_grids(lambda _: sum, resolutions, order=2)


def test_a_budget_is_forecast_from_the_terms_of_the_error(result):
    assert result.budget_for(result.cv) == pytest.approx(result.cost)
    assert 2 * result.cost < result.budget_for(result.cv / 2) <= 4.001 * result.cost
    with pytest.raises(ValueError, match="no error from which"):
        mf.form(meshes(second_order), rng=0).budget_for(0.01)


def test_a_given_order_yields_to_the_observed_one_and_stands_in_for_a_useless_mesh():
    limit = mf.estimate(meshes(lambda n, x: 0.3 / n, order=2), budget=15, rng=0).mesh_limit
    assert (limit.order, limit.probability) == pytest.approx((1, probability(0)), rel=0.03)
    useless = meshes(lambda n, x: second_order(n) if n > 4 else np.nan, order=2)
    limit = mf.estimate(useless, budget=15, rng=0).mesh_limit
    assert not limit.order_is_observed
    assert holds(limit.probability_interval, probability(0))


def test_costs_need_not_rise_with_the_resolution():
    problem = meshes(second_order, [2, 4, 8, 32])
    costs = dict(zip([2, 4, 8, 32], [0.01, 0.021, 0.02, 1], strict=True))
    models = dict(zip(costs, problem.hierarchy, strict=True))
    hierarchy = mf.FidelityHierarchy.from_grids(lambda n: replace(models[n], cost=costs[n]), costs)
    limit = mf.estimate(problem.with_model(hierarchy), budget=10, rng=0).mesh_limit
    assert holds(limit.probability_interval, probability(0))


def test_a_level_that_fails_elsewhere_gets_a_sample_of_its_own():
    cheap = mf.Model(lambda x: x[:, :2] @ [0.8, 0.6], vectorized=True, cost=0.002)
    hierarchy = mf.FidelityHierarchy([cheap, mf.Model(lambda x: x[:, 0], vectorized=True)])
    problem = mf.Problem(hierarchy, mf.Inputs.standard_normal(2), above=4.5)
    for result in repeat(mf.estimate, problem, 2, budget=12):
        assert result.by_level[0].ratio == pytest.approx(1, abs=0.05)


def test_a_level_may_read_a_field_by_its_name():
    field = mf.KarhunenLoeve(np.linspace(0, 1, 9), lambda r: np.exp(-r), terms=3)
    inputs = mf.Inputs({"load": stats.norm(), "soil": field})
    cheap = mf.Model(lambda x: x @ [0.1, 0, 0, 1], reads=["soil", "load"], cost=0, vectorized=True)
    fine = mf.Model(lambda x: x @ [1, 0.1, 0.05, 0], cost=1, vectorized=True)
    result = mf.estimate(mf.Problem(mf.FidelityHierarchy([cheap, fine]), inputs, above=4), budget=12, rng=0)
    assert result.probability == pytest.approx(stats.norm.sf(4 / np.linalg.norm([1, 0.1, 0.05])), rel=0.03)


def test_noise_with_rare_jumps_is_told_from_convergence():
    rng, weights = np.random.default_rng(0), np.ones(200)
    errors = rng.standard_normal((200, 1)) * [16, 4, 1]
    jumps = 10 * rng.standard_normal((200, 3)) * (rng.random((200, 3)) < 0.1) * [16, 4, 1]
    assert not differ_by_noise(errors, weights)
    assert differ_by_noise(errors + jumps, weights)
    assert not differ_by_noise(errors + jumps + [160, 40, 10], weights)


def test_an_unclear_order_differs_from_oscillation():
    below, sizes = np.array([1.0, 1.0, 1.0, 1.0]), [4, 2, 1]
    for above, error in ([0.9, -0.5, 0.4, 0.2], UnclearOrderError), ([-0.5] * 4, NoLimitError):
        with pytest.raises(NoLimitError) as raised:
            observed_order(sizes, np.cumsum([0 * below, below, above], axis=0).T, np.ones(4))
        assert raised.type is error
