import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, linear
from checks import assert_near
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import GammaRegressor, LinearRegression, TweedieRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mfrare as mf
from mfrare import surrogates as sg

BOX = [(0, 2e9), (4, 4), (-1e-6, 1e-6)]
BUILDERS = {
    "linear": sg.grid_interpolant,
    "spline": partial(sg.grid_interpolant, method="spline"),
    "scattered": sg.scattered_interpolant,
    "regressor": partial(sg.regressor, estimator=LinearRegression()),
}
PLANE = mf.Model(lambda x: 1 + x @ [1e-9, 0, -2e6], vectorized=True)
WAVE = mf.Model(lambda x: np.sin(x[:, 0] / 1e9) * np.exp(1e6 * x[:, 2]), vectorized=True)


@pytest.mark.parametrize("builder", BUILDERS.values(), ids=BUILDERS)
def test_a_plane_is_reproduced_far_outside_the_box_whatever_the_units(builder):
    design = np.random.default_rng(0).permutation(sg.grid_design(BOX, [5, 3, 4]))
    samples = sg.Samples.from_model(PLANE, design)
    surrogate = builder(samples)
    far = sg.sobol_design([(-1e10, 1e10), (4, 4), (-1e-5, 1e-5)], 20, rng=0)
    assert surrogate(far) == pytest.approx(PLANE(far))
    assert (surrogate.build_cost, surrogate.validation_error) == (20, pytest.approx(0, abs=1e-9))
    assert builder(samples, extrapolation="constant")(far) == pytest.approx(
        PLANE(np.clip(far, *np.transpose(BOX)))
    )


@pytest.mark.parametrize("builder", BUILDERS.values(), ids=BUILDERS)
def test_validation_does_not_flatter(builder):
    samples = sg.Samples.from_model(WAVE, sg.grid_design(BOX, 9))
    fresh = sg.Samples.from_model(WAVE, sg.sobol_design(BOX, 256, rng=0))
    surrogate = builder(samples, validation=fresh)
    assert surrogate.validation_error == pytest.approx(np.sqrt(np.mean((surrogate(fresh.x) - fresh.y) ** 2)))
    assert surrogate.build_cost == 81 + 256
    assert builder(samples).validation_error > surrogate.validation_error


def test_splines_beat_linear_interpolation_and_need_a_full_grid():
    samples = sg.Samples.from_model(WAVE, sg.grid_design(BOX, 9))
    assert BUILDERS["spline"](samples).validation_error < BUILDERS["linear"](samples).validation_error / 10
    with pytest.raises(ValueError, match="scattered_interpolant"):
        sg.grid_interpolant(sg.Samples(samples.x[1:], samples.y[1:]))


def test_a_forest_trained_short_of_failure_still_leads_there():
    problem = linear(4.5)
    samples = sg.Samples.from_model(
        problem.hierarchy.finest, sg.sobol_design(problem.inputs, 64, radius=3, rng=0)
    )
    forest = sg.build("regressor", samples, estimator=RandomForestRegressor(10, random_state=0))
    result = mf.mfce(problem.with_model(mf.FidelityHierarchy([forest, problem.hierarchy.finest])), rng=0)
    assert_near(result, stats.norm.sf(4.5), within=0.3)
    assert result.calls[-1] < 2000
    assert result.build_costs == (64, 0)
    assert "cost to build" in str(result)


@pytest.mark.parametrize(("method", "name"), [(mf.form, "unequal sides"), (mf.mfce, "constant")])
def test_the_failure_design_straddles_the_boundary(method, name):
    problem = CASES[name][0]
    design = sg.failure_design(problem.inputs, method(problem, rng=0), 64, rng=0)
    assert 0.2 < (problem.hierarchy.finest(design) <= 0).mean() < 0.6


def test_a_huge_grid_is_refused():
    with pytest.raises(ValueError, match="use sobol_design"):
        sg.grid_design(mf.Inputs.standard_normal(100), 3)


def test_an_installed_plug_in_is_found_like_the_built_in_builders(tmp_path, monkeypatch):
    assert {"pod", "pod_deim", "grid_interpolant"} <= set(sg.builders())
    samples = sg.Samples.from_model(PLANE, sg.sobol_design(BOX, 32, rng=0))
    with pytest.raises(ValueError, match="no 'chebyshev'"):
        sg.build("chebyshev", samples)
    source = shutil.copytree(Path(__file__).parents[2] / "examples/chebyshev_plugin", tmp_path / "source")
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-build-isolation", "--target"]
    subprocess.run([*install, tmp_path / "site", source], check=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert sg.build("chebyshev", samples, degree=2)(samples.x) == pytest.approx(samples.y)


@pytest.mark.parametrize(
    "estimator",
    [
        GammaRegressor(alpha=0),
        make_pipeline(StandardScaler(), TransformedTargetRegressor(func=np.log, inverse_func=np.exp)),
    ],
)
def test_a_regressor_may_need_positive_outputs(estimator):
    x = np.linspace(0, 1, 20)[:, None]
    fit = mf.surrogates.regressor(mf.surrogates.Samples(x, 5 * np.exp(2 * x[:, 0])), estimator)
    assert fit([[0.5]]) == pytest.approx(5 * np.e, rel=0.01)


def test_a_regressor_with_a_logarithmic_link_gets_the_outputs_as_they_are():
    x = np.linspace(0, 3, 30)[:, None]
    linked = TweedieRegressor(power=0, link="log", alpha=0)
    fit = mf.surrogates.regressor(mf.surrogates.Samples(x, np.exp(x[:, 0])), linked)
    assert fit([[0.0]]) == pytest.approx(1, rel=0.01)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.parametrize("method", [partial(mf.estimate, budget=30), mf.form, mf.lais])
@pytest.mark.parametrize(("first", "trusted"), [(1.43, False), (1.0, True)])
def test_an_answer_that_rests_on_a_fits_extrapolation_is_flagged(method, first, trusted):
    k = np.linspace(first, 3.4, 20)
    fit = mf.surrogates.scattered_interpolant(mf.surrogates.Samples(k[:, None], 29.4 / k))
    result = method(mf.Problem(fit, mf.Inputs([stats.beta(3, 2, 1, 2.5)]), above=24), rng=0)
    assert any("extrapolation" in warning for warning in result.warnings) != trusted
