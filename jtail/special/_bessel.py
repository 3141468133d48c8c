"""The generalised inverse Gaussian measure, whose total mass is a Bessel K function.

In t = log w its density is log-concave and falls doubly exponentially, so the trapezoidal rule
converges geometrically for every order and argument, and JAX can differentiate it in both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.special._elementary import expm1, log, log1p, log_eps, logaddexp, magnitude, softplus
from jtail.special._quadrature import legendre, weighted_sum
from jtail.special._roots import find_root


class _Peak(NamedTuple):
    """The log density at centre + s: height + order s - rising expm1(s) - falling expm1(-s)."""

    centre: Array
    height: Array
    order: Array
    rising: Array
    falling: Array

    def drop(self, s: Array) -> Array:
        """The log density, less `height`."""
        up = expm1(magnitude(s))
        down = -up / (1 + up)
        return self.order * s - jnp.where(
            s < 0, self.rising * down + self.falling * up, self.rising * up + self.falling * down
        )

    def window(self, depth: float) -> tuple[Array, Array]:
        """On each side, an s at which the density has fallen by a little over exp(-depth)."""
        self = lax.stop_gradient(self)
        near, far = jnp.stack([self.falling, self.rising]), jnp.stack([self.rising, self.falling])
        # The fall is near (e^s - 1 - s) + far (e^-s - 1 + s). Each term alone bounds s from above.
        s = jnp.minimum(
            log1p(depth / near + jnp.sqrt(2 * depth / near)),
            depth / far + jnp.sqrt(2 * depth / far),
        )
        for _ in range(2):  # Newton's steps on a convex function stay above its root
            up = expm1(s)
            down = -up / (1 + up)
            s -= (near * (up - s) + far * (down + s) - depth) / (near * up - far * down)
        return -s[0], s[1]


class InverseGaussian(NamedTuple):
    """w^(order - 1) exp(-omega (w + 1/w) / 2 - square / (2 w)) dw, up to a factor in omega."""

    order: Array
    omega: Array
    square: Array

    def tilted(self, count: int, square: Array) -> "InverseGaussian":
        return InverseGaussian(self.order - count / 2, self.omega, self.square + square)

    def _peak(self) -> _Peak:
        order, omega, square = jnp.broadcast_arrays(*self)
        larger = jnp.abs(order) + jnp.sqrt(order * order + omega * (omega + square))
        w = lax.stop_gradient(jnp.where(order < 0, (omega + square) / larger, larger / omega))
        height = order * log(w) - (omega * (w - 1) * (1 - 1 / w) + square / w) / 2
        return _Peak(log(w), height, order, omega * w / 2, (omega + square) / (2 * w))

    def typical_scale(self) -> Array:
        return jnp.exp(self._peak().centre / 2)

    def log_total(self, function: Callable[[Array], Array] | None = None) -> Array:
        """The log of the integral of 1, or of a slowly varying, positive function of w^(-1/2)."""
        peak = self._peak()
        low, high = peak.window(3 - log_eps(peak.height))
        count = 72 if low.dtype == jnp.float64 else 32

        def term(node: Array) -> Array:
            s = low + (high - low) * node
            mass = jnp.exp(peak.drop(s))
            return mass if function is None else mass * function(jnp.exp(-(peak.centre + s) / 2))

        nodes = jnp.asarray(np.linspace(0, 1, count), low.dtype)
        return peak.height + log(
            (high - low) * weighted_sum(term, nodes, 0 * nodes + 1 / (count - 1))
        )

    def log_quantile(self, logit: Array) -> Array:
        """log w for random draws, from the logits of their probabilities."""
        peak = self._peak()
        low, high = peak.window(15 - log_eps(logit))
        nodes, weights = (jnp.asarray(array, logit.dtype) for array in legendre(32))

        def log_mass(start: Array, end: Array) -> Array:
            mean = weighted_sum(
                lambda node: jnp.exp(peak.drop(start + (end - start) * node)), nodes, weights
            )
            return log(jnp.abs(end - start) * mean)

        left, right = log_mass(low, 0 * low), log_mass(high, 0 * high)
        # Integrate from the nearer end, so that both tails keep their accuracy.
        below = logit < left - right
        side, end = jnp.where(below, 1, -1), jnp.where(below, low, high)
        wanted = logaddexp(left, right) - softplus(-side * logit)
        s = find_root(
            lambda s: side * (log_mass(end, s) - wanted),
            0 * wanted,
            jnp.where(below, low, 0),
            jnp.where(below, 0, high),
        )
        return peak.centre + s
