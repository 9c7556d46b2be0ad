import os
import re
import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from cases import IMPOSSIBLE, linear
from checks import repeat
from scipy import stats

import mfrare as mf
from mfrare.cli import main
from mfrare.report import page
from mfrare.results.account import runs_of

HOSTILE = "<img src=x onerror=\"document.title='run'\"> & </td>"
LOG = "\n".join(f"iteration {i}: residual <b>1e{i}</b>" for i in range(40))
INPUTS = {
    "resistance": mf.distribution("lognormal", mean=300, sd=30),
    "span": 4.0,
    HOSTILE: stats.norm(0, 60),
    "wear": stats.uniform(0, 1),
}


def beam(x):
    if x[3] > 0.97 and x[2] > 0:
        raise RuntimeError(f"the solver diverged\n{LOG}")
    return {"usage": abs(x[2]) / x[0] * (1 + x[3] / 20)}


@pytest.fixture(scope="module")
def result():
    model = mf.Model(beam, outputs=["usage"], name="fine mesh", on_error="safe")
    problem = mf.Problem(model, mf.Inputs(INPUTS, rank_correlation={("resistance", "wear"): -0.3}), above=0.9)
    return repeat(mf.estimate, problem, 1, budget=80)[0]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")) and not os.environ.get("REQUIRE_PROGRAMS"):
        pytest.skip("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.mark.parametrize("width", [1280, 360], ids=["desk", "phone"])
def test_the_report_in_a_browser(result, browser, width, tmp_path):
    file = tmp_path / "report.html"
    file.write_text(page(result, HOSTILE), encoding="utf-8")
    tab, asked = browser.new_page(viewport={"width": width, "height": 800}), []
    tab.on("request", lambda request: asked.append(request.url))
    tab.goto(file.as_uri())

    assert asked == [file.as_uri()]
    assert tab.title() == HOSTILE
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert tab.get_by_alt_text("The emulator against the calls").is_visible()
    shown, today = tab.inner_text("body"), datetime.now(UTC).year
    for text in (HOSTILE, "usage >= 0.9", "lognorm(", "fine mesh", "10000", mf.__version__, result.basis):
        assert text in shown
    assert re.search(rf"({today}|{today - 1})-\d\d-\d\d", shown)
    assert len(result.design_points) == 2
    assert "2 failure regions were found" in shown
    for point in result.design_points:
        assert all(f"{value:.6g}" in shown for value in point.physical)

    assert "the solver diverged" in shown
    assert "iteration 39" not in shown
    tab.get_by_text("Show the solver's output").click()
    assert "iteration 39: residual <b>1e39</b>" in tab.inner_text("body")
    assert tab.evaluate("document.documentElement.scrollWidth") <= width


def test_the_emulator_was_checked_against_real_outputs(result):
    (check,) = result.emulator_checks
    predicted, given = check.predicted[-10:], check.given[-10:]
    # The other calls lie where the model begins to break.
    assert np.mean(abs(check.given - 0.9) < 0.02) > 0.2
    outputs = runs_of(result)[0].y[:, 0]
    assert len(check.given) > 10
    assert all(np.isclose(outputs, own, rtol=1e-12).any() for own in check.given)
    assert 0 < np.median(abs(predicted - given)) < 0.01


def test_each_output_is_checked_in_its_own_units_and_the_history_ends_on_the_answer():
    model = mf.Model(
        lambda x: (1e6 * (10 + x[0] + x[1] ** 2 / 20), 0.02 + x[1] / 1e3), outputs=["stress", "gap"]
    )
    problem = mf.Problem(model, mf.Inputs.standard_normal(2), above={"stress": 13.5e6}, below={"gap": 0.0165})
    result = mf.estimate(problem, budget=40, rng=0)
    assert {check.output: check.threshold for check in result.emulator_checks} == {
        "stress": 13.5e6,
        "gap": 0.0165,
    }
    for check in result.emulator_checks:
        assert min(abs(check.given / check.threshold - 1)) < 0.02
    assert (result.history[-1].probability, result.history[-1].cv) == (result.probability, result.cv)
    late = result.history[-8:]
    assert sum(abs(np.log(step.probability / result.probability)) < 2.5 * step.cv for step in late) >= 7


def test_a_saved_result_gives_the_same_report_and_a_short_summary(result, tmp_path):
    result.save(tmp_path / "result.json")
    assert page(mf.Result.load(tmp_path / "result.json"), "beam") == page(result, "beam")
    assert "iteration 39" not in str(result)
    assert any(LOG in note for note in result.notes)


def test_the_inputs_are_listed_with_their_moments(result):
    rows = {row.name: (row.mean, row.sd) for row in result.provenance.inputs}
    assert rows["resistance"] == pytest.approx((300, 30))
    assert rows["span"] == (4, 0)
    assert "between resistance and wear" in result.provenance.dependence
    named = mf.Inputs(dict.fromkeys(["load", "E", "width"], stats.norm()))
    assert [row.name for row in mf.form(mf.Problem(sum, named, above=5)).provenance.inputs] == [*named.names]
    (row,) = mf.lais(mf.load_problem("quadratic"), rng=0).provenance.inputs
    assert (row.name, row.count) == ("x1 to x334", 334)


def test_the_reported_seed_repeats_a_run_that_was_given_none():
    first = mf.monte_carlo(linear(1), samples=1000)
    assert mf.monte_carlo(linear(1), samples=1000, rng=first.provenance.seed) == first


def test_every_kind_of_result_has_a_report(tmp_path):
    file = tmp_path / "out.html"
    assert main(["run", "heat", "--budget", "30", "--seed", "0", "--report", str(file)]) == 0
    assert set(re.findall(r'(?:src|href)="(.{10})', file.read_text())) == {"data:image"}
    assert "no failure was seen" in page(repeat(mf.monte_carlo, IMPOSSIBLE, 1)[0], "none")
    assert "there is no interval" in page(mf.form(linear()), "plane")
    assert "One failure region" in page(
        mf.Result.load(Path(__file__).parents[1] / "data/result-v1.json"), "old"
    )
