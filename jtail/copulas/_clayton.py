"""The Clayton copula."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jtail._ranges import Range
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._generator_steps import Steps
from jtail.copulas._power_sums import log_rise, log_undo, pivoted_sum
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import log, log1p, log_exprel, log_large, log_mixture
from jtail.special._quadrature import leading
from jtail.special._supply import Source
from jtail.special._tails import Tails


class Clayton(ArchimedeanBase):
    """The Archimedean copula with generator (u^-theta - 1) / theta. Small values come together.

    For a positive theta, the lower tail coefficient is 2^(-1 / theta); the upper one is 0.
    Kendall's tau is theta / (theta + 2).

    Parameters
    ----------
    theta : float or array
        At least 0, which is independence. Two variables also take [-1, 0); the density is then
        zero in the lower corner, and at -1 there is none.
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Examples
    --------
    >>> from jtail import copulas
    >>> copula = copulas.Clayton.from_tau(0.5)
    >>> copula
    Clayton(theta=2, dim=2)
    >>> round(float(copula.tail_dependence().lower), 3)
    0.707
    """

    arg_constraints = {"theta": constraints.greater_than_eq(-1.0)}
    _typical = 1.0
    _inverts_pairs = True
    _taus = Range(-1, 1, has_low=True)
    _opposed_at = -1.0
    _moving_support = (-0.5, 0.0)

    @classmethod
    def _range(cls, name: str, dim: int) -> Range:
        return Range(-1 if dim == 2 else 0, has_low=True)

    def _log_generator(self, u: Tails) -> Array:
        return u.loglog + log_exprel(-self.theta * u.lower)

    def _log_slope(self, u: Tails) -> Array:
        return -(1 + self.theta) * u.lower

    def _inverse(self, log_t: Array) -> Tails:
        return _from_loglog(log_undo(self.theta, log_t))

    def _log_rising(self, order: int) -> Array:
        """The log of the product of 1 + k theta, for k below `order`."""
        return log1p(leading(np.arange(order), self.theta) * self.theta).sum(0)

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        return self._log_rising(order) + (1 + order * self.theta) * self._inverse(log_t).lower

    def _log_density(self, u: Tails) -> Array:
        theta, x = self.theta, -u.lower
        top, rise, inside = pivoted_sum(theta, x)
        value = (theta * (x - top) + x).sum(0) - top - (1 + self.dim * theta) * rise
        return jnp.where(inside, self._log_rising(self.dim) + value, -jnp.inf)

    @property
    def _power(self) -> Array:
        """log(1 + theta), kept finite at the lower bound."""
        return log(jnp.maximum(1 + self.theta, jnp.finfo(self.theta.dtype).tiny))

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        return _from_loglog(
            self._power + log_rise(self.theta, -given.lower, -other.lower, other.loglog)
        )

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        theta, rise = self.theta, p.loglog - self._power
        rise = jnp.minimum(rise, log_large(rise) / 2)
        log_t = rise + log_exprel(theta * jnp.exp(rise)) - theta * given.lower
        return self._inverse(log_t)

    def _steps(self, most: int) -> Steps:
        return _ExactSteps(self)

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        theta = jnp.maximum(self.theta, jnp.finfo(self.theta.dtype).eps)
        return log(theta) + _draws.log_gamma(key, 1 / theta, shape)

    def _kendall_tau(self) -> Array:
        return self.theta / (self.theta + 2)

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        return 2 * tau / (1 - tau)

    def _cautions(self) -> list[str]:
        caution = (
            "below theta = -1/3 the likelihood is irregular at the edge of the support, so its"
            ' standard errors are rough; method="tau" has sound ones'
        )
        return [caution] if self.theta < -1 / 3 else []

    def _tail_indices(self) -> tuple[Array, None]:
        return self.theta, None


class _ExactSteps(Steps):
    """The fall is (1 + k theta) times the rise of x = log(1 + theta t) / theta."""

    def __init__(self, copula: Clayton) -> None:
        self._theta = copula.theta

    def _log_stretch(self, log_t: Array) -> Array:
        """log(1 + theta t)."""
        return log_mixture(jnp.zeros_like(log_t), self._theta, log_t)

    def log_fall(self, log_t: Array, k: Any, log_s: Array) -> Array:
        return log1p(k * self._theta) + log_undo(self._theta, log_s - self._log_stretch(log_t))

    def log_step(self, log_t: Array, k: Any, log_fall: Array) -> Array:
        rise = log_fall - log1p(k * self._theta)
        return rise + log_exprel(self._theta * jnp.exp(rise)) + self._log_stretch(log_t)


def _from_loglog(loglog: Array) -> Tails:
    """A probability of zero becomes one that underflows, so that gradients stay finite."""
    return Tails.from_loglog(jnp.minimum(loglog, log_large(loglog) / 2))
