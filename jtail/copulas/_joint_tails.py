"""The chances of the three kinds of joint extreme, with nothing lost to cancellation.

An "and" event passes every level, and an "or" event at least one. A "kendall" event lies on a
higher contour of the copula than the levels do.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._base import Copula, cdf_from_tails
from jtail.copulas._rotated import Rotated
from jtail.special._elementary import exprel, horner, log
from jtail.special._quadrature import Cube, unit_rule, weighted_sum
from jtail.special._roots import find_root
from jtail.special._tails import Tails

KINDS = ("and", "or", "kendall")


def joint_chance(copula: Copula, u: Tails, kind: str) -> Array:
    """At the probabilities u[variable, ...], which may be 0 or 1."""
    below, above = u.logit == -jnp.inf, u.logit == jnp.inf
    inner = Tails.where(below | above, Tails.from_logit(jnp.zeros_like(u.logit)), u)
    cube = Cube(jax.random.key(0))
    if kind == "or" and copula.dim > 2:
        return 1 - cdf_from_tails(copula, inner, below, above, cube).value
    every = cdf_from_tails(copula, inner.flip(), above, below, cube, True).value
    if kind == "and":
        return every
    either = jnp.minimum(jnp.exp(u.upper).sum(0) - every, 1)
    return either if kind == "or" else kendall_tail(copula, either)


def need_kendall(copula: Copula) -> None:
    copula._need_two("a Kendall return period")
    reason = (copula.copula if isinstance(copula, Rotated) else copula)._singular
    if reason and not (copula._max_stable or isinstance(copula, ArchimedeanBase)):
        raise ValueError(f"a Kendall return period is not available for {copula!r}: {reason}")


def kendall_tail(copula: Copula, chance: Array) -> Array:
    """P(C(U, V) > 1 - `chance`), which is 1 less Kendall's distribution function."""
    sure = (chance <= 0) | (chance >= 1)
    q = Tails.from_uniform(
        jnp.where(sure, 0.5, chance) + jnp.zeros(copula.batch_shape, chance.dtype)
    )
    if copula._max_stable:
        # With z = -log C, this is 1 - (1 + z) exp(-z), plus tau z exp(-z).
        z = -q.upper
        small = z * horner([1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720, 1 / 5040], z)
        rest = jnp.where(z < 0.02, small, exprel(z) - 1)
        value = z * jnp.exp(-z) * (rest + copula._kendall_tau())
    elif isinstance(copula, ArchimedeanBase):
        value = jnp.maximum(q.uniform - copula._generator_over_slope(q.flip()), 0)
    else:
        value = _along_contour(copula, q)
    return jnp.where(sure, chance, value)


def _along_contour(copula: Copula, q: Tails) -> Array:
    """The integral, over U > 1 - q, of the chance that V then lies beyond the contour."""
    cube = Cube(jax.random.key(0))

    def beyond(node: Tails) -> Array:
        first = Tails.from_log(q.lower + node.lower).flip()

        def miss(logit: Array) -> Array:
            # On the contour, the chance that only V is beyond makes up the rest of q.
            point = Tails.join([first, Tails.from_logit(logit)], jnp.stack)
            alone = copula._orthant(point, (False, True), cube)[0]
            return log(jnp.maximum(alone, jnp.finfo(alone.dtype).tiny)) - q.lower - node.upper

        low = q.logit + node.upper + q.upper - 1
        second = Tails.from_logit(-find_root(miss, q.logit, low, q.logit + 1, 1e-7))
        return jnp.exp(copula._conditional(first, second, 0).upper)

    return q.uniform * weighted_sum(beyond, *unit_rule(q.logit.dtype, 6))
