"""A *cell* is an interval of probabilities. Its ends are logits, so no difference cancels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail._arrays import namespace
from jtail.special._elementary import log1mexp, logaddexp
from jtail.special._tails import Tails


class Cell(NamedTuple):
    """An end at 0 or 1 is infinite. Equal ends stand for one exact value."""

    lower: Any
    upper: Any

    def _tails(self) -> tuple[Tails, Tails]:
        return Tails.from_logit(self.lower), Tails.from_logit(self.upper)

    @property
    def log_width(self) -> Array:
        """The log of its chance. Where rounding leaves no width, that of the smallest float."""
        low, high = self._tails()
        endless = jnp.isinf(self.lower) | jnp.isinf(self.upper)
        gap = jnp.where(endless, -1, self.lower - self.upper)
        rest = log1mexp(jnp.minimum(gap, -(jnp.finfo(gap.dtype).tiny ** 0.5)))
        return high.lower + low.upper + jnp.where(endless, 0, rest)

    def at(self, share: Tails) -> Tails:
        """The probability that lies this share of the way through."""
        low, high = self._tails()
        lower = logaddexp(low.lower + share.upper, high.lower + share.lower)
        upper = logaddexp(low.upper + share.upper, high.upper + share.lower)
        return Tails.from_logit(lower - upper)

    def share(self, logit: Array) -> Array:
        """The inverse of `at`, in logits; infinite on the ends and beyond them."""
        inside = (logit > self.lower) & (logit < self.upper) | jnp.isnan(logit)
        held = jnp.where(inside, logit, self.at(Tails.from_logit(jnp.zeros((), logit.dtype))).logit)
        value = Cell(self.lower, held).log_width - Cell(held, self.upper).log_width
        return jnp.where(inside, value, jnp.where(logit <= self.lower, -jnp.inf, jnp.inf))

    def flip(self, flips: Any) -> "Cell":
        """The cell of 1 - u, wherever `flips` is set."""
        xp = namespace(*self, flips)
        return Cell(
            xp.where(flips, -self.upper, self.lower), xp.where(flips, -self.lower, self.upper)
        )


def through(cdf: Callable[[Tails], Tails], ends: Array) -> Cell:
    """The cell that a cdf makes of ends[lower or upper, ...]. Ends at 0 and 1 stay there."""
    endless = jnp.isinf(ends)
    inner = cdf(Tails.from_logit(jnp.where(endless, 0, ends))).logit
    return Cell(*jnp.where(endless, ends, inner))
