import json
import re
from unittest import mock

import pytest

import mfrare as mf
from mfrare.cli import main

SCRIPT = """
import mfrare as mf
print("a chatty model")
def build(beta=2):
    return mf.Problem(lambda x: x[0], mf.Inputs.standard_normal(1), above=beta)
problem, number = build(), 3
broken = mf.Problem(lambda x: 1 / 0, problem.inputs, above=1)
shifted = mf.Inputs([mf.distribution("normal", mean=0.5, sd=1)])
named = mf.Problem(lambda x: x[0], mf.Inputs({"=load": mf.distribution("normal", mean=0, sd=1)}), above=2)
def price(beta):
    return beta
from scipy import stats
tide = mf.Problem(sum, mf.Inputs({"wave": stats.norm(), "tide": 0.0}), above=4)
hazard = stats.norm(1, 0.5)
evidence = [mf.Survived(problem.with_threshold(2.5))]
"""


@pytest.fixture(autouse=True)
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(SCRIPT)


def test_list(capsys):
    assert main(["list"]) == 0
    assert "heat " in capsys.readouterr().out


def test_run_prints_the_probability_its_interval_and_the_cost_by_level(capsys):
    assert main(["run", "heat", "--method", "mfce", "--seed", "3"]) == 0
    out = capsys.readouterr().out
    assert f"{mf.mfce(mf.load_problem('heat'), rng=3).probability:.3e}" in out
    assert "95% interval" in out
    assert "256 elements" in out


@pytest.mark.parametrize(
    ("arguments", "beta"),
    [
        ("mine.py:problem", 2),
        ("mine.py:build --problem-option beta=3", 3),
        ("mine.py:problem --threshold -1", -1),
    ],
)
def test_a_users_file_as_json(arguments, beta, capsys):
    assert main(["run", *arguments.split(), "--method", "form", "--option", "starts=1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["reliability_index"] == pytest.approx(beta)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nope", "choose from"),
        ("run heat --method nope", "no method 'nope'"),
        ("run heat --method form --samples 5", "form has no option 'samples'"),
        ("run heat --seed x", "--seed"),
        ("run heat --nope", "--nope"),
        ("run mine.py", "mine.py:problem"),
        ("run other.py:problem", "no file"),
        ("run mine.py:nope", "defines no"),
        ("run mine.py:number", "not a Problem"),
        ("run mine.py:broken", "ZeroDivisionError"),
    ],
)
def test_mistakes_get_one_line(arguments, message, capsys):
    assert main(arguments.split()) != 0
    out, err = capsys.readouterr()
    assert (out.replace("a chatty model\n", ""), err.count("\n")) == ("", 1)
    assert message in err


def test_jobs_store_and_output(capsys):
    arguments = [
        "run",
        "mine.py:problem",
        "--budget",
        "100",
        "--jobs",
        "2",
        "--store",
        "calls.db",
        "--output",
    ]
    assert main([*arguments, "first.json"]) == main([*arguments, "second.json"]) == 0
    first, second = mf.Result.load("first.json"), mf.Result.load("second.json")
    assert (first.method, first, second.reused_calls) == ("estimate", second, second.calls)
    assert main([*arguments, "missing/result.json"]) == main([*arguments, "calls.db"]) == 1
    assert "cannot be written" in capsys.readouterr().err


WIRED = """
import mfrare as mf
from scipy import stats
inputs = mf.Inputs({"=load": stats.norm(2), "spare": stats.norm()})
arguments = ["sh", "-c", "head -n 1 input.txt"]
model = mf.Model.from_command(arguments, inputs, template="{=load:.2f}\\n{spare}", name="strut")
problem = mf.Problem(model, inputs, above=6)
"""


def test_check_shows_the_deck_the_outputs_and_idle_inputs_and_store_exports_them(tmp_path, capsys):
    (tmp_path / "wired.py").write_text(WIRED)
    assert main(["check", "wired.py:problem", "--store", "calls.db"]) == 0
    shown = capsys.readouterr().out
    for part in ("1 | 2.00", "median: output = 2 (", "6 calls took", "No effect on the outputs: spare."):
        assert part in shown

    assert main(["store", "calls.db"]) == 0
    assert capsys.readouterr().out.split()[-7:] == ["strut", "1", "2", "1", "6", "0", "0"]
    assert main(["store", "calls.db", "--csv", "calls.csv"]) == 0
    assert (tmp_path / "calls.csv").read_text().startswith("'=load,spare,output\n2.0,0.0,2.0\n")
    assert len(mf.surrogates.read_samples("calls.csv", ["=load", "spare"])) == 6
    assert (
        main(["store", "calls.db", "--csv", "calls.db"])
        == main(["store", "calls.db", "--model", "9", "--csv", "new"])
        == 1
    )


def test_check_fails_if_the_median_breaks(capsys):
    assert main(["check", "mine.py:broken"]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().out


def answer(line, capsys):
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_earlier_runs_come_from_a_store_a_result_or_a_table(capsys):
    answer("run mine.py:problem --budget 25 --store calls.db --output first.json", capsys)
    assert main(["store", "calls.db", "--csv", "calls.csv"]) == 0
    capsys.readouterr()
    for runs in "store --store calls.db", "first.json", "calls.csv":
        found = answer(f"run mine.py:problem --threshold 1 --budget 0 --runs {runs}", capsys)
        assert (found["probability"], found["cost"]) == (pytest.approx(0.1587, rel=0.02), 0)
    assert main(["run", "mine.py:problem", "--budget", "0", "--runs", "level 0=calls.csv"]) == 0
    assert main(["run", "mine.py:problem", "--runs", "coarse=calls.csv"]) == 1
    assert "LEVEL=TABLE" in capsys.readouterr().err
    assert main(["run", "mine.py:problem", "--runs", "calls.db"]) == 1
    assert "--store calls.db --runs store" in capsys.readouterr().err


def test_evidence_and_fragility(capsys, tmp_path):
    found = answer("run mine.py:problem --given evidence --budget 25 --seed 0 --report given.html", capsys)
    assert found["probability"] == pytest.approx((0.02275 - 0.00621) / (1 - 0.00621), rel=0.02)
    assert found["calls"] == [25]
    assert "given survival of (output &gt;= 2.5)" in (tmp_path / "given.html").read_text()
    line = "fragility mine.py:tide tide -2 1 4 --budget 25 --seed 0 --hazard hazard --report tide.html"
    found = answer(line, capsys)
    assert found["probabilities"][1:] == pytest.approx([0.00135, 0.5], rel=0.02)
    assert found["hazard"]["probability"] == pytest.approx(0.003645, rel=0.02)
    assert "Fragility curve" in (tmp_path / "tide.html").read_text()


def test_curves_quantiles_and_designs(capsys):
    curve = answer("curve mine.py:problem -1 2 --budget 20 --seed 0", capsys)
    assert curve["probabilities"] == pytest.approx([0.8413, 0.02275], rel=0.01)
    assert answer("curve mine.py:problem 1 --method monte_carlo --samples 500", capsys)["cost"] == 500
    found = answer("quantile mine.py:problem 0.02275 --budget 20 --seed 0", capsys)
    assert found["threshold"] == pytest.approx(2, abs=0.01)
    line = (
        "design mine.py:build --objective price --bounds beta=0,5 --probability 0.02275 --budget 20 --seed 0"
    )
    found = answer(f"{line} --output best.json", capsys)
    assert found["variables"]["beta"] == pytest.approx(2, abs=0.03)
    assert mf.Result.load("best.json").probability == found["result"]["probability"]


@pytest.mark.parametrize(
    ("function", "line"),
    [
        ("exceedance_curve", "curve mine.py:problem 1"),
        ("quantile", "quantile mine.py:problem 0.1"),
        ("design", "design mine.py:build --objective price --bounds beta=0,5 --probability 0.1"),
    ],
)
def test_shared_flags_are_passed_on_only_if_given(function, line, monkeypatch):
    def passed(flags):
        monkeypatch.setattr(mf, function, called := mock.Mock(side_effect=ValueError))
        main([*line.split(), *flags.split()])
        return {
            name: own for name, own in called.call_args.kwargs.items() if name not in ("method", "samples")
        }

    assert passed("") == {}
    assert passed("--target-cv 0.05 --seed 0") == {"target_cv": 0.05, "rng": 0}
    assert passed("--budget 9 --batch 3 --jobs 2") == {"budget": 9, "batch": 3, "n_jobs": 2}


@pytest.mark.parametrize("command", ["run", "check", "store", "curve", "quantile", "design", "result"])
def test_help_explains_every_flag(command, capsys):
    assert main([command, "--help"]) == 0
    flags = re.findall(
        r"^\W*--[a-z-]+(?: [A-Z.]+ )?(.*)", capsys.readouterr().out.partition("╭")[2], re.MULTILINE
    )
    assert flags
    assert all(re.match(r" *[A-Z]", text) for text in flags)


def test_a_saved_result_answers_for_other_inputs_and_gives_its_failures(capsys, tmp_path):
    answer("run mine.py:problem --budget 20 --seed 0 --output result.json", capsys)
    other = answer("result result.json --inputs mine.py:shifted", capsys)
    assert other["probability"] == pytest.approx(0.0668, rel=0.01)
    answer("run mine.py:named --method monte_carlo --seed 0 --output result.json", capsys)
    answer("result result.json --failures failures.csv --samples 5", capsys)
    header, *rows = (tmp_path / "failures.csv").read_text().splitlines()
    assert (header, len(rows)) == ("'=load", 5)
    assert min(map(float, rows)) >= 2
    for overwriting in "--failures failures.csv", "--output result.json":
        assert main(["result", "result.json", *overwriting.split()]) == 1
        assert "left as it is" in capsys.readouterr().err
