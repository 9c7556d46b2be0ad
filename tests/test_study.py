import csv
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from cases import IMPOSSIBLE, linear
from scipy import sparse, stats
from scipy.sparse.linalg import splu

import mfrare as mf

PROBLEMS, TRUTH = {"=line": linear(2)}, {"=line": stats.norm.sf(2)}


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_the_table(tmp_path):
    methods = {"mc": mf.monte_carlo, "lsis": mf.lsis}
    study = mf.study.run(methods, PROBLEMS, references=TRUTH, budgets=[500, 2000], seeds=100, n_jobs=2)
    mc, _, lsis, _ = study.table()
    estimates = (
        np.array([mf.monte_carlo(linear(2), rng=seed, samples=500).probability for seed in range(100)])
        / TRUTH["=line"]
    )
    assert (mc.rmse, mc.bias) == pytest.approx((np.sqrt(np.mean((estimates - 1) ** 2)), estimates.mean() - 1))
    assert (mc.runs, mc.cost, mc.calls) == (100, 500, (500,))
    assert mc.speed_up_low < 1 < mc.speed_up_high < lsis.speed_up_low
    assert mc.bias_high - mc.bias_low == pytest.approx(3.92 * stats.sem(estimates), rel=0.2)
    assert lsis.coverage_low <= 0.95 <= lsis.coverage_high
    assert study.table("mc")[2].speed_up == pytest.approx(mc.rmse**2 * 500 / (lsis.rmse**2 * lsis.cost))
    study.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        row = next(csv.DictReader(file))
    assert (row["problem"], float(row["rmse"])) == ("'=line", pytest.approx(mc.rmse, rel=1e-5))
    assert "lsis" in str(study)


def test_a_study_resumes_and_never_serves_a_changed_method_or_problem(tmp_path):
    def seconds(method=mf.lsis, beta=2, seeds=2):
        return [
            r.seconds
            for r in mf.study.run({"m": method}, {"p": linear(beta)}, seeds=seeds, folder=tmp_path).records
        ]

    first = seconds()
    assert seconds(seeds=3)[:2] == first
    assert len(list(tmp_path.iterdir())) == 3
    assert first not in (seconds(beta=3), seconds(partial(mf.lsis, samples=99)), seconds(mf.lais))


def test_errors_approximations_and_other_libraries():
    methods = {"form": mf.form, "peer": lambda problem, rng: mf.study.Outcome(0.02 + 0.01 * rng, 7)}
    form, peer, failed, _ = mf.study.run(
        methods, PROBLEMS | {"none": IMPOSSIBLE}, references=TRUTH, seeds=2
    ).table()
    assert (form.rmse, np.isnan(form.coverage)) == (pytest.approx(0, abs=1e-6), True)
    assert (peer.probability, peer.cost) == pytest.approx((0.025, 7))
    assert (failed.runs, failed.errors) == (0, 2)
    with pytest.raises(ValueError, match="neither budget nor samples"):
        mf.study.run(methods, PROBLEMS, budgets=[100])


def test_mistakes_that_would_give_a_wrong_table_are_refused(tmp_path):
    with pytest.raises(ValueError, match="references names 'line'"):
        mf.study.run({"form": mf.form}, PROBLEMS, references={"line": 0.02})
    factor = splu(sparse.eye(1, format="csc"))
    with pytest.raises(ValueError, match="version="):
        mf.study.run(
            {"form": mf.form}, {"p": linear().with_model(lambda x: factor.solve(x))}, folder=tmp_path
        )


def test_hierarchies_are_compared_with_what_they_cost_to_build():
    finest = linear(3).hierarchy.finest
    built = mf.FidelityHierarchy([replace(finest, cost=0.01, build_cost=640), finest])
    hierarchies = {"finest alone": lambda problem: problem.hierarchy[-1:], "built": built}
    methods = {"mfce": mf.mfce, "ce": mf.cross_entropy}
    study = mf.study.run(methods, {"line": linear(3)}, hierarchies=hierarchies, seeds=3)
    rows, free = (
        {row.method: row for row in study.table("mfce on finest alone", building=b)} for b in (True, False)
    )
    assert [row.build_cost for row in rows.values()] == [0, 640, 0, 0]  # ce calls no cheap level
    counted, flattered = rows["mfce on built"], free["mfce on built"]
    assert counted.cost == pytest.approx(flattered.cost + 640)
    assert counted.speed_up == pytest.approx(flattered.speed_up * flattered.cost / counted.cost)
    assert "build_cost" in study.summary()
    with pytest.raises(TypeError, match="must be a FidelityHierarchy"):
        mf.study.run(methods, PROBLEMS, hierarchies={"bare": finest})


def test_a_saved_record_keeps_the_text_of_its_warnings(tmp_path):
    for _ in range(2):
        study = mf.study.run(
            {"mc": mf.monte_carlo}, {"none": IMPOSSIBLE}, budgets=[50], seeds=1, folder=tmp_path
        )
        assert "No failure was seen" in study.records[0].outcome.warnings[0]
