import sys

import numpy as np
import pytest
from cases import REFERENCES, linear
from checks import assert_near

import mfrare as mf
from mfrare.methods.rein import loss
from mfrare.methods.support.training import Schedule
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
@pytest.mark.slow
def test_defaults_work_on_the_papers_problems(name, calls, error):
    result = mf.rein(mf.load_problem(name), rng=0)
    assert_near(result, REFERENCES[name], within=2 * error)
    assert result.cost <= calls


def test_units_do_not_matter():
    tiny = mf.Model(lambda x: 1e-9 * (x**2).sum(axis=1), gradient=lambda x: 2e-9 * x, vectorized=True)
    result = mf.rein(mf.Problem(tiny, mf.Inputs.standard_normal(2), above=1e-9 * 5.6**2), rng=0)
    assert_near(result, REFERENCES["ring"])


@pytest.mark.slow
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


PLAIN = {"training": "plain", "gaussian_share": 0, "layers": 5, "samples": 50, "final_samples": 2000}


def test_the_published_training_finds_both_sides_with_the_flow_alone():
    problem = mf.load_problem("two_sided", dim=10)
    result = mf.rein(problem, rng=0, **PLAIN, gamma=10, annealing=0.9, epochs=600, learning_rate=0.01)
    assert_near(result, REFERENCES["two_sided"], within=0.4)
    assert sum(step.samples for step in result.history) == 50 * (600 - 10) + 2000


def test_alpha_rises_and_gamma_falls_until_the_annealing_ends():
    schedule = Schedule(10, 100, 5, alpha_end=9, gamma_start=5, annealing=0.8, learning_rate=0.1)
    assert [schedule.at(epoch) for epoch in (0, 40, 80, 99)] == [(1, 5), (5, 3), (9, 1), (9, 1)]


def test_the_plain_loss_is_least_at_the_prior_inflated_by_gamma():
    rng = np.random.default_rng(0)
    flow = PlanarFlow.random(8, 1, rng)
    for _ in range(600):
        z = rng.standard_normal((200, 1))
        everything_fails = np.full(len(z), -50.0), np.zeros_like(z)
        flow.descend(loss, (1.0, 4.0, 1.0), z, *everything_fails, rate=0.01)
    assert flow.sample(5000, rng).var() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.5},
        {"gamma": 0},
        {"annealing": 1.5},
        {"learning_rate": 0},
        {"training": "paper"},
        {"gaussian_share": -0.1},
    ],
)
def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mf.rein(linear(), **options)
