"""Systems in time, ours and pyMOR's, and their reduced models."""

import numpy as np
import pytest
from pymor.algorithms.timestepping import ExplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.examples import heat_equation_example
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional
from scipy import integrate, sparse, stats

import mfrare as mf
from mfrare import surrogates as sg

N = 40
LAPLACIAN = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N), format="csc") * (N + 1) ** 2
LOAD, START, MEAN = np.linspace(5, 15, N), np.sin(np.linspace(0, np.pi, N)), np.full(N, 1 / N)
INPUTS = mf.Inputs({"k": stats.lognorm(0.2), "rate": stats.lognorm(0.2, scale=5), "heat": stats.lognorm(0.1)})
DESIGN, FRESH = sg.sobol_design(INPUTS, 8, rng=0), INPUTS.sample(4, rng=0)


def rod(output=MEAN, steps=20, **options):
    """heat·u′ − k·u″ = load·sin(6t) − rate·(1 + t)·u³, from k times a sine."""
    return sg.TransientSystem(
        [(lambda x: x[:, 0], LAPLACIAN)],
        lambda u, x, nodes, t: -x[:, 1:2] * (1 + t) * u**3,
        output,
        duration=0.5,
        steps=steps,
        rhs=[(lambda x, t: np.sin(6 * t), LOAD)],
        mass=[(lambda x: x[:, 2], sparse.eye(N))],
        initial=[(lambda x: x[:, 0], START)],
        **options,
    )


@pytest.mark.parametrize(("scheme", "order"), [("implicit Euler", 1), ("midpoint", 2)])
def test_the_steps_converge_at_their_order(scheme, order):
    k, rate, heat = x = FRESH[0]

    def rates(t, u):
        return (LOAD * np.sin(6 * t) - rate * (1 + t) * u**3 - k * LAPLACIAN @ u) / heat

    exact = integrate.solve_ivp(rates, (0, 0.5), k * START, "Radau", rtol=1e-9, atol=1e-9).y[:, -1] @ MEAN
    errors = [rod(steps=steps, scheme=scheme).solve(x)[-1] @ MEAN - exact for steps in (80, 160)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_the_outputs_are_each_ones_history_in_turn():
    system = rod(lambda u, x: np.column_stack([u.max(axis=1), x[:, -1] * u[:, 3]]), outputs=2)
    full, reduced, states = system.model(INPUTS), sg.pod_deim(system, DESIGN), system.solve(FRESH[0])
    assert full.outputs == reduced.outputs == 42
    assert full(FRESH[:1])[0] == pytest.approx([*states.max(axis=1), *FRESH[0, -1] * states[:, 3]])
    assert reduced(FRESH) == pytest.approx(full(FRESH), abs=1e-3)
    assert (reduced.build_cost, reduced.gradient) == (8, None)


def test_a_stiff_term_is_solved_and_a_blow_up_spoils_no_other_input():
    def grows(u, x, nodes, t):
        return x * u**2

    system = sg.TransientSystem(np.eye(2), grows, [1.0, 0], duration=1, steps=10, initial=[1, 0.5])
    u = system.solve([-1e4])[:, 0]
    assert np.diff(u) / 0.1 + u[1:] == pytest.approx(-1e4 * u[1:] ** 2, abs=1e-5)
    with pytest.raises(mf.ConvergenceError, match="more steps"):
        system.solve([5.0])
    reduced = sg.pod_deim(system, np.linspace(-3, 1, 5)[:, None], on_error="failure")
    y = reduced([[5.0], [-1e4], [0.5]])
    assert np.isnan(y[0]).all()
    assert y[1:] == pytest.approx(np.array([u, system.solve([0.5])[:, 0]]), abs=1e-5)


def test_a_complex_system_in_time_keeps_its_norm():
    wave = [(lambda x: 0.01j * x[:, 0], LAPLACIAN)]
    options = {"duration": 1, "steps": 10, "initial": START**2, "scheme": "midpoint"}
    system = sg.TransientSystem(wave, None, lambda u, x: np.abs(u[:, 5]), **options)
    assert np.linalg.norm(system.solve(FRESH[0]), axis=1) == pytest.approx(np.linalg.norm(START**2))
    assert sg.pod(system, DESIGN)(FRESH) == pytest.approx(system.model(INPUTS)(FRESH), abs=1e-3)


def pulsed(model):
    pulse = ExpressionParameterFunctional("sin(3 * t[0]) * top[0]", {"t": 1, "top": 1})
    return model.with_(rhs=LincombOperator([model.rhs], [pulse]))


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model,
        pulsed,
        lambda model: model.with_(num_values=4),
        lambda model: pulsed(model).with_(time_stepper=ImplicitMidpointTimeStepper(10)),
        lambda model: model.with_(time_stepper=ExplicitEulerTimeStepper(10), mass=None, T=0.001),
    ],
)
def test_pymors_models_in_time_are_reduced(change, capfd):
    model = heat_equation_example(10, nt=10)
    model = change(model.with_(output_functional=NumpyMatrixOperator(np.ones((1, model.order)))))
    capfd.readouterr()
    reduced = sg.pod(model, np.geomspace(1, 100, 6)[:, None], tolerance=1e-6)
    full = mf.Model.from_pymor(model, outputs=model.num_values or 11)
    assert reduced([[7.0], [40.0]]) == pytest.approx(full([[7.0], [40.0]]), rel=0.02, abs=1e-9)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 0}, "steps must"),
        ({"steps": 10_000}, "outputs must be at most"),
        ({"duration": -1}, "duration must"),
        ({"scheme": "leapfrog"}, "scheme must"),
        ({"mass": np.eye(3)}, "mass must"),
        ({"initial": np.ones(3)}, "initial must"),
        ({"nonlinearity": lambda u, x, nodes: u}, r"nonlinearity must take \(u, x, nodes"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    parts = {"operator": np.eye(2), "nonlinearity": None, "output": np.ones(2), "duration": 1, "steps": 2}
    with pytest.raises(ValueError, match=message):
        sg.TransientSystem(**parts | changes).model(INPUTS)
