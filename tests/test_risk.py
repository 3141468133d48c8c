import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions as dist
from scipy import integrate, stats

import jtail
from jtail import Joint, JtailWarning, copulas, margins, risk
from jtail.risk import _quantiles

from support import CORR3, KEY, close

LOC, SCALE = np.array([0.001, 0, -0.002]), np.array([0.01, 0.02, 0.015])
COVARIANCE = CORR3 * np.outer(SCALE, SCALE)
NORMAL = Joint(copulas.Gaussian(CORR3), margins.Normal(LOC, SCALE), ["a", "b", "c"])
WEIGHTS, LEVELS = np.array([[1, 1, 1], [100, -50, 20]]), np.array([0.95, 0.999])


def normal_measures():
    deviation, z = (
        np.sqrt(np.diag(WEIGHTS @ COVARIANCE @ WEIGHTS.T))[:, None],
        stats.norm.ppf(LEVELS),
    )
    mean = (WEIGHTS @ LOC)[:, None]
    return deviation * z - mean, deviation * stats.norm.pdf(z) / (1 - LEVELS) - mean


def heavy(df, scale=0.01):
    return Joint(copulas.Independence(2), [margins.StudentT(df, 0, scale), margins.Normal(0, 0.01)])


def test_normal_portfolios_and_the_stated_errors():
    runs = [
        jtail.value_at_risk(NORMAL, WEIGHTS, LEVELS, 45_678, seed, pnl="linear")
        for seed in range(100)
    ]
    for field, expected in zip(("var", "es"), normal_measures(), strict=True):
        values = np.array([getattr(run, field) for run in runs])
        assert (np.abs(values.mean(0) - expected) < 0.5 * values.std(0)).all()
        close(np.mean([getattr(run, f"{field}_stderr") for run in runs], 0), values.std(0), 0.25)
    assert runs[0].to_frame().shape == (4, 5)


def test_exact_pnl_of_a_lognormal_position_and_weights_by_name():
    found = jtail.value_at_risk(NORMAL, {"b": 1000}, 0.99, 10**6)
    z = stats.norm.ppf(0.01)
    close(found.var, -1000 * np.expm1(0.02 * z), 0.006)
    close(found.es, 1000 * (1 - np.exp(0.0002) * stats.norm.cdf(z - 0.02) / 0.01), 0.006)
    shuffled = pd.Series({"c": 0, "b": 1000, "a": 0})
    close(jtail.value_at_risk(NORMAL, shuffled, 0.99, 10**6).var, found.var, 0)


def test_portfolios_share_their_draws_and_the_device_route_agrees(monkeypatch):
    many = np.outer(np.arange(1, 301), [1, -2, 1])
    found = jtail.value_at_risk(NORMAL, many, LEVELS, 12_000)
    close(found.es, np.outer(np.arange(1, 301), found.es[0]), 1e-12)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    close(jtail.value_at_risk(NORMAL, many[0], LEVELS, 12_000).es, found.es[:1], 1e-12)


def test_short_franc_after_the_jump(returns):
    fit = jtail.fit_margin(returns["CHF"].loc[:"2015-06-30"].iloc[-250:])
    law, model = (
        stats.t(*fit.params.values()),
        Joint(copulas.Independence(2), [fit.model, margins.Normal()]),
    )
    with pytest.warns(JtailWarning, match="capped at max_return"):
        runs = [jtail.value_at_risk(model, [-1, 0], draws=10**6, seed=seed) for seed in range(3)]
    capped = law.sf(np.log(2))
    es = (capped + integrate.quad(lambda p: np.expm1(law.isf(p)), capped, 0.01)[0]) / 0.01
    for run in runs:
        close(run.es, es, 0.05)
        close(run.capped_share, capped / 0.01 / es, 0.1)

    uncapped = jtail.value_at_risk(model, [[-1, 0], [1, 0], [0, -1]], max_return=None)
    assert np.isinf(uncapped.es[:, 0]).tolist() == [True, False, False]
    assert np.isfinite(uncapped.var).all()


def test_linear_pnl_has_no_es_without_a_mean():
    weights = [[-1, 0], [1, 0], [0, 1]]
    assert np.isinf(jtail.value_at_risk(heavy(1.0), weights, pnl="linear").es[:, 0]).tolist() == [
        True,
        True,
        False,
    ]
    found = jtail.value_at_risk(heavy(1.8), weights, pnl="linear")
    assert np.isfinite(found.es).all()
    assert np.isinf(found.es_stderr[0, 0])
    cauchy = Joint(copulas.Independence(2), [dist.Cauchy(0.0, 0.01), dist.Logistic(0.0, 0.01)])
    assert np.isinf(jtail.value_at_risk(cauchy, weights, pnl="linear").es[:, 0]).tolist() == [
        True,
        True,
        False,
    ]


def test_contributions_of_a_normal_portfolio():
    found = risk.contributions(NORMAL, WEIGHTS, LEVELS, 400_000, pnl="linear")
    total = jtail.value_at_risk(NORMAL, WEIGHTS, LEVELS, 400_000, pnl="linear")
    shares = WEIGHTS * (WEIGHTS @ COVARIANCE) / np.diag(WEIGHTS @ COVARIANCE @ WEIGHTS.T)[:, None]
    for field, expected in zip(("var", "es"), normal_measures(), strict=True):
        parts = getattr(found, field)
        close(parts.sum(-1), getattr(total, field))
        exact = (
            shares[:, None] * (expected + (WEIGHTS @ LOC)[:, None])[..., None]
            - (WEIGHTS * LOC)[:, None]
        )
        close(parts / expected[..., None], exact / expected[..., None], 0, 0.05)


def test_simulated_es_is_differentiable_in_a_parameter():
    def es(rho):
        return risk.simulate(
            Joint(copulas.Gaussian(rho), margins.Normal()), [1, 1], KEY, 0.95, pnl="linear"
        ).es[0, 0]

    factor = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    close(jax.jit(jax.value_and_grad(es))(0.5), [factor * 3**0.5, factor / 3**0.5], 0.03)


def test_historical_known_answer():
    found = risk.historical(np.arange(1, 11), 0.75)
    close([found.var, found.es], [[[8]], [[9.2]]])
    with pytest.warns(JtailWarning, match="too few for the 99% level"):
        risk.historical(np.arange(1, 11), 0.99)


@given(st.integers(0, 1000), st.sampled_from([20, 100, 300]), st.integers(50, 95))
def test_historical_integrates_the_quantile_function(seed, count, percent):
    losses = np.round(np.random.default_rng(seed).normal(size=(count, 2)), 1)
    steps = np.repeat(np.sort(losses, 0), 100, 0)
    found = risk.historical(losses, percent / 100)
    close(found.var[:, 0], steps[count * percent - 1], 0)
    close(found.es[:, 0], steps[count * percent :].mean(0), 1e-12, 1e-12)


def test_variance_covariance_and_the_square_root_of_time(returns):
    weights = np.arange(8) - 2
    found = risk.variance_covariance(returns, weights, 0.99, horizon=10)
    deviation = np.sqrt(10 * weights @ returns.cov() @ weights)
    close([found.var.item(), found.es.item()], [2.3263478740 * deviation, 2.6652142203 * deviation])


def test_coverage_tests_known_answers():
    hits = np.zeros(250, bool)
    close(
        [risk.kupiec(hits, 0.99).statistic, risk.kupiec(hits, 0.99).p_value],
        [5.025168, 0.024982],
        0,
        1e-6,
    )
    assert not risk.christoffersen(hits).informative
    assert np.isnan(risk.christoffersen(hits).p_value)
    hits[[50, 120, 200]] = True
    tests = risk.kupiec(hits, 0.99), risk.christoffersen(hits)
    close(
        [(test.statistic, test.p_value) for test in tests],
        [(0.094940, 0.757988), (0.073173, 0.786772)],
        0,
        1e-6,
    )
    close(risk.conditional_coverage(hits).p_value, stats.chi2.sf(0.094940 + 0.073173, 2), 1e-6)


def test_basel_zones():
    hits = np.arange(250)[:, None] < [0, 4, 5, 9, 10]
    assert risk.traffic_light(hits).zone.tolist() == ["green", "green", "yellow", "yellow", "red"]
    assert risk.traffic_light(np.r_[np.ones(50), np.zeros(250)]).zone == "green"
    assert risk.traffic_light(np.zeros(4)).zone == "green"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.01}, "confidence level.*Did you mean 0.99"),
        ({"level": 99}, "Did you mean 0.99"),
        (
            {"weights": [1, 2]},
            r"wrong length: a portfolio needs 3 values, one for each column \(a, b, c\); got 2",
        ),
        ({"weights": [1, np.nan, 2]}, "finite"),
        ({"weights": {"d": 1}}, "name 'd' but the columns are a, b, c"),
        ({"draws": 50}, "too few draws"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"pnl": "log"}, "pnl must be one of"),
        ({"max_return": -1}, "max_return must be a positive"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jtail.value_at_risk(NORMAL, **options)


@pytest.mark.parametrize("pattern", ["plain", "gains", "tied", "in step"])
def test_the_largest_of_many_losses_are_found_whatever_their_order(pattern):
    """A sample of every sixteenth loss sets a bar, which such losses could mislead."""
    losses = np.random.default_rng(0).normal(size=(3, 20_000)) - 9 * (pattern == "gains")
    losses = losses.round() if pattern == "tied" else losses
    losses[1, ::16] += 9 * (pattern == "in step")
    found, worst = risk.historical(losses.T, 0.99), np.sort(losses)[:, ::-1]
    close(found.var[:, 0], worst[:, 200], 0)
    close(found.es[:, 0], worst[:, :200].mean(1))


@pytest.mark.parametrize("sieve", [False, True])
def test_both_ways_to_select_the_largest_losses(sieve, monkeypatch):
    monkeypatch.setattr(_quantiles, "_sieve_pays", lambda: sieve)
    losses = np.random.default_rng(0).normal(size=(4, 10_000))
    losses[1] -= 10  # all of them gains
    losses[2] = losses[2].round()
    fooling = losses.copy()
    fooling[3, ::16] += 10  # just the values that set the sieve's bar
    for own in (losses, fooling):
        close(np.sort(_quantiles.largest(own.copy(), 300)), np.sort(own)[:, -300:], 0)
