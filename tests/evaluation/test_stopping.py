import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import mfrare as mf

# Each solver notes its input when it ends. One in twenty, with a child of its own, would take a minute.
SOLVER = """
echo $$ >> "$1/pids"; echo $PPID >> "$1/workers"
case $2 in *[02468]0e*) [ $(wc -l < "$1/pids") -lt 4 ] || { sleep 60 & echo $! >> "$1/pids"; wait; };; esac
sleep 0.02; echo $2; echo $2 >> "$1/finished"
"""
# Seconds in which an output gets from a solver to the store, even on a busy machine.
HANDING_IN = 0.2
SCRIPT = """
import os, sys
import mfrare as mf
model = mf.Model.from_command(["sh", "solver.sh", os.getcwd(), "{x1:.9e}"], ["x1"], folder="runs", name="s")
problem = mf.Problem(model, mf.Inputs.standard_normal(1), above=1)
if __name__ == "__main__":
    mf.monte_carlo(problem, rng=int(sys.argv[1]), n_jobs=int(sys.argv[2]), store="calls.db")
"""


def running(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().split()[2] != "Z"


def distinct(file):
    return len(set(file.read_text().split())) if file.exists() else 0


def stopped(folder, seed, jobs, number, whole_group, command_line):
    """Stop a run at a random moment, check what it leaves, and return what it printed."""
    (folder / "solver.sh").write_text(SOLVER)
    (folder / "job.py").write_text(SCRIPT)
    flags = f"run job.py:problem --method monte_carlo --seed {seed} --jobs {jobs} --store calls.db"
    arguments = ["-m", "mfrare", *flags.split()] if command_line else ["job.py", str(seed), str(jobs)]
    process = subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    )
    pids = folder / "pids"
    # A worker that is still starting up would print Python's own traceback.
    while (distinct(pids) < 5 or distinct(folder / "workers") < jobs) and process.poll() is None:
        time.sleep(0.005)
    finished = {float(word) for word in (folder / "finished").read_text().split()}
    time.sleep(HANDING_IN + np.random.default_rng(seed).uniform(0, 0.15))
    (os.killpg if whole_group else os.kill)(process.pid, number)
    printed = process.communicate(timeout=30)[1]
    assert process.returncode == 128 + number

    deadline = time.monotonic() + 10
    while any(map(running, pids.read_text().split())) or any((folder / "runs").iterdir()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert finished <= set(mf.surrogates.Samples.from_store(folder / "calls.db", "s").y)
    return printed


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="it reads /proc")
@pytest.mark.parametrize(
    ("jobs", "number", "whole_group", "command_line"),
    [
        (1, signal.SIGTERM, False, False),
        (1, signal.SIGINT, True, True),
        (2, signal.SIGTERM, False, True),
        (2, signal.SIGTERM, True, False),
        (2, signal.SIGINT, True, False),
    ],
)
@pytest.mark.slow
def test_a_signal_leaves_no_solver_and_no_folder_and_says_what_was_saved(
    jobs, number, whole_group, command_line, tmp_path
):
    printed = stopped(tmp_path, 0, jobs, number, whole_group, command_line)
    assert printed.count("\n") == 1
    assert "saved in calls.db; run the same line again" in printed
