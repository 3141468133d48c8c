import jax
import mpmath as mp
import numpy as np
import pytest
from numpyro.distributions import constraints

from jtail import copulas

import oracles
from support import KEY, close, column, reference

pytestmark = pytest.mark.usefixtures("x64")
ROWS = reference("archimedean.csv")
THETAS = {
    "Clayton": (0.001, 80),
    "Frank": (0.001, 150),
    "AMH": (0.001, 0.9999),
    "Nelsen19": (0.01, 60),
}


def fresh_points(family, dim, count):
    """In the middle, in each corner, and on the diagonal, where strong dependence puts the mass."""
    rng = np.random.default_rng(dim)
    for j in range(count):
        low, high = THETAS.get(family, (1.001, 40))
        theta = np.exp(rng.uniform(np.log(low), np.log(high)))
        theta *= -1 if dim == 2 and j % 2 and family in ("Frank", "AMH") else 1
        depth = 3 if family == "Nelsen19" else 20
        logits = [
            rng.normal(0, 2, dim),
            rng.normal(-depth, 0.01, dim),
            rng.normal(18, 0.5, dim),
            rng.choice([-depth, 12], dim) + rng.normal(0, 0.3, dim),
        ][j % 4]
        yield theta, 1 / (1 + np.exp(-logits))


@pytest.mark.parametrize("dim", [2, 3, 10, 50])
@pytest.mark.parametrize("family", oracles.GENERATORS)
def test_reference_rows_and_fresh_points(family, dim):
    rows = [row for row in ROWS if row["family"] == family and len(row["u"]) == dim]
    assert rows
    keys = ["cdf", "log_prob", "dlog_prob_dtheta", "conditional_cdf"]
    for theta, u in fresh_points(family, dim, {2: 12, 3: 4, 10: 2, 50: 0}[dim]):
        values = oracles.archimedean(family, theta, u)
        rows.append({"theta": theta, "u": u, **dict(zip(keys, values, strict=True))})
    theta, u, cls = column(rows, "theta"), column(rows, "u"), getattr(copulas, family)

    def densities(theta):
        log_prob, pullback = jax.vjp(lambda theta: cls(theta, dim).log_prob(u), theta)
        return log_prob, pullback(np.ones(len(u)))[0]

    log_prob, slope = jax.jit(densities)(theta)
    close(log_prob, column(rows, "log_prob"), 1e-10, 1e-10)
    close(slope, column(rows, "dlog_prob_dtheta"), 1e-8, 1e-8)
    close(cls(theta, dim).cdf(u), column(rows, "cdf"), 1e-10, 1e-300)
    if dim == 2:
        close(cls(theta).conditional_cdf(u), column(rows, "conditional_cdf"), 1e-10, 1e-300)


def test_every_reference_row_is_covered():
    assert {row["family"] for row in ROWS} == set(oracles.GENERATORS)
    assert {len(row["u"]) for row in ROWS} == {2, 3, 10, 50}


@pytest.mark.parametrize(
    ("family", "theta", "slope"),
    [
        ("Gumbel", 1.0, -0.0604435046),
        ("Frank", 0.0, -0.04),
        ("Clayton", 0.0, 0.0538522696),
        ("AMH", 0.0, -0.08),
    ],
)
def test_independence_is_passed_smoothly(family, theta, slope):
    cls, u = getattr(copulas, family), np.array([0.4, 0.7])
    close(cls(theta).cdf(u), 0.28)

    @jax.jit
    def derivatives(theta):
        first = jax.value_and_grad(lambda theta: cls(theta).log_prob(u))
        return jax.jvp(first, (theta,), (1.0,))

    (value, first), (_, second) = derivatives(theta)
    close(value, 0, 0, 1e-14)
    close(first, slope, 1e-8)
    ahead, further = (oracles.archimedean(family, theta + h, u)[2] for h in (1e-6, 2e-6))
    close(second, (further - ahead) / 1e-6, 1e-4)


def test_known_answers():
    close(copulas.Frank(-4).kendall_tau(), -0.388148021, 1e-8)
    close(copulas.Frank(-4).cdf([0.3, 0.6]), 0.090095285, 1e-8)
    close(copulas.Frank(3e-6).kendall_tau(), 3.33333333e-7, 1e-8)
    close(copulas.Frank(90).cdf([0.6, 0.6]), 0.59229836466, 1e-10)
    close(copulas.Clayton(150).cdf([0.001, 0.002]), 0.001)
    close(copulas.Gumbel(70).log_prob([0.998, 0.9981]), 6.8531059294, 1e-10)
    close(copulas.Rotated(copulas.Clayton(2), 90).cdf([0.3, 0.6]), 0.0882613122)
    close(copulas.Rotated(copulas.Clayton(2), 270).cdf([0.3, 0.6]), 0.0527743070, 1e-8)
    close(copulas.Joe(2).kendall_tau(), 2 - np.pi**2 / 6, 1e-12)
    close(copulas.Nelsen2(2).cdf([[0.7, 0.6], [0.2, 0.3]]), [0.5, 0])


@pytest.mark.parametrize(("family", "theta"), [("Clayton", 2.0), ("Gumbel", 3.0), ("AMH", 0.6)])
def test_rotated_cdf_keeps_its_digits_in_the_corner(family, theta):
    u = np.array([[1e-9, 2e-9], [1e-30, 0.3], [0.2, 1e-12], [1e-4, 1e-4]])
    with mp.workdps(200):
        points = [[mp.mpf(x) for x in row] for row in u]
        expected = {
            180: [
                a + b - 1 + oracles.archimedean_cdf(family, theta, [1 - a, 1 - b])
                for a, b in points
            ],
            90: [b - oracles.archimedean_cdf(family, theta, [1 - a, b]) for a, b in points],
        }
    for degrees, values in expected.items():
        close(
            copulas.Rotated(getattr(copulas, family)(theta), degrees).cdf(u),
            np.array(values, float),
        )


def test_outside_the_support_the_density_is_zero_and_gradients_are_finite():
    u = np.array([[0.01, 0.02], [0.5, 0.6], [0.0, 0.5], [1.2, 0.5]])

    def finite_part(theta):
        values = copulas.Clayton(theta, validate_args=False).log_prob(u)
        return jax.numpy.where(jax.numpy.isfinite(values), values, 0).sum(), values

    slope, values = jax.grad(finite_part, has_aux=True)(-0.4)
    assert np.isneginf(values).tolist() == [True, False, True, True]
    close(slope, oracles.archimedean("Clayton", -0.4, u[1])[2])


@pytest.mark.parametrize("family", ["Gumbel", "Clayton", "Frank", "Joe"])
def test_draws_in_fifty_dimensions(family):
    u = np.asarray(getattr(copulas, family)(3.0, 50).sample(KEY, (5000,)))
    expected = float(oracles.archimedean_cdf(family, 3.0, [0.95] * 50))
    close((u <= 0.95).all(1).mean(), expected, 0, 0.03)
    close(u.mean(0), 0.5, 0, 0.02)


def test_tail_function_in_three_dimensions():
    angles = np.array([[0.3, 1.2], [np.pi / 4, np.pi / 4], [1.5, 0.05]])
    x = np.c_[np.ones(3), 1 / np.tan(angles)]
    psi = (x**2.5).sum(1) ** 0.4
    close(copulas.Gumbel(2.5, 3).tail_psi(angles), psi)
    close(copulas.Gumbel(2.5, 3).tail_function(angles), (x.sum(1) - psi) / (x.sum(1) - x.max(1)))
    # The lower tail of Clayton's copula, as the limit of P(any U_j < e x_j) / e.
    with mp.workdps(60):
        e = mp.mpf(10) ** -20
        subsets = [[0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]]
        limits = [
            sum(
                (-1) ** (len(s) + 1)
                * oracles.archimedean_cdf("Clayton", 2, [e * row[j] for j in s])
                for s in subsets
            )
            / e
            for row in x
        ]
    close(copulas.Clayton(2, 3).tail_psi(angles, "lower"), np.array(limits, float))


class OwnClayton(copulas.Archimedean):
    arg_constraints = {"theta": constraints.greater_than(-1.0)}

    def generator(self, u):
        return (u**-self.theta - 1) / self.theta


@pytest.mark.parametrize(("theta", "dim"), [(2.0, 2), (-0.4, 2), (1.5, 4)])
def test_a_users_generator_gives_the_same_copula(theta, dim):
    u = np.random.default_rng(0).uniform(0.3, 0.999, (6, dim))
    u[0] = 1 - 1e-10
    expected = np.array([oracles.archimedean("Clayton", theta, row) for row in u])
    close(OwnClayton(theta, dim).cdf(u), expected[:, 0])
    close(OwnClayton(theta, dim).log_prob(u)[1:], expected[1:, 1], 1e-8, 1e-8)
    if dim == 2:
        close(OwnClayton(theta).log_prob(u)[0], expected[0, 1], 0, 1e-4)


def test_a_generator_that_gives_no_copula_is_refused():
    def family(generator):
        return type("Own", (copulas.Archimedean,), {"generator": lambda self, u: generator(u)})

    with pytest.raises(ValueError, match="must be 0 at u = 1"):
        family(lambda u: 1 / u)(1.0)
    with pytest.raises(ValueError, match="alternate in sign"):
        family(lambda u: 1 - u**2)(1.0)
    with pytest.raises(ValueError, match="no density"):
        family(lambda u: (1 - u) ** 2)(1.0)
    with pytest.raises(ValueError, match="first 4 derivatives"):
        OwnClayton(-0.4, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: copulas.Gumbel(0.5), r"Gumbel: theta must be in \[1, inf\); got 0.5"),
        (lambda: copulas.Joe([2, np.nan]), r"\[1, inf\); got nan"),
        (lambda: copulas.Clayton(-1.5), r"\[-1, inf\)"),
        (lambda: copulas.Clayton(-0.2, 3), r"\[0, inf\) in 3 dimensions"),
        (lambda: copulas.Frank(-2, 3), r"\[0, inf\) in 3 dimensions"),
        (lambda: copulas.AMH(1), r"\[-1, 1\)"),
        (lambda: copulas.AMH(-0.5, 3), r"\[0, 1\) in 3 dimensions"),
        (lambda: copulas.Nelsen19(0), r"\(0, inf\)"),
        (lambda: copulas.Nelsen2(2, 3), "two dimensions only"),
        (lambda: copulas.Countermonotone(3), "two dimensions only"),
        (lambda: copulas.Gumbel(2, 1), "2 or more"),
        (lambda: copulas.AMH.from_tau(0.5), r"tau must be in \[-0.181726, 0.333333\)"),
        (lambda: copulas.Gumbel.from_tau(-0.1), r"tau must be in \[0, 1\)"),
        (lambda: copulas.Rotated(copulas.Gumbel(2, 3), 90), "needs two variables"),
        (lambda: copulas.Rotated(copulas.Gumbel(2), 45), "90, 180 or 270"),
        (lambda: copulas.Gumbel(2).log_prob([0.1, 0.2, 0.3]), "expected 2 values"),
        (lambda: copulas.Gumbel(2, 3).conditional_cdf([0.1, 0.2, 0.3]), "needs two variables"),
        (lambda: copulas.MaxLinear([[0.5, 0.4], [1, 0]]), "must sum to 1; one sums to 0.9"),
        (lambda: copulas.MaxLinear([[1.5, -0.5], [1, 0]]), r"\[0, 1\]"),
    ],
)
def test_errors_give_the_valid_range(make, message):
    with pytest.raises(ValueError, match=message):
        make()
