"""Rosenblatt's transform, its inverse, and the conditional draws that share their code."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jtail
from jtail import copulas as c
from jtail import margins
from jtail.special._tails import Tails

from differences import check_derivatives
from families import FAMILIES, Nelsen13, Pearson7, direction, named
from support import CORR3, KEY, close, random_correlation

pytestmark = pytest.mark.usefixtures("x64")
SLOW, EXHAUSTIVE = pytest.mark.slow, pytest.mark.exhaustive

# Each family's phi(u, theta) and psi(t, theta), and some thetas: a usual one comes first.
GENERATORS = {
    c.Clayton: (lambda u, a: u**-a - 1, lambda t, a: (1 + t) ** (-1 / a), [2, 1e-6, 15]),
    c.Gumbel: (lambda u, a: (-mp.log(u)) ** a, lambda t, a: mp.exp(-(t ** (1 / a))), [2, 1, 1.001]),
    c.Joe: (
        lambda u, a: -mp.log(1 - (1 - u) ** a),
        lambda t, a: 1 - (-mp.expm1(-t)) ** (1 / a),
        [2, 1, 1.001],
    ),
    c.Frank: (
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
        lambda t, a: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
        [5, 1e-6, 40],
    ),
    c.AMH: (
        lambda u, a: mp.log((1 - a * (1 - u)) / u),
        lambda t, a: (1 - a) / (mp.exp(t) - a),
        [0.7, 0, 0.999],
    ),
    c.Nelsen12: (lambda u, a: (1 / u - 1) ** a, lambda t, a: 1 / (1 + t ** (1 / a)), [1.5, 1]),
    c.Nelsen14: (
        lambda u, a: (u ** (-1 / a) - 1) ** a,
        lambda t, a: (1 + t ** (1 / a)) ** -a,
        [1.5, 1],
    ),
    c.Nelsen19: (
        lambda u, a: mp.exp(a / u) - mp.exp(a),
        lambda t, a: a / mp.log(t + mp.exp(a)),
        [0.5, 2],
    ),
    Nelsen13: (
        lambda u, a: (1 - mp.log(u)) ** a - 1,
        lambda t, a: mp.exp(1 - (1 + t) ** (1 / a)),
        [2],
    ),
}
MANY = [own for own in FAMILIES if own.many and own.density and own.cls is not c.Independence]


def marked(cases, usual=(), slow=()):
    """Cases whose id is neither `usual` nor `slow` need --exhaustive."""

    def case(*row):
        name = "-".join([named(row[0]), *map(str, row[1:])])
        marks = [] if name in usual else [SLOW if name in slow else EXHAUSTIVE]
        return pytest.param(*row, id=name, marks=marks)

    return [case(*row) for row in cases]


@jax.jit
def forward(copula, logits):
    return copula._rosenblatt(Tails.from_logit(logits.T)).logit.T


@jax.jit
def backward(copula, logits):
    return copula._inverse_rosenblatt(Tails.from_logit(logits.T)).logit.T


def by_derivatives(family, theta, logits, places):
    """The transform's logits at some places, from mpmath's differences of psi."""
    (phi, psi, _), theta = GENERATORS[family], mp.mpf(theta)
    sums = np.cumsum([phi(1 / (1 + mp.exp(-x)), theta) for x in logits])

    def logit(k):
        before, after = (
            mp.diff(lambda t: psi(t, theta), t, k, h=(min(t, 1) if t < 1e9 else t) / 10**20)
            for t in sums[k - 1 : k + 1]
        )
        return float(mp.log(after / (before - after)))

    return [logit(k) for k in places]


@pytest.mark.parametrize(
    ("family", "dim"),
    marked(
        [(own, dim) for own in GENERATORS for dim in (4, 50) if own is not Nelsen13 or dim == 4],
        usual=["Clayton-4", "Gumbel-4"],
        slow=["Frank-4", "Joe-50"],
    ),
)
def test_archimedean_tails_against_mpmath(family, dim):
    rows = np.random.default_rng(0).normal(size=(4, dim))
    # Near 1 given ordinary values, near 0 given them, and all near 1.
    rows[1, 1::2], rows[2, -2], rows[3] = np.resize([6, 60], dim // 2), -60, rows[3] + 25
    if family is c.Nelsen19:  # whose generator is exp(exp(-logit))
        rows[2, -2] = -3
    if family is Nelsen13:  # a user's formula has few digits near 1
        rows[1, -1], rows[3] = 12, rows[3] - 20
    places = [1, dim - 2, dim - 1]
    for theta in GENERATORS[family][2][: 3 if dim == 4 else 1]:
        copula = family(float(theta), dim)
        with mp.workdps(500 if dim == 4 else 75):
            expected = [by_derivatives(family, theta, row, places) for row in rows]
        found = np.array(forward(copula, rows))
        close(found[:, places], expected, 1e-9, 1e-9)
        found[:, places] = expected
        close(backward(copula, found), rows, 1e-9, 1e-9)


def whitened(corr, x):
    """Uncorrelated values, and the sum of the squares before each."""
    z = np.linalg.solve(np.linalg.cholesky(corr), x.T).T
    return z, np.c_[np.zeros(len(z)), np.cumsum(z * z, 1)[:, :-1]]


def logit_under(law, x):
    return law.logcdf(x) - law.logsf(x)


@pytest.mark.parametrize(
    ("family", "dim"),
    marked(
        [(own, dim) for own in (c.Gaussian, c.StudentT, Pearson7) for dim in (2, 4, 100)],
        usual=["Gaussian-100", "StudentT-100"],
    ),
)
def test_gaussian_and_student_against_scipy(family, dim):
    corr, x = random_correlation(dim), np.random.default_rng(0).normal(size=(3, dim))
    x[1, -1], x[2, 0] = 4, -6
    x = x @ np.linalg.cholesky(corr).T
    z, squares = whitened(corr, x)
    if family is c.Gaussian:
        copula, logits, expected = family(corr), *(logit_under(stats.norm, own) for own in (x, z))
    else:
        df = 3.5 + np.arange(dim)
        copula, logits = family(corr, 3.5), logit_under(stats.t(3.5), x)
        expected = logit_under(stats.t(df), z * np.sqrt(df / (3.5 + squares)))
    tolerance = 1e-7 if family is Pearson7 else 1e-9
    close(forward(copula, logits), expected, tolerance, tolerance)
    close(backward(copula, expected), logits, tolerance, tolerance)


@SLOW
def test_a_vast_student_value_leaves_those_before_it_alone():
    copula, logits = c.StudentT(CORR3, 0.5), np.array([[0.3, -1.0, 0], [0.3, -1.0, -900]])
    found = np.asarray(forward(copula, logits))
    close(found[1, :2], found[0, :2], 1e-13)
    close(backward(copula, found), logits, 1e-9, 1e-9)


@pytest.mark.parametrize("family", marked([(c.Logistic,), (c.Hyperbolic,)], slow=["Logistic"]))
def test_normal_mixtures_against_integrals_of_their_generators(family):
    if family is c.Logistic:
        copula, g = family(CORR3), lambda q: special.expit(q) * special.expit(-q)
    else:
        copula, g = (
            family(CORR3, -0.5, 1.5),
            lambda q: special.kv(2, (1.5 * (1.5 + q)) ** 0.5) / (1.5 + q),
        )

    def logit(z, known, square):
        def density(s):
            if known == 2:
                return g(square + s * s)
            return integrate.quad(lambda r: r ** (1 - known) * g(square + s * s + r * r), 0, 60)[0]

        return np.log(integrate.quad(density, -60, z)[0] / integrate.quad(density, z, 60)[0])

    x = np.array([[-0.4, 0.9, -1.5]])
    (z,), (squares,) = whitened(CORR3, x)
    logits = np.array([[logit(own, 0, 0) for own in x[0]]])
    expected = np.array([list(map(logit, z, range(3), squares))])
    close(forward(copula, logits), expected, 1e-6)
    close(backward(copula, expected), logits, 1e-6)


@pytest.mark.parametrize(
    "degrees", [90, *(pytest.param(own, marks=EXHAUSTIVE) for own in (0, 180, 270))]
)
def test_a_rotated_pair_against_pyvinecopulib(degrees):
    pv = pytest.importorskip("pyvinecopulib")
    peer = pv.Bicop(
        family=pv.BicopFamily.bb1, rotation=degrees, parameters=np.array([[0.8], [1.6]])
    )
    copula, u = c.Rotated(c.BB1(0.8, 1.6), degrees), np.random.default_rng(0).uniform(size=(9, 2))
    close(copula.rosenblatt(u), np.c_[u[:, 0], peer.hfunc1(u)])
    close(copula.inverse_rosenblatt(u), np.c_[u[:, 0], peer.hinv1(u)], 0, 1e-7)


@pytest.mark.parametrize("family", marked(zip(FAMILIES)))
def test_every_pair_follows_its_conditional_law(family):
    copula = c.Rotated(family.at(family.taus), 270)
    u = np.random.default_rng(0).uniform(size=(5, 1, 2))
    for whole, second in (
        (copula.rosenblatt, copula.conditional_cdf),
        (copula.inverse_rosenblatt, copula.conditional_icdf),
    ):
        close(whole(u)[..., 0], u[..., 0])
        close(whole(u)[..., 1], second(u), 1e-7, 1e-12)


@pytest.mark.parametrize(
    ("family", "bits"),
    marked([(own, bits) for own in MANY for bits in (32, 64)], usual=["Clayton-32"]),
)
def test_rotated_batches_ends_and_values_outside(family, bits):
    if "corr" in family.cls.arg_constraints:
        base = family.cls(np.stack([CORR3, random_correlation(3)]), **family.others)
    else:
        base = family.cls.from_tau(np.array(family.taus[3:5]), dim=3)
    ends = [[0, 0.5, 0.5], [1, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 1, 0], [0, 0, 0], [1, 1, 1]]
    if family.cls is Nelsen13:  # a user's formula overflows at 0, which is 1 once rotated
        ends = [row for row in ends if 1 not in row]
    outside = [[0.5, 1.1, 0.5], [-0.1, 0.5, 0.5], [0.5, 0.5, np.nan]]
    with jax.enable_x64(bits == 64):
        copula = c.Rotated(base, 180)
        draws = np.asarray(copula.sample(KEY, (1000,)))
        u = np.r_[draws, np.repeat(np.array(ends + outside)[:, None], 2, 1)]
        p = np.asarray(copula.rosenblatt(u))
        back = np.asarray(copula.inverse_rosenblatt(np.r_[p[:1000], u[1000:]]))
    assert stats.kstest(p[:1000], "uniform", axis=0).pvalue.min() > 1e-4
    close(np.corrcoef(p[:1000].reshape(1000, -1)[:, :3].T), np.eye(3), 0, 0.13)
    close(back[:1000], draws, 0, 1e-9 if bits == 64 else 1e-3)
    for found in (p, back):
        assert found.dtype == f"float{bits}"
        assert np.isnan(found[-3:]).all()
        assert ((found[:-3] >= 0) & (found[:-3] <= 1)).all()
        at_end = np.isin(u[:-3], (0, 1))
        close(found[:-3][at_end], u[:-3][at_end])


@pytest.mark.parametrize("family", marked(zip(MANY), slow=["Gumbel"]))
def test_the_jacobian_is_the_density(family):
    copula, u = family.member(3), np.array([0.4, 0.55, 1 - 1e-5])
    slopes = jax.jacrev(copula.rosenblatt)(u)
    close(np.triu(slopes, 1), 0)
    close(np.log(np.diag(slopes)).sum(), copula.log_prob(u), 1e-7, 1e-7)
    u[2] = 0.9  # further out, its transform rounds to 1
    undone = jax.jacrev(copula.inverse_rosenblatt)(copula.rosenblatt(u))
    close(undone @ jax.jacrev(copula.rosenblatt)(u), np.eye(3), 0, 1e-7)


@pytest.mark.parametrize(
    ("family", "method"),
    marked([(own, name) for own in MANY for name in ("rosenblatt", "inverse_rosenblatt")]),
)
def test_derivatives_in_the_parameters(family, method):
    copula, u = family.member(3), np.array([[0.4, 0.55, 0.3], [0.2, 0.9999, 0.25]])

    def function(steps):
        pairs = zip(copula.get_args().items(), steps, strict=True)
        moved = copula._with(**{name: x + h * direction(name, x) for (name, x), h in pairs})
        return jnp.exp(5 * getattr(moved, method)(u)).sum()

    check_derivatives(function, len(copula.get_args()), "hessian", step=5e-4)


def test_a_program_does_not_grow_with_the_variables():
    def size(copula):
        return len(backward.lower(copula, np.zeros((4, copula.dim))).as_text().splitlines())

    assert size(c.Gumbel(2.0, 100)) < 1.2 * size(c.Gumbel(2.0, 5))


def test_independence_and_families_that_have_no_transform():
    u = np.array([0.2, 1e-200, 0.9])
    close(c.Independence(3).rosenblatt(u), u, 1e-13)
    close(c.Independence(3).inverse_rosenblatt(u), u, 1e-13)
    for copula in (c.Comonotone(3), c.Rotated(c.MaxLinear(np.full((3, 2), 0.5)), 180)):
        for method in (copula.rosenblatt, copula.inverse_rosenblatt):
            with pytest.raises(ValueError, match="no Rosenblatt transform"):
                method(u)
    with pytest.raises(ValueError, match="expected 3 values"):
        c.Gumbel(2.0, 3).rosenblatt([0.5, 0.5])


@pytest.mark.parametrize(
    ("family", "dim"),
    marked(
        [(own, dim) for own in MANY for dim in (3, 5, 20) if own.cls is not Nelsen13 or dim < 20],
        slow=["Gaussian-20"],
    ),
)
def test_conditional_draws_and_stress_tests_match_plain_draws(family, dim):
    copula = c.Rotated(family.member(dim), 180 * (dim != 5))
    model = jtail.Joint(copula, margins.Normal(0.0, 0.01))
    plain = np.asarray(model.sample(KEY, (6000,)))
    # Given values that are themselves drawn, conditional draws have the whole law.
    given = {2: plain[:1000, 2], 0: plain[:1000, 0]}
    drawn = np.asarray(model.sample_conditional(jax.random.key(1), given))
    for statistic in (lambda x: x[:, 1] - x[:, 2], lambda x: x.sum(1), lambda x: x.max(1)):
        assert stats.ks_2samp(statistic(drawn), statistic(plain[1000:])).pvalue > 1e-4

    def check(given, rows):
        found = jtail.risk.stress(model, given=given, level=0.9, draws=2000)
        close(found.mean, rows.mean(0), 0, 0.05 * np.sqrt(1 / len(rows) + 1 / 1000))
        return found.probability

    low, middle = plain[:, 2] < -0.005, np.abs(plain[:, 0] + 0.005) < 0.005
    close(check({2: (None, -0.005)}, plain[low]), stats.norm.cdf(-0.5))
    ranges = {2: (None, -0.005), 0: (-0.01, 0)}
    close(check(ranges, plain[low & middle]), (low & middle).mean(), 0, 0.025)
    at_value = np.asarray(model.sample_conditional(KEY, {2: -0.02}, (3000,)))
    check({2: -0.02}, at_value)
    check({2: -0.02, 0: (None, -0.005)}, at_value[at_value[:, 0] < -0.005])
