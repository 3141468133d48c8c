import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import special, stats

from jtail import Joint, copulas, margins

from support import CORR3, KEY, close

pytestmark = pytest.mark.usefixtures("x64")


def test_both_tails_reach_the_copula():
    joint = Joint(copulas.Gaussian(0.5), [margins.Normal(0, 1), margins.Normal(0, 1)])
    x = np.array([40.0, -3])
    close(joint.log_prob(x), -1154.3607027, 1e-10)
    close(joint.log_prob(x) - stats.norm.logpdf(x).sum(), -348.0228256, 1e-9)
    close(jax.grad(joint.log_prob)(x), -np.linalg.solve([[1, 0.5], [0.5, 1]], x))
    with jax.enable_x64(False):
        value = joint.log_prob([6, 6])
    assert value.dtype == np.float32
    close(value - 2 * stats.norm.logpdf(6), 12.14384, 0, 1e-4)


def test_gumbel_density_where_the_cdf_rounds_to_one():
    # There -log u = 1 - u, and the density is (theta - 1) (x y)^(theta - 1) s^(1 / theta - 2).
    x, theta = np.array([39.0, 38.5]), 1.7
    logs = special.log_ndtr(-x)
    expected = (
        np.log(theta - 1)
        + (theta - 1) * logs.sum()
        + (1 / theta - 2) * special.logsumexp(theta * logs)
    )
    expected += stats.norm.logpdf(x).sum()
    close(Joint(copulas.Gumbel(theta), margins.Normal()).log_prob(x), expected)
    close(Joint(copulas.Rotated(copulas.Gumbel(theta), 180), dist.Normal()).log_prob(-x), expected)


def test_student_margins_and_copula_make_the_multivariate_t():
    loc, scale = np.array([1.0, 0, -2]), np.array([0.5, 1, 3])
    law = stats.multivariate_t(loc, CORR3 * np.outer(scale, scale), 4)
    x = np.array([[0, 0, 0], [1e9, -1e8, 3]])
    batched = Joint(copulas.StudentT(CORR3, 4), margins.StudentT(4, loc, scale))
    listed = Joint(
        batched.copula, [margins.StudentT(4, a, b) for a, b in zip(loc, scale, strict=True)]
    )
    close(batched.log_prob(x), law.logpdf(x))
    close(listed.log_prob(x), law.logpdf(x))
    draws = np.asarray(listed.sample(KEY, (5000,)))
    close(batched.sample(KEY, (5000,)), draws, 1e-9, 1e-9)
    assert (
        stats.kstest(draws.sum(1), stats.t(4, loc.sum(), law.shape.sum() ** 0.5).cdf).pvalue > 1e-3
    )


def test_mixed_margins_keep_their_order_in_a_batch():
    laws = [stats.t(5), stats.norm(3, 2), stats.t(3, 1)]
    joint = Joint(
        copulas.Clayton(np.array([0.5, 2.0]), 3),
        [margins.StudentT(5), margins.Normal(3, 2), margins.StudentT(3, 1)],
    )
    assert joint.batch_shape == (2,)
    x = np.array([0.3, -1, 4])
    u, theta = np.array([law.cdf(at) for law, at in zip(laws, x, strict=True)]), np.array([0.5, 2])
    close(joint.cdf(x), ((u[:, None] ** -theta).sum(0) - 2) ** (-1 / theta))
    draws = np.asarray(joint.sample(KEY, (4000,)))
    for j, law in enumerate(laws):
        assert stats.kstest(draws[:, 1, j], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("margin", "law"),
    [
        (dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
        (dist.LogNormal(0.0, 1.0), stats.lognorm(1)),
        (dist.Cauchy(0.0, 1.0), stats.cauchy()),
        pytest.param(dist.Beta(2.0, 5.0), stats.beta(2, 5), marks=pytest.mark.exhaustive),
    ],
    ids=lambda value: type(value).__name__,
)
def test_numpyro_margins_even_where_their_cdf_rounds_to_one(margin, law):
    joint = Joint(copulas.Gaussian(0.5), [margin, margins.Normal()])
    p = np.array([0.9999999, 0.4, 1e-25])
    x, z = np.c_[law.isf(p), np.ones(3)], np.c_[-special.ndtri(p), np.ones(3)]
    copula = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(z) - stats.norm.logpdf(
        z[:, 0]
    )
    close(joint.log_prob(x), copula + law.logpdf(x[:, 0]), 1e-7)
    assert stats.kstest(joint.sample(KEY, (1000,))[:, 0], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("df", [4, np.inf])
def test_conditional_draws_of_an_elliptical_law(df):
    if df == np.inf:
        joint = Joint(copulas.Gaussian(CORR3), margins.Normal(), ["a", "b", "c"])
    else:
        joint = Joint(copulas.StudentT(CORR3, df), margins.StudentT(df), ["a", "b", "c"])
    draws = np.asarray(joint.sample_conditional(KEY, {"c": [-12.0, 1.0], 0: 2.0}, (4000,)))
    assert draws.shape == (4000, 2, 3)
    for scenario, known in zip(draws.swapaxes(0, 1), np.array([[2.0, -12], [2, 1]]), strict=True):
        close(scenario[:, ::2], known, 0)
        weights = np.linalg.solve(CORR3[::2, ::2], CORR3[1, ::2])
        widening = (
            1 if df == np.inf else (df + known @ np.linalg.solve(CORR3[::2, ::2], known)) / (df + 2)
        )
        law = stats.t(df + 2, weights @ known, np.sqrt(widening * (1 - weights @ CORR3[1, ::2])))
        assert stats.kstest(scenario[:, 1], law.cdf).pvalue > 1e-3


def test_conditional_draws_of_a_rotated_pair():
    joint = Joint(copulas.Rotated(copulas.Clayton(2.0), 90), margins.Normal())
    u, v = special.ndtr(joint.sample_conditional(KEY, {1: -2.0}, (4000,))).T
    chance = v**-3 * ((1 - u) ** -2 + v**-2 - 1) ** -1.5
    assert stats.kstest(chance, "uniform").pvalue > 1e-3


def test_inside_a_numpyro_model():
    x = np.array([[0.1, 0.3], [-1.0, -2.0]])

    def model():
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        with numpyro.plate("rows", 2):
            numpyro.sample("x", Joint(copulas.Gaussian(rho), margins.Normal()), obs=x)

    value = jax.jit(lambda rho: numpyro.infer.util.log_density(model, (), {}, {"rho": rho})[0])(0.3)
    close(value, stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]]).logpdf(x).sum() - np.log(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Joint(copulas.Gumbel(2), [margins.Normal()] * 3), "2 variables, but there are 3"),
        (
            lambda: Joint(copulas.Gumbel(2), margins.Normal(np.zeros(3))),
            "2 variables, but there are 3",
        ),
        (lambda: Joint(copulas.Gumbel(2), dist.Poisson(1.0)), "continuous"),
        (lambda: Joint(copulas.Gumbel(2), dist.Kumaraswamy(1.0, 2.0)), "needs a cdf"),
        (
            lambda: Joint(copulas.Gumbel(2), margins.Normal()).sample_conditional(KEY, {"y": 0}),
            "x0, x1",
        ),
        (
            lambda: Joint(copulas.Comonotone(3), margins.Normal()).sample_conditional(KEY, {0: 0}),
            "two variables",
        ),
        (
            lambda: Joint(copulas.Gumbel(2), dist.Exponential()).sample_conditional(KEY, {0: -1}),
            "support",
        ),
    ],
)
def test_errors(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("df", [0.5, 4.0, 1e4])
def test_t_draws_that_skip_the_uniform_scale_equal_those_that_do_not(df):
    copula, degrees = copulas.StudentT(CORR3, df), np.array([1.0, 5.0, 300.0])
    x = Joint(copula, [margins.StudentT(own) for own in degrees]).sample(KEY, (3000,))
    close(stats.t.cdf(x, degrees), copula.sample(KEY, (3000,)), 1e-9 if df > 1 else 1e-7)


def test_many_points_in_blocks_equal_few_at_a_time():
    """Their count is prime, so the last block is padded."""
    copula = copulas.Gumbel(2.0)
    u = np.array(copula.sample(KEY, (300_007,)))
    assert len(np.unique(u[:, 0])) == len(u)
    close(stats.kendalltau(*u.T).statistic, 0.5, 0.01)
    close(copula.log_prob(u)[::-1000], copula.log_prob(u[::-1000]), 1e-12, 1e-12)
