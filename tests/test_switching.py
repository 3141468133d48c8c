"""Each row of docs/switching.md, against what R gave: see reference/switching.R."""

import json

import numpy as np
import pytest
from scipy import stats

import jtail
from jtail import copulas, dependence, extremes, margins

from support import CORR3, ROOT, close

R = json.loads((ROOT / "tests" / "reference" / "switching.json").read_text())
POINT = np.array([0.3, 0.7])
PAIRS = {
    "gumbel": lambda: copulas.Gumbel(2),
    "normal": lambda: copulas.Gaussian(0.5),
    "t": lambda: copulas.StudentT(0.5, 4),
    "rot90": lambda: copulas.Rotated(copulas.Clayton(2), 90),
    "rot180": lambda: copulas.Rotated(copulas.Clayton(2), 180),
    "rot270": lambda: copulas.Rotated(copulas.Clayton(2), 270),
}


@pytest.fixture(scope="module")
def x(prices):
    return 100 * jtail.log_returns(prices.loc["2019":"2022", ["USD", "GBP"]]).to_numpy()


@pytest.mark.parametrize("name", PAIRS)
def test_pairs(name, x64):
    copula = PAIRS[name]()
    conditional = copula.conditional_cdf(POINT)
    if name in ("rot180", "rot270"):  # R leaves the second variable flipped
        conditional = 1 - conditional
    close([copula.log_prob(POINT), copula.cdf(POINT), conditional, copula.kendall_tau()], R[name])


def test_measures_of_dependence(x, x64):
    gumbel, three = copulas.Gumbel(2), copulas.Gumbel(2, dim=3)
    close([three.log_prob([0.3, 0.7, 0.5]), three.kendall_tau()[0, 1]], R["three"])
    close(copulas.Gaussian(CORR3).kendall_tau()[np.triu_indices(3, 1)], R["taus"])
    close(copulas.Gaussian(0.5).spearman_rho(), R["rho"][0], 1e-7)
    close(gumbel.spearman_rho(), R["rho"][1], 1e-3)  # R interpolates a simulated table
    close(
        [law.tail_dependence()[:2] for law in (gumbel, PAIRS["t"]())],
        np.reshape(R["lambda"], (2, 2)),
    )
    close(copulas.Gumbel.from_tau(0.4).theta, R["iTau"][0])
    close(dependence.pseudo_observations(x)[:3].T.ravel(), R["pobs"])


@pytest.mark.parametrize(("name", "method"), [("mpl", "pseudo"), ("ml", "mle"), ("itau", "tau")])
def test_fits_of_a_copula(x, name, method):
    fit = jtail.fit_copula(dependence.pseudo_observations(x), "gumbel", method)
    close(fit.params["copula.theta"], R[name][0], 1e-5)
    if method == "pseudo":  # R's error takes the family to be right, and is a fifth too small here
        close(fit.stderr["copula.theta"], fit.bootstrap(400).stderr["copula.theta"], 0.1)
    else:
        close(fit.stderr["copula.theta"], R[name][1], 0.01)


def test_goodness_of_fit_with_and_without_ties(x):
    close(jtail.goodness_of_fit(x, "gumbel", 9).statistic, R["gofCopula"][0], 1e-4)
    tied = jtail.goodness_of_fit(np.round(4 * x), "gumbel", 9)
    close([tied.statistic, tied.fit.params["copula.theta"]], R["gofTied"], 1e-4)


def test_joint_laws(x, x64):
    close(jtail.Joint(copulas.Gumbel(2), margins.Normal()).log_prob([-1, 0.5]), R["dMvdc"][0])
    frame = jtail.fit(x / 100, "gumbel", "normal", method="mle").to_frame()
    found = frame.loc[["x0.loc", "x0.scale", "x1.loc", "x1.scale", "copula.theta"]]
    found = found[["estimate", "stderr"]].to_numpy().T * [100, 100, 100, 100, 1]
    close(found.ravel(), R["fitMvdc"], 1e-3)


def both(fit):
    return [*fit.params.values(), *fit.stderr.values()]


def test_block_maxima(x, x64):
    close([law(30, 8, 0.2).icdf(0.99) for law in (margins.GEV, margins.GPD)], R["quantiles"])
    maxima = x[:1000, 0].reshape(-1, 20).max(1)
    fit = extremes.fit_gev(maxima)
    close(both(fit), R["fgev"], 1e-3)
    close(fit.return_level_interval(10), R["profile"], 1e-4)
    trend = extremes.fit_gev(maxima, loc_covariates={"t": np.linspace(-1, 1, 50)})
    close(np.sort(both(trend)), np.sort(R["nsloc"]), 2e-3)


@pytest.mark.filterwarnings("ignore:.*cluster:jtail.JtailWarning")
def test_thresholds(x):
    usd, levels = x[:, 0], [0.4, 0.6]
    close(both(extremes.fit_gpd(usd, threshold=0.5)), R["fpot"], 1e-3)
    close(extremes.mean_excess(usd, levels).value, R["mrlplot"])
    stability = extremes.parameter_stability(usd, levels)
    close([*stability.modified_scale, *stability.xi], R["tcplot"], 1e-3)
    close(extremes.extremal_index(usd, 0.5).value, R["exi"][0])


def test_chi_follows_from_the_tail_coefficient(x):
    k, rows = np.array([100, 50]), len(x)
    both_above = np.array([dependence.tail_coefficient(x, size).value * size for size in k]) / rows
    log_u = np.log(1 - (k + 0.5) / (rows + 1))
    close(2 - np.log(1 - 2 * k / rows + both_above) / log_u, R["chi"])


def test_scipy(x, x64):
    usd = x[:, 0]
    close(list(jtail.fit_margin(usd, "student").params.values()), stats.t.fit(usd), 0, 5e-3)
    close(dependence.kendall_tau(x)[0, 1], stats.kendalltau(*x.T).statistic)
