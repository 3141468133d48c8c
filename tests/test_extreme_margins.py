import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from jtail import Joint, copulas, extremes, margins
from jtail.margins import GEV, GPD

from support import KEY, close, column, reference

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("family", [GEV, GPD])
def test_reference_rows_and_the_second_derivative_at_zero(family):
    rows = [row for row in reference("gev_gpd.csv") if row["family"] == family.__name__]
    xi, x = column(rows, "xi"), column(rows, "x")
    first = jax.value_and_grad(lambda xi, x: family(0, 1, xi).log_prob(x))
    value, slope = jax.jit(jax.vmap(first))(xi, x)
    close(family(0, 1, xi).cdf(x), column(rows, "cdf"), 1e-11)
    close(value, column(rows, "log_prob"), 1e-11, 1e-11)
    close(slope, column(rows, "dlog_prob_dxi"), 1e-9, 1e-9)

    def exact(xi):
        y = mp.log1p(1.7 * xi) / xi
        return -(1 + xi) * y - (family is GEV) * mp.exp(-y)

    with mp.workdps(60):
        close(
            jax.jvp(lambda xi: first(xi, 1.7)[1], (0.0,), (1.0,))[1],
            float(mp.diff(exact, mp.mpf("1e-15"), 2)),
        )


def test_known_answers_and_gradients_beside_points_outside_the_support():
    close(GEV(30, 8, 0.2).icdf(0.99), 90.374611, 1e-8)
    close(GPD(0, 2, 1e-9).variance, 4.000000016, 1e-12)
    close(GEV(0, 1, np.array([0, 1e-9])).variance, np.pi**2 / 6, 1e-8)
    close(GPD(5, 2, 0.3).log_prob(5), -np.log(2))
    for law, outside, cdf in [(GEV(10, 2, -0.25), 20, 1), (GPD(5, 2, 0.3), 4, 0)]:
        assert (law.cdf(outside), law.log_prob(outside)) == (cdf, -np.inf)
        with_outside, alone = (
            jax.grad(lambda law, x=x: law.log_prob(np.array(x))[0])(law)
            for x in ([11, outside], [11])
        )
        close(jax.tree.leaves(with_outside), jax.tree.leaves(alone))


@pytest.mark.parametrize(
    ("form", "law"),
    [
        (GEV.gumbel(1, 2), stats.gumbel_r(1, 2)),
        (GEV.frechet(3, 1, 2), stats.invweibull(3, 1, 2)),
        (GEV.weibull(2, 1, 2), stats.weibull_max(2, 1, 2)),
        (GPD.exponential(1, 2), stats.expon(1, 2)),
        (GPD.pareto(3, 2), stats.pareto(3, scale=2)),
        (GPD.beta(2), stats.beta(1, 2, -1)),
    ],
)
def test_named_forms(form, law):
    p = np.array([0, 0.01, 0.6, 0.999, 1])
    close(form.icdf(p), law.ppf(p), 1e-9, 1e-15)
    close([form.mean, form.variance], law.stats())


def test_norming_constants():
    x = np.array([0.5, 1, 3])
    for name, options, law, tolerance in [
        ("exponential", {"rate": 2}, stats.expon(scale=0.5), 1e-6),
        ("pareto", {"alpha": 3, "kappa": 8}, stats.pareto(3, scale=2), 1e-6),
        ("normal", {}, stats.norm(), 0.02),  # whose maxima converge very slowly
    ]:
        scale, loc, limit = extremes.norming_constants(name, 1e12, **options)
        close(limit.cdf(x), np.exp(-1e12 * law.sf(loc + scale * x)), 0, tolerance)


def test_empirical_margin():
    margin = margins.Empirical([0, 5, 0, 2])
    close(margin.cdf([0, 2, 3.5, 5, -9, 9]), [0.3, 0.6, 0.7, 0.8, 0, 1])
    close(margin.icdf([0.25, 0.35, 0.7]), [0, 0, 3.5])
    close(margin.log_prob(3), np.log(0.2 / 3))


@pytest.mark.parametrize("family", [margins.Empirical, margins.Spliced])
def test_moments_of_a_sampled_margin_are_those_of_its_quantiles(family):
    samples = np.random.default_rng(0).gamma(4, size=(2, 300))
    laws = [family(sample)._in_units(-1.0, 2.0) for sample in samples]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *laws)
    p = 1 / (1 + np.exp(-np.linspace(-30, 30, 200_001)))
    for j, law in enumerate(laws):
        x = np.asarray(law.icdf(p))
        mean = np.trapezoid(x, p)
        expected = [mean, np.trapezoid((x - mean) ** 2, p)]
        close([law.mean, law.variance], expected, 1e-6)
        close([batch.mean[j], batch.variance[j]], expected, 1e-6)


def test_spliced_margin_has_no_moments_that_its_tail_lacks():
    margin = margins.Spliced(stats.pareto(0.5).rvs(2000, random_state=0))
    assert margin.mean == margin.variance == np.inf


def test_spliced_margin_follows_its_sample_and_extends_the_tails():
    data = stats.t(3, 1, 2).rvs(20_000, random_state=0)
    margin = margins.Spliced(data)
    p = np.array([1e-30, 1e-3, 0.0999, 0.1001, 0.37, 0.9, 0.97, 1 - 1e-9])
    x = np.asarray(margin.icdf(p))
    close(margin.cdf(x), p)
    close(x[1:-1], stats.t(3, 1, 2).ppf(p[1:-1]), 0.05, 0.05)
    excesses = data[data > margin.upper.loc] - float(margin.upper.loc)
    close([margin.upper.xi, margin.upper.scale], stats.genpareto.fit(excesses, floc=0)[::2], 0.02)
    grid = np.linspace(x[1], x[-2], 40_001)
    close(integrate.trapezoid(np.exp(margin.log_prob(grid)), grid), 0.969, 1e-4)
    draws = Joint(copulas.Gumbel(2), [margin, margins.Empirical(data)]).sample(KEY, (3000,))
    assert min(stats.ks_2samp(each, data).pvalue for each in np.asarray(draws).T) > 1e-3
    with pytest.raises(ValueError, match="too few rows"):
        margins.Spliced(data[:50])
