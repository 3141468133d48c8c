"""The table of copulas that the contract tests run. A new family adds one row."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jtail import copulas as c


class Nelsen13(c.Archimedean):
    """A family that the library does not have, defined as a user would."""

    arg_constraints = {"theta": constraints.positive}

    def generator(self, u):
        return jnp.expm1(self.theta * jnp.log1p(-jnp.log(u)))


class Family(NamedTuple):
    cls: type
    taus: list  # across all that the family reaches, up to 0.98 in size
    tails: Callable = lambda copula: (0, 0)  # the lower and upper coefficient, from the papers
    others: dict = {}
    density: bool = True
    many: bool = True  # whether it takes more than two variables

    def at(self, taus):
        return self.cls.from_tau(np.asarray(taus, float), **self.others)


def upper(copula):
    return 2 - 2 ** (1 / copula.theta)


def student_tail(copula):
    from scipy.stats import t

    rho, df = copula.corr[..., 0, 1], copula.df
    return [2 * t.cdf(-np.sqrt((df + 1) * (1 - rho) / (1 + rho)), df + 1)] * 2


def clayton_tail(copula):
    return 2 ** (-1 / np.maximum(copula.theta, 1e-9)), 0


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
    Family(Nelsen13, [-0.3, -0.1, 0, 0.1, 0.3, 0.5, 0.7], None),
]
