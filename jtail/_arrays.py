"""Numbers that may be NumPy's, JAX's or traced, and their precision."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_traced(value: Any) -> bool:
    """Whether any leaf of a pytree is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def fresh(value: Any) -> Any:
    """A new view of a NumPy array.

    JAX remembers by identity an array that it has rounded to float32, and then fails on the same
    array in 64-bit mode.
    """
    return value.view() if type(value) is np.ndarray else value


def as_array(value: Any) -> Any:
    """A number or an array. Concrete values stay off the device, and so keep all their digits."""
    if isinstance(value, jax.Array):
        return value
    if type(value) in (int, float):
        return float(value)
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    return fresh(array) if array.dtype.kind == "f" else array.astype(float)


def typed_key(key: Any) -> jax.Array:
    """A PRNG key in its typed form, which is never taken for a number."""
    if not hasattr(key, "dtype") or (not np.ndim(key) and _is_number(key)):
        raise TypeError(f"expected a PRNG key such as jax.random.key(0); got {key!r}")
    return jax.random.wrap_key_data(key) if _is_number(key) else key


def _is_number(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.number)


def float_type(tree: Any) -> Any:
    """The floating type that all numbers in a pytree promote to."""
    numbers = filter(_is_number, jax.tree.leaves(tree))
    return jnp.promote_types(jnp.result_type(*numbers, float), jnp.float32)


def promote(tree: T) -> T:
    """Give every number in a pytree one floating type."""
    dtype = float_type(tree)
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, dtype) if _is_number(leaf) else leaf, tree
    )


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and else NumPy: code on the host compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def without_gradient(tree: T) -> T:
    """`lax.stop_gradient` that leaves values on the host where they are."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def given(fixed: Any, estimate: Any) -> Any:
    """The fixed value of a parameter, or its estimate where it is free, which NaN marks."""
    xp = namespace(fixed, estimate)
    return xp.where(xp.isnan(fixed), estimate, fixed)


def lower_factor(matrices: Any) -> Any:
    """The Cholesky factor of each matrix; NaN for one that is not positive definite."""
    try:
        return namespace(matrices).linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return (
            np.stack(list(map(lower_factor, matrices))) if matrices.ndim > 2 else matrices * np.nan
        )


def take(tree: Any, index: Any) -> Any:
    """Index the first axis of every array in a pytree."""
    return jax.tree.map(lambda array: array[index], tree)
