"""What users wrote and stored with the first release. It made the data files that are named v1."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mfrare as mf
from mfrare.evaluation.identity import fingerprint
from mfrare.evaluation.released_forms import FIRST_RELEASE

DATA = Path(__file__).parent / "data"
# The model is a method of its own inputs, so its fingerprint holds an Inputs and no bytecode.
INPUTS = mf.Inputs({"load": stats.norm(1, 2)})
PROBLEM = mf.Problem(INPUTS.to_physical, INPUTS, above=4)


def test_calls_of_a_model_that_holds_its_inputs_are_replayed(tmp_path):
    store = shutil.copy(DATA / "store-v1-fingerprints.db", tmp_path)
    assert len(mf.surrogates.Samples.from_store(store, INPUTS.to_physical)) == 200
    assert mf.monte_carlo(PROBLEM, samples=200, rng=0, store=store).reused_calls == (200,)

    other = mf.Inputs({"load": stats.norm(1, 3)})
    changed = mf.monte_carlo(PROBLEM.with_model(other.to_physical), samples=200, rng=0, store=store)
    assert changed.reused_calls == (0,)


def test_a_saved_study_is_read_and_not_run_again(tmp_path):
    folder = shutil.copytree(DATA / "study-v1", tmp_path / "runs")
    saved = sorted(json.loads(file.read_text())["seconds"] for file in folder.iterdir())
    methods = {"estimate": mf.estimate, "counting": mf.monte_carlo}
    study = mf.study.run(methods, {"load": PROBLEM}, budgets=[200], seeds=1, folder=folder)
    assert sorted(record.seconds for record in study.records) == saved


def test_using_an_object_leaves_its_fingerprint_as_it_was():
    inputs = mf.Inputs({"a": stats.norm(1, 2), "b": stats.lognorm(0.1)}, correlation={("a", "b"): 0.3})
    before = fingerprint(inputs)
    mf.lais(mf.Problem(sum, inputs, above=8), samples=50, rng=0)
    assert fingerprint(inputs) == before


def test_a_subclass_that_lacks_the_usual_attributes_has_a_released_fingerprint():
    class Loaded(mf.KarhunenLoeve):
        def __init__(self, modes):
            self.modes = modes

    assert fingerprint(Loaded(np.eye(2)), FIRST_RELEASE) != fingerprint(Loaded(np.eye(3)), FIRST_RELEASE)


def test_a_later_feature_is_never_taken_for_the_released_form():
    def conditional(sd):
        return mf.Inputs({"a": stats.norm(), "b": mf.Conditional(lambda a: stats.norm(a, sd), given=["a"])})

    pairs = [
        (conditional(1), conditional(2)),
        (mf.Model(np.sum), mf.Model(np.sum, outputs=1)),
        (PROBLEM, mf.Problem(INPUTS.to_physical, INPUTS, above=4, below=-4)),
    ]
    for one, other in pairs:
        assert fingerprint(one, FIRST_RELEASE) != fingerprint(other, FIRST_RELEASE)


@pytest.mark.parametrize("module", json.loads((DATA / "api-v1.json").read_text()))
@pytest.mark.parametrize("release", ["v1", "b9d56e4", "release-3"])
def test_every_released_name_takes_its_released_arguments(release, module):
    for name, released in json.loads((DATA / f"api-{release}.json").read_text())[module].items():
        found = importlib.import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
        if released is not None:
            now = inspect.signature(found)
            # Binding raises if an argument has gone, or if a new one is required.
            now.bind(*released["positional"], **dict.fromkeys(released["keyword"]))
            assert [*now.parameters][: len(released["positional"])] == released["positional"], name
