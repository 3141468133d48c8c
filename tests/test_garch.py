import jax
import numpy as np
import pytest
from arch import arch_model
from scipy import stats

import jtail
from jtail import JtailWarning, risk
from jtail.volatility import GARCH, EllipticalGARCH

from support import KEY, close

NORMAL = {"copula": "gaussian", "margins": "normal", "volatility": "garch"}


def by_loop(x, mu, omega, alpha, beta, first, gamma=0):
    variances = [first]
    for shock in np.asarray(x) - mu:
        variances.append(omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * variances[-1])
    return np.array(variances)


def test_known_answers(x64):
    seen = GARCH(0, 0.1, 0.1, 0.8).filter([0.5, -1, -3, 0.2], first_variance=1)
    close([*seen.variance, seen.next_variance], [1, 0.925, 0.94, 1.752, 1.5056])
    close(GARCH(0, 0.1, 0.1, 0.8, df=5).conditional(4).icdf(0.01), -5.212927, 1e-7)
    with pytest.warns(JtailWarning, match="not stationary"):
        integrated = GARCH(0, 0.1, 0.2, 0.8)
    close(integrated.forecast(1, 4), [1, 1.1, 1.2, 1.3])
    assert integrated.long_run_variance == np.inf
    with pytest.raises(ValueError, match=r"df must be in \(2, inf\)"):
        GARCH(0, 0.1, 0.1, 0.8, df=2)


def test_long_filters_and_simulated_paths(x64):
    model = GARCH(0.1, 0.05, 0.03, 0.9, 0.1, df=8)
    paths = np.asarray(model.simulate(KEY, 9.0, 10, (100_000,)))
    close(paths.var(1), 2.5 + 6.5 * 0.98 ** np.arange(10), 0.03)
    close(model.forecast(9.0, 10), 2.5 + 6.5 * 0.98 ** np.arange(10))
    x = paths[0, :2500]
    close(model.filter(x, 2.0).variance, by_loop(x, 0.1, 0.05, 0.03, 0.9, 2.0, 0.1)[:-1], 1e-12)


def test_the_dollar_against_arch_in_any_units(returns):
    x = 100 * returns["USD"]
    fit, peer = jtail.fit_garch(x, innovations="student"), arch_model(x, dist="t").fit(disp="off")
    assert list(fit.params) == ["mu", "omega", "alpha", "beta", "df"]
    close([fit.params["alpha"], fit.params["beta"]], [0.0304, 0.9678], 0, 5e-4)
    close(fit.params["df"], 7.2, 0, 0.1)
    assert peer.loglikelihood - 1e-6 <= fit.loglik < peer.loglikelihood + 0.01
    close(list(fit.stderr.values()), peer.std_err, 0.03)
    close(fit.forecast(5), peer.forecast(horizon=5).variance.iloc[-1], 1e-2)
    close(jtail.fit_garch(x * 1e-6).params["beta"], fit.params["beta"], 1e-6)
    new, (mu, omega, alpha, beta, _) = np.array([1.0, -2, 0.3]), fit.params.values()
    close(fit.filter(new).variance, by_loop(new, mu, omega, alpha, beta, fit.next_variance)[:-1])


def test_asymmetric_fits_of_a_table_against_arch(returns):
    x = 100 * returns[["JPY", "AUD"]].iloc[2000:3000]
    fit = jtail.fit_garch(x, "normal", asymmetric=True)
    for j, name in enumerate(x):
        peer = arch_model(x[name], o=1).fit(disp="off")
        assert fit.loglik[j] >= peer.loglikelihood - 1e-6
        close(fit.params["gamma"][j], peer.params["gamma[1]"], 0, 2e-3)
    new = x.iloc[:5]
    close(fit.filter(new[["AUD", "JPY"]]).variance, fit.filter(new.to_numpy()).variance, 0)


def test_a_fit_that_is_not_stationary_says_so():
    x = np.random.default_rng(0).normal(size=500) * np.geomspace(1, 300, 500)
    with pytest.warns(JtailWarning, match="'x0' is not stationary"):
        fit = jtail.fit_garch(x, "normal")
    assert not fit.stationary
    assert np.isfinite(fit.forecast(250)).all()


@pytest.mark.slow
def test_elliptical_series():
    sigma = np.array([[1, 0.6], [0.6, 4]])
    with jax.enable_x64(True):
        x = np.asarray(EllipticalGARCH(0.05, 0.05, 0.85, sigma, 7).simulate(KEY, 1.0, 6000))
    fit = jtail.fit_elliptical_garch(x)
    _, alpha, beta, dispersion, df = fit.params.values()
    close([alpha, beta, df, *dispersion.ravel()], [0.05, 0.85, 7, *sigma.ravel()], 0.2)
    law = stats.multivariate_t(shape=dispersion * (df - 2) / df, df=df)
    close(fit.loglik, (law.logpdf(x / fit.variance[:, None] ** 0.5) - np.log(fit.variance)).sum())
    expected = 1 - 2 * alpha - beta
    expected = fit.params["omega"] / expected + (
        fit.next_variance - fit.params["omega"] / expected
    ) * (1 - expected) ** np.arange(10)
    close(np.cov(fit.sums(10).T), expected.sum() * dispersion, 0.05)


def test_filtered_fit_over_one_day_and_ten(returns):
    x = returns[["USD", "GBP"]].iloc[5200:5700]
    fit = jtail.fit(x, **NORMAL)
    peer = arch_model(100 * x["USD"]).fit(disp="off")
    close(fit.params["USD.alpha"], peer.params["alpha[1]"], 0.01)
    close(fit.params["copula.corr"], np.corrcoef(fit.garch.residuals.T), 1e-6)
    assert set(fit.stderr) == set(fit.params)

    # Ten days by a plain simulation of the same model.
    p, rng = (
        {key[4:]: value for key, value in fit.params.items() if key.startswith("USD")},
        np.random.default_rng(0),
    )
    variance, totals = fit.garch.next_variance[0], [0]
    for _ in range(10):
        shock = np.sqrt(variance) * rng.normal(p["loc"], p["scale"], 200_000)
        totals.append(totals[-1] + p["mu"] + shock)
        variance = p["omega"] + p["alpha"] * shock**2 + p["beta"] * variance
    for days in (1, 10):
        found = jtail.value_at_risk(fit.model, [1, 0], draws=200_000, horizon=days, pnl="linear")
        expected = risk.historical(-totals[days])
        close([found.var, found.es], [expected.var, expected.es], 0.02)


@pytest.mark.filterwarnings("ignore:.*not stationary")
def test_filtered_backtest_holds_parameters_but_follows_the_news(prices):
    pair = prices[["USD", "GBP"]].iloc[2000:2541]
    options = NORMAL | {"window": 500, "refit_every": 20, "pnl": "linear"}
    found = jtail.backtest(pair, [1, 0], **options)
    fit = jtail.fit(jtail.log_returns(pair).iloc[:500], **NORMAL)
    close(found.params["USD.beta"][:20], fit.params["USD.beta"], 1e-6)
    assert found.params["USD.beta"][20] != found.params["USD.beta"][19]
    deviation = np.sqrt(fit.garch.filter(jtail.log_returns(pair).iloc[500:520]).variance[:, 0])
    residual = stats.norm.ppf(0.01, fit.params["USD.loc"], fit.params["USD.scale"])
    close(found.var[:20, 0, 0], -fit.params["USD.mu"] - deviation * residual, 0.06)

    changed = pair.copy()
    changed.iloc[511, 0] *= 0.8
    after = jtail.backtest(changed, [1, 0], **options)
    close(after.var[:11], found.var[:11], 0)
    assert after.var[11] > 2 * found.var[11]


def test_several_days_without_a_filter_and_margins_from_the_sample(prices):
    pair = prices[["USD", "GBP"]].iloc[-256:]
    options = {"copula": "gaussian", "window": 200, "pnl": "linear"}
    found = jtail.backtest(pair, [1, 0], margins="normal", horizon=10, fixed={"loc": 0}, **options)
    assert found.dates.equals(pair.index[210::10])
    close(found.pnl[:, 0], np.diff(np.log(pair["USD"].iloc[200::10])), 1e-9, 1e-14)
    close(found.var[:, 0, 0], 2.3263 * 10**0.5 * found.params["USD.scale"], 0.06)

    returns = jtail.log_returns(pair)
    sampled = jtail.backtest(
        pair, np.eye(2), margins=["empirical", "spliced"], level=0.95, **options
    )
    for day in (0, 54):
        close(sampled.var[day, :, 0], -returns.iloc[day : day + 200].quantile(0.05), 0.15)
    fit = jtail.fit(returns, "gaussian", ["empirical", "spliced"])
    assert (list(fit.params), fit.method) == (["copula.corr"], "pseudo")


def test_es_test_and_quantile_loss():
    rng, z = np.random.default_rng(0), stats.norm.ppf(0.95)
    losses, es = rng.normal(size=(2000, 200)), stats.norm.pdf(z) / 0.05
    assert 0.01 < (risk.es_test(losses, z, es, draws=500).p_value < 0.05).mean() < 0.1
    assert risk.es_test(losses[:, 0], z, 0.9 * es).p_value < 0.001
    assert not risk.es_test(losses[:20, 0], z, es).informative
    close(risk.quantile_loss([1, 5], [2, 2], 0.9), (0.1 * 1 + 0.9 * 3) / 2)
