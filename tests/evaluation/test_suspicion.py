"""Breakdowns that no wording gives away."""

import numpy as np
import pytest
from checks import Counting

import mfrare as mf

ONE = mf.Inputs.standard_normal(1)


def run(function, **options):
    model = mf.Model(function, on_error="failure", name="solver", version="1")
    return mf.monte_carlo(mf.Problem(model, ONE, above=1.5), samples=300, rng=0, **options)


def test_a_passing_breakdown_is_tried_again_and_a_lasting_one_counts(tmp_path):
    calls = []

    def solver(x):
        calls.append(x)
        if x[0] < -1.5:
            raise RuntimeError(f"diverged at step {len(calls)}")
        if len(calls) % 37 == 0:
            raise RuntimeError("hiccup")
        return x[0]

    result = run(solver, store=tmp_path / "calls.db")
    assert result.probability == run(lambda x: abs(x[0])).probability
    assert result.calls == (len(calls),)
    assert len(calls) <= 300 + 8 + 7
    assert any("worked when they were tried again" in note for note in result.notes)
    assert run(solver, store=tmp_path / "calls.db").reused_calls == result.calls


def test_a_stochastic_models_breakdowns_are_outcomes_though_they_do_not_repeat():
    def noisy(broken):
        rng = np.random.default_rng(1)
        return lambda x: value if (value := x[0] + rng.normal()) < 1 else broken()

    counted, expected = (run(noisy(broken)).probability for broken in (lambda: 1 / 0, lambda: np.nan))
    assert counted == pytest.approx(expected, rel=0.25)


def test_a_solver_that_has_stopped_working_stops_the_run_and_is_tried_again_later(tmp_path):
    calls, room = [], [100]

    def solver(x):
        calls.append(x)
        if len(calls) > room[0]:
            raise RuntimeError("the server answered 500")
        return x[0]

    with pytest.raises(mf.ModelError, match=r"(?s)had worked before.*machinery"):
        run(solver, store=tmp_path / "calls.db")
    room[0] = np.inf
    result = run(solver, store=tmp_path / "calls.db")
    assert (result.probability, result.reused_calls) == (run(lambda x: x[0]).probability, (100,))


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.parametrize("budget", [20, 23, 31])
def test_second_tries_stay_within_the_budget(budget):
    def solver(x):
        if x[0] > 2:
            raise RuntimeError(f"diverged in part {'abcdefg'[int(1e6 * x[0]) % 7]}")
        return x[0]

    model = mf.Model(solver, on_error="failure")
    assert mf.estimate(mf.Problem(model, ONE, above=3), budget=budget, rng=0).cost <= budget


def test_a_cheap_level_that_always_raises_is_quoted():
    levels = [mf.Model(lambda x: {}["span"], cost=0.01), mf.Model(lambda x: x[0], cost=1)]
    with pytest.raises(mf.ModelError, match=r"level 0.*KeyError: 'span'"):
        mf.estimate(mf.Problem(mf.FidelityHierarchy(levels), ONE, above=3), budget=30, rng=0)


def test_a_model_that_mostly_breaks_stops_early_and_says_why():
    def history(x):
        return np.where(np.arange(50) < 45 + 4 * x[:, :1], x[:, 1:2], np.nan)

    model = mf.Model(counted := Counting(history), outputs=50, vectorized=True)
    with pytest.raises(mf.ModelError, match=r"(?s)NaN for output.*calls have broken"):
        mf.estimate(mf.Problem(model, mf.Inputs.standard_normal(5), above=4), budget=500, rng=0)
    assert counted.points < 50
