"""Rules of differentiation that JAX cannot lose.

`jax.custom_jvp` is not enough. When JAX takes a gradient through a `scan` or a `lax.map`, ours or
a user's, it replaces each such function in the loop by its body. A second derivative then follows
the body, which is wrong in silence if that works on bits, has a kink, or is a search. A primitive
is never replaced. So keep `jax.custom_jvp` for speed alone, on bodies whose own derivatives are
right, and use these two helpers for the rest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jtail._batches import broadcasting

Unary = Callable[[Array], Array]
StandIn = Callable[[Array, Any, Any], Array]


def with_slope(change: Callable[[Array, Array, Array], Array]) -> Callable[[Unary], Unary]:
    """Decorate an elementwise function, whose value moves by change(dx, value, x)."""

    def decorate(function: Unary) -> Unary:
        primitive = Primitive(f"jtail_{function.__name__}")
        traced_once = jax.jit(function, inline=True)  # for each shape, and not for each program
        primitive.def_impl(traced_once)
        primitive.def_abstract_eval(lambda x: x.update(weak_type=False))
        ad.defjvp2(primitive, change)
        batching.defvectorized(primitive)
        mlir.register_lowering(primitive, mlir.lower_fun(traced_once, multiple_results=False))
        return primitive.bind

    return decorate


def value_and_slope(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """The value and the derivative of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def moving_as(stand_in: StandIn, value: Array, inputs: Any) -> Array:
    """`value`, with the derivatives that stand_in(value, inputs, moved) has in `moved`.

    They are taken where `moved` equals `inputs`, which is a pytree. The stand-in runs only when a
    derivative is wanted, and must reach all traced values through its arguments. Compute `value`
    from `lax.stop_gradient(inputs)`.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @broadcasting
    def flat(value: Array, fixed: list[Array], moved: list[Array]) -> Array:
        found = stand_in(value, *(jax.tree.unflatten(structure, part) for part in (fixed, moved)))
        return found * jnp.ones_like(value)

    return _moving.bind(lax.stop_gradient(value), *leaves, stand_in=flat)


def opened(function: Unary, like: Array) -> tuple[Callable[[Any, Array], Array], Any]:
    """function(x) as (pure, captured), where pure(captured, x) has no hidden inputs."""
    closed = jax.make_jaxpr(function)(like)
    program = closed.jaxpr
    return lambda captured, x: jax.core.eval_jaxpr(program, captured, x)[0], list(closed.consts)


def _differentiate(primals: Any, tangents: Any, *, stand_in: StandIn) -> tuple[Array, Any]:
    value, fixed = _moving.bind(*primals, stand_in=stand_in), list(primals[1:])
    changes = {j: change for j, change in enumerate(tangents[1:]) if type(change) is not ad.Zero}

    def of(moved: dict[int, Array]) -> Array:
        return stand_in(value, fixed, [moved.get(j, leaf) for j, leaf in enumerate(fixed)])

    return value, jax.jvp(of, ({j: fixed[j] for j in changes},), (changes,))[1]


def _batch(args: Any, axes: Any, *, stand_in: StandIn) -> tuple[Array, int]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    value, own = batching.bdim_at_front(args[0], axes[0], size), list(axes[1:])
    return _moving.bind(value, *args[1:], stand_in=jax.vmap(stand_in, (0, own, own))), 0


_moving = Primitive("jtail_moving_as")
_moving.def_impl(lambda value, *_, stand_in: value)
_moving.def_abstract_eval(lambda value, *_, stand_in: value)
ad.primitive_jvps[_moving] = _differentiate
batching.primitive_batchers[_moving] = _batch
mlir.register_lowering(_moving, lambda _, value, *inputs, stand_in: [value])
