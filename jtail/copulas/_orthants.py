"""Probabilities of the corners other than the lower one, from a cdf and its conditionals."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.copulas._base import Copula
from jtail.copulas._hooks import Flips
from jtail.special import _loops
from jtail.special._elementary import expm1, logaddexp
from jtail.special._quadrature import leading, unit_rule, weighted_sum
from jtail.special._tails import Tails

MOST_SUBSETS = 16  # The most variables for inclusion and exclusion, which has 2^dim terms.


def flipped_pair(copula: Copula, u: Tails, flips: Flips, cdf: Tails) -> Array:
    """`_orthant` for two variables, where `cdf` is the copula at the unflipped point."""
    if all(flips):
        size = u.uniform.sum(0)
        direct = size - jnp.exp(cdf.upper)
    else:
        kept = u.row(flips.index(False))
        size = kept.uniform
        direct = -size * expm1(cdf.lower - kept.lower)
    cancelled = direct < size * jnp.finfo(size.dtype).eps ** 0.3

    def integrate(direct: Array) -> Array:
        first = u.logit[0] < u.logit[1]
        sides = [_along(copula, u, flips, index) for index in (0, 1)]
        return jnp.where(cancelled, jnp.where(first, sides[0], sides[1]), direct)

    return _loops.if_any(cancelled, integrate, direct)


def _along(copula: Copula, u: Tails, flips: Flips, index: int) -> Array:
    """The same probability as an integral of the conditional law, in which nothing cancels."""
    end, other = u.row(index), u.row(1 - index).flip(flips[1 - index])

    def chance(node: Tails) -> Array:
        lower = end.lower + node.lower
        given = Tails.from_logit(lower - logaddexp(end.upper, end.lower + node.upper))
        return (
            copula._conditional(given.flip(flips[index]), other, index)
            .flip(flips[1 - index])
            .uniform
        )

    return end.uniform * weighted_sum(chance, *unit_rule(u.logit.dtype, 16))


def alternating_sum(term: Callable[[Array], Array], count: int, like: Array) -> Array:
    """The sum of (-1)^(size + 1) term(members) over the non-empty subsets of `count` variables."""
    members = (np.arange(1, 2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    signs = jnp.asarray(np.where(members.sum(1) % 2, 1, -1), like.dtype)
    return weighted_sum(lambda row: term(leading(row, like) > 0), jnp.asarray(members), signs)
