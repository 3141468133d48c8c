"""Family 19 of Nelsen's table."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.special import gammaln

from jtail._ranges import Range
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._base import largest
from jtail.copulas._generator_steps import Derivatives
from jtail.copulas._power_sums import log_undo
from jtail.special import _draws
from jtail.special._combinatorics import log_cycles, padded_rows
from jtail.special._draws import Shape
from jtail.special._elementary import (
    LOG2,
    expm1,
    exprel,
    log,
    log_exprel,
    log_large,
    log_softplus,
    logaddexp,
    logsumexp,
)
from jtail.special._quadrature import leading
from jtail.special._roots import find_root
from jtail.special._supply import Source, split
from jtail.special._tails import Tails


class Nelsen19(ArchimedeanBase):
    """The Archimedean copula with generator exp(theta / u) - exp(theta).

    The lower tail coefficient is 1, and the upper one 0. Kendall's tau is above 1/3.

    Parameters
    ----------
    theta : float or array
        Above 0. As it nears 0, the copula nears `Clayton(1)`.
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    # The work is in the odds w = (1 - u) / u, with the generator scaled to expm1(theta w) / theta.

    arg_constraints = {"theta": constraints.positive}
    _typical = 0.5
    _taus = Range(1 / 3, 1)

    def _log_generator(self, u: Tails) -> Array:
        return log_exprel(self.theta * _odds(u.logit)) - u.logit

    def _log_slope(self, u: Tails) -> Array:
        return self.theta * _odds(u.logit) - 2 * u.lower

    def _inverse(self, log_t: Array) -> Tails:
        return Tails.from_logit(-log_undo(self.theta, log_t))

    def _log_series(self, log_c: Array, order: Any, cycles: Any) -> Array:
        """log |psi^(order)| where psi = c, less the term -order theta (1 / c - 1)."""
        k = leading(np.arange(1, len(cycles) + 1), log_c)
        constants = leading(cycles + gammaln(np.arange(len(cycles)) + 2), log_c)
        return logsumexp(constants + (order - k) * log(self.theta) + (k + 1) * log_c, 0)

    def _by_cycles(self, log_t: Array, order: Any, cycles: Any) -> Array:
        c = self._inverse(log_t)
        return self._log_series(c.lower, order, cycles) - order * self.theta * _odds(c.logit)

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        return self._by_cycles(log_t, order, log_cycles(order))

    def _derivatives_to(self, most: int) -> Derivatives:
        table = padded_rows(log_cycles, most, self.theta.dtype)
        return lambda log_t, order: self._by_cycles(log_t, order, table[order])

    def _log_relative(self, logit: Array, base: Array) -> tuple[Array, Array]:
        """theta (w - w of `base`), and the log of the generator over exp(theta w of `base`)."""
        low = jax.lax.stop_gradient(jnp.minimum(logit, base))
        gap = self.theta * _odds(low) * (expm1(low - logit) - expm1(low - base))
        return gap, gap + log(-expm1(-self.theta * _odds(logit)) / self.theta)

    def _summed(self, u: Tails) -> tuple[Tails, Array]:
        """The cdf, and theta times the sum of how far each w falls short of the cdf's."""
        pivot = largest(-u.logit)
        base = jnp.where(pivot, u.logit, 0).sum(0)
        gaps, terms = self._log_relative(u.logit, base)
        rise = log_undo(self.theta, logsumexp(jnp.where(pivot, -jnp.inf, terms), 0))
        shortfall = self.dim * self.theta * jnp.exp(rise) - jnp.where(pivot, 0, gaps).sum(0)
        return Tails.from_logit(-logaddexp(-base, rise)), shortfall

    def _lower_orthant(self, u: Tails) -> Tails:
        return self._summed(u)[0]

    def _log_density(self, u: Tails) -> Array:
        c, shortfall = self._summed(u)
        series = self._log_series(c.lower, self.dim, log_cycles(self.dim))
        return series - shortfall - 2 * u.lower.sum(0)

    def _loglog_chance(self, given: Tails, rise: Array) -> Array:
        """log(-log) of the conditional cdf, from the log of the cdf's w less the given w."""
        return logaddexp(log(self.theta) + rise, LOG2 + log_softplus(rise + given.lower))

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        rise = log_undo(self.theta, self._log_relative(other.logit, given.logit)[1])
        return Tails.from_loglog(jnp.minimum(self._loglog_chance(given, rise), log_large(rise) / 2))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        start = p.loglog - log(self.theta + 2 * given.uniform)
        rise = find_root(
            lambda rise: self._loglog_chance(given, rise) - p.loglog, start, start - 1, start + 1e3
        )
        log_t = self.theta * _odds(given.logit) + rise + log_exprel(self.theta * jnp.exp(rise))
        beyond = -given.logit > 2 * log_large(rise)  # where the other variable equals the given one
        return Tails.from_logit(jnp.where(beyond, given.logit, self._inverse(log_t).logit))

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        shape_key, key = split(key)
        concentration = _draws.exponential(shape_key, shape, self.theta.dtype) / self.theta
        return log(self.theta) + _draws.log_gamma(key, concentration, shape)

    def _generator_over_slope(self, u: Tails) -> Array:
        return jnp.exp(u.lower + u.upper) * exprel(-self.theta * _odds(u.logit))

    def _tail_indices(self) -> tuple[float, None]:
        return math.inf, None


def _odds(logit: Array) -> Array:
    """The odds w = (1 - u) / u, kept within the range of floats."""
    return jnp.exp(jnp.clip(-logit, -2 * log_large(logit), 2 * log_large(logit)))
