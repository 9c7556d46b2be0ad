import pickle

import numpy as np
import openturns as ot
import pytest
from cases import margin
from engineering import ENGINEERING, sea_state
from hypothesis import given
from hypothesis import strategies as st
from questions_cases import SEA_STATE, heave
from scipy import stats

import mfrare as mf

FAMILIES = [
    "normal",
    "lognormal",
    "gumbel",
    "gumbel_min",
    "weibull",
    "Fréchet",
    "gamma",
    "uniform",
    "exponential",
]


def chain():
    """An input that comes before its parents, one of which is conditional itself."""
    return mf.Inputs(
        {
            "c": mf.Conditional(lambda a, b: stats.f(30, 40, loc=a, scale=b), given=["a", "b"]),
            "span": 4.0,
            "a": stats.gumbel_r(),
            "b": mf.Conditional(lambda a: stats.lognorm(0.2, scale=np.exp(a / 9)), given="a"),
            "d": stats.norm(),
        },
        copula_correlation={("a", "d"): 0.5},
    )


def clayton():
    return mf.Inputs.from_openturns(ot.JointDistribution([ot.Uniform(0, 1)] * 2, ot.ClaytonCopula(3)))


@pytest.mark.parametrize("family", FAMILIES)
@given(st.floats(1e-6, 1e9), st.floats(0.005, 2))
def test_a_family_has_the_mean_and_the_spread_that_were_stated(family, mean, cv):
    frozen = mf.distribution(family, mean=mean, cv=cv)
    assert (frozen.mean(), frozen.std()) == pytest.approx((mean, cv * mean), rel=1e-6)


def test_the_families_lean_the_right_way_and_beta_has_a_range():
    assert (
        mf.distribution("gumbel", mean=1, sd=1).stats("s")
        > 0
        > mf.distribution("gumbel_min", mean=1, sd=1).stats("s")
    )
    assert mf.distribution("exponential", mean=3).support() == (0, np.inf)
    beta = mf.distribution("beta", mean=32, sd=3, lower=20, upper=50)
    assert (beta.mean(), beta.std(), *beta.support()) == pytest.approx((32, 3, 20, 50))


@pytest.mark.parametrize(("lower", "upper"), [(-1, np.inf), (9, np.inf), (-np.inf, -9), (-1, 2)])
def test_truncation_keeps_the_tails_exact(lower, upper):
    frozen = pickle.loads(pickle.dumps(mf.distribution("normal", mean=0, sd=1, lower=lower, upper=upper)))
    u, exact = np.linspace(-9, 9, 19)[:, None], stats.truncnorm(lower, upper)
    assert mf.Inputs([frozen]).to_physical(u) == pytest.approx(mf.Inputs([exact]).to_physical(u), abs=1e-6)
    assert frozen.pdf(exact.median()) == pytest.approx(exact.pdf(exact.median()))


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("cauchy", {"sd": 1}, "one of 'normal'"),
        ("normal", {}, "either sd= or cv="),
        ("normal", {"sd": 1, "cv": 1}, "either sd= or cv="),
        ("lognormal", {"mean": -1, "cv": 0.1}, "must be positive"),
        ("normal", {"mean": 0, "cv": 0.1}, "give sd="),
        ("beta", {"sd": 0.1}, "lower= and upper="),
        ("normal", {"sd": 1, "lower": 2, "upper": 1}, "less than upper"),
        ("lognormal", {"sd": 1, "upper": -1}, "no probability"),
    ],
)
def test_a_distribution_that_cannot_be_is_refused(family, options, message):
    with pytest.raises(ValueError, match=message):
        mf.distribution(family, **{"mean": 5} | options)


def test_each_kind_of_correlation_is_the_one_that_the_samples_have():
    marginals, pair = {"a": stats.lognorm(0.5), "b": stats.norm(), "c": stats.expon()}, {("c", "a"): 0.6}

    def sampled(kind):
        return mf.Inputs(marginals, **{kind: pair}).sample(200_000, rng=0).T[[0, 2]]

    a, c = sampled("copula_correlation")
    scores = np.log(a), stats.norm.isf(np.exp(-c))
    found = (
        stats.pearsonr(*sampled("correlation")),
        stats.spearmanr(*sampled("rank_correlation")),
        stats.pearsonr(*scores),
    )
    assert [own[0] for own in found] == pytest.approx([0.6] * 3, abs=0.006)
    assert stats.spearmanr(a, c)[0] < 0.59


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": {("a", "z"): 0.5}}, "'z', which is not among"),
        ({"correlation": {("a", "a"): 0.5}}, "two different names"),
        ({"correlation": {("a", "b"): 0.5, ("b", "a"): 0.4}}, "two different values"),
        ({"rank_correlation": {("a", "b"): 1}}, "strictly between"),
        ({"rank_correlation": {("a", "k"): 0.5}}, "tied ranks"),
        ({"copula_correlation": {("a", "c"): 0.5}}, "only on its given"),
        ({"correlation": {}, "rank_correlation": {}}, "only one of"),
    ],
)
def test_a_correlation_that_cannot_be_is_refused(options, message):
    marginals = {
        "a": stats.norm(),
        "b": stats.norm(),
        "k": stats.poisson(2),
        "c": mf.Conditional(stats.norm, "a"),
    }
    with pytest.raises(ValueError, match=message):
        mf.Inputs(marginals, **options)


def test_a_smooth_process_and_raw_data_get_their_pointers():
    smooth = np.exp(-(np.subtract.outer(*[np.linspace(0, 1, 40)] * 2) ** 2))
    with pytest.raises(ValueError, match="KarhunenLoeve"):
        mf.Inputs([stats.lognorm(0.1)] * 40, correlation=smooth.round(6))
    with pytest.raises(ValueError, match="KarhunenLoeve"):
        mf.Inputs.gaussian(np.zeros(40), smooth)
    for data in {"a": [1.2, 3.4]}, np.ones((9, 2)), [1.2, 3.4]:
        with pytest.raises((TypeError, ValueError), match="fit a distribution"):
            mf.Inputs(data)


@given(st.lists(st.floats(-9, 9), min_size=5, max_size=5))
def test_conditional_inputs_come_back_from_far_tails(u):
    inputs, u = chain(), np.array(u) * [1, 0, 1, 1, 1]
    assert inputs.to_standard(inputs.to_physical(u)) == pytest.approx(u, abs=1e-5)


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ({"b": mf.Conditional(stats.norm, "z")}, "not among the inputs"),
        ({"b": mf.Conditional(stats.norm, "c"), "c": mf.Conditional(stats.norm, "b")}, "in a circle"),
        ({"b": mf.Conditional(lambda a: stats.norm(0, a + 2), "a")}, "invalid parameters at a = -4"),
        ({"b": mf.Conditional(lambda a: a, "a")}, "must return a SciPy distribution"),
    ],
)
def test_a_conditional_that_cannot_be_is_refused(others, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mf.Inputs({"a": stats.norm()} | others)


def test_a_conditional_count_is_discrete():
    inputs = mf.Inputs({"rate": stats.gamma(3), "count": mf.Conditional(stats.poisson, "rate")})
    assert inputs.discrete == ("count",)
    assert inputs.sample(20_000, rng=0)[:, 1].var() == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize("build", [chain, clayton])
def test_gradients_and_curvatures_pass_through_any_dependence(build):
    inputs = build()
    exact = mf.Model(np.sum, gradient=np.ones_like, hessian_product=lambda x, v: 0 * v)
    threshold = np.quantile(inputs.sample(2000, rng=0).sum(axis=1), 0.995)
    given, by_differences = (
        mf.sorm(mf.Problem(model, inputs, above=threshold), rng=0, starts=1) for model in (exact, np.sum)
    )
    assert given.probability == pytest.approx(by_differences.probability, rel=0.02)


def test_spearmans_correlation_between_lognormals():
    inputs = mf.Inputs([stats.lognorm(1)] * 2, rank_correlation={("x1", "x2"): -0.7})
    result = mf.estimate(margin(lambda x: 3.2 - np.log(x).sum(axis=1), inputs), budget=25, rng=0)
    assert result.probability == pytest.approx(1.062e-5, rel=0.02)


def test_claytons_lower_tail():
    result = mf.estimate(margin(lambda x: x.max(axis=1) - 1e-4, clayton()), budget=60, rng=0)
    assert result.probability == pytest.approx(7.937e-5, rel=0.04)


def test_the_sea_state_with_a_conditional_period():
    problem, truth, _ = ENGINEERING["sea_state"]
    u = np.random.default_rng(0).normal(0, 1.5, (50, 2))
    assert 35 - heave(SEA_STATE.inputs.to_physical(u).T) == pytest.approx(
        sea_state(problem.inputs.to_physical(u))
    )
    assert mf.estimate(SEA_STATE, budget=100, rng=0).probability == pytest.approx(truth, rel=0.03)


def test_openturns_marginals_keep_their_names_and_their_tails():
    marginals = [ot.Gumbel(2, 5), ot.LogNormal(0, 0.5), ot.Normal(1, 2), ot.Poisson(3), ot.WeibullMin(2, 3)]
    correlation = ot.CorrelationMatrix(5)
    correlation[0, 1] = 0.5
    joint = ot.JointDistribution(marginals, ot.NormalCopula(correlation))
    joint.setDescription(list("abcde"))
    theirs = mf.Inputs.from_openturns(joint)
    same = [
        stats.gumbel_r(5, 2),
        stats.lognorm(0.5),
        stats.norm(1, 2),
        stats.poisson(3),
        stats.weibull_min(3, scale=2),
    ]
    ours = mf.Inputs(same, copula_correlation={("x1", "x2"): 0.5})
    u = np.outer(np.linspace(-9, 9, 13), [1, 0.5, 1, 0.7, 1])
    assert theirs.to_physical(u) == pytest.approx(ours.to_physical(u), rel=1e-5)
    assert (theirs.names, theirs.discrete, theirs.smallest_probability) == (tuple("abcde"), ("d",), 0)


@pytest.mark.parametrize(
    "copula",
    [ot.GumbelCopula(2), ot.FrankCopula(-5), ot.StudentCopula(4, ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))],
)
def test_any_copula_gives_its_own_probabilities(copula):
    inputs = mf.Inputs.from_openturns(copula)
    both = (inputs.sample(10_000, rng=0) < 0.3).all(axis=1).mean()
    assert both == pytest.approx(copula.computeCDF([0.3, 0.3]), abs=0.012)
    assert inputs.smallest_probability < 1e-8
    assert inputs.to_standard(inputs.to_physical([4.2, -3])) == pytest.approx([4.2, -3], abs=1e-3)


def test_an_event_beyond_a_copulas_tails_is_flagged():
    inputs = mf.Inputs.from_openturns(ot.JointDistribution([ot.Normal()] * 2, ot.FrankCopula(2)))
    with pytest.warns(mf.UnreliableEstimateWarning, match="tails are too rough"):
        mf.form(margin(lambda x: 7.5 + x[:, 0], inputs), rng=0, starts=1)


def test_a_field_is_the_same_on_every_mesh():
    def expansion(cells):
        points = (np.arange(cells) + 0.5) / cells
        return points, mf.KarhunenLoeve(points, lambda r: np.exp(-9 * r**2), 5, mean=np.sin)

    (points, field), (others, finer) = expansion(100), expansion(317)
    assert field.at(points).modes == pytest.approx(field.modes)
    coefficients = np.array([1, -2, 0.5, 1, 3])
    assert field.at(others)(coefficients) == pytest.approx(finer(coefficients), abs=2e-3)
    assert field.at(others).coefficients(finer(coefficients)) == pytest.approx(coefficients, abs=0.01)
    with pytest.raises(ValueError, match="function of distance"):
        mf.KarhunenLoeve([0, 1], np.eye(2), 1).at([0.5])
    with pytest.raises(ValueError, match="give mean="):
        mf.KarhunenLoeve([0, 1], lambda r: np.exp(-r), 1, mean=[1, 2]).at([0.5])


@pytest.mark.parametrize(
    "joint",
    [
        ot.FiniteDiscreteDistribution([[0, 0], [1, 1], [2, 0]]),
        ot.Multinomial(5, [0.3, 0.4]),
        ot.BlockIndependentDistribution([ot.Multinomial(5, [0.3, 0.4]), ot.Normal()]),
        ot.JointDistribution([ot.Normal()] * 2, ot.MinCopula(2)),
        ot.JointDistribution([ot.Normal()] * 2, ot.MarshallOlkinCopula(0.5, 0.5)),
        ot.JointDistribution(
            [ot.Normal()] * 3, ot.BlockIndependentCopula([ot.MinCopula(2), ot.IndependentCopula(1)])
        ),
    ],
)
def test_a_dependence_without_a_density_is_refused(joint):
    with pytest.raises(ValueError, match="no density"):
        mf.Inputs.from_openturns(joint)


def test_a_marginal_whose_tail_stops_says_how_rare_an_event_it_bears():
    truncated = ot.TruncatedDistribution(ot.Normal(), 0.0)
    composite = ot.CompositeDistribution(ot.SymbolicFunction("x", "exp(x)"), ot.Normal())
    for marginal in truncated, composite:
        assert 1e-15 < mf.Inputs.from_openturns(marginal).smallest_probability < 1e-11
    for marginal in ot.Gumbel(), ot.LogNormal(), ot.Uniform(), ot.WeibullMin():
        assert mf.Inputs.from_openturns(marginal).smallest_probability == 0


def test_a_scipy_law_that_openturns_has_wrapped_is_read():
    wrapped, u = ot.SciPyDistribution(stats.gumbel_r()), np.array([[-3.0], [0], [5]])
    expected = mf.Inputs([stats.gumbel_r()]).to_physical(u)
    assert mf.Inputs.from_openturns(wrapped).to_physical(u) == pytest.approx(expected)
    joint = ot.JointDistribution([ot.Distribution(wrapped), ot.Normal()])
    assert mf.Inputs.from_openturns(joint).to_physical(np.hstack([u, u]))[:, :1] == pytest.approx(expected)


def test_a_law_without_a_formula_for_its_quantiles_is_asked_for_few(monkeypatch):
    law, asked, quantile = stats.vonmises(4), [], stats.rv_continuous.ppf

    def counted(self, q, *args, **kwargs):
        asked.append(np.size(q))
        return quantile(self, q, *args, **kwargs)

    monkeypatch.setattr(stats.rv_continuous, "ppf", counted)
    result = mf.estimate(mf.Problem(lambda x: x[0], mf.Inputs([law]), below=-2.5), budget=20, rng=0)
    assert result.probability == pytest.approx(law.cdf(-2.5), rel=0.03)
    assert sum(asked) < 1000
