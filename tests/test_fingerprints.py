"""Fingerprints do not depend on where mfrare's code lives. The files in data/b9d56e4 are that release's."""

import ast
import functools
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import sysconfig
import types
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import released_models
import third_release
from released_models import CASES, FOLDER, public_objects
from releases import SLOW, Release

import mfrare as mf
from mfrare.cli import questions
from mfrare.evaluation.identity import fingerprint, is_library
from mfrare.evaluation.released_forms import FIRST_RELEASE, FORMS, SECOND_RELEASE, Form
from mfrare.evaluation.runner import Runner
from mfrare.problem import calling

ROOT = Path(__file__).parents[1]
RELEASE = Release(FOLDER)
QUICK = [name for name in third_release.CASES if name not in SLOW]


def as_released(value):
    return " ".join(fingerprint(value, form)[:12] for form in (SECOND_RELEASE, FIRST_RELEASE))


def functions_in(store):
    with closing(sqlite3.connect(store)) as database:
        return database.execute("SELECT * FROM functions").fetchall()


@pytest.mark.parametrize("name", [*map(RELEASE.case, CASES)])
def test_a_released_store_replays(name, tmp_path):
    store = shutil.copy(FOLDER / "store.db", tmp_path)
    before = functions_in(store)
    for (model, inputs), saved in zip(CASES[name](), RELEASE.saved["models"][name], strict=True):
        assert as_released((model.function, model.gradient, model.hessian_product)) == saved
        stored = len(mf.surrogates.Samples.from_store(store, model))
        result = released_models.count(model, inputs, store)
        assert result.reused_calls == result.calls == (stored,)
    assert functions_in(store) == before  # so gradients and second runs were found too


def test_a_released_store_serves_no_other_model(tmp_path):
    store = shutil.copy(FOLDER / "store.db", tmp_path)
    ((model, inputs),) = released_models.holding(mf.Inputs.standard_normal(2))
    assert released_models.count(model, inputs, store).reused_calls == (0,)


@pytest.mark.parametrize("version", [pytest.param(None, marks=RELEASE.same_environment), "1"])
def test_the_store_of_a_released_design_applies(version, tmp_path, monkeypatch, caplog):
    def stop(*arguments, **options):
        """Which of the calls are asked for again is up to the method."""
        raise KeyboardInterrupt

    store = shutil.copy(FOLDER / "design.db", tmp_path)
    before = functions_in(store)
    monkeypatch.setattr(Runner, "evaluate", stop)
    with pytest.raises(KeyboardInterrupt):
        released_models.design(store, version)
    assert re.search(r"Stored calls that apply: [1-9]\d* of strut", caplog.text)
    assert functions_in(store) == before


@pytest.mark.parametrize("release", [released_models, third_release], ids=["second", "third"])
def test_a_released_study_is_read_and_not_run_again(release, tmp_path):
    folder = shutil.copytree(release.FOLDER / "study", tmp_path / "runs")
    saved = sorted(json.loads(file.read_text())["seconds"] for file in folder.iterdir())
    assert sorted(record.seconds for record in release.study(folder).records) == saved


@pytest.mark.parametrize("method", ["estimate", "lais"])
def test_a_released_result_opens(method):
    file = FOLDER / f"result-{method}.json"
    result, saved = mf.Result.load(file), json.loads(file.read_text())
    assert (result.method, result.probability) == (method, saved["probability"])
    assert [row.name for row in result.provenance.inputs] == ["a", "b"]
    assert f"{result.probability:.3e}" in str(result)


def test_every_released_name_has_its_released_fingerprints():
    now = public_objects()
    assert {name: as_released(now[name]) for name in RELEASE.saved["public"]} == RELEASE.saved["public"]


def test_a_public_name_is_not_taken_for_a_private_one():
    assert fingerprint(mf.study.Outcome) != fingerprint(calling.Outcome)
    for form in FORMS:
        assert fingerprint(mf.quantile, form) != fingerprint(questions.quantile, form)
    assert len({*map(fingerprint, public_objects().values())}) == len(public_objects())


def test_no_two_things_that_a_model_can_hold_have_one_name():
    """What is not public counts by its bare name, so nothing else in mfrare may have that."""
    held = set()

    class Recording(Form):
        def class_name(self, own):
            held.add(super().class_name(own))
            return ""

        def function_name(self, own):
            held.add(super().function_name(own)[1])
            return "", ""

    for name in QUICK:
        for model, _ in third_release.CASES[name]():
            fingerprint(model, Recording())
    defined = Counter(
        node.name
        for file in (ROOT / "mfrare").rglob("*.py")
        for node in ast.parse(file.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
    )
    private = {name.partition(".")[0] for name in held} - {"mfrare"}
    assert {"AffineSum", "ScipyMarginal", "_margin"} <= private
    assert [name for name in private if defined[name] > 1] == []


PUBLIC_FILES = {"__init__", "__main__", "hierarchies", "plots", "rates", "report", "study", "surrogates"}
SCRIPT = f"""
import functools
import json
import mfrare as mf
from mfrare.evaluation.identity import fingerprint, is_library
from mfrare.evaluation.released_forms import FORMS
from released_models import public_objects
from third_release import CASES
def forms(value):
    return [fingerprint(value, form) for form in FORMS]
found = {{name: forms(own) for name, own in public_objects().items()}}
found |= {{name: [forms(model) for model, _ in CASES[name]()] for name in {QUICK}}}
print(mf.estimate.__module__, mf.Inputs.__module__, mf.surrogates.SemilinearSystem.__module__)
print(json.dumps(found))
"""


def moved(parts):
    return [part if part in PUBLIC_FILES else f"{part}_moved" for part in parts]


def with_moved_imports(code, folder):
    tree = ast.parse(code)
    for node in ast.walk(tree):
        if not isinstance(node, ast.ImportFrom):
            continue
        parts = node.module.split(".") if node.module else []
        if node.level:
            source = [folder, *folder.parents][node.level - 1].joinpath(*parts)
            node.module = ".".join(moved(parts)) or None
            for alias in node.names:
                if (source / f"{alias.name}.py").is_file() or (source / alias.name).is_dir():
                    alias.name, alias.asname = moved([alias.name])[0], alias.asname or alias.name
        elif parts[0] == "mfrare":
            node.module = ".".join(["mfrare", *moved(parts[1:])])
    return ast.unparse(tree)


def printed_by(script, root):
    paths = os.pathsep.join([str(root), str(ROOT / "tests")])
    homes, fingerprints = subprocess.check_output(
        [sys.executable, "-c", script], cwd=root, env=os.environ | {"PYTHONPATH": paths}, text=True
    ).splitlines()
    return homes.split(), json.loads(fingerprints)


@pytest.mark.slow
def test_renaming_every_private_module_and_folder_changes_no_fingerprint(tmp_path):
    shutil.copytree(ROOT / "hierarchies", tmp_path / "hierarchies")
    for file in (ROOT / "mfrare").rglob("*.py"):
        parts = file.relative_to(ROOT / "mfrare").with_suffix("").parts
        target = tmp_path.joinpath("mfrare", *moved(parts)).with_suffix(".py")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(with_moved_imports(file.read_text(encoding="utf-8"), file.parent), encoding="utf-8")

    homes, after = printed_by(with_moved_imports(SCRIPT, ROOT), tmp_path)
    assert all(home.endswith("_moved") for home in homes)
    assert after == printed_by(SCRIPT, ROOT)[1]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "made",
    [
        lambda f, gain: functools.partial(f, gain=gain),
        lambda f, gain: functools.partial(f, gain),
        lambda f, gain: functools.cache(functools.partial(f, gain=gain)),
        lambda f, gain: np.vectorize(lambda x: f(x, gain)),
    ],
)
def test_a_wrapper_that_only_borrows_a_name_counts_for_what_it_holds(made, form):
    def scaled(x, gain):
        return gain * x

    one, same, other = (functools.update_wrapper(made(scaled, gain), scaled) for gain in (1, 1, 2))
    assert fingerprint(one, form) == fingerprint(same, form) != fingerprint(other, form)


def test_a_folder_whose_name_begins_like_a_librarys_is_the_users(monkeypatch):
    beside = types.ModuleType("bridge")
    beside.__file__ = sysconfig.get_path("purelib") + "_study/bridge.py"
    monkeypatch.setitem(sys.modules, "bridge", beside)
    assert not is_library("bridge")
