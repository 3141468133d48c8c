"""The recursion h[t] = rate h[t - 1] + input[t]."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.special import _loops

_BLOCK = 32


def _sweep(inputs: Array, log_rate: Array) -> Array:
    """Within a block it is a matrix product; the blocks' ends obey the same recursion."""
    size = min(len(inputs), _BLOCK)
    lags = np.arange(size) - np.arange(size)[:, None]
    powers = jnp.where(lags >= 0, jnp.exp(np.maximum(lags, 0).astype(inputs.dtype) * log_rate), 0)
    blocks = jnp.matmul(
        jnp.pad(inputs, (0, -len(inputs) % size)).reshape(-1, size), powers, precision="highest"
    )
    if len(blocks) > 1:
        carried = jnp.pad(_sweep(blocks[:-1, -1], size * log_rate), (1, 0))
        blocks += carried[:, None] * (powers[:1] * jnp.exp(log_rate))
    return blocks.ravel()[: len(inputs)]


def accumulate(inputs: Array, rate: Array) -> Array:
    """h, from h[0] = inputs[0], with no loop. Derivatives run the same recursion backward."""
    log_rate = jnp.log(jnp.maximum(lax.stop_gradient(rate), jnp.finfo(rate.dtype).tiny))
    return lax.custom_linear_solve(
        lambda h: h - rate * jnp.pad(h[:-1], (1, 0)),
        inputs,
        lambda _, inputs: _sweep(inputs, log_rate),
        lambda _, inputs: _sweep(inputs[::-1], log_rate)[::-1],
    )


def discounted(first: Any, inputs: Any, rate: Array) -> tuple[Any, Any]:
    """The same by a loop, for pytrees: the last h, and that before each input.

    With nothing else in it, the loop and its derivative run at the speed of the processor.
    """

    def step(h: Any, values: Any) -> tuple[Any, Any]:
        return jax.tree.map(lambda own, value: value + rate * own, h, values), h

    return _loops.scan(step, first, inputs)


def backcast(squares: Array, weights: Array) -> Array:
    """A variance to start from: the first 75 squares that have weight, fading by 0.94 a day."""
    fading = 0.94 ** np.arange(min(75, len(squares)), dtype=squares.dtype)
    fading = jnp.where(weights[: len(fading)] > 0, fading, 0)
    return (fading * squares[: len(fading)]).sum() / fading.sum()
