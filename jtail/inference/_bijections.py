"""Maps from the real line onto a parameter's range, for samplers and for users' own optimisers."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints

from jtail._arrays import fresh
from jtail.copulas._matrices import product_of

_FACTOR = biject_to(constraints.corr_cholesky)


class OntoRange(NamedTuple):
    """A map from the real line onto a range. An end that is None is infinite."""

    low: Any
    high: Any
    unit: Any  # the size of a step, if both ends are infinite

    @classmethod
    def of(cls, low: float, high: float, unit: Any = 1.0) -> "OntoRange":
        return cls(low if low > -math.inf else None, high if high < math.inf else None, unit)

    def value(self, z: Array) -> tuple[Array, Array]:
        """The value at z, and the log of the map's slope there, up to a constant."""
        if self.low is None and self.high is None:
            return fresh(self.unit) * z, 0 * z
        if self.low is None or self.high is None:
            return self.high - jnp.exp(z) if self.low is None else self.low + jnp.exp(z), z
        value = self.low + (self.high - self.low) * jax.nn.sigmoid(z)
        return value, jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    def point(self, value: Any, room: float) -> Any:
        """The inverse, on the host. A value on an end, or beyond, is taken `room` inside it."""
        if self.low is None and self.high is None:
            return value / self.unit
        gaps = [
            sign * (value - end)
            for sign, end in ((1, self.low), (-1, self.high))
            if end is not None
        ]
        logs = [np.log(np.where(gap > 0, gap, room * self.unit)) for gap in gaps]
        return logs[0] - sum(logs[1:])


def correlation_at(z: Array) -> tuple[Array, Array, Array]:
    """From z[..., pair]: a correlation matrix, its Cholesky factor, and that one's log Jacobian."""
    factor = _FACTOR(z)
    return product_of(factor), factor, _FACTOR.log_abs_det_jacobian(z, factor)


def correlation_point(matrix: Any) -> Any:
    """The inverse of `correlation_at`."""
    return np.asarray(_FACTOR.inv(np.linalg.cholesky(matrix)))
