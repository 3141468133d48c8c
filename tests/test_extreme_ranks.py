"""Extreme-value copulas from ranks: `extreme_copula`, `pickands` and `extreme_value_test`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import jtail
from jtail import JtailWarning, copulas
from jtail.dependence import (
    extreme_copula,
    extreme_value_test,
    pickands,
    tail_coefficient,
    tail_independence,
)

from support import close

quiet = pytest.mark.filterwarnings("ignore::jtail.JtailWarning")

T = np.linspace(0, 1, 101)
PARETO = np.array([[0.7, 0.3, 0], [0.3, 0, 0.7]])  # Example 4.4 of Hsing, Klüppelberg and Kuhn
THREE = np.array([[0.2, 0.2, 0, 0.6, 0], [0.6, 0, 0.2, 0, 0.2], [0.2, 0.6, 0.2, 0, 0]])  # their 5.3
FIVE = np.array([[0.7, 0.3, 0], [0.5, 0, 0.5], [0.2, 0.6, 0.2], [0.3, 0.2, 0.5], [0.1, 0.6, 0.3]])


def gumbel(theta, rows, seed=0):
    """With standard Gumbel margins, from SciPy's positive stable law."""
    rng = np.random.default_rng(seed)
    scale = np.cos(np.pi / (2 * theta)) ** theta
    mix = stats.levy_stable(1 / theta, 1, scale=scale).rvs((rows, 1), rng) if theta > 1 else 1
    return np.log(mix / rng.exponential(size=(rows, 2))) / theta


def gumbel_pickands(theta):
    return (T**theta + (1 - T) ** theta) ** (1 / theta)


def max_linear(loadings, rows, seed=0, pareto=True):
    u = np.random.default_rng(seed).random((rows, 1, loadings.shape[1]))
    return np.log((loadings / (u if pareto else -np.log(u))).max(-1))


def clayton(rows, seed=0):
    """Kendall's tau is 1/2, and the margins are standard Gumbel."""
    rng = np.random.default_rng(seed)
    return -np.log(np.log1p(rng.exponential(size=(rows, 2)) / rng.gamma(0.5, size=(rows, 1))) / 2)


def pickands_of(result):
    first, second = np.asarray(result.model.loadings)
    return np.maximum(np.outer(1 - T, first), np.outer(T, second)).sum(1)


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda *size: gumbel(1.306, *size), gumbel_pickands(1.306)),
        (lambda *size: gumbel(2.642, *size), gumbel_pickands(2.642)),
        (lambda *size: max_linear(PARETO, *size), 1 - np.minimum(0.7 * (1 - T), 0.3 * T)),
    ],
)
def test_the_papers_examples_approach_the_truth(draw, truth):
    def error(rows, k):
        found = (extreme_copula(draw(rows, seed), k) for seed in range(3))
        return np.mean([np.abs(pickands_of(own) - truth).max() for own in found])

    far = error(100_000, 1000)
    assert far < 0.015
    assert far < error(1000, 50) / 1.5


@quiet
def test_the_masses_maximise_the_empirical_likelihood():
    x, k = max_linear(THREE, 200), 6
    ranks = stats.rankdata(-x, axis=0)
    sizes = np.maximum(201 / ranks[ranks.min(1) <= k] - 2, 0)
    directions = sizes / sizes.max(1, keepdims=True)
    conditions = {"type": "eq", "fun": lambda p: np.r_[p.sum() - 1, np.diff(p @ directions)]}
    chances = optimize.minimize(
        lambda p: -np.log(p).mean(),
        np.full(len(sizes), 1 / len(sizes)),
        bounds=[(1e-6, 1)] * len(sizes),
        constraints=conditions,
        tol=1e-14,
    ).x
    expected = directions.T * chances / (chances @ directions[:, 0])
    y = np.random.default_rng(0).random((20, 3, 1))
    close((extreme_copula(x, k).loadings * y).max(1).sum(1), (expected * y).max(1).sum(1), 1e-5)


@pytest.mark.usefixtures("x64")
def test_the_model_is_a_copula_with_this_phi():
    result = extreme_copula(max_linear(PARETO, 40_000), 800)
    u = np.array([1e-9, 0.3, 0.999])
    close(result.model.cdf(np.c_[u, 0 * u + 1 - 1e-15]), u, 1e-12)
    close(result.loadings.sum(1), 1, 1e-14)
    close(result.phi.value, result.model.spectral_measure(result.phi.angles))
    # A mass of 0.7 at each of 0 and arctan(7 / 3), and the rest at pi / 2.
    close(result.phi.value[[40, 100, 180]], [0.7, 0.7, 1.4], 0, 0.06)
    close(result.value, 0.3, 0, 0.04)


@pytest.mark.parametrize("factors", [None, 3])
def test_extremes_that_always_or_never_come_together(factors):
    x = np.random.default_rng(0).normal(size=1000)
    together = extreme_copula(np.c_[x, np.exp(x), x], 50, factors=factors)
    close(together.value, 1, 1e-6)
    close(extreme_copula(np.c_[x, -x], 50, factors=factors).value, 0, 0, 1e-6)


@quiet
@pytest.mark.parametrize("k", [1, 2, 29])
def test_margins_hold_where_no_masses_can_meet_the_conditions(k):
    x = np.random.default_rng(1).normal(size=(30, 12))
    loadings = extreme_copula(x + 3 * x[:, :1], k).loadings
    assert loadings.min() >= 0
    close(loadings.sum(1), 1, 1e-14)


@pytest.mark.parametrize("factors", [None, 3])
def test_ties_and_the_order_of_rows(factors):
    x = max_linear(PARETO, 5000)
    tied = np.round(4 * x)
    found = extreme_copula(tied, factors=factors)
    shuffled = extreme_copula(np.random.default_rng(0).permutation(tied), factors=factors)
    close(pickands_of(shuffled), pickands_of(found), 1e-6)
    close(pickands_of(found), pickands_of(extreme_copula(x, factors=factors)), 0, 0.01)


def test_a_tie_that_fills_the_tail_is_no_dependence():
    rng = np.random.default_rng(0)
    x = rng.random((4000, 2)) * (rng.random((4000, 2)) < 0.01)
    with pytest.warns(JtailWarning, match="ties swamp"):
        assert extreme_copula(x).value < 0.05


def test_tail_independence_is_warned_of():
    x = np.c_[gumbel(2, 5000), gumbel(1, 5000, 1)[:, 0]]
    eta = tail_independence(x).eta[:2, 2].min()
    with pytest.warns(JtailWarning, match=f"'x2' look tail independent \\(eta = {eta:.2f}"):
        extreme_copula(x)


@pytest.mark.parametrize("loadings", [PARETO, THREE, FIVE])
def test_few_factors_are_recovered(loadings):
    x = max_linear(loadings, 60_000)
    found = extreme_copula(x, 3000, factors=loadings.shape[1]).loadings
    gaps = np.abs(found[:, :, None] - loadings[:, None]).max(0)
    assert gaps[optimize.linear_sum_assignment(gaps)].max() < 0.05


def test_too_few_factors_are_warned_of():
    with pytest.warns(JtailWarning, match="raise `factors`"):
        extreme_copula(max_linear(THREE, 5000), factors=2)


@pytest.mark.parametrize(
    "fit",
    [
        lambda u: jtail.fit(u, "maxlinear"),
        lambda u: jtail.fit(u, "maxlinear180", factors=3),
        lambda u: jtail.fit_copula(u, "maxlinear", "tau"),
    ],
)
def test_the_likelihood_fits_point_here(fit):
    with pytest.raises(ValueError, match=r"extreme_copula\(x, k, factors=q\)"):
        fit(np.random.default_rng(0).random((100, 2)))


@pytest.mark.parametrize(
    ("tail", "signs", "degrees"),
    [("lower", -1, 180), ("lower_upper", [-1, 1], 90), (["upper", "lower"], [1, -1], 270)],
)
def test_other_tails(tail, signs, degrees):
    x = max_linear(PARETO, 2000, pareto=False)
    for estimate in (extreme_copula, pickands):
        found = estimate(x * signs, tail=tail)
        close(found.model.loadings, estimate(x).model.loadings)
        assert found.rotated.degrees == degrees
        assert "rotated" in str(found)


def test_the_result():
    x = pd.DataFrame(gumbel(2, 4000), columns=["wave", "surge"])
    result = pickle.loads(pickle.dumps(extreme_copula(x, epsilon=0.01))).bootstrap(40)
    assert result.low < 2 - 2**0.5 < result.high
    assert 0.015 < result.stderr < 0.06
    assert result.phi.low[100] < 2**-0.5 < result.phi.high[100]
    close(result.to_frame()["counted"], tail_coefficient(x, 100).value)
    assert "wave and surge: upper tail, 4,000 rows" in str(result)
    few = extreme_copula(max_linear(THREE, 4000), factors=5).bootstrap(20)
    assert few.phi is None
    assert len(few.to_frame()) == 3
    assert 0.01 < few.stderr[0, 1] < 0.08
    assert f"{few.loadings[2, 0]:.3f}" in str(few)


ROWS = np.arange(1, 61)
FOR_R = np.c_[ROWS * 37 % 61, ROWS * 37 % 61 + 0.7 * (ROWS**2 * 11 % 67) + ROWS / 1000]


def test_against_r():
    """`An.biv` and `evTestK(method="jackknife")` of copula 1.1-6."""
    t = [0.1, 0.25, 0.5, 0.8]
    close(pickands(FOR_R, t).raw, [0.9, 0.754959646205, 0.659160584234, 0.811275745770])
    found = pickands(FOR_R, t, method="pickands")
    close(found.raw, [0.902973403488, 0.757920881030, 0.642730228195, 0.809554515496])
    test = extreme_value_test(FOR_R)
    close([test.statistic, test.p_value, found.p_value], [0.833040381818, *[0.40482195511] * 2])


@quiet
@pytest.mark.parametrize("method", ["cfg", "pickands"])
@pytest.mark.parametrize(
    "x", [FOR_R, FOR_R[:10], FOR_R * [1, -1], FOR_R // 20, clayton(200), np.c_[ROWS, ROWS]]
)
def test_the_pickands_function_is_the_nearest_valid_one(x, method):
    found = pickands(x, T, method=method)
    assert (np.diff(found.value, 2) > -1e-12).all()
    close(found.raw[[0, -1]], 1)
    close(found.value, pickands_of(found), 1e-12)
    # From a projection on a convex set, no other member lies toward the point.
    for other in (np.maximum(T, 1 - T), *map(gumbel_pickands, (1, 1.5, 3))):
        assert (found.raw - found.value) @ (other - found.value) < 1e-6


def test_the_pickands_function_of_an_asymmetric_pair():
    x = max_linear(PARETO, 5000, pareto=False)
    truth = 1 - np.minimum(0.7 * (1 - T), 0.3 * T)
    for own in (x, np.round(4 * x)):
        close(pickands(own, T).value, truth, 0, 0.025)  # three standard errors
    found = pickands(x[:500], 0.5).bootstrap(40)
    assert found.low < 0.85 < found.high
    assert len(found.to_frame()) == 1
    close(found.tail_coefficient, 2 - 2 * found.value)


def test_gaps_are_left_out_with_a_note():
    x = pd.DataFrame(FOR_R, pd.RangeIndex(1951, 2011, name="year"))
    x.loc[[1960, 1990], 1] = np.nan
    for estimate in (pickands, extreme_value_test):
        with pytest.warns(JtailWarning, match=r"left out 2 rows of 60 .* \(1960\)"):
            found = estimate(x)
        close(found.value, estimate(x.dropna()).value)


def test_what_is_no_extreme_value_copula():
    with pytest.warns(JtailWarning, match="do not look like maxima"):
        assert "p_value" in str(pickands(clayton(200)))
    assert extreme_value_test(np.round(clayton(200))).p_value < 0.01
    assert extreme_value_test(np.c_[ROWS, -ROWS]).p_value == 0
    assert extreme_value_test(np.c_[ROWS, ROWS] // 4).p_value == 1
    # Uncorrected, ties alone would put this statistic at about 5.
    assert extreme_value_test(np.round(gumbel(1, 3000))).p_value > 0.05


@quiet
@pytest.mark.exhaustive
@pytest.mark.parametrize("rows", [30, 100])
@pytest.mark.parametrize("step", [1e-9, 1])
def test_size_and_power(rows, step):
    def rate(draw, count):
        samples = np.round(draw(rows * count) / step).reshape(count, rows, 2)
        return np.mean([extreme_value_test(x).p_value < 0.05 for x in samples])

    for theta in (1, 2):
        assert 0.01 < rate(lambda size, theta=theta: gumbel(theta, size), 400) < 0.085
    assert rate(clayton, 100) > (0.3 if rows == 30 else 0.85)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: extreme_copula(FOR_R), "from 1 to 59"),
        (lambda: extreme_copula(FOR_R, [5, 9]), "one number"),
        (lambda: extreme_copula(FOR_R, 5, epsilon=0.1), "not both"),
        (lambda: extreme_copula(FOR_R, 9, factors=0), "factors must be a whole number"),
        (lambda: extreme_copula(ROWS, 9), "at least two columns"),
        (
            lambda: extreme_copula(np.c_[FOR_R, ROWS], 2, tail="upper_upper_lower").rotated,
            "no rotation",
        ),
        (lambda: pickands(np.c_[FOR_R, ROWS]), "takes two columns; got 3"),
        (lambda: pickands(FOR_R, 1.5), "t must be from 0 to 1"),
        (lambda: pickands(FOR_R, method="ht"), "method must be one of"),
        (lambda: extreme_value_test(FOR_R[:9]), "at least 10"),
        (lambda: extreme_value_test(FOR_R * [1, 0]), "constant"),
    ],
)
@quiet
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.exhaustive
def test_plots():
    x, model = -gumbel(2, 2000), copulas.Rotated(copulas.Gumbel(2.0), 180)
    tail, maxima = extreme_copula(x, tail="lower"), pickands(x[:80], tail="lower")
    for result in (tail, maxima):
        lines = result.plot(model).axes[-1].lines
        close(lines[0].get_ydata()[::4], pickands_of(result))
        close(lines[1].get_ydata()[::4], gumbel_pickands(2), 1e-6)
    close(maxima.plot(tail).axes[0].lines[1].get_ydata()[::4], pickands_of(tail))
    several = extreme_copula(max_linear(THREE, 4000), factors=5)
    close(several.plot().axes[0].lines[1].get_ydata(), several.value[np.triu_indices(3, 1)])
    pyplot.close("all")
