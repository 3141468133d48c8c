"""Tomorrow's joint law of series that each follow their own GARCH model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jtail.joint import Joint
from jtail.special import _loops
from jtail.special._draws import Shape
from jtail.volatility._garch import GARCH


class GarchJoint(Joint):
    """The `Joint` law of the next day's returns, which also knows how their variances move on.

    `garch` holds a parameter for each series, and `next_variance` their variances on that day.
    `jtail.fit(..., volatility="garch")` makes one.
    """

    pytree_data_fields = ("garch", "next_variance")
    garch: GARCH
    next_variance: Any

    @classmethod
    def _of(cls, residuals: Joint, garch: GARCH, variance: Any) -> Self:
        """From the law of the standardised residuals; the series are on the others' last axis."""
        spread = variance**0.5
        margins = [
            margin._with(
                loc=garch.mu[..., j] + spread[..., j] * margin.loc,
                scale=spread[..., j] * margin.scale,
            )
            for j, margin in enumerate(residuals.margins)
        ]
        fields = {"copula": residuals.copula, "margins": margins, "names": residuals.names}
        return cls._make(residuals.event_shape, **fields, garch=garch, next_variance=variance)

    def _draw_sums(self, key: Array, shape: Shape, horizon: int) -> Array:
        if horizon == 1:
            return self._draw(key, shape)
        garch, first = jax.tree.map(
            lambda leaf: leaf.reshape(-1, *[1] * len(shape)), (self.garch, self.next_variance)
        )

        def day(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            total, variance = state
            shock = (self._draw(key, shape) - garch.mu) * jnp.sqrt(variance / first)
            return (total + garch.mu + shock, garch._news(shock) + garch.beta * variance), None

        zero = jnp.zeros((self.dim, *shape), first.dtype)
        return _loops.scan(day, (zero, zero + first), jax.random.split(key, horizon))[0][0]
