"""Elliptical copulas from a user's generator, against closed forms and SciPy's quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import integrate, optimize, special, stats

import jtail
from jtail import copulas

from support import CORR3, KEY, close, random_correlation

POINTS = np.float32([[0.3, 0.7], [0.5, 0.5], [1e-6, 1e-5], [1e-30, 1e-25], [0.999, 1e-4]])
METHODS = ["log_prob", "cdf", "conditional_cdf", "conditional_icdf"]
exhaustive = pytest.mark.exhaustive


class OwnStudent(copulas.EllipticalFamily):
    arg_constraints = {"df": constraints.positive}

    def log_generator(self, q, dim):
        return -(self.df + dim) / 2 * jnp.log1p(q / self.df)


class PowerExponential(copulas.EllipticalFamily):
    arg_constraints = {"beta": constraints.positive}

    def log_generator(self, q, dim):
        return -(q**self.beta) / 2


def of(formula):
    """The family, with no parameter, whose log generator is formula(q)."""
    hook = {"log_generator": lambda self, q, dim: formula(q)}
    return type("Own", (copulas.EllipticalFamily,), hook)


OwnNormal = of(lambda q: -q / 2)
OwnLogistic = of(lambda q: -q - 2 * jnp.log1p(jnp.exp(-q)))
DEGREES, RHOS = np.array([0.3, 1, 3.5, 50]), np.array([-0.9, 0.1, 0.99])
TWINS = {
    "student": lambda: (OwnStudent(0.6, DEGREES), copulas.StudentT(0.6, DEGREES)),
    "normal": lambda: (OwnNormal(RHOS), copulas.Gaussian(RHOS)),
    "logistic": lambda: (OwnLogistic(RHOS), copulas.Logistic(RHOS)),
}


@pytest.mark.parametrize(
    ("twins", "method", "bits"),
    [
        pytest.param(
            twins,
            method,
            bits,
            marks=[] if (twins, method) == ("student", "log_prob") else exhaustive,
        )
        for twins in TWINS
        for method in METHODS
        for bits in (32, 64)
    ],
)
def test_it_equals_the_built_in_family(twins, method, bits):
    u = POINTS[:, None].astype(float)
    with jax.enable_x64(bits == 64):
        found = np.asarray(getattr(TWINS[twins]()[0], method)(u))
    with jax.enable_x64(True):
        expected = np.asarray(getattr(TWINS[twins]()[1], method)(u))
    tolerance = 1e-10 if bits == 64 else 1e-4
    assert found.dtype == f"float{bits}"
    close(found, expected, tolerance, tolerance if method == "log_prob" else 1e-36)


def quad(function, low, high=np.inf):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-11, limit=200)[0]


@exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "formula",
    [
        lambda q, xp: -(q**0.4) / 2,
        lambda q, xp: -(q**3) / 2,
        lambda q, xp: 1.5 * xp.log(q) - q,
        lambda q, xp: xp.logaddexp(-q / 2, -q / 50 - 6),
    ],
    ids=["cusp", "steep", "hollow", "contaminated"],
)
def test_other_generators_against_quadrature(formula):
    def g(q):
        return np.exp(formula(q, np))

    def line(x, low):
        """The mass of the unnormalised spherical law along a line, from `low` on."""
        return sum(quad(lambda y: g(x * x + y * y), *ends) for ends in [(low, 0), (0, np.inf)])

    rho, spread, whole, x = 0.6, 0.8, np.pi * quad(g, 0), np.array([-1.1, -0.3])
    u = [quad(lambda s: 2 * line(s, 0), -own) / whole for own in x]
    rest = (x[1] - rho * x[0]) / spread
    density = g(x[0] ** 2 + rest**2) * whole / spread / (4 * line(x[0], 0) * line(x[1], 0))
    cdf = quad(lambda s: line(s, -(x[1] + rho * s) / spread), -x[0]) / whole
    copula = of(lambda q: formula(q, jnp))(rho)
    close(copula.log_prob(u), np.log(density), 0, 1e-7)
    close(copula.cdf(u), cdf, 1e-7)
    close(copula.conditional_cdf(u), line(x[0], -rest) / (2 * line(x[0], 0)), 1e-7)


@pytest.mark.usefixtures("x64")
def test_draws_have_the_radius_of_the_generator():
    """With beta = 1/2, the radius is Gamma(2, scale 2), and a margin's density is x K1(x / 2)."""
    u = np.asarray(PowerExponential(0.0, 0.5).sample(KEY, (4000,)))
    grid = np.linspace(1e-9, 60, 60_001)
    half = integrate.cumulative_trapezoid(grid * special.k1(grid / 2), grid, initial=0) / 4 / np.pi
    x = np.interp(np.abs(u - 0.5), half, grid)
    assert stats.kstest(np.hypot(*x.T), stats.gamma(2, scale=2).cdf).pvalue > 0.01
    assert stats.kstest(u, "uniform", axis=0).pvalue.min() > 0.01


@exhaustive
@pytest.mark.parametrize("bits", [32, 64])
def test_the_index_of_regular_variation_sets_the_tails(bits):
    def schmidt(alpha):
        """His (4.4), at rho = 0.9."""
        return special.betainc((alpha + 1) / 2, 0.5, 1 / (1 + 0.1**2 / 0.19))

    for formula, expected in [
        (lambda q: -2.5 * jnp.log1p(q), schmidt(3)),
        (lambda q: -jnp.log1p(q**3), schmidt(4)),
        (lambda q: -2.5 * jnp.log1p(q) + 2 * jnp.log(jnp.log(3 + q)), schmidt(3)),
        (lambda q: jnp.logaddexp(-q, -2 * jnp.log1p(q) - 9), schmidt(2)),
        (lambda q: -(jnp.log1p(q) ** 2), 0),
        (lambda q: -((1 + q) ** 0.2), 0),
        (lambda q: -q / 2, 0),
    ]:
        with jax.enable_x64(bits == 64):
            close(of(formula)(0.9).tail_dependence()[:2], expected, 1e-5)


@exhaustive
@pytest.mark.usefixtures("x64")
def test_several_variables():
    u = np.array([[0.3, 0.6, 0.7], [1e-5, 1e-3, 0.2], [0.9, 0.95, 0.5]])
    own, theirs = OwnStudent(CORR3, df=3.0), copulas.StudentT(CORR3, 3.0)
    close(own.tail_dependence().upper, theirs.tail_dependence().upper)
    close(own.tail_function([0.5, 1.0]), theirs.tail_function([0.5, 1.0]))
    logistic = OwnLogistic(CORR3), copulas.Logistic(CORR3)
    close(*(each.tail_dependence(0.99).lower for each in logistic), 1e-8)
    for pair in [(own, theirs), (OwnNormal(CORR3), copulas.Gaussian(CORR3)), logistic]:
        close(*(each.log_prob(u) for each in pair))
        found, expected = (each.cdf_estimate(u) for each in pair)
        assert (abs(found.value - expected.value) < 4 * (found.stderr + expected.stderr)).all()
        assert (found.stderr < 2e-3 * found.value).all()
    corr, u = random_correlation(60), np.random.default_rng(0).uniform(size=(3, 60))
    x = stats.t(4).ppf(u)
    exact = stats.multivariate_t(shape=corr, df=4).logpdf(x) - stats.t(4).logpdf(x).sum(1)
    close(OwnStudent(corr, 4.0).log_prob(u), exact, 1e-8)


@exhaustive
@pytest.mark.usefixtures("x64")
def test_slopes_at_the_median():
    def slopes(family):
        def both(x):
            copula = family(x[0], x[1])
            return copula.log_prob(x[2:]) + copula.conditional_cdf(x[2:])

        return np.asarray(jax.jit(jax.grad(both))(np.array([0.4, 3.0, 0.5, 0.5])))

    close(slopes(OwnStudent), slopes(copulas.StudentT), 1e-6, 1e-7)


@exhaustive
@pytest.mark.parametrize("corr", [0.5, CORR3], ids=["two", "three"])
def test_a_fit_equals_that_of_the_built_in_family_and_is_saved(corr, tmp_path):
    u = np.asarray(copulas.StudentT(corr, 4.0).sample(KEY, (400,)), float)
    own, theirs = (jtail.fit_copula(u, family) for family in (OwnStudent, "student"))
    assert own.converged
    close(own.loglik, theirs.loglik, 1e-7)
    for key in theirs.params:
        close(own.params[key], theirs.params[key], 1e-3)
        close(own.stderr[key], theirs.stderr[key], 1e-2)
    own.save(tmp_path / "fit.json")
    loaded = jtail.load(tmp_path / "fit.json").model
    assert type(loaded) is OwnStudent
    close(loaded.log_prob(u[:5]), own.model.log_prob(u[:5]), 0)


@exhaustive
def test_a_fit_is_exact_beyond_the_table_that_speeds_it_up():
    u = np.array(copulas.StudentT(0.5, 4.0).sample(KEY, (400,)), float)
    u[0] = 1e-20
    own, theirs = (
        jtail.fit_copula(u, family, fixed={"copula.df": 4.0}) for family in (OwnStudent, "student")
    )
    close(own.loglik, theirs.loglik, 1e-9)


@exhaustive
def test_a_fit_maximises_the_likelihood_of_a_new_family():
    u = np.asarray(PowerExponential(0.5, 0.4).sample(KEY, (1000,)), float)
    fit = jtail.fit_copula(u, PowerExponential)
    assert abs(fit.params["copula.beta"] - 0.4) < 3 * fit.stderr["copula.beta"] < 0.3
    with jax.enable_x64(True):
        best = optimize.minimize(
            lambda x: -float(PowerExponential(*x).log_prob(u).sum()),
            [0.5, 0.4],
            method="Nelder-Mead",
        )
    close(fit.loglik, -best.fun, 0, 1e-3)


@exhaustive
def test_value_at_risk_and_stress_equal_those_of_the_built_in_family():
    own, theirs = (
        jtail.Joint(family(CORR3, 4.0), jtail.margins.Normal(0, 0.01), names=list("abc"))
        for family in (OwnStudent, copulas.StudentT)
    )
    for risk in (
        lambda model: jtail.value_at_risk(model, [1, 1, 1]),
        lambda model: jtail.risk.stress(model, [1, 1, 1], given={"b": -0.02}, draws=20_000),
    ):
        close(risk(own).es, risk(theirs).es, 0.03)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda q: -jnp.log1p(q), r"be integrable: it must fall faster than q\^-1 in 2"),
        *(
            pytest.param(*case, marks=exhaustive)
            for case in [
                (lambda q: jnp.log(2 - q) - q, "be positive.* near q = 2"),
                (lambda q: jnp.log(-jnp.exp(-q)), "be positive"),
                (lambda q: jnp.log(jnp.exp(-q)), "be positive.* only underflows"),
                (lambda q: q, "be integrable"),
                (lambda q: -1.005 * jnp.log1p(q), "too heavy"),
                (lambda q: -jnp.log(q) - q, "near q = 0"),
                (lambda q: -q - 2.0 * (q > 2), "be smooth"),
            ]
        ),
    ],
)
def test_a_generator_that_gives_no_law_is_refused(formula, message):
    family, u = of(formula), np.random.default_rng(0).uniform(size=(50, 2))
    with pytest.raises(ValueError, match=message):
        family(0.5)
    with pytest.raises(ValueError, match=message):
        jtail.fit_copula(u, family)


def test_mistakes_in_a_family_are_named():
    with pytest.raises(TypeError, match="needs df"):
        OwnStudent(0.5)
    with pytest.raises(TypeError, match="takes corr, df, each once"):
        OwnStudent(0.5, nu=3)
    with pytest.raises(ValueError, match="df"):
        OwnStudent(0.5, -1.0)
    with pytest.raises(TypeError, match="its own 'dim'"):
        type("Own", (copulas.EllipticalFamily,), {"arg_constraints": {"dim": constraints.real}})
    with pytest.raises(NotImplementedError, match="must define log_generator"):
        type("Own", (copulas.EllipticalFamily,), {})(0.5)
