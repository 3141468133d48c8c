import json

import jax
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from matplotlib import pyplot
from scipy import optimize, stats

import jtail
from jtail import changepoint, copulas
from jtail.cli import main

from support import CORR3, KEY, close

pytestmark = pytest.mark.usefixtures("optimised")
SHORT = {"max_length": 120, "draws": 1000}


def drawn(family, parameters, lengths, seed=0):
    """By pyvinecopulib, so that no sampler has to compile."""
    kind = getattr(pv.BicopFamily, family)
    parts = zip(parameters, np.broadcast_to(lengths, len(parameters)), strict=True)
    return np.vstack(
        [
            pv.Bicop(family=kind, parameters=np.array([[float(theta)]])).sample(
                int(n), seeds=[seed, j]
            )
            for j, (theta, n) in enumerate(parts)
        ]
    )


def refitted(log_density, rows, trim, low, high):
    """The statistic at each split, by a dense search and Brent's method on each side."""
    grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 300)).clip(low, high)
    table = np.array([log_density(theta) for theta in grid])

    def best(part):
        j = table[:, part].sum(1).argmax()
        bounds = grid[max(j - 1, 0)], grid[min(j + 1, 299)]
        found = optimize.minimize_scalar(
            lambda theta: -log_density(theta)[part].sum(), bounds=bounds, options={"xatol": 1e-10}
        )
        return max(-found.fun, table[j, part].sum())

    gains = [best(slice(k)) + best(slice(k, None)) for k in range(trim, rows - trim + 1)]
    return np.array(gains) - best(slice(None))


def peer_density(family, u, rotation=0):
    def log_density(theta):
        kind, parameters = getattr(pv.BicopFamily, family), np.array([[theta]])
        return np.log(pv.Bicop(family=kind, rotation=rotation, parameters=parameters).pdf(u))

    return log_density


@pytest.mark.parametrize(
    ("family", "rotation", "parameters", "bounds"),
    [
        ("gumbel", 0, [1.5, 4], (1, 30)),
        ("gumbel", 0, [1, 1], (1, 30)),
        ("gumbel", 180, [6, 2], (1, 30)),
        ("frank", 0, [-4, 5], (-35, 35)),
        ("gaussian", 0, [0.95, -0.3], (-0.999, 0.999)),
    ],
)
def test_the_statistic_matches_refitting_every_split(family, rotation, parameters, bounds):
    u = drawn(family, parameters, [45, 35])
    found = changepoint.likelihood_ratio(u, family + str(rotation or ""))
    expected = refitted(peer_density(family, u, rotation), 80, 10, *bounds)
    close(found.statistics[10:71], expected, 0, 1e-4)
    assert (found.index, np.isnan(found.statistics).sum()) == (10 + expected.argmax(), 19)
    [after] = found.after.values()
    fitted = peer_density(family, u[found.index :], rotation)
    best = optimize.minimize_scalar(lambda theta: -fitted(theta).sum(), bounds=bounds).x
    close(after[0, 1] if np.ndim(after) else after, best, 1e-3)


@pytest.mark.parametrize(("dim", "thetas", "low"), [(2, [-0.4, 0.5], -0.5), (4, [0.5, 3], 1e-7)])
@pytest.mark.filterwarnings("ignore:theta is held")
def test_clayton_with_a_moving_support_and_in_four_dimensions(dim, thetas, low):
    u = np.asarray(copulas.Clayton(np.repeat(thetas, 30), dim).sample(KEY), float)

    def log_density(theta):
        total = (u**-theta).sum(1) - dim + 1
        value = np.log1p(np.arange(dim) * theta).sum() - (1 + theta) * np.log(u).sum(1)
        return np.where(total > 0, value - (dim + 1 / theta) * np.log(np.abs(total)), -1e9)

    found = changepoint.likelihood_ratio(u, "clayton")
    close(found.statistics[10:51], refitted(log_density, 60, 10, low, 30), 0, 1e-3)


@pytest.mark.parametrize(
    "family", ["gaussian", pytest.param("student", marks=pytest.mark.exhaustive)]
)
def test_a_full_matrix(family):
    pairs, free_df = np.triu_indices(3, 1), family == "student"
    laws = [stats.multivariate_t(shape=corr, df=4) for corr in (CORR3, 0.8 + 0.2 * np.eye(3))]
    u = stats.t.cdf(np.vstack([law.rvs(40, random_state=j) for j, law in enumerate(laws)]), 4)

    def best(part):
        def objective(point):
            factor = np.eye(3)
            factor[pairs] = point[:3]
            factor /= np.linalg.norm(factor, axis=0)
            df = 1 / point[3] if free_df else np.inf
            x = stats.t.ppf(part, df)
            joint = stats.multivariate_t(shape=factor.T @ factor, df=df).logpdf(x)
            return stats.t.logpdf(x, df).sum() - joint.sum()

        bounds = [(None, None)] * 3 + [(1e-5, 4)]
        return -optimize.minimize(objective, [0.5, 0.5, 0.5, 0.2], bounds=bounds, tol=1e-12).fun

    found = changepoint.likelihood_ratio(u, family, trim=36, draws=39)
    expected = np.array([best(u[:k]) + best(u[k:]) for k in range(36, 45)]) - best(u)
    close(found.statistics[36:45], expected, 0, 1e-3)
    assert found.index == 36 + expected.argmax()
    assert found.after["copula.corr"][1, 2] > 0.6 > found.before["copula.corr"][1, 2]
    assert changepoint.likelihood_ratio(u, family, draws=39).p_value == 1 / 40


@pytest.mark.parametrize("theta", [1, pytest.param(1.2, marks=pytest.mark.exhaustive), 5])
@pytest.mark.slow
def test_false_alarms(theta):
    u = drawn("gumbel", [theta], 60 * 1500).reshape(1500, 60, 2)
    limit = changepoint.critical_value("gumbel", theta, 60, draws=3000)
    rate = np.mean([changepoint.likelihood_ratio(own).statistic > limit for own in u])
    assert 0.03 < rate < 0.07
    # Laid end to end, every 60th row looks back on a sample of its own.
    procedure = changepoint._adaptive.Procedure.checked(
        changepoint._series.as_template("gumbel", "ab", None), False, 0, max_length=60, draws=3000
    )
    with jax.enable_x64(True):
        logits = stats.logistic.ppf(u.reshape(-1, 2).T)
        path = procedure.run(logits, 60 * np.arange(1, 1501), False)
    close(procedure.levels, [0.025, 0.0375])
    assert 0.015 < path.changed.mean() < 0.053


@pytest.mark.parametrize("margins", ["uniform", "ranks"])
def test_the_adaptive_estimate_uses_only_earlier_rows(margins):
    u = drawn("gumbel", [1, 5, 1], 60)
    path = changepoint.adaptive(u, margins=margins, **SHORT)
    other = changepoint.adaptive(np.r_[u[:100], u[::-1]], margins=margins, **SHORT)
    np.testing.assert_array_equal(other.theta[:101], path.theta[:101])
    assert other.theta[101] != path.theta[101]
    assert np.isnan(path.theta[:30]).all()
    assert (path.length[29], path.length[30]) == (0, 30)
    shorter = changepoint.adaptive(u[:100], margins=margins, **SHORT)
    assert (shorter.next_theta, shorter.next_length) == (path.theta[100], path.length[100])


def test_the_adaptive_estimate_fits_its_interval_and_beats_long_windows():
    truth = np.repeat([1.5, 6, 3, 1], [260, 60, 60, 60])
    u = drawn("gumbel", [1.5, 6, 3, 1], [260, 60, 60, 60])
    path, rows = changepoint.adaptive(u, **SHORT), np.arange(35, 440, 10)

    def fitted(row, length):
        density = peer_density("gumbel", u[max(row - length, 0) : row])
        return optimize.minimize_scalar(lambda theta: -density(theta).sum(), bounds=(1, 30)).x

    close(path.theta[rows], [fitted(row, path.length[row]) for row in rows], 1e-3)
    close(path.length[300], 40, 0, 4)
    error = np.abs(path.theta - truth)[rows].mean()
    for window in (120, 250):
        assert error < np.abs([fitted(row, window) - truth[row] for row in rows]).mean()
    assert len(path.plot(truth).axes) == 2
    assert "next row" in repr(path)
    pyplot.close("all")


def test_several_changes_in_dated_returns():
    u = drawn("gumbel", [1.2, 5, 1.2], 42)
    returns = pd.DataFrame(stats.t.ppf(u, 3), pd.bdate_range("2020-01-01", periods=126))
    found = changepoint.segment(returns, margins="ranks", draws=400)
    close(found.index, [42, 84], 0, 4)
    assert list(found.dates) == list(returns.index[found.index])
    assert found.theta[1] > 3 > 1.6 > max(found.theta[::2])
    assert found.to_frame()["rows"].sum() == 126
    assert not len(changepoint.segment(drawn("gumbel", [2], 120), draws=400).index)

    single = changepoint.likelihood_ratio(returns[:84], margins="ranks", draws=199)
    assert single.date == returns.index[single.index]
    assert "see .p_value" in repr(single)
    assert "p-value 0.005" in single.summary()
    # Pseudo-observations are known for ranks, and calibrated as such.
    ranks = changepoint.likelihood_ratio(jtail.dependence.pseudo_observations(returns[:84]))
    close(ranks.statistic, single.statistic)
    assert "of ranks" in repr(ranks)
    close(single.plot().axes[0].lines[1].get_ydata(), single.statistic)
    assert len(found.plot().axes[0].lines) == 3
    pyplot.close("all")


def test_ties_take_their_average_rank():
    x = np.round(stats.norm.ppf(drawn("gumbel", [1.5, 3], 40)), 1)
    expected = changepoint.likelihood_ratio(stats.rankdata(x, axis=0) / 81, margins="uniform")
    close(changepoint.likelihood_ratio(x, margins="ranks").statistic, expected.statistic)


def test_a_filter_sees_only_earlier_rows(returns):
    x = returns[["USD", "GBP"]].to_numpy()[:560]
    path = changepoint.adaptive(x, volatility="garch", **SHORT)
    other = changepoint.adaptive(np.r_[x[:520], 5 * x[:40]], volatility="garch", **SHORT)
    np.testing.assert_array_equal(other.theta[:521], path.theta[:521])
    assert (path.length[249], path.length[250] > 0) == (0, True)


def test_the_adaptive_backtest(tmp_path, capsys):
    returns = 0.01 * stats.norm.ppf(drawn("gumbel", [1.1, 6], [150, 50]))
    prices = pd.DataFrame(np.exp(np.r_[[[0, 0]], returns].cumsum(0)), columns=["a", "b"])
    settings = SHORT | {"margin_window": 120}
    test = jtail.backtest(
        prices, copula="gumbel", margins="normal", window="adaptive", adaptive=settings, draws=1000
    )
    path = changepoint.adaptive(returns, margins="ranks", **SHORT)
    close(test.params["copula.theta"], path.theta[120:])
    close(test.length, path.length[120:])
    close(test.params["a.scale"][-1], returns[79:199, 0].std())
    assert test.params["copula.theta"][-1] > 3
    prices.to_csv(tmp_path / "prices.csv")
    options = [f"--adaptive={key}={value}" for key, value in settings.items()]
    options += [
        "--copula=gumbel",
        "--margins=normal",
        "--window=adaptive",
        "--draws=1000",
        "--json",
    ]
    assert main(["backtest", str(tmp_path / "prices.csv"), *options]) == 0
    close(json.loads(capsys.readouterr().out)["var"], test.var)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: changepoint.likelihood_ratio(u[:19]), "trim = 10 .* at least 20"),
        (lambda u: changepoint.adaptive(u[:30]), "m0 = 30 needs at least 31"),
        (lambda u: changepoint.adaptive(u, m0=12, trim=10), "m0 must be at least 20"),
        (lambda u: changepoint.adaptive(u, c=1), "above 1"),
        (lambda u: changepoint.adaptive(u, alpha=5), "false alarm"),
        (lambda u: changepoint.likelihood_ratio(u - 0.5), 'margins="ranks"'),
        (lambda u: changepoint.likelihood_ratio(u, "nelsen2"), "no density"),
        (lambda u: changepoint.likelihood_ratio(u, "independence"), "no free parameter"),
        (lambda u: changepoint.critical_value("gumbel", 2, 15), "at least 20"),
        (lambda u: changepoint.critical_value("gumbel", 0.5, 50), r"theta must be in \[1"),
        (lambda u: changepoint.critical_value("student", 0.5, 50), "also needs copula.df"),
        (lambda u: changepoint.critical_value("gumbel", 2, 50, draws=5), "too few draws"),
        (lambda u: jtail.backtest(u, window="auto"), "adaptive"),
        (lambda u: jtail.backtest(u, window="adaptive", adaptive={"m": 3}), "settings"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(drawn("gumbel", [2], 60))


def test_data_that_are_not_uniform_are_warned_of():
    with pytest.warns(jtail.JtailWarning, match="far from uniform"):
        changepoint.likelihood_ratio(drawn("gumbel", [2], 120) / 10)
