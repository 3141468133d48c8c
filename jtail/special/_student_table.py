"""Student's t for many points that share one df: a polynomial through exact values.

The polynomial corrects the rough closed forms of `_student`. For df >= 1 its relative error is
under 1e-12 (1e-8 at df = 0.25) as far out as probabilities of 1e-19, beyond any random draw.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jtail.special import _polynomial
from jtail.special._elementary import horner
from jtail.special._store import stored
from jtail.special._student import (
    logit_from_root,
    refine_root,
    root_from_logit,
    root_tangent,
    rough_logit,
    rough_root,
)

REACH = 44.0  # the largest logit that the polynomial covers

# It is a polynomial in (logit^2 + 4)^(-1/4), which runs between these two ends.
_HIGH, _LOW = 4**-0.25, (REACH**2 + 4) ** -0.25
_MID, _HALF = (_HIGH + _LOW) / 2, (_HIGH - _LOW) / 2


def pays(df: Array, points: Array) -> bool:
    """Whether enough points share each df to earn back its table."""
    return math.prod(jnp.broadcast_shapes(df.shape, points.shape)) >= 256 * df.size


def _correction(exact: Callable[[Array, Array], Array], df: Array, logit: Array) -> Array:
    """Interpolate `exact(df, logit)`, an even function of the logit that stays near 1."""
    count = 32 if df.dtype == jnp.float64 else 12
    nodes = ((_MID + _HALF * _polynomial.nodes(count)) ** -4 - 4) ** 0.5
    table = exact(df[..., None], jnp.asarray(nodes, df.dtype)) - 1
    # Two products: joined into one matrix, they would cancel away every digit.
    for matrix in (_polynomial.values_to_chebyshev, _polynomial.chebyshev_to_powers):
        table = jnp.matmul(table, matrix(count).astype(df.dtype), precision="highest")
    table = stored(table)
    t = stored((jnp.sqrt(jnp.sqrt(1 / (logit * logit + 4))) - _MID) / _HALF)
    return stored(1 + horner([table[..., k] for k in range(count)], jnp.maximum(t, -1)))


@jax.jit
def drawn_logit(df: Array, root: Array) -> Array:
    """`logit_from_root` for random draws."""
    if not pays(df, root):
        return logit_from_root(df, root)
    rough = stored(rough_logit(df, stored(root)))
    return stored(
        rough * _correction(lambda df, at: logit_from_root(df, rough_root(df, at)) / at, df, rough)
    )


@jax.jit
def drawn_root(df: Array, logit: Array) -> Array:
    """`root_from_logit` for random draws."""
    if not pays(df, logit):
        return root_from_logit(df, logit)
    ratio = _correction(lambda df, at: root_from_logit(df, at) / rough_root(df, at), df, logit)
    return stored(rough_root(df, logit) * ratio)


@jax.custom_jvp
@jax.jit
def shared_root(df: Array, logit: Array) -> Array:
    """`root_from_logit` for data: the table, and the search only if some point is beyond it."""
    if not pays(df, logit) or logit.dtype != jnp.float64:
        return root_from_logit(df, logit)
    beyond = ((jnp.abs(logit) > REACH) | (df < 1)).any()
    return refine_root(df, logit, drawn_root(df, logit), beyond)


@shared_root.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = shared_root(*primals)
    return root, root_tangent(primals[0], root, tangents)
