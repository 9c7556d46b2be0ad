import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import mfrare as mf

INPUTS = mf.Inputs(
    {"a": stats.lognorm(0.3), "c": 2.0, "b": stats.gumbel_r(3, 0.5), "d": stats.norm()},
    correlation=[[1, 0, 0.4, 0], [0, 1, 0, 0], [0.4, 0, 1, 0], [0, 0, 0, 1]],
)
MODEL = mf.Model.from_jax(lambda x: x[0] * x[1] + x[2] - 0.2 * x[3] ** 2 + jnp.sin(x[3]), cost=1)


def test_values_are_in_double_precision_and_jax_is_left_as_it_was():
    a, c, b, d = (x := INPUTS.sample(7, rng=0)).T
    assert MODEL(x) == pytest.approx(a * c + b - 0.2 * d**2 + np.sin(d), rel=1e-14)
    assert jnp.ones(1).dtype == np.float32
    assert mf.check_gradient(MODEL, INPUTS, rng=0)


def test_hessian_products_agree_with_differences_through_any_transform():
    exact, differenced = (
        mf.sorm(mf.Problem(model, INPUTS, above=14), rng=0).design_points[0].curvatures
        for model in (MODEL, dataclasses.replace(MODEL, hessian_product=None))
    )
    assert exact == pytest.approx(differenced, rel=0.01)


def test_without_jax_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[jax\]'"):
        mf.Model.from_jax(np.sum)


@pytest.mark.parametrize(
    ("function", "outputs"),
    [(lambda x: {"b": x[2] ** 2, "a": x[0]}, ["a", "b"]), (lambda x: jnp.linspace(x[0], x[2] ** 2, 9), 9)],
)
def test_several_outputs_have_their_jacobian(function, outputs):
    model, x = mf.Model.from_jax(function, outputs=outputs), INPUTS.sample(3, rng=0)
    assert model(x)[:, [0, -1]] == pytest.approx(np.column_stack([x[:, 0], x[:, 2] ** 2]))
    assert mf.check_gradient(model, INPUTS, rng=0)


def by_loop(x):
    return jax.lax.while_loop(lambda s: s[1] < 3, lambda s: (s[0] + x[0] / 3, s[1] + 1), (0.0 * x[0], 0))[0]


@jax.custom_vjp
def by_rule(x):
    return x[0]


by_rule.defvjp(lambda x: (x[0], x), lambda x, g: (g * jnp.eye(1, 2)[0] + 0 * x,))


def by_ode(x):
    return odeint(lambda y, t: x[0] + 0 * y, 0.0, jnp.array([0.0, 1.0]))[-1]


@pytest.mark.parametrize(
    ("function", "options"),
    [(by_loop, {}), (by_rule, {}), (by_ode, {}), (lambda x: x[0], {"gradient": None})],
)
def test_differences_stand_in_for_derivatives_that_jax_lacks(function, options):
    problem = mf.Problem(mf.Model.from_jax(function, **options), mf.Inputs.standard_normal(2), above=3)
    assert mf.sorm(problem, rng=0, starts=1).reliability_index == pytest.approx(3, abs=1e-3)


def test_an_array_in_single_precision_gets_a_message():
    weights = jnp.array([0.1, 0.2])
    with pytest.warns(UserWarning, match="single precision"):
        mf.Model.from_jax(lambda x: weights @ x)([[1, 1]])
    scanned = mf.Model.from_jax(
        lambda x: jax.lax.scan(lambda c, v: (c + v, v), weights, x)[0][0], on_error="safe"
    )
    with pytest.raises(mf.ModelError, match="single precision"):
        scanned([[1, 1]])


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_a_value_that_changes_outside_the_function_is_used(wrap):
    settings = {"gain": 1.0, "table": np.zeros(500)}
    model = mf.Model.from_jax(wrap(lambda x: settings["gain"] * x[0] + jnp.sum(x[0] * settings["table"])))
    assert model([[2]]) == 2
    settings["gain"] = 1 + 2**-40
    assert model([[2]]) == 2 + 2**-39
    settings["table"] = np.eye(500)[250]
    assert mf.surrogates.Samples.from_model(model, [[2]]).y == pytest.approx(4)
