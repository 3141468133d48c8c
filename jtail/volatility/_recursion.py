"""The recursion h[t] = rate h[t - 1] + input[t]."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.special import _loops
from jtail.special._store import stored

Sweep = Callable[[Array], Array]

FADING = 0.94 ** np.arange(75)  # the weights of the first rows in the first variance
_BLOCK = 32


def _sweep(inputs: Array, log_rate: Array) -> Array:
    """The recursion, in blocks. Within a block it is one matrix product.

    The blocks' last values obey the same recursion at a smaller rate, so they are swept in turn.
    """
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


def _lagged(h: Array) -> Array:
    """h one row later, with zero in the first row."""
    return jnp.pad(h[:-1], [(1, 0), *[(0, 0)] * (h.ndim - 1)])


def _solved(inputs: Array, rate: Array, forward: Sweep, backward: Sweep) -> Array:
    """h, as the solution of a linear system. Derivatives then need only the two sweeps."""
    return lax.custom_linear_solve(
        lambda h: h - rate * _lagged(h),
        inputs,
        lambda _, inputs: forward(inputs),
        lambda _, inputs: backward(inputs),
    )


def accumulate(inputs: Array, rate: Array) -> Array:
    """h, from h[0] = inputs[0], with no loop. Derivatives run the same recursion backward."""
    log_rate = jnp.log(jnp.maximum(lax.stop_gradient(rate), jnp.finfo(rate.dtype).tiny))
    sweep = partial(_sweep, log_rate=log_rate)
    return _solved(inputs, rate, sweep, lambda inputs: sweep(inputs[::-1])[::-1])


def discounted(first: Array, inputs: Array, rate: Array) -> tuple[Array, Array]:
    """The recursion as a loop, from h = `first`: the last h, and the h before each input.

    With nothing else in it, the loop and its derivative run at the speed of the processor.
    """
    return _loops.scan(lambda h, value: (value + rate * h, h), first, inputs)


def discounted_columns(inputs: Array, rate: Array) -> Array:
    """For inputs[row, column], the h before each row, starting from zero.

    JAX's own derivative of a loop over several columns takes a CPU up to three times the work of
    this one, which runs the loop backward.
    """
    held = lax.stop_gradient(rate)

    def step(h: Array, row: Array) -> tuple[Array, Array]:
        h = row + held * h
        return h, h

    def loop(inputs: Array, reverse: bool = False) -> Array:
        return lax.scan(step, jnp.zeros_like(inputs[0]), stored(inputs), reverse=reverse)[1]

    return _solved(_lagged(inputs), rate, loop, partial(loop, reverse=True))


def backcast(squares: Array, weights: Array) -> Array:
    """A variance to start from: the first 75 squares that have weight, fading by 0.94 a day."""
    fading = jnp.where(weights[: len(FADING)] > 0, FADING[: len(squares)].astype(squares.dtype), 0)
    return (fading * squares[: len(fading)]).sum() / fading.sum()
