import numpy as np
import pytest
from scipy import special, stats

from mfrare.sampling.descent import Descent
from mfrare.sampling.splitting import Bottom

DIM = 20


def total(u):
    return -special.log_ndtr(-u).sum(axis=1)


def test_its_weights_give_every_tail_of_a_sum_of_exponentials():
    limit = stats.gamma.isf(1e-5, DIM)
    descent = Descent(lambda u: limit - total(u), DIM, Bottom(0.0), chains=200)
    u, log_weights, places = descent.draw(8192, np.random.default_rng(0))
    weights = np.exp(log_weights) / len(u)
    assert len(u) <= 8192
    assert len(np.unique(places)) == 16
    for probability, within in (0.5, 0.05), (1e-2, 0.12), (1e-5, 0.25):
        beyond = total(u) >= stats.gamma.isf(probability, DIM)
        assert weights @ beyond == pytest.approx(probability, rel=within)
    assert weights[beyond].max() < 0.01 * weights[beyond].sum()


def test_it_ends_though_the_margin_never_reaches_failure():
    descent = Descent(lambda u: 1 + np.exp(-u[:, 0]), 2, Bottom(0.0, np.log(1e-4)), chains=20)
    u, log_weights, _ = descent.draw(2048, np.random.default_rng(0))
    assert np.exp(log_weights).mean() == pytest.approx(1, abs=0.02)
    assert 3 < u[:, 0].max() < 7
