"""Tomorrow's joint law of series whose variances, or correlations, move from day to day."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jtail._arrays import float_type
from jtail._types import Floats
from jtail.joint import Joint
from jtail.special import _loops
from jtail.special._draws import Shape
from jtail.special._supply import Source, by_day


class GarchJoint(Joint):
    """The `Joint` law of the next day's returns, which also knows how that law moves on.

    `jtail.fit` makes one, given `volatility` or `correlation`. Risk over several days then follows
    paths on which the variances or the correlations move. The constructor is that of `Joint`, and
    gives a law that does not move.

    Parameters
    ----------
    copula : Copula
        The dependence on the next day.
    margins : list, dict or Distribution
        The laws of that day's returns, as for `Joint`.
    names : sequence of str, optional
        The series' names.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Attributes
    ----------
    garch : GARCH, EGARCH, EWMA or None
        The filter, each of whose parameters has an entry for each series.
    dcc : DCC or None
        What moves the correlation.
    """

    pytree_data_fields = ("garch", "_state", "dcc")
    garch: Any = None
    _state: Any = None
    dcc: Any = None

    @property
    def next_variance(self) -> Floats | Array | None:
        """Each series' variance on the next day, as [series]; None if there is no filter."""
        return self.garch and self.garch._moments(self._state)[1]

    @classmethod
    def _of(cls, residuals: Joint, filters: Any, state: Any, dcc: Any = None) -> Self:
        """The next day's law, from that of the standardised residuals and the filters' state.

        The series are on the last axis of the filters' parameters.
        """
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

    def _draw_sums(self, key: Source, shape: Shape, horizon: int) -> Array:
        """Draws of the returns summed over `horizon` days, as [series, *shape]."""
        if horizon == 1:
            return self._draw(key, shape)
        filters, first = jax.tree.map(
            lambda leaf: leaf.reshape(-1, *[1] * len(shape)), (self.garch, self._state)
        )

        def day(carried: tuple[Array, Any, Any], key: Source) -> tuple[Any, None]:
            total, state, paths = carried
            if self.dcc:
                paths, u = self.dcc._draw_day(self.copula, paths, key)
            else:
                u = self.copula._draw(key, shape)
            x = self._each(lambda margin, row: margin._from_draws(row), u)
            if filters:
                # The margins have the first day's mean and variance, so undo those first.
                mean, variance = filters._moments(first)
                state, x = filters._advance(state, (x - mean) * jnp.sqrt(1 / variance))
            return (total + x, state, paths), None

        zero = jnp.zeros((self.dim, *shape), float_type(self))
        paths = self.dcc and self.dcc._begin_paths(shape, horizon)
        start = zero, jax.tree.map(lambda leaf: leaf + zero, first), paths
        return _loops.scan(day, start, by_day(key, horizon))[0][0]
