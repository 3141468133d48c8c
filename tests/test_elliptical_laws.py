import jax
import numpy as np
import pytest
from numpyro import distributions
from scipy import integrate, special, stats

from jtail import elliptical

from support import KEY, close

pytestmark = pytest.mark.usefixtures("x64")
LOC, SIGMA = np.array([1.0, 2, 3]), np.array([[2, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 0.5]])


@pytest.mark.parametrize("df", [4, pytest.param(np.inf, marks=pytest.mark.exhaustive)])
def test_density_margins_and_linear_maps(df):
    radial = elliptical.normal_radius(3) if df == np.inf else elliptical.student_radius(3, df)
    law, x = elliptical.Elliptical(radial, LOC, SIGMA), np.array([LOC, [0, 1, 2.5], [30, -4, 9]])
    close(law.log_prob(x), stats.multivariate_t(LOC, SIGMA, df).logpdf(x))
    close(
        law.marginal([0, 2]).log_prob(x[:, ::2]),
        stats.multivariate_t(LOC[::2], SIGMA[::2, ::2], df).logpdf(x[:, ::2]),
    )
    matrix = np.array([[1, -2, 0.5], [0, 1, 1]])
    mapped = stats.multivariate_t(matrix @ LOC + 1, matrix @ SIGMA @ matrix.T, df)
    close(law.linear_map(matrix, 1).log_prob(x[:, :2]), mapped.logpdf(x[:, :2]))

    margin, expected, points = law.margin(0), stats.t(df, 1, 2**0.5), np.array([-30, -1, 1, 3])
    close(margin.log_cdf(points), expected.logcdf(points))
    close(margin.icdf(np.array([1e-30, 0.99])), expected.ppf([1e-30, 0.99]))
    portfolio = np.asarray(law.sample(KEY, (5000,))) @ matrix[0]
    assert (
        stats.kstest(
            portfolio + 1,
            stats.t(df, matrix[0] @ LOC + 1, (matrix[0] @ SIGMA @ matrix[0]) ** 0.5).cdf,
        ).pvalue
        > 1e-3
    )


def test_a_bounded_radius_gives_the_semicircle_law():
    # With R^2 uniform, the law is uniform on the disc.
    margin = elliptical.Elliptical(distributions.Beta(2.0, 1.0), 0, np.eye(2)).margin(1)
    x = np.array([-0.999, -0.3, 0.5, 0.99])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(margin.cdf)))(x)
    close(value, stats.semicircular.cdf(x))
    close(slope, stats.semicircular.pdf(x), 1e-7)
    close(margin.log_prob(x), stats.semicircular.logpdf(x))


def test_errors():
    radial = distributions.Pareto(1.0, 3.0)
    with pytest.raises(ValueError, match="positive definite"):
        elliptical.Elliptical(radial, 0, [[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="lower end of the radial law"):
        elliptical.Elliptical(distributions.Normal(), 0, np.eye(2))
    with pytest.raises(NotImplementedError, match="no density"):
        elliptical.Elliptical(radial, factor=[[1, 1], [2, 2]]).log_prob([0, 0])


def test_tail_coefficient():
    close(
        elliptical.tail_coefficient([3, 4, 2.5], [0.5, 0, -0.3]),
        [0.3125, 0.0755868184, 0.0721254698],
        1e-9,
    )
    close(elliptical.tail_coefficient([0, 3, 3], [0, 1, -1]), [0.5, 1, 0])


@pytest.mark.parametrize(("norm", "order"), [("euclidean", 2), ("max", np.inf)])
def test_spectral_density_weights_directions_by_their_norm(norm, order):
    alpha, turns = 3.3, (np.arange(400_000) + 0.5) * 2 * np.pi / 400_000
    points = np.linalg.cholesky(SIGMA[:2, :2]) @ np.stack([np.cos(turns), np.sin(turns)])
    masses = np.linalg.norm(points, order, axis=0) ** alpha
    edges = np.linspace(-np.pi, np.pi, 17)
    expected = np.histogram(np.arctan2(points[1], points[0]), edges, weights=masses / masses.sum())[
        0
    ]
    density = np.asarray(elliptical.spectral_density(turns - np.pi, alpha, SIGMA[:2, :2], norm))
    close(density.reshape(16, -1).mean(1) * np.pi / 8, expected, 2e-4)


def test_limit_laws():
    alpha, x, y = 2.5, 0.8, 1.3
    split, half = (
        np.arctan(y / x),
        np.sqrt(np.pi) * special.gamma((1 + alpha) / 2) / (2 * special.gamma(1 + alpha / 2)),
    )
    first = half + integrate.quad(lambda t: np.cos(t) ** alpha, 0, split)[0]
    second = half + integrate.quad(lambda t: np.sin(t) ** alpha, split, np.pi / 2)[0]
    equation_5_8 = np.exp(-(first / x**alpha + second / y**alpha) / (2 * np.pi))
    close(elliptical.limit_cdf([[x, y], [0, 1]], alpha), [equation_5_8, 0])
    turns = np.arange(20_000) * 2 * np.pi / 20_000
    close(
        elliptical.max_stable_cdf([x, y], alpha, np.c_[np.cos(turns), np.sin(turns)]),
        equation_5_8,
        1e-6,
    )

    # Maxima of a law with P(R > r) = r^-alpha, in three variables.
    z = np.random.default_rng(0).normal(size=(400_000, 3))
    points = z / np.linalg.norm(z, axis=1, keepdims=True) @ np.linalg.cholesky(SIGMA).T
    limit = np.array([1, 0.8, 0.5])
    rate = (np.maximum(points / limit, 0).max(1) ** alpha).mean() / (
        np.linalg.norm(points, axis=1) ** alpha
    ).mean()
    close(elliptical.limit_cdf(limit, alpha, SIGMA), np.exp(-rate), 3e-3)
