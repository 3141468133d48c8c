"""The Frank copula."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.special import zeta

from jtail._ranges import Range
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._generator_steps import Derivatives
from jtail.copulas._hooks import Flips
from jtail.special import _draws
from jtail.special._combinatorics import log_eulerian, padded_rows
from jtail.special._draws import Shape
from jtail.special._elementary import (
    expm1,
    exprel,
    horner,
    log,
    log_exprel,
    log_polynomial,
    log_softplus,
    logaddexp,
    magnitude,
)
from jtail.special._quadrature import Cube, leading
from jtail.special._store import stored
from jtail.special._supply import Source, split
from jtail.special._tails import Tails


class Frank(ArchimedeanBase):
    """The Archimedean copula with generator -log(expm1(-theta u) / expm1(-theta)).

    No tail is dependent. A pair is unchanged by a rotation of 180 degrees.

    Parameters
    ----------
    theta : float or array
        At least 0, which is independence. Two variables also take any negative value.
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"theta": constraints.real}
    _taus = Range(-1, 1)
    _inverts_pairs = True

    @classmethod
    def _range(cls, name: str, dim: int) -> Range:
        return Range() if dim == 2 else Range(0, has_low=True)

    def _warp(self, u: Tails) -> Array:
        """The logit of r = expm1(-theta u) / expm1(-theta). The generator is -log r."""
        below, above = self.theta * u.uniform, self.theta * jnp.exp(u.upper)
        return u.logit + log_exprel(below) - log_exprel(-above)

    def _unwarp(self, r: Tails) -> Tails:
        """The u at which `_warp` gives r."""
        below = -logaddexp(r.upper, r.lower - self.theta)
        above = logaddexp(r.upper + self.theta, r.lower)
        return Tails.from_logit(r.logit - log_exprel(below) + log_exprel(-above))

    def _log_generator(self, u: Tails) -> Array:
        return log_softplus(-self._warp(u))

    def _log_slope(self, u: Tails) -> Array:
        return -u.lower - log_exprel(self.theta * u.uniform)

    def _inverse(self, log_t: Array) -> Tails:
        return self._unwarp(Tails.from_loglog(log_t))

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        return self._by_polynomial(log_t, order, log_eulerian(order - 1))

    def _derivatives_to(self, most: int) -> Derivatives:
        table = padded_rows(log_eulerian, most - 1, self.theta.dtype)
        return lambda log_t, order: self._by_polynomial(log_t, order, table[order - 1])

    def _by_polynomial(self, log_t: Array, order: Any, log_coefficients: Any) -> Array:
        r = Tails.from_loglog(log_t)
        value = r.lower + log_exprel(-self.theta) - order * logaddexp(r.upper, r.lower - self.theta)
        if len(log_coefficients) == 1:
            return value
        return value + log_polynomial(log_coefficients, -expm1(-self.theta) * r.uniform)

    def _log_density(self, u: Tails) -> Array:
        if self.dim > 2:
            return super()._log_density(u)
        # A negative theta flips the first variable. Every term below is then positive.
        below, above = stored(u.uniform), stored(jnp.exp(u.upper))
        size, flip = magnitude(self.theta), self.theta < 0
        first, rest = jnp.where(flip, above[0], below[0]), jnp.where(flip, below[0], above[0])
        low = jnp.where(first < below[1], first, below[1])
        high = jnp.where(first < below[1], rest, above[1])
        gap = size * magnitude(first - below[1])
        total = jnp.exp(-gap) * low * exprel(-size * low) + high * exprel(-size * high)
        return stored(log(exprel(-size))) - gap - 2 * log(stored(total))

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        return Tails.from_logit(self._warp(other) - self.theta * given.uniform)

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        return self._unwarp(Tails.from_logit(p.logit + self.theta * given.uniform))

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        if self.dim == 2 and any(flips):
            # Flipping one variable changes the sign of theta.
            flipped = self._with(theta=self.theta if all(flips) else -self.theta)
            return flipped._orthant(u, (False, False), cube)
        return super()._orthant(u, flips, cube)

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        # Kemp: the logarithmic law is geometric, with a chance of success exp(-theta U).
        mixing_key, key = split(key)
        chance = Tails.from_log(-self.theta * _draws.uniform(mixing_key, shape, self.theta.dtype))
        return _draws.log_geometric(key, chance.logit, shape)

    def _kendall_tau(self) -> Array:
        near = jnp.abs(self.theta) < 2
        small, size = jnp.where(near, self.theta, 0), jnp.where(near, 2, magnitude(self.theta))
        k = leading(np.arange(1, 21), size)
        debye = math.pi**2 / 6 - (jnp.exp(-k * size) * (size / k + 1 / k**2)).sum(0)
        far = jnp.sign(self.theta) * (1 - 4 / size + 4 * debye / size**2)
        return jnp.where(near, small * horner(_tau_series(), small * small), far)


@cache
def _tau_series() -> list[float]:
    """4 B_n / (n + 1)! for even n, with B the Bernoulli numbers."""
    return [
        float(-8 * (-1) ** (n // 2) * zeta(n) / (2 * math.pi) ** n / (n + 1))
        for n in range(2, 34, 2)
    ]
