"""The tests and scores of forecasts: their formulas, their false alarms, and their power."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

from jtail import risk

from support import close

LAW = stats.t(5)


def garch_losses(days, paths, level, seed=0):
    """Losses whose volatility clusters, with the true VaR, ES and depth; each is [day, path]."""
    z, scale = LAW.rvs((days, paths), random_state=seed), np.ones((days, paths))
    for day in range(1, days):
        scale[day] = np.sqrt(0.03 + scale[day - 1] ** 2 * (0.9 + 0.042 * z[day - 1] ** 2))
    var = LAW.ppf(level)
    es = (5 + var**2) / 4 * LAW.pdf(var) / (1 - level)
    return scale * z, scale * var, scale * es, np.maximum(1 - LAW.sf(z) / (1 - level), 0)


def as_backtest(losses, var, es, depth, level):
    zero, days = 0 * var[..., None], len(losses)
    return risk.Backtest(
        var=var[..., None],
        es=es[..., None],
        depth=depth[..., None],
        **dict.fromkeys(["var_stderr", "es_stderr", "capped_share"], zero),
        pnl=-losses,
        params={},
        converged=np.ones(days, bool),
        at_boundary=np.zeros(days, bool),
        dates=np.arange(days),
        horizon=1,
        levels=np.array([level]),
        portfolios=tuple(map(str, range(losses.shape[1]))),
        names=("x",),
        description="",
        notes=(),
    )


def test_statistics_by_their_formulas():
    losses, var, es, depth = (own[:, 0] for own in garch_losses(800, 1, 0.95))
    hits = (losses > var) - 0.05
    known = np.c_[np.ones(796), var[4:], *(hits[4 - lag : -lag] for lag in range(1, 5))]
    fitted = known @ np.linalg.lstsq(known, hits[4:])[0]
    close(risk.dynamic_quantile(losses, var, 0.95).statistic, fitted @ fitted / 0.0475, 1e-7)
    ratios = (losses / es)[losses > var]
    close(risk.acerbi_szekely(losses, var, es, 0.95).statistic, 1 - ratios.sum() / 40)
    close(risk.acerbi_szekely(losses, var, es, 0.95, conditional=True).statistic, 1 - ratios.mean())
    centred = depth - 0.025
    deviation = np.sqrt(0.05 * (1 / 3 - 0.05 / 4) / 800)
    close(risk.du_escanciano(depth, 0.95).statistic, centred.mean() / deviation)
    shares = [np.mean(centred[lag:] * centred[:-lag]) / np.mean(centred**2) for lag in (1, 2)]
    close(risk.du_escanciano(depth, 0.95, lags=2).statistic, 800 * np.square(shares).sum())
    close(risk.joint_score([1, 5], [2, 2], [4, 4], 0.9), (2 / 4 + 32 / 4) / 2 + np.log(4) - 1)
    assert not risk.acerbi_szekely(losses, var, np.inf).informative


TESTS = {
    "dynamic quantile": lambda x, var, es, depth: risk.dynamic_quantile(x, var, draws=199),
    "Z2": lambda x, var, es, depth: risk.acerbi_szekely(x, var, es, draws=999),
    "Z1": lambda x, var, es, depth: risk.acerbi_szekely(x, var, es, conditional=True, draws=199),
    "depth": lambda x, var, es, depth: risk.du_escanciano(depth, draws=199),
    "its lags": lambda x, var, es, depth: risk.du_escanciano(depth, lags=5, draws=199),
}


@pytest.mark.parametrize("name", TESTS)
def test_each_holds_its_size_and_has_power(name):
    truth = garch_losses(1000, 300, 0.99)
    assert 0.015 < np.mean(TESTS[name](*truth).p_value <= 0.05) < 0.09
    # One forecast for all days, from a normal law.
    losses = garch_losses(3000, 20, 0.99)[0]
    z = stats.norm.ppf(0.99)
    var, es = (factor * losses.std(0) + 0 * losses for factor in (z, stats.norm.pdf(z) / 0.01))
    depth = np.maximum(1 - stats.norm.sf(losses / losses.std(0)) / 0.01, 0)
    assert np.mean(TESTS[name](losses, var, es, depth).p_value <= 0.05) > 0.6


@pytest.mark.parametrize(("days", "level"), [(250, 0.99), (500, 0.975)])
def test_a_verdict_keeps_its_level_of_false_alarms(days, level):
    test = as_backtest(*garch_losses(days, 200, level), level)
    fails = np.array(["fails" in test.verdict(p) for p in range(200)])
    assert 0 < fails.mean() < 0.07
    np.testing.assert_array_equal(fails, test.p_value[:, 0] < 0.05)
    assert "understates" in as_backtest(*garch_losses(1000, 1, 0.9), 0.975).verdict()


def test_the_truth_scores_best_and_equals_differ_only_by_chance():
    losses, var, es, depth = garch_losses(1500, 400, 0.975)
    noise = np.exp(0.2 * np.random.default_rng(0).normal(size=(2, *var.shape)))
    tests = {"true": 1.0, "noisy": noise[0], "as noisy": noise[1]}
    tests = {k: as_backtest(losses, var * by, es * by, depth, 0.975) for k, by in tests.items()}
    for score in ("quantile", "joint"):
        ranking = risk.compare_backtests(tests, score)
        assert 0.02 < np.mean(ranking.p_value[1, 2] < 0.05) < 0.08
        assert np.mean(ranking.best == "true") > 0.9
    close(ranking.quantile_loss[1], tests["noisy"].quantile_loss)
    close(ranking.joint_score[1], tests["noisy"].joint_score)
    assert ranking.beaten[0].mean() < 0.01 < ranking.beaten[1].mean()


def test_backtests_are_compared_on_their_common_dates():
    truth = garch_losses(300, 2, 0.95)
    whole = as_backtest(*truth, 0.95)
    late = as_backtest(
        truth[0][100:], 1.5 * truth[1][100:], 1.5 * truth[2][100:], truth[3][100:], 0.95
    )
    with pytest.raises(ValueError, match="different P&L on the same days"):
        risk.compare_backtests({"whole": whole, "late": late})
    late = dataclasses.replace(late, dates=late.dates + 100)
    ranking = risk.compare_backtests({"whole": whole, "late": late})
    close(ranking.quantile_loss[0, :, 0], risk.quantile_loss(truth[0][100:], truth[1][100:], 0.95))
    gaps = [
        np.maximum(0.95 * (truth[0] - v), 0.05 * (v - truth[0]))[100:, 0]
        for v in (truth[1], 1.5 * truth[1])
    ]
    gaps = gaps[0] - gaps[1]
    kernel = np.maximum(1 - abs(np.subtract.outer(*[np.arange(200)] * 2)) / 6, 0)
    error = np.sqrt((gaps - gaps.mean()) @ kernel @ (gaps - gaps.mean()) / (200 * 199))
    close(ranking.statistic[0, 1, 0], gaps.mean() / error)
    assert ranking.to_frame().shape == (4, 5)
    assert "200 forecasts, 100 to 299" in repr(ranking)
    with pytest.raises(ValueError, match="different levels"):
        risk.compare_backtests({"a": whole, "b": as_backtest(*truth, 0.9)})
