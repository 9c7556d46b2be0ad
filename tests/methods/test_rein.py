import sys

import numpy as np
import pytest
from cases import REFERENCES
from checks import assert_near

import mfrare as mf
from mfrare.sampling.flow import PlanarFlow


def test_the_flows_density_and_score_are_those_of_its_map():
    rng = np.random.default_rng(0)
    flow = PlanarFlow(rng.standard_normal((6, 3)), rng.standard_normal(6))
    for _ in range(30):
        z = rng.standard_normal((20, 3))
        flow.step(z, 5 * np.sin(flow.push(z)[0]), 0.1)
    z, steps = rng.standard_normal((1, 3)), 1e-6 * np.eye(3)
    x, score = flow.push(z)
    jacobian = (flow.push(z + steps)[0] - flow.push(z - steps)[0]) / 2e-6
    assert np.abs(jacobian - np.eye(3)).max() > 0.1
    assert flow.log_ratio(x) == pytest.approx(
        (np.sum(x**2) - np.sum(z**2)) / 2 - np.log(np.linalg.det(jacobian))
    )
    assert (flow.log_ratio(x + steps) - flow.log_ratio(x - steps)) / 2e-6 - x[0] == pytest.approx(
        score[0], rel=1e-4
    )


@pytest.mark.parametrize(
    ("name", "calls", "error"),
    [
        ("ring", 84_000, 0.046),
        ("two_sided", 305_000, 0.12),
        ("nonlinear", 305_000, 0.12),
        ("shear_frame", 305_000, 0.064),
    ],
)
def test_defaults_work_on_the_papers_problems(name, calls, error):
    result = mf.rein(mf.load_problem(name), rng=0)
    assert_near(result, REFERENCES[name])
    assert result.cv < error
    assert result.cost <= calls


def test_units_do_not_matter():
    tiny = mf.Model(lambda x: 1e-9 * (x**2).sum(axis=1), gradient=lambda x: 2e-9 * x, vectorized=True)
    result = mf.rein(mf.Problem(tiny, mf.Inputs.standard_normal(2), above=1e-9 * 5.6**2), rng=0)
    assert_near(result, REFERENCES["ring"])
    assert result.cv < 0.046


def test_a_hierarchy_trains_on_its_cheap_levels():
    result = mf.rein(mf.load_problem("diffusion"), rng=0, epochs=500)
    assert_near(result, REFERENCES["diffusion"])
    assert result.gradient_calls[-1] < result.gradient_calls[0] / 10


def test_a_misleading_level_is_trained_over():
    ring = mf.load_problem("ring")
    wrong = mf.Model(lambda x: 30 + x[:, 0], vectorized=True)
    result = mf.rein(ring.with_model(mf.FidelityHierarchy([wrong, ring.hierarchy.finest])), rng=0)
    assert_near(result, REFERENCES["ring"])
    assert "trained anew" in result.notes[0]


def test_without_optax_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "optax", None)
    with pytest.raises(ImportError, match="pip install"):
        mf.rein(mf.load_problem("ring"))
