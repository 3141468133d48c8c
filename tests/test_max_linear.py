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
