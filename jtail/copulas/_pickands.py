"""Extreme-value copulas of a pair: C = exp(-l(x, y)), with x = -log u and y = -log v.

The Pickands function is A(t) = l(1 - t, t). The slopes of l depend only on the *ratio*
s = log(y / x). A family gives them, and their distances from 1, on the log scale. Every result is
then a sum of positive terms, since l = x l_x + y l_y.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail._arrays import float_type, namespace
from jtail.copulas._base import Copula
from jtail.copulas._hooks import Flips
from jtail.special._elementary import expm1, log, log1p_ratio, log_mixture
from jtail.special._quadrature import Cube, leading, unit_rule
from jtail.special._roots import find_root
from jtail.special._store import stacked, stored, total
from jtail.special._tails import Tails


class Slopes(NamedTuple):
    """The derivatives of l. `kept` and `lost` have the two variables on their first axis."""

    kept: Array  # log l_j
    lost: Array  # log((1 - l_j) / weight)
    bend: Array  # log(-y l_xy / weight)
    # A factor that is 0 at independence stays outside the logarithms, to keep derivatives there.
    weight: Any = 1.0


class PickandsPair(Copula):
    """The base of extreme-value pairs. A family gives `_slopes`, and any closed forms it has."""

    _abstract = True
    _pair_only = _max_stable = True

    def _slopes(self, ratio: Array) -> Slopes:
        """The derivatives of l at s = `ratio`, which already has the batch's axes."""
        raise NotImplementedError

    def _at(self, logs: Array) -> Slopes:
        """The derivatives of l, where logs[variable, ...] holds log x and log y."""
        ratio = logs[1] - logs[0] + jnp.zeros(self.batch_shape, logs.dtype)
        return self._slopes(stored(ratio))

    def _sharpest(self) -> Any:
        """The ratio near which A bends most."""
        return 0.0

    def _tail_slopes(self, ratio: Array) -> Array:
        return jnp.exp(self._at(jnp.stack([0 * ratio, ratio])).kept)

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        if not all(high):
            return super()._tail_excess(x, high)
        return _excess(log(x), self._at(log(x)))

    def _log_density(self, u: Tails) -> Array:
        logs = stored(u.loglog)
        found = self._at(logs)
        product = found.kept[0] + found.kept[1]
        weight = jnp.asarray(found.weight, logs.dtype)
        return _excess(logs, found) + log_mixture(product, weight, found.bend - logs[1])

    def _log_censored(self, u: Tails, exact: Array, corner: Tails) -> Array:
        logs = stored(u.loglog)
        found = self._at(logs)
        kept, weight = stored(found.kept), jnp.asarray(found.weight, logs.dtype)
        slopes = total(jnp.where(exact, kept, 0))
        both = log_mixture(slopes, weight, found.bend - logs[1])
        rest = total(jnp.where(exact, -u.lower, 0) - jnp.exp(logs + kept))
        return rest + jnp.where(exact[0] & exact[1], both, slopes)

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        logs = u.flip(flips).loglog
        found = self._at(logs)
        if sum(flips) == 1:
            kept = flips.index(False)
            return -u.uniform[kept] * expm1(-jnp.exp(_log_rise(logs, found, kept)))[None]
        cdf = jnp.exp(-sum(jnp.exp(logs[j] + found.kept[j]) for j in (0, 1)))
        if not any(flips):
            return cdf[None]
        # 1 - u - v + C is (1 - u)(1 - v), plus what C has over uv.
        return (u.uniform[0] * u.uniform[1] - cdf * expm1(-_excess(logs, found)))[None]

    def _fall(self, own: Array, other: Array, index: int) -> Array:
        """log(-log) of the conditional cdf, which is l_j C / u_j."""
        logs = stacked([other, own] if index else [own, other])
        found = self._at(logs)
        weight, lost = jnp.asarray(found.weight, logs.dtype), found.lost[index]
        gap = weight * jnp.exp(lost)
        near = gap < 0.5
        # -log l_j, as a multiple of 1 - l_j.
        factor = jnp.where(
            near,
            log1p_ratio(-jnp.where(near, gap, 0)),
            -found.kept[index] / jnp.where(near, 1, gap),
        )
        return log_mixture(_log_rise(logs, found, index), weight, lost + log(factor))

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        return Tails.from_loglog(self._fall(given.loglog, other.loglog, index))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        # On these scales the cdf is nearly a line, so a few steps are enough.
        own, wanted = stored(given.loglog), stored(p.loglog)
        start = (own + wanted) / 2 + jnp.zeros(self.batch_shape, own.dtype)
        low = -1e3 - 4 * (jnp.abs(own) + jnp.abs(wanted))
        high = 1 + jnp.logaddexp(own, wanted)  # since l(x, y) - x is at least y - x

        def miss(other: Array) -> Array:
            return jnp.arcsinh(self._fall(own, other, index)) - jnp.arcsinh(wanted)

        return Tails.from_loglog(find_root(miss, start, low, high))

    def _over_ratios(self) -> tuple[Tails, Array, Array, Slopes]:
        """A rule to integrate over t, split where A bends most: t, weights, A and the slopes."""
        like = jnp.zeros(self.batch_shape, float_type(self))
        nodes, weights = unit_rule(like.dtype, 24)
        split = Tails.from_logit(self._sharpest() + like)
        lower, upper = (leading(end, like) for end in nodes[:2])
        ratio = jnp.concatenate(
            [
                split.lower + lower - jnp.logaddexp(split.upper, split.lower + upper),
                jnp.logaddexp(split.lower, split.upper + lower) - split.upper - upper,
            ]
        )
        widths = jnp.concatenate([leading(weights, like) * jnp.exp(end) for end in split[:2]])
        t, found = Tails.from_logit(ratio), self._slopes(ratio)
        height = jnp.exp(t.upper + found.kept[0]) + jnp.exp(t.lower + found.kept[1])
        return t, widths, height, found

    def _kendall_tau(self) -> Array:
        # The integral of t (1 - t) A'' / A.
        t, widths, height, found = self._over_ratios()
        return found.weight * (widths * jnp.exp(found.bend - t.lower) / height).sum(0)

    def _spearman_rho(self) -> Array:
        # 12 times the integral of (1 + A)^-2 - 1/4, which has the factor 1 - A.
        t, widths, height, found = self._over_ratios()
        gap = _excess(jnp.stack([t.upper, t.lower]), found)
        return 3 * (widths * gap * (3 + height) / (1 + height) ** 2).sum(0)


def _excess(logs: Array, found: Slopes) -> Array:
    """x + y - l."""
    return found.weight * (jnp.exp(logs[0] + found.lost[0]) + jnp.exp(logs[1] + found.lost[1]))


def _log_rise(logs: Array, found: Slopes, index: int) -> Array:
    """log(l - x), or for the second variable log(l - y)."""
    gain = logs[1 - index] + found.kept[1 - index]
    share = found.weight * jnp.exp(jnp.minimum(logs[index] + found.lost[index] - gain, 40))
    return gain + log(jnp.maximum(1 - share, jnp.finfo(share.dtype).eps))


def both_ways(ratio: Array) -> Array:
    """[variable, ...]: the log of the other variable's value over its own."""
    return stacked([ratio, -ratio])


def rough_coefficient(logits: Any, weights: Any) -> Any:
    """[set]: the tail coefficient that the mean of |u - v| implies, kept away from 0 and 1."""
    xp = namespace(logits, weights)
    gap = (weights * abs(xp.tanh(logits[:, 0] / 2) - xp.tanh(logits[:, 1] / 2))).sum(1) / 2
    return xp.clip(2 - (1 + gap) / (1 - gap), 0.01, 0.97)
