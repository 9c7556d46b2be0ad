import csv
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mfrare as mf

INPUTS = mf.Inputs({"load": stats.norm(100, 10), "strength": stats.norm(160, 10)})
TRUTH = stats.norm.sf(60 / 200**0.5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(delimiter=",", encoding="utf-8"):
    with open("runs.csv", encoding=encoding, newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def fill_in_with_a_spreadsheet(first):
    """Fill the empty outputs, shuffle the rows, round the inputs, and save as a German Excel would."""
    table = rows() if first else rows(";", "utf-8-sig")
    for row in table:
        load, strength = (float(row[name].replace(",", ".")) for name in INPUTS.names)
        row["output"] = row["output"] or f"{strength - load:.6f}".replace(".", ",")
        row["load"], row["strength"] = (f"{value:.2f}".replace(".", ",") for value in (load, strength))
    random.Random(0).shuffle(table)
    with open("runs.csv", "w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, ["remarks", "output", "strength", "load", "run"], delimiter=";")
        writer.writeheader()
        writer.writerows(table)


@pytest.mark.parametrize(
    "method", [lambda p: mf.estimate(p, budget=24, batch=8), lambda p: mf.form(p, starts=1)]
)
def test_the_same_line_goes_on_until_no_run_is_needed(method):
    for visit in range(12):
        before = Path("runs.csv").read_bytes() if visit else b""
        try:
            result = method(mf.Problem(mf.Model.from_csv("runs.csv", INPUTS), INPUTS, below=0))
            break
        except mf.RunsNeeded as request:
            assert "runs.csv" in str(request)
        assert Path("runs.csv").read_bytes().startswith(before)
        fill_in_with_a_spreadsheet(first=not visit)
    assert result.probability == pytest.approx(TRUTH, rel=0.02)
    assert result.calls[0] - 1 <= len(rows(";", "utf-8-sig")) <= result.calls[0]


def requested(x, **options):
    model = mf.Model.from_csv("runs.csv", ["a"], **options)
    for _ in range(2):  # asking twice adds no row
        with pytest.raises(mf.RunsNeeded, match=f"{len(x)} run"):
            model(x)
    return model, Path("runs.csv").read_text().splitlines()


def test_failed_and_infinite_outputs_and_half_filled_rows():
    model, (header, *lines) = requested([[1], [2], [3]], outputs=["y", "z"], on_error="failure")
    outputs = ["failed,", "inf,2", "3,"]
    text = "\n".join([header, *(line[:-1] + own for line, own in zip(lines, outputs, strict=True))])
    Path("runs.csv").write_text(text)
    np.testing.assert_equal(model([[1], [2]]), [[np.nan, np.nan], [np.inf, 2]])
    with pytest.raises(mf.RunsNeeded, match="in row 4 "):
        model([[3]])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda line: line.replace("1.25", "7.25") + "1", "not those that were asked for"),
        (lambda line: f"{line}1\n{line}2", "same inputs, but other outputs"),
        (lambda line: line + "12 MPa", "row 2, column 'output'"),
    ],
)
def test_a_muddled_file_is_refused_and_left_alone_under_any_policy(edit, message):
    model, (header, line) = requested([[1.25]], on_error="failure")
    Path("runs.csv").write_text(text := f"{header}\n{edit(line)}\n")
    with pytest.raises(mf.ModelError, match=message):
        model([[1.25], [9]])
    assert Path("runs.csv").read_text() == text


@given(st.floats(-1e12, 1e12), st.integers(3, 15))
def test_a_row_is_found_however_its_input_was_rounded(tmp_path_factory, value, digits):
    model = mf.Model.from_csv(path := tmp_path_factory.mktemp("sheet") / "runs.csv", ["a"])
    with pytest.raises(mf.RunsNeeded):
        model([[value]])
    label, written, _ = path.read_text().splitlines()[1].split(",")
    path.write_text(f"a\trun\toutput\n{float(written):.{digits}E}\t{label}\t7\n")
    assert model([[value]]) == 7


@pytest.mark.parametrize("rounded", ["0,123", "1,235"])
def test_rows_are_added_with_the_files_decimal_mark_whatever_the_remarks_hold(rounded):
    value = float(rounded.replace(",", ".")) - 3e-4
    model, (_, line) = requested([[value]])
    Path("runs.csv").write_text(f"run;a;output;version\n{line.split(',')[0]};{rounded};3,000;2.1\n")
    with pytest.raises(mf.RunsNeeded):
        model([[1.11111]])
    assert ";1,11111;" in Path("runs.csv").read_text()
    assert model([[value]]) == 3


def test_two_levels_cannot_share_a_file():
    levels = [mf.Model.from_csv("runs.csv", INPUTS, cost=cost) for cost in (0.1, 1)]
    with pytest.raises(ValueError, match="a file of its own"):
        mf.estimate(mf.Problem(mf.FidelityHierarchy(levels), INPUTS, below=0))


@pytest.mark.parametrize(
    ("mark", "waits"), [("#N/A", True), ("#NV", True), ("#REF!", True), ("#DIV/0!", False)]
)
def test_a_lookup_that_found_nothing_is_a_run_still_to_be_made(mark, waits):
    model, x = mf.Model.from_csv("runs.csv", INPUTS, on_error="failure"), [[100.0, 160.0]]
    with pytest.raises(mf.RunsNeeded):
        model(x)
    Path("runs.csv").write_text(Path("runs.csv").read_text().rstrip() + mark)
    if waits:
        with pytest.raises(mf.RunsNeeded):
            model(x)
    else:
        assert np.isnan(model(x))
