import numpy as np
import pytest
from cases import CASES, linear
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, stats

from mfrare.evaluation.evaluator import Evaluator
from mfrare.methods.estimate.budget import Budget
from mfrare.methods.estimate.emulator import Belief
from mfrare.methods.estimate.explore import explore
from mfrare.methods.estimate.gaussian_process import GaussianProcess
from mfrare.methods.estimate.probes import scatter
from mfrare.methods.estimate.proposal import fit_defensive
from mfrare.methods.estimate.rounds import Helper, assisted_round, inclusion_probabilities, systematic_sample
from mfrare.methods.estimate.slopes import Quadratic, Slopes
from mfrare.sampling.gaussian import Gaussian


@given(
    arrays(float, st.integers(1, 40), elements=st.floats(1e-9, 1e3)), st.integers(1, 50), st.integers(0, 99)
)
def test_thinning_draws_the_count_that_it_was_asked_for(need, n, seed):
    inclusion = inclusion_probabilities(need, n)
    assert ((inclusion > 0) & (inclusion <= 1)).all()
    assert inclusion.sum() == pytest.approx(min(n, len(need)))
    assert len(systematic_sample(inclusion, np.argsort(need), np.random.default_rng(seed))) == min(
        n, len(need)
    )


class Fixed:
    """A surrogate that believes failure to begin at `edge`."""

    def __init__(self, edge, sign=1):
        self.edge, self.sign = edge, sign

    def predict(self, u, *corrections):
        return Belief(self.sign * (self.edge - u[:, 0]), np.full(len(u), 0.05))


@pytest.mark.parametrize("helped", [False, True])
@pytest.mark.parametrize("surrogate", [Fixed(3), Fixed(2.7), Fixed(3.4), Fixed(4, -1)])
def test_a_round_is_unbiased_whatever_the_surrogate(surrogate, helped):
    rng, proposal = np.random.default_rng(0), Gaussian(np.array([3.3]), np.eye(1), np.array([0.5]))
    helper = Helper(Evaluator(linear()).finest, Fixed(3.1), 400) if helped else None
    rounds = [
        assisted_round(proposal, surrogate, helper, lambda u, _: 3 - u[:, 0], lambda: 60, 2000, rng)
        for _ in range(300)
    ]
    values = [r.value * np.exp(r.log_unit) for r in rounds]
    assert abs(np.mean(values) - stats.norm.sf(3)) < 3.5 * stats.sem(values)
    assert {len(r.u) for r in rounds} == {60}


@pytest.mark.parametrize("dim", [2, 10, 300])
def test_probes_reach_a_half_space_in_any_dimension(dim):
    probes = scatter(4.0, 2000, dim, np.random.default_rng(0))
    assert (probes.sum(axis=1) / np.sqrt(dim) > 4).mean() > 0.03


def test_exploration_finds_the_region_that_the_slope_leads_away_from():
    evaluator = Evaluator(CASES["slope leads away"][0])
    (survey,) = explore(evaluator.levels, Budget(evaluator, 500, 500), np.random.default_rng(0))
    assert [anchor.u for anchor in survey.regions.leading()] == [pytest.approx([0, 4], abs=0.1)]
    assert evaluator.cost <= 0.35 * 500


def test_gradients_give_back_a_quadratic():
    rng = np.random.default_rng(0)
    factor, slope, u = rng.standard_normal((5, 200)), rng.standard_normal(200), rng.standard_normal((40, 200))
    quadratic = Quadratic(Slopes(None, u, slope + u @ factor.T @ factor))
    new = rng.standard_normal((5, 200))
    assert np.ptp(quadratic(new) - new @ slope - ((new @ factor.T) ** 2).sum(axis=1) / 2) < 1e-2


def test_the_gaussian_process_has_the_right_likelihood_gradient_and_errors():
    rng = np.random.default_rng(0)
    z, extra = rng.standard_normal((80, 2)), rng.standard_normal((80, 3))
    y = np.sin(z[:, 0]) + extra[:, 1]
    process = GaussianProcess(z[:60], [extra[:60]], y[:60])
    at = np.array([0.5, -3, -4, -1, 0.3, 1.0])
    differences = optimize.approx_fprime(at, lambda p: process._misfit(p)[0], 1e-6)
    assert process._misfit(at)[1] == pytest.approx(differences, abs=1e-5)
    assert process.predict(z[60:], [extra[60:]])[0] == pytest.approx(y[60:], abs=0.05)
    assert np.abs(process.residuals).max() < 0.1


def test_the_proposal_keeps_a_region_that_its_points_lack():
    rng, anchors = np.random.default_rng(0), [np.array([4.0, 0]), np.array([0, 4.0])]
    proposal = fit_defensive(
        anchors[0] + 0.01 * rng.standard_normal((50, 2)), np.zeros(50), anchors, np.eye(2), 0.03, rng
    )
    assert (proposal.sample(2000, rng)[:, 1] > 4).mean() > 0.02
