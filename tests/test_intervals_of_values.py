"""Censored, zero-inflated, discrete and tied data: the likelihood of each row's interval."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import optimize, stats

import jtail
from jtail import Joint, JtailWarning, copulas, dependence, margins
from jtail.inference._rank_cells import rank_cells, rank_influence
from jtail.special._cells import Cell

from differences import check_derivatives
from families import COSTLY, FAMILIES, named
from support import CORR3, close, shared

pytestmark = pytest.mark.xdist_group("losses")
SLOW = pytest.mark.exhaustive


def normal_rows(corr, rows, seed=0):
    corr = np.array([[1, corr], [corr, 1]]) if np.isscalar(corr) else corr
    return np.random.default_rng(seed).multivariate_normal(np.zeros(len(corr)), corr, rows)


def cells_of_counts(z):
    """F(x) and F(x-) of Poisson counts."""
    law = stats.poisson(np.array([2, 0.7, 4])[: z.shape[1]])
    k = law.ppf(stats.norm.cdf(z))
    return law.cdf(k), law.cdf(k - 1)


def test_frees_and_valdez_with_their_limits(tmp_path):
    data = pd.read_csv(shared("loss_alae.csv"))
    x, marks = data[["loss", "alae"]], {"loss": data["censored"]}
    jtail.fit(x, "gumbel", "gpd", "mle", {"loc": 0}, censored=marks).save(tmp_path / "fit.json")
    fit = jtail.load(tmp_path / "fit.json")
    close(list(fit.params.values()), [1.45329, 0, 12514.2, 0.89127, 0, 6712.7, 0.47194], 1e-5)
    close(fit.loglik, -31748.812, 0, 1e-3)
    close(fit.stderr["copula.theta"], 0.0337, 0.02)
    assert "34 censored values" in fit.description


def test_censored_pairs_are_tobits_likelihood():
    """Under normal margins and a Gaussian copula, for all the ways to censor a row."""
    z, limits = normal_rows(0.6, 200) * [1, 3], np.array([0.5, 2])
    x, censored = np.minimum(z, limits), z >= limits
    fit = jtail.fit(x, "gaussian", "normal", "mle", censored=censored)

    def loglik(rho, *others):
        w, scales = (x - others[::2]) / others[1::2], np.array(others[1::2])
        pair = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        total = (pair.logpdf(w) - np.log(scales).sum())[~censored.any(1)].sum()
        for j in (0, 1):
            beyond = stats.norm.logsf(w[:, 1 - j], rho * w[:, j], (1 - rho**2) ** 0.5)
            own = stats.norm.logpdf(w[:, j]) - np.log(scales[j])
            total += (own + beyond)[~censored[:, j] & censored[:, 1 - j]].sum()
        return total + censored.all(1).sum() * np.log(pair.cdf(-w[censored.all(1)][0]))

    frame = fit.to_frame()
    at, moves = frame["estimate"].to_numpy(), 1e-3 * np.eye(5)
    close(fit.loglik, loglik(*at), 1e-8)
    hessian = [
        [
            sum(s * t * loglik(*(at + s * a + t * b)) for s in (1, -1) for t in (1, -1))
            for a in moves
        ]
        for b in moves
    ]
    close([loglik(*(at + a)) - loglik(*(at - a)) for a in moves], 0, 0, 1e-5)
    close(frame["stderr"], np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6))), 1e-3)


@pytest.mark.parametrize(
    ("name", "family", "rotation"),
    [
        ("gaussian", "gaussian", 0),
        ("gumbel180", "gumbel", 180),
        pytest.param("student", "student", 0, marks=SLOW),
        pytest.param("frank", "frank", 0, marks=SLOW),
        pytest.param("joe", "joe", 0, marks=SLOW),
    ],
)
@pytest.mark.parametrize("kinds", ["dd", "cd"])
def test_discrete_pairs_agree_with_pyvinecopulib(name, family, rotation, kinds):
    z = stats.multivariate_t(shape=[[1, 0.6], [0.6, 1]], df=4).rvs(1500, random_state=0)
    z = stats.norm.ppf(stats.t.cdf(z, 4))
    upper, lower = cells_of_counts(z)
    if kinds == "cd":
        upper[:, 0] = lower[:, 0] = stats.norm.cdf(z[:, 0])
    fit, data = jtail.fit_copula(upper, name, "mle", lower=lower), np.c_[upper, lower]
    ours = [np.ravel(value)[-2:][0] for value in fit.params.values()]
    peer = pv.Bicop(getattr(pv.BicopFamily, family), rotation, var_types=list(kinds))
    peer.parameters = np.array(ours)[:, None]
    # The peer's t cdf is interpolated between whole degrees of freedom.
    close(fit.loglik, peer.loglik(data), 5e-3 if name == "student" else 1e-6)
    peer.fit(data)
    close(ours[0], peer.parameters[0, 0], 1e-2 if name == "student" else 1e-4)


@pytest.fixture(scope="module")
def mostly_zeros():
    rng = np.random.default_rng(0)
    return rng.lognormal(size=(2000, 2)) * (rng.uniform(size=(2000, 2)) > 0.9)


def test_independent_columns_with_nine_tenths_zeros(mostly_zeros):
    fits = [jtail.fit(mostly_zeros, "gaussian", "zeroinflated lognormal")]
    close(fits[0].params["x0.gate"], (mostly_zeros[:, 0] == 0).mean(), 1e-7)
    positive = np.log(mostly_zeros[mostly_zeros[:, 1] > 0, 1])
    close([fits[0].params["x1.loc"], fits[0].params["x1.scale"]], stats.norm.fit(positive), 1e-5)
    with pytest.warns(JtailWarning, match='heavy ties.*ties="intervals"'):
        fits.append(jtail.fit(mostly_zeros, "gaussian", "empirical"))
    ranks = dependence.pseudo_observations(mostly_zeros)
    fits.append(jtail.fit_copula(ranks, "gaussian", ties="intervals"))
    for fit in fits:
        assert abs(fit.params["copula.corr"][0, 1]) < 2 * fit.stderr["copula.corr"][0, 1] < 0.15
    with pytest.warns(JtailWarning, match="heavy ties.*zeroinflated.*censored.*`lower`"):
        assert jtail.fit_copula(ranks, "gaussian", ties="average").params["copula.corr"][0, 1] > 0.5


def test_a_gaussian_copula_floored_at_70_percent():
    u = stats.norm.cdf(normal_rows(0.6, 3000))
    given = jtail.fit_copula(np.maximum(u, 0.7), "gaussian", "mle", lower=np.where(u > 0.7, u, 0))
    ranks = dependence.pseudo_observations(np.maximum(u, 0.7))
    for fit in (given, jtail.fit_copula(ranks, "gaussian", ties="intervals")):
        close(fit.params["copula.corr"][0, 1], 0.6, 0, 0.035)
    close(fit.stderr["copula.corr"][0, 1], fit.bootstrap(100).stderr["copula.corr"][0, 1], 0.2)


def test_above_two_variables_the_likelihood_is_pairwise():
    upper, lower = cells_of_counts(normal_rows(CORR3, 1000))
    fit = jtail.fit_copula(upper, "gaussian", "mle", lower=lower)
    assert "pairwise likelihood" in fit.description
    total = 0
    for pair in map(list, itertools.combinations(range(3), 2)):
        own = jtail.fit_copula(upper[:, pair], "gaussian", "mle", lower=lower[:, pair])
        close(fit.params["copula.corr"][*pair], own.params["copula.corr"][0, 1], 1e-5)
        # The sandwich, beside a pair's own information.
        close(fit.stderr["copula.corr"][*pair], own.stderr["copula.corr"][0, 1], 0.1)
        total += own.loglik / 2
    close(fit.loglik, total)
    close(fit.params["copula.corr"], CORR3, 0, 0.08)


def test_a_backtest_takes_ties_as_a_fit_does():
    x = 0.01 * normal_rows(CORR3, 130)
    x[:60, 0] *= np.arange(60) % 3 == 0  # stale prices, which only the first windows hold
    prices = np.exp(np.r_[np.zeros((1, 3)), x.cumsum(0)])
    options = {"copula": "gaussian", "margins": "empirical"}
    test = jtail.backtest(prices, **options, window=60, draws=200)
    returns = jtail.log_returns(prices)
    with pytest.warns(JtailWarning, match="heavy ties"):
        first = jtail.fit(returns[:60], **options)
    last = jtail.fit(returns[-61:-1], **options)
    assert "pairwise" in first.description
    assert "pairwise" not in last.description
    close(
        test.params["copula.corr"][[0, -1]], [f.params["copula.corr"] for f in (first, last)], 1e-7
    )


def test_censored_ranks_are_kaplan_and_meiers_with_their_influence():
    rng = np.random.default_rng(0)
    x, censored, weights = (
        rng.integers(0, 25, 40) + 0.0,
        rng.uniform(size=40) < 0.3,
        np.ones(40) / 40,
    )
    cells = rank_cells(x, weights, 1e12, censored, True)
    data = stats.CensoredData(x[~censored], right=x[censored] - 0.5)  # "at least x"
    close(
        stats.logistic.cdf(cells.lower[censored]), stats.ecdf(data).cdf.evaluate(x[censored] - 0.1)
    )
    # The influence is the slope in each weight, of any sum over the ends of the wide cells.
    slopes = Cell(*(rng.normal(size=(40, 1)) * (cells.lower < cells.upper)[:, None] for _ in cells))

    def total(weights):
        ends = np.nan_to_num(rank_cells(x, weights, 1e12, censored, True), posinf=0, neginf=0)
        return (ends * np.array(slopes)[..., 0]).sum()

    expected = optimize.approx_fprime(weights, total, 1e-8)
    close(rank_influence(x, weights, censored, cells, slopes)[:, 0], expected, 1e-4, 1e-4)


@pytest.mark.usefixtures("x64")
def test_the_chance_of_two_counts_far_out():
    """Inclusion and exclusion needs a hundred digits here."""
    joint = Joint(copulas.Gumbel(2.0), margins.Poisson(np.array([2.0, 5])))
    points = [(0, 0), (3, 4), (40, 55), (45, 0), (1, 60)]

    def chance(j, k):
        def cdf(*at):
            if min(at) < 0:
                return 0
            u = [
                mp.gammainc(n + 1, rate, regularized=True)
                for n, rate in zip(at, (2, 5), strict=True)
            ]
            return mp.exp(-mp.sqrt(sum(mp.log(own) ** 2 for own in u)))

        return float(mp.log(cdf(j, k) - cdf(j - 1, k) - cdf(j, k - 1) + cdf(j - 1, k - 1)))

    with mp.workdps(200):
        close(joint.log_prob(np.array(points)), [chance(*at) for at in points], 1e-9)
    assert (joint.log_prob(np.array([[-1, 2], [0.5, 2]] * 2 + [[1, -3]])) == -np.inf).all()


def density_rows():
    rows = [family for family in FAMILIES if family.density]
    return [
        pytest.param(own, id=named(own), marks=[SLOW] * (named(own) != "Plackett")) for own in rows
    ]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("family", density_rows())
def test_every_family_gives_cells_their_chance(family):
    """Against the family's own cdf, conditional cdf and density, in a rotation."""
    copula = copulas.Rotated(family.member(2), 90)
    joint = Joint(copula, margins.ZeroInflated(margins.Normal(), np.array([0.3, 0.5])))
    x = np.array([[0, 0], [0, 0.4], [-0.7, 0], [-0.7, 0.4]])
    low, high = np.array([[0.35, 0.25], [0.65, 0.75]])
    u, f = (
        [0.7 * stats.norm.cdf(-0.7), 0.5 + stats.norm.cdf(0.4) / 2],
        stats.norm.pdf(x[-1]) * [0.7, 0.5],
    )
    corners = copula.cdf(np.array([high, low, [low[0], high[1]], [high[0], low[1]]]))
    expected = [
        corners @ np.array([1, 1, -1, -1]),
        f[1] * np.diff(copula.conditional_cdf([[low[0], u[1]], [high[0], u[1]]], 1))[0],
        f[0] * np.diff(copula.conditional_cdf([[u[0], low[1]], [u[0], high[1]]], 0))[0],
        f.prod() * np.exp(copula.log_prob(u)),
    ]
    close(np.exp(joint.log_prob(x)), expected, 1e-7)
    if named(family) not in COSTLY and named(family) != "Plackett":
        free, build = jtail.inference.unconstrain(joint)

        def function(steps):
            return (
                build({key: own + steps[j] for j, (key, own) in enumerate(free.items())})
                .log_prob(x)
                .sum()
            )

        check_derivatives(function, len(free), "forward")


@SLOW
def test_counts_by_every_method():
    laws = stats.poisson(2), stats.nbinom(2, 0.4)
    k = np.transpose(
        [law.ppf(u) for law, u in zip(laws, stats.norm.cdf(normal_rows(0.5, 800)).T, strict=True)]
    )
    names, censored = ["poisson", "negativebinomial"], k >= 9
    for method in ("ifm", "mle", "pseudo", "nuts"):
        sampling = {"chains": 2, "draws": 400} if method == "nuts" else {}
        fit = jtail.fit(np.minimum(k, 9), "gaussian", names, method, censored=censored, **sampling)
        frame = fit.to_frame()
        assert (abs(frame["estimate"] - [0.5, 2, 2, 0.6]) < 3 * frame["stderr"]).all()
    with jax.enable_x64(True):
        traced = jtail.inference.estimate(k, "gaussian", names)
    close(traced.loglik, jtail.fit(k, "gaussian", names).loglik, 1e-8)
    ranking = jtail.compare(k, ["gaussian", "gumbel", "independence"], names)
    assert ranking.names == ("gaussian", "gumbel", "independence")


@SLOW
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("method", ["ifm", "mle", "pseudo"])
def test_errors_match_the_spread_of_estimates(method, dim):
    corr, scores = 0.5 + 0.5 * np.eye(dim), []
    for seed in range(150):
        x = np.exp(normal_rows(corr, 300, seed))
        x[:, 1] *= x[:, 1] > 1
        limits = np.random.default_rng([seed, 1]).choice([1.5, 4], x.shape) * (
            [1] + [1e9] * (dim - 1)
        )
        families = ["lognormal", "zeroinflated truncated lognormal", "lognormal"][:dim]
        options = {"fixed": {"x1.low": 1, "x1.loc": 0}, "censored": x >= limits}
        fit = jtail.fit(np.minimum(x, limits), "gaussian", families, method, **options)
        scores.append((fit.params["copula.corr"][0, 1] - 0.5) / fit.stderr["copula.corr"][0, 1])
    close([np.mean(scores), np.std(scores)], [0, 1], 0, 0.25)


U = stats.norm.cdf(normal_rows(CORR3, 60))
MARKS = U > 0.9


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: jtail.fit(U, margins="normal", censored=U > [0, 1, 1]), "'x0' is all censored"),
        (lambda: jtail.fit(U, margins="normal", censored=MARKS[:, 0]), "shape of the data"),
        (lambda: jtail.fit(U, margins="normal", censored={"y": MARKS[:, 0]}), "it has y"),
        (lambda: jtail.fit(U, margins="empirical", censored=MARKS), "cannot allow for"),
        (lambda: jtail.fit(U, method="tau", censored=MARKS), "tau does not determine"),
        (lambda: jtail.fit(U, method="nuts", censored=MARKS), "posterior would be too narrow"),
        (lambda: jtail.fit(U, volatility="garch", censored=MARKS), "needs exact values"),
        (lambda: jtail.fit(U, ties="intervals"), 'needs method="pseudo"'),
        (lambda: jtail.fit_copula(U / 2, lower=U), "swapped"),
        (lambda: jtail.fit_copula(np.r_[U, [[1, 1, 1]]], lower=np.r_[U, [[1, 1, 1]]]), "empty"),
        (
            lambda: jtail.fit_copula(np.c_[U, np.ones(60)], lower=np.c_[U, U[::-1, 0]]),
            "all censored",
        ),
        (
            lambda: Joint(copulas.Gumbel(2, 3), margins.Poisson(1)).log_prob([1, 1, 1]),
            "two variables",
        ),
    ],
)
def test_errors(run, message):
    with pytest.raises(ValueError, match=message):
        run()


def test_marks_are_matched_by_name_and_date():
    x = pd.DataFrame(np.exp(normal_rows(0.5, 60)), pd.date_range("2020", periods=60), ["a", "b"])
    marks = x > [1.5, np.inf]
    fits = [
        jtail.fit(x, "independence", "lognormal", censored=own)
        for own in (marks.to_numpy(), marks[["b", "a"]][::-1], {"a": marks["a"]}, marks["a"])
    ]
    close([fit.loglik for fit in fits], fits[0].loglik, 0)
    assert fits[0].params["a.loc"] > np.log(x["a"]).mean()
