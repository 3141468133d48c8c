"""Joe's BB7 copula: Clayton's copula K of the values w = 1 - (1 - u)^theta.

Here x = -log w. As the second variable joins the first, x rises by z, and log(1 - w) by r.
"""

from __future__ import annotations

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import namespace
from jtail.copulas._bb import BothTails, tail_closeness
from jtail.copulas._power_sums import log_rise, log_undo
from jtail.copulas._two_terms import TwoTerms
from jtail.special._elementary import (
    exprel,
    log,
    log1mexp,
    log1p,
    log1p_over,
    log1p_ratio,
    log_eps,
    log_exprel,
    log_large,
    log_mixture,
)
from jtail.special._store import stored
from jtail.special._tails import Tails


class BB7(BothTails):
    """The pair with generator (1 - (1 - u)^theta)^-delta - 1. Each tail has its own parameter.

    The lower tail coefficient is 2^(-1 / delta), and the upper one 2 - 2^(1 / theta).

    Parameters
    ----------
    theta : float or array
        At least 1, which is `Clayton(delta)`.
    delta : float or array
        At least 0, which is `Joe(theta)`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {
        "theta": constraints.greater_than_eq(1.0),
        "delta": constraints.greater_than_eq(0.0),
    }

    def _warp(self, u: Tails) -> Tails:
        """The value w = 1 - (1 - u)^theta, to which Clayton's copula is applied."""
        far, upper = u.lower < 2 * log_eps(u.lower), self.theta * u.upper
        lower = jnp.where(far, u.lower + log(self.theta), log1mexp(jnp.where(far, -1, upper)))
        lower = stored(lower)
        return Tails(lower, upper, lower - upper)

    def _log_generator(self, u: Tails) -> Array:
        w = self._warp(u)
        return w.loglog + log_exprel(-self.delta * w.lower)

    def _log_slope(self, u: Tails) -> Array:
        return log(self.theta) + (self.theta - 1) * u.upper - (1 + self.delta) * self._warp(u).lower

    def _generator_over_slope(self, u: Tails) -> Array:
        w = self._warp(u)
        rest = jnp.exp(w.lower + w.loglog - w.upper + u.upper)
        return rest * exprel(self.delta * w.lower) / self.theta

    def _inverse(self, log_t: Array) -> Tails:
        w = Tails.from_loglog(stored(log_undo(self.delta, log_t)))
        return Tails.from_loglog(stored(w.flip().loglog) - log(self.theta)).flip()

    def _log_density(self, u: Tails) -> Array:
        theta, delta, w = self.theta, self.delta, self._warp(u)
        # The smaller variable comes first, so that r is at most log 2.
        swap = u.logit[1] < u.logit[0]
        x, other = (-jnp.where(swap, w.lower[1 - j], w.lower[j]) for j in (0, 1))
        top, bottom = (jnp.where(swap, u.upper[1 - j], u.upper[j]) for j in (0, 1))
        apart = delta * (x - other)
        share = stored(jnp.exp(-apart) * exprel(-delta * other))
        share = stored(share * log1p_ratio(delta * share * other))  # z over the second x
        z = share * other
        # That x times the odds of the first w; far up, it is 1 - w and may have underflowed.
        far = theta * bottom < log_eps(x)
        scaled = jnp.where(far, 1, other) * jnp.exp(theta * (jnp.where(far, bottom, 0) - top) - x)
        r = stored(log1p(stored(scaled * share * exprel(-z))))
        odds = jnp.minimum(theta * top + r + x + z, log_large(x))  # of 1 - K
        ratio = log1p_over((theta - 1) / (theta * (1 + delta)), odds)[1]
        own = (theta - 1) * (bottom - r / theta) + other - apart - (1 + 2 * delta) * z
        return log(theta * (1 + delta)) + ratio + own

    def _terms(self, w: Tails) -> TwoTerms:
        weight = (self.theta - 1) / self.theta
        return TwoTerms(1 + self.delta, weight, -jnp.ones_like(weight), w.logit)

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        first, second = self._warp(given), self._warp(other)
        log_z = stored(log_rise(self.delta, -first.lower, -second.lower, second.loglog))
        terms = self._terms(first)
        log_r = stored(terms.log_r(log_z))
        return Tails.from_loglog(log_mixture(log1p(self.delta) + log_z, terms.weight, log_r))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        w = self._warp(given)
        log_z = self._terms(w).solve(p.loglog)
        log_t = log_z + log_exprel(self.delta * jnp.exp(log_z)) - self.delta * w.lower
        return self._inverse(stored(log_t))

    def _tail_indices(self) -> tuple[Array, Array]:
        return self.delta + 0 * self.theta, self.theta + 0 * self.delta

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        (lower, upper), xp = tail_closeness(logits, weights), namespace(logits, weights)
        return {
            "theta": xp.exp(xp.clip(2.56 * upper - 1.42 * lower, 0.02, 4)),
            "delta": xp.expm1(xp.clip(2.81 * lower - 1.53 * upper, 0.04, 4)),
        }

    @classmethod
    def from_tau(cls, tau: ArrayLike, theta: ArrayLike = 1.0) -> Self:
        """The member that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            At least that of `Joe(theta)`, and below 1.
        theta : float or array
            As for the copula. It sets the upper tail.

        Returns
        -------
        BB7
            With the `delta` that gives this tau.
        """
        member = cls(theta, 0.0)
        return cls(theta, member._solve_tau(member._reachable(tau, "theta"), "delta", 1.0))
