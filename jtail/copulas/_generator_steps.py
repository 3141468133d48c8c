"""An Archimedean law, one variable at a time.

Given k variables whose phi(u) sum to t, the next has the cdf psi^(k)(t + s) / psi^(k)(t), where s
is its own phi(u). Minus the log of that is its *fall*, and the fall's slope in s is the *hazard*.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array, lax

from jtail.special._elementary import LOG2, log, log_large, logaddexp
from jtail.special._quadrature import leading, legendre
from jtail.special._roots import find_root
from jtail.special._store import stored

if TYPE_CHECKING:
    from jtail.copulas._archimedean import ArchimedeanBase

Derivatives = Callable[[Array, Any], Array]  # log |psi^(k)(t)|, from log t and a k that is traced


class Steps:
    """The fall and its inverse, for a count k up to `most` that a scan may vary."""

    def __init__(self, copula: "ArchimedeanBase", most: int) -> None:
        self._theta, self._derivative = copula.theta, copula._derivatives_to(most + 1)

    def _two_orders(self, log_t: Array, k: Any) -> Array:
        """The log derivatives of orders k and k + 1, stacked. A loop compiles them only once."""
        orders = k + jnp.arange(2, dtype=jnp.int32)
        return lax.map(lambda order: self._derivative(log_t, order), orders)

    def log_fall(self, log_t: Array, k: Any, log_s: Array) -> Array:
        """The log fall, from a difference of logs, or if that cancels, the hazard's integral."""
        log_t, log_s = jnp.broadcast_arrays(log_t, log_s)
        shares = leading([0.0, *map(math.log, legendre(2)[0])], log_s)
        points = stored(jnp.concatenate([log_t[None], logaddexp(log_t, log_s + shares)]))
        own, higher = self._two_orders(points, k)
        direct = own[0] - own[1]
        # Where a generator's support has ended, there is no hazard.
        inside = jnp.isfinite(direct)
        hazards = jnp.where(inside, higher[2:] - own[2:], 0)
        integral = log_s - LOG2 + logaddexp(hazards[0], hazards[1])
        # The rule holds on a short step, and on a long one if the difference does not gainsay it.
        short = log_s - log_t < math.log(jnp.finfo(log_t.dtype).eps) / 5
        agrees = jnp.abs(jnp.exp(integral) - direct) < 8 * _rounding(log_t, k, own[0])
        by_rule = inside & (short | agrees | (direct <= 0))
        most = log_large(direct) / 2
        plain = log(jnp.where(by_rule, 1, jnp.minimum(direct, math.exp(most))))
        return jnp.where(by_rule, jnp.minimum(integral, most), plain)

    def log_step(self, log_t: Array, k: Any, log_fall: Array) -> Array:
        """The log s that has this fall."""
        still, wanted = lax.stop_gradient((log_t, log_fall))
        base, higher = lax.stop_gradient(self._two_orders(still, k))
        # The difference is cheap, and finds the root of any fall that is well above its rounding.
        held = jnp.maximum(wanted, log(jnp.minimum(_rounding(still, k, base), 0.01)) / 2)
        limits = jnp.finfo(still.dtype)

        def miss(log_s: Array) -> Array:
            fall = base - self._derivative(logaddexp(still, log_s), k)
            return log(jnp.maximum(fall, limits.tiny)) - held

        reach = 1e3 + 4 * (jnp.abs(still) + jnp.exp(held)) * (1 + jnp.abs(self._theta))
        last = float(limits.eps) ** 0.25
        rough = find_root(miss, held + base - higher, -reach, reach, last) + (wanted - held)

        def exact_miss(log_s: Array) -> Array:
            return self.log_fall(log_t, k, log_s) - log_fall

        return find_root(exact_miss, rough, rough - 20, rough + 20, last / 100)


def _rounding(log_t: Array, k: Any, log_derivative: Array) -> Array:
    """Roughly the error of a log derivative."""
    return jnp.finfo(log_t.dtype).eps * (k * (1 + jnp.abs(log_t)) + jnp.abs(log_derivative))
