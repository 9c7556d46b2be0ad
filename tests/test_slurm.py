"""The manual's two recipes on a real SLURM cluster. With REQUIRE_PROGRAMS set, a missing one is a failure."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask
import pytest
import slurm
from scipy import stats
from slurm import jobs, wait_until

import mfrare as mf

MANUAL = (Path(__file__).parents[1] / "docs" / "long-runs.md").read_text(encoding="utf-8")
DASK, SRUN = re.findall(r"```py\n(.*?)```", MANUAL.partition("## Clusters")[2], re.DOTALL)
ON_LOOPBACK = {
    "jobqueue.slurm.scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    "jobqueue.slurm.worker-extra-args": ["--host", "127.0.0.1", "--no-dashboard"],
}
INPUTS = mf.Inputs({"load": stats.norm()})
# On another node, nothing could find the job by the mark in its environment.
SLEEPER = ["srun", "--export=NONE", "/bin/sh", "-c", "/bin/sleep 600; echo {load}"]
SCRIPT = f"""
import sys
from scipy import stats
import mfrare as mf
inputs = mf.Inputs({{"load": stats.norm()}})
model = mf.Model.from_command({SLEEPER}, inputs, folder="runs")
mf.estimate(mf.Problem(model, inputs, above=3), budget=20, n_jobs=int(sys.argv[1]), batch=4)
"""

missing = [name for name, path in slurm.PROGRAMS.items() if not path]
pytestmark = pytest.mark.skipif(
    bool(missing) and not os.environ.get("REQUIRE_PROGRAMS"),
    reason=f"SLURM is not installed ({', '.join(missing)}), so the cluster recipes were not run",
)


@pytest.fixture(scope="module")
def _cluster():
    # A socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="slurm") as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        with slurm.cluster(Path(folder)):
            yield


@pytest.fixture(autouse=True)
def _in_a_folder(_cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    slurm.ask("scancel", "--partition=main")
    wait_until(lambda: not jobs())


def run(recipe, **names):
    with dask.config.set(ON_LOOPBACK):
        exec(recipe, names := {"mf": mf} | names)
    return names["result"]


def in_one_process(**options):
    return mf.estimate(mf.Problem(lambda x: x[0], INPUTS, above=3), rng=0, **options)


@pytest.mark.slow
def test_dask_gives_the_answer_of_one_process_and_a_cancelled_worker_loses_no_finished_call(tmp_path):
    log = tmp_path / "finished"
    log.touch()

    def solver(x):
        time.sleep(0.03)
        with log.open("a") as file:
            print(os.environ["SLURM_JOB_ID"], file=file)
        return x[0]

    def cancel_a_worker():
        wait_until(lambda: len(log.read_text().split()) > 100)
        cancelled.append(log.read_text().split()[-1])
        slurm.ask("scancel", *cancelled)

    cancelled, problem = [], mf.Problem(mf.Model(solver, name="solver", version="1"), INPUTS, above=3)
    threading.Thread(target=cancel_a_worker, daemon=True).start()
    result = run(DASK, problem=problem)
    workers = log.read_text().split()
    assert result.probability == in_one_process(budget=400, batch=40).probability
    assert cancelled[0] not in workers[-40:]
    # Only a call that was on its way back may have been repeated.
    assert 400 <= len(workers) <= 402
    again = mf.estimate(problem, budget=400, batch=40, rng=0, store="calls.db")
    assert again.reused_calls == (400,)
    wait_until(lambda: not jobs())


@pytest.mark.slow
def test_srun_gives_the_answer_of_one_process():
    Path("solver").write_text('#!/bin/sh\ntest "$SLURM_JOB_ID" && echo "$1"')
    Path("solver").chmod(0o755)
    expected = in_one_process(budget=40, batch=4).probability
    assert run(SRUN, inputs=INPUTS).probability == pytest.approx(expected, rel=1e-3)
    assert not [*Path("runs").iterdir()]


def test_a_time_out_leaves_no_job():
    model = mf.Model.from_command(SLEEPER, INPUTS, timeout=3, folder="runs")
    with pytest.raises(mf.ModelError, match="time limit"):
        model([[1.0]])
    wait_until(lambda: not jobs(), seconds=30)


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "number"), [(1, signal.SIGINT), (4, signal.SIGINT), (2, signal.SIGTERM)])
def test_stopping_a_run_leaves_no_job_running_or_waiting(workers, number):
    with subprocess.Popen([sys.executable, "-c", SCRIPT, str(workers)], start_new_session=True) as python:
        try:
            wait_until(lambda: len(jobs()) == workers and len(jobs("RUNNING")) == min(workers, slurm.CPUS))
            time.sleep(1)
        finally:
            (os.killpg if number == signal.SIGINT else os.kill)(python.pid, number)
    assert python.returncode == 128 + number
    wait_until(lambda: not jobs(), seconds=30)
