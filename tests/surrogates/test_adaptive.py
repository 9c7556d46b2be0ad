"""Reduced levels that grow during a run."""

import warnings
from collections import Counter

import numpy as np
import pytest
from cases import REFERENCES
from pymor.analyticalproblems.functions import ConstantFunction
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.discretizers.builtin import discretize_stationary_cg
from scipy import sparse, stats

import mfrare as mf
from mfrare import surrogates as sg

N, PARTS = 30, 6
INPUTS = mf.Inputs([stats.lognorm(0.2)] * PARTS)
# A chain of springs in six parts, each of its own stiffness. Its end moves by the mean of their inverses.
STRETCH = sparse.diags([1.0, -1.0], [0, -1], shape=(N, N), format="csr")
SPRINGS = [
    (lambda x, part=part: x[:, part], N * STRETCH[rows].T @ STRETCH[rows])
    for part, rows in enumerate(np.split(np.arange(N), PARTS))
]
END, LIMIT = np.eye(N)[-1], 1.38
SOLVES = Counter()


def exceedance(limit):
    """The probability, by convolving the density of one inverse stiffness."""
    edges = np.arange(0, 20, 0.001)
    masses = np.fft.irfft(np.fft.rfft(np.diff(stats.lognorm(0.2).cdf(edges - 0.0005), append=1)) ** PARTS)
    return np.interp(PARTS * limit, edges - 0.0005, masses[::-1].cumsum()[::-1])


def holds(result, truth):
    low, high = result.confidence_interval()
    return low <= truth <= high


def chain(**options):
    system = sg.SemilinearSystem(SPRINGS, None, END, rhs=END)
    return mf.Problem(sg.adaptive_hierarchy(system, INPUTS, **options), INPUTS, above=LIMIT)


class PlugIn:
    """The same chain, whose reduced model is a fit of its states."""

    def solve(self, x):
        SOLVES[x.tobytes()] += 1
        return np.cumsum(1 / x).reshape(2, 3) * (1 + 0j) / PARTS

    def outputs_of(self, states, x):
        return states[:, -1, -1].real

    def reduce(self, x, states):
        slopes = np.linalg.lstsq(1 / x, self.outputs_of(states, x))[0]
        return lambda points: 1 / points @ slopes


def plug_in(**options):
    return mf.Problem(sg.adaptive_hierarchy(PlugIn(), INPUTS, version="1", **options), INPUTS, above=LIMIT)


@pytest.fixture(autouse=True)
def _no_solves_yet():
    SOLVES.clear()


def test_the_level_grows_and_every_full_solve_counts_once():
    result = mf.estimate(plug_in(), budget=18, rng=0)
    assert result.probability == pytest.approx(exceedance(LIMIT), rel=0.02)
    assert result.reliable
    assert (len(SOLVES), max(SOLVES.values())) == (result.calls[-1], 1)
    assert result.cost <= 18
    assert any("'reduced' grew from" in note for note in result.notes)


def test_a_stopped_run_goes_on_from_its_stored_states(tmp_path):
    problem, store = plug_in(), tmp_path / "calls.db"
    expected = mf.estimate(problem, budget=18, rng=1)
    SOLVES.clear()
    with warnings.catch_warnings(action="ignore"):
        first = mf.estimate(problem, budget=9, rng=1, store=store)
    resumed = mf.estimate(problem, budget=18, rng=1, store=store)
    assert (resumed.probability, resumed.calls) == (expected.probability, expected.calls)
    assert (resumed.reused_calls[-1], max(SOLVES.values())) == (first.calls[-1], 1)
    assert len(sg.Samples.from_store(store, problem.hierarchy.finest)) == resumed.calls[-1]


@pytest.mark.slow
def test_a_later_question_grows_it_from_the_stored_states_or_learns_from_an_answer(tmp_path):
    first = mf.estimate(plug_in(), budget=15, rng=0, store=tmp_path / "calls.db")
    nearer = plug_in().with_threshold(1.35)
    for options in {"runs": "store", "store": tmp_path / "calls.db"}, {"runs": first}:
        later = mf.estimate(nearer, budget=8, rng=0, **options)
        assert later.probability == pytest.approx(exceedance(1.35), rel=0.05)


def test_workers_give_the_same_answer():
    alone, together = (mf.estimate(chain(), budget=20, rng=0, batch=2, n_jobs=jobs) for jobs in (1, 2))
    assert alone.probability == together.probability == pytest.approx(exceedance(LIMIT), rel=0.03)


@pytest.mark.parametrize("method", [mf.mfce, mf.lais])
def test_the_published_methods_grow_it_first(method):
    result = method(chain(), rng=0, selective=True)
    assert result.probability == pytest.approx(exceedance(LIMIT), rel=0.2)
    assert holds(result, exceedance(LIMIT))
    assert result.cost < 250


def test_a_method_of_one_level_grows_nothing():
    assert mf.monte_carlo(plug_in().with_threshold(1.0), samples=50, rng=0).calls == (0, 50)


@pytest.mark.slow
def test_the_other_questions_take_it():
    curve = mf.exceedance_curve(chain(), limits := [1.25, 1.35, 1.45], budget=25, rng=0)
    assert curve.probabilities == pytest.approx([*map(exceedance, limits)], rel=0.05)
    assert exceedance(mf.quantile(chain(), 1e-4, budget=25, rng=0).threshold) == pytest.approx(1e-4, rel=0.05)


@pytest.mark.slow
def test_a_design_takes_it_if_the_variables_are_inputs():
    def inputs(load):
        return mf.Inputs({**{f"k{part}": stats.lognorm(0.2) for part in range(PARTS)}, "load": load})

    def levels():
        system = sg.SemilinearSystem(SPRINGS, None, END, rhs=[(lambda x: x[:, -1], END)])
        return sg.adaptive_hierarchy(system, inputs(1.0))

    def largest_load(make):
        def problem(load):
            return mf.Problem(make(), inputs(load), above=LIMIT)

        return mf.design(
            problem, lambda load: -load, {"load": (0.8, 1.2)}, exceedance(LIMIT), budget=25, rng=0
        )

    once = levels()
    assert largest_load(lambda: once).variables["load"] == pytest.approx(1, abs=0.005)
    with pytest.raises(ValueError, match="built once"):
        largest_load(levels)


@pytest.mark.slow
def test_it_sits_among_coarse_meshes():
    coarse = mf.Model(lambda x: 1 / x.mean(axis=1), vectorized=True, cost=1e-4)
    middle = mf.Model(lambda x: (1 / x).mean(axis=1) - 0.01, vectorized=True, cost=0.05)
    reduced, full = chain().hierarchy
    problem = chain().with_model(mf.FidelityHierarchy([coarse, reduced, middle, full]))
    assert mf.estimate(problem, budget=25, rng=0).probability == pytest.approx(exceedance(LIMIT), rel=0.04)
    with pytest.raises(ValueError, match="its own full model"):
        mf.FidelityHierarchy([reduced, middle])


@pytest.mark.slow
def test_a_pymor_model_grows():
    blocks = thermal_block_problem((2, 2)).with_(outputs=[("l2", ConstantFunction(1.0, dim_domain=2))])
    model, inputs = discretize_stationary_cg(blocks, diameter=0.1)[0], mf.Inputs([stats.lognorm(0.3)] * 4)
    problem = mf.Problem(sg.adaptive_hierarchy(model, inputs), inputs, above=0.06)
    reduced = sg.pod(model, sg.sobol_design(inputs, 64, rng=0), tolerance=1e-7)
    truth = mf.lais(problem.with_model(reduced), samples=20_000, rng=0).probability
    assert mf.estimate(problem, budget=25, rng=0).probability == pytest.approx(truth, rel=0.04)


@pytest.mark.slow
def test_divergence_can_be_the_failure():
    laplacian = 51**2 * sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(50, 50))
    system = sg.SemilinearSystem(
        [(lambda x: x[:, 0], laplacian)], lambda u, x, nodes: x[:, 1:] * np.exp(u), np.eye(50)[25]
    )
    inputs = mf.Inputs([stats.lognorm(0.1), stats.lognorm(0.15, scale=1.8)])
    problem = mf.Problem(sg.adaptive_hierarchy(system, inputs, on_error="failure"), inputs, above=10)
    for result in (mf.estimate(problem, budget=60, rng=seed) for seed in range(3)):
        assert result.reliable
        assert result.cv < 0.05
        assert result.probability == pytest.approx(1.0388e-4, rel=0.05)


def test_a_level_that_fails_only_far_out_does_not_lead_the_full_model_there():
    class Timid(PlugIn):
        def solve(self, x):
            if np.linalg.norm(INPUTS.to_standard(x)) > 14:
                raise OverflowError
            return super().solve(x)

        def reduce(self, x, states):
            exact = super().reduce(x, states)
            return exact if len(x) > 6 else lambda points: np.minimum(exact(points), 1.1 + exact(points) / 30)

    problem = mf.Problem(sg.adaptive_hierarchy(Timid(), INPUTS), INPUTS, above=LIMIT)
    assert mf.estimate(problem, budget=25, rng=0).probability == pytest.approx(exceedance(LIMIT), rel=0.03)


def test_a_level_that_never_improves_is_named_and_does_no_harm():
    class Rough(PlugIn):
        def reduce(self, x, states):
            return lambda points: (1 / points).mean(axis=1) + 0.1 * np.sin(40 * points[:, 0])

    result = mf.estimate(
        mf.Problem(sg.adaptive_hierarchy(Rough(), INPUTS), INPUTS, above=LIMIT), budget=45, rng=0
    )
    assert result.probability == pytest.approx(exceedance(LIMIT), rel=0.04)
    assert "of little use" in " ".join(result.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_the_battery_takes_a_dozen_full_solves():
    result = mf.estimate(mf.load_problem("battery"), budget=12, rng=0)
    assert result.probability == pytest.approx(REFERENCES["battery"], rel=0.08)


def test_outside_a_run_it_says_what_to_use_instead():
    with pytest.raises(mf.ModelError, match="pod_deim"):
        chain().hierarchy[0](np.ones((1, PARTS)))


def test_a_state_may_not_be_too_large():
    system = sg.TransientSystem(sparse.eye(5000), None, np.ones(5000), duration=1, steps=1000)
    with pytest.raises(ValueError, match="size of a state"):
        sg.adaptive_hierarchy(system, INPUTS)


def test_solves_that_all_break_are_named():
    class Broken(PlugIn):
        def solve(self, x):
            raise ArithmeticError("no licence to divide")

    with pytest.raises(mf.ModelError, match="to divide"):
        mf.estimate(chain().with_model(sg.adaptive_hierarchy(Broken(), INPUTS)), budget=10, rng=0)
