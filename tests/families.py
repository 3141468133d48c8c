"""The tables of copulas and margins that the contract tests run. A new family adds one row."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints
from scipy import integrate, stats

from jtail import copulas as c
from jtail import margins

from support import random_correlation

# To compile.
COSTLY = ["Hyperbolic", "Logistic", "Nelsen13", "Nelsen14", "Joe", "ExtremalT", "Mixed", "Pearson7"]


class Nelsen13(c.Archimedean):
    """A family that the library does not have, defined as a user would."""

    arg_constraints = {"theta": constraints.positive}

    def generator(self, u):
        return jnp.expm1(self.theta * jnp.log1p(-jnp.log(u)))


class Mixed(c.ExtremeValue):
    """Tawn's mixed model, defined as a user would."""

    arg_constraints = {"theta": constraints.unit_interval}

    def pickands(self, t):
        return 1 - self.theta * t * (1 - t)


class Pearson7(c.EllipticalFamily):
    """Student's generator, defined as a user would."""

    arg_constraints = {"df": constraints.positive}

    def log_generator(self, q, dim):
        return -(self.df + dim) / 2 * jnp.log1p(q / self.df)


class Family(NamedTuple):
    cls: type
    taus: list  # across all that the family reaches, up to 0.98 in size
    tails: Callable = lambda copula: (0, 0)  # the lower and upper coefficient, from the papers
    others: dict = {}
    density: bool = True
    many: bool = True  # whether it takes more than two variables

    def at(self, taus):
        return self.cls.from_tau(np.asarray(taus, float), **self.others)

    def member(self, dim):
        """One with positive dependence, whose parameters can all move both ways."""
        if "corr" in self.cls.arg_constraints:
            return self.cls(random_correlation(dim), **self.others)
        tau = self.taus[4] if np.ndim(self.taus) else self.taus
        return self.cls.from_tau(tau, **self.others, **({"dim": dim} if dim > 2 else {}))


def named(row):
    """The class's name, for a law or a row of any of the tables."""
    law = row[0] if isinstance(row, tuple) else row
    return (law if isinstance(law, type) else type(law)).__name__


def direction(name, value):
    """A way for a parameter to move, in which the law stays valid."""
    step = np.ones(np.shape(value))
    if name == "corr":
        return step - np.eye(step.shape[-1])
    if name == "loadings":
        step[..., 1::2, :] /= 2
        return step * np.where(value > 0, 1, 0) * np.r_[1, -np.ones(step.shape[-1] - 1)]
    return step


def upper(copula):
    return 2 - 2 ** (1 / copula.theta)


def student_tail(copula):
    from scipy.stats import t

    rho, df = copula.corr[..., 0, 1], copula.df
    return [2 * t.cdf(-np.sqrt((df + 1) * (1 - rho) / (1 + rho)), df + 1)] * 2


def galambos_tail(copula):
    return 0, 2 ** (-1 / np.maximum(copula.theta, 1e-9))


def husler_reiss_tail(copula):
    return 0, 2 * stats.norm.sf(1 / np.maximum(copula.theta, 1e-9))


def tawn_tail(copula):
    return 0, 1.7 - (0.9**copula.theta + 0.8**copula.theta) ** (1 / copula.theta)


def clayton_tail(copula):
    return 2 ** (-1 / np.maximum(copula.theta, 1e-9)), 0


def bb1_tail(copula):
    return 2 ** (-1 / np.maximum(copula.theta * copula.delta, 1e-9)), 2 - 2 ** (1 / copula.delta)


def bb7_tail(copula):
    return 2 ** (-1 / copula.delta), upper(copula)


BOTH = [-0.98, -0.6, -0.2, 0, 0.3, 0.8, 0.98]
POSITIVE = [0, 0.01, 0.2, 0.4, 0.6, 0.9, 0.98]
STRONG = [1 / 3, 0.35, 0.4, 0.5, 0.7, 0.9, 0.98]

FAMILIES = [
    Family(c.Independence, 0),
    Family(c.Comonotone, 1, lambda copula: (1, 1), density=False),
    Family(c.Countermonotone, -1, density=False, many=False),
    Family(c.Gaussian, BOTH),
    Family(c.StudentT, BOTH, student_tail, {"df": 3.5}),
    Family(c.Logistic, BOTH),
    Family(c.Hyperbolic, BOTH, others={"lam": -0.5, "omega": 1.5}),
    Family(c.Gumbel, POSITIVE, lambda copula: (0, upper(copula))),
    Family(c.Joe, POSITIVE, lambda copula: (0, upper(copula))),
    Family(c.Clayton, BOTH, clayton_tail),
    Family(c.Frank, BOTH),
    Family(c.AMH, [(5 - 8 * np.log(2)) / 3, -0.1, 0, 0.05, 0.2, 0.3, 0.333]),
    Family(c.Nelsen2, BOTH, lambda copula: (0, upper(copula)), density=False, many=False),
    Family(c.Nelsen12, STRONG, lambda copula: (2 ** (-1 / copula.theta), upper(copula))),
    Family(c.Nelsen14, STRONG, lambda copula: (0.5, upper(copula))),
    Family(c.Nelsen19, [0.334, *STRONG[1:]], lambda copula: (1, 0)),
    Family(c.Plackett, BOTH, many=False),
    Family(c.MaxLinear, POSITIVE, lambda copula: (0, copula.loadings[..., 0, 0]), density=False),
    Family(c.Galambos, POSITIVE, galambos_tail, many=False),
    Family(c.HuslerReiss, POSITIVE, husler_reiss_tail, many=False),
    Family(c.Tawn, [*POSITIVE[:5], 0.7, 0.72], tawn_tail, {"psi1": 0.9, "psi2": 0.8}, many=False),
    Family(
        c.ExtremalT,
        [0.001, *POSITIVE[1:]],
        lambda copula: (0, student_tail(copula)[1]),
        {"df": 3.5},
        many=False,
    ),
    Family(Mixed, [0, 0.01, 0.1, 0.2, 0.3, 0.35, 0.41], None, many=False),
    Family(Nelsen13, [-0.3, -0.1, 0, 0.1, 0.3, 0.5, 0.7], None),
    Family(Pearson7, BOTH, student_tail, {"df": 3.5}),
    Family(c.BB1, [0.2, 0.21, 0.3, *STRONG[3:]], bb1_tail, {"delta": 1.25}, many=False),
    Family(c.BB7, [0.22, 0.25, 0.3, *STRONG[3:]], bb7_tail, {"theta": 1.5}, many=False),
]

# Each margin stands beside SciPy's version of it.


class TwoPieceT(stats.rv_continuous):
    """SciPy's t law with 4.5 degrees of freedom, stretched by 1.3 below 0 and by 0.7 above."""

    half = stats.t(4.5)

    def _pdf(self, x):
        return self.half.pdf(x / np.where(x < 0, 1.3, 0.7))

    def _cdf(self, x):
        return np.where(x < 0, 1.3 * self.half.cdf(x / 1.3), 1 - 0.7 * self.half.sf(x / 0.7))

    def _sf(self, x):
        return np.where(x < 0, 1 - self._cdf(x), 0.7 * self.half.sf(x / 0.7))

    def _ppf(self, p):
        return np.where(p < 0.65, 1.3 * self.half.ppf(p / 1.3), 0.7 * self.half.isf((1 - p) / 0.7))

    def _isf(self, p):
        return np.where(p < 0.35, 0.7 * self.half.isf(p / 0.7), self._ppf(1 - p))

    def _munp(self, order):
        return integrate.quad(
            lambda x: x**order * self._pdf(x), -np.inf, np.inf, epsabs=0, epsrel=1e-11
        )[0]


class OfLog(stats.rv_continuous):
    """The law of exp(1 + G / 20), where G follows SciPy's gamma law of shape 25."""

    of_log = stats.gamma(25, 1, 0.05)

    def _pdf(self, x):
        return self.of_log.pdf(np.log(x)) / x

    def _cdf(self, x):
        return self.of_log.cdf(np.log(x))

    def _sf(self, x):
        return self.of_log.sf(np.log(x))

    def _ppf(self, p):
        return np.exp(self.of_log.ppf(p))

    def _isf(self, p):
        return np.exp(self.of_log.isf(p))

    def _munp(self, order):
        return np.exp(order) * (1 - order / 20) ** -25


class LogLogistic(type(stats.fisk)):
    """SciPy's own loses digits in the upper tail, so that is taken from the lower one."""

    def _sf(self, x, c):
        return self._cdf(1 / x, c)

    def _ppf(self, p, c):
        return (p / (1 - p)) ** (1 / c)

    def _isf(self, p, c):
        return 1 / self._ppf(p, c)


MARGINS = [
    (margins.Normal(1, 2), stats.norm(1, 2)),
    (margins.StudentT(3.5, -1, 0.01), stats.t(3.5, -1, 0.01)),
    (margins.Laplace(0.5, 3), stats.laplace(0.5, 3)),
    (margins.GEV(1, 2, 0.05), stats.genextreme(-0.05, 1, 2)),
    (margins.GPD(0, 2, 0.3), stats.genpareto(0.3, 0, 2)),
    (margins.SkewStudentT(4.5, 1, 2, -0.3), TwoPieceT()(1, 2)),
    (margins.LogNormal(1, 0.7), stats.lognorm(0.7, scale=np.e)),
    (margins.Gamma(2.5, 3), stats.gamma(2.5, scale=1 / 3)),
    (margins.Weibull(2, 1.3), stats.weibull_min(1.3, scale=2)),
    (margins.Burr(2, 1.5, 3), stats.burr12(1.5, 3, scale=2)),
    (margins.Beta(2, 5), stats.beta(2, 5)),
    (margins.Pearson3(1, 2, 0.8), stats.gamma(6.25, -4, 0.8)),
    (margins.LogPearson3(2.25, 0.25, 0.4), OfLog(a=np.e)()),
    (margins.GeneralisedLogistic(6, 1, 0.2), LogLogistic(a=0)(5, 1, 5)),
    (margins.Truncated(margins.Normal(1, 2), -1, 4), stats.truncnorm(-1, 1.5, 1, 2)),
]
# Those that rest on an integral, and so are slow to compile; the gamma law stands for them.
SLOW_MARGINS = ["Beta", "Pearson3", "LogPearson3"]
# Each margin of counts stands beside its chances.
ATOMS = [
    (margins.Poisson(3.5), stats.poisson(3.5).pmf),
    (margins.NegativeBinomial(0.7, 0.8), stats.nbinom(0.7, 0.2).pmf),
    (
        margins.ZeroInflated(margins.Poisson(3.5), 0.3),
        lambda k: 0.3 * (k == 0) + 0.7 * stats.poisson.pmf(k, 3.5),
    ),
    (
        margins.Truncated(margins.Poisson(3.5), 1, 9),
        lambda k: (
            stats.poisson.pmf(k, 3.5) * (abs(k - 5) < 5) / np.diff(stats.poisson.cdf([0, 9], 3.5))
        ),
    ),
]
NUMPYRO_MARGINS = [
    (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    (dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
    (dist.Chi2(4.0), stats.chi2(4)),
    (dist.LogNormal(0.0, 1.0), stats.lognorm(1)),
    (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    (dist.Exponential(2.0), stats.expon(scale=0.5)),
    (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
]


def every_margin():
    """One of each class, and the shapes at which GEV and GPD change their formula or their ends."""
    sample = stats.t(4).rvs(100, random_state=0)
    extreme = [cls(1, 2, xi) for cls in (margins.GEV, margins.GPD) for xi in (0, -0.2)]
    return (
        [row[0] for row in MARGINS] + extreme + [margins.Empirical(sample), margins.Spliced(sample)]
    )
