import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, stats

from mfrare.emulation.fitting import fit_values, fit_verdicts
from mfrare.emulation.kernel import Features, Kernel
from mfrare.emulation.process import Process, given_bounds
from mfrare.emulation.warp import Warps, boundary


def features(u):
    return Features({"inputs": u}, {"inputs": u / 2})


@pytest.mark.parametrize("smooth", [True, False])
def test_the_misfit_has_the_right_gradient(smooth):
    rng = np.random.default_rng(0)
    u, slopes, exact = rng.standard_normal((30, 3)), rng.standard_normal((30, 1)), np.zeros(30)
    kernel = Kernel(smooth, rank=2).started(features(u))

    def process(vector):
        return Process(
            kernel.with_vector(vector[1:]), features(u), np.sin(u[:, 0]) + vector[0] * slopes[:, 0], exact
        )

    at = np.append(0.1, rng.uniform(-2, 0.5, len(kernel.vector)))
    gradient, curvature = process(at).derivatives(slopes)
    assert gradient == pytest.approx(
        optimize.approx_fprime(at, lambda v: process(v).neg_log_posterior(), 1e-7), abs=1e-3
    )
    assert np.linalg.eigvalsh(curvature).min() > 0


def test_leave_one_out_is_what_leaving_one_out_gives():
    u = np.random.default_rng(0).standard_normal((20, 2))
    kernel, y = Kernel(smooth=False).started(features(u)), np.sin(u).sum(axis=1)
    mean, variance = Process(kernel, features(u), y, np.zeros(20)).leave_one_out()
    others = Process(kernel, features(u[1:]), y[1:], np.zeros(19))
    expected, unsure = others.predict(features(u[:1]))
    assert mean[0] == pytest.approx(expected[0])
    assert variance[0] == pytest.approx((unsure + kernel.noise(y[:1]))[0], rel=1e-4)
    assert others.covariance(features(u[:1]))[0] == pytest.approx(unsure)


def test_the_warp_makes_a_product_linear():
    u = 2 * np.random.default_rng(0).standard_normal((120, 4))
    margins = 3 - np.exp(u @ [0.5, 0.4, -0.3, 0.2])
    process, warp, _ = fit_values(Kernel(smooth=True), None, features(u[:20]), Warps(margins[:20]))
    for _ in range(3):
        process, warp, _ = fit_values(process.kernel, warp, features(u[:20]), Warps(margins[:20]))
    assert process.mean(features(u[20:])) == pytest.approx(warp(margins[20:]), abs=0.002)


@given(
    arrays(float, 12, elements=st.floats(-1e6, 1e6).filter(lambda y: abs(y) > 1e-6), unique=True),
    st.floats(0, 1),
    st.floats(0, 1),
)
def test_every_warp_keeps_order_and_verdict_and_can_be_undone(margins, position, knee):
    warps, margins = Warps(margins), np.sort(margins)
    lower, upper = warps.bounds.T
    warp = warps.warp(lower + [position, knee] * (upper - lower))
    warped = warp(margins)
    assert warp.inverse(warped) == pytest.approx(margins, rel=1e-6)
    assert (np.diff(warped) >= 0).all()
    assert (np.sign(warped) == np.sign(margins)).all()
    assert np.mean(warped**2) == pytest.approx(1)


@pytest.mark.parametrize(
    ("margins", "expected"),
    [
        ([-1.3, 0.2, 5], 0),
        ([-1.3, 0.2, 5, 5], 0),
        ([-1, 0, 0, 1, 3], 0.5),
        ([2, 2, 3], 0.5),
        ([-0.7, 0.3, 0.3, 1.3], -0.2),
        ([-1.1, -0.4, 0.1, 0.3, 0.8, 1.9], 0.05),
        ([-1.1, -0.4, 0.1, 0.3, 0.8, 1.9007], 0),
    ],
)
def test_the_boundary_of_a_rounded_output_lies_between_its_steps(margins, expected):
    assert boundary(np.array(margins)) == pytest.approx(expected)


def test_one_sign_gives_the_truncated_normal():
    u = np.array([[0.3]])
    kernel = Kernel(smooth=True).started(features(u))
    prior = np.sqrt(kernel.variance(kernel.embed(features(u))))
    mean, variance = given_bounds(kernel, features(u), np.zeros(1), np.ones(1)).predict(features(u))
    assert (mean, variance) == (
        pytest.approx(prior * stats.halfnorm.mean(), rel=0.01),
        pytest.approx(prior**2 * stats.halfnorm.var(), rel=0.01),
    )


def test_verdicts_alone_place_a_boundary():
    u = np.random.default_rng(0).standard_normal((2200, 3))
    safe = u @ [1, -1, 0.5] < 1
    process, warp, _ = fit_verdicts(Kernel(smooth=False), features(u[:200]), 1.0 * safe[:200])
    assert warp is None
    assert np.mean((process.mean(features(u[200:])) > 0) == safe[200:]) > 0.96
