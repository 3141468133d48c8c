"""`forecast`: the simple methods against NumPy, what each day may know, and untidy books."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jtail
from jtail import JtailWarning, risk
from jtail.cli import main
from jtail.risk._smooth_tail import SmoothTail

from support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*not stationary")
HELD, LEVELS = np.array([[500, 300, 200], [500, -400, 0]]), [0.95, 0.99]
NORMAL = {"copula": "gaussian", "margins": "normal"}
MODELS = ["recommended", "historical", "riskmetrics", "filtered"]


@pytest.fixture(scope="module")
def three(prices):
    return prices[["USD", "GBP", "JPY"]].iloc[2000:2800]


def clustered(rows, series, seed=0):
    """Returns with t innovations and a GJR variance, and their volatility; each [row, series]."""
    z = np.random.default_rng(seed).standard_t(6, (rows, series)) * (4 / 6) ** 0.5
    variance = np.ones((rows, series))
    for row in range(1, rows):
        news = (0.04 + 0.1 * (z[row - 1] < 0)) * z[row - 1] ** 2
        variance[row] = 0.02 + (0.89 + news) * variance[row - 1]
    return 0.01 * np.sqrt(variance) * z, 0.01 * np.sqrt(variance)


def prices_of(returns):
    return np.exp(np.pad(returns, ((1, 0), (0, 0))).cumsum(0))


def test_historical_simulation_takes_each_row_once(three):
    found = jtail.forecast(three, HELD, level=LEVELS, model="historical", days=20, window=500)
    parts = -three.pct_change().to_numpy()[:, None] * HELD
    for var, rows in (found.var, parts[-500:]), (found.backtest.var[-1], parts[-501:-1]):
        close(var, np.quantile(rows.sum(-1), LEVELS, 0, method="inverted_cdf").T)
    worst = parts[-500:, 0][np.argsort(parts[-500:, 0].sum(1))[-5:]]
    close(found.contributions.es[0, 1], worst.mean(0))
    plain = jtail.backtest(three[-521:], HELD, None, "empirical", "empirical", None, 500, LEVELS)
    close(plain.es, found.backtest.es)


def test_filtered_simulation_scales_whole_rows(three):
    found = jtail.forecast(three[-751:], HELD, model="filtered", days=0, window=750)
    fit = jtail.fit_garch(jtail.log_returns(three)[-750:], asymmetric=True)
    rows = fit.params["mu"] + np.sqrt(fit.next_variance) * fit.residuals.to_numpy()
    close(
        found.var[:, 0], np.quantile(-np.expm1(rows) @ HELD.T, 0.99, 0, method="inverted_cdf"), 1e-6
    )
    assert found.backtest is None


def test_riskmetrics_is_the_normal_law_of_the_ewma_covariance(three):
    x = jtail.log_returns(three).to_numpy()
    found = jtail.forecast(three, HELD, model="riskmetrics", days=30, horizon=4, pnl="linear")
    pulls = HELD @ (x.T * 0.06 * 0.94 ** np.arange(len(x))[::-1]) @ x
    spread, z = np.sqrt(np.vecdot(pulls, HELD)), stats.norm.ppf(0.99)
    close(found.var[:, 0], 2 * z * spread, 1e-5)
    close(found.es[:, 0], 2 * stats.norm.pdf(z) / 0.01 * spread, 1e-5)
    close(found.contributions.var[:, 0], 2 * z * HELD * pulls / spread[:, None], 1e-4)
    close(found.backtest.pnl[-1], HELD @ x[-4:].sum(0))


def test_a_smooth_tail_is_unbiased_within_its_sample_and_beyond():
    law, chances = stats.t(5), np.array([0.3, 0.025, 0.002, 0.0005])
    sample = law.rvs((600, 1000), random_state=0)
    tail, truth = SmoothTail.of(sample), law.isf(chances)
    close(
        tail.quantiles(chances)[0, :2], stats.mstats.hdquantiles(sample[0], 1 - chances[:2]), 1e-6
    )
    close(tail.quantiles(chances).mean(0), truth, 0.05)
    close(
        [tail.shortfall(p).mean() for p in chances],
        (5 + truth**2) / 4 * law.pdf(truth) / chances,
        0.08,
    )
    assert (np.diff(tail.quantiles(np.geomspace(0.5, 1e-5, 50))) > 0).all()


def test_the_recommended_forecast_follows_the_true_one():
    x, size = clustered(2500, 6)
    found = jtail.forecast(prices_of(x), np.eye(6), level=0.975, days=500, pnl="linear").backtest
    t = stats.t.ppf(0.975, 6)
    truth = size[-500:] * (4 / 6) ** 0.5
    for own, factor in (found.var, t), (found.es, (6 + t * t) / 5 * stats.t.pdf(t, 6) / 0.025):
        errors = np.log(own[..., 0] / (factor * truth))
        assert abs(errors.mean()) < 0.06  # three standard errors, for six series
        assert errors.std() < 0.3 * np.log(truth).std()
    depth = np.maximum(1 - stats.t.cdf(x[-500:] / truth, 6) / 0.025, 0)
    close(found.depth.mean(), depth.mean(), 0.15)
    assert (found.depth > 0).sum() == pytest.approx(found.hits.sum(), abs=3)


def test_several_days_follow_paths_that_compound():
    x = 0.02 * stats.norm.ppf((np.random.default_rng(0).permutation(2000) + 0.5) / 2000)[:, None]
    found = jtail.forecast(prices_of(x), [[1], [-1]], horizon=10, days=0)
    one = jtail.forecast(prices_of(x), [[1], [-1]], days=0)
    ends = np.log1p([-1, 1] * found.var[:, 0]) / np.log1p([-1, 1] * one.var[:, 0])
    close(ends, 10**0.5, 0.06)


def test_parts_of_the_recommended_forecast_are_todays():
    x = 0.01 * np.random.default_rng(0).normal(size=(1000, 2))
    x[-30:, 0] *= 4
    found = jtail.forecast(prices_of(x), [1, 1], days=0)
    close(found.contributions.var.sum(-1), found.var)
    close(found.contributions.es.sum(-1), found.es)
    close(found.contributions.es[0, 0] / found.es[0], [16 / 17, 1 / 17], 0, 0.12)


def untidy(three):
    gappy = three.copy()
    gappy.iloc[:600, 2] = gappy.iloc[5::37, 1] = np.nan
    return gappy


@pytest.mark.parametrize(
    "model", [*MODELS, NORMAL | {"volatility": "ewma", "correlation": "dcc"}], ids=str
)
def test_a_day_of_the_backtest_is_the_forecast_of_the_day_before(three, model):
    """Across a change of window, between fits, and with gaps; so no later price can matter."""
    gappy, options = untidy(three), {"units": HELD, "level": LEVELS, "model": model}
    test = jtail.forecast(gappy, days=60, **options).backtest
    for back in (1, 57):
        alone = jtail.forecast(gappy[:-back], days=0, **options)
        close(
            [alone.var, alone.es],
            [test.var[-back], test.es[-back]],
            1e-6 if model in MODELS else 0.06,
        )
        assert alone.window == test.length[-back]
    gappy.iloc[-20] *= [1.05, 0.97, 1.02]
    moved = jtail.forecast(gappy, days=60, **options).backtest
    np.testing.assert_array_equal(moved.var[:-19], test.var[:-19])
    assert (moved.var[-19] != test.var[-19]).any()


def test_gaps_cut_no_history(three):
    whole, found = (jtail.forecast(own, HELD, days=300) for own in (three, untidy(three)))
    assert (found.window, len(found.backtest.dates)) == (750, 300)
    close(found.var, whole.var, 0.1)
    assert "kept over holidays" in repr(found)
    assert "where 'JPY' had no prices" in repr(found)
    with pytest.raises(ValueError, match="fewer than 10 returns of 'JPY'"):
        jtail.forecast(untidy(three)[:605])
    with pytest.warns(JtailWarning, match="came late, with as few as 39 returns"):
        jtail.forecast(untidy(three)[:640], days=0)
    with pytest.warns(JtailWarning, match="'JPY' stood still for as many as 551 of the last 750"):
        jtail.forecast(untidy(three).bfill(), days=0)
    with pytest.warns(JtailWarning, match="'USD' stop early"):
        jtail.forecast(three.assign(USD=three["USD"][:-30]), days=0)


@pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
@pytest.mark.parametrize("model", ["recommended", "filtered"])
def test_stale_prices_get_a_forecast_that_holds(model):
    fresh = np.random.default_rng(1).random((1501, 2)) > 0.4
    stale = pd.DataFrame(prices_of(clustered(1500, 2)[0])).where(fresh).ffill().bfill()
    found = jtail.forecast(stale, level=0.975, model=model, days=750)
    assert np.isfinite(found.backtest.var).all()
    assert found.backtest.kupiec.p_value > 0.01
    assert 0.3 < found.var / np.median(found.backtest.var) < 3


def test_units_of_money_and_nothing_held(three):
    found = jtail.forecast(three, [HELD[0], 1e-9 * HELD[0], 0 * HELD[0]], days=0)
    close(found.var[:, 0], found.var[0] * [1, 1e-9, 0], 1e-6)
    close(found.contributions.es[2], 0)


def test_a_short_history_says_what_it_allows(three):
    found = jtail.forecast(three[:121])
    assert "on the last 100 of 120 returns" in repr(found)
    assert set(found.backtest.length) == {50, 75, 100}
    assert "too short for a backtest" in repr(jtail.forecast(three[:51]))
    with pytest.raises(ValueError, match="window of 50 returns needs at least 51"):
        jtail.forecast(three[:40])
    with pytest.raises(ValueError, match="model must be one of"):
        jtail.forecast(three, model="best")
    with pytest.raises(ValueError, match="model takes the keys"):
        jtail.forecast(three, model={"vol": "gjr"})
    with pytest.raises(ValueError, match="a forecast's method must be one of"):
        jtail.forecast(three, model={"method": "nuts"})


def command(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    printed = capsys.readouterr()
    return json.loads(printed.out, parse_constant=pytest.fail), printed.err


def test_the_command_reads_gaps_and_gives_the_librarys_answer(three, tmp_path, capsys):
    untidy(three).to_csv(file := tmp_path / "prices.csv")
    record, _ = command(capsys, "forecast", file, "--days", 100, "--plot", tmp_path / "var.png")
    found = jtail.forecast(untidy(three), days=100)
    close(record["var"], found.var, 1e-6)
    close(
        record["backtest"]["quantile_loss"],
        risk.quantile_loss(-found.backtest.pnl, found.backtest.var[..., 0])[:, None],
        1e-6,
    )
    assert (tmp_path / "var.png").stat().st_size
    assert main(["forecast", str(file), "--model", "historical", "--copula", "gumbel"]) == 2


def test_var_carries_a_model_on_and_points_to_forecast(three, tmp_path, capsys):
    three[:500].to_csv(old := tmp_path / "old.csv")
    three[:520].to_csv(new := tmp_path / "new.csv")
    flags = "--copula", "gaussian", "--margins", "normal"
    command(
        capsys, "fit", old, *flags, "--volatility", "ewma", "--save", saved := tmp_path / "m.json"
    )
    record, _ = command(capsys, "var", new, "--model", saved, "--update")
    returns = jtail.log_returns(three[:520])
    fit = jtail.fit(returns[:499], **NORMAL, volatility="ewma").update(returns[499:])
    close(record["var"], jtail.value_at_risk(fit).var, 1e-6)
    assert "`jtail forecast` follows" in command(capsys, "var", new, *flags)[1]
    assert "likely too high" in command(capsys, "var", "--demo", *flags, "--draws", 2000)[1]
    steady = 0.01 * np.random.default_rng(0).standard_t(5, (519, 3))
    (0 * three[:520] + prices_of(steady)).to_csv(new)
    assert "volatility" not in command(capsys, "var", new, *flags)[1]
