import contextlib
import os
import random
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from cases import linear
from distributed import Client, LocalCluster
from scipy import sparse, stats
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits

import mfrare as mf

ONE = linear().inputs


def test_a_factory_builds_once_in_each_worker(tmp_path):
    def build():
        with (tmp_path / "builds").open("a") as file:
            print(os.getpid(), file=file)
        factor, lock = splu(sparse.eye(1, format="csc")), threading.Lock()
        return lambda x: 2 - factor.solve(x)[0] + lock.locked()

    result = mf.mfce(mf.Problem(mf.Model.from_factory(build), ONE, below=0), rng=0, samples=200, n_jobs=2)
    assert result == mf.mfce(linear(2), rng=0, samples=200)
    builders = (tmp_path / "builds").read_text().split()
    assert len(builders) == len(set(builders)) <= 2
    assert str(os.getpid()) not in builders


def test_a_model_that_cannot_be_built_is_not_a_failed_design():
    with pytest.raises(mf.ModelError, match="could not be built: ZeroDivisionError"):
        mf.monte_carlo(mf.Problem(mf.Model.from_factory(lambda: 1 / 0, on_error="failure"), ONE, below=0))


def test_cheap_levels_stay_in_process_and_slow_ones_are_shipped(monkeypatch):
    here, clock = [], [0.0]
    monkeypatch.setattr("mfrare.problem.calling.time", type("Clock", (), {"perf_counter": lambda: clock[0]}))

    def level(name, seconds):
        def function(x):
            clock[0] += seconds
            here.append(name)
            return 2 - x[0]

        return function

    hierarchy = mf.FidelityHierarchy([level("cheap", 1e-7), level("slow", 1.0), level("finest", 1e-7)])
    result = mf.mfce(mf.Problem(hierarchy, ONE, below=0), rng=0, samples=200, n_jobs=2)
    assert [here.count(name) for name in ("cheap", "slow", "finest")] == [result.calls[0], 1, 0]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_blas_is_not_oversubscribed(backend, monkeypatch):
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    cores = joblib.cpu_count()
    threads = mf.Model(
        lambda x: max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
    )
    with threadpool_limits(cores), joblib.parallel_config(backend):
        seen = mf.surrogates.Samples.from_model(threads, np.zeros((4, 1)), n_jobs=2).y
    assert seen.max() <= max(cores // 2, 1)


@pytest.mark.slow
def test_one_worker_two_workers_and_a_dask_cluster_that_loses_a_worker_agree(tmp_path):
    armed, log = tmp_path / "armed", tmp_path / "log"

    def function(x):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        if armed.exists() and len(log.read_text().split()) > 60:
            with contextlib.suppress(FileNotFoundError):  # the other worker came first
                armed.rename(tmp_path / "died")
                os._exit(1)
        time.sleep(0.001)
        return 2.5 - x[0] + 0.1 * x[1] ** 2

    def run(**options):
        return mf.estimate(
            mf.Problem(function, mf.Inputs.standard_normal(2), below=0), budget=200, rng=0, **options
        )

    serial = run()
    assert run(n_jobs=2) == serial
    log.unlink()
    armed.touch()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        assert run(store=tmp_path / "calls.db") == serial
    assert (tmp_path / "died").exists()
    assert len(set(log.read_text().split()) - {str(os.getpid())}) >= 2


def test_workers_run_a_users_module_as_it_is_now(tmp_path, monkeypatch):
    (tmp_path / "reconfigured.py").write_text("GAIN = 1\ndef model(x): return GAIN * x[0]")
    monkeypatch.syspath_prepend(tmp_path)
    import reconfigured

    for reconfigured.GAIN in (2, 3):
        assert (
            mf.surrogates.Samples.from_model(reconfigured.model, [[1]] * 4, n_jobs=2).y.tolist()
            == [reconfigured.GAIN] * 4
        )


def test_estimate_leaves_the_model_its_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    model = mf.Model(lambda x: seen.append(threads()) or 2 - x[:, 0], vectorized=True)
    with threadpool_limits(2):
        mf.estimate(linear().with_model(model), budget=60, rng=0)
        assert set.union(*seen) == threads()


def test_workers_follow_a_change_of_folder_or_environment(tmp_path, monkeypatch):
    def model(x):
        with open("shift") as file:
            return x[0] + float(file.read()) + float(os.environ.get("EXTRA_SHIFT", 0))

    problem = mf.Problem(model, mf.Inputs.standard_normal(1), above=0)
    for shift, extra in ("0", "1"), ("0.5", None):
        (tmp_path / shift).mkdir()
        (tmp_path / shift / "shift").write_text(shift)
        with monkeypatch.context() as patch:
            patch.chdir(tmp_path / shift)
            if extra:
                patch.setenv("EXTRA_SHIFT", extra)
            runs = [mf.monte_carlo(problem, samples=60, rng=0, n_jobs=jobs) for jobs in (1, np.int64(2))]
        assert runs[0] == runs[1]
    with joblib.parallel_config("threading"):
        assert mf.monte_carlo(problem.with_model(np.sum), samples=60, n_jobs=np.int64(2)).calls == (60,)


def test_ctrl_c_still_works_after_joblib_has_run_the_calls_in_this_process():
    before = signal.getsignal(signal.SIGINT)
    problem = mf.Problem(lambda x: x[0], mf.Inputs.standard_normal(1), above=0)
    # More cores are held back than any machine has, which leaves one job.
    mf.monte_carlo(problem, samples=100, rng=0, n_jobs=-10_000)
    assert signal.getsignal(signal.SIGINT) is before


class Stateful:
    def __call__(self, x):
        self.load = x[0]
        time.sleep(0.002)
        return self.load


@pytest.mark.parametrize("make", [lambda: mf.Model(Stateful()), lambda: mf.Model.from_factory(Stateful)])
@pytest.mark.parametrize("backend", ["threading", "dask"])
def test_threads_take_turns_at_a_model_that_keeps_state(make, backend):
    x = np.arange(40.0)[:, None]
    with contextlib.ExitStack() as stack:
        if backend == "dask":
            options = {"processes": False, "threads_per_worker": 2, "dashboard_address": None}
            stack.enter_context(Client(stack.enter_context(LocalCluster(n_workers=1, **options))))
        stack.enter_context(joblib.parallel_config(backend, n_jobs=2))
        assert (mf.surrogates.Samples.from_model(make(), x).y == x[:, 0]).all()


def test_a_thread_safe_model_runs_in_all_threads_at_once():
    meeting = threading.Barrier(2, timeout=30)
    model = mf.Model(lambda x: meeting.wait(), thread_safe=True)
    with joblib.parallel_config("threading", n_jobs=2):
        assert sorted(mf.surrogates.Samples.from_model(model, np.zeros((2, 1))).y) == [0, 1]


@pytest.mark.parametrize("draw", [stats.norm.rvs, stats.norm(1, 2).rvs, np.random.rand, random.random])
def test_workers_do_not_repeat_each_others_random_numbers(draw):
    def noisy(x):
        time.sleep(0.005)
        return draw()

    draws = [mf.surrogates.Samples.from_model(noisy, np.zeros((20, 1)), n_jobs=2).y for _ in range(2)]
    assert len(np.unique(draws)) == 40
