import dataclasses

import numpy as np
import pytest
from scipy import stats

import mfrare as mf

INPUTS = mf.Inputs({"E": stats.lognorm(0.1, scale=2e11), "span": 2.0, "F": stats.lognorm(0.25, scale=1e-4)})
MODEL = mf.Model(lambda x: x[2] / x[0], gradient=lambda x: [-x[2] / x[0] ** 2, 0, 1 / x[0]])


def test_a_right_gradient_passes_whatever_the_units():
    assert mf.check_gradient(MODEL, INPUTS, rng=0).error < 1e-7


@pytest.mark.parametrize(("factors", "suspects"), [([1.01, 1, 1], ("E",)), ([1, 1, 0], ("F",))])
def test_a_wrong_entry_is_named(factors, suspects):
    wrong = dataclasses.replace(MODEL, gradient=lambda x: np.multiply(MODEL.gradient(x), factors))
    check = mf.check_gradient(wrong, INPUTS, rng=0)
    assert (bool(check), check.suspects) == (False, suspects)
