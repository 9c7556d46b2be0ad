import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
from checks import assert_near
from scipy import stats

import mfrare as mf

INPUTS = mf.Inputs.standard_normal(3)
SERVER = """
import os, socket, sys, umbridge
from aiohttp import web
listening, lives = socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2])
run_app = web.run_app
web.run_app = lambda app, port: run_app(app, sock=listening, print=None)  # keeps it on loopback

class Rod(umbridge.Model):
    def get_input_sizes(self, config): return [1, 2]
    def get_output_sizes(self, config): return [2]
    def supports_evaluate(self): return True
    def supports_gradient(self): return True
    def __call__(self, x, config):
        global lives
        if (lives := lives - 1) == 0: os._exit(1)
        return [[1 / (x[0][0] < 99), 0.6 * x[0][0] + 0.8 * x[1][1] + 0.1 * (2 - config["level"])]]
    def gradient(self, out_wrt, in_wrt, x, sens, config): return [[0.6 * sens[1]], [0, 0.8 * sens[1]]][in_wrt]

umbridge.serve_models([Rod("forward")])
"""


@contextmanager
def serving(lives=-1):
    with socket.create_server(("127.0.0.1", 0)) as listening:
        url, handle = f"http://127.0.0.1:{listening.getsockname()[1]}", listening.fileno()
        command = [sys.executable, "-c", SERVER, str(handle), str(lives)]
        server = subprocess.Popen(command, pass_fds=[handle], stderr=subprocess.DEVNULL)
    try:
        yield url
    finally:
        server.kill()
        server.wait()


def problem(url, **options):
    def level(number):
        return mf.Model.from_umbridge(url, config={"level": number}, output=1, cost=10**number, **options)

    return mf.Problem(mf.FidelityHierarchy.from_grids(level, [1, 2]), INPUTS, above=3)


def test_levels_by_config_with_gradients(tmp_path):
    with serving() as url:
        result = mf.lais(problem(url), rng=0, samples=50, n_jobs=2)
        assert_near(result, stats.norm.sf(3))
        assert all(result.gradient_calls)
        with pytest.raises(mf.ModelError, match="500 Internal Server Error"):
            problem(url).hierarchy.finest([[100, 0, 0]])
        with pytest.raises(ValueError, match="choose one with output="):
            mf.Model.from_umbridge(url)
        with pytest.raises(ValueError, match=r"it has \['forward'\]"):
            mf.Model.from_umbridge(url, "other")
        with pytest.raises(ValueError, match="version="):
            mf.form(problem(url), store=tmp_path / "calls.db")


def test_a_server_that_dies_is_never_a_failed_design_and_the_run_resumes(tmp_path):
    def run(url, store):
        return mf.lais(problem(url, version="1", on_error="failure"), rng=0, samples=50, store=store)

    with serving(lives=150) as url, pytest.raises(mf.ModelError, match="cannot reach its UM-Bridge server"):
        run(url, tmp_path / "calls.db")
    with serving() as url:
        resumed = run(url, tmp_path / "calls.db")
        assert resumed == run(url, None)
    assert sum(resumed.reused_calls) >= 149


def test_all_outputs_come_from_one_request():
    with serving() as url:
        model = mf.Model.from_umbridge(url, config={"level": 2}, outputs=["one", "sum"])
        assert model([[1, 0, 1]])[0] == pytest.approx([1, 1.4])
        assert mf.form(mf.Problem(model, INPUTS, above={"sum": 3})).reliability_index == pytest.approx(3)
        with pytest.raises(ValueError, match="the model gives 2"):
            mf.Model.from_umbridge(url, config={"level": 2}, outputs=3)
