import dataclasses
import re

import numpy as np
import pytest
from checks import assert_near
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.analyticalproblems.functions import ConstantFunction
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.discretizers.builtin import discretize_stationary_cg
from pymor.models.basic import InstationaryModel, StationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.solvers.newton import NewtonSolver
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse, stats
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import mfrare as mf
from mfrare import surrogates as sg

N = 60
LAPLACIAN = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N), format="csc") * (N + 1) ** 2
LOAD, MEAN = np.linspace(5, 15, N), np.full(N, 1 / N)
INPUTS = mf.Inputs({"k": stats.lognorm(0.2), "rate": stats.lognorm(0.2, scale=5)})
DESIGN, FRESH = sg.grid_design(INPUTS, 6, radius=5), INPUTS.sample(10, rng=0)
# k²·(−u″) + rate·u³ = load
SYSTEM = sg.SemilinearSystem(
    [(lambda x: x[:, 0] ** 2, LAPLACIAN)], lambda u, x, nodes: -x[:, 1:] * u**3, MEAN, rhs=LOAD
)
FULL = SYSTEM.model(INPUTS, cost=1)


class Cubic(Operator):
    linear = False

    def __init__(self, size, solver=None, name=None):
        self.__auto_init(locals())
        self.source = self.range = NumpyVectorSpace(size)
        self.parameters_own = {"rate": 1}

    def apply(self, U, mu=None):
        return self.range.from_numpy(mu["rate"] * U.to_numpy() ** 3)

    def jacobian(self, U, mu=None):
        return NumpyMatrixOperator(sparse.diags(3 * mu["rate"] * U.to_numpy()[:, 0] ** 2, format="csc"))

    def restricted(self, dofs):
        return Cubic(len(dofs)), dofs


def in_pymor():
    terms = [NumpyMatrixOperator(LAPLACIAN), Cubic(N)]
    operator = LincombOperator(
        terms, [ExpressionParameterFunctional("k[0]**2", {"k": 1}), 1.0], solver=NewtonSolver()
    )
    rhs = VectorOperator(operator.range.from_numpy(LOAD[:, None]))
    return StationaryModel(operator, rhs, output_functional=NumpyMatrixOperator(MEAN[None]))


@pytest.fixture(scope="module")
def thermal_block():
    problem = thermal_block_problem((2, 2)).with_(outputs=[("l2", ConstantFunction(1.0, dim_domain=2))])
    return discretize_stationary_cg(problem, diameter=1 / 10)[0]


def differences(model, x):
    return np.transpose([(model(x + h) - model(x - h)) / 2e-5 for h in 1e-5 * np.eye(x.shape[1])])


@pytest.mark.parametrize("system", [lambda: SYSTEM, in_pymor], ids=["numpy", "pymor"])
def test_pod_deim_matches_the_full_model_and_has_its_gradient(system, capfd):
    reduced = sg.pod_deim(system(), DESIGN, modes=4)
    assert (reduced.name, reduced.build_cost) == ("POD(4)-DEIM(8)", 36)
    assert reduced(FRESH) == pytest.approx(FULL(FRESH), rel=1e-3)
    assert 0 < reduced.validation_error < 1e-2
    assert reduced.gradient(FRESH) == pytest.approx(differences(reduced, FRESH), rel=1e-4)
    assert capfd.readouterr() == ("", "")


def test_the_full_model_solves_its_equation_and_has_a_gradient():
    u = SYSTEM.solve([1.2, 5])
    assert 1.44 * LAPLACIAN @ u + 5 * u**3 == pytest.approx(LOAD)
    assert FULL.gradient(FRESH) == pytest.approx(differences(FULL, FRESH), rel=1e-4)
    assert mf.Model.from_pymor(in_pymor()).gradient is None
    assert mf.Model.from_pymor(in_pymor(), parameters=["rate", "k"])(FRESH[:2, ::-1]) == pytest.approx(
        FULL(FRESH[:2])
    )


def test_a_tighter_tolerance_gives_more_modes_and_less_error():
    loose, tight = (sg.pod_deim(SYSTEM, DESIGN, tolerance=tolerance) for tolerance in (1e-1, 1e-4))
    assert tight.validation_error < loose.validation_error / 10


def test_a_reduced_solve_that_fails_is_reported_and_spoils_no_other():
    # Bratu's problem has no solution beyond a rate of 3.51.
    bratu = sg.SemilinearSystem(LAPLACIAN, lambda u, x, nodes: x * np.exp(u), MEAN)
    reduced = sg.pod_deim(bratu, sg.grid_design([(0.5, 3)], 10), modes=3)
    with pytest.raises(mf.ModelError, match=r"\[5.\].*did not converge"):
        reduced([[1.0], [5.0]])
    assert np.isnan(dataclasses.replace(reduced, on_error="failure")([[1.0], [5.0]])).tolist() == [
        False,
        True,
    ]
    with pytest.raises(mf.ConvergenceError, match="solver="):
        bratu.solve([5.0])


def test_thermal_block(thermal_block, capfd):
    inputs = mf.Inputs([stats.lognorm(0.2, scale=0.5)] * 4)
    x, full = inputs.sample(3, rng=0), mf.Model.from_pymor(thermal_block, cost=1)
    assert np.array([full.gradient(point) for point in x]) == pytest.approx(differences(full, x), rel=1e-5)
    reduced = sg.pod(thermal_block, sg.sobol_design(inputs, 32, rng=0), modes=10, cost=1e-3)
    assert reduced(x) == pytest.approx(full(x), rel=1e-4)
    problem = mf.Problem(mf.FidelityHierarchy([reduced, full]), inputs, above=0.1)
    result = mf.lais(problem, rng=0, samples=60, steps=2)
    assert_near(result, mf.lais(problem.with_model(reduced), rng=0, samples=5000).probability, within=0.4)
    assert result.gradient_calls[0] > 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: sg.pod(sg.SemilinearSystem(LAPLACIAN, None, lambda u, x: u.max()), DESIGN),
            "for each of 2 states",
        ),
        (
            lambda: sg.SemilinearSystem(LAPLACIAN, lambda u, x, nodes: LOAD * u, MEAN).model(INPUTS),
            "index nodal data",
        ),
        (lambda: sg.SemilinearSystem([(LAPLACIAN, 2.0)], None, MEAN), "a number or a function first"),
        (lambda: sg.pod(SYSTEM, DESIGN), "use pod_deim"),
        (lambda: sg.pod_deim(SYSTEM, DESIGN, modes=99), "modes must be at most 36"),
        (lambda: sg.pod_deim(SYSTEM, DESIGN, modes=2, tolerance=0.1), "not both"),
        (lambda: sg.pod_deim(FULL, DESIGN), "SemilinearSystem or"),
        (lambda: sg.SemilinearSystem(LAPLACIAN, None, [1.0]), "output must be"),
        (lambda: mf.Model.from_pymor(in_pymor(), parameters=["k"]), "parameters must name"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("output", "outputs"),
    [
        (np.eye(N)[::6], None),
        (lambda u, x: {"peak": u.max(axis=1), "mean": u.mean(axis=1)}, ["mean", "peak"]),
    ],
)
def test_reduced_models_keep_several_outputs(output, outputs):
    operator = [(lambda x: x[:, 0] ** 2, LAPLACIAN)]
    system = sg.SemilinearSystem(
        operator, lambda u, x, nodes: -x[:, 1:] * u**3, output, rhs=LOAD, outputs=outputs
    )
    reduced, full = sg.pod_deim(system, DESIGN, modes=6), system.model(INPUTS)
    assert reduced.outputs == full.outputs
    assert reduced(FRESH) == pytest.approx(full(FRESH), rel=1e-4)
    assert len(reduced.validation_errors) == full(FRESH).shape[1]
    assert mf.check_gradient(reduced, INPUTS, rng=0, tolerance=1e-3)


def test_pymor_models_give_all_their_outputs():
    functions = [("l2", ConstantFunction(size, dim_domain=2)) for size in (1.0, 2.0)]
    source = discretize_stationary_cg(thermal_block_problem((2, 1)).with_(outputs=functions), diameter=0.1)[0]
    full, reduced = (
        mf.Model.from_pymor(source, outputs=["a", "b"]),
        sg.pod(source, DESIGN, modes=6, outputs=["a", "b"]),
    )
    assert full(FRESH)[:, 1] == pytest.approx(2 * full(FRESH)[:, 0])
    assert reduced(FRESH) == pytest.approx(full(FRESH), rel=1e-3)
    assert mf.check_gradient(full, INPUTS, rng=0)


@pytest.mark.parametrize("fit", ["grid_interpolant", "scattered_interpolant", "regressor"])
def test_data_fits_keep_several_outputs(fit):
    model = mf.Model(lambda x: {"sum": x[0] + x[1], "load": 1e6 * x[0]}, outputs=["sum", "load"])
    estimator = [BayesianRidge()] if fit == "regressor" else []
    fitted = getattr(sg, fit)(sg.Samples.from_model(model, DESIGN), *estimator)
    assert fitted.outputs == ("sum", "load")
    assert fitted(FRESH) == pytest.approx(model(FRESH), rel=1e-3)


def diagonal_model(output, shift=1.0):
    from pymor.basic import LincombOperator, NumpyMatrixOperator, StationaryModel, VectorOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional

    parts = [NumpyMatrixOperator(np.diag([1.0, 2, 3])), NumpyMatrixOperator(np.eye(3))]
    operator = LincombOperator(parts, [ProjectionParameterFunctional("a"), shift])
    return StationaryModel(
        operator, VectorOperator(operator.range.ones()), output_functional=output(parts[1])
    )


def test_a_pymor_output_may_be_quadratic_but_must_be_real():
    from pymor.basic import VectorFunctional
    from pymor.operators.constructions import QuadraticFunctional

    design = np.linspace(0.5, 2, 6)[:, None]
    reduced = mf.surrogates.pod(diagonal_model(QuadraticFunctional), design)
    assert reduced([[1.0]]) == pytest.approx(1 / 4 + 1 / 9 + 1 / 16, rel=1e-4)
    damped = diagonal_model(lambda identity: VectorFunctional(identity.range.ones()), shift=1j)
    with pytest.raises(mf.ModelError, match="modulus"):
        mf.Model.from_pymor(damped)([[1.0]])
    with pytest.raises(ValueError, match="real"):
        mf.surrogates.pod(damped, design)


def modulus(u, x):
    return np.abs(u).max(axis=1)


@pytest.mark.parametrize(
    "changes",
    [
        {"operator": [(1.0, LAPLACIAN), (lambda x: x[:, 0], (3j - 8) * np.eye(N))]},
        {"operator": [(1.0, LAPLACIAN), (lambda x: 3j * x[:, 1] - 8 * x[:, 0], np.eye(N))]},
        {"rhs": [(lambda x: x[:, 0], 1j * LOAD), (lambda x: x[:, 1], LOAD[::-1])]},
        {"nonlinearity": lambda u, x, nodes: 1j * x[:, :1] * u - x[:, 1:] * u**3},
        # This one has no complex derivative, and is too strong for Newton's method to overlook that.
        {"nonlinearity": lambda u, x, nodes: -20 * x[:, 1:] * np.abs(u) ** 2 * u, "rhs": 9j * LOAD + 9},
    ],
)
def test_complex_systems_are_solved_and_reduced(changes):
    parts = {"operator": LAPLACIAN, "nonlinearity": None, "output": modulus, "rhs": LOAD} | changes
    system, x = sg.SemilinearSystem(**parts), FRESH[:1]
    u = system.solve(x[0])
    term = parts["nonlinearity"](u[None], x, None)[0] if parts["nonlinearity"] else 0
    assert np.abs(u.imag).max() > 0.01
    assert system.operator.at(x[0]) @ u == pytest.approx(system.rhs.at(x[0]) + term)
    full, reduced = system.model(INPUTS), sg.pod_deim(system, DESIGN, tolerance=1e-6)
    assert reduced(FRESH) == pytest.approx(full(FRESH), rel=1e-3)
    assert full.gradient(x) == pytest.approx(differences(full, x), rel=1e-3, abs=1e-7)
    assert reduced.gradient(x) == pytest.approx(full.gradient(x), rel=0.02, abs=1e-4)


def test_solves_that_diverge_follow_on_error():
    bratu, design = sg.SemilinearSystem(LAPLACIAN, lambda u, x, nodes: x * np.exp(u), MEAN), np.r_[0.5:4:12j]
    with pytest.raises(mf.ModelError, match="did not converge"):
        sg.pod_deim(bratu, design[:, None])
    reduced = sg.pod_deim(bratu, design[:, None], on_error="failure")
    full = bratu.model(mf.Inputs([stats.norm(2, 0.1)]), on_error="failure")
    assert (reduced.build_cost, len(reduced.runs)) == (12, 10)
    assert reduced([[3.0], [4.0]]) == pytest.approx(full([[3.0], [4.0]]), rel=1e-4, nan_ok=True)
    assert np.isnan(full([[4.0]]))


def test_a_large_offset_does_not_hide_the_modes():
    def error(offset):
        rhs = [(1.0, LAPLACIAN @ np.full(N, offset)), (1.0, LOAD), (lambda x: x[:, 1], np.full(N, offset))]
        system = sg.SemilinearSystem(
            [(1.0, LAPLACIAN), (lambda x: x[:, 1], np.eye(N))], None, np.eye(N)[5], rhs=rhs
        )
        exact = system.model(INPUTS)(FRESH)
        return np.abs(sg.pod(system, DESIGN)(FRESH) - exact).max() / exact.std()

    assert max(error(0.0), error(1e5)) < 0.01


def test_a_poor_basis_warns():
    with pytest.warns(UserWarning, match="POD.1. is poor") as caught:
        waves = [(lambda x: np.cos(x[:, 0] * x[:, 1]), LOAD), (lambda x: x[:, 1], np.sin(np.arange(N)))]
        sg.pod(sg.SemilinearSystem(np.eye(N), None, np.eye(N)[5] - np.eye(N)[8], rhs=waves), DESIGN, modes=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("regressor", [None, make_pipeline(PolynomialFeatures(4), LinearRegression())])
def test_a_black_box_is_reduced_from_its_fields(regressor):
    design = sg.grid_design([(0.6, 1.6), (3, 8)], 8)
    samples = sg.Samples(design, np.array([SYSTEM.solve(x) for x in design]))
    fields = np.array([SYSTEM.solve(x) for x in FRESH])
    for output, expected in (None, fields), (7, fields[:, 7]), (modulus, fields.max(axis=1)):
        reduced = sg.pod(samples, output=output, regressor=regressor)
        assert reduced(FRESH) == pytest.approx(expected, rel=0.01)
        assert reduced.build_cost == 64
        assert reduced.validation_error < 0.02


def test_a_field_may_have_more_entries_than_a_model_has_outputs():
    fields = DESIGN @ np.vstack([np.linspace(0, 1, 20_000), np.ones(20_000)])
    assert sg.pod(sg.Samples(DESIGN, fields), output=19_999)(FRESH) == pytest.approx(FRESH.sum(axis=1))
    with pytest.raises(ValueError, match="at most 10"):
        sg.pod(sg.Samples(DESIGN, fields))


def test_a_result_says_that_a_model_in_time_gave_only_its_last_step():
    def matrix(*rows):
        return NumpyMatrixOperator(np.array(rows))

    rate = LincombOperator([matrix([1.0])], [ExpressionParameterFunctional("k[0]", {"k": 1})])
    start, stepper = rate.source.ones(), ImplicitEulerTimeStepper(4)
    decay = InstationaryModel(2.0, start, rate, None, time_stepper=stepper, output_functional=matrix([1.0]))

    def notes(**options):
        problem = mf.Problem(mf.Model.from_pymor(decay, **options), mf.Inputs([stats.uniform(1)]), above=0.1)
        return " ".join(mf.monte_carlo(problem, samples=40, rng=0).notes)

    assert re.search(r"last step alone, at t = 2\..*outputs=5", notes())
    assert "last step" not in notes(outputs=5)


@pytest.mark.parametrize("scale", [1.0, 1.002])
def test_estimate_learns_from_the_runs_behind_a_level_if_they_are_the_finests(scale, caplog):
    def fine(x):
        return np.log(x[:, 0] * x[:, 1] / 5)

    samples = sg.Samples(DESIGN, scale * fine(DESIGN))
    levels = [sg.grid_interpolant(samples, cost=1e-3), mf.Model(fine, vectorized=True)]
    result = mf.estimate(mf.Problem(mf.FidelityHierarchy(levels), INPUTS, above=1), budget=12, rng=0)
    assert result.probability == pytest.approx(stats.norm.sf(1 / np.sqrt(0.08)), rel=0.03)
    assert ("learnt from 36 earlier runs" in " ".join(result.notes)) == (scale == 1)
    assert "and 36 more to build its levels" in str(result)
    assert not caplog.text
