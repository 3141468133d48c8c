"""Extreme directions, norming constants, and the scripts of Härdle's studies."""

import re
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jtail
from jtail import dependence, elliptical, extremes, margins

from support import CORR3, ROOT, close, shared

SIGMA = np.array([[1, 0.5], [0.5, 1]])
exhaustive = pytest.mark.exhaustive


def pareto_rows(dispersion, rows=100_000, alpha=3):
    """An elliptical law whose radius is exactly a power, so that there is no bias."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(rows, len(dispersion)))
    z *= (1 + rng.pareto(alpha, (rows, 1))) / np.linalg.norm(z, axis=1, keepdims=True)
    return z @ np.linalg.cholesky(dispersion).T


@pytest.mark.parametrize(("norm", "order"), [("euclidean", 2), ("max", np.inf)])
def test_directions_follow_the_spectral_measure(norm, order):
    """That measure weighs each direction A U of the law by its norm to the power alpha."""
    turn = np.linspace(0, 2 * np.pi, 200_000, endpoint=False)
    x, y = np.linalg.cholesky(SIGMA) @ [np.cos(turn), np.sin(turn)]
    weights, shifted = np.linalg.norm([x, y], order, 0) ** 3, np.arctan2(y, x) + np.pi / 24
    expected = np.histogram(shifted % (2 * np.pi), 24, (0, 2 * np.pi), weights=weights)[0]
    found = dependence.extreme_directions(pareto_rows(SIGMA) * [1e-3, 50] + [7, -900], 5000, norm)
    angles, heights = found.density()
    close(angles, np.arange(24) * np.pi / 12)
    assert stats.chisquare(heights * 5000 * np.pi / 12, 5000 * expected / expected.sum())[1] > 0.01
    close(np.linalg.norm(found.directions, order, 1), 1)
    close(found.alpha, 3, 0.04)
    close(found.dispersion, SIGMA, 0.02)


def test_directions_give_the_law_of_maxima_in_three_variables():
    rows, x = pareto_rows(CORR3 * np.outer([1, 2, 1], [1, 2, 1])), np.array([0.6, 1.0, 0.8])
    found = dependence.extreme_directions(rows, 5000, standardise=False)
    # The maximum of n / k rows is below a point if none of them passes it.
    counted = np.exp(-(rows > 1.5 * found.threshold * x).any(1).sum() / 5000)
    close(elliptical.max_stable_cdf(1.5 * x, 3, found.directions, found.masses), counted, 0.01)
    close(found.dispersion[1, 1] / found.dispersion[0, 0], 4, 0.03)
    with pytest.raises(ValueError, match="angles need two series"):
        found.density()


def test_tied_norms_share_their_mass_in_any_order():
    values = [[0.1, 0], [0, 4.57 - 1.57], [-8, 6], [-3, 0], [0, -3], [1, 1], [0, 0.2]]
    frame = pd.DataFrame(values, pd.date_range("2020-01-01", periods=7), ["a", "b"])
    for rows in (frame, frame[::-1]):
        found = dependence.extreme_directions(rows, 2, standardise=False)
        masses = found.to_frame().set_index("row")["mass"].sort_index()
        assert list(masses.index.day) == [2, 3, 4, 5]
        close(masses, [1 / 6, 1 / 2, 1 / 6, 1 / 6])
        close(found.density(8)[1] * np.pi / 4, [0, 0, 1 / 6, 1 / 2, 1 / 6, 0, 1 / 6, 0], 0, 1e-15)
        close(found.alpha, 2 / np.log(10 / 3))
    assert "2020-01-03" in repr(found)


def test_directions_name_what_is_wrong_with_the_data(prices, returns):
    assert not dependence.extreme_directions(returns).notes
    with pytest.warns(jtail.JtailWarning, match="as prices do"):
        dependence.extreme_directions(prices.iloc[:, :2].dropna())
    with pytest.warns(jtail.JtailWarning, match="far from the origin"):
        dependence.extreme_directions(pareto_rows(SIGMA, 500) - 20, standardise=False)
    with pytest.warns(jtail.JtailWarning, match="ties swamp"):
        dependence.extreme_directions(
            np.random.default_rng(0).normal(size=(999, 2)).round(), 30, "max"
        )
    for data, options, message in [
        (returns.iloc[:, :2].mask(returns > 0.02), {}, "a missing value"),
        (returns.iloc[:, :1], {}, "two columns"),
        (returns, {"k": len(returns)}, "k"),
        (returns, {"norm": "sum"}, "norm"),
        (np.tile([[1, 1], [1, -1], [-1, 1], [-1, -1]], (9, 1)), {}, "tied"),
    ]:
        with pytest.raises(ValueError, match=message):
            dependence.extreme_directions(data, **options)


def test_the_plot_of_directions_draws_two_densities():
    found = dependence.extreme_directions(pareto_rows(SIGMA, 2000))
    figure = jtail.plot.extreme_directions(found, alpha=0, dispersion=0.5)
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    angles, curve = figure.axes[0].lines[0].get_data()
    close(heights @ np.diff(edges), 1)
    close(curve, np.sqrt(0.75) / (2 * np.pi * (1 - np.sin(2 * angles) / 2)), 1e-7)
    assert f"{found.alpha:.3g}" in found.plot().axes[0].lines[0].get_label()
    plt.close("all")


N = np.array([50, 1e9])
Z = stats.norm.isf(1 / N)
NORMAL = 2 * (N * stats.norm.pdf(Z) - Z), 1 + 2 * Z, 0
LOGNORMAL = N * np.exp(2) * special.ndtr(2 - Z) - np.exp(2 * Z), np.exp(2 * Z), 0
STUDENT, BETA = (stats.t.isf(1 / N, 3), 0, 1 / 3), (stats.beta.ppf(1 / N, 5, 2), 1, -0.2)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (stats.norm(1, 2), NORMAL),
        (stats.lognorm(2), LOGNORMAL),
        (stats.t(3), STUDENT),
        (stats.beta(2, 5), BETA),
        (stats.pareto(2.5, scale=1e-6), (1e-6 * N**0.4, 0, 0.4)),
        (stats.uniform(3, 2), (2 / N, 5, -1)),
        (margins.Normal(1, 2), NORMAL),
        (margins.GPD(1, 2, -0.25), (8 * N**-0.25, 9, -0.25)),
        (dist.Exponential(4.0), (0.25, np.log(N) / 4, 0)),
        *(
            pytest.param(*case, marks=exhaustive)
            for case in [
                (margins.StudentT(3), STUDENT),
                (margins.LogNormal(0, 2), LOGNORMAL),
                (margins.Beta(2, 5), BETA),
                (dist.LogNormal(0.0, 2.0), LOGNORMAL),
                (dist.Beta(2.0, 5.0), BETA),
                (dist.Pareto(2.0, 4.0), (2 * N**0.25, 0, 0.25)),
            ]
        ),
    ],
)
def test_norming_constants_in_closed_form(law, expected):
    scale, loc, limit = extremes.norming_constants(law, N)
    for found, value in zip((scale, loc, limit.xi), expected, strict=True):
        close(found, value, 1e-6)


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(0.4),
        stats.weibull_min(0.5),
        stats.gompertz(1),
        stats.johnsonsb(1, 2),  # which has an end, and yet is in Gumbel's domain
        stats.invgamma(2),
        stats.truncnorm(-1, 2),
        stats.triang(0.3),
    ],
    ids=lambda law: law.dist.name,
)
def test_normed_maxima_converge(law):
    n, p = np.array([1e2, 1e5, 1e10]), np.array([[0.1], [0.5], [0.9]])
    scale, loc, limit = extremes.norming_constants(law, n)
    x = stats.genextreme.ppf(p, -limit.xi, limit.loc, limit.scale)
    misses = np.abs(np.exp(n * np.log1p(-law.sf(loc + scale * x))) - p).max(0)
    assert misses[2] < min(0.6 * misses[0], 0.03)


@exhaustive
def test_the_domain_of_each_margin():
    sample = stats.t(4).rvs(500, random_state=0)
    for law, xi in [
        (margins.GEV(1, 2, 0.05), 0.05),
        (margins.GEV(1, 2, 0), 0),
        (margins.GEV(100, 2, -0.1), -0.1),
        (margins.Laplace(), 0),
        (margins.SkewStudentT(4, 1, 2, -0.3), 0.25),
        (margins.Gamma(2.5, 3), 0),
        (margins.Weibull(2, 8), 0),
        (margins.Burr(2, 2, 2.5), 0.2),
        (margins.Pearson3(1, 2, 0.8), 0),
        (margins.Pearson3(1, 2, -0.8), -0.16),
        (margins.LogPearson3(2.25, 0.25, 0.4), 0.05),  # a power, times a power of the log
        (margins.GeneralisedLogistic(6, 1, 0.2), 0.2),
        (margins.Truncated(margins.Normal(), -1, 2), -1),
        (margins.ZeroInflated(margins.LogNormal(), 0.995), 0),
        (margins.Spliced(sample), float(margins.Spliced(sample).upper.xi)),
    ]:
        close(extremes.norming_constants(law, 1e6).limit.xi, xi, 2e-3)


def test_norming_constants_refuse_what_has_no_limit():
    for law, options, message in [
        (stats.poisson(3), {}, "discrete"),
        (margins.Poisson(3), {}, "discrete"),
        (stats.norm, {}, "with its parameters"),
        (stats.norm([0, 1]), {}, "batch"),
        (stats.norm(0, -1), {}, "not valid"),
        (stats.norm(), {"rate": 2}, "go with a name"),
        ("normal", {"xi": 0}, "goes with a distribution"),
        (stats.norm(), {"xi": -1}, "does not suit"),
        (stats.t(3, -100), {}, "not positive"),
        (stats.pearson3(-2), {}, "give xi"),  # whose end SciPy does not state
    ]:
        with pytest.raises(ValueError, match=message):
            extremes.norming_constants(law, 100, **options)
    with pytest.raises(ValueError, match="lost to rounding"):
        extremes.norming_constants(stats.uniform(), 1e20)
    close(extremes.norming_constants(stats.ncf(27, 27, 0.4), 100, xi=2 / 27).limit.xi, 2 / 27)


@exhaustive
@pytest.mark.usefixtures("x64")  # which one script switches on
@pytest.mark.parametrize(
    ("script", "data", "gaps", "figures"),
    [
        ("haerdle_dax_dow.py", "dax_dow_1998_2004.csv", [0.38], 1),
        ("haerdle_dem_gbp.py", "dem_gbp_1979_1994.csv", [0.06, 0.04], 6),
    ],
)
def test_haerdles_backtests(script, data, gaps, figures, tmp_path, capsys):
    """The gaps to the printed tables are those that quadrature gives, within the draws' noise."""
    runpy.run_path(str(ROOT / "examples" / script))["main"](shared(data), tmp_path)
    found = re.findall(r"is ([\d.]+) points from", capsys.readouterr().out)
    close(np.array(found, float), gaps, 0, 0.03)
    assert len(list(tmp_path.glob("*.png"))) == figures
    plt.close("all")
