import itertools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import jtail
from jtail import copulas, dependence, plot
from jtail.cli import main
from jtail.dependence import kernels

from support import KEY, close, shared

SEEDS = st.integers(0, 10_000)
GRID = dependence.angle_grid(16)
swamped = pytest.mark.filterwarnings("ignore:ties swamp")


def sample(seed, rows=120, columns=2):
    rng = np.random.default_rng(seed)
    return rng.standard_t(3, (rows, columns)) + rng.standard_t(3, (rows, 1))


def top_ranks(x):
    return stats.rankdata(-x, axis=0)


def counted_rho(ranks, limits):
    room = sum(limits) - max(limits)
    return (sum(limits) - (ranks <= limits).any(1).sum()) / room if room else math.nan


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, 1e-12, 1e-12)


@given(SEEDS, st.integers(1, 119), st.integers(2, 4))
def test_rho_and_psi_are_counts(seed, k, dim):
    x = sample(seed, columns=dim)
    angles = np.random.default_rng(seed).uniform(0, np.pi / 2, (16, dim - 1))
    limits = [[k, *np.minimum(120, np.floor(k / np.tan(row)))] for row in angles]
    ranks, given = top_ranks(x), angles[:, 0] if dim == 2 else angles
    same(dependence.tail_function(x, given, k).value, [counted_rho(ranks, row) for row in limits])
    psi = np.array([(ranks <= row).any(1).sum() / k for row in limits])
    same(dependence.tail_psi(x, given, k).value, psi)
    same(dependence.extremal_coefficient(x, k).value, (ranks <= k).any(1).sum() / k)
    ends = np.c_[np.ones(16), 1 / np.tan(angles)]
    printed = (ends.sum(1) - psi) / (ends.sum(1) - ends.max(1))
    close(dependence.tail_function(x, given, k, printed=True).value, printed, 1e-8, 1e-10)


@given(SEEDS, st.integers(1, 119))
def test_the_other_estimators_are_counts(seed, k):
    x = sample(seed, columns=3)
    ranks, pair = top_ranks(x), x[:, :2]
    first, second, _ = ranks.T
    phi = [((np.minimum(first, second) <= k) & (second <= first * t)).sum() for t in np.tan(GRID)]
    same(dependence.spectral_measure(pair, GRID, k).value, np.array(phi) / k)
    inside = ranks[None] <= np.arange(1, 120)[:, None, None]
    paths = np.einsum("kri,krj->kij", 1.0 * inside, inside) / np.arange(1, 120)[:, None, None]
    same(dependence.tail_coefficient(x, "all").value, paths)
    same(dependence.tail_coefficient(x, k).value, paths[k - 1])
    mixed = dependence.tail_coefficient(pair, k, ("lower", "upper")).value
    same(mixed, ((first > 120 - k) & (second <= k)).sum() / k)
    measure = dependence.extreme_measure(x, lambda p: p.sum(1) < 2.01, k).value
    same(measure, ((ranks / k).sum(1) < 2.01).sum() / k)
    top = np.sort(1 / np.maximum(first, second))[::-1]
    same(dependence.tail_independence(pair, k).eta, np.log(top[:k] / top[k]).mean())


@swamped
@given(SEEDS, st.integers(1, 4))
def test_a_tie_counts_as_the_average_over_its_orders(seed, k):
    x = np.random.default_rng(seed).permuted([[0, 0, 1, 1, 2], [0, 1, 1, 1, 2]], axis=1).T
    orders = [
        {
            tuple(stats.rankdata(-column - 0.1 * np.array(p)))
            for p in itertools.permutations(range(5))
        }
        for column in x.T
    ]
    limits = [k, min(5, int(k / np.tan(0.5)))]
    broken = [np.transpose(pair) for pair in itertools.product(*orders)]
    same(
        dependence.tail_function(x, 0.5, k).value, np.mean([counted_rho(r, limits) for r in broken])
    )
    joint = np.mean([(r <= k).all(1).sum() / k for r in broken])
    same(dependence.tail_coefficient(x, k).value, joint)
    same(dependence.tail_coefficient(x, [k] * 9).value, joint)  # by the pass over all k


@swamped
@given(SEEDS, st.integers(0, 3))
def test_row_order_and_increasing_transforms_change_nothing(seed, digits):
    x = np.round(sample(seed), digits)
    other = np.random.default_rng(seed).permutation(np.c_[x[:, 0] ** 3, np.arcsinh(x[:, 1]) + 1e4])
    for estimate in (
        lambda x: dependence.tail_function(x, GRID, 20, 2, tail="lower"),
        lambda x: dependence.spectral_measure(x, GRID, 20),
        dependence.tail_coefficient,
        dependence.tail_independence,
    ):
        same(estimate(other).value, estimate(x).value)


@swamped
@pytest.mark.parametrize("source", ["generated", "treasury"])
def test_yields_quoted_to_a_basis_point(source):
    if source == "treasury":
        yields = jtail.read_table(shared("fed_h15_treasury.csv")).loc["2001", ["3M", "6M", "30Y"]]
    else:
        yields = np.round(5 + 0.02 * sample(0, 250, 3).cumsum(0), 2)
    changes = np.asarray(jtail.differences(yields))
    for x in (changes, changes[:, :2]):
        rho = dependence.tail_function(x, epsilon=0.06).value
        assert 0 <= np.nanmin(rho) < np.nanmax(rho) <= 1
        # Subtraction splits equal changes, and they are joined again.
        same(rho, dependence.tail_function(np.round(x, 2), epsilon=0.06).value)
    if source == "treasury":
        printed = dependence.tail_function(x, np.pi / 400, epsilon=0.06, printed=True)
        close(printed.value, 113, 0, 1)


def test_the_diagonal_and_both_ends():
    x = np.c_[np.arange(50), np.arange(50)]
    same(dependence.tail_function(x, [0, np.pi / 4, np.pi / 2], 10).value, [1, 1, np.nan])
    same(dependence.spectral_measure(x, [0, 0.78, np.pi / 4, np.pi / 2], 10).value, [0, 0, 1, 1])


def test_smoothing_and_a_threshold_that_varies():
    x, k = sample(1, 500), np.arange(40, 56)
    curve = dependence.tail_function(x, GRID, k, 2)
    same(
        curve.raw,
        [dependence.tail_function(x, *point).value for point in zip(GRID, k, strict=True)],
    )
    same(curve.value, pd.Series(curve.raw).rolling(5, 1, center=True).mean())
    same(
        dependence.tail_function(x, GRID, smooth=2, epsilon=lambda angle: 1 / k).value, curve.value
    )
    surface = dependence.tail_function(sample(1, 500, 3), dependence.angle_grid(4, 3), 50, 1)
    same(surface.value[1, 3], surface.raw[:3, 2:].mean())
    assert list(surface.to_frame()) == ["angle x1", "angle x2", "k", "value"]


@pytest.mark.parametrize(
    ("copula", "tail"),
    [
        (copulas.Gumbel(2.0), "upper"),
        (copulas.Clayton(1.5), "lower"),
        (copulas.MaxLinear([[0.7, 0.3, 0], [0.3, 0, 0.7], [0.2, 0.4, 0.4]]), "upper"),
    ],
)
def test_estimates_approach_the_model(copula, tail):
    angles = 0.3 + dependence.angle_grid(4, copula.dim) * 0.6
    u, truth = np.asarray(copula.sample(KEY, (400_000,))), copula.tail_function(angles, tail)
    errors = [
        np.abs(dependence.tail_function(u[:rows], angles, k, tail=tail).value - truth).max()
        for rows, k in [(500, 50), (400_000, 3000)]
    ]
    assert errors[1] < min(0.03, errors[0] / 2)


def test_chances_beyond_the_data():
    u = np.asarray(copulas.Gumbel(2.0).sample(KEY, (100_000,)), float)
    chances = np.array([1e-7, 3e-7])
    found = dependence.exceedance_probability(u, chances, 1500)
    either = np.hypot(*chances)
    close([found.any, found.all], [either, chances.sum() - either], 0.04)
    close(found.maxima_cdf(5e6), np.exp(-5e6 * either), 0.04)
    # Within the data it is a count, in which two float32 draws that tie at the edge share a place.
    near = dependence.exceedance_probability(u, 0.25, 1500)
    close(near.all, (top_ranks(u) <= 25_000).all(1).mean(), 0, 1e-5)
    losses = {"a": np.log1p(-u[:, 0]), "b": -np.log1p(-u[:, 1])}  # exponential tails
    far = jtail.extremes.joint_exceedance(
        losses, {"b": 12, "a": -12}, 3000, tail=("lower", "upper")
    )
    close(np.log(far.chances), -12, 0, 1)
    close(far.any, np.hypot(*far.chances), 0.04)
    with pytest.warns(jtail.JtailWarning, match="tail independent"):
        dependence.exceedance_probability(np.random.default_rng(0).random((5000, 2)), 1e-6)


def test_plateau_eta_and_schmidts_estimator():
    x = stats.multivariate_t([0, 0], [[1, 0.5], [0.5, 1]], 3).rvs(50_000, random_state=0)
    found = dependence.tail_coefficient(x)
    assert found.plateau[0] < found.k < found.plateau[1]
    assert f" {found.plateau[1]}" in repr(found)
    close(found.value, dependence.tail_coefficient(x, found.k).value)
    close(found.value, 0.3125, 0, 0.07)
    parametric = dependence.elliptical_tail_coefficient(x * [1, 1e4] + 5)
    close([parametric.alpha, parametric.rho, parametric.value], [3, 0.5, 0.3125], 0.1)
    raw = dependence.elliptical_tail_coefficient(x, 100, standardise=False)
    close(raw.alpha, jtail.extremes.hill(np.hypot(*x.T), 100).alpha)
    assert dependence.tail_independence(x).p_value > 0.05
    normal = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 50_000)
    eta = dependence.tail_independence(normal)
    close(eta.value, 0.7, 0, 0.1)
    assert eta.p_value < 0.001


def test_the_bootstrap_matches_the_spread_between_samples():
    samples = [sample(seed, 1000) for seed in range(200)]
    spread = np.std([dependence.tail_coefficient(x, 100).value for x in samples])
    banded = dependence.tail_coefficient(samples[0], 100).bootstrap(300)
    close(banded.stderr, spread, 0.2)
    assert banded.low < banded.value < banded.high
    # With each row five times over, only blocks see how little information there is.
    repeated = dependence.tail_coefficient(np.repeat(samples[0], 5, 0), 500)
    close(repeated.bootstrap(300, block=50).stderr, spread, 0.25)
    assert repeated.bootstrap(300).stderr < 0.6 * spread


@swamped
def test_kernels_under_jit_and_vmap(x64):
    x, k = np.round(np.stack([sample(seed, 60, 3) for seed in (0, 1)]), 1), np.array([5, 12])
    pairs, angles = np.array([[0, 1], [0, 2]]), GRID[2:5]

    def everything(x, pair, k, angle):
        ranks = kernels.ranks(x, "lower").pick(pair)
        return [
            kernels.tail_function(ranks, angle, k),
            kernels.tail_psi(ranks, angle, k),
            kernels.spectral_measure(ranks, angle, k),
            kernels.extremal_coefficient(ranks, k),
            kernels.tail_coefficient_path(ranks, 20)[k - 1],
            kernels.extreme_measure(ranks, lambda p: p.sum(1) < 2.01, k),
            kernels.eta(ranks, k),
            kernels.kendall_tau(ranks)[0, 1],
            kernels.spearman_rho(ranks)[0, 1],
        ]

    batched = everything
    for axis in reversed(range(4)):
        batched = jax.vmap(batched, [0 if j == axis else None for j in range(4)])
    found = np.array(jax.jit(batched)(x, pairs, k, angles))[:, 1, 1, 1, 2]
    own, low = x[1][:, [0, 2]], {"k": 12, "tail": "lower"}
    expected = [
        dependence.tail_function(own, angles[2], **low),
        dependence.tail_psi(own, angles[2], **low),
        dependence.spectral_measure(own, angles[2], **low),
        dependence.extremal_coefficient(own, **low),
        dependence.tail_coefficient(own, **low),
        dependence.extreme_measure(own, lambda p: p.sum(1) < 2.01, **low),
        dependence.tail_independence(own, **low),
    ]
    peers = [stats.kendalltau(*own.T).statistic, stats.spearmanr(own).statistic]
    same(found, [result.value for result in expected] + peers)
    assert jnp.isnan(kernels.tail_coefficient(kernels.ranks([[1, np.nan], [2, 3]]), 1))


@given(SEEDS, st.sampled_from([2, 3, 24, 25, 97, 1000, 33_000]), st.sampled_from([0, 1, 12]))
def test_the_tau_matrix_against_scipy(seed, rows, digits):
    x = np.round(sample(seed, rows, 3), digits)
    x[:2] = [[-50, 50, -50], [50, -50, 50]]
    expected = [stats.kendalltau(a, b).statistic for a, b in itertools.combinations(x.T, 2)]
    same(dependence.kendall_tau(x)[np.triu_indices(3, 1)], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: dependence.tail_coefficient(x, 0), "k counts .* from 1 to 119 .* got 0"),
        (lambda x: dependence.tail_coefficient(x, 120), "got 120"),
        (lambda x: dependence.tail_coefficient(x, 0.06), "pass epsilon"),
        (lambda x: dependence.tail_coefficient(x, 2.5), "k must be a whole number"),
        (lambda x: dependence.tail_coefficient(x, 5, "left"), "tail must be"),
        (lambda x: dependence.tail_coefficient(x[:20]), "choosing k needs"),
        (lambda x: dependence.tail_coefficient(x[:, 0], 5), "two columns"),
        (lambda x: dependence.tail_function(x, GRID), "got 200"),
        (lambda x: dependence.tail_function(x, GRID, epsilon=2), "1 / epsilon"),
        (lambda x: dependence.tail_function(x, GRID, 5, epsilon=0.1), "not both"),
        (lambda x: dependence.tail_function(x, GRID, [5, 6]), "one for each direction"),
        (lambda x: dependence.tail_function(x, [45], 5), "radians"),
        (lambda x: dependence.tail_function(x, [0.2, 0.9, 0.5], 5, 1), "in order"),
        (lambda x: dependence.tail_function(np.c_[x, -x], GRID, 5), "3 angles"),
        (lambda x: dependence.spectral_measure(x * [1, 0], GRID, 5), "'x1' is constant"),
        (lambda x: dependence.tail_psi(x * [1, np.nan], GRID, 5), "'x1' has a missing value"),
        (lambda x: dependence.extreme_measure(x, lambda p: p, 5), "True or False"),
        (lambda x: dependence.exceedance_probability(x, 5, 5), "percent"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(sample(0))


def test_ties_that_swamp_the_tail_give_a_value_and_a_warning():
    x = pd.DataFrame(sample(0), columns=["a", "capped"]).clip(upper=[99, 0.5])
    with pytest.warns(jtail.JtailWarning, match="upper tail of 'capped'.* share the value 0.5"):
        assert 0 < dependence.tail_coefficient(x, 10).value < 1
    assert not dependence.tail_coefficient(x, 10, "lower").notes


def test_plots(returns):
    x = returns[["USD", "GBP", "CHF"]].iloc[:1000].rename(columns={"USD": "$a_b$"})
    pair, model = x.iloc[:, :2], copulas.Gumbel(1.5)
    curve = dependence.tail_function(pair, GRID, 50, 1).bootstrap(20)
    lines = {line.get_label(): line.get_ydata() for line in curve.plot(model).axes[0].lines}
    same(lines["smoothed"], curve.value)
    close(lines["gumbel copula"], model.tail_function(GRID), 1e-5)
    corner = plot.copula_corner(pair, model).axes[0].lines[0].get_xydata()
    assert len(corner) == (dependence.pseudo_observations(pair) <= 0.1).all(axis=1).sum()
    matrix = dependence.tail_coefficient(x)
    same(matrix.plot().axes[0].images[0].get_array()[2, 0], matrix.value[2, 0])
    for figure in (
        plot.tail_coefficient(matrix),
        dependence.tail_coefficient(pair, range(5, 50)).bootstrap(20).plot(),
        dependence.tail_function(x, dependence.angle_grid(4, 3), 50).plot(copulas.Gumbel(2, 3)),
        plot.inverse_ranks(x),
    ):
        figure.canvas.draw()
    pyplot.close("all")


def test_the_command(tmp_path, capsys):
    rates = pd.DataFrame(0.01 * sample(0, 300).cumsum(0) - 1, columns=["2Y", "10Y"])
    rates.to_csv(file := tmp_path / "rates.csv", index=False)
    assert main(["tail", str(file)]) == 2
    assert "interest rates" in capsys.readouterr().err
    options = ["tail", str(file), "--differences", "--k", "30", "--draws", "20"]
    assert main([*options, "--json", "--plot", str(tmp_path / "tail.png")]) == 0
    tails = json.loads(capsys.readouterr().out)["tails"]
    ranks = rates.diff().dropna().rank()
    close(tails["lower"]["coefficient"]["value"], (ranks <= 30).all(axis=1).sum() / 30)
    assert (tmp_path / "tail.png").stat().st_size > 10_000
    assert main([*options, "--tail", "upper,lower"]) == 0
    assert "upper-lower tail" in capsys.readouterr().out
