"""Tomorrow's joint law of series that each follow their own model of volatility."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jtail.joint import Joint
from jtail.special import _loops
from jtail.special._draws import Shape
from jtail.volatility._dynamics import Dynamics


class GarchJoint(Joint):
    """The `Joint` law of the next day's returns, which also knows how their variances move on.

    `garch` holds a parameter for each series, and `next_variance` their variances on that day.
    `jtail.fit(..., volatility="garch")` makes one.
    """

    pytree_data_fields = ("garch", "_state")
    garch: Any
    _state: Any

    @property
    def next_variance(self) -> Any:
        """[series]."""
        return self.garch._moments(self._state)[1]

    @classmethod
    def _of(cls, residuals: Joint, filters: Dynamics, state: Any) -> Self:
        """From the law of the standardised residuals; the series are on the others' last axis."""
        mean, variance = filters._moments(state)
        margins = [
            margin._in_units(mean[..., j], variance[..., j] ** 0.5)
            for j, margin in enumerate(residuals.margins)
        ]
        fields = {"copula": residuals.copula, "margins": margins, "names": residuals.names}
        return cls._make(residuals.event_shape, **fields, garch=filters, _state=state)

    def _draw_sums(self, key: Array, shape: Shape, horizon: int) -> Array:
        if horizon == 1:
            return self._draw(key, shape)
        filters, first = jax.tree.map(
            lambda leaf: leaf.reshape(-1, *[1] * len(shape)), (self.garch, self._state)
        )
        mean, variance = filters._moments(first)

        def day(carried: tuple[Array, Any], key: Array) -> tuple[tuple[Array, Any], None]:
            residuals = (self._draw(key, shape) - mean) * jnp.sqrt(1 / variance)
            state, x = filters._advance(carried[1], residuals)
            return (carried[0] + x, state), None

        zero = jnp.zeros((self.dim, *shape), variance.dtype)
        start = zero, jax.tree.map(lambda leaf: leaf + zero, first)
        return _loops.scan(day, start, jax.random.split(key, horizon))[0][0]
