"""Families own their parameters, so the pipeline fits ones that it has never heard of."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro import distributions as dist
from numpyro.distributions import constraints
from scipy import optimize, stats

import jtail
from jtail import Joint, copulas, inference, margins
from jtail._parameters import (
    Location,
    Parameter,
    Positive,
)
from jtail._ranges import Range
from jtail.inference._filter_stage import FILTERS
from jtail.special._tails import Tails
from jtail.volatility._dynamics import Dynamics
from jtail.volatility._persistence import Variance

from families import Nelsen13
from support import CORR3, KEY, close, random_correlation


class Rate(Positive):
    power = -1


class Exponential(margins.Margin):
    """It has no location and no scale."""

    arg_constraints = {"rate": constraints.positive}

    def _log_density(self, x):
        return jnp.log(self.rate) - self.rate * x

    def _to_tails(self, x):
        return Tails.from_log(-self.rate * x).flip()


class ExponentialInAnyUnits(Exponential):
    _kinds = {"rate": Rate}

    def _estimate(self, x, weights):
        return {"rate": 1 / x.max(1)}


class Powered(margins.Margin):
    """A family within a family: the chance of exceeding is a power of the inner law's."""

    arg_constraints = {"power": constraints.positive}
    pytree_data_fields = ("power", "inner")

    @classmethod
    def _make(cls, event_shape, **fields):
        inner = margins.Normal._make((), loc=np.float64(0), scale=np.float64(np.nan))
        return super()._make(event_shape, inner=inner, **fields)

    def _children(self):
        return [("inner.", self.inner)]

    def _with_children(self, children):
        return self._with(inner=children[0])

    def _log_density(self, x):
        own = jnp.log(self.power) + self.inner._log_density(x)
        return own + (self.power - 1) * self.inner._to_tails(x).upper

    def _to_tails(self, x):
        return Tails.from_log(self.power * self.inner._to_tails(x).upper).flip()


@pytest.mark.parametrize(("family", "unit"), [(Exponential, 1.0), (ExponentialInAnyUnits, 1e100)])
def test_a_margin_with_neither_loc_nor_scale(family, unit):
    normal = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 300)
    x = -np.log(stats.norm.sf(normal)) * [2 * unit, unit]
    alone = jtail.fit_margin(x[:, 0], family)
    close(
        [alone.params["rate"], alone.stderr["rate"]],
        np.array([1, 300**-0.5]) / x[:, 0].mean(),
        1e-6,
    )

    def cost(at):
        z = stats.norm.isf(np.exp(-at[1:] * x / unit))
        joint = stats.multivariate_normal(cov=[[1, at[0]], [at[0], 1]]).logpdf(z)
        return -(joint - (stats.norm.logpdf(z) - np.log(at[1:]) + at[1:] * x / unit).sum(1)).sum()

    best = optimize.minimize(cost, [0.5, 0.5, 1], method="Nelder-Mead", tol=1e-9).x
    fit = jtail.fit(x, "gaussian", family, "mle")
    close(fit.to_frame()["estimate"], best / [1, unit, unit], 1e-5)
    with pytest.raises(ValueError, match="cannot be shifted and scaled"):
        jtail.fit(x, "gaussian", family, volatility="garch")


def test_a_nested_family_has_paths_for_keys():
    x = stats.powernorm(3, 0, [2, 0.5]).rvs((200, 2), random_state=0)
    fit = jtail.fit(x, "frank90", Powered, fixed={"x1.inner.scale": 0.5})
    assert list(fit.params)[:4] == ["copula.theta", "x0.power", "x0.inner.loc", "x0.inner.scale"]
    power, _, scale = stats.powernorm.fit(x[:, 0], floc=0)
    close([fit.params["x0.power"], fit.params["x0.inner.scale"]], [power, scale], 1e-4)
    waits = -stats.norm.logsf(x[:, 1], 0, 0.5)
    close(fit.params["x1.power"], 1 / waits.mean(), 1e-6)
    close(fit.stderr["x1.power"], waits.std() / waits.mean() ** 2 / 200**0.5, 1e-5)


class Arch2(Dynamics):
    """Its state is two past shocks, and no variance."""

    _kinds = {
        "centre": Location(Range(), 1),
        "floor": Variance(Range(0), 1),
        "first": Parameter(Range(0, 1, True), 1),
        "second": Parameter(Range(0, 1, True), 1),
    }

    @property
    def persistence(self):
        return self.first + self.second

    def _first_state(self, x, weights):
        return 0 * self.centre, 0 * self.centre

    def _step(self, state, x):
        return x - self.centre, state[0]

    def _moments(self, state):
        return self.centre, self.floor + self.first * state[0] ** 2 + self.second * state[1] ** 2

    def _innovations(self, like):
        return margins.Normal._make((), loc=0.0, scale=jnp.ones((), like.dtype))

    def _starts(self):
        return [{"centre": 0.0, "floor": 0.5, "first": 0.2, "second": 0.2}]


def test_a_filter_that_is_no_garch(monkeypatch):
    monkeypatch.setitem(FILTERS, "arch2", lambda innovations: Arch2._make(*np.full(4, np.nan)))
    x = np.random.default_rng(0).normal(size=(402, 2)) / 100
    for t in range(2, 402):
        x[t] *= np.sqrt(0.5 + 3000 * x[t - 1] ** 2 + 2000 * x[t - 2] ** 2)

    def variances(at, series):
        shocks = np.r_[0, 0, series - at[0]]
        return at[1] + at[2] * shocks[1:] ** 2 + at[3] * shocks[:-1] ** 2

    def cost(at):
        series = 100 * x[:400, 0]
        return -stats.norm.logpdf(series, at[0], variances(at, series)[:-1] ** 0.5).sum()

    best = optimize.minimize(cost, [0, 0.5, 0.3, 0.2], method="Nelder-Mead", tol=1e-10).x
    best /= [100, 1e4, 1, 1]
    model = {"copula": "gaussian", "margins": "normal", "volatility": "arch2"}
    fit = jtail.fit(x[:400], **model, fixed={"loc": 0, "scale": 1})
    close([fit.params[f"x0.{name}"] for name in Arch2._kinds], best, 1e-4)
    assert 0.02 < fit.stderr["x0.first"] < 0.2
    first, last = variances(best, x[:400, 0])[-1], (x[399, 0] - best[0]) ** 2
    close(fit.model.next_variance[0], first, 1e-4)

    # The mean square of a sum of two days follows from the recursion.
    with jax.enable_x64(True):
        sums = np.asarray(jax.jit(lambda law: law._draw_sums(KEY, (200_000,), 2))(fit.model))[0]
    close(sums.var(), first + best[1] + best[2] * first + best[3] * last, 0.02)
    prices = np.exp(np.r_[np.zeros((1, 2)), x.cumsum(0)])
    test = jtail.backtest(
        prices, [1, 0], **model, window=400, fixed={"loc": 0, "scale": 1}, pnl="linear"
    )
    close(test.var[0], stats.norm.ppf(0.99) * first**0.5 - best[0], 0.05)


MODELS = [
    Joint(
        copulas.StudentT(CORR3, 4),
        [margins.StudentT(3, 1e-4, 5e-3), margins.GEV(), margins.Laplace(9)],
    ),
    Joint(copulas.Rotated(copulas.Gumbel(1.0), 90), margins.Normal(np.zeros(2), 1e6)),
    Joint(copulas.Clayton(-0.5), [dist.Gamma(2.0, 3.0), dist.LogNormal(1.0, 0.5)]),
    copulas.Gaussian(cholesky=np.linalg.cholesky(random_correlation(15))),
    copulas.Gaussian(np.array([0.999, -0.3])),
    copulas.Hyperbolic(0.5, -1, 2),
    copulas.AMH(0.9, 3),
    copulas.Frank(-3),
    copulas.MaxLinear([[1, 0], [0.3, 0.7]]),
    Nelsen13(2),
]


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_any_free_numbers_give_a_valid_model(model, precise):
    rng = np.random.default_rng(0)
    with jax.enable_x64(precise):
        free, build = inference.unconstrain(model)
        build = jax.jit(build)
        for (_, part), (_, own) in zip(nodes(build(free)), nodes(model), strict=True):
            assert type(part) is type(own)
            for name, value in own.get_args().items():
                close(getattr(part, name), value, 1e-5, 1e-5 * (0 in np.ravel(value)))
        for size in (1, 10, 1e3, 1e30):
            moved = {
                key: (size * rng.normal(size=own.shape)).astype(own.dtype)
                for key, own in free.items()
            }
            for _, part in nodes(build(moved)):
                assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(part))
                if not isinstance(part, Nelsen13):  # whose formula overflows
                    part.validate_args()


def nodes(model):
    children = model._children() if hasattr(model, "_children") else []
    return [("", model), *(node for _, child in children for node in nodes(child))]


def test_adam_keeps_a_correlation_matrix_valid():
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORR3, 2000)
    z = (z - z.mean(0)) / z.std(0)
    free, build = inference.unconstrain(copulas.Gaussian(np.eye(3)))
    assert list(free) == ["copula.corr"]
    u, optimiser = stats.norm.cdf(z), optax.adam(optax.cosine_decay_schedule(0.05, 300))

    def step(state, _):
        slopes = jax.grad(lambda free: -build(free).log_prob(u).mean())(state[0])
        updates, inner = optimiser.update(slopes, state[1])
        return (optax.apply_updates(state[0], updates), inner), None

    corr = build(jax.lax.scan(step, (free, optimiser.init(free)), length=300)[0][0]).corr
    close(np.diag(corr), 1, 0)
    close(corr, np.corrcoef(z.T), 0, 1e-3)


def test_free_numbers_do_not_depend_on_the_units():
    small, large = (inference.unconstrain(margins.StudentT(4, 2 * s, s)) for s in (1e-3, 1e5))
    moved = [build({key: z + 0.1 for key, z in free.items()}) for free, build in (small, large)]
    close(1e8 * np.array([moved[0].loc, moved[0].scale]), [moved[1].loc, moved[1].scale], 1e-5)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        ("gumbel", TypeError, "a fit's .model"),
        (
            Joint(copulas.Frank(1), [dist.Uniform(), margins.Normal()]),
            ValueError,
            "NumPyro's Uniform",
        ),
        (margins.Normal(np.nan, validate_args=False), ValueError, "not finite"),
    ],
)
def test_what_cannot_be_set_free(model, error, message):
    with pytest.raises(error, match=message):
        inference.unconstrain(model)
