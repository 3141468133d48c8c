"""The Gumbel copula."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import namespace
from jtail.copulas._hooks import Flips
from jtail.copulas._outer_power import OuterPower
from jtail.copulas._tawn import Tawn, gumbel_pair
from jtail.copulas._two_terms import TwoTerms
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import (
    inverse_log_softplus,
    log,
    log1p_over,
    log_softplus,
    logaddexp,
    magnitude,
    softplus,
)
from jtail.special._quadrature import Cube, leading
from jtail.special._store import stored
from jtail.special._supply import Source
from jtail.special._tails import Tails


class Gumbel(OuterPower):
    """The Archimedean copula with generator (-log u)^theta. Large values come together.

    The upper tail coefficient is 2 - 2^(1 / theta), and the lower one 0. Kendall's tau is
    1 - 1 / theta. It is an extreme-value copula too.

    Parameters
    ----------
    theta : float or array
        At least 1, which is independence.
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Examples
    --------
    >>> from jtail import copulas
    >>> copula = copulas.Gumbel(2.0)
    >>> round(float(copula.kendall_tau()), 3), round(float(copula.tail_dependence().upper), 3)
    (0.5, 0.586)
    """

    _max_stable = True

    def _log_base(self, u: Tails) -> Array:
        return u.loglog

    def _base_inverse(self, log_y: Array) -> Tails:
        return Tails.from_loglog(log_y)

    def _log_moments(self, log_y: Array, order: int) -> tuple[Array, Array]:
        return -jnp.exp(log_y), leading(np.arange(1, order + 1), log_y) * log_y

    def _log_decay(self, log_y: Array, log_step: Array) -> Array:
        return log_step

    def _log_density(self, u: Tails) -> Array:
        if self.dim > 2:
            return super()._log_density(u)
        first, second = jnp.unstack(stored(u.loglog))
        gap = magnitude(first - second)
        rise = stored(softplus(-self.theta * gap) / self.theta)
        log_sum = jnp.where(first < second, second, first) + rise  # log(-log C)
        size, ratio = log1p_over(self.theta - 1, log_sum)
        return ratio - (self.theta - 1) * (gap + 2 * rise) - (size + u.lower[0] + u.lower[1])

    def _log_censored(self, u: Tails, exact: Array, corner: Tails) -> Array:
        logs = stored(u.loglog)
        log_sum = stored(logaddexp(self.theta * logs[0], self.theta * logs[1]) / self.theta)
        size, ratio = log1p_over(self.theta - 1, log_sum)
        own = jnp.where(exact, (self.theta - 1) * (logs - log_sum[None]) - u.lower, 0)
        return own[0] + own[1] - size + jnp.where(exact[0] & exact[1], ratio, 0)

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        theta, own = self.theta, stored(given.loglog)
        terms = TwoTerms(jnp.ones_like(theta), theta - 1, jnp.zeros_like(theta), -own)
        log_rise = stored(log(theta) + log_softplus(terms.solve(p.loglog) - own))  # of log t
        return Tails.from_loglog(stored(own + inverse_log_softplus(log_rise) / theta))

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        return _draws.log_stable(key, 1 / self.theta, shape)

    def _draw(self, key: Source, shape: Shape) -> Tails:
        if self.dim > 2:
            return super()._draw(key, shape)
        return gumbel_pair(key, self.theta, shape)

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        if self.dim > 2 or not any(flips):
            return super()._orthant(u, flips, cube)
        # As an extreme-value copula, it has the other corners in closed forms that never cancel.
        one = jnp.ones((), self.theta.dtype)
        return Tawn._make((2,), theta=self.theta, psi1=one, psi2=one)._orthant(u, flips, cube)

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        # Kendall's tau as a Gaussian copula would have it, from the first pair's rough correlation.
        xp = namespace(logits, weights)
        first, second = (xp.clip(logits[:, j], -3, 3) for j in (0, 1))
        sizes = xp.vecdot(weights * first, first) * xp.vecdot(weights * second, second)
        rho = xp.vecdot(weights * first, second) / xp.sqrt(sizes + 1e-30)
        return {"theta": 1 / (1 - 2 / np.pi * xp.arcsin(xp.clip(rho, 0.2, 0.99)))}

    def _kendall_tau(self) -> Array:
        return self._excess

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        return 1 / (1 - tau)

    def _tail_slopes(self, ratio: Array) -> Array:
        return jnp.exp(-self._excess * softplus(self.theta * jnp.stack([ratio, -ratio])))

    def _tail_indices(self) -> tuple[None, Array]:
        return None, self.theta
