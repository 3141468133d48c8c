"""The Plackett copula."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from jtail._ranges import Range
from jtail.copulas._hooks import Flips
from jtail.copulas._theta import OneParameter
from jtail.special._elementary import log, magnitude
from jtail.special._quadrature import Cube
from jtail.special._tails import Tails


class Plackett(OneParameter):
    """The pair whose four quadrants about any point have the same odds ratio, theta.

    That is, C (1 - u - v + C) = theta (u - C) (v - C). No tail is dependent.

    Parameters
    ----------
    theta : float or array
        Above 0. At 1 the variables are independent, and below 1 their dependence is negative.
    dim : int
        The number of variables, which must be 2.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"theta": constraints.positive}
    _pair_only = True
    _taus = Range(-1, 1)

    def _is_opposed(self) -> Array:
        return self.theta < 1

    def _log_density(self, u: Tails) -> Array:
        (x, y), (x_up, y_up) = u.uniform, jnp.exp(u.upper)
        top = x * y + x_up * y_up + self.theta * (x * y_up + x_up * y)
        return log(self.theta * top) - 1.5 * log(_discriminant(self.theta, u))

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        theta = self.theta if flips[0] == flips[1] else 1 / self.theta
        (x, y), (x_up, y_up) = u.uniform, jnp.exp(u.upper)
        middle = x_up * y_up - x * y + theta * (x + y)
        size, low = magnitude(middle) + jnp.sqrt(_discriminant(theta, u)), middle < 0
        # Of the two forms of the quadratic's root, take the one in which nothing cancels.
        cdf = jnp.where(low, size / jnp.where(low, 2 - 2 * theta, 1), 2 * theta * x * y / size)
        return cdf[None]

    def _centre_and_stretch(self, given: Tails) -> tuple[Array, Array]:
        """Given one variable, the other's median logit, and the log of its steepness."""
        x, x_up = given.uniform, jnp.exp(given.upper)
        above, below = log(x_up + self.theta * x), log(x + self.theta * x_up)
        return above - below, (above + below - log(self.theta)) / 2

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        centre, stretch = self._centre_and_stretch(given)
        return Tails.from_logit(_stretched(other.logit - centre, stretch))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        centre, stretch = self._centre_and_stretch(given)
        return Tails.from_logit(centre + _stretched(p.logit, -stretch))


def _discriminant(theta: Array, u: Tails) -> Array:
    """The discriminant of the quadratic that the cdf solves, as a sum of positive terms."""
    (x, y), (x_up, y_up) = u.uniform, jnp.exp(u.upper)
    squares = (x * y - x_up * y_up) ** 2 + (theta * (x * y_up - x_up * y)) ** 2
    return squares + 2 * theta * (x * x_up + y * y_up)


def _stretched(logit: Array, log_factor: Array) -> Array:
    """2 asinh(factor sinh(logit / 2)), which is a line of slope 1 far out."""
    near = jnp.clip(logit, -80, 80)
    return 2 * jnp.arcsinh(jnp.exp(log_factor) * jnp.sinh(near / 2)) + (logit - near)
