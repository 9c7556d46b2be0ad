import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mfrare as mf
from mfrare.cli import main
from mfrare.common.numbers import read_number
from mfrare.surrogates import read_samples

INPUTS = mf.Inputs({"wind load": stats.norm(), "span": 4.0, "höhe": stats.norm()})
CLEAN = "höhe,wind load,drift\n1.5,1000.0,0.25\n-2.5,2000.0,0.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_samples(path, INPUTS, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
        ),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", " , ", "|")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n,,\n", ",\n")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("000,0", ".000,0"),
        CLEAN.replace("1000.0", "1.0D+03").replace("-2.5", "−0.25d1").replace("2000.0", '"2,000.0"'),
        "Runs of March, by wind load\n\n" + CLEAN + "# checked\n",
        CLEAN.replace("wind load", " Wind_Load [kN] ").replace("höhe", "HO\u0308HE"),
        "# " + CLEAN.replace("wind load", "wind_load").replace(",", "   "),
        CLEAN.replace("-2.5", CLEAN.splitlines()[0] + "\n-2.5"),
        "% Model,beam.mph\n% Version,6.2\n% " + CLEAN,
        "% Table:  Runs\n% höhe (m)   wind load (N)    top drift (m)\n1.5    1000 0.25\n-2.5   2000    0.5\n",
        "%  höhe wind_load drift\n1 1.5 1000 0.25\n2 -2.5 2000 0.5\n",
        "%\thöhe\twind_load\tdrift\n1\t1.5\t1000\t0.25\n2\t-2.5\t2000\t0.5\n",
        "% höhe wind_load drift\n1.5 1000 0.25\n-2.5 2000 0.5\n",
        "# ,P1 - höhe [mm],P2 - wind load [N],P3 - drift\nName,P1,P2,P3\nA,1.5,1000,0.25\nB,-2.5,2000,0.5",
        CLEAN.replace("drift\n", "drift\nm,kN,1\n"),
        "höhe,wind load,drift,remarks\n1.5,1000,0.25,slow, but fine\n-2.5,2000,0.5\n",
        "Runs:\n```csv\n" + CLEAN + "```\nThat is all.",
        "| höhe | wind load | drift |\n|---|--:|---|\n| 1.5 | 1000 | 0.25 |\n| -2.5 | 2000 | 0.5 |\n",
    ],
)
def test_every_way_of_saving_gives_the_clean_result(read, content):
    samples = read(content)
    assert samples.x.tolist() == [[1000, 4, 1.5], [2000, 4, -2.5]]
    assert samples.y.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", ""), "row 2, column 'drift': '' is empty"),
        (CLEAN.replace("0.25", "NaN"), "row 2, column 'drift': 'NaN' is not a finite number"),
        (CLEAN.replace("-2.5", "#N/A"), "row 3, column 'höhe'"),
        (CLEAN.replace("1.5", "1,5"), "row 2 has 4 cell"),
        (EUROPEAN.replace("0,5", "0.5"), "row 2.* decimal comma, but row 3.* decimal point"),
        ("höhe;wind load;drift\n1;1,250;3\n", "row 2.*could be 1250 or 1.25"),
        ("höhe;wind load;drift\n1;1.250;3\n", "row 2.*could be 1.25 or 1250"),
        (CLEAN.replace("höhe", "height"), "row 1 looks like the header, but has no column for 'höhe'"),
        (CLEAN.replace("drift", "drift,HÖHE ").replace("höhe", "Höhe"), "both match 'höhe'"),
        ("run,höhe,wind load,drift\n1,2,3,4\n", "pass output= one of"),
        (",höhe,wind load,drift\n1,2,3,4\nTotal,2,3,4\n", "row 3 looks like a summary"),
        (CLEAN.splitlines()[0], "no data"),
        ("", "no header row"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_ambiguity_names_the_row_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_ansys_parameters_are_found_by_their_numbers_too(tmp_path):
    (path := tmp_path / "points.csv").write_text("# P1 - height [mm], P3 - mass [kg]\nName,P1,P3\nDP 0,2,7\n")
    for name, output in ("P1", "mass"), ("height", "P3"):
        assert read_samples(path, [name], output=output).y.tolist() == [7]


def test_options_settle_ambiguity(read):
    samples = read("run;höhe;wind load;drift\nA;1;1,250;3\n", output="Drift", decimal=",")
    assert (samples.x.tolist(), samples.y.tolist()) == ([[1.25, 4, 1]], [3])


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:.17E}", "{:,}"]))
def test_numbers_are_read_exactly_in_either_convention(value, form):
    text = form.format(value)
    assert read_number(text) == read_number(text.replace("E", "D")) == value
    assert read_number(text.translate(str.maketrans(".,", ",.")), ",") == value


@given(st.binary(max_size=60))
def test_rubbish_gives_numbers_or_a_value_error(tmp_path_factory, tail):
    path = tmp_path_factory.mktemp("rubbish") / "runs.csv"
    path.write_bytes(b"a,b\n1,2\n" + tail)
    try:
        assert np.isfinite(read_samples(path, ["a"]).y).all()
    except ValueError as error:
        assert "runs.csv" in str(error)


def test_several_outputs_are_read_by_name_or_by_count(read):
    table = "Stress [Pa],höhe,wind load,drift\n7,1.5,1000,0.25\n8,-2.5,2000,0.5\n"
    assert read(table, outputs=["drift", "stress"]).y.tolist() == [[0.25, 7], [0.5, 8]]
    assert read(table, outputs=2).y.tolist() == [[7, 0.25], [8, 0.5]]
    with pytest.raises(ValueError, match="no column matches 'strain'"):
        read(table, outputs=["drift", "strain"])
    with pytest.raises(ValueError, match="2 columns for outputs, not 3"):
        read(table, outputs=3)


@pytest.mark.parametrize(
    "text",
    [
        "Speed (input), Height (ft, input), Lever (input), Force (lbf, output)\n1,2,3,4",
        "Speed (m/s) Height [ft, above sea] Lever Force (lbf)\n1 2 3 4",
        "Speed,Height,Lever,Force,notes\n1,2,3,4",
    ],
)
def test_a_delimiter_within_brackets_parts_no_columns(text, tmp_path):
    (path := tmp_path / "runs.csv").write_text(text)
    runs = read_samples(path, ["Speed", "Height"], output="Lever")
    assert (runs.x.tolist(), runs.y.tolist()) == ([[1, 2]], [3])


def test_a_header_that_is_longer_than_every_row_is_refused(tmp_path):
    (path := tmp_path / "runs.csv").write_text("Speed,Height, in feet,Lever,Force\n1,2,3,4")
    with pytest.raises(ValueError, match="5 cells, but no row has more than 4"):
        read_samples(path, ["Speed"], output="Lever")


def test_a_stores_export_is_read_without_its_infinite_and_broken_calls(tmp_path):
    model = mf.Model(lambda x: np.inf if x[0] > 1 else np.nan if x[0] < -1 else x[0], on_error="safe")
    store, table = str(tmp_path / "calls.db"), str(tmp_path / "calls.csv")
    mf.monte_carlo(mf.Problem(model, mf.Inputs.standard_normal(1), above=0), samples=60, rng=0, store=store)
    main(["store", store, "--csv", table])
    runs = read_samples(table, ["x1"])
    assert runs.y.tolist() == mf.surrogates.Samples.from_store(store, model).y.tolist()
    assert len(runs) < 55
