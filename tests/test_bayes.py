import sys

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jtail
from jtail import JtailWarning, risk

from support import CORR3, close, compilations


def test_posterior_and_predictive_var_of_a_conjugate_model():
    """Known scale and a normal prior on loc make the posterior and the predictive law normal."""
    x = np.random.default_rng(0).normal(size=(12, 2))
    priors = {"loc": dist.Normal(0, 10), "x0.loc": dist.Normal(1.0, 0.5)}
    fit = jtail.fit(
        x, "independence", "normal", "nuts", {"scale": 1}, priors=priors, chains=2, draws=2000
    )
    mean, deviation = (x[:, 0].sum() + 4) / 16, 0.25
    assert fit.posterior["x0.loc"].shape == (4000,)
    close([fit.params["x0.loc"], fit.stderr["x0.loc"]], [mean, deviation], 0, 0.02)
    close(fit.interval("x0.loc").high, mean + 1.96 * deviation, 0, 0.05)
    assert (fit.converged, fit.divergences, fit.stderr["x0.scale"]) == (True, 0, 0)
    assert "R-hat" in fit.summary()

    z = stats.norm.ppf(0.99)
    predictive, plain = (
        jtail.value_at_risk(model, [1, 0], draws=10**6, pnl="linear").var
        for model in (fit, fit.model)
    )
    close(predictive, z * np.hypot(1, deviation) - mean, 0, 0.025)
    close(plain, z - mean, 0, 0.025)
    close(risk.interval(fit, [1, 0], draws=10_000, pnl="linear").stderr, deviation, 0.15)

    with compilations() as compiled:
        renamed = {"a": x[:, 1], "b": 2 * x[:, 0]}
        priors = {"loc": dist.Normal(0, 1)}
        jtail.fit(
            renamed,
            "independence",
            "normal",
            "nuts",
            {"scale": 2},
            priors=priors,
            chains=2,
            draws=2000,
        )
    assert not compiled


def test_default_priors_do_not_depend_on_units_and_bad_runs_warn():
    x = stats.t(3).rvs(100, random_state=0)
    with pytest.warns(JtailWarning, match="effective number of draws is only|have not mixed"):
        small, large = (
            jtail.fit_margin(unit * x, method="nuts", chains=2, draws=150, warmup=100)
            for unit in (1e-6, 1e6)
        )
    for key, unit in [("df", 1), ("scale", 1e12)]:
        close(large.params[key], unit * small.params[key], 0.1)


@pytest.mark.filterwarnings("ignore:::arviz")
@pytest.mark.slow
def test_lkj_posterior_agrees_with_the_likelihood():
    u = stats.norm.cdf(np.random.default_rng(0).multivariate_normal(np.zeros(3), CORR3, 500))
    fit = jtail.fit_copula(
        u, "gaussian", "nuts", priors={"copula.corr": dist.LKJ(3, 1.0)}, chains=2, draws=800
    )
    best = jtail.fit_copula(u, "gaussian", "mle")
    close(fit.params["copula.corr"], best.params["copula.corr"], 0, 0.01)
    close(fit.stderr["copula.corr"], best.stderr["copula.corr"], 0.15, 1e-12)
    assert np.nanmax(fit.r_hat["copula.corr"]) < 1.01

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "arviz", None)
        with pytest.raises(ImportError, match=r"jtail\[arviz\]"):
            fit.to_arviz()
    converted = fit.to_arviz().posterior["copula.corr[x0, x2]"]
    close(converted, fit.posterior["copula.corr"][:, 0, 2].reshape(2, 800), 0)


@pytest.mark.exhaustive
def test_student_copula_learns_df(returns):
    u = jtail.dependence.pseudo_observations(returns[["USD", "GBP"]].iloc[-2000:])
    fit, best = (jtail.fit_copula(u, "student", method) for method in ("nuts", "mle"))
    assert fit.r_hat["copula.df"] < 1.01
    close(fit.params["copula.df"], best.params["copula.df"], 0, best.stderr["copula.df"] / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"nu": dist.Normal()}}, "priors names 'nu'"),
        ({"priors": {"loc": 3}}, "must be one NumPyro continuous law"),
        ({"priors": {"scale": dist.Uniform(-2, -1)}}, "no mass in the parameter's range"),
        ({"priors": {"loc": dist.Normal()}, "fixed": {"loc": 0}}, "loc is fixed"),
        ({"fixed": {"loc": 0, "scale": 1}}, "no free parameter"),
        ({"chains": 0}, "chains must be a whole number"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        jtail.fit_margin(np.arange(20.0), "normal", "nuts", **options)
