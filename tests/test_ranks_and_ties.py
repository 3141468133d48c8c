"""Ranks under weights, heavy ties, values that are not uniform, and values given by name."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jtail
from jtail import Joint, JtailWarning, copulas, dependence, margins
from jtail.inference import _fit
from jtail.inference._observations import as_uniforms

from support import KEY, close, shared


@pytest.fixture(scope="module")
def claims():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        rng.exponential(size=(2000, 2)) * (rng.uniform(size=(2000, 2)) > 0.9), columns=["a", "b"]
    )


@pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
@pytest.mark.parametrize(
    "run",
    [
        lambda x: jtail.fit_copula(dependence.pseudo_observations(x), "gaussian"),
        lambda x: jtail.fit(x, "gaussian", "empirical"),
        lambda x: jtail.fit(x, "gaussian", "normal", "pseudo"),
        lambda x: jtail.compare(x, ["gaussian"], "normal", method="pseudo"),
    ],
    ids=["ranks", "empirical", "pseudo", "compare"],
)
def test_mostly_zero_claims_are_named(claims, run):
    with pytest.warns(JtailWarning, match="heavy ties in 'a'.*(89|9[01])% of the rows"):
        run(claims)


def test_light_ties_are_not_named(returns):
    rounded = np.round(returns[["USD", "GBP"]].iloc[-2000:], 3)
    assert not jtail.fit_copula(dependence.pseudo_observations(rounded), "gaussian").notes


def test_weighted_fits_rank_with_the_weights(returns):
    x = returns.loc[:"2014-07", ["USD", "GBP"]].iloc[-2000:]
    weights = 0.99 ** np.arange(2000.0)[::-1]
    whole = jtail.fit(x, "gaussian", "normal", "pseudo", weights=weights).params["copula.corr"]
    close(whole[0, 1], 0.529, 0, 0.02)
    for u in dependence.pseudo_observations(x), dependence.pseudo_observations(x, weights=weights):
        fit = jtail.fit_copula(u, "gaussian", weights=weights)
        close(fit.params["copula.corr"], whole, 1e-7)
    interval = fit.bootstrap(60).interval("copula.corr")
    assert interval.low[0, 1] < whole[0, 1] < interval.high[0, 1]


def test_weights_of_zero_and_one_choose_rows():
    x, chosen = np.random.default_rng(0).normal(size=(50, 2)), np.arange(50) % 3 > 0
    found = dependence.pseudo_observations(x, weights=chosen)
    close(found[chosen], stats.rankdata(x[chosen], axis=0) / (chosen.sum() + 1))
    assert ((found > 0) & (found < 1)).all()


def test_other_uniform_values_are_used_as_given():
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 2000)
    weights = np.linspace(0.1, 1, 2000)
    # The score of a normal correlation with known margins is this cubic.
    (a, b), (_, c) = z.T * weights @ z / weights.sum()
    roots = np.roots([-1, b, 1 - a - c, b])
    for method in ("pseudo", "mle"):
        fit = jtail.fit_copula(stats.norm.cdf(z), "gaussian", method, weights=weights)
        close(fit.params["copula.corr"][0, 1], roots[np.isreal(roots)].real[0], 1e-6)


@pytest.mark.parametrize("ends", [(0.29, 0.31), (0.2, 0.8), (0.5, 1)])
def test_values_that_are_not_uniform_are_named(ends):
    u = np.random.default_rng(0).uniform(*ends, (2000, 2))
    with pytest.warns(JtailWarning, match="far from uniform.*pseudo_observations"):
        jtail.fit_copula(u, "gaussian")


def test_goodness_of_fit_on_tied_claims_follows_r():
    claims = pd.read_csv(shared("loss_alae.csv")).query("censored == 0")[["loss", "alae"]]
    test = jtail.goodness_of_fit(claims, "gumbel", 300)
    close(test.statistic, 0.02542, 0, 1e-5)
    close(test.p_value, 0.15, 0, 0.06)


@pytest.mark.slow
def test_goodness_of_fit_on_five_levels_has_power_and_keeps_its_level():
    samples = np.ceil(5 * np.asarray(copulas.Clayton(2.0).sample(KEY, (30, 300))))

    def p_values(family, samples):
        return [
            jtail.goodness_of_fit(x, family, 39, seed, method="tau").p_value
            for seed, x in enumerate(samples)
        ]

    assert max(p_values("gumbel", samples[:10])) <= 0.05
    assert np.mean(np.less_equal(p_values("clayton", samples), 0.05)) < 0.15


def test_the_bootstrap_builds_empirical_margins_again():
    x = 5 + np.random.default_rng(0).exponential(size=(2000, 2)) * [-1, 1]
    fit = jtail.fit(x, "gaussian", "empirical")
    found = fit.bootstrap(100).interval(lambda model: model.margins[0].icdf(0.01))
    close(found.estimate, np.quantile(x[:, 0], 0.01, method="weibull"), 0, 0.05)
    assert found.low < found.estimate < found.high
    resamples = np.random.default_rng(1).choice(x[:, 0], (1000, 2000))
    close(found.stderr, np.quantile(resamples, 0.01, 1, method="weibull").std(), 0.2)


def test_a_fit_by_tau_that_rules_out_rows_says_so():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], 500)
    with pytest.warns(JtailWarning, match="rules out some of the rows"):
        fit = jtail.fit_copula(dependence.pseudo_observations(x), "clayton", "tau")
    assert fit.loglik == -np.inf


@pytest.fixture
def named():
    return Joint(copulas.Gaussian(0.5), [margins.Normal(0, 1), margins.Normal(0, 10)], ["a", "b"])


@pytest.mark.parametrize(
    "form",
    [dict, pd.Series, lambda row: pd.DataFrame([row]), lambda row: pd.DataFrame([row | {"c": 0}])],
    ids=["dict", "row", "frame", "wider frame"],
)
def test_values_are_matched_by_name(named, form):
    law, value = stats.multivariate_normal(cov=[[1, 5], [5, 100]]), form({"b": 5.0, "a": -1.0})
    close(named.cdf(value), 0.1462, 0, 5e-5)
    close(named.log_prob(value), law.logpdf([-1, 5]), 1e-5)


def test_names_that_do_not_match(named):
    with pytest.raises(ValueError, match="lack 'a'"):
        named.log_prob(pd.DataFrame({"b": [5.0], "A2": [-1.0]}))
    with pytest.raises(ValueError, match="but the model has"):
        named.log_prob({"p": -1.0, "q": 5.0})
    with pytest.warns(JtailWarning, match="taken in that order"):
        close(named.cdf(pd.DataFrame({"p": [-1.0], "q": [5.0]})), 0.1462, 0, 5e-5)
    close(named.cdf(pd.DataFrame([[-1.0, 5.0]])), 0.1462, 0, 5e-5)


def test_margins_holdings_and_matrices_are_matched_by_name(named, returns):
    again = Joint(named.copula, {"b": named.margins[1], "a": named.margins[0]}, ["a", "b"])
    close(again.cdf([-1, 5]), 0.1462, 0, 5e-5)
    close(
        *(
            jtail.risk.simulate(named, w, KEY, draws=1000, pnl="linear").var
            for w in ({"b": 2.0}, [0, 2.0])
        )
    )
    x = returns[["USD", "GBP", "JPY"]].iloc[-250:]
    fit = jtail.fit(x, "gaussian", "normal", fixed={"copula.corr": x.iloc[:, ::-1].corr()})
    close(fit.params["copula.corr"], x.corr())


@pytest.mark.parametrize(
    "name",
    ["gumbel", *(pytest.param(own, marks=pytest.mark.slow) for own in ("clayton180", "frank"))],
)
def test_the_short_cut_for_small_fits_gives_what_the_pipeline_gives(name, returns, monkeypatch):
    """Or else it leaves the fit to the pipeline, with all its notes and errors."""
    u = np.asarray(jtail.dependence.pseudo_observations(returns.iloc[2200:2900, :2]))
    tied = np.asarray(jtail.dependence.pseudo_observations(u.round(1).clip(0.5)))
    ordinary = u, (u[:200].argsort(0).argsort(0) + 0.5) / 200
    odd = tied, 0.3 + u / 10, np.c_[u[:, 0], 1 - u[:, 1]], np.c_[u[:, 0], u[:, 0] ** 1.05]
    with jax.enable_x64(True):
        assert all(_fit.short_cut(as_uniforms(own), name, "pseudo") for own in ordinary)

    def outcome(u):
        with warnings.catch_warnings(action="ignore"):
            try:
                fit = jtail.fit_copula(u, name)
            except ValueError as error:
                return str(error), [0]
        facts = fit.notes, fit.description, fit.at_boundary, fit.n_params, type(fit.model)
        return facts, [*fit.params.values(), fit.loglik, fit.bic]

    quick, errors = list(map(outcome, (*ordinary, *odd))), jtail.fit_copula(u, name).stderr
    monkeypatch.setattr(_fit, "short_cut", lambda *arguments: None)
    for own, (facts, numbers) in zip((*ordinary, *odd), quick, strict=True):
        assert facts == outcome(own)[0]
        close(numbers, outcome(own)[1], 1e-6)
    close([*errors.values()], [*jtail.fit_copula(u, name).stderr.values()], 1e-4)
