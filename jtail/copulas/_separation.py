"""Genz's integrand for P(L Z <= limits): each variable in turn is drawn below its limit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jtail.special import _loops
from jtail.special._elementary import log, log1p, logaddexp
from jtail.special._normal import normal_from_logit, normal_logit
from jtail.special._quadrature import leading
from jtail.special._tails import Tails

# (variables drawn so far, the sum of their squares, a value or a logit) -> a logit or a value
Law = Callable[[Array, Array, Array], Array]


def separate(
    limits: Array, factor: Array, points: Array, to_logit: Law, from_logit: Law
) -> tuple[Array, Array]:
    """The integrand's log, and the sum of squares of Z, from limits and uniform points[dim, ...].

    The last row of points affects only the squares.
    """
    like = jnp.zeros(jnp.broadcast_shapes(limits.shape[1:], points.shape[1:]), points.dtype)

    def step(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        (log_chance, squares, centres), (k, limit, column, point) = state, row
        room = (limit - centres[k]) / column[k]
        count = k.astype(like.dtype)
        chance = Tails.from_logit(to_logit(count, squares, room))
        logit = chance.lower + log(point) - logaddexp(chance.upper, chance.lower + log1p(-point))
        z = from_logit(count, squares, logit)
        return (
            log_chance + chance.lower,
            squares + z * z,
            centres + leading(column, z) * z[None],
        ), None

    start: tuple[Array, ...] = (like, like, jnp.zeros((len(factor), *like.shape), like.dtype))
    rows: tuple[Array, ...] = (jnp.arange(len(factor)), limits, factor.T, points)
    log_chance, squares, _ = _loops.scan(step, start, rows)[0]
    return log_chance, squares


def separate_normal(limits: Array, factor: Array, points: Array) -> tuple[Array, Array]:
    return separate(
        limits,
        factor,
        points,
        lambda k, squares, x: normal_logit(x),
        lambda k, squares, logit: normal_from_logit(logit),
    )
