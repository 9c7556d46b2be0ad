import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mfrare as mf
from mfrare.adapters.template import fitted

INPUTS = mf.Inputs({"load": stats.norm(), "a b; $(c)": stats.norm()})
TEMPLATE = "{ {load}\n{a b; $(c)} }"
SOLVER = """
import os
assert sorted(os.listdir()) == ["input.txt", "mesh", "stderr.txt", "stdout.txt"]
_, a, b, _ = open("input.txt").read().split()
value = float(open("mesh").read()) - float(a) + 0.1 * float(b)
open("result", "w").write(f"converged\\n{value:.17E}".replace("E", "D"))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver.py").write_text(SOLVER)
    Path("mesh").write_text("1.5")


def solver():
    arguments = [sys.executable, "-S", "solver.py"]
    return mf.Model.from_command(
        arguments, INPUTS, template=TEMPLATE, output="result", files=["mesh"], folder="runs"
    )


def inline(code, **options):
    return mf.Model.from_command([sys.executable, "-Sc", code, "{x}"], ["x"], folder="runs", **options)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
@pytest.mark.slow
def test_two_batches_on_two_workers_equal_the_in_process_answer():
    def run(model, **options):
        return mf.lais(mf.Problem(model, INPUTS, below=0), rng=0, samples=15, steps=2, starts=1, **options)

    assert run(solver(), n_jobs=2) == run(lambda x: 1.5 - x[0] + 0.1 * x[1])
    assert not list(Path("runs").iterdir())


def test_a_store_notices_a_changed_script_or_file():
    def reused():
        return mf.form(mf.Problem(solver(), INPUTS, below=0), starts=1, store="calls.db").reused_calls[0]

    assert (reused(), reused() > 0) == (0, True)
    Path("mesh").write_text("1.6")
    assert reused() == 0
    Path("solver.py").write_text(SOLVER.replace("0.1", "0.2"))
    assert reused() == 0


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e308, max_value=1e308))
def test_a_number_fits_a_fixed_field_with_13_digits(value):
    assert len(text := fitted(value)) <= 20
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert float(fitted(float(text))) == float(text)


def echo(template, **options):
    """A solver that keeps a copy of its deck, and prints the deck's first word."""
    script = 'cat "$0" > ../../deck; cut -d " " -f 1 "$0"'
    options.setdefault("input_file", "input.txt")
    arguments = ["sh", "-c", script, options["input_file"]]
    return mf.Model.from_command(arguments, ["a"], template=template, folder="runs", **options)


def test_formats_are_applied_and_other_braces_are_left_alone():
    model = echo("{a:.3e} {a:*>12.3e} ${a} {a: 1} {b:.3e}", input_file="system/controlDict")
    assert model([[1.319205488996332e-05]]) == 1.319e-05
    assert Path("deck").read_text() == "1.319e-05 ***1.319e-05 ${a} {a: 1} {b:.3e}"
    with pytest.raises(ValueError, match=r"\$\{a\} is left as it is"):
        echo("${a}")


def test_the_value_that_the_solver_saw_is_stored_and_learnt():
    model = echo("{a:.1f}", output=lambda folder: np.exp(float((folder / "stdout.txt").read_text())))
    problem = mf.Problem(model, mf.Inputs({"a": stats.norm()}), above=np.exp(3.53))
    result = mf.estimate(problem, budget=20, rng=0, store="calls.db")
    samples = mf.surrogates.Samples.from_store("calls.db", "level 0")
    assert np.exp(samples.x[:, 0]) == pytest.approx(samples.y, rel=1e-14)
    assert result.probability == pytest.approx(stats.norm.sf(3.53), rel=0.02)


def test_a_time_out_is_tried_again_only_under_a_longer_limit():
    def run(limit):
        arguments = ["sh", "-c", "sleep 0.3; echo 1", "{a}"]
        model = mf.Model.from_command(arguments, ["a"], timeout=limit, folder="runs", on_error="failure")
        problem = mf.Problem(model, mf.Inputs({"a": stats.norm()}), below=0)
        with pytest.warns(mf.UnreliableEstimateWarning):
            result = mf.monte_carlo(problem, samples=2, store="calls.db")
        return result.probability, result.reused_calls[0]

    assert [run(limit) for limit in (0.05, 0.05, 30)] == [(1, 0), (1, 2), (0, 0)]


def test_a_solver_behind_a_launcher_is_part_of_the_model(monkeypatch):
    def run():
        model = mf.Model.from_command(["nice", "solver", "{a}"], ["a"], folder="runs", on_error="failure")
        problem = mf.Problem(model, mf.Inputs({"a": stats.norm()}), below=0)
        return mf.monte_carlo(problem, samples=12, store="calls.db").reused_calls[0]

    with pytest.raises(mf.ModelError, match=r"(?s)status 127.*machinery"):
        run()
    (program := Path("bin/solver")).parent.mkdir()
    monkeypatch.setenv("PATH", f"{program.parent.absolute()}:{os.environ['PATH']}")
    reused = []
    for output in (-1, -1, -2):
        program.write_text(f"#!/bin/sh\necho {output}")
        program.chmod(0o755)
        reused.append(run())
    assert reused == [0, 12, 0]


def test_a_script_may_follow_a_key_and_a_folder_may_be_copied():
    Path("case").mkdir()
    Path("case/size").write_text("4")
    Path("s.sh").write_text("cat case/size")
    arguments = ["sh", "-c", 'sh "${0#script=}"', "script=s.sh", "{a}"]
    assert mf.Model.from_command(arguments, ["a"], files=["case"])([[0]]) == 4


def test_arguments_keep_their_precision_and_whole_numbers_stay_whole():
    assert inline("import sys; print(sys.argv[1])")([[0.1 + 0.2], [-1e-300]]).tolist() == [0.1 + 0.2, -1e-300]
    arguments = [sys.executable, "-Sc", "import sys; print('n =', int(sys.argv[1]))", "{n}"]
    counted = mf.Model.from_command(
        arguments,
        mf.Inputs({"n": stats.poisson(2)}),
        output=lambda folder: (folder / "stdout.txt").read_text()[4:],
    )
    assert counted([[3]]) == 3


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import sys; print(1); sys.exit('x' * 9999 + 'mesh is tangled')", r"(?s)status 1.*mesh is tangled"),
        ("print('done in 3 s')", "'done in 3 s', not one number"),
        (
            "print('*ERROR in the mesh'); raise SystemExit(201)",
            r"(?s)status 201.*stdout.txt ends:\s\*ERROR in the mesh",
        ),
        ("print('1,250')", "not one number"),
    ],
)
def test_a_failed_call_keeps_its_folder(code, message):
    with pytest.raises(mf.ModelError, match=message) as caught:
        inline(code)([[0]])
    (kept,) = Path("runs").absolute().iterdir()
    assert str(kept) in str(caught.value)
    assert len(str(caught.value)) < 3000


def test_retries():
    flaky = "import os; print(7) if len(os.listdir('..')) == 3 else 1 / 0"
    assert inline(flaky, retries=2)([[0]]) == 7


def test_the_time_limit_ends_the_solvers_children_too():
    code = "import subprocess; c = subprocess.Popen(['sleep', '60']); print(c.pid, flush=True); c.wait()"
    with pytest.raises(mf.ModelError, match="time limit"):
        inline(code, timeout=2)([[0]])
    status = Path(f"/proc/{int(next(Path('runs').glob('*/stdout.txt')).read_text())}/stat")
    time.sleep(0.2)
    assert not status.exists() or status.read_text().split()[2] == "Z"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solver {x}", "no shell"),
        (["no-such-solver", "{x}"], "not found"),
        ([sys.executable, "{y}"], "hold {x}"),
        ([sys.executable, "typo.py", "{x}"], "script"),
    ],
)
def test_mistakes_are_found_before_any_call(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mf.Model.from_command(arguments, ["x"])


def test_names_in_another_order_are_refused():
    swapped = mf.Model.from_command([sys.executable, "solver.py"], INPUTS.names[::-1], template=TEMPLATE)
    with pytest.raises(ValueError, match="in the order"):
        mf.Problem(swapped, INPUTS, below=0)


@pytest.mark.parametrize(
    "printed", ["1.5 2D0", "log\\n1.5, 2", "1.5;2;", "step 3\\n1.5\\n2", "b = 2\\nnoise\\na: 1.5\\ndone"]
)
def test_several_outputs_stand_on_a_line_in_a_column_or_by_name(printed):
    assert inline(f"print('{printed}')", outputs=["a", "b"])([[0]]).tolist() == [[1.5, 2]]


@pytest.mark.parametrize("printed", ["1,5", "1 2 3", "1\\n2\\n3", "1,5 2,5"])
def test_outputs_that_could_be_misread_are_refused(printed):
    with pytest.raises(mf.ModelError, match="not with 2 numbers"):
        inline(f"print('{printed}')", outputs=["a", "b"])([[0]])


def test_a_parser_may_give_the_outputs_by_name():
    model = inline("pass", outputs=["a", "b"], output=lambda folder: {"b": 2, "a": 1})
    assert model([[0]]).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "content", ["a = 1.5\r\nb = 2\r\n".encode("utf-16"), b"log\r1.5\r2\r", b'"a","b"\n"1.5","2"\n']
)
def test_output_files_may_come_from_other_systems(content):
    model = inline(
        f"open('out', 'wb').write(bytes.fromhex('{content.hex()}'))", outputs=["a", "b"], output="out"
    )
    assert model([[0]]).tolist() == [[1.5, 2]]


@pytest.mark.parametrize(
    ("printed", "message"),
    [("a = 1\\n3 4", "no line 'b = "), ("a = 1\\nb = 2\\na = 120 MPa", "last 'a' .* is '120 MPa'")],
)
def test_an_earlier_or_unrelated_number_never_stands_in(printed, message):
    with pytest.raises(mf.ModelError, match=message):
        inline(f"print('{printed}')", outputs=["a", "b"])([[0]])


def test_a_program_may_print_infinity():
    model = mf.Model.from_command(["sh", "-c", "echo -inf # {a}"], ["a"], on_error="safe")
    assert model([[1]]) == -np.inf


def test_a_width_is_never_overrun():
    narrow = mf.Model.from_command(["sh", "-c", "printf %s '{a:>10}' | wc -c"], ["a"])
    assert narrow([[-1.319205488996332e-05], [1 / 3], [2]]).tolist() == [10] * 3
    with pytest.raises(mf.ModelError, match=r"-1.32e-05 in the 8 characters"):
        mf.Model.from_command(["echo", "{a:8.2e}"], ["a"], on_error="safe")([[-1.319e-05]])


@pytest.mark.filterwarnings("error::mfrare.UnreliableEstimateWarning")
@pytest.mark.parametrize("threshold", [-0.02, 0, 0.03])
def test_form_names_rounding_that_is_too_coarse_for_it(threshold):
    inputs = mf.Inputs({"R": stats.norm(10, 0.3), "S": stats.norm(8.5, 0.225)})
    model = mf.Model.from_command(["awk", "BEGIN { print {R:.1f} - {S} }"], inputs)
    with pytest.raises((mf.UnreliableEstimateWarning, mf.ConvergenceError), match="rounded"):
        mf.form(mf.Problem(model, inputs, below=threshold), rng=0, starts=1)


def test_a_program_that_is_stopped_from_outside_leaves_no_folder():
    model = mf.Model.from_command(["sh", "-c", "kill $$ # {a}"], ["a"], folder="runs", on_error="failure")
    with pytest.raises(mf.ModelError, match="stopped by a signal"):
        model([[0]])
    assert not any(Path("runs").iterdir())
