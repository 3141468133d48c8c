"""Extreme-value copulas, attractors, spectral measures and the chance that all exceed."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import integrate

import jtail
from jtail import Joint, dependence, margins
from jtail import copulas as c

from families import Mixed, Nelsen13
from support import CORR3, KEY, close

pytestmark = pytest.mark.usefixtures("x64")
exhaustive = pytest.mark.exhaustive


def student_cdf(df, x):
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    return 1 - tail if x > 0 else tail


def galambos(x, y, theta=1.3):
    return x + y - (x**-theta + y**-theta) ** (-1 / mp.mpf(theta))


def husler_reiss(x, y, theta=1.7):
    def term(x, y):
        return x * mp.ncdf(1 / mp.mpf(theta) + theta * mp.log(x / y) / 2)

    return term(x, y) + term(y, x)


def tawn(x, y, theta=2.5, first=0.9, second=0.4):
    theta, first, second = map(mp.mpf, (theta, first, second))
    common = ((first * x) ** theta + (second * y) ** theta) ** (1 / theta)
    return (1 - first) * x + (1 - second) * y + common


def extremal_t(x, y):
    def term(x, y):
        return x * student_cdf(mp.mpf(5), ((x / y) ** 0.25 - 0.5) * mp.sqrt(mp.mpf(20) / 3))

    return term(x, y) + term(y, x)


# Each with its stable tail dependence function, and R's log density, cdf and A(0.25).
KNOWN = [
    (c.Galambos(1.3), galambos, [-0.377381418, 0.285999138, 0.788092196]),
    (c.HuslerReiss(1.7), husler_reiss, [-0.266916607, 0.284261467, 0.793208645]),
    (c.ExtremalT(0.5, 4), extremal_t, [-0.063125799, 0.243510873, 0.900140602]),
    (c.Tawn(2.5, 0.9, 0.4), tawn, [-0.305529603, 0.241545088, float(tawn(0.75, 0.25))]),
]
known = pytest.mark.parametrize(
    ("copula", "stable", "values"), KNOWN, ids=lambda own: repr(own)[:8]
)


@known
def test_values_from_r(copula, stable, values):
    point = [0.3, 0.7]
    close([copula.log_prob(point), copula.cdf(point), copula.pickands(0.25)], values, 0, 1e-9)


@pytest.mark.slow
@known
def test_far_corners_against_mpmath(copula, stable, values):
    """Logistic margins carry each point to a logit of up to 70, which is a chance of 4e-31."""
    points = np.array(list(itertools.product([-70.0, -9, 0.3, 12, 69], repeat=2)))
    logistic = margins.GeneralisedLogistic(0, 1, 0)
    model = Joint(copula, [logistic, logistic])
    density = np.asarray(model.log_prob(points) - logistic.log_prob(points).sum(1))
    both = np.asarray(model.sf(points))
    first_low = np.asarray(Joint(c.Rotated(copula, 270), model.margins).cdf(points * [1, -1]))
    with mp.workdps(150 if stable is extremal_t else 1300):
        for k, point in enumerate(points):
            x, y = (mp.log1p(mp.exp(-mp.mpf(z))) for z in point)

            def cdf(a, b, x=x, y=y):
                return mp.exp(-stable(x * (1 + a), y * (1 + b)))

            h = mp.mpf(10) ** -20
            mixed = (cdf(h, h) - cdf(h, -h) - cdf(-h, h) + cdf(-h, -h)) / (4 * h * h * x * y)
            close(density[k], float(mp.log(mixed) + x + y), 1e-10, 1e-10)
            close(both[k], float(1 - mp.exp(-x) - mp.exp(-y) + cdf(0, 0)), 1e-10)
            close(first_low[k], float(mp.exp(-x) - cdf(0, 0)), 1e-8, 1e-300)


def test_gumbel_and_max_linear_share_the_methods():
    t = np.array([0, 0.1, 0.5, 0.8, 1])
    close(c.Gumbel(2.5).pickands(t), (t**2.5 + (1 - t) ** 2.5) ** 0.4)
    close(c.Tawn(2.5, 1, 1).pickands(t), c.Gumbel(2.5).pickands(t))
    pareto = c.MaxLinear.asymmetric_pareto(0.7, 0.3)
    close(pareto.pickands(t), 1 - np.minimum(0.7 * (1 - t), 0.3 * t))
    close(c.Gumbel(2, dim=3).pickands([0.2, 0.3]), np.sqrt(0.25 + 0.04 + 0.09))
    assert pareto.attractor() is pareto
    with pytest.raises(ValueError, match=r"attractor\(\).pickands"):
        c.Joe(2).pickands(0.5)
    with pytest.raises(ValueError, match=r"t must be in \[0, 1\]"):
        pareto.pickands(1.2)


@exhaustive
def test_the_ends_of_each_range_are_independence():
    u = np.array([[0.3, 0.7], [1e-9, 1 - 1e-9], [0.999, 0.9999]])
    for copula in (c.Galambos(0), c.HuslerReiss(0), c.Tawn(1, 0.5, 0.7), c.Tawn(3, 0, 0.7)):
        close(copula.log_prob(u), 0, 0, 1e-12)
        close(copula.sf(u), (1 - u).prod(1))
        close(copula.conditional_cdf(u, 1), u[:, 0])
        close(copula.spectral_measure([0, 1, np.pi / 2]), [1, 1, 2])
    # A fit can leave that end only if the slope there is right.
    slopes = [jax.grad(lambda theta: f(theta).log_prob(u).sum())(1.0) for f in (c.Tawn, c.Gumbel)]  # noqa: B023
    close(*slopes)


@pytest.mark.parametrize(
    ("copula", "tail", "expected"),
    [
        (c.StudentT(0.5, 4), "upper", c.ExtremalT(0.5, 4)),
        (c.StudentT(0.5, 4), ("upper", "lower"), c.ExtremalT(-0.5, 4)),
        (c.Joe(2, dim=3), "upper", c.Gumbel(2, dim=3)),
        (c.Clayton(1.5), "lower", c.Galambos(1.5)),
        (c.Rotated(c.Clayton(1.5), 180), "upper", c.Galambos(1.5)),
        (c.Clayton(1.5), "upper", c.Independence()),
        (c.Gaussian(0.9), "upper", c.Independence()),
        (c.Tawn(2, 0.5, 1), "lower", c.Independence()),
        (c.Nelsen19(1), "lower", c.Comonotone()),
        (c.Countermonotone(), ("lower", "upper"), c.Comonotone()),
    ],
    ids=repr,
)
def test_attractors_are_the_named_families(copula, tail, expected):
    assert repr(copula.attractor(tail)) == repr(expected)


@exhaustive
@pytest.mark.parametrize(
    "copula",
    [
        c.StudentT(-0.3, 1.5),
        c.StudentT(CORR3, 1.0),
        c.Rotated(c.Clayton(2, dim=3), 180),
        c.Rotated(c.Nelsen12(1.5), 180),
        c.Nelsen14(2),
        c.Nelsen2(2),
        c.Frank(np.array([-3.0, 4])),
        c.Plackett(5),
        Nelsen13(2),
    ],
    ids=repr,
)
def test_the_attractor_is_the_copula_of_many_rows_maxima(copula):
    u, rows = np.array([0.3, 0.7, 0.5])[: copula.dim], 1e5
    if copula.dim == 2:
        limit = copula.cdf(u ** (1 / rows)) ** rows
    else:  # a simulated cdf has too few digits, so add up the joint tails of all subsets
        subsets = np.array(list(itertools.product([0, 1], repeat=3))[1:])
        tails = np.asarray(copula.sf(subsets * u ** (1 / rows)))
        limit = np.exp(rows * (tails * (-1.0) ** subsets.sum(1)).sum())
    close(limit, copula.attractor().cdf(u), 1e-3)


def test_phi_of_the_papers_examples():
    angles = np.array([0, 0.3, np.pi / 4, 1.1, 1.2, np.pi / 2])
    close(c.Gaussian(0.5).spectral_measure(angles), [1, 1, 1, 1, 1, 2])
    close(c.Comonotone().spectral_measure(angles), [0, 0, 1, 1, 1, 1])
    # The common factor's rows have ranks in the ratio 7 to 3, and a mass of 0.7.
    found = c.MaxLinear.asymmetric_pareto(0.7, 0.3).spectral_measure(angles)
    close(found, [0.7, 0.7, 0.7, 0.7, 1.4, 1.7])
    sines = np.where(angles <= np.pi / 4, np.sin(angles), np.sqrt(2) - np.cos(angles))
    close(c.Joe(2).spectral_measure(angles), sines, 1e-12, 1e-15)


@exhaustive
@known
def test_phi_gives_the_copula_back(copula, stable, values):
    """By equation (1.5) of Hsing, Klüppelberg and Kuhn, with the masses at both ends."""
    angles = np.linspace(0, np.pi / 2, 20_001)
    angles = np.r_[0, 1e-300, angles[1:-1], np.pi / 2 - 1e-15, np.pi / 2]
    masses = np.diff(copula.spectral_measure(angles), prepend=0)
    slopes = np.tan(np.r_[1e-300, (angles[1:] + angles[:-1]) / 2])
    for x, y in ((1, 0), (0, 1), (0.4, 1.3)):
        found = masses @ np.maximum(x * np.minimum(1, slopes), y / np.maximum(1, slopes))
        close(found, float(stable(mp.mpf(x) + 1e-40, mp.mpf(y) + 1e-40)), 1e-5)


@exhaustive
def test_the_plot_draws_a_models_phi_beside_the_estimate():
    from matplotlib import pyplot

    copula = c.Tawn(3, 0.9, 0.5)
    estimate = dependence.spectral_measure(np.asarray(copula.sample(KEY, (200_000,))), k=3000)
    figure = estimate.plot(copula)
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    pyplot.close(figure)
    close(lines["tawn copula"][20:-20], lines["estimate"][20:-20], 0, 0.04)


def test_joint_survival_keeps_its_digits_in_float32():
    p, exponential = 1 - 1 / 36525, margins.GPD(0, 1, 0)
    with jax.enable_x64(False):
        close(c.Frank(3).sf([p, p]), 2.366378e-9, 1e-5)
        model = Joint(c.Frank(3), {"a": exponential, "b": exponential})
        found = model.sf({"b": [np.log(36525), -1, np.inf], "a": np.log(36525)})
    assert found.dtype == np.float32
    close(found, [2.366378e-9, 1 / 36525, 0], 1e-5)


@exhaustive
@pytest.mark.parametrize("bits", [32, 64])
def test_survival_of_three_variables_whose_extremes_are_independent(bits):
    def frank(u):
        return -mp.log1p(mp.fprod(mp.expm1(-3 * v) for v in u) / mp.expm1(-3) ** (len(u) - 1)) / 3

    gaps = np.array([[1e-5, 1e-5, 1e-5], [1e-7, 1e-3, 0.02], [1e-9, 1e-9, 0.3], [0.2, 0.3, 0.1]])
    with jax.enable_x64(bits == 64):
        found = c.Frank(3, dim=3).sf(1 - gaps)
    with mp.workdps(60):
        for value, point in zip(found, 1 - gaps, strict=True):
            subsets = [s for k in (1, 2, 3) for s in itertools.combinations(map(mp.mpf, point), k)]
            close(value, float(1 + sum((-1) ** len(s) * frank(s) for s in subsets)), 1e-4)


def test_the_cdfs_gradient_on_the_diagonal():
    """At a tie, every choice of the larger argument must fall the same way."""
    u = np.linspace(0.05, 0.95, 50)
    slopes = jax.grad(lambda v: c.Gumbel(1.3169).cdf(v).sum())(np.c_[u, u])
    close(slopes, (2 ** (1 / 1.3169 - 1) * u ** (2 ** (1 / 1.3169) - 1))[:, None])


class Asymmetric(c.ExtremeValue):
    arg_constraints = {"theta": constraints.greater_than(1.0), "psi": constraints.unit_interval}

    def pickands(self, t):
        return (1 - self.psi) * t + ((1 - t) ** self.theta + (self.psi * t) ** self.theta) ** (
            1 / self.theta
        )


@exhaustive
def test_a_users_pickands_function_is_a_whole_family(tmp_path):
    own, named = Asymmetric(2.5, psi=0.6), c.Tawn(2.5, 1, 0.6)
    u = np.asarray(named.sample(KEY, (1000,)))
    close(own.log_prob(u), named.log_prob(u), 1e-6, 1e-6)
    close(own.conditional_cdf(u, 1), named.conditional_cdf(u, 1), 1e-6)
    close(own.pickands([0.2, 0.6]), named.pickands([0.2, 0.6]))
    area = integrate.quad(lambda t: (1 + 1 - 0.5 * t * (1 - t)) ** -2, 0, 1)[0]
    close(Mixed(0.5).spearman_rho(), 12 * area - 3)
    fit = jtail.fit_copula(u, Asymmetric)
    other = jtail.fit_copula(u, "tawn", fixed={"copula.psi1": 1})
    close([fit.loglik, fit.params["copula.psi"]], [other.loglik, other.params["copula.psi2"]], 1e-5)
    fit.save(tmp_path / "fit.json")
    assert repr(jtail.load(tmp_path / "fit.json").model) == repr(fit.model)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda t: 0.9 + 0 * t, "1 at both ends"),
        (lambda t: 1 - 2 * t * (1 - t), "at least max"),
        (lambda t: 1 - 0.2 * t * (1 - t) * (1 + 0.9 * jnp.cos(20 * t)), "convex"),
        (lambda t: 1 - 0.5 * jnp.minimum(t, 1 - t), "no kink"),
    ],
)
def test_a_pickands_function_that_gives_no_copula_is_refused(formula, message):
    class Wrong(c.ExtremeValue):
        def pickands(self, t):
            return formula(t)

    with pytest.raises(ValueError, match=message):
        Wrong()


@exhaustive
@pytest.mark.parametrize(
    "copula",
    [
        c.Galambos(0.25),
        c.Galambos(6),
        c.HuslerReiss(0.5),
        c.HuslerReiss(9),
        *(row[0] for row in KNOWN),
    ],
    ids=repr,
)
def test_fits_recover_the_parameters(copula):
    u = np.asarray(copula.sample(KEY, (5000,)))
    fixed = {"copula.df": 4} if isinstance(copula, c.ExtremalT) else None
    fit = jtail.fit_copula(u, type(copula).__name__.lower(), fixed=fixed)
    assert fit.converged
    for name, value in copula.get_args().items():
        key = f"copula.{name}"
        assert np.all(np.abs(fit.params[key] - value) <= 3.5 * fit.stderr[key])


def test_tau_alone_does_not_fit_three_parameters():
    with pytest.raises(ValueError, match="does not determine the tawn copula"):
        jtail.fit_copula(np.random.default_rng(0).random((50, 2)), "tawn", method="tau")
