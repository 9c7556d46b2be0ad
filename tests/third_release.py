"""What the third release added for models to hold and for users to save, as kept in data/release-3.

This code must stay as it is. To make those files again, put that release first on the path, and run
``python -c "import conftest, third_release; third_release.write()"`` here. That pins the tests' rounding.
Set XDG_CACHE_HOME to an empty folder, so that the combustor's levels are built with that rounding too.
"""

import importlib
import inspect
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import released_models
from released_models import GRID, NORMAL, built_in, count, environment, holding, on_normal, public_objects
from scipy import stats

import mfrare as mf
from mfrare import surrogates

FOLDER = released_models.FOLDER.with_name("release-3")
STIFFNESS = [(lambda x: x[:, 1], np.diag([1.0, 2, 4]))]


def field_among_inputs():
    field = mf.KarhunenLoeve(np.linspace(0, 1, 6), lambda r: np.exp(-r), terms=2)
    return holding(mf.Inputs({"load": stats.norm(1, 2), "soil": field}))


def in_time():
    loads = [(lambda x, t: x[:, 0] * t, np.ones(3))]
    system = surrogates.TransientSystem(
        STIFFNESS, lambda u, x, nodes, t: -(u**3), np.ones(3), rhs=loads, duration=1.0, steps=3
    )
    return on_normal(system.model(NORMAL), surrogates.pod_deim(system, GRID))


def growing():
    system = surrogates.SemilinearSystem(STIFFNESS, None, np.ones(3), rhs=np.ones(3))
    return on_normal(surrogates.adaptive_hierarchy(system, NORMAL).finest)


def fitted_field():
    fields = surrogates.Samples(GRID, GRID @ np.arange(8.0).reshape(2, 4))
    return on_normal(surrogates.pod(fields), surrogates.pod(fields, output=1))


CASES = released_models.CASES | {
    "field among inputs": field_among_inputs,
    "in time": in_time,
    "growing": growing,
    "fitted field": fitted_field,
    "battery": lambda: built_in("battery")[-1:],
    **{name: partial(built_in, name) for name in ("darcy", "thermal_block")},
}


class Springs:
    """A plug-in whose state is its inputs and their sum. It notes the states that it is reduced from."""

    def __init__(self):
        self.reduced_from = []

    def solve(self, x):
        return np.append(x, x.sum())

    def outputs_of(self, states, x):
        return states[:, -1]

    def reduce(self, x, states):
        self.reduced_from.append((x, states))
        return lambda points: 1.01 * points.sum(axis=1)


def springs(system, threshold):
    return mf.Problem(surrogates.adaptive_hierarchy(system, NORMAL, version="1"), NORMAL, above=threshold)


def on_meshes(threshold):
    def level(cells):
        return mf.Model(
            lambda x: x.sum() + 4 / cells**2, cost=(cells / 16) ** 2, name=f"mesh {cells}", version="1"
        )

    return mf.Problem(mf.FidelityHierarchy.from_grids(level, [4, 8, 16]), NORMAL, above=threshold)


def study(folder):
    methods = {"estimate": partial(mf.estimate, budget=20), "counting": partial(mf.monte_carlo, samples=50)}
    return mf.study.run(
        methods, {"meshes": on_meshes(8), "springs": springs(Springs(), 8)}, seeds=1, folder=folder
    )


def _arguments(own):
    if not callable(own) or (inspect.isclass(own) and issubclass(own, Exception | mf.Account)):
        return None
    parameters = inspect.signature(own).parameters.values()
    return {
        "positional": [one.name for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD],
        "keyword": [one.name for one in parameters if one.kind == one.KEYWORD_ONLY],
    }


def _interface(module):
    found = {}
    for name in module.__all__:
        found[name] = _arguments(own := getattr(module, name))
        for attribute, member in vars(own).items() if inspect.isclass(own) else ():
            if attribute[0] != "_" and (isinstance(member, property) or inspect.isroutine(member)):
                found[f"{name}.{attribute}"] = _arguments(getattr(own, attribute))
    return found


def write():
    from mfrare.evaluation.identity import fingerprint

    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    models = {}
    for name, case in CASES.items():
        for model, inputs in case():
            own = fingerprint((model.function, model.gradient, model.hessian_product))
            models.setdefault(name, []).append(own[:12])
            count(replace(model, name=name), inputs, FOLDER / "store.db")
    for threshold, runs in (10, None), (11, "store"):
        mf.estimate(springs(Springs(), threshold), budget=10, runs=runs, rng=0, store=FOLDER / "campaign.db")
    for store in FOLDER.glob("*.db"):
        with closing(sqlite3.connect(store, isolation_level=None)) as database:
            database.execute("VACUUM")
    study(FOLDER / "study")
    first = mf.estimate(on_meshes(10), budget=25, rng=0)
    for name, result in {
        "meshes": first,
        "runs": mf.estimate(on_meshes(11), budget=0, runs=first, rng=0),
    }.items():
        result.save(file := FOLDER / f"result-{name}.json")
        saved = json.loads(file.read_text())
        del saved["failures"]  # they take 300 kB, and may be absent
        file.write_text(json.dumps(saved) + "\n")
    public = {name: fingerprint(own)[:12] for name, own in public_objects().items()}
    record = {"environment": environment(), "models": models, "public": public}
    (FOLDER / "fingerprints.json").write_text(json.dumps(record, indent=1) + "\n")
    modules = json.loads(FOLDER.with_name("api-b9d56e4.json").read_text())
    interface = {name: _interface(importlib.import_module(name)) for name in modules}
    FOLDER.with_name("api-release-3.json").write_text(json.dumps(interface) + "\n")
