"""What users stored with the third release, which made the files in data/release-3."""

import json
import shutil

import numpy as np
import pytest
from released_models import count, public_objects
from releases import Release
from scipy import stats
from third_release import CASES, FOLDER, Springs, on_meshes, springs

import mfrare as mf
from mfrare.evaluation.identity import fingerprint
from mfrare.evaluation.released_forms import THIRD_RELEASE

RELEASE = Release(FOLDER)
SUM = stats.norm(4, np.hypot(2, 0.5))


@pytest.mark.parametrize("name", [*map(RELEASE.case, CASES)])
def test_its_store_replays(name, tmp_path):
    store = shutil.copy(FOLDER / "store.db", tmp_path)
    for (model, inputs), saved in zip(CASES[name](), RELEASE.saved["models"][name], strict=True):
        functions = model.function, model.gradient, model.hessian_product
        assert fingerprint(functions, THIRD_RELEASE)[:12] == saved
        result = count(model, inputs, store)
        assert result.reused_calls == result.calls


def test_every_name_has_its_released_fingerprint():
    now = public_objects()
    assert {
        name: fingerprint(now[name], THIRD_RELEASE)[:12] for name in RELEASE.saved["public"]
    } == RELEASE.saved["public"]


def test_the_states_in_its_store_feed_a_growing_level(tmp_path):
    store, system = shutil.copy(FOLDER / "campaign.db", tmp_path), Springs()
    problem = springs(system, 10.5)
    stored = mf.surrogates.Samples.from_store(store, problem.hierarchy.finest)
    result = mf.estimate(problem, budget=2, runs="store", store=store, rng=0)
    assert result.probability == pytest.approx(SUM.sf(10.5), rel=0.03)
    x, states = system.reduced_from[-1]
    assert len(x) > len(stored) / 2 > 2
    np.testing.assert_array_equal(states, np.column_stack([x, x.sum(axis=1)]))


@pytest.mark.parametrize("name", ["meshes", "runs"])
def test_its_results_open_whole(name):
    file = FOLDER / f"result-{name}.json"
    saved = json.loads(file.read_text())
    again = mf.Result.load(file).to_dict()
    for field in "probability", "runs", "next_runs", "by_level", "mesh_limit", "error_terms", "level_roles":
        assert again[field] == saved[field], field


def test_the_runs_in_its_result_answer_a_new_question():
    result = mf.estimate(on_meshes(9.5), budget=0, runs=mf.Result.load(FOLDER / "result-meshes.json"), rng=0)
    assert result.probability == pytest.approx(SUM.sf(9.5 - 4 / 16**2), rel=0.02)
