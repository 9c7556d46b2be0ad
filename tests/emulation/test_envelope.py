import numpy as np
import pytest

from mfrare.emulation import TrainingSet
from mfrare.emulation.coordinates import standard
from mfrare.emulation.envelope import find_envelope

DIM = 20
U = np.random.default_rng(0).standard_normal((120, DIM))


def skewed(u):
    return np.exp(u / 2)


def envelope_of(margin, count=20):
    steps = 1e-6 * np.eye(DIM)
    gradients = np.array([(margin(u + steps) - margin(u[None])) / 1e-6 for u in U[:count]])
    calls = TrainingSet.none(DIM).with_values(U, margin(U)).with_gradients(U[:count], gradients)
    return find_envelope(calls, [standard, skewed])


def test_the_worst_of_some_sums_is_learnt_exactly_in_the_coordinates_that_are_summed():
    def margin(u):
        return 9 - (skewed(u) - 1.1).cumsum(axis=1)[:, [4, 9, 19]].max(axis=1)

    envelope, fresh = envelope_of(margin), np.random.default_rng(1).standard_normal((200, DIM))
    assert envelope.coordinates is skewed
    assert envelope(fresh) * envelope.spread == pytest.approx(margin(fresh), abs=0.01)
    assert envelope.overlap > 0.4


def test_planes_of_separate_inputs_do_not_overlap():
    assert envelope_of(lambda u: 4 - u[:, :6].max(axis=1), count=12).overlap == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("margin", [lambda u: 4 - u.sum(axis=1), lambda u: 40 - (u**2).sum(axis=1)])
def test_one_plane_or_a_curved_margin_has_none(margin):
    assert envelope_of(margin) is None
