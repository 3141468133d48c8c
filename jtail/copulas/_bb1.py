"""Joe's BB1 copula, the outer power of Clayton's generator y = expm1(theta x) / theta.

Here x = -log u. As the second variable joins the first, log y rises by r, and x by z.
"""

from __future__ import annotations

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import as_array, namespace
from jtail.copulas._bb import BothTails, tail_closeness
from jtail.copulas._power_sums import log_undo
from jtail.copulas._two_terms import TwoTerms
from jtail.special._elementary import (
    expm1_of_positive,
    exprel,
    inverse_log_softplus,
    log,
    log1p,
    log1p_over,
    log1p_ratio,
    log_eps,
    log_exprel,
    log_mixture,
    log_softplus,
    softplus,
)
from jtail.special._store import stored
from jtail.special._tails import Tails


class BB1(BothTails):
    """The pair with generator (u^-theta - 1)^delta. Its two tails differ in dependence.

    The lower tail coefficient is 2^(-1 / (theta delta)), and the upper one 2 - 2^(1 / delta).

    Parameters
    ----------
    theta : float or array
        At least 0, which is `Gumbel(delta)`.
    delta : float or array
        At least 1, which is `Clayton(theta)`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {
        "theta": constraints.greater_than_eq(0.0),
        "delta": constraints.greater_than_eq(1.0),
    }

    def _damped(self, u: Tails) -> tuple[Array, Array]:
        """q = y u^theta, which cannot overflow, and its log."""
        far = u.upper < 2 * log_eps(u.upper)
        ratio = stored(exprel(self.theta * u.lower))
        log_q = log(jnp.where(far, 1, -u.lower) * ratio) + jnp.where(far, u.upper, 0)
        return -u.lower * ratio, stored(log_q)

    def _log_generator(self, u: Tails) -> Array:
        return self.delta * (self._damped(u)[1] - self.theta * u.lower)

    def _generator_over_slope(self, u: Tails) -> Array:
        return u.uniform * self._damped(u)[0] / self.delta

    def _inverse(self, log_t: Array) -> Tails:
        return Tails.from_loglog(log_undo(self.theta, log_t / self.delta))

    def _log_density(self, u: Tails) -> Array:
        theta, delta, (q, log_q) = self.theta, self.delta, self._damped(u)
        # The smaller variable comes first, so that r is at most log 2.
        swap = u.logit[1] < u.logit[0]
        q = jnp.where(swap, q[1], q[0])
        log_q, other_q = jnp.where(swap, log_q[1], log_q[0]), jnp.where(swap, log_q[0], log_q[1])
        low, high = (jnp.where(swap, u.lower[1 - j], u.lower[j]) for j in (0, 1))
        apart = theta * (high - low)
        gap = apart + log_q - other_q
        r = stored(softplus(-delta * gap) / delta)
        step = stored(q * expm1_of_positive(r))
        z = stored(step * log1p_ratio(theta * step))
        ratio = log1p_over((delta - 1) / (1 + theta), log_q + r - theta * z)[1]
        fall = (delta - 1) * (gap + 2 * r) + (1 + 2 * theta) * z
        return log1p(theta) + ratio - fall - apart - high

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        theta, delta, log_q = self.theta, self.delta, self._damped(given)[1]
        gap = self._damped(other)[1] - log_q + theta * (given.lower - other.lower)
        log_r = stored(log_softplus(delta * gap) - log(delta))
        log_z = stored(log_undo(theta, log_q + inverse_log_softplus(log_r)))
        return Tails.from_loglog(log_mixture(log1p(theta) + log_z, delta - 1, log_r))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        theta, delta, log_q = self.theta, self.delta, self._damped(given)[1]
        terms = TwoTerms(1 + theta, delta - 1, theta, -log_q)
        log_r = stored(terms.log_r(terms.solve(p.loglog)))
        gap = (log(delta) + log_r + log_exprel(delta * jnp.exp(log_r))) / delta
        return Tails.from_loglog(stored(log_undo(theta, stored(log_q + gap - theta * given.lower))))

    def _kendall_tau(self) -> Array:
        return (self.theta + 2 * (self.delta - 1) / self.delta) / (self.theta + 2)

    def _tail_indices(self) -> tuple[Array, Array]:
        return self.theta * self.delta, self.delta + 0 * self.theta

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        (lower, upper), xp = tail_closeness(logits, weights), namespace(logits, weights)
        whole = xp.maximum(0.6 * (lower + upper), 0.04)  # -log(1 - tau)
        own = xp.clip(2.3 * lower - 2.03 * upper, 0.02, whole - 0.02)
        return {"theta": 2 * xp.expm1(own), "delta": xp.exp(whole - own)}

    @classmethod
    def from_tau(cls, tau: ArrayLike, delta: ArrayLike = 1.0) -> Self:
        """The member that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            At least 1 - 1 / delta, and below 1.
        delta : float or array
            As for the copula. It sets the upper tail.

        Returns
        -------
        BB1
            With theta = 2 / (delta (1 - tau)) - 2.
        """
        tau = cls(0.0, delta)._reachable(tau, "delta")
        theta = 2 / (as_array(delta) * (1 - tau)) - 2
        return cls(theta * (theta > 0) + 0.0, delta)
