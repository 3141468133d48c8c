"""What `expand` and `to_event` return for a model.

NumPyro's own wrappers count on a batch shape that stays as it was when a law is stacked, and then
repair it. A model's follows its parameters, so these two subclasses do the repair in their own way.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from numpyro.distributions import Distribution, ExpandedDistribution, Independent, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jtail._stacking import lined_up, with_axes
from jtail._supports import Bounded


class Wrapping(Distribution):
    """Gives a law the two wrappers below."""

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """The same law, repeated independently.

        Parameters
        ----------
        batch_shape : tuple of int
            The new batch shape, to which the present one must broadcast.

        Returns
        -------
        numpyro.distributions.Distribution
        """
        shape = tuple(batch_shape)
        return self if shape == self.batch_shape else Expanded(self, shape)

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        """The same law, with its last batch axes taken as part of one value.

        `log_prob` then sums over those axes.

        Parameters
        ----------
        reinterpreted_batch_ndims : int, optional
            How many axes; by default all.

        Returns
        -------
        numpyro.distributions.Distribution
        """
        axes = reinterpreted_batch_ndims
        axes = len(self.batch_shape) if axes is None else axes
        return Grouped(self, axes) if axes else self


class Expanded(Wrapping, ExpandedDistribution):
    """An expanded law that stays right when `vmap` or `scan` stacks it."""

    pytree_aux_fields = ("_base_rank",)

    def __init__(self, base_dist: Distribution, batch_shape: tuple[int, ...] = ()) -> None:
        super().__init__(base_dist, batch_shape)
        self._base_rank = len(self.base_dist.batch_shape)

    def _settled(self) -> ExpandedDistribution:
        """This law, with the axes that stacking gave its base put before the expanded ones."""
        base, shape = lined_up(self.base_dist), super().batch_shape
        stacked = len(base.batch_shape) - self._base_rank
        if stacked <= 0:
            return self
        base = jax.tree.map(lambda x: with_axes(x, stacked, len(shape) - self._base_rank), base)
        return Expanded(base, base.batch_shape[:stacked] + shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return super(Expanded, self._settled()).batch_shape

    @property
    def mean(self) -> Array:
        return super(Expanded, self._settled()).mean

    @property
    def variance(self) -> Array:
        return super(Expanded, self._settled()).variance

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return super(Expanded, self._settled()).log_prob(value)

    def sample_with_intermediates(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return super(Expanded, self._settled()).sample_with_intermediates(key, sample_shape)

    def rsample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return super(Expanded, self._settled()).rsample(key, sample_shape)


class Grouped(Independent):
    """A law from `to_event` whose support still shows that its ends can move."""

    @property
    def support(self) -> constraints.Constraint:
        inner = self.base_dist.support
        if isinstance(inner, Bounded):
            return Bounded(inner.law, self.event_dim)
        return constraints.independent(inner, self.reinterpreted_batch_ndims)


promote_batch_shape.register(Wrapping, lined_up)
promote_batch_shape.register(Expanded, Expanded._settled)
promote_batch_shape.register(
    Grouped,
    lambda law: Grouped(promote_batch_shape(law.base_dist), law.reinterpreted_batch_ndims),
)
