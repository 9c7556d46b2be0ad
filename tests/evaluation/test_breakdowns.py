import subprocess
from functools import partial

import numpy as np
import pytest
from cases import breaks_beyond, linear, margin
from engineering import scramble
from scipy import stats

import mfrare as mf
from mfrare.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
METHODS = {
    "estimate": partial(mf.estimate, budget=60),
    "monte_carlo": partial(mf.monte_carlo, samples=100_000),
    "mfce": mf.mfce,
    "ice": mf.ice,
    "lais": mf.lais,
    "subset_simulation": mf.subset_simulation,
}


def typo(x):
    return laod  # noqa: F821


@pytest.mark.parametrize("name", METHODS)
def test_a_model_that_always_breaks_is_flagged_as_such(name):
    result = METHODS[name](margin(lambda x: np.nan * x[:, 0], 2, on_error="failure"), rng=0)
    assert result.broken_share == pytest.approx(1)
    assert "broke at the median" in result.warnings[0]


def test_on_error_is_suggested_only_for_a_model_that_has_worked():
    for function, suggested in (typo, False), (lambda x: np.where(x[:, 0] > 2, np.nan, 1), True):
        with pytest.raises(mf.ModelError) as caught:
            mf.monte_carlo(margin(function), rng=0)
        assert ("on_error" in str(caught.value)) == suggested


@pytest.mark.parametrize("name", METHODS)
def test_a_region_of_breakdowns_is_believed_and_its_share_is_given(name):
    def function(x):
        return np.where(x[:, 0] > 3.2, np.nan, 3 - x[:, 0])

    result = METHODS[name](margin(function, 3, on_error="failure"), rng=0)
    assert result.reliable
    if name != "estimate":  # its emulator knows that the margin fails there anyway
        assert result.broken_share == pytest.approx(stats.norm.sf(3.2) / stats.norm.sf(3), abs=0.12)
        assert "broken calls" in str(result)


@pytest.mark.parametrize("name", METHODS)
def test_scattered_breakdowns_are_flagged_as_such(name):
    def function(x):
        return np.where((scramble(x) > 1.5) & (np.abs(x).max(axis=1) > 0.01), np.nan, 3 - x[:, 0])

    result = METHODS[name](margin(function, 3, on_error="failure"), rng=0)
    assert "scattered" in " ".join(result.warnings)


def test_curves_and_quantiles_keep_the_notes():
    problem = margin(breaks_beyond, on_error="failure")
    for answer in mf.exceedance_curve(problem, [0], rng=0), mf.quantile(problem, 1e-3, rng=0):
        assert "Broken calls make up" in str(answer)


def missing_module(x):
    import no_such_solver  # noqa: F401


def full_disk(x):
    raise OSError(28, "No space left on device")


def no_licence(x):
    raise RuntimeError("License checkout failed")


def lost_server(x):
    raise ConnectionResetError


@pytest.mark.parametrize("policy", ["failure", "safe"])
@pytest.mark.parametrize(
    "function",
    [
        missing_module,
        full_disk,
        no_licence,
        lost_server,
        lambda x: subprocess.run(["no-such-solver"]),
        lambda x: subprocess.run("kill -9 $$", shell=True, check=True),
    ],
)
def test_trouble_with_the_machinery_is_an_error_under_any_policy(function, policy):
    with pytest.raises(mf.ModelError, match="machinery"):
        mf.monte_carlo(linear().with_model(mf.Model(function, on_error=policy)), samples=3)


def test_a_missing_result_file_is_an_outcome():
    assert np.isnan(mf.Model(lambda x: open("no-such-result"), on_error="failure")([[0]]))  # noqa: SIM115


def test_the_error_says_what_to_write_for_named_arguments_and_several_values():
    def g(load, span):
        return load * span

    with pytest.raises(TypeError, match=r"lambda x: g\(\*x\)"):
        mf.Problem(g, mf.Inputs.standard_normal(2), above=1)
    with pytest.raises(mf.ModelError, match="outputs=2") as caught:
        mf.Model(lambda x: (1, 2))([[0]])
    assert "vectorized" not in str(caught.value)


@pytest.mark.parametrize(
    ("said", "machinery"),
    [
        ("ssh: connect to host node7 port 22: Connection refused", True),
        ("Licensed number of users already reached.", True),
        ("License server machine is down or not responding.", True),
        ("srun: error: Unable to allocate resources", True),
        ("srun: error: node7: task 0: Exited with exit code 1", False),
        ("License checked out OK; 0 failures\nthe solution diverged", False),
    ],
)
def test_the_wording_of_a_broken_call_tells_whether_it_was_the_machinery(said, machinery):
    def solver(x):
        raise RuntimeError(said)

    model = mf.Model(solver, on_error="safe")
    if machinery:
        with pytest.raises(mf.ModelError, match="machinery"):
            model([[0]])
    else:
        assert np.isnan(model([[0]]))


@pytest.mark.parametrize("policy", ["failure", "safe"])
def test_an_outage_that_gives_nan_is_flagged_and_can_be_cleared_from_the_store(policy, tmp_path):
    calls = []

    def solver(x):
        calls.append(x)
        if 24 < len(calls) <= 30:
            return np.nan
        return 3.5 - x.sum() / np.sqrt(2)

    model = mf.Model(solver, on_error=policy, name="solver", version="1")
    problem, store = linear(dim=2).with_model(model), tmp_path / "calls.db"
    with pytest.warns(mf.UnreliableEstimateWarning) as caught:
        mf.estimate(problem, budget=30, rng=0, store=store)
    assert "The last 6 calls of solver all broke" in " ".join(str(own.message) for own in caught)
    assert main(["store", str(store), "--forget-broken"]) == 0
    mended = mf.estimate(problem, budget=30, rng=0, store=store)
    assert mended.reused_calls == (24,)
    assert mended.probability == pytest.approx(2.326e-4, rel=0.02)


@pytest.mark.filterwarnings("ignore::mfrare.UnreliableEstimateWarning")
def test_the_share_of_broken_calls_is_given_when_failure_is_likely():
    problem = margin(lambda x: np.where(x[:, 1] < 1.5, x[:, 0] - 1.5, np.nan), 2, on_error="failure")
    only_by_breaking = 0.0668**2 / (1 - 0.0668 * (1 - 0.0668))
    result = mf.estimate(problem, budget=60, rng=0)
    assert "survival" in " ".join(result.notes)
    assert result.broken_share == pytest.approx(only_by_breaking, rel=0.8)
