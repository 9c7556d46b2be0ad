import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfrare.multilevel.extrapolation import NoLimitError, Order, extrapolated, observed_order, with_drift

EXACT, SIZE_OF_ERROR = np.random.default_rng(0).standard_normal((2, 8, 1))


def order_of(sizes, errors):
    return observed_order(sizes, EXACT + errors, np.ones(8))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(0.5, 4), st.floats(1.2, 4), st.floats(1.2, 4), st.floats(1e-6, 1e3))
def test_a_power_of_the_size_gives_its_order_and_its_limit_at_any_refinement(order, first, second, unit):
    sizes = unit * np.array([first * second, second, 1])
    errors = (sizes / unit) ** order
    found = order_of(sizes, SIZE_OF_ERROR * errors)
    assert found == pytest.approx([order] * 3, rel=1e-4)
    best, low, high = extrapolated(sizes[1:], np.full(3, errors[2] - errors[1]), found, None)
    assert best == pytest.approx(-1, rel=1e-3)
    assert low < -1 < high


@pytest.mark.parametrize(
    ("errors", "reason"),
    [
        (SIZE_OF_ERROR * [1, -0.5, 0.25], "oscillate"),
        (np.random.default_rng(1).standard_normal((8, 3)), "noise"),
        (SIZE_OF_ERROR * [3, 2, 1], "do not converge yet"),
        (np.zeros(3), "same outputs"),
        (np.where(np.arange(8)[:, None] < 2, [16, 4, 1], np.nan), "only 2 inputs"),
    ],
)
def test_meshes_that_do_not_converge_give_no_order(errors, reason):
    with pytest.raises(NoLimitError, match=reason):
        order_of([4, 2, 1], errors)


def test_the_orders_interval_holds_under_noise():
    rng = np.random.default_rng(2)
    orders = [
        order_of([4, 2, 1], SIZE_OF_ERROR * [16, 4, 1] + rng.normal(0, 0.3, (8, 3))) for _ in range(300)
    ]
    assert 0.9 < np.mean([own.low < 2 < own.high for own in orders]) < 1
    assert np.mean([own.low < 1.6 < own.high for own in orders]) < 0.2


def test_the_interval_widens_for_an_order_that_is_assumed_or_drifts_or_is_suspiciously_high():
    def width(observed, given=None):
        return np.ptp(extrapolated([2, 1], np.ones(3), observed, given)[1:])

    second = Order(2, 2, 2)
    assert width(None, 2) > 3 * width(second)
    assert width(with_drift([4, 2, 1], second, Order(1, 1, 1))) > 2 * width(second)
    assert extrapolated([2, 1], np.ones(3), Order(5, 5, 5), None)[2] > 1 / 3
