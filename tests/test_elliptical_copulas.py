import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jtail import copulas

import oracles
from support import CORR3, KEY, close, column, random_correlation, reference

pytestmark = pytest.mark.usefixtures("x64")


def test_student_reference_rows():
    rows = reference("student_copula.csv")
    function = jax.value_and_grad(lambda rho, df, u: copulas.StudentT(rho, df).log_prob(u), (0, 1))
    value, slopes = jax.jit(jax.vmap(function))(*(column(rows, key) for key in ("rho", "df", "u")))
    close(value, column(rows, "log_prob"), 1e-12, 1e-12)
    close(slopes, [column(rows, "dlog_prob_drho"), column(rows, "dlog_prob_ddf")], 1e-10, 1e-10)


def test_student_density_of_many_points_that_share_a_df():
    u = special.expit(-np.random.default_rng(0).uniform(-8, 43, (300, 2)))
    for df, depth in [(1.0, 1), (3.3, 1), (150.0, 1), (0.6, 1), (4.0, 1e-30)]:
        x = stats.t.ppf(depth * u, df)
        joint = (
            -(df + 2) / 2 * np.log1p((x[:, 0] ** 2 - 1.8 * x.prod(1) + x[:, 1] ** 2) / (0.19 * df))
        )
        expected = joint - np.log(2 * np.pi * 0.19**0.5) - stats.t.logpdf(x, df).sum(1)
        close(copulas.StudentT(0.9, df).log_prob(depth * u), expected, 1e-10, 1e-10)


def test_student_known_answers():
    close(
        copulas.StudentT(0.5, 4).tail_dependence(),
        [0.253170, 0.253170, 0.011725, 0.011725],
        0,
        1e-6,
    )
    u = np.array([[0.1, 0.2], [0.9, 0.95], [0.02, 0.01], [0.6, 0.3]])
    slope = jax.jit(jax.grad(lambda df: copulas.StudentT(0.5, df).log_prob(u).sum()))(4.0)
    close(slope, -0.13587, 0, 1e-5)


def test_logistic_and_hyperbolic_known_answers():
    rho, u = np.array([0.5, 0.5, -0.3]), np.array([[0.2, 0.7], [0.01, 0.02], [0.9, 0.15]])
    close(copulas.Logistic(rho).log_prob(u), [-0.22868684, 1.52356839, 0.30978087], 0, 1e-8)
    both = copulas.Hyperbolic(rho, np.array([[-0.5], [1]]), np.array([[1.5], [0.8]]))
    close(
        both.log_prob(u),
        [[-0.40350475, 2.06193283, 0.41824585], [-0.40483794, 2.06980623, 0.44661617]],
        0,
        1e-8,
    )


def from_latent(joint, margin, x, corr):
    """A point and its log copula density, from latent values x < 0 and generators in floats."""
    u = [
        integrate.quad(lambda s, at=at: margin((at - s) ** 2), 0, np.inf, epsabs=0, epsrel=1e-12)[0]
        for at in x
    ]
    density = np.log(joint(x @ np.linalg.solve(corr, x))) - np.linalg.slogdet(corr)[1] / 2
    return u, density - sum(np.log(margin(at * at)) for at in x)


def test_hyperbolic_far_in_the_tail():
    cases = [
        (-3, 0.01, [-9, -0.02, -2]),
        (2.5, 0.05, [-900, -1, -500]),
        (0.5, 300, [-12, -0.3, -20]),
        (0, 1, [-200, -150, -3]),
    ]
    points = [
        from_latent(
            *(oracles.hyperbolic_generator(lam, omega, dim) for dim in (3, 1)),
            np.array(x, float),
            CORR3,
        )
        for lam, omega, x in cases
    ]
    copula = copulas.Hyperbolic(CORR3, *np.array([case[:2] for case in cases]).T)
    close(
        copula.log_prob(np.array([u for u, _ in points])),
        [value for _, value in points],
        1e-9,
        1e-9,
    )


def test_logistic_margins_depend_on_the_dimension():
    # In three dimensions, integrating two variables out of the generator leaves pi sigmoid(-q).
    mass = 2 * np.pi * integrate.quad(lambda x: special.expit(-x * x), 0, 30, epsrel=1e-13)[0]
    points = [
        from_latent(
            lambda q: special.expit(q) * special.expit(-q) / mass,
            lambda q: np.pi * special.expit(-q) / mass,
            np.array(x),
            CORR3,
        )
        for x in ([-0.1, -1.0, -0.5], [-12.0, -9.0, -0.01])
    ]
    close(
        copulas.Logistic(CORR3).log_prob(np.array([u for u, _ in points])),
        [value for _, value in points],
    )


def test_fifty_dimensions():
    corr, u = random_correlation(50), np.random.default_rng(0).uniform(1e-9, 1, (5, 50))
    u[0] *= 1e-20
    z, x = special.ndtri(u), stats.t.ppf(u, 4.5)
    gaussian = stats.multivariate_normal(cov=corr).logpdf(z) - stats.norm.logpdf(z).sum(1)
    student = stats.multivariate_t(shape=corr, df=4.5).logpdf(x) - stats.t.logpdf(x, 4.5).sum(1)
    close(copulas.Gaussian(corr).log_prob(u), gaussian)
    close(copulas.StudentT(corr, 4.5).log_prob(u), student)


def test_bivariate_cdf_keeps_its_digits_in_the_corner():
    def conditional(df, rho, x, y):
        scale = np.sqrt((1 - rho**2) * (1 if df > 1e9 else (df + x * x) / (df + 1)))
        return (stats.norm if df > 1e9 else stats.t(df + 1)).cdf((y - rho * x) / scale)

    rho = np.array([0.5, -0.7, 0.999, 0.2, -0.3])
    u = np.array([[1e-12, 1e-10], [1e-5, 1e-4], [0.3, 0.301], [1e-20, 0.9], [0.6, 0.999]])
    for df, copula in ((np.inf, copulas.Gaussian(rho)), (2.5, copulas.StudentT(rho, 2.5))):
        law = stats.norm if df > 1e9 else stats.t(df)

        def integrand(s, r, a, b, df=df, law=law):
            return a * np.exp(-s) * conditional(df, r, law.ppf(a * np.exp(-s)), law.ppf(b))

        expected = [
            integrate.quad(
                integrand, 0, 45, (r, *point), epsabs=0, epsrel=1e-11, points=[0.1, 1, 5]
            )[0]
            for r, point in zip(rho, u, strict=True)
        ]
        close(copula.cdf(u), expected)


def test_simulated_cdf_reports_an_honest_error():
    # Any elliptical law puts 1/8 + sum(asin rho) / (4 pi) below its centre.
    orthant = 1 / 8 + np.arcsin([0.5, 0.2, -0.3]).sum() / (4 * np.pi)
    for copula in (
        copulas.Gaussian(CORR3),
        copulas.StudentT(CORR3, 3.0),
        copulas.Logistic(CORR3),
        copulas.Hyperbolic(CORR3, 1.0, 0.8),
    ):
        value, error = copula.cdf_estimate(np.full(3, 0.5), KEY, 8192)
        assert 0 < error < 1e-4
        assert abs(value - orthant) < 5 * error


def test_student_tail_function():
    angle, df, rho = np.array([0.2, 0.9, 1.4]), 3.0, 0.4
    x = 1 / np.tan(angle)

    def part(ratio):
        return stats.t.cdf((ratio ** (1 / df) - rho) * np.sqrt((df + 1) / (1 - rho**2)), df + 1)

    close(copulas.StudentT(rho, df).tail_psi(angle), part(1 / x) + x * part(x))


def test_finite_level_coefficient_of_figure_40():
    level, rho = np.array([0.6, 0.99, 1 - 1e-9]), 0.6
    expected = 2 * stats.norm.sf(stats.norm.ppf(level) * np.sqrt((1 - rho) / (1 + rho)))
    close(copulas.Gaussian(rho).tail_dependence(level, conditional=True).upper, expected, 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: copulas.Gaussian(1.0), r"corr must be in \(-1, 1\); got 1"),
        (lambda: copulas.Gaussian([[2, 0.5], [0.5, 1]]), "its diagonal holds 2"),
        (lambda: copulas.Logistic([[1, 0.5], [0.4, 1]]), "not symmetric"),
        (lambda: copulas.Gaussian(np.eye(3) * 1.9 - 0.9), "smallest eigenvalue is -0.8"),
        (lambda: copulas.Gaussian(np.ones((2, 3))), "square correlation matrix"),
        (lambda: copulas.StudentT(0.5, 0), r"df must be in \(0, inf\)"),
        (lambda: copulas.Hyperbolic(0.5, 1, -1), r"omega must be in \(0, inf\)"),
    ],
)
def test_errors_give_the_valid_range(make, message):
    with pytest.raises(ValueError, match=message):
        make()
