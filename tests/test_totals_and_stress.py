"""Totals of losses, users' own P&L, and stress tests."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jtail
from jtail import Joint, JtailWarning, copulas, margins, risk
from jtail.cli import main

from support import CORR3, KEY, close, shared

SLOW = pytest.mark.exhaustive
CLAIMS = Joint(copulas.Gaussian(0.5), [margins.LogNormal(0, 1), margins.LogNormal(0, 0.5)])
PAIR = Joint(copulas.Gaussian(0.6), [margins.Normal(0, 1), margins.Normal(0, 1)], ["a", "b"])
HEAVY = Joint(copulas.Gaussian(0.6), [margins.StudentT(3, 0, 0.1), margins.StudentT(3, 0, 0.1)])
MEANS, SPREADS, HELD = np.array([[0.001, 0, -0.002], [0.01, 0.02, 0.015], [3, -1, 2]])


def near(found, expected, error):
    assert (abs(np.subtract(found, expected)) < 4 * error).all(), (found, expected, error)


def test_a_sum_of_two_lognormal_losses():
    total = risk.aggregate(CLAIMS, [0.9, 0.995])
    near(total.var[1], 15.34595, total.var_stderr[1])
    near(total.es[1], 21.3461, total.es_stderr[1])
    near(total.mean, np.exp(0.5) + np.exp(0.125), total.mean_stderr)
    assert total.es_stderr[1] < 0.05
    close(total.contributions.sum(1), total.es)
    sigma, z = np.array([1, 0.5]), stats.norm.ppf(0.995)
    close(total.standalone_var[1], np.exp(sigma * z), 0.02)
    close(total.standalone_es[1], np.exp(sigma**2 / 2) * stats.norm.cdf(sigma - z) / 0.005, 0.01)
    close(total.es_benefit, total.standalone_es.sum(1) - total.es)
    assert total.to_frame().loc[(0.995, "(total)"), "var"] == total.var[1]
    with pytest.warns(JtailWarning, match="risk.aggregate"):
        jtail.value_at_risk(CLAIMS, [1, 1])


def test_the_allocation_of_normal_losses():
    model = Joint(PAIR.copula, [margins.Normal(1, 1), margins.Normal(0, 3)])
    covariances = np.array([1 + 1.8, 9 + 1.8])
    tail = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    expected = [1, 0] + covariances / covariances.sum() ** 0.5 * tail
    close(risk.aggregate(model, 0.99).contributions[0], expected, 0.01)


def test_very_heavy_tails():
    def total(*shapes, **options):
        model = Joint(copulas.Comonotone(2), [margins.GPD(0, 1, xi) for xi in shapes])
        return risk.aggregate(model, draws=200_000, **options)

    # Plain draws would miss a quarter of this ES.
    close(total(0.9, 0.9).es, 2 * (stats.genpareto.ppf(0.995, 0.9) + 1) / 0.1, 0.01)
    endless = total(1.0, 0.2)
    assert endless.es == endless.mean == endless.contributions[0, 0] == np.inf
    assert np.isfinite([endless.var[0], endless.contributions[0, 1]]).all()
    assert total(1.0, 0.2, loss=lambda x: jnp.minimum(x.sum(), 1e4)).es < 1e4
    assert total(0.6, 0.2, loss=lambda x: x[0] ** 2).es == np.inf
    with pytest.warns(JtailWarning, match="'x0' leaves this loss with no finite variance"):
        total(0.7, 0.2, loss=lambda x: x.max())


def test_layers_on_each_line():
    """A thin layer and a jump are charged to their own lines."""
    total = risk.aggregate(CLAIMS, 0.5, lambda x: jnp.clip(x[0] - 3, 0, 0.1) + (x[1] > 2), 200_000)
    means = integrate.quad(stats.lognorm(1).sf, 3, 3.1)[0], stats.lognorm(0.5).sf(2)
    near(total.mean, sum(means), total.mean_stderr)
    close(total.contributions[0], 2 * np.array(means), 0.03)


def test_a_function_that_restates_the_weights():
    weights = np.array([1.0, -0.3])
    for pnl, function in (("exact", jnp.expm1), ("linear", jnp.asarray)):
        own = {"pnl": lambda x, function=function: weights @ function(x)}
        found, expected = (
            risk.contributions(HEAVY, **options, level=0.9, draws=20_000, max_return=2)
            for options in (own, {"weights": weights, "pnl": pnl})
        )
        close([found.var, found.es], [expected.var, expected.es], 1e-3)


def test_only_exponential_growth_is_capped():
    def es(function, **options):
        return jtail.value_at_risk(HEAVY, pnl=function, draws=20_000, **options).es[0, 0]

    for side in (1, -1):
        with pytest.warns(JtailWarning, match="capped"):
            assert es(lambda x, side=side: -jnp.expm1(side * x[0])) <= 1
        assert es(lambda x, side=side: -jnp.expm1(side * x[0]), max_return=None) == np.inf
    q = stats.t.ppf(0.99, 3)
    close(es(lambda x: -10 * x[0]), stats.t.pdf(q, 3) * (3 + q * q) / 0.02, 0.15)
    assert (
        es(lambda x: -(x[0] ** 4))
        == es(lambda x: -jnp.exp(12 * x[0] - 9), max_return=None)
        == np.inf
    )
    # A sold bond of 30 years, on a yield in percent that moves by more than the cap.
    close(es(lambda x: 1 - (1 + x[0] / 100) ** -30), es(lambda x: 0.3 * x[0]), 0.2)


def test_the_slope_of_es_in_what_a_function_reads():
    def es(held):
        return risk.simulate(PAIR, None, KEY, 0.95, 20_000, pnl=lambda x: held * x[0]).es[0, 0]

    close(jax.jit(jax.grad(es))(3.0), stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05, 0.03)


@pytest.fixture(scope="module")
def yields():
    steps = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 400) / 20
    return pd.DataFrame(steps.cumsum(0), pd.bdate_range("2020", periods=400), ["2Y", "10Y"])


def bonds(changes, levels):
    years, face = np.array([2, 10]), np.array([-300, 100])
    return ((1 + (levels + changes) / 100) ** -years - (1 + levels / 100) ** -years) @ face


def test_bonds_on_yields_that_fall_below_zero(yields):
    options = {"differences": True, "model": "historical", "window": 200, "days": 30}
    found = jtail.forecast(yields, level=0.95, pnl=bonds, **options)
    levels, changes = yields.to_numpy(), np.diff(yields, axis=0)
    assert levels.min() < 0
    close(found.var, -np.sort(bonds(changes[-200:], levels[-1]))[10])
    close(found.backtest.pnl[:, 0], bonds(changes[-30:], levels[-31:-1]))
    close(found.backtest.var[0], -np.sort(bonds(changes[-230:-30], levels[-31]))[10])
    close(found.contributions.es.sum(), found.es.sum())
    with pytest.raises(ValueError, match=r"non-positive price.*differences"):
        jtail.forecast(yields)


@pytest.mark.parametrize("model", ["recommended", "riskmetrics"])
def test_own_return_methods_take_a_function(yields, model):
    weights, options = np.array([5.0, -8]), {"differences": True, "model": model, "days": 20}
    found = jtail.forecast(yields[:200], pnl=lambda x: weights @ x, **options)
    expected = jtail.forecast(yields[:200], units=weights, **options)
    close(found.backtest.var, expected.backtest.var)
    close(found.contributions.es, expected.contributions.es)


def test_differences_beside_log_returns(yields):
    table = yields.assign(FX=np.exp(yields["2Y"][::-1].to_numpy() / 10))[["10Y", "FX"]]
    options = {"differences": ["10Y"], "model": "riskmetrics"}
    test = jtail.backtest(table, pnl=lambda x: x[0] + jnp.expm1(x[1]), **options)
    close(test.pnl[:, 0], (table["10Y"].diff() + table["FX"].pct_change())[251:], 1e-9, 1e-14)
    with pytest.raises(ValueError, match="give a pnl function"):
        jtail.backtest(table, **options)


def test_covar_at_a_value_and_beyond_it():
    q = stats.norm.ppf(0.05)
    at, beyond = (risk.stress(PAIR, [0, 1], {"a": own}, pnl="linear") for own in (q, (None, q)))
    near(at.var, 2.847990, at.var_stderr)
    near(beyond.var, 3.189334, beyond.var_stderr)
    close([at.probability, beyond.probability], [0, 0.05])
    close(beyond.mean, -stats.norm.pdf(q) / 0.05 * np.array([1, 0.6]), 0.01)
    far = risk.stress(PAIR, None, {"a": (None, -30)}, pnl=lambda x: x[1])
    close(far.probability, stats.norm.cdf(-30))
    near(far.var, 0.6 * 30.033 + 0.8 * stats.norm.ppf(0.99), far.var_stderr)


def test_a_rare_pair_of_conditions():
    def both(function):
        return integrate.quad(lambda a: stats.norm.pdf(a) * function(a), -12, -4, epsabs=0)[0]

    chance = both(lambda a: stats.norm.cdf(-4.1, 0.6 * a, 0.8))
    found = risk.stress(PAIR, [1, 0], {"a": (None, -4), "b": (None, -4.1)}, pnl="linear")
    assert 5e-7 < chance < 2e-6
    close(found.probability, chance, 0.01)
    near(found.probability, chance, found.probability_stderr)
    close(found.mean[0], both(lambda a: a * stats.norm.cdf(-4.1, 0.6 * a, 0.8)) / chance, 1e-3)
    beyond = both(lambda a: (a < -found.var[0, 0]) * stats.norm.cdf(-4.1, 0.6 * a, 0.8))
    close(beyond / chance, 0.01, 0.15)


@pytest.mark.parametrize(
    "copula",
    [
        copulas.Rotated(copulas.Clayton(1.5, 3), 180),
        pytest.param(copulas.Comonotone(3), marks=SLOW),
        pytest.param(copulas.StudentT(CORR3, 3), marks=SLOW),
        pytest.param(copulas.Logistic(CORR3), marks=SLOW),
        pytest.param(copulas.Gumbel(1.5, 3), marks=SLOW),
        pytest.param(copulas.Frank(3, 3), marks=SLOW),
        pytest.param(copulas.Independence(3), marks=SLOW),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_mild_condition_counts_the_draws(copula):
    model = Joint(copula, margins.ZeroInflated(margins.Normal(), 0.2))
    found = risk.stress(model, HELD, {2: (None, 0), 1: 0}, 0.9, "linear", draws=40_000)
    x = np.asarray(model.sample(KEY, (200_000,)))
    x = x[(x[:, 2] <= 0) & (x[:, 1] == 0)]
    close(found.probability, len(x) / 200_000, 0.04)
    close([*found.mean, found.var[0, 0]], [*x.mean(0), np.quantile(-x @ HELD, 0.9)], 0.03, 0.03)


@SLOW
def test_values_under_a_multivariate_t_law():
    model = Joint(copulas.StudentT(CORR3, 4), margins.StudentT(4))
    found = risk.stress(model, [0, 1, 0], {0: -20, 2: (5, None)}, pnl="linear")
    rest = CORR3[1:, 1:] - np.outer(CORR3[0, 1:], CORR3[0, 1:])
    law = stats.multivariate_t(-20 * CORR3[0, 1:], rest * (4 + 400) / 5, 5)
    x = law.rvs(2_000_000, random_state=0)
    close(found.var, np.quantile(-x[x[:, 1] > 5, 0], 0.99), 0.02)


@pytest.mark.parametrize("df", [np.inf, pytest.param(4, marks=SLOW)])
@pytest.mark.parametrize("chance", [1e-2, 1e-6, 1e-20])
def test_reverse_stress_of_an_elliptical_law(df, chance):
    model = Joint(copulas.Gaussian(CORR3), margins.Normal(MEANS, SPREADS))
    if df < np.inf:
        model = Joint(copulas.StudentT(CORR3, df), margins.StudentT(df, MEANS, SPREADS))
    pull = CORR3 * np.outer(SPREADS, SPREADS) @ HELD
    loss = (HELD @ pull) ** 0.5 * stats.t.isf(chance, df) - HELD @ MEANS
    found = risk.reverse_stress(model, HELD, loss, "linear")
    close(found.scenario, MEANS - pull * (loss + HELD @ MEANS) / (HELD @ pull), 1e-4)
    close(found.probability, chance, 0.05)
    near(found.probability, chance, found.probability_stderr)
    close(found.parts.sum(), loss, 1e-5)


def test_a_loss_that_comes_in_several_ways():
    # A short straddle loses on both sides; the second series makes one side likelier.
    found = risk.reverse_stress(PAIR, None, 5, lambda x: -abs(x[0]) + 0.1 * x[1])
    sides = np.array([[1, -0.1], [-1, -0.1]])
    pulls = sides @ np.asarray(PAIR.copula.corr)
    variances = (pulls * sides).sum(1)
    close(found.probability, stats.norm.sf(5 / variances**0.5).sum(), 0.05)
    close(found.scenario, 5 * pulls[1] / variances[1], 1e-4)
    # An option far out of the money has no slope where ordinary draws lie.
    put = risk.reverse_stress(PAIR, None, 1, lambda x: -jnp.maximum(-4 - x[0], 0))
    close([put.probability, *put.scenario], [stats.norm.cdf(-5), -5, -3], 0.05)
    # All directions lose alike.
    alone = Joint(copulas.Gaussian(0.0), PAIR.margins, PAIR.names)
    close(risk.reverse_stress(alone, None, 28, lambda x: -x @ x).probability, np.exp(-14), 0.05)


@SLOW
def test_reverse_stress_of_claims_under_an_archimedean_copula():
    model = Joint(copulas.Gumbel(1.5, 3), [margins.LogNormal(), *[margins.Gamma(2.0)] * 2])
    total = risk.aggregate(model, 0.9999, draws=4_000_000)
    found = risk.reverse_stress(model, -np.ones(3), total.var[0], "linear")
    close(found.probability, 1e-4, 0.15)
    with jax.enable_x64(True):  # at a maximum on the plane, all slopes are alike
        close(np.ptp(jax.grad(model.log_prob)(found.scenario)), 0, 0, 1e-4)


def stressed(given, model=PAIR):
    return lambda: risk.stress(model, None, given, pnl="linear")


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (stressed({"x0": (None, -1)}, CLAIMS), "x0 <= -1 cannot happen"),
        (stressed({"x0": -1}, CLAIMS), "x0 = -1 cannot happen"),
        (stressed({"a": (2, 1)}), "cannot happen: its range runs from 2 down to 1"),
        (
            stressed({0: (1, 2), 1: (-2, -1)}, PAIR._with(copula=copulas.Comonotone())),
            "cannot happen",
        ),
        (stressed({"c": 1}), "neither a position nor one of a, b"),
        (stressed({"a": (1, 2, 3)}), "a value, or a range"),
        (stressed(None), "given must be a dict"),
        (lambda: risk.reverse_stress(PAIR, [1, 2], 3), "cannot be reached: .* worth only 3"),
        (lambda: risk.reverse_stress(PAIR, None, 2, lambda x: jnp.tanh(x[0])), "reached.* is 1$"),
        (lambda: risk.reverse_stress(PAIR, None, 2, lambda x: jnp.log(x[0])), "gave NaN"),
        (lambda: risk.reverse_stress(PAIR, np.eye(2)), "one portfolio"),
        (lambda: risk.reverse_stress(Joint(PAIR.copula, margins.Poisson(1))), "no smooth density"),
        (lambda: jtail.value_at_risk(PAIR, pnl=lambda x: jnp.log(x[0])), "pnl gave NaN.* at a = -"),
        (lambda: jtail.value_at_risk(PAIR, pnl=lambda x: x), r"one number.*the shape \(2,\)"),
        (lambda: jtail.value_at_risk(PAIR, pnl=lambda x: np.exp(x).sum()), "use jax.numpy"),
        (lambda: jtail.value_at_risk(PAIR, [1, 1], pnl=jnp.sum), "leave out weights"),
        (lambda: jtail.value_at_risk(PAIR, pnl=bonds), "takes two arguments"),
        (lambda: risk.aggregate(CLAIMS, loss="sum"), "loss must be a function"),
    ],
)
def test_errors(run, message):
    with pytest.raises(ValueError, match=message):
        run()


def run(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.xdist_group("losses")
def test_the_aggregate_command(capsys, tmp_path):
    claims, path = risk.demo_claims(300), tmp_path / "claims.csv"
    claims.astype(float).to_csv(path, index=False)
    model = ["--margins", "lognormal", "--copula", "gaussian", "--draws", 100_000]
    plain = run(capsys, "aggregate", path, *model)
    assert plain["columns"] == ["loss", "expense"]
    assert any("left out as no losses: limit" in note for note in plain["notes"])
    model += ["--columns", "loss,expense", "--layer", "1e5,4e5"]
    flagged = run(capsys, "aggregate", path, *model, "--censored", "loss=censored")
    saved = tmp_path / "fit.json"
    limited = run(capsys, "aggregate", path, *model, "--limit", "loss=limit", "--save", saved)
    assert flagged["fit"]["params"] == limited["fit"]["params"]
    law = stats.CensoredData.right_censored(np.log(claims["loss"]), claims["censored"])
    close(limited["fit"]["params"]["loss.loc"], stats.norm.fit(law)[0], 1e-4)
    again = run(capsys, "aggregate", "--model", saved, "--draws", 100_000, "--layer", "1e5,4e5")
    assert again["mean"] == limited["mean"] < 0.5 * plain["mean"]


def test_the_stress_command_on_differences(capsys, tmp_path, yields):
    yields.to_csv(path := tmp_path / "yields.csv")
    model = ["--differences", "--copula", "gaussian", "--margins", "normal", "--weights", "0,-100"]
    changes = np.diff(yields, axis=0)
    law = stats.norm(*stats.norm.fit(changes[:, 1]))
    given = run(capsys, "stress", path, *model, "--given", "10Y=0.1:")
    close(given["probability"], law.sf(0.1))
    close(given["var"], 100 * law.isf(0.01 * law.sf(0.1)), 0.01)
    reverse = run(capsys, "stress", path, *model, "--loss", 20)
    close([reverse["scenario"][1], reverse["probability"]], [0.2, law.sf(0.2)], 0.03)


def test_the_extremes_command_takes_a_flood_family(capsys):
    path = shared("portpirie.csv")
    options = "--family", "generalisedlogistic", "--method", "lmoments"
    [found] = run(capsys, "extremes", path, *options)["series"].values()
    close(found["params"]["xi"], stats.lmoment(pd.read_csv(path).iloc[:, -1], 3))
    assert found["return_levels"]["low"][2] < found["return_levels"]["level"][2]
