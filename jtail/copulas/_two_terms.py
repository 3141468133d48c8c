"""The equation whose root is a conditional quantile of the Gumbel, Joe, BB1 and BB7 pairs.

In each, minus the log of the conditional cdf is `linear` z + `weight` r, where z = log(u / C) or
the like, and r = log(1 + scale expm1(bend z) / bend).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jtail.special import _loops
from jtail.special._derivatives import moving_as
from jtail.special._elementary import (
    exprel,
    log,
    log1mexp,
    log1p,
    log1p_ratio,
    log_eps,
    log_exprel,
    log_softplus,
    magnitude,
)

_STEPS = 4  # each triples the digits; the last is below 1e-8, out to logits of 10,000


class TwoTerms(NamedTuple):
    """The equation's coefficients. It needs `linear` >= 1, `weight` >= 0 and scale >= `bend`."""

    linear: Array
    weight: Array
    bend: Array
    log_scale: Array

    def log_r(self, log_z: Array) -> Array:
        return log_softplus(self.log_scale + log_z + log_exprel(self.bend * jnp.exp(log_z)))

    def solve(self, log_sum: Array) -> Array:
        """The log z at which the sum of the terms has this log."""
        # Below this floor both terms are proportional to z.
        far = log_sum < 2 * log_eps(log_sum)
        held = jnp.where(far, 2 * log_eps(log_sum), log_sum)
        inputs = self, jnp.exp(held)
        root = moving_as(_change, _search(*lax.stop_gradient(inputs)), inputs)
        return root + (log_sum - held)

    def _curve(self, log_z: Array) -> tuple[Array, Array, Array]:
        """The sum, and its first two derivatives in log z."""
        z = jnp.exp(log_z)
        power = self.bend * z
        ratio = exprel(-magnitude(power))
        level = self.log_scale + log_z + jnp.where(power < 0, 0, power)
        small, below = jnp.exp(-magnitude(level)), level < 0
        # expm1(r) is ratio exp(level), which may overflow.
        top, one = jnp.where(below, ratio * small, ratio), jnp.where(below, 1, small)
        r = jnp.where(below, 0, level) + log1p(jnp.where(below, top, top - 1 + one))
        slope = top / (top + one) * (1 / ratio + jnp.where(power < 0, power, 0))
        line = self.linear * z
        return (
            line + self.weight * r,
            line + self.weight * slope,
            line + self.weight * slope * (1 + power - slope),
        )


def _search(terms: TwoTerms, wanted: Array) -> Array:
    def step(log_z: Array) -> Array:
        # To the root of the exponential curve that has the same slope and curvature.
        value, slope, curvature = terms._curve(log_z)
        newton = (wanted - value) / slope
        return log_z + newton * log1p_ratio(jnp.maximum(newton * (curvature / slope), 1e-6 - 1))

    # The smaller of the roots that each term would have alone.
    r = wanted / terms.weight
    start = jnp.minimum(log(wanted / terms.linear), r + log1mexp(-r) - terms.log_scale)
    return _loops.repeat(step, start + jnp.zeros_like(terms.bend), _STEPS)


def _change(log_z: Array, fixed: tuple[TwoTerms, Array], moved: tuple[TwoTerms, Array]) -> Array:
    return (moved[1] - moved[0]._curve(log_z)[0]) * (1 / fixed[0]._curve(log_z)[1])
