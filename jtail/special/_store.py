"""`stored(x)` is x, computed once and kept in memory.

XLA on a CPU copies a cheap expression into every loop that reads it. It counts a random number
generator, a polynomial and a table of constants as cheap, and it cannot vectorise a loop into which
it has copied a concatenation. It also drops `optimization_barrier` before it decides. It never
merges across a `while`, so one that runs no steps serves as the barrier. It copies x only
if x is used elsewhere too.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jtail.special import _loops

_stored = Primitive("jtail_stored")


def stored(x: Array) -> Array:
    return _stored.bind(x)


def _barrier(x: Array) -> Array:
    # The step never runs, but it must change x. Otherwise XLA keeps x and the result in one buffer,
    # and a later loop that reads both may write there: x - stored(x)[0] then comes out wrong.
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0], ~state[1] if x.dtype == bool else -state[1]

    start = (lax.optimization_barrier(jnp.bool_(False)), x)
    return _loops.while_loop(lambda state: state[0], step, start)[1]


_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_barrier, multiple_results=False), platform="cpu")


def stacked(rows: Sequence[Array]) -> Array:
    """`jnp.stack` of rows that broadcast, kept out of the loops on both sides of it."""
    return stored(jnp.stack(jnp.broadcast_arrays(*map(stored, rows))))


def across(combine: Any, x: Array) -> Array:
    """A reduction over the first axis, by a ufunc. XLA's own is slow where that axis is short."""
    return functools.reduce(combine, jnp.unstack(x)) if len(x) <= 16 else combine.reduce(x)


def total(x: Array) -> Array:
    return across(jnp.add, stored(x))
