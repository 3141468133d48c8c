"""Fits of the margins for losses and floods."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jtail
from jtail import JtailWarning, margins

from support import close, shared

pytestmark = pytest.mark.xdist_group("losses")
SLOW = pytest.mark.exhaustive
RNG = np.random.default_rng


def best_of(loglik, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 5000}
    found = optimize.minimize(lambda at: -loglik(*at), start, method="Nelder-Mead", options=options)
    return found.x, -found.fun


# By name: SciPy's law from our parameters, and the true ones.
LAWS = {
    "lognormal": (lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)), [1, 0.8]),
    "gamma": (lambda shape, rate: stats.gamma(shape, scale=1 / rate), [0.7, 2]),
    "weibull": (lambda scale, shape: stats.weibull_min(shape, scale=scale), [2, 0.7]),
    "burr": (lambda scale, c, d: stats.burr12(c, d, scale=scale), [2, 3, 0.6]),
    "beta": (stats.beta, [0.6, 4]),
    "pearson3": (lambda loc, scale, skew: stats.pearson3(skew, loc, scale), [5, 2, 0.7]),
    "generalisedlogistic": (lambda m, s, xi: stats.fisk(1 / xi, m - s / xi, s / xi), [5, 1, 0.2]),
}


@pytest.mark.parametrize(
    ("name", "censor"),
    [
        pytest.param(name, censor, marks=[SLOW] * (censor != (name in ("lognormal", "weibull"))))
        for name in LAWS
        for censor in (False, True)
    ],
)
def test_the_maximum_in_any_units(name, censor):
    law, truth = LAWS[name]
    x = law(*truth).rvs(300, random_state=0)
    limit = np.quantile(x, 0.8) if censor else np.inf
    seen, censored = np.minimum(x, limit), x >= limit

    def loglik(*at):
        return np.where(censored, law(*at).logsf(seen), law(*at).logpdf(seen)).sum()

    expected, top = best_of(loglik, truth)
    fit = jtail.fit_margin(seen, name, censored=censored)
    close([*fit.params.values(), fit.loglik], [*expected, top], 1e-5)
    for unit in (1e-100, 1e100) * (name != "beta"):
        moved = jtail.fit_margin(unit * seen, name, censored=censored)
        close(moved.loglik + (~censored).sum() * np.log(unit), top)
        close(moved.return_level(100) / unit, law(*expected).ppf(0.99), 1e-5)


@SLOW
@pytest.mark.filterwarnings("ignore:.* draws diverged")
@pytest.mark.parametrize("name", [*LAWS, "logpearson3"])
def test_every_method_finds_the_same_law(name):
    law, truth = LAWS[name.removeprefix("log") if "pearson" in name else name]
    z = RNG(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 600)
    x = law(*truth).ppf(stats.norm.cdf(z))
    x = np.exp(x) if name == "logpearson3" else x
    for method in ("ifm", "mle", "pseudo", "tau", "nuts"):
        sampling = {"chains": 2, "draws": 400} if method == "nuts" else {}
        fit = jtail.fit(x, "gaussian", name, method, **sampling)
        frame = fit.to_frame()
        assert (abs(frame["estimate"] - [0.5, *truth, *truth]) < 3.5 * frame["stderr"]).all()
    # The end of Pearson's support moves with the parameters, and NUTS now and then steps over it.
    assert fit.divergences <= (3 if "pearson" in name else 0)
    traced = jtail.inference.estimate(x[:, 0], margins=name).params
    for key, value in jtail.fit_margin(x[:, 0], name).params.items():
        close(traced[key], value, 2e-2)


@pytest.mark.parametrize("moved", ["data", "marks"])
def test_marks_follow_their_rows_when_a_frame_is_sorted(moved):
    loss = pd.Series(stats.lognorm(1).rvs(300, random_state=0), name="loss")
    marks, loss = loss > 3, loss.clip(upper=3)
    order = loss.sort_values().index

    def fitted(x, marks):
        return list(jtail.fit_margin(x, "lognormal", censored={"loss": marks}).params.values())

    expected = fitted(loss.to_numpy(), marks.to_numpy())
    close(fitted(loss[order], marks) if moved == "data" else fitted(loss, marks[order]), expected)
    # An array has no labels, so it goes with the marks row by row.
    close(fitted(loss[order].to_numpy(), marks[order]), expected, 1e-6)


def test_weights_and_covariates_numbered_in_another_order_go_by_position_and_say_so():
    x = pd.Series(stats.gumbel_r(10).rvs(80, random_state=0)).sort_values()
    other = pd.Series(RNG(0).uniform(0.2, 1, 80), name="c")
    with pytest.warns(JtailWarning, match="the weights and the data have the same row numbers"):
        fit = jtail.fit_margin(x, "lognormal", weights=other)
    close(fit.params["loc"], np.average(np.log(x), weights=other), 1e-6)
    fit = jtail.fit_margin(x, "lognormal", weights=other.loc[x.index])
    close(fit.params["loc"], (np.log(x) * other).sum() / other.sum(), 1e-6)
    with pytest.warns(JtailWarning, match="covariates of loc and the data have the same row"):
        fit = jtail.extremes.fit_gev(x, loc_covariates=other)
    by_place = jtail.extremes.fit_gev(x, loc_covariates={"c": other.to_numpy()})
    close(fit.params["loc.c"], by_place.params["loc.c"])


def test_frees_and_valdez_as_if_uncensored():
    x = pd.read_csv(shared("loss_alae.csv"))[["loss", "alae"]]
    gamma = jtail.fit(x, "independence", "gamma").params
    close(list(gamma.values()), [0.506013, 1.22794e-5, 0.663002, 5.26687e-5], 5e-6)
    close(list(jtail.fit_margin(x["loss"], "lognormal").params.values()), [9.373454, 1.63756], 1e-6)
    close(list(jtail.fit_margin(x["loss"], "weibull").params.values()), [26490.9, 0.629352], 5e-6)


def test_losses_above_a_deductible(tmp_path):
    x = stats.lognorm(1).rvs(900, random_state=1)
    x = np.r_[0.7, x[x > 0.7]]  # a value on the limit has a density too
    law = LAWS["lognormal"][0]
    expected, top = best_of(lambda *at: (law(*at).logpdf(x) - law(*at).logsf(0.7)).sum(), [0, 1])
    by_name = jtail.fit_margin(x, "truncated lognormal", fixed={"low": 0.7})
    by_instance = jtail.fit_margin(x, margins.Truncated(margins.LogNormal(), 0.7))
    by_name.save(tmp_path / "fit.json")
    for fit in (by_name, by_instance, jtail.load(tmp_path / "fit.json")):
        close([*fit.params.values(), fit.loglik], [0.7, *expected, top], 1e-5)
        assert fit.fixed == ("low",)
    assert list(jtail.inference.unconstrain(by_name.model)[0]) == ["loc", "scale"]
    with pytest.raises(ValueError, match="limit of its truncation"):
        jtail.fit(np.c_[x, x[::-1]], "gaussian", "truncated lognormal", fixed={"low": 0.7})


def test_a_value_on_the_end_of_a_gpd_is_named():
    x = np.r_[[[0, 1]], stats.genpareto(0.2).rvs((100, 2), random_state=0)]
    with pytest.warns(JtailWarning, match="'x0' has values on the very end"):
        jtail.fit(x, "gaussian", "gpd", fixed={"loc": 0})


def test_best_ranks_the_families_by_aic():
    x = stats.weibull_min(2.5).rvs(800, random_state=0)
    fit = jtail.fit_margin(x, "best")
    [ranking] = fit.ranking.values()
    assert isinstance(fit.model, margins.Weibull)
    assert list(ranking.values()) == sorted(ranking.values())
    close(ranking["gamma"], 4 - 2 * stats.gamma.logpdf(x, *stats.gamma.fit(x, floc=0)).sum(), 1e-8)
    close(ranking["weibull"], fit.aic)
    assert "AIC above the best" in repr(fit)


@SLOW
def test_best_suits_each_column(tmp_path):
    rng, n = RNG(0), 1500
    x = {
        "returns": rng.standard_t(3, n),
        "claims": rng.negative_binomial(2, 0.3, n),
        "rain": rng.gamma(0.6, 5, n) * (rng.uniform(size=n) < 0.4),
        "dollars": np.ceil(1e4 * rng.pareto(1.5, n)),
    }
    fit = jtail.fit(x, "independence", "best")
    fit.save(tmp_path / "fit.json")
    chosen = [next(iter(own)) for own in jtail.load(tmp_path / "fit.json").ranking.values()]
    assert chosen == ["student", "negativebinomial", "zeroinflated gamma", "gpd"]
    with pytest.raises(ValueError, match="chosen on all the rows at once"):
        jtail.backtest(jtail.demo_prices(), margins="best")


def l_moments(quantile):
    """The first two, and the L-skewness, by quadrature."""
    t = np.arange(-400, 401) / 100
    p = 1 / (1 + np.exp(-8 * t))
    values = quantile(p) * 8 * p * (1 - p) / 100
    second = values @ (2 * p - 1)
    return values.sum(), second, values @ (6 * p * p - 6 * p + 1) / second


@pytest.mark.parametrize("name", ["pearson3", "generalisedlogistic", "logpearson3"])
def test_the_fitted_law_has_the_samples_l_moments(name, tmp_path):
    law, truth = LAWS[name.removeprefix("log")]
    x = law(*truth).rvs(50, random_state=2)
    back = np.exp if name == "logpearson3" else np.asarray
    fit = jtail.fit_margin(back(x), name, "lmoments")
    fitted = law(*fit.params.values())
    close(l_moments(fitted.ppf), stats.lmoment(x, [1, 2, 3]), 1e-7)
    if name == "generalisedlogistic":
        close(fit.return_level([2, 100]), fitted.ppf([0.5, 0.99]))
        close(fit.return_period(fitted.ppf(0.99), per_year=4), 25)
        fit.save(tmp_path / "fit.json")
        found = jtail.load(tmp_path / "fit.json").return_level_interval(100)
        assert found.low < law(*truth).ppf(0.99) < found.high < 3 * found.estimate
        held = jtail.fit_margin(x, name, "lmoments", fixed={"xi": 0.1})
        close(l_moments(law(*held.params.values()).ppf)[:2], stats.lmoment(x, [1, 2]), 1e-7)


def test_the_profile_of_a_return_level():
    """At each end, the best lognormal law with that level is less likely by 1.92."""
    x = stats.lognorm(0.5).rvs(30, random_state=0)
    fit, z = jtail.fit_margin(x, "lognormal"), stats.norm.ppf(0.99)
    found = fit.return_level_interval(100)
    for end in (found.low, found.high):

        def loglik(scale, end=end):
            return stats.lognorm.logpdf(x, scale, scale=end / np.exp(z * scale)).sum()

        close(fit.loglik - best_of(loglik, [0.5])[1], stats.chi2.ppf(0.95, 1) / 2, 2e-3)


def test_l_moments_may_leave_data_outside_the_law():
    x = np.r_[-4, stats.expon.ppf(np.arange(1, 60) / 60) ** 1.5]
    with pytest.warns(JtailWarning, match="ends short of some of its data"):
        assert jtail.fit_margin(x, "pearson3", "lmoments").loglik == -np.inf


X = np.linspace(0.5, 9, 20)


@pytest.mark.parametrize(
    ("x", "margin", "options", "message"),
    [
        (np.r_[X, 0], "gamma", {}, 'value 0 in row 20; .*positive.*"zeroinflated gamma"'),
        (np.r_[X, -2], "lognormal", {}, "value -2 in row 20; the lognormal .* only positive"),
        (
            np.r_[X, -2],
            "zeroinflated weibull",
            {},
            "value -2 .* weibull margin takes only positive",
        ),
        (X, "gpd", {"fixed": {"loc": 1}}, "no values below its loc of 1"),
        (X, "poisson", {}, "value 0.5 in row 0.* only counts"),
        (X, "beta", {}, "strictly between 0 and 1"),
        (X, "truncated gamma", {"fixed": {"high": 5}}, r"truncated to \[-inf, 5\]"),
        (X, "truncated gamma", {}, "needs its limits"),
        (X, "truncated", {}, "name the family within it"),
        (X, "gamma", {"censored": X > 0}, "'x0' is all censored"),
        (X, "gamma", {"censored": X}, "holds True where"),
        (X, "gamma", {"censored": X[1:] > 5}, "19 rows"),
        (X, "gamma", {"method": "lmoments"}, "fits the gev, generalisedlogistic"),
        (X, "pearson3", {"method": "lmoments", "censored": X > 8}, "neither weights nor censored"),
    ],
)
def test_errors(x, margin, options, message):
    with pytest.raises(ValueError, match=message):
        jtail.fit_margin(x, margin, **options)
