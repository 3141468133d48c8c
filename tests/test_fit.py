"""Point estimates. Most data have 500 rows and two columns, so that they share compiled code."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import pyvinecopulib as pv
from scipy import optimize, special, stats

import jtail
from jtail import JtailWarning, copulas, dependence
from jtail.inference._optimiser import minimise

from families import Nelsen13
from support import KEY, close, compilations, dem_gbp_reference, random_correlation, shared


@pytest.fixture
def pair(returns):
    return returns[["USD", "GBP"]].iloc[-500:]


@pytest.fixture
def gaussian():
    return np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 500)


@pytest.mark.parametrize("traced", [False, True])
def test_optimiser_reports_each_problem_of_a_batch(x64, traced):
    xp = jax.numpy if traced else np

    def objective(x, shift):
        valley, off = x[:, 1] - x[:, 0] ** 2, x[:, 0] - shift
        return 10 * valley**2 + off**2, xp.stack([2 * off - 40 * valley * x[:, 0], 20 * valley], 1)

    def solve(shift):
        low, high = np.tile([-np.inf, -1], (4, 1)), np.tile([2, np.inf], (4, 1))
        return minimise(objective, shift, xp.zeros((4, 2)), low, high)

    x, _, converged = (jax.jit(solve) if traced else solve)(np.array([1.0, -1.5, 3, np.nan]))
    assert converged.tolist() == [True, True, True, False]
    close(x[:3], [[1, 1], [-1.5, 2.25], [2, 4]], 1e-6)


def test_margin_on_raw_returns(returns):
    fit = jtail.fit_margin(returns["CAD"], "student")
    assert list(fit.params) == ["df", "loc", "scale"]
    close(fit.params["df"], 4.4064, 1e-4)
    close(fit.loglik, 26926.904, 0, 1e-3)
    close([fit.aic, fit.bic], np.array([6, 3 * np.log(len(returns))]) - 2 * 26926.904, 1e-7)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("student", [0.43666, 3.8866]),
        ("gaussian", [0.42839]),
        ("gumbel", [1.39417]),
        ("frank", [2.86716]),
        ("clayton", [0.58947]),
        ("joe", [1.51308]),
    ],
)
def test_known_copula_fits_and_never_below_pyvinecopulib(returns, name, expected):
    u = dependence.pseudo_observations(returns[["USD", "GBP"]])
    fit = jtail.fit_copula(u, name)
    close([np.min(value) for value in fit.params.values()], expected, 1e-4)
    if name == "student":
        close(fit.loglik, 933.245, 0, 0.01)
    for turn in (0, 90, 180, 270) if name in ("gumbel", "clayton", "joe") else (0,):
        data = np.asfortranarray(np.where([turn == 90, turn == 270], 1 - u, u))
        peer = pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=turn)
        peer.fit(data, pv.FitControlsBicop(parametric_method="mle"))
        assert jtail.fit_copula(data, f"{name}{turn or ''}").loglik >= peer.loglik(data) - 1e-7


def test_haerdles_gumbel_parameter():
    returns = jtail.log_returns(jtail.read_table(shared("dem_gbp_1979_1994.csv")))
    fit, expected = (
        jtail.fit(returns, "gumbel", "normal", fixed={"loc": 0}),
        dem_gbp_reference()["static"],
    )
    close(fit.params["copula.theta"], expected["theta"], 1e-6)
    close([fit.params["DEM.scale"], fit.params["GBP.scale"]], expected["scale"])
    assert (fit.fixed, fit.n_params) == (("DEM.loc", "GBP.loc"), 3)


def test_eight_currencies_through_the_francs_jump(returns):
    """With normal margins the franc's cdf rounds to 1, and the Gaussian model has a closed form."""
    assert np.abs(stats.zscore(returns["CHF"])).max() > 38
    fit = jtail.fit(returns, "gaussian", "normal")
    close(fit.params["copula.corr"], returns.corr(), 0, 1e-6)
    close(
        fit.loglik,
        stats.multivariate_normal(returns.mean(), returns.cov(ddof=0)).logpdf(returns).sum(),
    )


def test_a_large_correlation_matrix():
    x = np.random.default_rng(0).multivariate_normal(np.zeros(20), random_correlation(20), 100)
    close(jtail.fit(x, "gaussian", "normal").params["copula.corr"], np.corrcoef(x.T), 0, 1e-6)


@pytest.mark.parametrize("unit", [1e-200, 100.0, 1e200])
def test_units_do_not_matter(pair, unit):
    plain, scaled = jtail.fit(pair), jtail.fit((pair + np.array([0, 0.5])) * [unit, 1])
    for key in ("copula.corr", "copula.df", "USD.df", "GBP.df", "GBP.scale"):
        close(scaled.params[key], plain.params[key], 1e-6)
    close(scaled.params["USD.scale"], unit * plain.params["USD.scale"], 1e-6)
    close(scaled.loglik, plain.loglik - 500 * np.log(unit))


def test_the_model_works_in_either_precision_and_the_result_is_frozen(pair):
    fit = jtail.fit(pair, fixed={"copula.df": 4, "loc": 0, "GBP.loc": 0.001})
    assert [fit.params[key] for key in ("copula.df", "USD.loc", "GBP.loc")] == [4, 0, 0.001]
    assert not jax.config.jax_enable_x64
    in_float32 = jax.jit(lambda x: fit.model.log_prob(x).sum())
    close(in_float32(pair.to_numpy()), fit.loglik, 1e-5)
    with jax.enable_x64(True):
        close(fit.model.log_prob(pair).sum(), fit.loglik, 1e-12)
    with pytest.raises(ValueError, match="read-only"):
        fit.params["copula.corr"][0, 1] = 0
    with pytest.raises(AttributeError):
        fit.loglik = 0
    assert "copula.corr[USD, GBP]" in repr(fit)


def test_every_kind_of_table_gives_one_fit_with_no_new_compilation(pair):
    expected = jtail.fit(pair).params["copula.df"]
    with compilations() as compiled:
        polars = pl.DataFrame(
            {"day": pair.index.to_numpy(), "a": pair["USD"].to_numpy(), "b": pair["GBP"].to_numpy()}
        )
        for table in (pair.to_numpy(), pair.to_numpy().tolist(), pair.astype("Float64"), polars):
            close(jtail.fit(table).params["copula.df"], expected, 0)
        jtail.fit(pair.iloc[40:])
    assert not compiled
    assert "x1.loc" in jtail.fit(pair.to_numpy()).params


def test_joint_maximum_against_scipy(pair):
    x = 100 * pair.to_numpy()

    def loglik(p):
        u = np.c_[stats.norm.cdf(x[:, 0], *p[1:3]), stats.laplace.cdf(x[:, 1], *p[3:5])]
        own = stats.norm.logpdf(x[:, 0], *p[1:3]) + stats.laplace.logpdf(x[:, 1], *p[3:5])
        return own.sum() + pv.Bicop(
            family=pv.BicopFamily.frank, parameters=np.array([[p[0]]])
        ).loglik(np.asfortranarray(u))

    ifm, mle = (
        jtail.fit(x, "frank", {"x1": "laplace", "x0": "normal"}, method)
        for method in ("ifm", "mle")
    )
    assert mle.converged
    close([ifm.loglik, mle.loglik], [loglik(list(fit.params.values())) for fit in (ifm, mle)])
    close(ifm.params["x1.loc"], np.median(x[:, 1]))
    best = optimize.minimize(
        lambda p: -loglik(p), list(ifm.params.values()), method="Nelder-Mead", tol=1e-8
    )
    assert mle.loglik >= -best.fun - 1e-4 > ifm.loglik


def test_rank_methods_ignore_the_margins(pair):
    tau = stats.kendalltau(pair["USD"], pair["GBP"]).statistic
    close(jtail.fit(pair, "gumbel", "normal", "tau").params["copula.theta"], 1 / (1 - tau))
    close(
        jtail.fit(pair * [-1, 1], "clayton90", "normal", "tau").params["copula.theta"],
        2 * tau / (1 - tau),
    )
    close(
        jtail.fit(pair, "student", "normal", "tau").params["copula.corr"][0, 1],
        np.sin(np.pi * tau / 2),
    )
    fit, alone = (
        jtail.fit(pair**3, "gumbel", "normal", "pseudo"),
        jtail.fit_copula(pair.rank() / 501, "gumbel"),
    )
    close(
        [fit.params["copula.theta"], fit.copula_loglik],
        [alone.params["copula.theta"], alone.loglik],
    )
    with jax.enable_x64(True):
        close(fit.loglik, fit.model.log_prob(pair**3).sum())


@pytest.mark.parametrize(
    ("copula", "method"),
    [
        (copulas.Frank(-4), "mle"),
        (copulas.Clayton(-0.4), "mle"),
        (copulas.Gumbel(50), "mle"),
        (copulas.AMH(0.8), "mle"),
        (copulas.Nelsen2(3), "tau"),
        (copulas.Nelsen12(2), "mle"),
        (copulas.Nelsen14(2), "mle"),
        (copulas.Nelsen19(2), "mle"),
        (copulas.Logistic(0.7), "mle"),
        pytest.param(copulas.Hyperbolic(0.7, 1, 0.8), "mle", marks=pytest.mark.exhaustive),
        (Nelsen13(3), "mle"),
    ],
    ids=str,
)
def test_every_family_finds_its_parameter(copula, method):
    with jax.enable_x64(True):
        u = copula.sample(KEY, (500,))
    fixed = {
        f"copula.{name}": getattr(copula, name) for name in ("omega",) if hasattr(copula, name)
    }
    fit = jtail.fit_copula(u, type(copula), method, fixed)
    assert fit.converged
    name, truth = next(iter(copula.get_args().items()))
    close(fit.params[f"copula.{name}"], truth, 0.2)
    if method == "mle":
        with jax.enable_x64(True):
            assert fit.loglik >= copula.log_prob(u).sum()


@pytest.mark.parametrize("method", ["ifm", "tau"])
def test_whole_weights_act_as_repeated_rows(pair, method):
    counts = np.r_[np.random.default_rng(0).integers(0, 3, 460), np.zeros(40, int)]
    weighted = jtail.fit(pair, "gumbel", "normal", method, weights=counts / 7)
    repeated = jtail.fit(np.repeat(pair.to_numpy(), counts, 0), "gumbel", "normal", method)
    close(list(weighted.params.values()), list(repeated.params.values()), 1e-6)


@pytest.mark.slow
def test_data_that_say_nothing_of_a_parameter_are_flagged(gaussian):
    with pytest.warns(JtailWarning, match="may as well be infinite"):
        assert jtail.fit(gaussian).unidentified == ("copula.df", "x0.df", "x1.df")
    for method in ("ifm", "tau"):
        with pytest.warns(JtailWarning, match="copula.theta ended on a boundary"):
            fit = jtail.fit(
                gaussian * [1, -1], "gumbel", "normal", method, fixed={"loc": 0, "scale": 1}
            )
        assert (fit.params["copula.theta"], fit.at_boundary) == (1, ("copula.theta",))
        assert np.isnan(fit.stderr["copula.theta"])
    with pytest.warns(JtailWarning, match="not determined"):
        fit = jtail.fit_copula(special.ndtr(gaussian), "hyperbolic", fixed={"copula.lam": 1})
    assert fit.unidentified == ("copula.omega",)


def test_a_likelihood_with_no_maximum_is_not_called_converged(pair):
    pegged = pair.assign(GBP=np.where(np.arange(500) % 5, 0, pair["GBP"]))
    with pytest.warns(JtailWarning) as caught:
        fit = jtail.fit(pegged)
    assert "margin of 'GBP' did not converge" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert np.isnan(fit.stderr["GBP.scale"])


def test_compare_ranks_families(pair):
    names = ["clayton", "gumbel90", "student", "independence", "gumbel"]
    ranking = jtail.compare(pair, names, method="pseudo")
    u = np.asfortranarray(pair.rank() / 501)
    peer = pv.Bicop(family=pv.BicopFamily.student)
    peer.fit(u, pv.FitControlsBicop(parametric_method="mle"))
    assert ranking.names[0] == "student"
    close([ranking.aic[0], ranking.bic[0]], [peer.aic(u), peer.bic(u)], 0, 1e-3)
    assert (np.diff(ranking.aic) >= 0).all()
    assert ranking.to_frame().loc["gumbel90", "status"] == "copula.theta at boundary"
    close(
        jtail.compare(pair, names[2:4], fixed={"copula.df": 4}).best.aic,
        jtail.fit(pair, fixed={"copula.df": 4}).aic,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: jtail.fit(x.assign(GBP=0.01)), "'GBP' is constant"),
        (
            lambda x: jtail.fit(x.assign(GBP=3 * x["USD"] + 1)),
            "'USD' and 'GBP' are perfectly dependent",
        ),
        (lambda x: jtail.fit(x.assign(GBP=-x["USD"]), "frank"), "perfectly dependent"),
        (
            lambda x: jtail.fit(x.shift()),
            r"'USD' has a missing value in row 0 \(20\d\d-\d\d-\d\d\), and 1 more",
        ),
        (lambda x: jtail.fit(x.assign(note="a")), "'note' holds 'a' in row 0"),
        (lambda x: jtail.fit(x.iloc[:5]), "too few rows"),
        (lambda x: jtail.compare(x["USD"]), "at least two columns"),
        (
            lambda x: jtail.fit(pd.concat([x, x], axis=1)),
            "two columns of the returns are named 'USD'",
        ),
        (lambda x: jtail.fit("prices.csv"), "read_table"),
        (lambda x: jtail.fit(x, "gumble"), "unknown copula 'gumble'; choose from amh"),
        (lambda x: jtail.fit(x, margins=["normal"] * 3), "each of the 2 columns"),
        (lambda x: jtail.fit(x, method="best"), "method must be one of"),
        (lambda x: jtail.fit(x, "nelsen2"), 'no density.*use method="tau"'),
        (lambda x: jtail.fit(x, "maxlinear", method="tau"), "nor does Kendall's tau"),
        (lambda x: jtail.fit(x, "gumbel", fixed={"theta": 2}), "did you mean 'copula.theta'"),
        (lambda x: jtail.fit(x, "gumbel", fixed={"copula.theta": 0.5}), r"\[1, inf\)"),
        (lambda x: jtail.fit(x, fixed={"df": [3, 4]}), "must be a number"),
        (lambda x: jtail.fit(x, weights=[1, 1]), "each of the 500 rows"),
        (lambda x: jtail.fit(x, weights=-np.ones(500)), "negative"),
        (lambda x: jtail.fit(x, chains=2), "applies only to"),
        (lambda x: jtail.fit_copula(x), "pseudo_observations"),
        (lambda x: jtail.fit_margin(x), "one series"),
        (lambda x: jtail.fit_margin(x["USD"], method="tau"), "say nothing of a margin"),
    ],
)
def test_errors_name_their_cause(pair, call, message):
    with pytest.raises(ValueError, match=message):
        call(pair)


def test_compare_without_margins_scores_the_ranks(pair):
    ranking = jtail.compare(pair, ["clayton", "gaussian"], None, "pseudo")
    z = stats.norm.ppf(stats.rankdata(pair, axis=0) / (len(pair) + 1))
    law = stats.multivariate_normal(cov=ranking.fits["gaussian"].params["copula.corr"])
    expected = law.logpdf(z).sum() - stats.norm.logpdf(z).sum()
    close(
        ranking.to_frame().loc["gaussian", ["loglik", "aic"]].tolist(), [expected, 2 - 2 * expected]
    )
    assert all(key.startswith("copula.") for key in ranking.best.params)
    with pytest.raises(ValueError, match='use method="pseudo"'):
        jtail.compare(pair, margins=None)


def test_new_rows_do_not_move_a_fit_with_no_filter(gaussian):
    fit = jtail.fit(gaussian, "gaussian", "empirical")
    assert fit.update(gaussian[:5]) is fit
