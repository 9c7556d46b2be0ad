"""Later questions, which learn from the calls of earlier ones."""

import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from checks import assert_covers, assert_near
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mfrare as mf
from mfrare.adapters.questions_file import first_seen
from mfrare.estimator.earlier.level_runs import LevelRuns
from mfrare.estimator.questions.question import Question
from mfrare.evaluation.call_log import thinned
from mfrare.surrogates import Samples

INPUTS, TAIL, CALLED = mf.Inputs.standard_normal(3), stats.norm.sf, Counter()
DATA = Path(__file__).parents[1] / "data"
QUIET = pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")


def response(x):
    return np.expm1(np.sum(x, axis=-1) / np.sqrt(3) / 3)


def at(beta):
    return np.expm1(beta / 3)


def solver(x):
    if len(CALLED) == CALLED.get("crash at"):
        raise KeyboardInterrupt
    CALLED[x.tobytes()] += 1
    return response(x)


def coarse(x):
    return 0.9 * response(x) + 0.02 * x[:, 0]


MODEL = mf.Model(solver, name="fine", version="1", cost=1)
COARSE = mf.Model(coarse, name="coarse", cost=0.01, vectorized=True)


def problem(beta=3.5, model=MODEL, inputs=INPUTS):
    return mf.Problem(model, inputs, above=at(beta))


def wide(n, seed, function=response):
    return Samples(x := 2.2 * INPUTS.sample(n, rng=seed), function(x))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CALLED.clear()


def test_one_store_answers_later_questions_with_no_call():
    mf.estimate(problem(), budget=40, store="calls.db")
    CALLED.clear()
    options = {"store": "calls.db", "runs": "store"}
    assert_near(mf.estimate(problem(3), target_cv=0.05, **options), TAIL(3), within=0.03)
    shifted = mf.Inputs([stats.norm(0.2)] * 3)
    assert_near(mf.estimate(problem(inputs=shifted), budget=0, **options), TAIL(3.5 - 0.2 * np.sqrt(3)))
    assert mf.quantile(problem(), TAIL(3.2), target_cv=0.05, **options).threshold == pytest.approx(
        at(3.2), 0.01
    )
    curve = mf.exceedance_curve(problem(), at(np.array([2, 3])), budget=0, **options)
    assert curve.probabilities == pytest.approx(TAIL([2, 3]), rel=0.03)
    assert not CALLED


def test_the_same_line_repeats_no_call_and_gives_the_same_answer():
    def asked(store):
        return mf.estimate(problem(5), budget=12, store=store, runs="store", rng=1)

    for store in "whole.db", "crashed.db":
        mf.estimate(problem(), budget=20, store=store, rng=1)
    whole = asked("whole.db")
    CALLED.clear()
    CALLED["crash at"] = 6
    with pytest.raises(KeyboardInterrupt):
        asked("crashed.db")
    del CALLED["crash at"]
    mf.estimate(problem(2), budget=5, store="crashed.db", runs="store", rng=1)
    assert asked("crashed.db") == whole == asked("whole.db")
    assert set(CALLED.values()) == {1}
    assert_near(whole, TAIL(5), within=0.05)


def test_a_run_says_what_it_leaves_unused():
    first = mf.estimate(problem(), budget=20, store="calls.db")
    again, other = (mf.estimate(problem(beta), budget=20, store="calls.db") for beta in (3.5, 3))
    assert not any("unused" in note for note in (*first.notes, *again.notes))
    assert f"{20 - other.reused_calls[0]} stored calls of fine were left unused" in " ".join(other.notes)


def finished(question):
    """Fill the worksheet, and sort it, until the question has its answer."""
    for _ in range(20):
        try:
            return question()
        except mf.RunsNeeded:
            with open("runs.csv", newline="") as file:
                header, *rows = csv.reader(file)
            rows = [[*row[:-1], response(np.array(row[1:-1], dtype=float))] for row in sorted(rows)]
            with open("runs.csv", "w", newline="") as file:
                csv.writer(file).writerows([header, *rows])
    raise AssertionError("it never finished")


@pytest.mark.slow
def test_a_worksheets_rows_serve_a_later_question_which_finishes():
    sheet = mf.Model.from_csv("runs.csv", INPUTS)
    finished(lambda: mf.estimate(problem(model=sheet), budget=20, batch=10))

    def later():
        return mf.estimate(problem(4.5, sheet), budget=10, batch=5, runs="store")

    result = finished(later)
    assert_near(result, TAIL(4.5), within=0.05)
    assert later() == result
    assert "from 30 earlier runs" in " ".join(mf.estimate(problem(4, sheet), budget=0, runs="store").notes)
    with open("runs.csv.questions.json", "w") as file:
        file.write("[]")
    with pytest.raises(mf.ModelError, match="delete it"):
        later()


def test_a_worksheets_rows_that_contradict_each_other_are_refused_with_no_call_too():
    Path("runs.csv").write_text(
        f"run,{','.join(INPUTS.names)},output\n" + "".join(f"r1,{'0.5,' * INPUTS.dim}{y}\n" for y in (1, 2))
    )
    with pytest.raises(mf.ModelError, match="rows 2 and 3 have the same inputs, but other outputs"):
        mf.estimate(problem(model=mf.Model.from_csv("runs.csv", INPUTS)), budget=0, runs="store")


def test_a_worksheets_questions_of_version_1_open():
    rows = first_seen(DATA / "runs.csv", "5d41402abc4b2a76b9719d911017c592", [])
    assert rows == [("r0a1b2c3d4e5f", [0.5, -1.25]), ("", [2.0, 3.0])]


def test_a_saved_result_hands_its_runs_on():
    mf.estimate(problem(), budget=30, rng=0).save("first.json")
    second = mf.estimate(problem(3.8), budget=4, runs=mf.Result.load("first.json"), rng=0)
    CALLED.clear()
    third = mf.estimate(problem(3), budget=0, runs=second, rng=0)
    assert_near(third, TAIL(3), within=0.03)
    assert "from 34 earlier runs" in " ".join(third.notes)
    assert not CALLED
    assert third.cost == 0


def test_after_a_refinement_the_old_finest_level_is_a_cheap_one():
    old = mf.Model(coarse, vectorized=True, cost=0.3)
    earlier = mf.estimate(problem(model=old), budget=40, rng=0)
    refined = problem(model=mf.FidelityHierarchy([old, mf.Model(response, cost=1)]))
    result = mf.estimate(refined, budget=10, runs=earlier, rng=0)
    assert_near(result, TAIL(3.5), within=0.08)
    assert "from 40 earlier runs of level 0" in " ".join(result.notes)


def test_a_result_of_a_changed_model_is_checked():
    earlier = mf.estimate(problem(model=mf.Model(lambda x: 2 * response(x), name="fine")), budget=20, rng=0)
    result = mf.estimate(problem(), budget=20, runs=earlier, rng=0)
    assert_near(result, TAIL(3.5), within=0.05)
    assert "contradicts" in " ".join(result.notes)


@QUIET
def test_wrong_runs_are_checked_though_they_meet_the_target_or_come_through_an_answer():
    wrong = wide(40, 0, lambda x: 1.3 * response(x))
    for runs in wrong, mf.estimate(problem(), budget=0, runs=wrong, rng=0):
        result = mf.estimate(problem(), budget=25, target_cv=0.05, runs=runs, rng=0)
        assert result.probability == pytest.approx(TAIL(3.5), rel=0.05)
    assert mf.estimate(problem(2.5), target_cv=0.05, runs=wide(60, 0), rng=0).cost == 2


def test_a_changed_model_that_no_call_can_check_is_flagged():
    earlier = mf.estimate(problem(model=mf.Model(lambda x: 1.2 * response(x), name="fine")), budget=20, rng=0)
    with pytest.warns(mf.UnreliableEstimateWarning, match="another model"):
        mf.estimate(problem(), budget=0, runs=earlier, rng=0)


def test_a_budget_that_needed_contradicted_runs_is_not_spent():
    with pytest.raises(ValueError, match=r"at least 20.*contradicts"):
        mf.estimate(problem(), budget=5, runs=wide(40, 0, lambda x: 2 * response(x)), rng=0)
    assert sum(CALLED.values()) <= 3


def test_an_answers_inputs_go_by_their_names():
    load, strength = stats.norm(5), stats.norm(10)
    old = mf.Problem(lambda x: x[0] - x[1], mf.Inputs({"S": load, "R": strength}), above=0)
    new = mf.Problem(lambda x: x[1] - x[0], mf.Inputs({"R": strength, "load": load}), above=0)
    result = mf.estimate(new, target_cv=0.05, runs=mf.estimate(old, budget=30, rng=0), rng=0)
    assert_near(result, TAIL(5 / np.sqrt(2)), within=0.03)
    assert result.cost == 2


def test_runs_that_all_lie_at_the_boundary_do_not_make_failure_likely():
    laws = [stats.lognorm(0.25, scale=100), stats.lognorm(0.1, scale=400), stats.lognorm(0.08)]
    stress = mf.Model(lambda x: x[:, 0] / (x[:, 1] * x[:, 2]), vectorized=True, cost=1, name="fine")
    loads, strengths = [325, 396, 249, 299, 308, 329, 364, 306], [308, 407, 313, 430, 338, 262, 330, 298]
    x = np.column_stack([loads, strengths, [1.06, 0.99, 0.74, 0.68, 0.86, 1.2, 1.05, 0.95]])
    rod, runs = mf.Problem(stress, mf.Inputs(laws), above=1), Samples.from_model(stress, x)
    assert_near(mf.estimate(rod, budget=20, runs=runs, rng=0), 4.0006e-7, within=0.05)
    on_two_levels = rod.with_model(mf.FidelityHierarchy([COARSE, stress]))
    with pytest.warns(mf.UnreliableEstimateWarning, match="no run lies near it"):
        mf.estimate(on_two_levels, budget=0, runs=runs, rng=0)


def test_the_wrong_side_is_flagged(monkeypatch):
    monkeypatch.setattr(Question, "survival_is_rarer", lambda *_: True)
    with pytest.warns(mf.UnreliableEstimateWarning, match="far the likelier"):
        mf.estimate(problem(5), budget=20, rng=0)


def test_an_output_that_a_table_lacks_is_no_breakdown():
    model = mf.Model(lambda x: (response(x), response(-x)), outputs=["a", "b"], on_error="failure")
    table = wide(40, 0, lambda x: {"a": response(x)})
    first = mf.estimate(mf.Problem(model, INPUTS, above={"a": at(3)}), budget=10, runs=table, rng=0)
    assert_near(
        mf.estimate(mf.Problem(model, INPUTS, above={"b": at(3)}), budget=20, runs=first, rng=0), TAIL(3)
    )


def test_a_line_that_was_refused_begins_anew():
    def asked():
        return mf.estimate(problem(3), budget=10, store="calls.db", runs="store")

    with pytest.raises(ValueError, match="at least 20"):
        asked()
    mf.estimate(problem(), budget=20, store="calls.db")
    assert_near(asked(), TAIL(3))


def from_tables(seed):
    runs = {"coarse": wide(200, [seed, 0], coarse), "fine": wide(15, [seed, 1])}
    return mf.estimate(problem(2.5, mf.FidelityHierarchy([COARSE, MODEL])), budget=0, runs=runs, rng=seed)


@QUIET
def test_tables_alone_give_an_answer_and_the_next_runs():
    result = from_tables(0)
    assert result.probability == pytest.approx(TAIL(2.5), rel=0.1)
    assert result.calls == (0, 0)
    assert response(result.next_runs["fine"]) == pytest.approx(at(2.5), rel=0.2)
    result.save("result.json")
    assert np.array_equal(mf.Result.load("result.json").next_runs["fine"], result.next_runs["fine"])
    assert "No call has checked" in " ".join(result.notes)


@QUIET
@pytest.mark.slow
def test_the_interval_from_tables_holds():
    results = [from_tables(seed) for seed in range(1, 13)]
    assert_covers(results, TAIL(2.5), caution=6)
    with pytest.raises(AssertionError):
        assert_covers(results, 1.5 * TAIL(2.5), caution=6)


def test_runs_that_never_came_near_failure_are_flagged():
    runs = Samples(x := INPUTS.sample(60, rng=0), response(x))
    with pytest.warns(mf.UnreliableEstimateWarning, match="extrapolation"):
        mf.estimate(problem(5), budget=0, runs=runs, rng=0)


@QUIET
def test_a_target_that_the_runs_miss_buys_calls_even_if_survival_is_rare():
    likely = mf.Problem(MODEL, INPUTS, below=at(3))
    result = mf.estimate(likely, target_cv=1e-4, budget=60, runs=wide(12, 0), rng=0)
    assert 1 - result.probability == pytest.approx(TAIL(3), rel=0.1)


def test_stored_breakdowns_count_as_they_did():
    breaking = mf.Model(lambda x: np.nan if response(x) > at(3) else response(x), on_error="failure")
    first = mf.estimate(problem(4, breaking), budget=80, store="calls.db", rng=0)
    later = mf.estimate(problem(4.5, breaking), budget=0, store="calls.db", runs="store", rng=0)
    assert [first.probability, later.probability] == pytest.approx([TAIL(3)] * 2, rel=0.2)
    assert later.broken_share > 0.8


@pytest.mark.slow
def test_a_design_learns_from_its_store():
    def lightest(target, budget):
        bounds = {"beta": (2, 6)}
        return mf.design(
            problem, lambda beta: beta, bounds, target, budget=budget, store="calls.db", runs="store"
        )

    lightest(1e-4, 40)
    assert lightest(1e-3, 20).objective == pytest.approx(stats.norm.isf(1e-3), abs=0.05)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"runs": "calls.db"}, ValueError, "read_samples"),
        ({"runs": "store"}, ValueError, "needs store="),
        ({"runs": "first.json", "budget": 0}, ValueError, "Result.load"),
        ({"runs": "store", "budget": 0}, ValueError, "needs store="),
        ({"runs": "store", "store": "empty.db", "budget": 0}, ValueError, "at least 20.*holds no call"),
        ({"store": "calls.db", "budget": 0}, ValueError, "pass runs="),
        (
            {"runs": Samples(np.diag([1, 2, 99]), [1, 2, 3]), "budget": 0},
            ValueError,
            "after 2.*leaves out 1 of",
        ),
        ({"runs": wide(12, 0), "budget": 5}, ValueError, "at least 8 finest calls, not 5, after 12"),
        ({"runs": wide(30, 0), "budget": -1}, ValueError, "at least 0"),
        ({"runs": {"medium": wide(5, 0)}}, ValueError, "the levels are"),
        ({"runs": {"fine": [1]}}, TypeError, "runs must be"),
    ],
)
def test_bad_runs_are_refused_before_any_call(options, error, words):
    with pytest.raises(error, match=words):
        mf.estimate(problem(), **options)
    assert not CALLED


def test_an_answer_without_these_runs_is_refused():
    other = mf.monte_carlo(problem(0, mf.Model(response, name="other")), samples=50, rng=0)
    with pytest.raises(ValueError, match="name="):
        mf.estimate(problem(), runs=other)
    with open("old.json", "w") as file:
        json.dump({key: value for key, value in other.to_dict().items() if key != "runs"}, file)
    with pytest.raises(ValueError, match="keeps no runs"):
        mf.estimate(problem(), runs=mf.Result.load("old.json"))


@given(st.integers(3, 8), st.integers(0, 99))
def test_finite_differences_become_a_gradient(dim, seed):
    rng = np.random.default_rng(seed)
    others, slopes = 3 * rng.standard_normal((5, dim)), rng.standard_normal(dim)
    u = np.vstack([others, others[2] + 1e-3 * np.eye(dim)])
    runs = LevelRuns.of((0,), u, [(u @ slopes)[:, None]])
    assert np.array_equal(runs.u, others)
    assert runs.gradients[0] == pytest.approx(slopes[None], abs=1e-6)


@given(st.lists(st.booleans(), max_size=30), st.integers(0, 30))
def test_thinning_keeps_paired_rows_first(paired, most):
    paired = np.array(paired, dtype=bool)
    rows = thinned(paired, most)
    assert len(set(rows)) == min(most, len(paired))
    assert paired[rows].sum() == min(most, paired.sum())


def test_a_store_with_nothing_to_learn_from_says_so(tmp_path, caplog):
    problem = mf.Problem(sum, mf.Inputs.standard_normal(2), above=4)
    for is_empty in True, False:
        caplog.clear()
        mf.estimate(problem, budget=20, runs="store", store=tmp_path / "mistyped.db", rng=0)
        assert ("mistyped.db has no finest call" in caplog.text) == is_empty
