import numpy as np
import pytest
from checks import assert_near, repeat
from hard import rotation
from scipy import stats

import mfrare as mf

INPUTS, AXES, tail = mf.Inputs.standard_normal(12), rotation(12, 6), stats.norm.sf


def component(axis, beta, unit=1.0, cheap_gain=None):
    def level(gain, cost):
        slope = gain * unit * AXES[:, axis]
        return mf.Model(lambda x: x @ slope, gradient=lambda x: 0 * x + slope, vectorized=True, cost=cost)

    levels = [level(1, 1)] if cheap_gain is None else [level(cheap_gain, 1e-3), level(1, 1)]
    return mf.Problem(mf.FidelityHierarchy(levels), INPUTS, **{"above" if unit > 0 else "below": beta * unit})


SERIES = mf.System({"stress": component(0, 4, 1e9), "gap": component(1, 3.7, -1e-6, cheap_gain=0.5)})


@pytest.mark.parametrize("method", [mf.estimate, mf.lais])
def test_series_in_mixed_units_with_a_cheap_level_that_hides_a_component(method):
    result = method(SERIES, rng=0)
    assert_near(result, tail(4) + tail(3.7))
    assert result.levels == ("stress: level 0", "gap: level 0", "gap: level 1")
    assert result.level_costs == (0.5, 5e-4, 0.5)


@pytest.mark.slow
def test_each_components_share():
    share = tail(4) / (tail(4) + tail(3.7))
    assert mf.estimate(SERIES, rng=1).component_shares == pytest.approx(
        {"stress": share, "gap": 1 - share}, abs=0.07
    )


def test_parallel():
    result = mf.estimate(mf.System([component(0, 3, 1e9), component(1, 2)], "parallel"), budget=1000, rng=0)
    assert_near(result, tail(3) * tail(2))
    assert sum(result.component_shares.values()) == pytest.approx(1)


@pytest.mark.slow
def test_no_component_is_skipped_in_silence():
    parts = [component(axis, beta) for axis, beta in enumerate([4, 9, 9, 9, 9, 3.5])]
    blind = [p.with_model(mf.Model(p.hierarchy.finest.function, vectorized=True)) for p in parts]
    for budget in (60, 300):
        (result,) = repeat(mf.estimate, mf.System(blind), 1, budget=budget)
        assert not result.reliable or abs(np.log(result.probability / (tail(4) + tail(3.5)))) < 4 * result.cv
    assert result.reliable


def test_bad_systems():
    with pytest.raises(ValueError, match="share one Inputs"):
        mf.System([component(0, 3), mf.Problem(np.sum, mf.Inputs.standard_normal(12), above=1)])
    with pytest.raises(ValueError, match="single threshold"):
        mf.quantile(SERIES, 1e-3)
