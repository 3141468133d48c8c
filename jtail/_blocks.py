"""Densities and draws of many points, in blocks that stay in the cache of a CPU."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jtail._devices import on_cpu
from jtail._model import Model

_BLOCK = 2**17  # numbers: enough for XLA to share each step between cores


def blocks_of(model: Model, shape: tuple[int, ...]) -> tuple[int, int]:
    """How many blocks, and of how many points, keep one model's work in the cache of a CPU."""
    count = math.prod(shape) if all(isinstance(size, int) for size in shape) else 1
    blocks = count * math.prod(model.event_shape) // _BLOCK
    if blocks < 4 or model.batch_shape or not on_cpu():
        return 1, count
    blocks = next((k for k in range(blocks, 2 * blocks) if not count % k), blocks)
    return blocks, -(-count // blocks)


def at_points(
    model: Model, function: Callable[[jax.Array], jax.Array], value: jax.Array
) -> jax.Array:
    """function(value[..., variable]), a block at a time."""
    blocks, size = blocks_of(model, value.shape[:-1])
    if blocks == 1 or value.shape[-1:] != model.event_shape:
        return function(value)
    points = value.reshape(-1, value.shape[-1])
    padded = jnp.pad(points, ((0, blocks * size - len(points)), (0, 0)), constant_values=0.5)
    found = jax.lax.map(function, padded.reshape(blocks, size, -1))
    return found.ravel()[: len(points)].reshape(value.shape[:-1])


def in_blocks(
    model: Model,
    draw: Callable[[jax.Array, tuple[int, ...]], jax.Array],
    key: jax.Array,
    shape: tuple[int, ...],
) -> jax.Array:
    """draw(key, shape), which is [*shape, variable], a block at a time."""
    blocks, size = blocks_of(model, shape)
    if blocks == 1:
        return draw(key, shape + model.batch_shape)
    found = jax.lax.map(lambda key: draw(key, (size,)), jax.random.split(key, blocks))
    return found.reshape(blocks * size, -1)[: math.prod(shape)].reshape(*shape, -1)
