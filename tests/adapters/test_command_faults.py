"""Ways in which a program could be given, or be taken to have given, the wrong number."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfrare as mf
from mfrare.adapters.command_output import OutputReader
from mfrare.evaluation.identity import fingerprint
from mfrare.evaluation.released_forms import SECOND_RELEASE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def program(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)
    return f"./{name}"


def command(*arguments, **options):
    return mf.Model.from_command(arguments, ["x"], **{"template": "{x}", "folder": "runs"} | options)


def read(text, outputs):
    Path("out").write_text(text)
    return OutputReader("out", outputs).read(Path())


@pytest.mark.parametrize("deck", ["1, -{x}", "+{x},", "{x}e-3", "-{x}"])
@given(value=st.floats(1e-300, 1e-3))
def test_a_number_fits_its_field_with_its_sign_and_exponent(deck, value):
    _, written = command(sys.executable, template=deck).function.written(np.array([value]))
    assert len(written.strip(",").split()[-1]) <= 20


@pytest.mark.parametrize(
    "text",
    [
        "disp,stress\n2,1.5",
        "starting\n# time Disp [mm] STRESS [MPa]\n0 0 0\n1 2 1.5\n",
        '"disp";"stress"\n------\n2;1.5',
        "stress disp\n1.5 2",
        "Computing stress\n1.5 2",
        "stress has converged at last\n1.5 2",
    ],
)
def test_named_outputs_are_read_by_a_header_if_there_is_one(text):
    assert read(text, ("stress", "disp")) == [1.5, 2]


def test_a_header_that_has_only_some_names_and_elsewhere_is_refused():
    with pytest.raises(ValueError, match="names only some"):
        read("disp,sigma\n2,1.5", ("stress", "disp"))


def test_a_name_may_hold_a_colon():
    assert read("S:max = 3\nS:min: 1", ("S:min", "S:max")) == [1, 3]


def test_an_old_result_in_a_copied_folder_is_a_broken_call():
    program("case/idle", "")
    Path("case/res.txt").write_text("7")
    with pytest.raises(mf.ModelError, match=r"did not write case/res\.txt"):
        command("./case/idle", files=["case"], output="case/res.txt")([[1]])
    appends = program("appends", "(echo; cat input.txt) >> case/res.txt")
    assert command(appends, files=["case"], output="case/res.txt")([[1]]) == 1


@pytest.mark.parametrize("name", ["./input.txt", Path("input.txt")])
def test_the_deck_is_the_calls_own_though_the_user_has_one_too(name):
    Path("input.txt").write_text("7")
    assert command("cat", name)([[1]]) == 1


def test_without_a_template_the_users_own_file_is_meant():
    Path("input.txt").write_text("7")
    assert command(program("solver", 'cat "$1"'), Path("input.txt"), "{x}", template=None)([[1]]) == 7


def test_a_script_in_a_copied_folder_runs_beside_the_calls_own_deck():
    script = program("case/run.sh", 'cat "$(dirname "$0")/deck"')
    Path("case/deck").write_text("7")
    assert command("sh", script, files=["case"], input_file="case/deck")([[1]]) == 1


def test_pwd_is_the_calls_folder():
    code = "import os; print(open(os.environ['PWD'] + '/input.txt').read())"
    assert command(sys.executable, "-Sc", code)([[1]]) == 1


def test_links_to_one_program_are_told_apart_and_a_lone_link_keeps_its_released_fingerprint():
    program("solver", 'echo "$0"')
    os.symlink("solver", "fine")
    released = fingerprint(command("./solver").function, SECOND_RELEASE)
    assert fingerprint(command("./fine").function, SECOND_RELEASE) == released
    os.symlink("solver", "coarse")
    fine, coarse = (command(name).function for name in ("./fine", "./coarse"))
    assert fingerprint(fine) != fingerprint(coarse)
    assert fingerprint(fine, SECOND_RELEASE) not in (released, fingerprint(coarse, SECOND_RELEASE))


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_an_edit_inside_a_folder_argument_is_noticed_but_what_the_run_writes_is_not():
    program("data/table", "1")
    model = command(program("solver", 'tee -a "$1/log" < input.txt'), Path("data"))
    problem = mf.Problem(model, mf.Inputs({"x": mf.distribution("normal", mean=0, sd=1)}), above=0)

    def reused():
        return mf.monte_carlo(problem, samples=20, rng=0, store="data/calls.db").reused_calls

    assert [reused(), reused()] == [(0,), (20,)]
    program("data/table", "2")
    assert reused() == (0,)


def test_a_time_out_lets_the_program_tidy_up_and_then_kills_it(tmp_path):
    stubborn = program("stubborn", f"trap 'touch {tmp_path}/asked' TERM; while true; do sleep 0.1; done")
    with pytest.raises(mf.ModelError, match="time limit"):
        command(stubborn, timeout=1)([[1]])
    assert Path("asked").exists()


def test_a_batch_that_is_stopped_lets_every_program_tidy_up_however_slowly_its_workers_die(
    tmp_path, monkeypatch
):
    def slowly(*arguments, kill=os.kill):
        kill(*arguments)
        time.sleep(0.3)

    # The last of four to start fails, and so stops the others.
    solver = program(
        "solver",
        f"cd {tmp_path}; trap 'touch asked.$$; exit' TERM\n"
        "for n in 1 2 3; do mkdir started.$n && while true; do sleep 0.1; done; done; exit 1",
    )
    problem = mf.Problem(command(solver), mf.Inputs.standard_normal(1), above=1)
    monkeypatch.setattr(os, "kill", slowly)
    with pytest.raises(mf.ModelError, match="status 1"):
        mf.monte_carlo(problem, samples=4, n_jobs=4, rng=0)
    deadline = time.monotonic() + 10
    while len([*tmp_path.glob("asked.*")]) < 3:
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.parametrize(
    "line",
    [
        "exit 253",
        "echo MemoryError",
        "echo std::bad_alloc",
        "echo '*ERROR in u_calloc: error allocating memory'",
    ],
)
def test_running_out_of_memory_is_no_failure_of_the_design(line):
    with pytest.raises(mf.ModelError, match="machinery"):
        command(program("solver", f"{line}; exit 1"), on_error="failure")([[1]])
