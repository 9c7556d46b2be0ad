import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mfrare as mf

RNG = np.random.default_rng(0)
PLANE, LINE = RNG.random((300, 2)), np.linspace(0, 1, 40)


def layered(a, b):
    return np.exp(-(((a - b) / [1.0, 0.4]) ** 2).sum(axis=-1))


def test_an_anisotropic_field_goes_to_any_mesh():
    others = RNG.random((7, 2))
    field = mf.KarhunenLoeve(PLANE, layered, terms=0.9999).at(others)
    assert field.modes.T @ field.modes == pytest.approx(layered(others[:, None], others), abs=0.005)
    assert field.points == pytest.approx(others)


def test_on_a_line_two_points_are_two_numbers():
    brownian = mf.KarhunenLoeve((np.arange(200) + 0.5) / 200, np.minimum, terms=3)
    assert brownian.eigenvalues == pytest.approx(1 / (np.pi * np.array([0.5, 1.5, 2.5])) ** 2, rel=1e-3)
    assert brownian.at([0.0]).modes == pytest.approx(0)


def test_a_function_of_distance_may_have_optional_arguments_and_a_wrong_shape_is_named():
    assert len(mf.KarhunenLoeve(LINE, lambda r, length=2: np.exp(-r / length), 2).modes) == 2
    with pytest.raises(ValueError, match="one number for each pair"):
        mf.KarhunenLoeve(PLANE, lambda a, b: np.exp(-abs(a - b)), 2)


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
def test_a_share_of_the_variance_takes_the_fewest_terms_that_hold_it(share):
    field = mf.KarhunenLoeve(PLANE, layered, terms=share)
    assert field.explained_variance - field.eigenvalues[-1] < share <= field.explained_variance
    assert field.modes == pytest.approx(mf.KarhunenLoeve(PLANE, layered, len(field.modes)).modes)


def test_a_field_stands_beside_scalars_and_has_one_importance(tmp_path):
    soil = mf.KarhunenLoeve(LINE, lambda r: np.exp(-(r**2) / 0.2), terms=8)
    inputs = mf.Inputs({"load": stats.norm(0, 0.5), "soil": soil, "span": 2.0})
    assert inputs.names[:2] + inputs.names[-2:] == ("load", "soil_1", "soil_8", "span")
    assert (inputs.columns("soil"), inputs.columns("span")) == (slice(1, 9), 9)

    result = mf.form(mf.Problem(lambda x: x[0] + soil(x[inputs.columns("soil")])[10], inputs, above=4), rng=0)
    assert result.importance_by_field == pytest.approx({"load": 0.2, "soil": 0.8, "span": 0}, abs=0.005)
    assert "soil 80%" in str(result)
    result.save(tmp_path / "result.json")
    line = mf.plots.field(mf.Result.load(tmp_path / "result.json"), soil, Figure().subplots()).lines[-1]
    assert line.get_ydata()[10] == pytest.approx(3.2, rel=0.01)
    with pytest.raises(ValueError, match="the field has 2 terms"):
        mf.plots.field(result, mf.KarhunenLoeve(PLANE, layered, 2))


def test_a_name_that_a_fields_term_needs_is_refused():
    with pytest.raises(ValueError, match="needed for a term"):
        mf.Inputs({"soil_2": 1.0, "soil": mf.KarhunenLoeve(PLANE, layered, 2)})
    with pytest.raises(ValueError, match="no input or field 'sand'"):
        mf.Inputs.standard_normal(2).columns("sand")
