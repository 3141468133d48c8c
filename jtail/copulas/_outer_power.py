"""Generators phi = y(u)^theta, so that psi(t) = g(t^alpha) with alpha = 1 / theta."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints

from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._generator_steps import Derivatives
from jtail.special import _loops
from jtail.special._combinatorics import LOG_ZERO
from jtail.special._elementary import (
    log,
    log_exprel,
    log_mixture,
    log_softplus,
    logaddexp,
    logsumexp,
    softplus,
)
from jtail.special._quadrature import leading
from jtail.special._store import stored, total
from jtail.special._tails import Tails


class OuterPower(ArchimedeanBase):
    """A family gives y, its inverse g and the derivatives of g; the power is handled here."""

    arg_constraints = {"theta": constraints.greater_than_eq(1.0)}

    def _log_base(self, u: Tails) -> Array:
        """log y(u)."""
        raise NotImplementedError

    def _base_inverse(self, log_y: Array) -> Tails:
        """The probability g(y), from log y."""
        raise NotImplementedError

    def _log_moments(self, log_y: Array, order: int) -> tuple[Array, Array]:
        """(a, b) with a + b[k - 1] = log(y^k |g^(k)(y)|) for k = 1..order."""
        raise NotImplementedError

    def _log_decay(self, log_y: Array, log_step: Array) -> Array:
        """log(-log(g'(y + step) / g'(y)))."""
        raise NotImplementedError

    @property
    def _excess(self) -> Array:
        """1 - alpha."""
        return (self.theta - 1) / self.theta

    def _log_generator(self, u: Tails) -> Array:
        return self.theta * self._log_base(u)

    def _log_slope(self, u: Tails) -> Array:
        return -self._log_derivative(self._log_generator(u), 1)

    def _inverse(self, log_t: Array) -> Tails:
        return self._base_inverse(log_t / self.theta)

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        return self._log_scaled_derivative(log_t / self.theta, order) - order * log_t

    def _log_scaled_derivative(self, log_y: Array, order: int) -> Array:
        """log(t^order |psi^(order)(t)|)."""
        common, moments = self._log_moments(log_y, order)
        top = moments[-1] - order * log(self.theta)
        if order == 1:
            return common + top
        # All terms but the last vanish at theta = 1; that factor stays outside the logarithm.
        table = _log_coefficients(self.theta, order)[-1]
        table = jnp.expand_dims(table, range(1, 1 + moments.ndim - table.ndim))
        rest = moments[0] + table[0] if order == 2 else logsumexp(moments[:-1] + table, 0)
        return common + log_mixture(top, self._excess, rest)

    def _derivatives_to(self, most: int) -> Derivatives:
        tables = _log_coefficients(self.theta, most)

        def derivative(log_t: Array, order: Array) -> Array:
            common, moments = self._log_moments(log_t / self.theta, most)
            table = tables[jnp.maximum(order - 2, 0)]
            table = jnp.expand_dims(table, range(1, 1 + moments.ndim - table.ndim))
            used = leading(np.arange(1, most), moments[0]) < order
            rest = logsumexp(jnp.where(used, moments[:-1] + table, LOG_ZERO), 0)
            top = moments[order - 1] - order * log(self.theta)
            return common + log_mixture(top, self._excess, rest) - order * log_t

        return derivative

    def _log_density(self, u: Tails) -> Array:
        # Relative to the largest y, so that a large theta multiplies only differences.
        log_y = stored(self._log_base(u))
        top = lax.stop_gradient(log_y.max(0))
        powers = self.theta * (log_y - top)
        spread = stored(logsumexp(powers, 0))
        joint = self._log_scaled_derivative(top + spread / self.theta, self.dim)
        return stored(joint) + total(powers - spread - self._log_scaled_derivative(log_y, 1))

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        log_y = self._log_base(given)
        ratio = self.theta * (self._log_base(other) - log_y)
        log_rise = log_softplus(ratio)  # of log t, as the second term joins the first
        log_step = log_y + log_rise - log(self.theta) + log_exprel(softplus(ratio) / self.theta)
        return Tails.from_loglog(
            log_mixture(self._log_decay(log_y, log_step), self._excess, log_rise)
        )


@jax.jit(static_argnums=1)
def _log_coefficients(theta: Array, order: int) -> Array:
    """[n - 2, k - 1]: log b_k in t^n |psi^(n)| = alpha^n m_n + (1 - alpha) sum b_k m_k, for k < n.

    Here m_k = y^k |g^(k)(y)|. Every term of the recurrence is positive, so no digits are lost.
    """
    log_alpha = -log(theta)
    if order == 2:
        return log_alpha[None, None]
    k = leading(np.arange(1, order), theta)

    def grow(table: Array, n: Array) -> tuple[Array, Array]:
        kept = table + log(jnp.where(k < n, n - k / theta, 1))
        kept = jnp.where(k == n, log(n) + n * log_alpha, kept)
        moved = log_alpha + jnp.roll(table, 1, 0)
        table = jnp.where(k > n, 0, jnp.where(k == 1, kept, logaddexp(kept, moved)))
        return table, table

    start = jnp.zeros((order - 1, *theta.shape), theta.dtype)
    return _loops.scan(grow, start, jnp.arange(1, order, dtype=theta.dtype))[1]
