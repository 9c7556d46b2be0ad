"""The loop's own promises, and what every question gets from it."""

import dataclasses
import itertools

import numpy as np
import pytest
from cases import linear
from checks import Counting, assert_covers, assert_unbiased, repeat
from scipy import stats

import mfrare as mf
from mfrare.estimator.messages import Values
from mfrare.estimator.questions.question import Question
from mfrare.estimator.rounds import run_loop
from mfrare.methods.support.run import Run
from mfrare.surrogates import Samples

PAIR = mf.Inputs.standard_normal(2)
LARGEST = mf.Problem(
    mf.Model(lambda x: x.max(axis=1), vectorized=True), mf.Inputs.standard_normal(100), above=0
)


def bent(x):
    return x[:, 0] + x[:, 1] ** 2 / 10


def bent_tail(threshold):
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    return stats.norm.sf(np.subtract.outer(threshold, z**2 / 10)) @ weights / weights.sum()


def largest_tail(threshold):
    return -np.expm1(100 * stats.norm.logcdf(threshold))


def problem_of(function, threshold=4.0):
    return mf.Problem(mf.Model(function, vectorized=True, name="solver", version="1"), PAIR, above=threshold)


def designed(function, **options):
    return mf.design(lambda t: problem_of(function, t), lambda t: t, {"t": (2, 7)}, 1e-4, **options)


@dataclasses.dataclass(frozen=True)
class Seen:
    margins: np.ndarray


def test_a_new_acquisition_is_paid_for_until_the_budget_cuts_it_short():
    states, replies = [], []

    def along_the_axis(state):
        states.append(state)
        replies.append((yield Values(state.sources.finest, np.arange(9.0)[:, None])))
        yield Seen(replies[-1].values[:, 0])

    question, model = Question(), Counting(lambda x: 3 - x[:, 0])
    question.acquisitions = (along_the_axis,)
    with Run("test", linear().with_model(mf.Model(model, vectorized=True)), 0, None, None, False) as run:
        (assessment,) = run_loop(run, question, budget=20.5, batch=1, target_cv=None, runs=None)
    assert [reply.paid for reply in replies] == [9, 5]
    assert assessment.state.recall(Seen).margins == pytest.approx(
        [3, 2, 1, 0, -1, *[np.nan] * 4], nan_ok=True
    )
    assert model.points == assessment.state.budget.cost == 20
    assert assessment.state.budget.exhausted
    # The states that it was shown are still as they were.
    assert [(own.count, own.budget.cost, own.has(Seen)) for own in states] == [(6, 6, False), (15, 15, True)]
    with pytest.raises(dataclasses.FrozenInstanceError):
        states[0].calls = None


@pytest.mark.parametrize(
    ("problem", "budget", "largest"),
    [
        (problem_of(bent), 40, "resolution"),
        (problem_of(lambda x: x[:, 0] + np.sin(300 * x[:, 1]) / 5, 3), 600, "sampling"),
        (LARGEST.with_threshold(3), 1500, "chains"),
        (problem_of(lambda x: x[:, 0], -3), 40, "resolution"),
    ],
    ids=["smooth", "rough", "many regions", "likely"],
)
def test_the_error_terms_add_up_and_the_largest_is_shown_and_saved(problem, budget, largest, tmp_path):
    result = mf.estimate(problem, budget=budget, rng=0)
    assert np.linalg.norm([*result.error_terms.values()]) == pytest.approx(result.cv)
    assert next(iter(result.error_terms)) == largest
    assert dict(result.headline())["variance from"].startswith(largest)
    result.save(tmp_path / "result.json")
    assert mf.Result.load(tmp_path / "result.json").error_terms == result.error_terms


def test_a_curve_and_a_quantile_stop_at_their_target_on_the_same_calls(tmp_path):
    options, thresholds = {"rng": 0, "store": tmp_path / "calls.db"}, np.array([2.5, 3.5, 4.5])
    curve = mf.exceedance_curve(problem_of(bent), thresholds, target_cv=0.05, **options)
    assert curve.reliable
    assert curve.cost < 60
    assert curve.cv.max() <= 0.05
    assert curve.probabilities == pytest.approx(bent_tail(thresholds), rel=0.1)
    assert mf.exceedance_curve(problem_of(bent), thresholds, budget=60, **options).reused_calls == curve.calls
    found = mf.quantile(problem_of(bent), 1e-5, target_cv=0.05, **options)
    assert found.reliable
    assert found.cost < 60
    assert bent_tail(found.threshold) == pytest.approx(1e-5, rel=0.1)
    assert any("the variance comes from" in note for note in found.notes)
    with pytest.warns(mf.UnreliableEstimateWarning, match="short of target_cv"):
        mf.quantile(problem_of(bent), 1e-5, target_cv=1e-4, budget=25, rng=0)


@pytest.mark.parametrize("batch", [1, 8])
def test_a_design_stops_at_its_target(batch):
    found = designed(bent, target_cv=0.05, batch=batch, rng=0)
    assert found.reliable
    assert found.cost < 100
    assert found.result.cv <= 0.05
    assert 0.8e-4 < bent_tail(found.objective) < 1e-4


@pytest.mark.parametrize(("smaller", "larger"), [(40, 80), (25, 33)])
@pytest.mark.slow
def test_a_design_goes_on_from_a_smaller_budget(smaller, larger, tmp_path):
    solver = Counting(bent)
    first, second = (
        designed(solver, budget=b, rng=0, store=tmp_path / "calls.db") for b in (smaller, larger)
    )
    assert solver.points == larger
    assert first.reliable
    assert second == designed(bent, budget=larger, rng=0)


def test_a_design_is_checked_though_the_budget_has_only_three_batches():
    found = designed(bent, budget=48, batch=16, rng=0)
    assert found.reliable
    assert "16 finest calls were made at this very design." in found.result.notes


@pytest.mark.slow
def test_a_budget_that_ends_in_a_search_keeps_the_random_calls_of_the_last_check():
    found = designed(lambda x: x[:, 0] + np.sin(40 * x[:, 1]) / 4, budget=220, batch=10, rng=0)
    assert found.result.error_terms["sampling"] > 0


def wide_sum(x):
    return x.sum(axis=1) / 4 + (x[:, 0] - x[:, 1]) ** 2 / 20


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.slow
def test_every_question_learns_from_earlier_runs():
    """Twenty calls are too few for 16 inputs, so each answer is right only by its runs."""
    rng, inputs = np.random.default_rng(0), mf.Inputs.standard_normal(16)
    x, designs = 1.5 * rng.standard_normal((150, 16)), rng.uniform(2, 7, (150, 1))
    runs, model = Samples(x, wide_sum(x)), mf.Model(wide_sum, vectorized=True)

    def at(t):
        return mf.Problem(model, inputs, above=t)

    def errors(runs, design_runs):
        options = {"budget": 20, "rng": 0}
        curve = mf.exceedance_curve(at(0), [3, 4], runs=runs, **options)
        level = mf.quantile(at(0), 1e-4, runs=runs, **options).threshold
        best = mf.design(at, lambda t: t, {"t": (2, 7)}, 1e-4, runs=design_runs, **options).objective
        found = np.array([curve.probabilities[1], 1e-4, 1e-4])
        return np.abs(found / bent_tail(np.array([4, level, best])) - 1)

    assert errors(runs, Samples(np.hstack([x, designs]), runs.y)).max() < 0.15
    assert errors(None, None).min() > 0.15


def test_runs_for_a_design_need_its_variables_within_the_bounds():
    with pytest.raises(ValueError, match="runs have 2 inputs, but the problem has 3: x1, x2, t"):
        designed(bent, runs=Samples([[0, 0]], [0]))
    with pytest.raises(ValueError, match="all of the runs lie outside"):
        designed(bent, runs=Samples([[0, 0, 9]], [0]))
    with pytest.raises(ValueError, match="runs has no use without budget="):
        mf.quantile(problem_of(bent), 0.01, runs=Samples([[0, 0]], [0]))


class Point:
    """One threshold of a curve, or a quantile's probability, with what the checks need of a result."""

    def __init__(self, probability, low, high):
        self.probability, self.interval, self.cv = probability, (low, high), np.log(high / low) / 3.92

    def confidence_interval(self):
        return self.interval


@pytest.mark.slow
def test_a_curve_changes_to_chains_and_its_band_holds():
    thresholds = np.linspace(3, 4, 8)  # the sixth lies between two knots
    curves = repeat(mf.exceedance_curve, LARGEST, 16, thresholds=thresholds, budget=2000)
    by_chains = [any("Markov chains" in note for note in curve.notes) for curve in curves]
    assert not any(curve.reliable for curve, changed in zip(curves, by_chains, strict=True) if not changed)
    curves = [*itertools.compress(curves, by_chains)]
    assert len(curves) >= 14
    for place in 0, 5, 7:
        points = [Point(c.probabilities[place], *np.transpose(c.confidence_band())[place]) for c in curves]
        assert_unbiased(points, truth := largest_tail(thresholds[place]))
        assert_covers(points, truth, caution=1.5)
        with pytest.raises(AssertionError):
            assert_covers(points, 2.5 * truth)


@pytest.mark.parametrize("cheap", [False, True], ids=["alone", "over a cheap level"])
@pytest.mark.slow
def test_a_quantile_changes_to_chains_and_its_interval_holds(cheap):
    levels = [mf.Model(lambda x: 0.9 * x.max(axis=1) + 0.03 * x[:, 0], vectorized=True, cost=0.01)] * cheap
    problem = LARGEST.with_model(mf.FidelityHierarchy([*levels, LARGEST.hierarchy.finest]))
    found = repeat(mf.quantile, problem, 12, probability=1e-3, budget=400 if cheap else 2500)
    assert all(any("Markov chains" in note for note in own.notes) for own in found)
    points = [Point(*largest_tail(np.array([own.threshold, *own.interval[::-1]]))) for own in found]
    assert_unbiased(points, 1e-3)
    assert_covers(points, 1e-3, caution=1.5)
    with pytest.raises(AssertionError):
        assert_covers(points, 3e-3)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.slow
def test_chains_give_a_band_where_every_state_fails():
    thresholds = np.array([0.5, 1, 1.5, 3, 4])
    curve = mf.exceedance_curve(LARGEST, thresholds, budget=1500, batch=32, rng=2)
    (low, high), truth = curve.confidence_band(), largest_tail(thresholds)
    assert any("Markov chains" in note for note in curve.notes)
    assert ((low < truth) & (truth <= high))[:3].all()
