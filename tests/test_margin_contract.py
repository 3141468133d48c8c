"""What every margin must satisfy, against SciPy and, far out, mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import jtail
from jtail import margins

from differences import check_derivatives
from families import ATOMS, MARGINS, SLOW_MARGINS, named
from support import KEY, close

pytestmark = pytest.mark.usefixtures("x64")


def table(rows, slow=SLOW_MARGINS):
    marks = {True: [pytest.mark.exhaustive], False: []}
    return [pytest.param(*row, id=named(row), marks=marks[named(row) in slow]) for row in rows]


@pytest.mark.parametrize(("margin", "law"), table(MARGINS, ["LogPearson3"]))
def test_against_scipy(margin, law):
    farthest = 1e-20 if named(margin) == "Beta" else 1e-100  # SciPy's beta quantile fails there
    p = np.array([farthest, 1e-9, 0.2, 0.5, 0.51, 0.999])
    x, ends = np.r_[law.ppf(p), law.isf(p[:2])], np.array(law.support())
    # Beside an end that is not zero, a value has too few digits to tell its probability.
    clear = (~(abs(x[:, None] - ends) < 1e-3 * abs(ends))).all(1) & np.isfinite(x)
    close(margin.icdf(p), x[:-2], 1e-11)
    x = np.where(clear, x, x[3])
    close(margin.log_prob(x), law.logpdf(x), 1e-11)
    # SciPy's logs of some tails lose digits, which the smaller tail itself keeps.
    lower, upper = law.cdf(x), law.sf(x)
    for found, own, other in ((margin.log_cdf(x), lower, upper), (margin.log_sf(x), upper, lower)):
        close(found, np.where(own < 0.5, np.log(own), np.log1p(-np.minimum(other, 0.5))), 1e-11)
    close(jax.jit(jax.vmap(jax.grad(margin.cdf)))(x), law.pdf(x), 1e-9)
    close([margin.mean, margin.variance], law.stats())
    assert stats.kstest(margin.sample(KEY, (1500,)), law.cdf).pvalue > 1e-3
    with jax.enable_x64(False):
        close(margin.log_sf(x[1:-2]), law.logsf(x[1:-2]), 1e-3)
    if not margin._children():
        name = next(name for name, rule in margin.arg_constraints.items() if not rule(-1.0))
        with pytest.raises(ValueError, match=rf"{name} must be in \(0, inf\); got -1"):
            type(margin)(**{**margin.get_args(), name: -1})
    for unit in (1e-100, 1e100) * (named(margin) != "Beta"):
        moved = jax.tree.map(float, margin._in_units(0.0, unit))
        close(moved.log_prob(unit * x) + np.log(unit), law.logpdf(x), 1e-9)
        close(moved.log_sf(unit * x), np.log(upper), 1e-9, 1e-15)
        close(moved.icdf(p[2:].repeat([1, 1, 1, 3])) / unit, law.ppf(p[2:].repeat([1, 1, 1, 3])))


def gamma_tails(a, x):
    return mp.gammainc(a, 0, x, regularized=True), mp.gammainc(a, x, mp.inf, regularized=True)


def beta_tails(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True), mp.betainc(b, a, 0, 1 - x, regularized=True)


def from_hazard(hazard):
    return -mp.expm1(-hazard), mp.exp(-hazard)


FAR = [
    (margins.Gamma(0.01, 2), lambda x: gamma_tails(0.01, 2 * x), [1e-300, 0.4, 5000]),
    (margins.Gamma(2000, 1), lambda x: gamma_tails(2000, x), [10, 2000.5, 1e4]),
    (margins.Beta(0.02, 300), lambda x: beta_tails(0.02, 300, x), [1e-300, 0.003, 1 - 1e-15]),
    (margins.Beta(800, 400), lambda x: beta_tails(800, 400, x), [1e-9, 0.667, 0.9999]),
    (margins.Pearson3(0, 1, -0.5), lambda x: gamma_tails(16, 16 - 4 * x)[::-1], [-900, 0, 3.5]),
    (margins.Weibull(2, 0.5), lambda x: from_hazard(mp.sqrt(x / 2)), [1e-300, 1, 1e12]),
    (margins.Burr(2, 3, 4), lambda x: from_hazard(4 * mp.log1p(x**3 / 8)), [1e-200, 1, 1e200]),
    (
        margins.LogNormal(1, 2),
        lambda x: [mp.ncdf(side * (mp.log(x) - 1) / 2) for side in (1, -1)],
        [1e-300, 1, 1e300],
    ),
    (
        margins.GeneralisedLogistic(0, 1, -0.25),
        lambda x: [1 / (1 + (1 - x / 4) ** power) for power in (4, -4)],
        [-1e200, 1, 3.5],
    ),
    (
        margins.Truncated(margins.Normal(0, 1), 40, 60),
        lambda x: [mp.ncdf(-x) / mp.ncdf(-40) * side + (side < 0) for side in (-1, 1)],
        [40.001, 41, 55],
    ),
    (margins.Poisson(900), lambda k: gamma_tails(k + 1, 900)[::-1], [0, 900, 9000]),
    (margins.NegativeBinomial(0.3, 0.5), lambda k: beta_tails(0.3, k + 1, 0.5), [0, 7, 3000]),
]


@pytest.mark.parametrize(("margin", "tails", "points"), table(FAR, ()))
def test_both_tails_against_mpmath(margin, tails, points):
    x = np.resize(np.array(points, float), 8)  # the shape of the test above, and so its programs
    with mp.workdps(320):
        logs = np.array([[float(mp.log(own)) for own in tails(mp.mpf(at))] for at in x])
    close(np.c_[margin.log_cdf(x), margin.log_sf(x)], logs, 1e-10, 1e-40)


@pytest.mark.parametrize(
    ("margin", "law"),
    [
        (margins.Gamma([0.02, 0.5, 40], 2), stats.gamma([0.02, 0.5, 40], scale=0.5)),
        pytest.param(
            margins.Beta([0.3, 2], 5), stats.beta([0.3, 2], 5), marks=pytest.mark.exhaustive
        ),
        pytest.param(
            margins.Poisson([0.1, 3e4]), stats.poisson([0.1, 3e4]), marks=pytest.mark.exhaustive
        ),
    ],
    ids=["Gamma", "Beta", "Poisson"],
)
def test_many_draws_come_from_a_table_that_is_as_good(margin, law):
    """One key gives every margin the same probabilities. A tiny shape falls back on the search."""
    u = -np.expm1(-np.asarray(margins.GPD(0 * law.mean(), 1, 0).sample(KEY, (4000,))))
    close(margin.sample(KEY, (4000,)), law.ppf(u), 1e-7, 1e-300)
    if margin.batch_shape == (3,):  # without the tiny one, the table serves
        found = margins.Gamma([0.15, 0.5, 40], 2).sample(KEY, (4000,))
        close(found, stats.gamma([0.15, 0.5, 40], scale=0.5).ppf(u), 1e-7)


@pytest.mark.parametrize(("margin", "chances"), table(ATOMS, ["ZeroInflated", "Truncated"]))
def test_counts_against_their_chances(margin, chances):
    k = np.arange(400.0)
    p, x = chances(k), np.array([-1, 0, 1, 2, 2.5, 5, 9, 12])
    whole = np.isin(x, k)
    close(np.exp(margin.log_prob(x)), np.where(whole, chances(np.floor(x)), 0), 1e-12)
    close(np.exp(margin.log_cdf(x)), [p[k <= at].sum() for at in x], 1e-12)
    close(np.exp(margin.log_sf(x)), [p[k > at].sum() for at in x], 1e-11)
    close([margin.mean, margin.variance], [k @ p, k**2 @ p - (k @ p) ** 2])
    # The cdf of a count gives that count back, and a little more gives the next.
    at = np.array([1.0, 2, 4])
    q = np.array([p[k <= own].sum() for own in at])
    close(margin.icdf(np.r_[q, q + 1e-9]), np.r_[at, at + 1], 0)


@pytest.mark.parametrize("inner", [stats.lognorm(1), stats.norm(1, 2)], ids=["positive", "signed"])
def test_extra_zeros_beside_a_density(inner):
    own = margins.LogNormal(0, 1) if inner.support()[0] == 0 else margins.Normal(1, 2)
    margin, x = margins.ZeroInflated(own, 0.3), np.array([-2, -1e-9, 0, 1e-9, 3, 60])
    close(np.exp(margin.log_prob(x)), np.where(x == 0, 0.3, 0.7 * inner.pdf(x)), 1e-11)
    close(np.exp(margin.log_sf(x)), 0.7 * inner.sf(x) + 0.3 * (x < 0), 1e-11)
    close(margin.icdf([0.7 * inner.cdf(0) + 0.15, 1 - 0.7 * inner.sf(3)]), [0, 3])
    assert np.isnan(margin.icdf([np.nan, 2])).all()
    draws = np.asarray(margin.sample(KEY, (4000,)))
    close((draws == 0).mean(), 0.3, 0, 0.03)
    assert stats.kstest(draws[draws != 0], inner.cdf).pvalue > 1e-3
    close(
        [margin.mean, margin.variance],
        [0.7 * inner.mean(), 0.7 * inner.moment(2) - 0.49 * inner.mean() ** 2],
    )


def test_constant_limits_under_jit():
    cdf = jax.jit(lambda x: margins.Truncated(margins.Normal(0, 1), 1, 2).cdf(x))
    close(cdf(1.5), stats.truncnorm(1, 2).cdf(1.5))


def test_a_truncated_heavy_tail_keeps_its_moments():
    law, margin = stats.burr12(1.5, 1.8, scale=2), margins.Truncated(margins.Burr(2, 1.5, 1.8), 3)
    moments = [integrate.quad(lambda x, k=k: x**k * law.pdf(x), 3, np.inf)[0] for k in (0, 1, 2)]
    close([margin.mean, margin.variance + margin.mean**2], np.divide(moments[1:], moments[0]), 1e-7)
    assert margins.Truncated(margins.Burr(2, 1.5, 0.6), 3).mean == np.inf


@pytest.mark.exhaustive
@pytest.mark.parametrize("route", ["loop", "reverse"])
@pytest.mark.parametrize("margin", [row[0] for row in ATOMS], ids=named)
def test_derivatives_of_chances(margin, route):
    free, build = jtail.inference.unconstrain(margin)
    x = np.array([1.0, 2, 7])

    def function(steps):
        own = build({key: value + steps[j] for j, (key, value) in enumerate(free.items())})
        return (own.log_prob(x) + 2 * own.log_cdf(x) + 3 * own.log_sf(x)).sum()

    check_derivatives(function, len(free), route)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: margins.Truncated(margins.Normal(), 2, 1), "low must be below high"),
        (lambda: margins.Truncated(margins.LogNormal(), high=-1), "has no values"),
        (lambda: margins.ZeroInflated(margins.Normal(), 1), r"gate must be in \[0, 1\)"),
        (lambda: margins.NegativeBinomial(2, 1), r"probs must be in \(0, 1\)"),
    ],
)
def test_errors(make, message):
    with pytest.raises(ValueError, match=message):
        make()
