from types import SimpleNamespace

import numpy as np
import pytest
from checks import assert_covers, assert_unbiased, repeat, rmse, waved
from extremes import OWN, SCALAR, VECTOR
from hard import HARD
from scipy import stats

import mfrare as mf
from mfrare.estimator.acquisition import regions
from mfrare.estimator.probability import answer, surprises
from mfrare.estimator.probability.chains import Chains
from mfrare.sampling.splitting import Splitting


def largest(x):
    return x.max(axis=1)


def by_chains(result):
    return any("Markov chains" in note for note in result.notes)


MANY_REGIONS = mf.Problem(mf.Model(largest, vectorized=True), mf.Inputs.standard_normal(100), above=4)
TRUTH = 1 - stats.norm.cdf(4) ** 100


@pytest.mark.parametrize(("name", "error"), [("portal_frame", 0.015), ("girder", 0.03), ("slope", 0.03)])
@pytest.mark.slow
def test_smooth_outputs_are_emulated_before_their_extreme_is_taken(name, error):
    problem, truth, budget = VECTOR[name]
    results = repeat(mf.estimate, problem, 2, budget=budget)
    assert rmse(results, truth) < error
    assert all(result.reliable for result in results)


@pytest.mark.slow
def test_hundreds_of_regions_take_one_call_for_each_input():
    problem, truth, _ = VECTOR["first_passage"]
    result = mf.estimate(problem, budget=230, rng=0)
    assert result.probability == pytest.approx(truth, rel=0.02)
    # The response builds up from rest, so the first second hardly counts.
    assert sum(result.output_shares.get(f"output {step}", 0) for step in range(20)) < 0.01


@pytest.mark.slow
def test_chains_take_over_early_and_are_unbiased_with_intervals_that_hold():
    results = repeat(mf.estimate, MANY_REGIONS, 16, budget=1500)
    assert all(by_chains(result) and result.cost <= 1500 for result in results)
    assert rmse(results, TRUTH) < 0.45
    assert_unbiased(results, TRUTH)
    assert_covers(results, TRUTH)
    with pytest.raises(AssertionError):
        assert_covers(results, 2.5 * TRUTH)


def test_chains_that_the_budget_cuts_short_claim_no_more_than_their_failures_show():
    def cut_short(seed, left=190):
        def margins(u):
            nonlocal left
            u = u[:left]
            left -= len(u)
            return 4 - largest(u)

        splitting = waved(Splitting(100, np.zeros(1)), 24, margins, np.random.default_rng(seed))
        return Chains(None, 0, splitting).estimate(0.0)

    answers = [own for own in map(cut_short, range(40)) if own]
    assert len(answers) > 20
    assert all(abs(own.log_probability - np.log(TRUTH)) < 4 * own.standard_errors[0] for own in answers)


@pytest.mark.slow
def test_chains_on_a_biased_cheap_level_are_corrected_to_the_finest():
    cheap = mf.Model(lambda x: 0.9 * largest(x) + 0.03 * x[:, 0], vectorized=True, cost=0.01)
    problem = MANY_REGIONS.with_model(
        mf.FidelityHierarchy([cheap, mf.Model(largest, vectorized=True, cost=1)])
    )
    results = repeat(mf.estimate, problem, 2, budget=500)
    assert all(by_chains(result) and result.calls[0] > 10_000 for result in results)
    assert rmse(results, TRUTH) < 0.2


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.slow
def test_chains_go_on_from_a_smaller_budget(tmp_path):
    first = mf.estimate(MANY_REGIONS, budget=750, rng=0, store=tmp_path / "calls.db")
    second = mf.estimate(MANY_REGIONS, budget=1200, rng=0, store=tmp_path / "calls.db")
    assert by_chains(first)
    assert second.reused_calls[0] >= first.calls[0]
    assert second == mf.estimate(MANY_REGIONS, budget=1200, rng=0)


@pytest.mark.slow
def test_an_emulator_that_stays_vague_is_given_up():
    problem, truth, budget = OWN["fibre_bundle"]
    results = repeat(mf.estimate, problem, 6, budget=budget)
    assert all(map(by_chains, results))
    assert np.mean([result.probability for result in results]) == pytest.approx(truth, rel=0.5)


def test_an_idle_middle_level_does_not_shield_a_hopeless_emulator():
    (result,) = repeat(mf.estimate, mf.load_problem("oscillator"), 1, budget=30)
    assert "rank correlation" in result.notes[0]


def test_an_energy_of_many_inputs_needs_no_chains():
    energy = mf.Model(lambda x: (x**2).sum(axis=1), vectorized=True)
    problem = mf.Problem(energy, mf.Inputs.standard_normal(100), above=stats.chi2(100).isf(1e-4))
    assert mf.estimate(problem, budget=1000, rng=0).probability == pytest.approx(1e-4, rel=0.08)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_difference_estimates_that_would_run_low_give_way_to_chains_though_the_emulator_ranks_well():
    problem, truth, _ = OWN["project"]
    result = mf.estimate(problem, budget=1500, rng=0)
    assert "emulator was given up" in result.notes[0]
    assert 1 / 3 < result.probability / truth < 3


def test_an_emulator_of_two_directions_is_kept_though_it_starts_badly():
    problem, truth, _ = HARD["bent_100"]
    assert mf.estimate(problem, budget=1500, rng=8007).probability == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("seed", [8000, 8008, 8009])
@pytest.mark.slow
def test_a_region_that_the_emulator_sees_on_the_far_side_is_sampled(seed):
    result = mf.estimate(mf.load_problem("two_sided", dim=20), budget=150, rng=seed)
    assert result.probability == pytest.approx(2 * stats.norm.sf(5), rel=0.05)


@pytest.mark.slow
def test_an_unexplained_failure_among_many_regions_is_a_term_of_the_error(monkeypatch):
    monkeypatch.setattr(answer, "_LATE", 1.0)  # so no region counts as found late
    monkeypatch.setattr(surprises, "lacks_design_point", lambda *_: True)
    problem, _, budget = SCALAR["slope"]
    assert mf.estimate(problem, budget=budget, rng=0).error_terms["unfound regions"] >= 0.02


@pytest.mark.slow
def test_searches_reach_the_boundary_though_a_bad_fit_puts_failure_near_the_origin(monkeypatch):
    known_distance = regions._known_distance  # noqa: SLF001

    def after_a_bad_fit(state, posterior, source):
        has_regions = len(state.calls[source].design_points) > 0
        return known_distance(state, SimpleNamespace(beta=1.0) if has_regions else posterior, source)

    monkeypatch.setattr(regions, "_known_distance", after_a_bad_fit)
    problem, truth, budget = HARD["weakest_link_20"]
    assert mf.estimate(problem, budget=budget, rng=0).probability == pytest.approx(truth, rel=0.12)
