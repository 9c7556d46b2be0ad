import multiprocessing
import os
import re
import shlex
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from cases import breaks_beyond, linear, margin
from checks import Counting
from scipy import sparse, stats
from scipy.sparse.linalg import splu

import mfrare as mf
from mfrare.cli import main
from mfrare.evaluation.identity import fingerprint

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "calls.db"


@pytest.mark.parametrize(
    "method",
    [
        partial(mf.estimate, budget=150),
        partial(mf.monte_carlo, samples=2000),
        partial(mf.rein, epochs=100, samples=20, final_samples=500),
        *(
            mf.mfce,
            mf.cross_entropy,
            mf.lais,
            mf.lsis,
            mf.form,
            mf.sorm,
            mf.ice,
            mf.icered,
            mf.subset_simulation,
        ),
    ],
)
def test_a_rerun_calls_nothing_and_gives_the_same_answer(method, store):
    function, gradient = Counting(lambda x: 2 - x[:, 0]), Counting(lambda x: 0 * x + [-1, 0])
    problem = margin(function, 2, gradient=gradient)
    first = method(problem, rng=0, store=store)
    calls = function.points, gradient.points
    second = method(problem, rng=0, store=store)
    assert (function.points, gradient.points) == calls
    assert second.reused_calls[0] == second.cost
    assert first == second == method(problem, rng=0)


def test_other_thresholds_methods_and_surrogates_reuse_calls(store):
    problem = linear(2, name="rod")
    mf.monte_carlo(problem, samples=1000, store=store)  # with no rng, the store supplies the seed
    assert mf.monte_carlo(problem.with_threshold(1), samples=1000, store=store).reused_calls == (1000,)
    assert mf.mfce(problem, store=store).reused_calls == (1000,)
    for key in ("rod", problem.hierarchy.finest):
        samples = mf.surrogates.Samples.from_store(store, key)
        assert len(samples) >= 2000
        assert (samples.y == 2 - samples.x[:, 0]).all()


def test_cheap_vectorized_levels_are_not_stored(store):
    levels = [
        mf.Model(linear(b).hierarchy.finest.function, vectorized=True, cost=c)
        for b, c in ((3.1, 1e-3), (3, 1))
    ]
    run = partial(mf.mfce, linear().with_model(mf.FidelityHierarchy(levels)), rng=0, store=store)
    assert (run().reused_calls, run().reused_calls) == ((0, 0), (0, 1000))


def test_interruptions_and_errors_lose_nothing(store, monkeypatch):
    calls = []

    def function(x):
        if len(calls) == 150 and os.environ.get("TROUBLE"):
            raise {"interrupt": KeyboardInterrupt, "error": OSError}[os.environ["TROUBLE"]]
        calls.append(x[0])
        return 2 - x[0]

    run = partial(mf.mfce, mf.Problem(function, linear().inputs, below=0), rng=0, samples=200)
    for trouble, error in ("interrupt", KeyboardInterrupt), ("error", mf.ModelError):
        monkeypatch.setenv("TROUBLE", trouble)
        with pytest.raises(error):
            run(store=store)
    monkeypatch.delenv("TROUBLE")
    resumed = run(store=store)
    assert len(calls) == len(set(calls)) == resumed.calls[0]
    assert resumed == run()


def test_absorbed_errors_are_replayed(store):
    run = partial(mf.mfce, margin(breaks_beyond, on_error="safe"), rng=0, store=store)
    first, second = run(), run()
    assert first == second
    assert second.failed_calls[0] > 0
    assert second.reused_calls == second.calls


SOURCE = """
import numpy as np, functools, threading
from scipy import stats
GAIN, LOCK, LAW = {gain}, threading.Lock(), stats.norm(0, {spread})
@functools.cache
def helper(): return {helper}
class Beam:
    stiffness = {stiffness}
    def __init__(self): self.table = np.array([1.0, {entry}])
    def __call__(self, x, offset={offset}):
        "{comment}"
        with LOCK: y = [GAIN * v + helper() for v in x] @ self.table
        return y * self.stiffness + LAW.cdf(offset) {tail}
def close_over(k): return lambda x: k * x
model = functools.partial(lambda beam, scale, x: scale(beam(x)), Beam(), close_over({closed}))
"""
PARTS = dict.fromkeys(
    ["gain", "spread", "helper", "stiffness", "entry", "offset", "closed", "comment"], 1
) | {"tail": ""}


def built(**changes):
    exec(SOURCE.format(**PARTS | changes), namespace := {"__name__": "users_script"})
    return namespace["model"]


@pytest.mark.parametrize("part", PARTS)
def test_any_change_to_code_or_data_but_a_comment_changes_the_identity(part):
    assert (fingerprint(built(**{part: "+2"})) == fingerprint(built())) == (part == "comment")


def test_the_identity_is_the_same_in_another_process():
    code = SOURCE.format(**PARTS) + "import mfrare, mfrare.evaluation.identity as i\n"
    code += "print(i.fingerprint(model), i.fingerprint(mfrare.load_problem('heat').hierarchy[-1].function))"
    theirs = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert theirs == [fingerprint(built()), fingerprint(mf.load_problem("heat").hierarchy[-1].function)]


def test_a_changed_model_is_never_served_old_values(store):
    settings = {"beta": 3}
    problem = margin(lambda x: settings["beta"] - x[:, 0])
    mf.form(problem, store=store)
    settings["beta"] = 2
    result = mf.form(problem, store=store)
    assert (result.reliability_index, result.reused_calls[0] < 3) == (pytest.approx(2), True)
    assert "different model" in result.notes[0]


def test_what_a_wrapper_or_an_array_adds_is_part_of_the_identity():
    import jax

    def product(a, b):
        return a * b

    assert fingerprint(jax.grad(product, 0)) != fingerprint(jax.grad(product, 1))
    assert fingerprint(jax.vmap(product)) != fingerprint(jax.vmap(product, in_axes=(0, None)))
    assert fingerprint(np.ma.array([1, 2], mask=[0, 1])) != fingerprint(np.ma.array([1, 2], mask=[1, 0]))
    with pytest.raises(TypeError, match="ufunc"):
        fingerprint(np.frompyfunc(product, 2, 1))


def test_the_store_is_announced_before_the_first_call_and_earlier_calls_can_be_adopted(store, caplog):
    def run(version, function):
        caplog.clear()
        return mf.monte_carlo(margin(function, name="rod", version=version), samples=100, store=store)

    def announced(x):
        assert "Stored calls that apply: 0 of rod" in caplog.text
        raise KeyboardInterrupt

    run("1", lambda x: x[:, 0])
    with pytest.raises(KeyboardInterrupt):
        run("2", announced)
    command = shlex.split(re.search(r"mfrare (store .*)", caplog.text)[1])
    assert main(command) == 0
    assert run("2", announced).reused_calls == (100,)
    assert "apply: 100 of rod" in caplog.text
    run("3", lambda x: x[:, 0] + 0.1)
    assert main([*command[:-1], "5"]) == 1  # its outputs show that it is another model


def by_name(order, **options):
    inputs = mf.Inputs({name: stats.norm() for name in order})
    model = mf.Model.from_command(["sh", "-c", "echo {wind} # {snow}"], inputs, **options)
    return mf.Problem(model, inputs, above=-1)


def test_calls_with_the_inputs_in_another_order_are_not_adopted(store, caplog, capsys):
    mf.monte_carlo(by_name(["wind", "snow"]), samples=40, rng=0, store=store)
    mf.monte_carlo(by_name(["snow", "wind"]), samples=30, rng=1, store=store)
    assert "another order, which you must keep to use them: wind, snow" in caplog.text
    assert "--adopt" not in caplog.text
    assert main(["store", str(store), "--adopt", "1", "--model", "3"]) == 1
    assert "another order" in capsys.readouterr().err


def test_a_version_does_not_cover_inputs_in_another_order(store):
    run, named = partial(mf.monte_carlo, samples=40, rng=0, store=store), {"name": "roof", "version": "1"}
    run(by_name(["wind", "snow"], **named))
    with pytest.raises(ValueError, match=r"another order.*wind, snow"):
        run(by_name(["snow", "wind"], **named))
    assert run(by_name(["wind", "snow"], **named)).reused_calls == (40,)


def test_a_function_of_one_version_keeps_its_calls_whatever_its_inputs_are_named(store):
    model = mf.Model(lambda x: x[0], name="roof", version="1")
    first, second = (
        mf.monte_carlo(
            mf.Problem(model, mf.Inputs(dict.fromkeys(order, stats.norm())), above=-1),
            samples=40,
            rng=0,
            store=store,
        )
        for order in (["wind", "snow"], ["snow", "wind"])
    )
    assert (second.probability, second.reused_calls) == (first.probability, (40,))
    assert any("changed their order" in note for note in second.notes)
    assert not any("order" in note for note in first.notes)


def test_a_model_that_gave_other_outputs_is_not_offered_for_adoption(store, caplog):
    coarse, fine = margin(lambda x: x[:, 0] + 0.1), margin(lambda x: x[:, 0])
    mf.monte_carlo(coarse, samples=200, rng=0, store=store)
    mf.monte_carlo(fine, samples=100, rng=0, store=store)
    assert "--adopt" in caplog.text  # nothing could tell them apart as yet
    caplog.clear()
    mf.monte_carlo(fine, samples=100, rng=0, store=store)
    assert "--adopt" not in caplog.text


def test_a_store_in_a_read_only_folder_is_read(store, monkeypatch):
    mf.monte_carlo(linear(0, name="rod"), samples=100, store=store)
    connect = sqlite3.connect

    def refusing(path, **options):
        """Permissions do not bind the superuser, so they are imitated: no log can be made beside the file."""
        database = connect(path, **options)
        if Path(path).parent == store.parent:
            database.set_progress_handler(lambda: 1, 1)
        return database

    monkeypatch.setattr(sqlite3, "connect", refusing)
    assert len(mf.surrogates.Samples.from_store(store, "rod")) == 100


def test_a_model_that_cannot_be_inspected_needs_a_version(store):
    factor = splu(sparse.eye(1, format="csc"))

    def run(**options):
        return mf.monte_carlo(margin(lambda x: factor.solve(x.T)[0], **options), samples=100, store=store)

    with pytest.raises(ValueError, match=r"SuperLU.*version="):
        run()
    assert [run(name="rod", version=version).reused_calls[0] for version in "112"] == [0, 100, 0]


def test_a_file_that_is_not_a_sound_store_is_refused_and_left_alone(store):
    def refused(message):
        before = store.read_bytes()
        with pytest.raises(mf.StoreError, match=message):
            mf.monte_carlo(linear(0), rng=0, samples=500, store=store)
        assert store.read_bytes() == before

    def execute(statement):
        with closing(sqlite3.connect(store, isolation_level=None)) as database:
            database.execute(statement)

    store.write_text("my thesis\n" * 100)
    refused("not a store")
    store.unlink()
    execute("CREATE TABLE mine (a)")
    refused("not an mfrare store")
    store.unlink()
    mf.monte_carlo(linear(0), rng=0, samples=500, store=store)
    execute("UPDATE calls SET y = zeroblob(8) WHERE rowid = 7")
    refused("checksum")
    execute("PRAGMA user_version = 2")
    refused("upgrade mfrare")
    store.write_bytes(store.read_bytes()[:9000])
    refused("damaged")
    with pytest.raises(mf.StoreError, match="folder exists"):
        mf.form(linear(), store=store.parent / "missing" / "calls.db")


def test_files_of_format_version_1_still_open(store):
    shutil.copy(DATA / "store-v1.db", store)
    saved = mf.Result.load(DATA / "result-v1.json")
    assert saved.probability == pytest.approx(stats.norm.sf(3), rel=0.3)
    assert (saved.method, len(saved.history), saved.design_points[0].importance) == ("lais", 2, {"x1": 1})
    model = mf.Model(pytest.fail, name="rod", version="1")
    assert mf.form(linear().with_model(model), store=store, starts=1).reliability_index == pytest.approx(3)
    samples = mf.surrogates.Samples.from_store(store, model)
    assert samples.y == pytest.approx(3 - samples.x[:, 0])


SCRIPT = """
import os, resource, sys, time
import mfrare as mf
store, log, jobs, mode = sys.argv[1:]
def slow(x):
    time.sleep(0.002)
    with open(log, "a") as file:
        file.write(x.tobytes().hex() + "\\n")
    if os.environ.get("EXIT_AT") and os.path.getsize(log) > 33 * 150:
        os._exit(1)
    return 2.5 - x[0] + 0.1 * x[1] ** 2
if mode == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))
problem = mf.Problem(slow, mf.Inputs.standard_normal(2), below=0)
print(mf.estimate(problem, budget=500, rng=0, n_jobs=int(jobs), store=store or None).probability.hex())
"""


class Job:
    def __init__(self, folder):
        self.store, self.log = folder / "calls.db", folder / "log.txt"
        self.log.touch()

    def start(self, jobs=1, mode="", store=True, **environment):
        command = [sys.executable, "-c", SCRIPT, self.store if store else "", self.log, str(jobs), mode]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(
            command, text=True, start_new_session=True, env=os.environ | environment, **pipes
        )

    def fork(self, jobs):
        """Start as a copy of a process that has imported mfrare, to save that time on each restart."""
        forks = multiprocessing.get_context("forkserver")
        forks.set_forkserver_preload(["mfrare"])
        arguments = [str(self.store), str(self.log), str(jobs), ""]
        code = f"import os, sys; os.setsid(); sys.argv[1:] = {arguments!r}" + SCRIPT
        process = forks.Process(target=exec, args=(code, {"__name__": "__main__"}))
        process.start()
        return process

    def count(self):
        return self.log.read_bytes().count(b"\n")

    def called(self):
        return Counter(self.log.read_text().split())

    def saved(self):
        with closing(sqlite3.connect(self.store)) as database:
            return {x.hex() for (x,) in database.execute("SELECT x FROM calls")}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    answer = Job(tmp_path_factory.mktemp("unbroken")).start(store=False).communicate()[0]
    assert answer
    return answer


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_twenty_kills_lose_and_repeat_no_saved_call(jobs, tmp_path, unbroken):
    job, rng, saved = Job(tmp_path), np.random.default_rng(jobs), set()
    for _ in range(20):
        before, process = job.called(), job.fork(jobs)
        goal = before.total() + rng.integers(1, 30)
        while job.count() < goal and process.is_alive():
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 0.004))
        os.killpg(process.pid, signal.SIGKILL)
        process.join()
        assert process.exitcode == -signal.SIGKILL
        assert not saved & set(job.called() - before)
        assert saved <= (saved := job.saved())
    before = job.called()
    assert job.start(jobs).communicate()[0] == unbroken
    assert len(saved) > 100
    assert not saved & set(job.called() - before)


@pytest.mark.parametrize(
    ("trouble", "message"),
    [({"jobs": 2, "EXIT_AT": "1"}, "lost a worker"), ({"mode": "full"}, "has free space")],
)
@pytest.mark.slow
def test_a_lost_worker_or_a_full_disk_is_a_clear_error_and_the_rerun_resumes(
    trouble, message, tmp_path, unbroken
):
    job = Job(tmp_path)
    assert message in job.start(**trouble).communicate()[1]
    saved, before = job.saved(), job.called()
    assert len(saved) > 10
    assert job.start().communicate()[0] == unbroken
    assert not saved & set(job.called() - before)


@pytest.mark.slow
def test_two_processes_share_a_store(tmp_path, unbroken):
    job = Job(tmp_path)
    assert [process.communicate()[0] for process in (job.start(), job.start())] == [unbroken] * 2
    assert job.saved() == set(job.called())


HOLDERS = {
    "module as a value": ("import sibling", "K = {}", "model = lambda x, c=sibling: getattr(c, 'K')"),
    "name of a stdlib module": ("import wave as sibling", "def f(x): return {}", "model = sibling.f"),
    "classmethod": ("", "", "class A:\n @classmethod\n def k(cls): return {}\nmodel = lambda x: A.k()"),
    "named tuple": (
        "import typing",
        "",
        "class A(typing.NamedTuple):\n k: int = {}\nmodel = lambda x: A().k",
    ),
    "defaultdict": (
        "import collections",
        "",
        "d = collections.defaultdict(lambda: {})\nmodel = lambda x: d[0]",
    ),
    "generator": ("import numpy", "", "rng = numpy.random.default_rng({})\nmodel = lambda x: rng"),
    "singledispatch": (
        "import functools",
        "",
        "model = functools.singledispatch(id)\nmodel.register(int, lambda x: {})",
    ),
    "class-based decorator": (
        "import functools",
        "",
        "class D:\n def __call__(s): ...\nmodel = functools.update_wrapper(D(), abs)\nmodel.k = {}",
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_indirect_ways_of_holding_a_parameter_are_noticed(holder, tmp_path, monkeypatch):
    imports, module, code = HOLDERS[holder]
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def identity(value):
        with mock.patch.dict(sys.modules):
            for name in ("sibling", "wave"):
                (tmp_path / f"{name}.py").write_text(module.format(value))
                sys.modules.pop(name, None)
            exec(f"{imports}\n{code.format(value)}", namespace := {"__name__": "users_script"})
            return fingerprint(namespace["model"])

    assert identity(1) == identity(1) != identity(2)


@pytest.mark.parametrize(("kind", "journal"), [("nfs4", "delete"), ("lustre", "delete"), ("ext4", "wal")])
def test_a_store_on_a_network_needs_no_shared_memory(kind, journal, tmp_path, monkeypatch):
    (mounts := tmp_path / "mounts").write_text(f"disk / ext4 rw\nserver:/a {tmp_path.resolve()} {kind} rw\n")
    monkeypatch.setattr("mfrare.evaluation.mounts._MOUNTS", mounts)
    for reused in 0, 200:
        result = mf.monte_carlo(linear(0), samples=200, rng=0, store=tmp_path / "shared.db")
        assert result.reused_calls == (reused,)
    with closing(sqlite3.connect(tmp_path / "shared.db")) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == (journal,)
