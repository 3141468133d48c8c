"""JAX's loops and branches, made to work inside a user's `shard_map`.

There, a value's type says over which devices it varies, and a loop's state must keep its type. A
state that starts as a constant, such as a sum at zero, has to be marked as varying beforehand.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_as(function: Callable[[T], Any], state: T) -> T:
    """`state`, marked as varying over every axis of devices that function(state) varies over."""
    if not in_shard_map():
        return state
    axes = frozenset().union(*map(_axes, jax.tree.leaves(jax.eval_shape(function, state))))
    return jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(sorted(axes - _axes(jax.typeof(leaf)))), to="varying"),
        state,
    )


def _axes(kind: Any) -> frozenset[str]:
    return kind.manual_axis_type.varying if kind.manual_axis_type else frozenset()


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    return lax.while_loop(going, lambda state: _like(state, step(state)), varying_as(step, start))


def scan(
    step: Callable[[T, Any], tuple[T, Any]],
    start: T,
    rows: Any = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[T, Any]:
    """`lax.scan`."""

    def steady(state: T, row: Any) -> tuple[T, Any]:
        new, output = step(state, row)
        return _like(state, new), output

    def first_step(state: T) -> T:
        return step(state, jax.tree.map(lambda array: array[0], rows))[0]

    return lax.scan(steady, varying_as(first_step, start), rows, length, reverse)


def repeat(step: Callable[[T], T], start: T, times: int) -> T:
    """The state after so many steps."""
    return scan(lambda state, _: (step(state), None), start, length=times)[0]


def if_any(marked: Array, mend: Callable[[Array], Array], value: Array) -> Array:
    """mend(value) if anything is marked, and else `value`. `mend` must keep what is not marked."""
    return lax.cond(_anywhere(marked.any()), mend, lambda value: value, varying_as(mend, value))


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """Under `vmap`, whether it is set for any member; a `cond` on that still skips its branch."""
    return flag


@_anywhere.def_vmap
def _(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return _anywhere(flag.any()), False


def _like(old: T, new: T) -> T:
    return varying_as(lambda _: old, new)
