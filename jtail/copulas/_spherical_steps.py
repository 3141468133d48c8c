"""An elliptical law, one variable at a time.

Its latent values are L z, for a Cholesky factor L and uncorrelated z. Each z depends on those
before it only through their number and the sum of their squares, so one scan serves them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jtail.copulas._radial import Length
from jtail.special import _loops


class Law(Protocol):
    """The law of one uncorrelated latent value."""

    def logit(self, x: Length, /) -> Array:
        """The logit of the cdf at x."""

    def quantile(self, logit: Array, /) -> Length:
        """The inverse of `logit`."""


# The law of the next z, from the number known, their squares' sum, and the log of their unit.
Laws = Callable[[Any, Array, Array], Law]


class Known(NamedTuple):
    """What the values so far say of the others. The unit grows with those values alone."""

    centres: Array  # [other variable, ...]
    square: Array
    log_unit: Array

    def over(self, log_unit: Array) -> "Known":
        """The same values in this unit, if it is larger than their own."""
        larger = jnp.maximum(log_unit, self.log_unit)
        scale = jnp.exp(self.log_unit - larger)
        return Known(self.centres * scale, self.square * scale * scale, larger)

    def with_next(self, z: Array, column: Array) -> "Known":
        return Known(self.centres + column * z, self.square + z * z, self.log_unit)


def logits_in_turn(laws: Laws, count: int, known: Known, factor: Array, x: Length) -> Array:
    """The logit of the cdf of each x[variable, ...], given `count` values and the x before it."""

    def step(known: Known, j: Array, column: Array, x: Length) -> tuple[Known, Array]:
        law, known = laws(count + j, known.square, known.log_unit), known.over(x.log_unit)
        z = (x.over(known.log_unit) - known.centres[j]) / column[j]
        return known.with_next(z, column), law.logit(Length(z, known.log_unit))

    return _walk(step, known, factor, Length(*jnp.broadcast_arrays(*x)))


def quantiles_in_turn(laws: Laws, count: int, known: Known, factor: Array, logits: Array) -> Length:
    """The inverse of `logits_in_turn`."""

    def step(known: Known, j: Array, column: Array, logit: Array) -> tuple[Known, Length]:
        z = laws(count + j, known.square, known.log_unit).quantile(logit)
        known = known.over(z.log_unit)
        known = known.with_next(z.over(known.log_unit), column)
        return known, Length(known.centres[j], known.log_unit)

    return _walk(step, known, factor, logits)


def _walk(step: Callable[..., tuple[Known, Any]], known: Known, factor: Array, rows: Any) -> Any:
    """Scan `step` over the columns of factor[*batch, i, j] and over rows[variable, ...]."""
    size, batch = factor.shape[-1], factor.shape[:-2]
    own = [leaf.shape[1:] for leaf in (known.centres, *jax.tree.leaves(rows))]
    shape = jnp.broadcast_shapes(batch, *own)
    room = (1,) * (len(shape) - len(batch))
    columns = jnp.moveaxis(factor, (-1, -2), (0, 1)).reshape(size, size, *room, *batch)
    zero = jnp.zeros(shape, factor.dtype)
    start = Known(known.centres + zero, known.square + zero, known.log_unit + zero)
    places = jnp.arange(size, dtype=jnp.int32)
    return _loops.scan(lambda known, row: step(known, *row), start, (places, columns, rows))[1]
