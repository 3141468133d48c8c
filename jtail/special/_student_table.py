"""Student's t for many points that share one df: a polynomial through exact values.

The polynomial corrects the rough closed forms of `_student`. For df >= 1 its relative error is
under 1e-11 (1e-8 at df = 0.25) as far out as probabilities of 1e-19, beyond any random draw.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jtail._batches import broadcasting
from jtail._types import Floats
from jtail.special import _loops, _polynomial
from jtail.special._elementary import horner
from jtail.special._store import stored
from jtail.special._student import (
    logit_from_root,
    root_from_logit,
    root_slope,
    rough_logit,
    rough_root,
    rough_stretch,
)
from jtail.special._student_surface import excess_at, of_logit, of_root

REACH = 44.0  # the largest logit that the polynomial covers

# It is a polynomial in (logit^2 + 4)^(-1/4), which runs between these two ends.
_HIGH, _LOW = 4**-0.25, (REACH**2 + 4) ** -0.25
_MID, _HALF = (_HIGH + _LOW) / 2, (_HIGH - _LOW) / 2


def pays(df: Array, points: Array) -> bool:
    """Whether enough points share each df to earn back its table."""
    return math.prod(jnp.broadcast_shapes(df.shape, points.shape)) >= 256 * df.size


def _nodes(like: Array) -> Floats:
    """The logits through which the polynomial runs."""
    count = 32 if like.dtype == jnp.float64 else 12
    return ((_MID + _HALF * _polynomial.nodes(count)) ** -4 - 4) ** 0.5


def _place(square: Array) -> Array:
    """The polynomial's variable before it is scaled, where logit^2 = `square`."""
    return stored(jnp.sqrt(jnp.sqrt(1 / (square + 4))))


def _through(table: Array, place: Array, least: float = -1) -> Array:
    """The polynomial that is table[..., node] at the nodes.

    It stays level from where its variable falls to `least`, which by default is at `REACH`.
    """
    count = table.shape[-1]
    # Two products: joined into one matrix, they would cancel away every digit.
    for matrix in (_polynomial.values_to_chebyshev, _polynomial.chebyshev_to_powers):
        table = jnp.matmul(table, matrix(count).astype(table.dtype), precision="highest")
    table, t = stored(table), jnp.maximum((place - _MID) * (1 / _HALF), least)
    return horner([table[..., k] for k in range(count)], t)


def _correction(table: Array, square: Array, least: float = -1) -> Array:
    """An even function that is 1 + table[..., node] at the nodes, where logit^2 = `square`."""
    return stored(1 + _through(table, _place(square), least))


@jax.jit
def drawn_logit(df: Array, root: Array) -> Array:
    """`logit_from_root` for random draws."""
    if not pays(df, root):
        return logit_from_root(df, root)
    rough = stored(rough_logit(df, stored(root)))
    return stored(rough * _correction(excess_at(of_logit, df, _nodes(df)), rough**2))


@jax.jit
def drawn_root(df: Array, logit: Array) -> Array:
    """`root_from_logit` for random draws."""
    if not pays(df, logit):
        return root_from_logit(df, logit)
    # Under any df the root grows like logit * place, so only the table needs to know df.
    nodes, place = _nodes(df), _place(logit**2)
    roots = rough_root(df[..., None], jnp.asarray(nodes, df.dtype))
    roots *= 1 + excess_at(of_root, df, nodes)
    table = roots * ((nodes**2 + 4) ** 0.25 / nodes).astype(df.dtype)
    return stored(logit * place * _through(table, place))


@jax.jit
def converted_root(df: Array, source_df: Array, root: Array) -> Array:
    """The root under `df` at the same probability as a drawn `root` has under `source_df`."""
    df, source_df = jnp.broadcast_arrays(df, source_df)
    root, nodes = stored(root), _nodes(df)
    # At each node: the source's root, its true logit, and the other law's root at that logit.
    rough = jnp.asarray(nodes, df.dtype)
    source = rough_root(source_df[..., None], rough)
    logits = stored(rough * (1 + excess_at(of_logit, source_df, nodes)))
    ratio = _correction(excess_at(of_root, df, nodes)[..., None, :], logits**2, least=-1.1)
    found = rough_root(df[..., None], logits) * ratio
    table = found / source * jnp.sqrt(df / source_df)[..., None] - 1
    correction = _correction(stored(table), root**2 * rough_stretch(source_df, root))
    return stored(root * correction * jnp.sqrt(source_df / df))


@jax.custom_jvp
def _tabled_root(df: Array, logit: Array) -> Array:
    return drawn_root(df, logit)


@functools.partial(_tabled_root.defjvp, symbolic_zeros=True)
@broadcasting
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # Forward, the slope in df is one more polynomial; in reverse, it would be a sum for each term.
    df, logit = primals
    root, by_df = jax.jvp(lambda df: drawn_root(df, logit), (df,), (jnp.ones_like(df),))
    change = jnp.zeros_like(root) if isinstance(tangents[0], SymbolicZero) else by_df * tangents[0]
    if not isinstance(tangents[1], SymbolicZero):
        change += root_slope(df, root) * tangents[1]
    return root, change


def _beyond(df: Array, logit: Array) -> Array:
    return (jnp.abs(logit) > REACH) | (df < 1)


def near_root(df: Array, logit: Array) -> Array:
    """`root_from_logit` from the table alone, and NaN beyond it."""
    return jnp.where(_beyond(df, logit), jnp.nan, _tabled_root(df, logit))


@jax.jit
def shared_root(df: Array, logit: Array) -> Array:
    """`root_from_logit` for data: the table, and the search only if some point is beyond it."""
    if not pays(df, logit) or logit.dtype != jnp.float64:
        return root_from_logit(df, logit)
    beyond = _beyond(df, logit).any()

    def searched(table: Array) -> Array:
        return jnp.where(beyond, root_from_logit(df, logit), table)

    return _loops.if_any(beyond, searched, _tabled_root(df, logit))
