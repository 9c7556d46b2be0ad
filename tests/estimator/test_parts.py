from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mfrare.emulation import Prediction
from mfrare.estimator.acquisition.probes import least_known
from mfrare.estimator.probability.difference import Phase, whole
from mfrare.estimator.probability.error import Error
from mfrare.estimator.probability.importance_sample import ImportanceSample
from mfrare.estimator.probability.pooling import DifferenceEstimate, pooled
from mfrare.sampling.defensive import fit_defensive
from mfrare.sampling.thinning import inclusion_probabilities, systematic_sample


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
    """An emulator that believes failure to begin at `edge`."""

    log_likelihood = None

    def __init__(self, edge, sign=1):
        self.edge, self.sign = edge, sign

    def predict(self, u):
        zeros = np.zeros(len(u))
        return Prediction(self.sign * (self.edge - u[:, 0]), zeros + 0.05, zeros.astype(int), zeros)


def proposal_at(centres, rng, spread=0.3):
    centres = np.array(centres, dtype=float)
    u = centres[0] + spread * rng.standard_normal((300, centres.shape[1]))
    return fit_defensive(u, np.full(300, 1 / 300), centres, np.eye(centres.shape[1]), rng)


@pytest.mark.parametrize("two_phases", [False, True])
@pytest.mark.parametrize("emulator", [Fixed(3), Fixed(2.7), Fixed(3.4)])
def test_a_difference_estimate_is_unbiased_for_a_wrong_emulator_and_even_if_cut_short(emulator, two_phases):
    rng, truth = np.random.default_rng(0), stats.norm.sf(3)
    proposal, estimates, uncorrected = proposal_at([[3.2]], rng), [], []
    for _ in range(300):
        sample = ImportanceSample.draw(emulator, proposal, 1024, rng)
        uncorrected.append(np.exp(sample.log_probability))
        points, phases = whole(sample), []
        for model, n in [(Fixed(3.1), 450), (Fixed(3), 90)][not two_phases :]:
            points = points.thinned(n, rng).first(2 * n // 3)
            u = sample.u[points.rows]
            before, after = (Fixed(3.1) if phases else emulator).predict(u), model.predict(u)
            after = after.settled(after.mean <= 0) if model.edge == 3 else after
            phases.append(
                Phase.of(((0,),) * (len(phases) + 1), sample, points, u, {}, before, after).estimate
            )
            points = points.revised(after.signed_u)
        value, variance = (sum(getattr(own, name) for own in phases) for name in ("value", "variance"))
        estimates.append(replace(phases[0], value=value, variance=variance))
    values = np.array([estimate.value * np.exp(estimate.log_unit) for estimate in estimates])
    assert abs(values.mean() - truth) < 3.5 * stats.sem(values)
    assert (
        np.mean([estimate.variance * np.exp(2 * estimate.log_unit) for estimate in estimates])
        > 0.8 * values.var()
    )
    assert emulator.edge == 3 or abs(np.mean(uncorrected) - truth) > 10 * stats.sem(values)


def test_pooling_goes_by_expected_precision_and_drops_an_early_estimate_that_disagrees():
    early, late = (
        DifferenceEstimate(0, 1.0, 0.04, 0.04, 100),
        DifferenceEstimate(np.log(2), 0.6, 0.0025, 0.0025, 200),
    )
    assert pooled([early, late]).log_probability == 0  # 1.16, but no probability exceeds 1
    assert 2 * pooled([early, late]).value == pytest.approx(1.16)
    lucky = replace(early, variance=0.001)
    assert 2 * pooled([lucky, late]).value == pytest.approx(1.16)
    assert pooled([DifferenceEstimate(0, 0.5, 1e-8, 1e-8, 100), late]).calls == 200
    wild = DifferenceEstimate(0, 75.0, 1e6, 1e6, 300)
    assert pooled([early, wild]).value == pytest.approx(1.0, rel=0.01)


def test_pooling_distrusts_a_batch_whose_emulator_predicted_far_less_than_later_ones():
    early, late = DifferenceEstimate(0, 0.01, 1e-5, 1e-5, 50), DifferenceEstimate(0, 0.1, 1e-3, 1e-3, 300)
    assert pooled([early, late]).value < 0.02
    assert pooled([replace(early, predicted=0.01), replace(late, predicted=0.1)]).value > 0.085


def test_pooling_holds_back_a_very_heavy_point_and_counts_that_as_an_error():
    usual = DifferenceEstimate(0, 1.0, 0.01, 0.01, 100)
    both = pooled([usual, replace(usual, value=11.0, variance=100.0)])
    assert both.value < 1.1
    assert both.value + 2 * np.sqrt(both.variance) > 6


def test_pooling_is_unbiased_where_heavy_points_are_seldom_drawn():
    rng = np.random.default_rng(0)
    hits = rng.poisson(2, (2000, 6))  # each is worth 0.05, and so they make up a tenth of the truth, 1
    values, variances = 0.9 + 0.05 * hits, 0.05**2 * hits + 1e-3
    runs = [
        [DifferenceEstimate(0, v, s, 4e-3, 100) for v, s in zip(*run, strict=True)]
        for run in zip(values, variances, strict=True)
    ]
    assert np.mean([pooled(run).value for run in runs]) == pytest.approx(1, abs=0.005)
    assert np.average(values, weights=1 / variances, axis=1).mean() < 0.98  # by measured precision


@pytest.mark.parametrize("dim", [2, 10, 300])
def test_probes_reach_a_half_space_in_any_dimension(dim):
    probes = least_known(3000, 4.0, np.zeros((1, dim)), None, np.random.default_rng(0))
    assert (probes.sum(axis=1) / np.sqrt(dim) > 4).mean() > 0.015


def test_the_proposal_keeps_a_region_that_its_points_lack_and_its_weights_are_right():
    rng = np.random.default_rng(0)
    u, log_weights, _ = proposal_at([[4, 0], [0, 4]], rng, spread=0.01).draw(2**14, rng)
    assert (u[:, 1] > 4).mean() > 0.02
    assert np.mean(np.exp(log_weights) * (u[:, 1] > 4)) == pytest.approx(stats.norm.sf(4), rel=0.1)


ERRORS = arrays(float, len(astuple(Error())), elements=st.just(0.0) | st.floats(1e-6, 2)).map(
    lambda a: Error(*a)
)


@given(ERRORS, ERRORS, st.floats(0, 1))
def test_a_blend_averages_two_errors_and_its_terms_still_add_up(one, other, share):
    blend = one.blended(other, share)
    assert blend.cv == pytest.approx((1 - share) * one.cv + share * other.cv)
    assert np.linalg.norm([*blend.terms().values()]) == pytest.approx(blend.cv)
    assert [*blend.terms().values()] == sorted(blend.terms().values(), reverse=True)
    assert {*blend.terms()} <= {*one.terms(), *other.terms()}
