"""Tomorrow's joint law of series whose variances, or correlations, move from day to day."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jtail._arrays import float_type
from jtail.joint import Joint
from jtail.special import _loops
from jtail.special._draws import Shape


class GarchJoint(Joint):
    """The `Joint` law of the next day's returns, which also knows how that law moves on.

    `garch` holds a parameter for each series, and `next_variance` their variances on that day.
    `dcc` moves the correlation. Either may be None. `jtail.fit` makes one, given `volatility` or
    `correlation`.
    """

    pytree_data_fields = ("garch", "_state", "dcc")
    garch: Any
    _state: Any
    dcc: Any = None

    @property
    def next_variance(self) -> Any:
        """[series], or None with no filter."""
        return self.garch and self.garch._moments(self._state)[1]

    @classmethod
    def _of(cls, residuals: Joint, filters: Any, state: Any, dcc: Any = None) -> Self:
        """From the law of the standardised residuals; the series are on the filters' last axis."""
        margins, copula = residuals.margins, residuals.copula
        if filters:
            mean, variance = filters._moments(state)
            margins = [
                margin._in_units(mean[..., j], variance[..., j] ** 0.5)
                for j, margin in enumerate(margins)
            ]
        copula = copula._with(corr=dcc.corr) if dcc else copula
        fields = {"copula": copula, "margins": margins, "names": residuals.names}
        return cls._make(residuals.event_shape, **fields, garch=filters, _state=state, dcc=dcc)

    def _draw_sums(self, key: Array, shape: Shape, horizon: int) -> Array:
        if horizon == 1:
            return self._draw(key, shape)
        filters, first = jax.tree.map(
            lambda leaf: leaf.reshape(-1, *[1] * len(shape)), (self.garch, self._state)
        )

        def day(carried: tuple[Array, Any, Any], key: Array) -> tuple[Any, None]:
            total, state, paths = carried
            if self.dcc:
                paths, u = self.dcc._draw_day(self.copula, paths, key)
            else:
                u = self.copula._draw(key, shape)
            x = self._each(lambda margin, row: margin._from_draws(row), u)
            if filters:  # the margins have the first day's mean and variance
                mean, variance = filters._moments(first)
                state, x = filters._advance(state, (x - mean) * jnp.sqrt(1 / variance))
            return (total + x, state, paths), None

        zero = jnp.zeros((self.dim, *shape), float_type(self))
        paths = self.dcc and self.dcc._begin_paths(shape, horizon)
        start = zero, jax.tree.map(lambda leaf: leaf + zero, first), paths
        return _loops.scan(day, start, jax.random.split(key, horizon))[0][0]
