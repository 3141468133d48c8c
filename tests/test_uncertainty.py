"""Standard errors, intervals, the bootstrap, goodness of fit, and the pure estimator."""

import jax
import numpy as np
import pytest
from scipy import stats

import jtail
from jtail import copulas, inference, risk

from differences import differences
from support import CORR3, KEY, close

RHO, ROWS = 0.8, 4000


@pytest.fixture(scope="module")
def normal():
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], ROWS) * [
        1,
        1e-3,
    ]


@pytest.fixture(scope="module")
def gumbel():
    with jax.enable_x64(True):
        return np.asarray(copulas.Gumbel(3.0).sample(KEY, (300, 250)))


def test_errors_of_a_normal_correlation_by_each_method(normal):
    """Each has a known asymptotic variance. The copula's Hessian alone would give the last."""
    efficient = (1 - RHO**2) ** 2
    by_tau = (1 - RHO**2) * (np.pi**2 / 9 - 4 * np.arcsin(RHO / 2) ** 2)
    known = {"loc": 0, "x0.scale": 1, "x1.scale": 1e-3}
    for method, fixed, variance in [
        ("ifm", None, efficient),
        ("mle", None, efficient),
        ("pseudo", None, efficient),
        ("tau", None, by_tau),
        ("mle", known, efficient / (1 + RHO**2)),
    ]:
        fit = jtail.fit(normal, "gaussian", "normal", method, fixed)
        close(fit.stderr["copula.corr"], (1 - np.eye(2)) * (variance / ROWS) ** 0.5, 0.06)
        close(fit.stderr["x1.scale"], 0 if fixed else 1e-3 / (2 * ROWS) ** 0.5, 0.06)


def test_intervals_of_derived_values(normal):
    fit = jtail.fit(normal, "gaussian", "normal")
    rho, error = fit.params["copula.corr"][0, 1], fit.stderr["copula.corr"][0, 1]
    ends = np.tanh(np.arctanh(rho) + stats.norm.ppf([0.05, 0.95]) * error / (1 - rho**2))
    interval = fit.interval("copula.corr", 0.9)
    close([interval.low[0, 1], interval.high[0, 1]], ends)
    close(fit.interval("kendall_tau").stderr, 2 / np.pi * error / np.sqrt(1 - rho**2))
    close(fit.interval(lambda model: 3 * model.margins[1].scale).stderr, 3 * fit.stderr["x1.scale"])
    assert list(fit.to_frame().columns) == ["estimate", "stderr", "status"]

    # VaR = z sigma - mu for one normal series.
    var = risk.interval(fit, [1, 0], 0.99, pnl="linear")
    close(var.stderr, np.sqrt((1 + stats.norm.ppf(0.99) ** 2 / 2) / ROWS), 0.06)
    close(var.estimate, jtail.value_at_risk(fit, [1, 0], pnl="linear").var)
    with pytest.raises(ValueError, match="one of kendall_tau"):
        fit.interval("lambda")


def test_a_df_at_its_limit_voids_only_its_own_interval():
    with pytest.warns(jtail.JtailWarning, match="boundary"):
        fit = jtail.fit_margin(np.linspace(0, 1, 250))
    assert np.isnan(fit.interval("df").low)
    close(fit.interval(lambda law: law.variance**0.5).stderr, fit.params["scale"] / 500**0.5, 1e-3)


def test_margin_errors_are_the_observed_information():
    x = stats.t(4, 1, 2).rvs(250, random_state=1)
    fit = jtail.fit_margin(x)
    best = np.array(list(fit.params.values()))
    hessian = differences(lambda at: stats.t.logpdf(x, *at).sum(), best, 1e-3)[1]
    close(list(fit.stderr.values()), np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-4)
    laplace = jtail.fit_margin(x, "laplace")
    close(list(laplace.stderr.values()), laplace.params["scale"] / 250**0.5)


@pytest.mark.parametrize("method", ["pseudo", "tau"])
@pytest.mark.slow
def test_errors_and_bootstrap_match_the_spread_over_samples(gumbel, method):
    fits = [jtail.fit_copula(stats.rankdata(u, axis=0) / 251, "gumbel", method) for u in gumbel]
    spread = np.std([fit.params["copula.theta"] for fit in fits])
    close(np.mean([fit.stderr["copula.theta"] for fit in fits[:40]]), spread, 0.15)
    resampled = [fit.bootstrap(100, seed=1) for fit in fits[:8]]
    close(np.mean([each.stderr["copula.theta"] for each in resampled]), spread, 0.2)
    interval = resampled[0].interval("upper_tail", 0.9)
    close(interval.high, np.quantile(2 - 2 ** (1 / resampled[0].replicates["copula.theta"]), 0.95))


@pytest.mark.slow
def test_goodness_of_fit_holds_its_size(gumbel):
    p_values = [
        jtail.goodness_of_fit(u, "gumbel", 31, seed).p_value for seed, u in enumerate(gumbel[:50])
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_goodness_of_fit_statistic_and_power(returns):
    u = stats.rankdata(returns[["USD", "GBP"]], axis=0) / (len(returns) + 1)
    test = jtail.goodness_of_fit(u, "clayton", draws=39)
    theta, u = test.fit.params["copula.theta"], stats.rankdata(u, "max", axis=0) / (len(u) + 1)
    empirical = np.array([(u <= row).all(1).mean() for row in u])
    close(test.statistic, ((empirical - ((u**-theta).sum(1) - 1) ** (-1 / theta)) ** 2).sum())
    assert test.p_value == 1 / 40


def test_goodness_of_fit_where_the_cdf_is_simulated():
    right = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORR3, 250)
    assert jtail.goodness_of_fit(right, "gaussian", 39).p_value > 0.05
    wrong = np.c_[right[:, 0], np.abs(right[:, 0]) + right[:, 1], right[:, 2]]
    assert jtail.goodness_of_fit(wrong, "gaussian", 39).p_value < 0.05


def test_pure_estimate_is_differentiable_in_the_data(x64):
    """With normal margins the Gaussian copula's estimate is the sample correlation."""
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORR3, (2, 40))

    def fitted(x):
        return inference.estimate(x, "gaussian", "normal").params["copula.corr"][0, 2]

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(function)))(x)
        for function in (fitted, lambda x: jax.numpy.corrcoef(x.T)[0, 2])
    )
    close(found[0], expected[0], 0, 1e-7)
    close(found[1], expected[1], 0, 1e-7)


def test_pure_estimate_against_refitting(x64):
    x, push = stats.t(3).rvs(100, random_state=0), np.random.default_rng(1).normal(size=100)

    def df(step):
        return inference.estimate(x + step * push, margins="student", fixed={"loc": step}).params[
            "df"
        ]

    value, slope = jax.jvp(df, (0.0,), (1.0,))
    refits = [
        jtail.fit_margin(x + h * push, fixed={"loc": h}).params["df"] for h in (0, 1e-3, -1e-3)
    ]
    close([value, slope], [refits[0], (refits[1] - refits[2]) / 2e-3], 1e-3)


@pytest.mark.parametrize("method", ["pseudo", pytest.param("mle", marks=pytest.mark.exhaustive)])
def test_pure_estimate_in_float32(gumbel, method):
    x = stats.norm.ppf(gumbel[0])
    found = inference.estimate(x, "gumbel180", "normal", method)
    assert found.converged
    assert found.loglik.dtype == np.float32
    expected = jtail.fit(x, "gumbel180", "normal", method).params["copula.theta"]
    close(found.params["copula.theta"], expected, 1e-3)


@pytest.mark.parametrize("copula", ["gaussian180", "student"])
def test_errors_of_many_correlations_are_the_observed_information(returns, copula):
    u = stats.rankdata(returns[["USD", "GBP", "JPY"]].iloc[-250:], axis=0) / 251
    weights, pairs = np.linspace(1, 2, 250), np.triu_indices(3, 1)
    fit = jtail.fit_copula(u, copula, "mle", weights=weights)
    u = jtail.dependence.pseudo_observations(u, weights=weights)

    def loglik(at):
        corr, law = np.eye(3), stats.t(*at[3:]) if at[3:].size else stats.norm()
        corr[pairs] = corr.T[pairs] = at[:3]
        joint = stats.multivariate_t(shape=corr, df=at[3] if at[3:].size else np.inf)
        rows = joint.logpdf(law.ppf(u)) - law.logpdf(law.ppf(u)).sum(1)
        return rows @ weights * weights.sum() / (weights @ weights)

    frame = fit.to_frame()
    hessian = differences(loglik, frame["estimate"].to_numpy(), 1e-3)[1]
    close(frame["stderr"], np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-3)


def test_two_stage_errors_of_many_correlations_are_those_of_pearsons(returns):
    """With normal margins the estimate is the sample correlation, whose influence is known."""
    x, weights = returns[["USD", "GBP", "JPY"]].iloc[-250:].to_numpy(), np.linspace(1, 2, 250)
    fit, weights = jtail.fit(x, "gaussian180", "normal", weights=weights), weights / weights.sum()
    z = x - weights @ x
    z /= np.sqrt(weights @ z**2)
    a, b = z[:, :, None], z[:, None]
    influence = a * b - np.tensordot(weights, a * b, 1) * (a * a + b * b) / 2
    expected = np.sqrt(np.tensordot(weights**2, influence**2, 1))
    close(fit.stderr["copula.corr"], expected, 1e-6, 1e-12)


def test_errors_on_ranks_of_many_correlations_follow_genest_ghoudi_and_rivest(returns):
    u = stats.rankdata(returns[["USD", "GBP", "JPY"]].iloc[-250:], "ordinal", axis=0) / 251
    frame, pairs = jtail.fit_copula(u, "student").to_frame(), np.triu_indices(3, 1)
    best = frame["estimate"].to_numpy()

    def rows(at, u):
        corr, law = np.eye(3), stats.t(at[3])
        corr[pairs] = corr.T[pairs] = at[:3]
        x = law.ppf(u)
        return stats.multivariate_t(shape=corr, df=at[3]).logpdf(x) - law.logpdf(x).sum(1)

    def scores(u):
        return np.array([rows(best + h, u) - rows(best - h, u) for h in 1e-4 * np.eye(4)]) / 2e-4

    terms = scores(u)
    for column, h in zip(u.T, 1e-5 * np.eye(3), strict=True):
        above = np.heaviside(column[:, None] - column, 0.5)
        terms += (scores(u + h) - scores(u - h)) / 2e-5 @ above / 250
    hessian = differences(lambda at: rows(at, u).mean(), best, 1e-3)[1]
    close(frame["stderr"], np.linalg.solve(hessian, terms).std(1) / 250**0.5, 1e-3)
