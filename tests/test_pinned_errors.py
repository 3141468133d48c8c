"""Standard errors against sandwiches that are built from SciPy's densities, by differences."""

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jtail
from jtail import copulas

from support import KEY, close


def slopes(function, at, steps):
    """[parameter, ...], by central differences."""
    return np.array([(function(at + a) - function(at - a)) / (2 * a.sum()) for a in np.diag(steps)])


def sandwich(terms, at, steps):
    """The errors of the estimate at which terms(parameters)[equation, row] sum to zero."""
    slope = slopes(lambda at: terms(at).sum(1), at, steps).T
    return np.linalg.norm(np.linalg.solve(slope, terms(at)), axis=1)


def t_rows(at, x):
    """[stage, row]: the log densities of each margin and of the copula."""
    dim = x.shape[1]
    own, corr = stats.t(*at[: 3 * dim].reshape(dim, 3).T), np.zeros((dim, dim))
    corr[np.triu_indices(dim, 1)] = at[3 * dim : -1]
    z = stats.t.ppf(own.cdf(x), at[-1])
    joint = stats.multivariate_t(shape=corr + corr.T + np.eye(dim), df=at[-1]).logpdf(z)
    return np.vstack([own.logpdf(x).T, joint - stats.t.logpdf(z, at[-1]).sum(1)])


def flat(values, names):
    own = [values[f"{name}.{key}"] for name in names for key in ("df", "loc", "scale")]
    return np.r_[own, values["copula.corr"][np.triu_indices(len(names), 1)], values["copula.df"]]


@pytest.mark.parametrize("method", ["ifm", pytest.param("mle", marks=pytest.mark.exhaustive)])
def test_the_default_fit(returns, method):
    table = returns[["USD", "GBP", "JPY"]].loc["2008":"2009"]
    fit, x = jtail.fit(table, method=method), table.to_numpy()
    at, found = flat(fit.params, fit.names), flat(fit.stderr, fit.names)
    steps, stage = (
        1e-3 * np.r_[[1, 0.005, 0.005] * 3, 0.3, 0.3, 0.3, 1],
        np.minimum(np.arange(13) // 3, 3),
    )

    def terms(at):
        scores = slopes(lambda at: t_rows(at, x), at, steps)
        return scores[np.arange(13), stage] if method == "ifm" else scores.sum(1)

    close(terms(at).sum(1) * found, 0, 0, 1e-3)
    if method == "ifm":
        close(found, sandwich(terms, at, steps), 1e-3)
    else:
        information = -slopes(lambda at: terms(at).sum(1), at, steps)
        close(found, np.diag(np.linalg.inv(information)) ** 0.5, 1e-3)


def gjr_variances(at, x):
    mu, omega, alpha, beta, gamma = at[:5]
    start = np.average((x[:75] - x.mean()) ** 2, weights=0.94 ** np.arange(75))
    news = omega + (alpha + gamma * (x < mu)) * (x - mu) ** 2
    return signal.lfilter([1], [1, -beta], np.r_[omega + (alpha + gamma / 2 + beta) * start, news])


def gjr_rows(at, x):
    mu, df, variances = at[0], list(at[5:]), gjr_variances(at, x)[:-1]
    law, spread = (stats.t(df[0]), 1 - 2 / df[0]) if df else (stats.norm, 1)
    scale = np.sqrt(spread * np.array(variances))
    return law.logpdf((x - mu) / scale) - np.log(scale)


@pytest.mark.parametrize(
    "innovations", ["student", pytest.param("normal", marks=pytest.mark.exhaustive)]
)
def test_a_gjr_fit(returns, innovations):
    x = returns["AUD"].to_numpy()[2000:3000]
    fit = jtail.fit_garch(x, innovations, asymmetric=True)
    keys = ["mu", "omega", "alpha", "beta", "gamma", "df"][: len(fit.params)]
    at, found = (np.array([values[key] for key in keys]) for values in (fit.params, fit.stderr))
    steps = np.array([1e-7, 1e-9, 2e-5, 2e-5, 2e-5, 1e-3])[: len(keys)]
    close(gjr_rows(at, x).sum(), fit.loglik)
    close(
        found, sandwich(lambda at: slopes(lambda at: gjr_rows(at, x), at, steps), at, steps), 1e-3
    )


def test_errors_after_a_filter_allow_for_it(returns):
    """The stacked equations of both filters, both margins and the copula, written out."""
    x = 100 * returns[["AUD", "CAD"]].to_numpy()[2000:2600]
    fit = jtail.fit(x, "gaussian", "normal", volatility="gjr")
    names = ["mu", "omega", "alpha", "beta", "gamma", "loc", "scale"]
    keys = [f"x{j}.{name}" for j in (0, 1) for name in names] + ["copula.corr"]
    at, found = (
        np.array([np.ravel(v[key])[-2:][0] for key in keys]) for v in (fit.params, fit.stderr)
    )
    steps = np.full(15, 2e-5)

    def terms(at):
        parts, scores = [], []
        for own, series in zip((at[:7], at[7:14]), x.T, strict=True):
            parts.append(slopes(lambda p, x=series: gjr_rows(p, x), own[:5], steps[:5]))
            z = ((series - own[0]) / gjr_variances(own[:5], series)[:-1] ** 0.5 - own[5]) / own[6]
            parts, scores = [*parts, [z, z * z - 1]], [*scores, z]
        (a, b), rho = scores, at[-1]
        return np.vstack([*parts, rho * (1 - rho**2 - a * a - b * b) + (1 + rho**2) * a * b])

    close(found, sandwich(terms, at, steps), 2e-3)

    # Tomorrow's deviation moves with the filter's parameters through its last variance too.
    def deviation(at):
        return at[6:7] * gjr_variances(at[:5], x[:, 0])[-1] ** 0.5

    jacobian = slopes(lambda at: terms(at).sum(1), at, steps).T
    influence = slopes(deviation, at, steps).T @ np.linalg.solve(jacobian, terms(at))
    interval = fit.interval(lambda model: model.margins[0].scale)
    close([interval.estimate, interval.stderr], [*deviation(at), np.linalg.norm(influence)], 2e-3)


def test_the_bootstrap_refits_the_filter():
    with jax.enable_x64(True):
        model = jtail.volatility.GARCH(0.0, 0.1, 0.15, 0.75)
        x = np.asarray(model.simulate(KEY, 1.0, 2000, (2,)))
    fit = jtail.fit(x, "gaussian", "normal", volatility="garch")
    resampled = fit.bootstrap(100)
    assert list(resampled.replicates) == list(fit.params)
    for key in ("x0.mu", "x0.alpha", "x1.alpha", "copula.corr"):
        close(resampled.stderr[key], fit.stderr[key], 0.3)
    assert (
        resampled.interval("x0.alpha").low < fit.params["x0.alpha"] < fit.interval("x0.alpha").high
    )


@pytest.mark.parametrize("method", ["pseudo", pytest.param("mle", marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_intervals_cover_in_ten_variables_at_weak_dependence(method, optimised):
    with jax.enable_x64(True):
        samples = np.asarray(copulas.Gumbel(1.2, dim=10).sample(KEY, (300, 500)))
    if method == "pseudo":
        samples = stats.rankdata(samples, axis=1) / 501
    fits = [jtail.fit_copula(u, "gumbel", method) for u in samples]
    assert all(fit.converged for fit in fits)
    close([fit.params["copula.theta"] for fit in fits], 1.2, 0, 0.1)
    intervals = [fit.interval("copula.theta") for fit in fits]
    assert 0.92 <= np.mean([own.low < 1.2 < own.high for own in intervals]) <= 0.98


@pytest.mark.exhaustive
def test_the_interval_of_df_allows_for_the_bias_of_ranks():
    law = stats.multivariate_t(shape=0.77 * np.eye(10) + 0.23, df=5, seed=0)
    ranks = stats.rankdata(law.rvs((400, 500)), axis=1) / 501
    intervals = [jtail.fit_copula(u).interval("copula.df") for u in ranks]
    assert 0.92 <= np.mean([own.low < 5 < own.high for own in intervals]) <= 0.98


def test_an_interval_on_ranks_of_many_variables_holds_that_at_their_medians(returns):
    x = returns[["USD", "GBP", "JPY", "CAD"]].iloc[-250:]
    fit = jtail.fit(x, "gumbel", "normal", "pseudo")
    medians = (stats.rankdata(x, axis=0) - 1 / 3) / (250 + 1 / 3)
    thetas = [own.params["copula.theta"] for own in (jtail.fit_copula(medians, "gumbel"), fit)]
    found, reach = fit.interval("copula.theta"), stats.norm.ppf(0.975) * fit.stderr["copula.theta"]
    close([found.low + reach, found.high - reach], thetas, 1e-7)
