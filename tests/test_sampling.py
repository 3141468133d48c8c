"""Sobol' points and importance sampling: right, with true errors, and better than plain draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jtail
from jtail import Joint, copulas, margins, risk
from jtail.cli import main
from jtail.risk import _draws, _weighted
from jtail.special import _supply
from jtail.special._sobol import sobol

from support import CORR3, KEY, close

NORMAL = Joint(copulas.Gaussian(CORR3), margins.Normal(0, 0.01))
STUDENT = Joint(copulas.StudentT(CORR3, 4.0), margins.StudentT(4.0, 0, 0.01))
DRAWS, SEEDS = 10_000, 50


def by_law(law, size, levels):
    """VaR and ES as [measure, portfolio, level], of a loss that is size[portfolio] times `law`."""
    var = law.ppf(levels)
    es = [law.expect(lb=own, conditional=True) for own in var]
    return np.reshape(size, (-1, 1)) * np.array([var, es])[:, None]


def spreads(weights):
    return 0.01 * np.sqrt(np.vecdot(weights @ CORR3, weights))


def over_seeds(model, weights=None, level=0.99, **options):
    """The estimates and their stated errors, each as [seed, measure, portfolio, level]."""
    runs = [jtail.value_at_risk(model, weights, level, DRAWS, s, **options) for s in range(SEEDS)]
    fields = np.array([[own.var, own.es, own.var_stderr, own.es_stderr] for own in runs])
    return fields[:, :2], fields[:, 2:]


def assert_right_with_true_errors(found, errors, expected):
    spread = found.std(0, ddof=1)
    assert (abs(found.mean(0) - expected) < 0.6 * spread).all()
    ratios = spread / np.sqrt((errors**2).mean(0))
    assert 0.6 < ratios.min() <= ratios.max() < 1.45
    assert (abs(found - expected) < 2.13 * errors).mean() > 0.88  # 95% for 16 replicates


@pytest.mark.usefixtures("x64")
def test_each_replicate_of_sobol_points_is_a_net():
    u = np.asarray(jax.jit(lambda: sobol(KEY, 40, jnp.array(4096), 4096))()).reshape(40, 256, 16)
    assert (np.sort(np.floor(256 * u), 1) == np.arange(256)[:, None]).all()
    for rows in (2, 16, 64):  # any box of area 1 / 256 in the first two coordinates holds one point
        boxes = np.floor(rows * u[0]) * (256 // rows) + np.floor(256 // rows * u[1])
        assert (np.sort(boxes, 0) == np.arange(256)[:, None]).all()
    assert stats.kstest(u[:, 0].ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(u[:8].reshape(8, -1)) - np.eye(8)).max() < 0.01


@pytest.mark.parametrize(("df", "error"), [(0.25, 1e-3), (1, 1e-5), (4, 2e-9), (300, 1e-11)])
def test_the_table_of_chi_squared(df, error):
    w, law = np.linspace(-8.2, 8.2, 101), stats.chi2(df)
    found = np.polyval(_supply.chi_squared_table(np.array(df))[::-1], w / _supply.FARTHEST)
    expected = np.where(w < 0, law.ppf(stats.norm.cdf(w)), law.isf(stats.norm.sf(w)))
    close(found, np.log(expected), 0, error)


def test_weighted_measures_equal_their_definition():
    rng, levels = np.random.default_rng(0), np.array([0.9, 0.5, 0.97])
    losses, weights = (
        rng.normal(size=(1, 2, 999)).round(1) - [[0], [5]],
        rng.gamma(1, size=(1, 999)),
    )
    for keep in (700, 999):
        tail = _weighted.Tail.of(losses, weights, keep)
        found, _ = _weighted.measure_tail(tail, levels, 999, False, np.array([2.0, -9]))
        for p, own in enumerate(losses[0]):
            above = (own > own[:, None]) @ weights[0] / 999
            var = np.array([own[above <= 1 - level].min() for level in levels])
            close(found.var[p], var)
            close(
                found.es[p],
                var + np.maximum(own - var[:, None], 0) @ weights[0] / 999 / (1 - levels),
            )
        close(found.depth[0, 0], 1 - weights[0] @ (losses[0, 0] >= 2) / 99.9)
        assert not found.depth[1].any()


@pytest.mark.parametrize(("sampling", "gain"), [("sobol", 3), ("importance", 300), ("auto", 300)])
def test_one_portfolio_under_a_t_law(sampling, gain):
    weights = np.array([1.0, 2, 1])
    found, errors = over_seeds(STUDENT, weights, pnl="linear", sampling=sampling)
    assert_right_with_true_errors(found, errors, by_law(stats.t(4), spreads(weights), [0.99]))
    law, var = stats.t(4), stats.t(4).ppf(0.99)
    moments = [law.expect(lambda x, k=k: (x - var) ** k, lb=var) for k in (1, 2)]
    plain = (moments[1] - moments[0] ** 2) / DRAWS / 0.01**2 * spreads(weights) ** 2
    assert found[:, 1].var() < plain / gain


def test_many_hedged_portfolios_at_several_levels():
    weights, levels = np.random.default_rng(0).normal(size=(12, 3)), [0.999, 0.95]
    found, errors = over_seeds(NORMAL, weights, levels, pnl="linear")
    assert_right_with_true_errors(found, errors, by_law(stats.norm, spreads(weights), levels))
    plain = jtail.value_at_risk(NORMAL, weights, levels, DRAWS, pnl="linear", sampling="plain")
    assert (errors[:, 1].mean(0) < plain.es_stderr / 2).all()


@pytest.mark.slow
def test_a_sold_straddle_loses_on_both_sides():
    found, errors = over_seeds(NORMAL, pnl=lambda x: -jnp.abs(x[0] - x[1]))
    assert_right_with_true_errors(found, errors, by_law(stats.halfnorm, 0.01, [0.99]))


@pytest.mark.filterwarnings("ignore:ES rests on a few")
@pytest.mark.slow
def test_a_rare_loss_opposite_the_usual_one_is_not_lost():
    """Sold calls far out of the money, which a pilot seldom sees, make up a sixth of this ES."""

    def beyond(loss):
        return stats.norm.cdf(-loss) + stats.norm.sf((loss + 100 * 3.3) / 99)

    var = optimize.brentq(lambda loss: beyond(loss) - 0.01, 0, 9)
    es = var + integrate.quad(beyond, var, 400, points=[5, 50])[0] / 0.01
    found, errors = over_seeds(
        NORMAL, pnl=lambda x: 100 * (x[0] - 100 * jnp.maximum(x[0] - 0.033, 0))
    )
    assert_right_with_true_errors(found, errors, np.reshape([var, es], (2, 1, 1)))


@pytest.mark.slow
def test_auto_does_not_aim_at_a_bonds_pole():
    model = Joint(copulas.Independence(2), margins.StudentT(3.0, 0, 0.1))  # of yields, in percent

    def sold(x):
        return 1 - (1 + x[0] / 100) ** -30

    auto, even = (jtail.value_at_risk(model, pnl=sold, sampling=own) for own in ("auto", "sobol"))
    assert auto.es == even.es
    auto, aimed = (
        jtail.value_at_risk(model, pnl=lambda x: 0.3 * x[0], sampling=own)
        for own in ("auto", "importance")
    )
    assert auto.es == aimed.es


@pytest.mark.slow
def test_ten_days():
    found, errors = over_seeds(NORMAL, np.ones(3), horizon=10, pnl="linear")
    size = spreads(np.ones(3)) * 10**0.5
    assert_right_with_true_errors(found, errors, by_law(stats.norm, size, [0.99]))


@pytest.mark.slow
def test_a_mixture_of_models():
    scales = np.array([0.01, 0.03])
    model = Joint(copulas.Independence(2), [margins.Normal(0, scales), margins.Normal()])
    var = optimize.brentq(lambda loss: stats.norm.sf(loss / scales).mean() - 0.01, 0, 1)
    es = (scales * stats.norm.pdf(var / scales)).mean() / 0.01
    found, errors = over_seeds(model, [1, 0], pnl="linear")
    assert_right_with_true_errors(found, errors, np.reshape([var, es], (2, 1, 1)))
    assert found[:, 1].std() < 0.005 * es


def test_runs_are_pooled(monkeypatch):
    runs = _draws.Draws.runs
    monkeypatch.setattr(_draws.Draws, "runs", lambda self, longest=5200: runs(self, longest))
    found, errors = over_seeds(NORMAL, np.ones(3), pnl="linear")
    assert_right_with_true_errors(found, errors, by_law(stats.norm, spreads(np.ones(3)), [0.99]))
    for sampling in ("auto", "plain"):
        split = risk.contributions(NORMAL, draws=DRAWS, sampling=sampling)
        close(split.es.sum(-1), jtail.value_at_risk(NORMAL, draws=DRAWS, sampling=sampling).es)


def test_contributions_of_a_hedged_book():
    weights = np.array([3.0, -2, 1])
    found = risk.contributions(STUDENT, weights, pnl="linear")
    shares = weights * (CORR3 @ weights) / (weights @ CORR3 @ weights)
    var, es = by_law(stats.t(4), spreads(weights), [0.99]).ravel()
    close(found.es[0, 0], es * shares, 0, 0.004 * es)
    close(found.var[0, 0], var * shares, 0, 0.03 * var)


def test_one_seed_is_smooth_in_the_weights():
    """So a difference of two calls is a slope, as it is with plain draws."""
    weights, step = np.array([3.0, -2, 1]), np.array([1e-4, 0, 0])
    ahead, behind = (
        jtail.value_at_risk(NORMAL, weights + own, pnl="linear") for own in (step, -step)
    )
    slope = 0.01**2 * (CORR3 @ weights)[0] / spreads(weights) * stats.norm.pdf(2.326348) / 0.01
    close((ahead.es - behind.es) / 2e-4, slope, 0.02)


@pytest.mark.slow
def test_the_errors_of_a_total():
    """Comonotone losses add up their quantiles."""
    laws = stats.lognorm(1), stats.lognorm(0.5)
    model = Joint(copulas.Comonotone(2), [margins.LogNormal(0, 1), margins.LogNormal(0, 0.5)])
    expected = sum(np.r_[by_law(law, 1, [0.995]).ravel(), law.mean()] for law in laws)
    runs = [risk.aggregate(model, draws=DRAWS, seed=seed) for seed in range(SEEDS)]
    found = np.array([np.r_[own.var, own.es, own.mean] for own in runs])
    errors = np.array([np.r_[own.var_stderr, own.es_stderr, own.mean_stderr] for own in runs])
    assert_right_with_true_errors(found, errors, expected)
    close(runs[0].standalone_es[0], [by_law(law, 1, [0.995])[1, 0, 0] for law in laws], 0.01)


@pytest.mark.slow
def test_each_day_of_a_backtest_has_its_own_draws_and_a_true_error(prices):
    pair, weights = prices[["USD", "GBP"]].iloc[3000:3500], np.array([[1.0, 1], [1, -1]])
    test = jtail.backtest(pair, weights, None, "gaussian", "normal", fixed={"loc": 0}, pnl="linear")
    held = weights * np.c_[test.params["USD.scale"], test.params["GBP.scale"]][:, None]
    spread = np.sqrt(np.einsum("dpi,dij,dpj->dp", held, test.params["copula.corr"], held))
    misses = (test.var[..., 0] - spread * stats.norm.ppf(0.99)) / test.var_stderr[..., 0]
    close(misses.std(0), 1.05, 0.2)
    assert (abs(misses.mean(0)) < 0.3).all()
    assert abs(np.corrcoef(misses[1:, 0], misses[:-1, 0])[0, 1]) < 0.2
    assert (test.var_stderr < 0.005 * test.var).all()


@pytest.mark.slow
def test_losses_that_are_tied_or_constant():
    counts = Joint(copulas.Independence(2), [margins.Poisson(2.0), margins.Poisson(3.0)])
    total, law = risk.aggregate(counts, 0.99, draws=DRAWS), stats.poisson(5)
    assert (total.var, total.var_stderr) == (law.ppf(0.99), 0)
    close(total.es, 11 + law.expect(lambda k: np.maximum(k - 11, 0)) / 0.01, 0.005)
    layer = risk.aggregate(counts, 0.99, lambda x: jnp.minimum(x.sum(), 7), DRAWS)
    assert layer.var == layer.es == 7
    idle = jtail.value_at_risk(NORMAL, np.zeros(3), draws=DRAWS)
    assert not np.any([idle.var, idle.es, idle.var_stderr, idle.es_stderr])


@pytest.mark.slow
def test_auto_falls_back_to_plain_draws_and_a_named_way_says_why_not(returns):
    def fragile(x):
        return jnp.where(x[0] > -0.05, x[0], jnp.nan)

    rows = Joint(copulas.Empirical(returns.iloc[-200:, :2]), margins.Normal(0, 0.01))
    for model, options, cause in (
        (rows, {}, "Empirical copula draws by picking rows"),
        (NORMAL, {"horizon": 400}, "here it takes 1,200"),
    ):
        auto, plain = (
            jtail.value_at_risk(model, draws=DRAWS, sampling=own, **options)
            for own in ("auto", "plain")
        )
        assert auto.es == plain.es
        with pytest.raises(ValueError, match=cause):
            jtail.value_at_risk(model, draws=DRAWS, sampling="importance", **options)
    found = jtail.value_at_risk(NORMAL, draws=DRAWS, pnl=fragile)
    close(found.es, by_law(stats.norm, 0.01, [0.99])[1], 0.05)
    with pytest.raises(ValueError, match="pnl gave NaN"):
        jtail.value_at_risk(NORMAL, draws=DRAWS, pnl=fragile, sampling="importance")
    with pytest.raises(ValueError, match="sampling must be one of"):
        jtail.value_at_risk(NORMAL, sampling="qmc")


def test_the_flag(tmp_path, capsys):
    jtail.save(NORMAL, path := str(tmp_path / "model.json"))
    for sampling in ("plain", "sobol"):
        assert main(["var", "--model", path, "--sampling", sampling]) == 0
        assert repr(jtail.value_at_risk(NORMAL, sampling=sampling)) in capsys.readouterr().out
