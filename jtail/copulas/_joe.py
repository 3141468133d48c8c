"""The Joe copula."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._generator_steps import Derivatives
from jtail.copulas._two_terms import TwoTerms
from jtail.special import _draws
from jtail.special._combinatorics import log_partitions, padded_rows
from jtail.special._draws import Shape
from jtail.special._elementary import (
    expm1,
    log,
    log1p,
    log1p_over,
    log_mixture,
    log_softplus,
    logsumexp,
    magnitude,
)
from jtail.special._quadrature import leading
from jtail.special._store import stored
from jtail.special._supply import Source, split
from jtail.special._tails import Tails


class Joe(ArchimedeanBase):
    """The Archimedean copula with generator -log(1 - (1 - u)^theta). Large values come together.

    The upper tail coefficient is 2 - 2^(1 / theta), and the lower one 0.

    Parameters
    ----------
    theta : float or array
        At least 1, which is independence.
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"theta": constraints.greater_than_eq(1.0)}

    @property
    def _excess(self) -> Array:
        """1 - 1 / theta."""
        return (self.theta - 1) / self.theta

    def _warp(self, u: Tails) -> Tails:
        """The value r = 1 - (1 - u)^theta. The generator is -log r."""
        return Tails.from_loglog(log(self.theta) + u.flip().loglog).flip()

    def _log_generator(self, u: Tails) -> Array:
        return self._warp(u).loglog

    def _log_slope(self, u: Tails) -> Array:
        return log(self.theta) + (self.theta - 1) * u.upper - self._warp(u).lower

    def _inverse(self, log_t: Array) -> Tails:
        return Tails.from_loglog(Tails.from_loglog(log_t).flip().loglog - log(self.theta)).flip()

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        return self._by_partitions(log_t, log_partitions(order))

    def _derivatives_to(self, most: int) -> Derivatives:
        table = padded_rows(log_partitions, most, self.theta.dtype)
        return lambda log_t, order: self._by_partitions(log_t, table[order])

    def _by_partitions(self, log_t: Array, log_counts: Any) -> Array:
        r = Tails.from_loglog(log_t)
        first = r.lower - self._excess * r.upper - log(self.theta)
        if len(log_counts) == 1:
            return first
        # A polynomial in the odds of r. All its terms but the first vanish at theta = 1.
        k = leading(np.arange(1, len(log_counts)), r.logit)
        rising = log(jnp.where(k > 1, k - 1 / self.theta, 1)).cumsum(0)
        terms = leading(log_counts[1:], r.logit) + rising + k * r.logit
        return first + log_mixture(jnp.zeros_like(first), self._excess, logsumexp(terms, 0))

    def _log_density(self, u: Tails) -> Array:
        if self.dim > 2:
            return super()._log_density(u)
        theta, (first, second) = self.theta, jnp.unstack(u.upper)
        top, gap = jnp.where(first < second, second, first), magnitude(first - second)
        rise = stored(log1p(stored(-jnp.exp(-theta * gap) * expm1(theta * top))))
        ratio = log1p_over(theta - 1, theta * top + rise)[1]
        return ratio + (theta - 1) * (top - gap - rise / theta)

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        first, second = self._warp(given), self._warp(other)
        rise = log_softplus(second.upper + first.logit)
        return Tails.from_loglog(log_mixture(second.loglog, self._excess, rise))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        one = jnp.ones_like(self.theta)
        terms = TwoTerms(one, self._excess, -one, stored(self._warp(given).logit))
        return self._inverse(terms.solve(p.loglog))

    @property
    def _drivers(self) -> int:
        return 2 if self.dim == 2 else self.dim + 5

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        # Sibuya's law is geometric, with a chance of success that is Beta(1/theta, 1 - 1/theta).
        keys = split(key, 3)
        success = _draws.log_gamma(keys[0], 1 / self.theta, shape)
        failure = _draws.log_gamma(keys[1], self._excess, shape)
        return _draws.log_geometric(keys[2], success - failure, shape)

    def _tail_indices(self) -> tuple[None, Array]:
        return None, self.theta
