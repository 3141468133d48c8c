import jax
import numpy as np
import pytest
from scipy import stats

from jtail import copulas

from support import KEY, close

pytestmark = pytest.mark.usefixtures("x64")

# Example 5.3 of Hsing, Klüppelberg and Kuhn.
LOADINGS = np.array([[0.2, 0.2, 0, 0.6, 0], [0.6, 0, 0.2, 0, 0.2], [0.2, 0.6, 0.2, 0, 0]])


def test_against_the_definition():
    copula = copulas.MaxLinear(LOADINGS)
    factors = 1 / np.random.default_rng(0).exponential(size=(40_000, 1, 5))
    u = np.exp(-1 / (LOADINGS * factors).max(-1))
    close(copula.spearman_rho(), stats.spearmanr(u).statistic, 0, 0.02)
    close(copula.kendall_tau()[0, 2], stats.kendalltau(u[:, 0], u[:, 2]).statistic, 0, 0.015)
    point = np.array([0.4, 0.8, 0.6])
    close(copula.cdf(point), (u <= point).all(1).mean(), 0, 0.01)
    close((copula.sample(KEY, (40_000,)) <= point).all(1).mean(), copula.cdf(point), 0, 0.01)
    close(copula.tail_dependence().upper, np.minimum(LOADINGS[:, None], LOADINGS).sum(-1))

    angles = np.array([[0.4, 1.1], [np.pi / 4, np.pi / 2]])
    x = np.c_[np.ones(2), 1 / np.tan(angles)]
    psi = (LOADINGS * x[:, :, None]).max(1).sum(1)
    close(copula.tail_function(angles), (x.sum(1) - psi) / (x.sum(1) - x.max(1)))


def test_asymmetric_pareto_is_the_marshall_olkin_copula():
    a, b = 0.7, 0.3
    copula, (u, v) = (
        copulas.MaxLinear.asymmetric_pareto(a, b),
        np.random.default_rng(1).random((2, 50)),
    )
    points = np.c_[u, v]
    close(copula.cdf(points), np.minimum(u ** (1 - a) * v, u * v ** (1 - b)))
    close(copula.kendall_tau(), a * b / (a + b - a * b))
    close(copula.spearman_rho(), 3 * a * b / (2 * a + 2 * b - a * b))
    close(copula.conditional_cdf(points), np.where(u**a > v**b, (1 - a) * u**-a * v, v ** (1 - b)))
    close(
        copula.conditional_cdf(points, 1), np.where(u**a < v**b, (1 - b) * v**-b * u, u ** (1 - a))
    )
    close(copula.tail_function(np.array([0, np.pi / 4, np.pi / 2])), [a, b, b])


def split(loadings, pieces=20):
    """The same copula, with each factor cut into unequal pieces."""
    cuts = np.arange(1, pieces + 1) / (pieces * (pieces + 1) / 2)
    return (loadings[..., None, :] * cuts[:, None]).reshape(*loadings.shape[:-1], -1)


def scattered(*shape):
    rng = np.random.default_rng(0)
    loadings = rng.random(shape) ** 3 * (rng.random(shape) < 0.8)
    return loadings / loadings.sum(-1, keepdims=True)


def test_a_pair_with_many_factors():
    loadings, u = scattered(2, 500), np.random.default_rng(1).random((50, 2))
    copula = copulas.MaxLinear(loadings)

    def cdf(u):
        return (u[..., None] ** loadings).min(1).prod(1)

    def slope(u):
        return (cdf(u * [1 + 1e-8, 1]) - cdf(u)) / (1e-8 * u[:, 0])

    close(copula.cdf(u), cdf(u))
    close(copula.conditional_cdf(u), slope(u), 1e-5)
    inverse = np.asarray(copula.conditional_icdf(u))
    below, above = (slope(np.c_[u[:, 0], inverse * side]) for side in (1 - 1e-6, 1 + 1e-6))
    assert (below < u[:, 1] + 1e-6).all()
    assert (above > u[:, 1] - 1e-6).all()
    pieces = copulas.MaxLinear(split(np.array([[0.7, 0.3, 0], [0.3, 0, 0.7]])))
    close(pieces.kendall_tau(), 0.21 / 0.79)


def test_draws_from_many_factors():
    copula, point = copulas.MaxLinear(split(LOADINGS)), np.array([0.4, 0.8, 0.6])
    chance = (point[:, None] ** LOADINGS).min(0).prod()
    close(copula.cdf(point), chance)
    u = np.asarray(copula.sample(KEY, (40_000,)))
    close((u <= point).all(1).mean(), chance, 0, 0.008)
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 0.001


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim", [2, 3])
def test_many_factors_answer_as_few_do(dim):
    loadings = np.stack([LOADINGS[:dim], LOADINGS[::-1][:dim]])
    few, many = copulas.MaxLinear(loadings), copulas.MaxLinear(split(loadings))
    u = np.random.default_rng(0).random((30, 1, dim)) ** np.geomspace(1e-6, 50, 30)[:, None, None]
    measures = [
        lambda c: c.cdf(u),
        lambda c: c.sf(np.minimum(u, 0.9)),
        lambda c: c.spearman_rho(),
        lambda c: c.kendall_tau(),
        lambda c: np.array(c.tail_dependence()),
    ]
    if dim == 2:
        measures += [
            lambda c: c.sf(u),
            lambda c: copulas.Rotated(c, 90).cdf(u),
            lambda c: c.conditional_cdf(u, 1),
            lambda c: c.conditional_icdf(u, 1),
            lambda c: c.spectral_measure(np.linspace(0, np.pi / 2, 9)[:, None]),
        ]
    for measure in measures:
        close(measure(many), measure(few), 1e-8, 1e-300)
    draws = np.asarray(many.sample(KEY, (50_000,)))
    close((draws <= 0.6).all(-1).mean(0), few.cdf(np.full(dim, 0.6)), 0, 0.008)


@pytest.mark.exhaustive
def test_derivatives_with_many_factors():
    def copula(a):
        return copulas.MaxLinear(split(copulas.MaxLinear.asymmetric_pareto(a, 0.3).loadings))

    def rho(a):
        return 12 * (copula(a).sample(KEY, (200_000,)) - 0.5).prod(1).mean()

    close(jax.grad(rho)(0.7), 6 * 0.3**2 / (2 - 0.21) ** 2, 0, 0.03)
    slope = jax.grad(lambda a: copula(a).cdf(np.array([0.9, 0.2])))(0.7)
    close(slope, -np.log(0.9) * 0.9**0.3 * 0.2)
