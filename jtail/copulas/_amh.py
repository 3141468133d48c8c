"""The Ali-Mikhail-Haq copula."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from jtail._ranges import Range
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._generator_steps import Derivatives
from jtail.special import _draws
from jtail.special._combinatorics import log_eulerian, padded_rows
from jtail.special._draws import Shape
from jtail.special._elementary import (
    LOG2,
    horner,
    log,
    log1p,
    log_mixture,
    log_polynomial,
    log_softplus,
    logaddexp,
    magnitude,
)
from jtail.special._supply import Source
from jtail.special._tails import Tails


class AMH(ArchimedeanBase):
    """The Ali-Mikhail-Haq copula, with generator log((1 - theta (1 - u)) / u).

    It has weak dependence only: Kendall's tau lies between -0.182 and 1/3. No tail is dependent.

    Parameters
    ----------
    theta : float or array
        In [0, 1), where 0 is independence. Two variables also take [-1, 0).
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"theta": constraints.interval(-1.0, 1.0)}
    _typical = 0.4
    _inverts_pairs = True
    _taus = Range((5 - 8 * math.log(2)) / 3 - 1e-15, 1 / 3, has_low=True)

    @classmethod
    def _range(cls, name: str, dim: int) -> Range:
        return Range(-1 if dim == 2 else 0, 1, has_low=True)

    def _log_blend(self, first: Array, second: Array) -> Array:
        """log(exp(first) + (1 - theta) exp(second))."""
        return logaddexp(first, log1p(-self.theta) + second)

    def _log_generator(self, u: Tails) -> Array:
        return log_softplus(log1p(-self.theta) - u.logit)

    def _log_slope(self, u: Tails) -> Array:
        return log1p(-self.theta) - u.lower - self._log_blend(u.lower, u.upper)

    def _inverse(self, log_t: Array) -> Tails:
        return Tails.from_logit(Tails.from_loglog(log_t).logit + log1p(-self.theta))

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        r = Tails.from_loglog(log_t)
        if order == 2:
            return self._log_factor(r, order) + log_mixture(r.upper, 1 + self.theta, r.lower)
        return self._log_factor(r, order) + log_polynomial(
            log_eulerian(order), self.theta * r.uniform
        )

    def _derivatives_to(self, most: int) -> Derivatives:
        table = padded_rows(log_eulerian, most, self.theta.dtype)

        def derivative(log_t: Array, order: Array) -> Array:
            r = Tails.from_loglog(log_t)
            return self._log_factor(r, order) + log_polynomial(table[order], self.theta * r.uniform)

        return derivative

    def _log_factor(self, r: Tails, order: Any) -> Array:
        """The log of a derivative of psi without its Eulerian polynomial, at r = exp(-t)."""
        return log1p(-self.theta) + r.lower - (order + 1) * self._log_blend(r.upper, r.lower)

    def _log_weights(self, given: Tails) -> tuple[Array, Array]:
        """log (a, b), where the conditional odds are o (o + 1 - theta) / (a o + b) at odds o."""
        a = log_mixture(log1p(-self.theta) + given.upper, 1 + self.theta, given.lower)
        return a, 2 * self._log_blend(given.lower, given.upper)

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        a, b = self._log_weights(given)
        rise = self._log_blend(other.lower, other.upper)
        return Tails.from_logit(other.logit + rise - logaddexp(other.lower + a, other.upper + b))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        a, b = self._log_weights(given)
        middle = (1 - self.theta) * jnp.exp(p.upper) - jnp.exp(p.lower + a)
        root = (
            log(magnitude(middle) + jnp.sqrt(middle**2 + 4 * jnp.exp(p.lower + p.upper + b))) - LOG2
        )
        return Tails.from_logit(jnp.where(middle < 0, root - p.upper, p.lower + b - root))

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        return _draws.log_geometric(key, log1p(-self.theta) - log(self.theta), shape)

    def _kendall_tau(self) -> Array:
        near = jnp.abs(self.theta) < 0.3
        series = horner([4 / (3 * j * (j + 1) * (j + 2)) for j in range(1, 26)], self.theta)
        theta = jnp.where(near, 0.5, self.theta)
        rest = (1 - theta) ** 2 * log1p(-jnp.where(theta < 1, theta, 0))
        return jnp.where(near, self.theta * series, 1 - 2 * (theta + rest) / (3 * theta**2))
