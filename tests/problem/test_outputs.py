import itertools

import numpy as np
import pytest
from checks import Counting, assert_near
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mfrare as mf
from mfrare.problem.event import Gate
from mfrare.surrogates import Samples

INPUTS, NAMES, tail = mf.Inputs.standard_normal(3), ["deflection", "stress", "frequency"], stats.norm.sf
UNITS = np.array([1e-3, 1e7, 1.0])
SOLVER = mf.Model(
    lambda x: x * UNITS,
    outputs=NAMES,
    gradient=lambda x: np.broadcast_to(np.diag(UNITS), (len(x), 3, 3)),
    vectorized=True,
)
LIMITS = {"above": {"deflection": 3e-3, "stress": 3.3e7}, "below": {"frequency": -3.6}}
TRUTH = 1 - np.prod(1 - tail([3, 3.3, 3.6]))


def exceeding(name, level, model=SOLVER):
    return mf.Problem(model, INPUTS, above={name: level * UNITS[NAMES.index(name)]})


@pytest.mark.parametrize(
    "function",
    [lambda x: list(x), tuple, lambda x: dict(zip(NAMES[::-1], x[::-1], strict=True))],
    ids=["list", "tuple", "dict"],
)
def test_named_outputs_come_in_their_declared_order(function):
    assert mf.Model(function, outputs=NAMES)([[1, 2, 3], [4, 5, 6]]).tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Model(np.sum, outputs=10_001), "10,?000"),
        (lambda: mf.Model(np.sum, outputs=["a", "a"]), "'a'"),
        (lambda: mf.Model(lambda x: x[:2], outputs=NAMES)([[1, 2, 3]]), "3"),
        (lambda: mf.Model(lambda x: {"stress": 1}, outputs=NAMES)([[1, 2, 3]]), "deflection"),
        (lambda: mf.Problem(SOLVER, INPUTS, above={"strain": 1}), "names 'strain'"),
        (lambda: mf.Problem(SOLVER, INPUTS, above=[1, 2]), "2 thresholds"),
        (lambda: mf.Problem(SOLVER, INPUTS, above={"stress": 1}, below=2), "'stress' always fails"),
        (lambda: mf.FidelityHierarchy([mf.Model(np.sum, outputs=["a"]), SOLVER]), "outputs"),
        (lambda: mf.System([exceeding("stress", 1)], at_least=2), "at_least"),
        (lambda: mf.quantile(mf.Problem(SOLVER, INPUTS, **LIMITS), 1e-3), "single threshold"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, mf.ModelError), match=message):
        call()


def test_too_many_outputs_are_refused_at_the_first_call():
    calls = []
    model = mf.Model(lambda x: calls.append(x) or np.zeros(10_001), outputs=10_000)
    with pytest.raises(mf.ModelError, match=r"10,?001"):
        mf.estimate(mf.Problem(model, INPUTS, above=1))
    assert len(calls) == 1


@pytest.mark.parametrize(
    "method",
    [
        mf.estimate,
        mf.lais,
        mf.lsis,
        mf.mfce,
        mf.cross_entropy,
        mf.ice,
        mf.icered,
        mf.subset_simulation,
        mf.rein,
    ],
)
@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_every_method_takes_thresholds_by_output(method):
    result = method(mf.Problem(SOLVER, INPUTS, **LIMITS), rng=0)
    assert result.probability == pytest.approx(TRUTH, rel=0.4)
    assert result.event == "deflection >= 0.003 or stress >= 33000000 or frequency <= -3.6"
    assert next(iter(result.output_shares)) == "deflection"


@pytest.mark.parametrize("method", [mf.form, mf.sorm])
def test_approximations_find_each_outputs_design_point(method):
    result = method(mf.Problem(SOLVER, INPUTS, **LIMITS), rng=0)
    assert result.probability == pytest.approx(TRUTH, rel=0.01)
    assert [*result.output_shares.values()] == pytest.approx(tail([3, 3.3, 3.6]) / TRUTH, abs=0.01)


def test_a_band_fails_on_both_sides():
    band = mf.Problem(mf.Model(lambda x: x[:, 0], vectorized=True), INPUTS, above=2, below=-2.5)
    assert mf.monte_carlo(band, samples=100_000, rng=0).probability == pytest.approx(
        tail(2) + tail(2.5), rel=0.06
    )


def test_one_run_is_one_call_however_many_limit_states_read_it(tmp_path):
    counting = Counting(lambda x: x * UNITS)
    model = mf.Model(counting, outputs=NAMES, vectorized=True, name="plate", version="1")
    system = mf.System([exceeding(name, 3, model) for name in NAMES])
    result = mf.estimate(system, budget=30, rng=0, store=tmp_path / "calls.db")
    assert counting.points == result.cost == result.calls[0] == 30
    assert result.probability == pytest.approx(3 * tail(3), rel=0.02)
    assert mf.estimate(system, budget=30, rng=0, store=tmp_path / "calls.db") == result
    assert counting.points == 30

    runs = Samples.from_store(tmp_path / "calls.db", model)
    assert runs.outputs == tuple(NAMES)
    assert runs.y == pytest.approx(runs.x * UNITS)
    other = mf.estimate(exceeding("stress", 4, model), budget=20, runs=runs, rng=0)
    assert other.probability == pytest.approx(tail(4), rel=0.02)


@pytest.mark.slow
def test_systems_nest_and_count():
    a, b, c = exceeding("deflection", 2.5), exceeding("stress", 2.5), exceeding("frequency", 4)
    nested = mf.System([mf.System([a, b], "parallel"), c])
    assert nested.describe() == "(deflection >= 0.0025 and stress >= 25000000) or frequency >= 4"
    assert mf.estimate(nested, budget=40, rng=0).probability == pytest.approx(
        tail(2.5) ** 2 + tail(4), rel=0.03
    )
    two = mf.System([exceeding(name, 2.5) for name in NAMES], at_least=2)
    assert mf.estimate(two, budget=40, rng=0).probability == pytest.approx(
        stats.binom.sf(1, 3, tail(2.5)), rel=0.03
    )


@given(st.integers(1, 3), st.integers(1, 3), st.permutations(range(5)))
def test_a_gates_margin_has_the_sign_of_its_logic(inner, outer, order):
    gate = Gate(outer, (Gate(inner, tuple(order[:3])), *order[3:]))
    margins = np.array([*itertools.product([-1.0, 1.0], repeat=5)]) * np.arange(1, 6)
    failed = margins[:, order] <= 0
    expected = (failed[:, :3].sum(axis=1) >= inner) + failed[:, 3:].sum(axis=1) >= outer
    assert ((gate.margin(margins) <= 0) == expected).all()
    assert gate.blame(margins[expected]).sum(axis=1) == pytest.approx(1)


def test_nan_in_an_output_that_the_event_ignores_breaks_nothing():
    model = mf.Model(lambda x: [x[0], np.nan], outputs=["stress", "frequency"])
    assert_near(mf.estimate(mf.Problem(model, INPUTS, above={"stress": 3}), budget=20, rng=0), tail(3))
    with pytest.raises(mf.ModelError, match="NaN for output 'frequency'"):
        mf.monte_carlo(mf.Problem(model, INPUTS, above=3), samples=10)


def test_the_event_and_the_shares_are_printed_and_saved(tmp_path):
    result = mf.estimate(mf.Problem(SOLVER, INPUTS, **LIMITS), budget=30, rng=0)
    assert [*result.output_shares.values()] == pytest.approx(tail([3, 3.3, 3.6]) / TRUTH, abs=0.05)
    assert result.event in str(result)
    result.save(tmp_path / "result.json")
    assert mf.Result.load(tmp_path / "result.json") == result


def test_a_wrong_gradient_of_any_output_is_caught():
    assert mf.check_gradient(SOLVER, INPUTS, rng=0)
    wrong = mf.Model(lambda x: x * UNITS, outputs=NAMES, gradient=lambda x: np.diag(UNITS * [1.1, 1, 1]))
    assert mf.check_gradient(wrong, INPUTS, rng=0).suspects == ("x1",)


def test_models_that_merely_compare_equal_do_not_share_runs():
    class Member:
        def __init__(self, column):
            self.column = column

        def __call__(self, x):
            return x[self.column]

        def __eq__(self, other):
            return True

        def __hash__(self):
            return 0

    system = mf.System([mf.Problem(Member(column), INPUTS, above=1) for column in (0, 1)], "parallel")
    assert mf.monte_carlo(system, samples=4000, rng=0).probability == pytest.approx(tail(1) ** 2, rel=0.3)


def test_a_cheap_level_that_two_components_each_built_is_one_level():
    def component():
        cheap = mf.Model(lambda x: x[0], name="coarse", version="1", cost=0.1)
        return mf.Problem(mf.FidelityHierarchy([cheap, mf.Model(np.sum, cost=1)]), INPUTS, above=3)

    assert len(mf.System([component(), component()]).hierarchy) == 2


def test_many_named_outputs_may_differ_in_their_units():
    units, names = np.tile([1e-2, 1e6], 5), [*"abcdefghij"]
    model = mf.Model(lambda x: (3.5 - x) * units, outputs=names, vectorized=True)
    result = mf.estimate(mf.Problem(model, mf.Inputs.standard_normal(10), below=0), budget=25, rng=0)
    assert result.probability == pytest.approx(10 * tail(3.5), rel=0.03)


def test_broken_calls_are_not_blamed_on_an_output():
    model = mf.Model(
        lambda x: np.where(x[:, 2:] > 2, np.nan, x), outputs=3, vectorized=True, on_error="failure"
    )
    result = mf.monte_carlo(mf.Problem(model, INPUTS, above=[2, 9, 9]), samples=20_000, rng=0)
    assert result.output_shares == pytest.approx({"output 0": 0.5, "broken calls": 0.5}, abs=0.06)


def test_earlier_runs_need_only_the_outputs_that_are_read():
    model = mf.Model(lambda x: [x[0], x[1], np.nan], outputs=NAMES)
    runs = Samples(INPUTS.sample(8, rng=0), {"stress": INPUTS.sample(8, rng=0)[:, 1]})
    result = mf.estimate(mf.Problem(model, INPUTS, above={"stress": 3}), budget=20, runs=runs, rng=0)
    assert any("8 earlier runs" in note for note in result.notes)
    assert result.probability == pytest.approx(tail(3), rel=0.02)


def test_a_comparison_keeps_the_systems_event_and_shows_a_levels_bias():
    half = mf.Model(lambda x: (x + 3) / 2 * UNITS, outputs=NAMES, vectorized=True)
    hierarchy = mf.FidelityHierarchy([half, SOLVER])
    system = mf.System([exceeding(name, 3) for name in NAMES])
    assert system.with_model(hierarchy).describe() == system.describe()
    assert hierarchy.compare(system, rng=0).levels[0].bias == pytest.approx(-0.35, abs=0.08)
