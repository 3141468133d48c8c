"""Work on a max-linear copula whose cost hardly grows with the number of its factors.

Loadings have the factors on their first axis here, and further axes that broadcast with the points.
A variable *leads* in a factor where its loading times its y = -log u is the largest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.special import _draws, _loops
from jtail.special._draws import Shape
from jtail.special._elementary import log1p
from jtail.special._store import stored


def _at(table: Array, places: Array) -> Array:
    """table[places], along the first axis; the other axes broadcast."""
    return jnp.take_along_axis(table, places[None], 0, mode="clip")[0]


def _count(holds: Callable[[Array], Array], length: int, like: Array) -> Array:
    """By bisection, how many places satisfy `holds`, which is true only up to some place."""

    def step(count: Array, stride: Array) -> tuple[Array, None]:
        further = count + stride
        return jnp.where((further <= length) & holds(further - 1), further, count), None

    strides = 2 ** jnp.arange(length.bit_length() - 1, -1, -1, dtype=jnp.int32)
    return _loops.scan(step, jnp.zeros(like.shape, jnp.int32), strides)[0]


class Ordered(NamedTuple):
    """A pair's factors, in the order in which the second variable takes the lead as its y grows."""

    ratio: Array  # [factor, ...]: the first loading over the second, or 0 where that is infinite
    finite: Array
    before: tuple[Array, Array]  # [factor + 1, ...]: each variable's loadings ahead of a place
    after: tuple[Array, Array]  # and those from that place on

    @classmethod
    def of(cls, first: Array, second: Array) -> "Ordered":
        ratio = jnp.where(second > 0, first / jnp.where(second > 0, second, 1), 0)
        order = jnp.argsort(lax.stop_gradient(jnp.where(second > 0, ratio, jnp.inf)), 0)
        ratio, first, second = (jnp.take_along_axis(c, order, 0) for c in (ratio, first, second))
        both = jnp.stack([first, second])
        zero = jnp.zeros_like(both[:, :1])
        before = stored(jnp.concatenate([zero, lax.cumsum(both, 1)], 1))
        after = stored(jnp.concatenate([lax.cumsum(both, 1, reverse=True), zero], 1))
        return cls(stored(ratio), second > 0, (before[0], before[1]), (after[0], after[1]))

    def merged(self, first: Array, second: Array) -> Array:
        """[variable, 2, ...]: two factors that act as all of them do at these values of y."""

        def second_leads(place: Array) -> Array:
            return _at(self.finite, place) & (_at(self.ratio, place) * first < second)

        count = _count(second_leads, len(self.ratio), self.ratio[0] + first + second)
        sides = zip(self.before, self.after, strict=True)
        return jnp.stack([jnp.stack([_at(side, count) for side in own]) for own in sides])

    def conditional_inverse(self, y: Array, log_p: Array) -> Array:
        """The second variable's y at which its cdf, given the first's `y`, passes p.

        That cdf drops where the lead in a factor changes, and decays in between.
        """
        (lost, slope), kept = self.before, self.after[0]
        near_one = log1p(-jnp.where(lost < 0.5, lost, 0))
        log_kept = stored(jnp.where(lost < 0.5, near_one, jnp.log(jnp.where(kept > 0, kept, 1))))
        decay = stored(self.ratio * slope[:-1] - lost[:-1])
        reachable = self.finite & (kept[:-1] > 0)

        def is_reached(place: Array) -> Array:
            return _at(reachable, place) & (_at(log_kept, place) - _at(decay, place) * y >= log_p)

        count = jnp.maximum(_count(is_reached, len(decay), decay[0] + y + log_p), 1)
        drop = _at(self.ratio, count - 1) * y
        beyond = (_at(log_kept, count) - log_p + _at(lost, count) * y) / _at(slope, count)
        return jnp.where((_at(kept, count) > 0) & ~(beyond <= drop), beyond, drop)


def first_arrivals(key: Array, loadings: Array, shape: Shape) -> Array:
    """Draws of y[variable, *shape], the least wait over loading, from loadings[factor, variable].

    A factor's exponential wait is its first arrival in a Poisson process. With each process sped
    up by its factor's largest loading, an arrival at time t gives no y below t. So the arrivals
    are drawn in order, and a few dozen settle every variable, however many factors there are.
    """
    fixed = lax.stop_gradient(loadings)
    rates = fixed.max(1)
    totals = stored(jnp.cumsum(rates, 0))
    stretch = stored(jnp.where(fixed > 0, rates[:, None] / fixed, jnp.inf))

    def arrive(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, time, y, winner = state
        wait_key, factor_key = jax.random.split(jax.random.fold_in(key, step))
        time = stored(time + _draws.exponential(wait_key, shape, y.dtype) / totals[-1])
        pick = _draws.uniform(factor_key, shape, y.dtype) * totals[-1]
        factor = _count(lambda place: _at(totals, place) < pick, len(totals) - 1, pick)[None]
        offer = _at(stretch, factor) * time[None]
        return step + 1, time, jnp.minimum(offer, y), jnp.where(offer < y, factor, winner)

    y = jnp.full((loadings.shape[1], *shape), jnp.inf, loadings.dtype)
    time, winner = jnp.zeros(shape, y.dtype), jnp.zeros(y.shape, jnp.int32)
    start: tuple[Array, ...] = (jnp.int32(0), time, y, winner)
    _, _, y, winner = _loops.while_loop(lambda s: (s[1][None] < s[2]).any(), arrive, start)
    # The waits do not depend on the loadings, so this restores the derivatives.
    won = _at(loadings, winner)
    return y * (lax.stop_gradient(won) / won)
