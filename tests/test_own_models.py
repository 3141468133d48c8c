"""jtail's laws inside users' own JAX and NumPyro code, where NumPyro's own laws set the rules."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, reparam
from numpyro.infer.util import log_density
from scipy import stats

import jtail
from jtail import Joint, copulas, margins

from support import CORR3, KEY, close, random_correlation

LOCS = np.array([0.0, 1, 2])
STEPS = np.array([1.0, 2, 3])

# Each makes a law from a number, beside parameters of higher rank. The sizes are all three, so
# that an axis in the wrong place raises no error.
MAKERS = {
    "normal": lambda s: margins.Normal(LOCS, s),
    "gev": lambda s: margins.GEV(LOCS - 1, s, 0.1),
    "gumbel": lambda s: copulas.Gumbel(1 + s),
    "student": lambda s: copulas.StudentT(rho=LOCS / 4, df=2 + s),
    "factor": lambda s: copulas.StudentT(cholesky=np.linalg.cholesky(CORR3), df=s + LOCS),
    "rotated": lambda s: copulas.Rotated(copulas.StudentT(s / 4, 3 + LOCS), 90),
    "joint": lambda s: Joint(copulas.Clayton(s), [margins.Normal(LOCS), margins.Laplace(0, s)]),
    "shared": lambda s: Joint(copulas.Frank(1 + LOCS, 3), margins.Normal(LOCS, s)),
    "foreign": lambda s: Joint(copulas.Frank(s), [dist.LogNormal(LOCS, s), dist.Exponential(s)]),
    "expanded": lambda s: copulas.Gumbel(1 + s).expand((3,)),
    "expanded margin": lambda s: Joint(copulas.Frank(2.0, 3), dist.Exponential(s).expand((3,))),
    "grouped": lambda s: margins.GEV(LOCS - 1, s, 0.1).to_event(1),
}


def makers(*usual):
    slow = [pytest.mark.exhaustive]
    cases = [
        pytest.param(f, id=name, marks=slow * (name not in usual)) for name, f in MAKERS.items()
    ]
    return pytest.mark.parametrize("make", cases)


def values_for(law):
    return np.random.default_rng(0).uniform(0.1, 0.9, (3, *law.shape()))


def test_vmap_lines_parameters_up_as_numpyro_does():
    law = jax.vmap(lambda s: margins.Normal([0, 1, 2], s))(STEPS)
    close(law.log_prob(np.zeros((3, 3)))[0], [-0.919, -1.419, -2.919], 1e-3)


@makers("student", "joint", "expanded")
def test_a_law_that_leaves_vmap_equals_its_members(make, x64):
    members, stacked = list(map(make, STEPS)), jax.vmap(make)(STEPS)
    x = values_for(members[0])
    expected = [law.log_prob(row) for law, row in zip(members, x, strict=True)]
    close(stacked.log_prob(x), expected)
    close(jax.vmap(lambda law, row: law.log_prob(row))(stacked, x), expected)
    assert stacked.sample(KEY, (2,)).shape == (2, *x.shape)


@makers("gumbel", "shared")
def test_a_plate_inside_scan_gives_the_sum_of_the_loop(make, x64):
    plate = () if isinstance(make(1.0), dist.Independent) else (3,)
    x = values_for(make(1.0).expand(plate))

    def step(_, inputs):
        with numpyro.plate_stack("site", plate):
            return None, numpyro.sample("x", make(inputs[0]), obs=inputs[1])

    expected = sum(make(s).log_prob(row).sum() for s, row in zip(STEPS, x, strict=True))
    close(log_density(lambda: scan(step, None, (STEPS, x)), (), {}, {})[0], expected)
    drawn = handlers.seed(lambda: scan(lambda _, s: step(_, (s, None)), None, STEPS), 0)()[1]
    assert drawn.shape == x.shape


def test_expanded_laws_draw_afresh_and_serve_as_margins(x64):
    draws = copulas.Gumbel(2.0).expand((4000,)).sample(KEY)
    close(stats.kendalltau(*draws.T).statistic, 0.5, 0, 0.03)
    plain = Joint(copulas.Gumbel(2.0), dist.Exponential(2.0))
    for law in (dist.Exponential(2.0), margins.GPD(0, 0.5, 0)):
        joint = Joint(plain.copula, law.expand((5, 2)))
        assert joint.batch_shape == (5,)
        close(joint.log_prob([0.3, 0.4]), plain.log_prob([0.3, 0.4]))


def latent(law):
    return lambda: numpyro.sample("x", law)


def run_nuts(model, draws=1500):
    chain = MCMC(NUTS(model), num_warmup=400, num_samples=draws, progress_bar=False)
    chain.run(KEY)
    return chain.get_samples(), chain.get_extra_fields()["diverging"].mean()


@pytest.mark.parametrize(
    ("law", "truths"),
    [
        (margins.GPD(0, 1, 0), [stats.expon()]),
        pytest.param(
            margins.GPD(10, 1, 0.1), [stats.genpareto(0.1, 10)], marks=pytest.mark.exhaustive
        ),
        pytest.param(
            margins.GEV(0, 1, -0.4), [stats.genextreme(0.4)], marks=pytest.mark.exhaustive
        ),
        (
            Joint(copulas.Frank(3.0), [margins.GPD(10, 1, 0.1), dist.Exponential(2.0)]),
            [stats.genpareto(0.1, 10), stats.expon(scale=0.5)],
        ),
    ],
    ids=["exponential", "shifted", "bounded above", "joint"],
)
@pytest.mark.slow
def test_latent_laws_under_nuts_and_svi(law, truths):
    draws, divergent = run_nuts(latent(law))
    assert divergent < 0.005
    guide = autoguide.AutoNormal(latent(law))
    svi = SVI(latent(law), guide, numpyro.optim.Adam(0.01), Trace_ELBO(8))
    fitted = svi.run(KEY, 1000, progress_bar=False).params
    for found, tolerance in (
        (draws, 0.08),
        (guide.sample_posterior(KEY, fitted, sample_shape=(1500,)), 0.2),
    ):
        for x, truth in zip(np.reshape(found["x"], (1500, -1)).T, truths, strict=True):
            assert truth.pdf(x).min() > 0
            assert stats.kstest(x, truth.cdf).statistic < tolerance


@pytest.mark.parametrize("grouped", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_a_support_that_moves_with_other_latent_values(grouped):
    """The shape changes sign, so the law is bounded below in some draws and above in others."""

    def model():
        xi = numpyro.sample("xi", dist.Uniform(-0.5, 0.5))
        law = margins.GEV(numpyro.sample("loc", dist.Normal(0, 5)), np.ones(2), xi)
        with numpyro.plate_stack("site", () if grouped else (2,)):
            numpyro.sample("x", law.to_event(1) if grouped else law)

    draws, divergent = run_nuts(model)
    assert divergent < 0.005
    chances = stats.genextreme.cdf(draws["x"].T, -draws["xi"], draws["loc"])
    assert stats.kstest(chances.ravel(), "uniform").statistic < 0.06


def test_supports_are_true():
    x = np.array([-3.0, -1, 1, 3, np.inf, np.nan])
    for law, inside in [
        (margins.GPD(0, 1, 0.1), [0, 0, 1, 1, 0, 0]),
        (margins.GPD(0, 1, -0.5), [0, 0, 1, 0, 0, 0]),
        (margins.GEV(0, 1, 0.5), [0, 1, 1, 1, 0, 0]),
        (margins.GEV(0, 1, -0.5), [1, 1, 1, 0, 0, 0]),
        (margins.Empirical([-1.5, 0, 0.5, 1]), [0, 1, 1, 0, 0, 0]),
    ]:
        assert list(law.support(x)) == inside
        assert (
            list(Joint(copulas.Frank(1.0), [margins.Normal(), law]).support(np.c_[x, x])) == inside
        )


def test_mixtures_censoring_and_recentring_take_bounded_margins(x64):
    x, shares = np.array([-1.0, 0.5, 4]), dist.Categorical(np.array([0.3, 0.7]))
    first, second = stats.genpareto(0.2, 3), stats.genpareto(0.2, 0)
    same = dist.MixtureSameFamily(shares, margins.GPD(np.array([3.0, 0]), 1, 0.2))
    close(np.exp(same.log_prob(x)), 0.3 * first.pdf(x) + 0.7 * second.pdf(x))
    for other in (dist.Normal(), margins.Normal()):
        mixed = dist.MixtureGeneral(shares, [margins.GPD(3, 1, 0.2), other])
        close(np.exp(mixed.log_prob(x)), 0.3 * first.pdf(x) + 0.7 * stats.norm.pdf(x))
    censored = dist.RightCensoredDistribution(margins.GPD(0, 1, 0.2), np.array([True, True, False]))
    close(np.exp(censored.log_prob(x)), [1, second.sf(0.5), second.pdf(4)], 1e-6)
    recentred = handlers.reparam(
        latent(margins.GEV(30, 8, 0.2)), {"x": reparam.LocScaleReparam(0, shape_params=["xi"])}
    )
    draws = Predictive(recentred, num_samples=1000)(KEY)["x"]
    assert stats.kstest(draws, stats.genextreme(-0.2, 30, 8).cdf).pvalue > 1e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize("same", [True, False])
def test_a_mixture_of_gammas_is_a_margin_with_gradients(same, x64):
    def density(shape):
        shares, shapes = dist.Categorical(np.array([0.3, 0.7])), jnp.array([shape, 30.0])
        law = dist.Mixture(shares, dist.Gamma(shapes) if same else list(map(dist.Gamma, shapes)))
        return Joint(copulas.Gaussian(0.5), [law, margins.Normal()]).log_prob([9.0, 1])

    def exact(shape):
        p, height = ([0.3, 0.7] @ f(9, [shape, 30]) for f in (stats.gamma.cdf, stats.gamma.pdf))
        z = stats.norm.ppf(p)
        return np.log(height) + stats.norm.logpdf(1, z / 2, 0.75**0.5)

    close(
        jax.value_and_grad(density)(2.0), [exact(2), (exact(2.0001) - exact(1.9999)) / 2e-4], 1e-6
    )


@pytest.mark.parametrize(
    ("family", "others"), [(copulas.Gaussian, {}), (copulas.StudentT, {"df": 4.0})]
)
def test_every_start_from_an_lkj_prior_is_finite_in_float32(family, others):
    """NUTS starts from values between -2 and 2, which give nearly singular matrices."""
    free = np.random.default_rng(0).uniform(-2, 2, (200, 105)).astype(np.float32)
    u = np.random.default_rng(1).uniform(size=(5, 15))

    def loglik(free):
        factor = dist.biject_to(dist.constraints.corr_cholesky)(free)
        return family(cholesky=factor, **others).log_prob(u).sum()

    for found in jax.jit(jax.vmap(jax.value_and_grad(loglik)))(free):
        assert found.dtype == np.float32
        assert np.isfinite(found).all()


def test_a_factor_gives_the_law_of_its_matrix(x64, tmp_path):
    corr = random_correlation(3)
    x, law = np.array([0.3, -1, 2]), stats.multivariate_t(shape=corr, df=4)
    joint = Joint(copulas.StudentT(cholesky=np.linalg.cholesky(corr), df=4), margins.StudentT(4))
    plain = Joint(copulas.StudentT(corr, 4), joint.margins)
    close(joint.log_prob(x), law.logpdf(x))
    close(joint.copula.corr, corr)
    close(plain.copula.cholesky, joint.copula.cholesky)
    close(joint.copula.kendall_tau(), 2 / np.pi * np.arcsin(corr), 1e-7)
    close(joint.sample(KEY, (5,)), plain.sample(KEY, (5,)))
    jtail.save(joint, tmp_path / "model.jtail")
    close(jtail.load(tmp_path / "model.jtail").log_prob(x), law.logpdf(x))


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim", [2, 3])
def test_a_factor_serves_cdfs_conditions_and_fits(dim, x64):
    corr = random_correlation(dim)
    joint, plain = (
        Joint(copulas.StudentT(df=4, **form), margins.Normal())
        for form in ({"cholesky": np.linalg.cholesky(corr)}, {"corr": corr})
    )
    close(joint.cdf(np.arange(dim)), plain.cdf(np.arange(dim)))
    close(*(law.sample_conditional(KEY, {0: -2}, (5,)) for law in (joint, plain)))
    close(*(law.copula.tail_dependence().lower for law in (joint, plain)))
    close(*(jtail.value_at_risk(law, np.ones(dim), draws=2000).var for law in (joint, plain)))


def test_any_batch_of_pair_correlations(x64):
    grid, z = np.array([[0.1, 0.5], [0.5, -0.7]]), np.array([-0.5, 1.2])
    expected = stats.norm.logpdf(z[1], grid * z[0], np.sqrt(1 - grid**2)) - stats.norm.logpdf(z[1])
    close(jax.jit(lambda r: copulas.Gaussian(rho=r).log_prob(stats.norm.cdf(z)))(grid), expected)
    # As `corr`, a traced grid cannot be refused, but it gives no number.
    assert np.isnan(jax.jit(lambda r: copulas.Gaussian(r).log_prob(stats.norm.cdf(z)))(grid))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of"),
        ({"corr": 0.5, "rho": 0.5}, "exactly one of"),
        ({"rho": [[0.5, 1.5]]}, r"rho must be in \(-1, 1\); got 1.5"),
        ({"corr": np.full((2, 3), 0.5)}, "rho="),
        ({"cholesky": CORR3}, "above the diagonal it holds 0.5"),
        ({"cholesky": 2 * np.eye(2)}, "one row has the length 2"),
    ],
)
def test_bad_correlations(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        copulas.Gaussian(**arguments)


def test_nan_stays_nan_and_a_correlation_may_round_to_one():
    assert np.isnan(margins.GPD(0, 1, 0.1).log_prob(np.nan))
    assert np.isnan(copulas.Gumbel(2.0).log_prob([np.nan, 0.5]))
    assert np.isnan(Joint(copulas.Gumbel(2.0), margins.Normal()).log_prob([0, np.nan]))
    close(copulas.Gaussian(0.99999999).cdf([0.3, 0.4]), 0.3, 1e-5)


def test_a_batch_of_joint_laws_is_a_posterior_of_ones_own():
    """Half of the draws have twice the scale, so the loss is a mixture of two normal laws."""
    scales = np.repeat([1.0, 2.0], 6).reshape(3, 4, 1)
    joint = Joint(copulas.Gaussian(0.5), margins.Normal(0, scales), ["a", "b"])
    found = jtail.value_at_risk(joint, {"b": 1, "a": 1}, 0.99, pnl="linear")
    close(stats.norm.sf(found.var, scale=3**0.5 * np.array([1, 2])).mean(), 0.01, 0.1)
