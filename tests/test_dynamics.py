"""EWMA, EGARCH, skewed innovations, DCC and factors, and carrying a fit on over new rows."""

import jax
import numpy as np
import pytest
from arch import arch_model
from arch.univariate import SkewStudent
from scipy import optimize, stats

import jtail
from jtail import JtailWarning, copulas, margins, risk, volatility

from support import CORR3, KEY, close

NORMAL = {"copula": "gaussian", "margins": "normal"}
STANDARD = {"loc": 0, "scale": 1}


def correlations(z, a, b, target):
    """Engle's recursion, with the matrix of the row after the last."""
    q, found = target, []
    for row in [*z, z[0]]:
        found.append(q / np.sqrt(np.outer(q.diagonal(), q.diagonal())))
        q = (1 - a - b) * target + a * np.outer(row, row) + b * q
    return np.array(found)


def dcc_paths(rng, days, paths, a, b, target, df=None, q=None):
    """[day, path, series], with unit variances."""
    q, x = np.tile(target if q is None else q, (paths, 1, 1)), np.empty((days, paths, len(target)))
    for row in x:
        row[:] = (np.linalg.cholesky(q) @ rng.normal(size=(*row.shape, 1)))[..., 0]
        row /= np.sqrt(q.diagonal(0, 1, 2))
        row *= np.sqrt((df - 2) / rng.chisquare(df, (paths, 1))) if df else 1
        q = (1 - a - b) * target + a * row[:, None] * row[..., None] + b * q
    return x


@pytest.mark.parametrize("skew", [-0.4, 0.3])
def test_skewed_innovations_are_hansens(x64, skew):
    model, peer = volatility.GARCH(0, 0.1, 0.05, 0.8, 0.2, 5.0, skew=skew), SkewStudent()
    law, x, p = model.conditional(1.0), np.linspace(-9, 9, 7), np.array([1e-6, 0.2, 0.6, 0.999])
    close(law.log_prob(x), peer.loglikelihood([5, skew], x, np.ones(7), individual=True))
    close(law.cdf(x), peer.cdf(x, [5, skew]))
    close(law.icdf(p), peer.ppf(p, [5, skew]), 1e-8)
    decay = 0.85 + 0.2 * peer.partial_moment(2, 0, [5, skew])
    close(model.forecast(2.0, 2)[1], 0.1 + 2 * decay, 1e-8)
    close(margins.SkewStudentT(0.7, 1, 2).log_sf(x), stats.t(0.7, 1, 2).logsf(x))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"volatility": "egarch"}, {"vol": "EGARCH", "dist": "t"}),
        ({"volatility": "gjr", "innovations": "skewstudent"}, {"dist": "skewt"}),
    ],
    ids=["egarch", "skewed"],
)
def test_fits_against_arch_in_any_units(returns, ours, theirs):
    x = 100 * returns["AUD"].iloc[1000:3500]
    fit, peer = jtail.fit_garch(x, **ours), arch_model(x, o=1, **theirs).fit(disp="off")
    names = {"mu": "mu", "omega": "omega", "df": "eta" if "skew" in fit.params else "nu"}
    names = [(names | {"skew": "lambda"}).get(key, f"{key}[1]") for key in fit.params]
    close(fit.loglik, peer.loglikelihood, 0, 0.01)
    close((list(fit.params.values()) - peer.params[names]) / peer.std_err[names], 0, 0, 0.03)
    close(list(fit.stderr.values()), peer.std_err[names], 0.06)
    close(fit.next_variance, peer.forecast().variance.iloc[-1, 0], 2e-3)
    small = jtail.fit_garch(x / 1e4, **ours)
    close(small.variance, fit.variance / 1e8, 1e-5)
    close(small.stderr["beta"], fit.stderr["beta"], 1e-3)


def test_egarch_converges_where_its_best_mean_is_one_of_the_values(returns):
    fit = jtail.fit_garch(returns["JPY"].iloc[-899:], volatility="egarch")
    assert fit.converged
    assert abs(fit.residuals).min() < 1e-3


def test_the_error_of_egarchs_omega_follows_the_units(returns):
    """A change of unit adds (1 - beta) log unit^2 to omega, and with it some of beta's error."""
    x = returns["AUD"].iloc[1000:3500]
    fit = jtail.fit_garch(x / 1e6, volatility="egarch")
    close(fit.stderr["omega"], -np.log(x.var() / 1e12) * fit.stderr["beta"], 0.05)


def test_egarch_forecasts_the_mean_of_its_paths(x64):
    model = volatility.EGARCH(0.1, 0.02, 0.2, 0.9, -0.1)
    close(model.forecast(4.0, 6), np.var(model.simulate(KEY, 4.0, 6, (200_000,)), 1), 0.015)
    heavy = volatility.EGARCH(0.1, 0.02, 0.2, 0.9, df=6).forecast(4.0, 2)
    close(heavy, [4, np.inf])


def test_ewma_is_the_recursion_of_riskmetrics(returns):
    x = returns[["USD", "GBP"]].iloc[-600:]
    for decay, fixed in (0.94, {}), (0.9, {"decay": 0.9}):
        fit = jtail.fit(x, **NORMAL, volatility="ewma", fixed=fixed)
        close(fit.model.next_variance, (x**2).ewm(alpha=1 - decay).mean().iloc[-1], 1e-9)
    assert fit.params["USD.mu"] == fit.params["GBP.mu"] == 0
    assert (fit.fixed[-1], fit.n_params, fit.stderr["USD.decay"]) == ("GBP.decay", 5, 0)

    def cost(decay):
        variance = volatility.EWMA(decay).filter(x["USD"].to_numpy()).variance
        return -stats.norm.logpdf(x["USD"], 0, np.sqrt(variance)).sum()

    with jax.enable_x64(True):
        best = optimize.minimize_scalar(cost, bounds=(0.8, 0.999)).x
    free = jtail.fit_garch(x["USD"], "normal", volatility="ewma", fixed={"decay": None})
    close(free.params["decay"], best, 1e-4)


def test_dcc_against_a_plain_recursion(x64):
    x = dcc_paths(np.random.default_rng(0), 500, 1, 0.06, 0.9, CORR3)[:, 0]
    close(volatility.DCC(0.06, 0.9, CORR3).filter(x), correlations(x, 0.06, 0.9, CORR3), 0, 1e-12)
    x /= np.sqrt((x * x).mean(0))

    def loglik(at, x):
        each = correlations(x, *at, x.T @ x / 500)[:-1]
        squares = np.vecdot(x, np.linalg.solve(each, x[..., None])[..., 0])
        return ((x * x).sum() - squares.sum() - np.linalg.slogdet(each)[1].sum()) / 2

    pair = jtail.fit(x[:, :2], **NORMAL, correlation="dcc", fixed=STANDARD)
    best = optimize.minimize(
        lambda at: -loglik(at, x[:, :2]), [0.05, 0.9], method="Nelder-Mead", tol=1e-7
    )
    close([pair.params["dcc.a"], pair.params["dcc.b"]], best.x, 1e-3)
    fit = jtail.fit(x, **NORMAL, correlation="dcc", fixed=STANDARD | {"dcc.b": 0.9})
    at = fit.params["dcc.a"], fit.params["dcc.b"]
    close(fit.model.copula.corr, correlations(x, *at, x.T @ x / 500)[-1], 0, 1e-6)
    close(fit.copula_loglik, loglik(at, x), 1e-6)
    assert (at[1], fit.stderr["dcc.b"], fit.n_params) == (0.9, 0, 4)


@pytest.mark.slow
def test_dcc_recovers_known_parameters_within_its_errors():
    paths = dcc_paths(np.random.default_rng(1), 2000, 16, 0.05, 0.9, CORR3, df=6)
    fixed = {"df": 6, "loc": 0, "scale": (4 / 6) ** 0.5}
    fits = [jtail.fit(x, correlation="dcc", fixed=fixed) for x in paths.swapaxes(0, 1)]
    for key, truth in ("dcc.a", 0.05), ("dcc.b", 0.9), ("copula.df", 6), ("copula.corr", 0.5):
        found, errors = np.transpose(
            [
                [np.ravel(own[key])[int(key == "copula.corr")] for own in (f.params, f.stderr)]
                for f in fits
            ]
        )
        close(found.mean(), truth, 0, errors.mean())
        assert 0.55 < np.std((found - truth) / errors) < 1.6


def test_paths_of_several_days_move_the_correlation():
    target, rng = np.array([[1, 0.2], [0.2, 1]]), np.random.default_rng(2)
    x = dcc_paths(rng, 400, 1, 0.15, 0.7, target)[:, 0]
    x /= np.sqrt((x * x).mean(0))
    fit = jtail.fit(x, **NORMAL, correlation="dcc", fixed=STANDARD | {"dcc.a": 0.15, "dcc.b": 0.7})
    fit = fit.update(np.full((3, 2), 3.0))
    paths = dcc_paths(rng, 10, 100_000, 0.15, 0.7, x.T @ x / 400, q=fit.model.dcc.state)
    weights = np.array([[1, -1], [1, 1]])
    found = jtail.value_at_risk(fit, weights, horizon=10, pnl="linear")
    expected = risk.historical(-paths.sum(0) @ weights.T)
    close([found.var, found.es], [expected.var, expected.es], 0.025)
    assert found.var[0] > 1.3 * 10**0.5 * jtail.value_at_risk(fit, [1, -1], pnl="linear").var


@pytest.mark.filterwarnings("ignore:.*not stationary")
@pytest.mark.parametrize("margin", ["student", "empirical"])
def test_update_is_what_a_backtest_does_between_fits(prices, margin, tmp_path, monkeypatch):
    stretch = prices[["USD", "GBP", "JPY"]].iloc[2200:2711]
    returns, seen = jtail.log_returns(stretch), []
    model = {"margins": margin, "volatility": "gjr", "correlation": "dcc"}

    def record(settings, models, exposures, *advance, **others):
        seen.append(models)
        return jtail.risk._quantiles.Measures(*np.zeros((6, len(exposures), 1, 1)))

    monkeypatch.setattr("jtail.risk._by_model.simulate_cases", record)
    test = jtail.backtest(stretch, window=500, refit_every=10, **model)
    fit = jtail.fit(returns.iloc[:500], **model)
    assert list(test.params) == list(fit.params)
    close(test.params["dcc.a"], fit.params["dcc.a"], 1e-7)

    fit.update(returns.iloc[500:504]).save(tmp_path / "fit.json")
    later = jtail.load(tmp_path / "fit.json").update(returns.iloc[:509, ::-1])  # with rows it knows
    assert later.last_date == str(returns.index[508].date())
    close(later.model.copula.corr, seen[0].copula.corr[9], 1e-7)
    close(later.model.next_variance, seen[0].next_variance[9], 1e-7)
    close(later.model.next_variance, fit.garch.filter(returns.iloc[500:509]).next_variance)
    close(later.stderr["dcc.a"], fit.stderr["dcc.a"])
    close(fit.update(returns.iloc[500]).model.next_variance, seen[0].next_variance[1], 1e-7)
    with pytest.warns(JtailWarning, match="misses any moves in between"):
        fit.update(returns.iloc[508:])
    with pytest.raises(ValueError, match="need the columns USD, GBP, JPY; got USD, GBP"):
        fit.update(returns.iloc[500:, :2])


def factor_sample(rows, series, seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.c_[np.linspace(0.4, 0.8, series), np.resize([0.4, -0.3, 0], series)]
    corr = np.where(np.eye(series), 1, loadings @ loadings.T)
    return rng.normal(size=(rows, series)) @ np.linalg.cholesky(corr).T, corr


def test_factors_against_factor_analysis():
    x, _ = factor_sample(400, 7)
    fit, sample = jtail.fit(x, **NORMAL, factors=2), np.corrcoef(x.T)
    loadings, own = np.linalg.eigh(sample)[1][:, -2:], np.ones(7)
    for _ in range(5000):  # Rubin and Thayer's EM
        pull = np.linalg.solve(loadings @ loadings.T + np.diag(own), loadings).T
        loadings = (
            sample @ pull.T @ np.linalg.inv(np.eye(2) - pull @ loadings + pull @ sample @ pull.T)
        )
        own = (sample - loadings @ pull @ sample).diagonal()
    close(fit.params["copula.corr"], loadings @ loadings.T + np.diag(own), 0, 1e-4)
    close(fit.loadings @ fit.loadings.T, loadings @ loadings.T, 0, 1e-3)
    assert fit.n_params == 14 + 13
    close(fit.stderr["copula.corr"], fit.bootstrap(200).stderr["copula.corr"], 0.25)


def test_more_series_than_rows():
    x, corr = factor_sample(60, 90)
    fit = jtail.fit(x, "student", "normal", factors=2, fixed={"copula.df": 30})
    errors = [np.abs(own - corr).mean() for own in (fit.params["copula.corr"], np.corrcoef(x.T))]
    assert fit.converged
    assert errors[0] < 0.85 * errors[1]
    close(fit.stderr["x0.loc"], x[:, 0].std() / 60**0.5, 1e-6)
    with pytest.raises(ValueError, match="no `factors`, needs at least 92"):
        jtail.fit(x)


def test_the_empirical_copula_counts_its_rows(x64):
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORR3, 40).round(1)
    copula, u = copulas.Empirical(x), stats.rankdata(x, axis=0) / 41
    close(copula.cdf(u), (u[:, None] <= u).all(-1).mean(0))
    close(copula.kendall_tau()[0, 1:], [stats.kendalltau(x[:, 0], y).statistic for y in x.T[1:]])
    close(copula.spearman_rho(), stats.spearmanr(x).statistic)
    close(copula.tail_dependence(0.8).upper[0, 1], (u[:, :2] >= 0.8).all(1).mean() / 0.2)
    draws = np.asarray(jtail.Joint(copula, list(map(margins.Empirical, x.T))).sample(KEY, (4000,)))
    gaps = np.abs(draws[:, None] - x).max(-1)
    close(gaps.min(1), 0, 0, 1e-9)
    assert stats.chisquare(np.bincount(gaps.argmin(1))).pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copula": "gumbel", "correlation": "dcc"}, "needs a copula with a correlation matrix"),
        ({"correlation": "ccc"}, "correlation must be one of"),
        ({"correlation": "dcc", "method": "nuts"}, "needs one likelihood"),
        ({"correlation": "dcc", "fixed": {"dcc.a": 0.2, "dcc.b": 0.8}}, r"dcc.a \+ dcc.b must be"),
        ({"volatility": "ewma", "fixed": {"decay": 94}}, r"decay'\] must be in \(0, 1\)"),
        ({"copula": "empirical180"}, "no rotation"),
        ({"factors": 3}, "factors must be a whole number, from 1 to 2"),
        ({"factors": 1, "method": "tau"}, "cannot fit factors"),
        ({"copula": "empirical", "weights": np.ones(100)}, "weights apply neither"),
    ],
)
def test_errors_name_their_cause(returns, options, message):
    with pytest.raises(ValueError, match=message):
        jtail.fit(returns.iloc[:100, :3], **options)
