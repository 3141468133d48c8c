"""Random draws as whole-array operations, from a key or from a `Supply` of given values."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtail.special import _loops
from jtail.special._elementary import horner, log, log1p, log_eps, log_softplus
from jtail.special._normal import normal_cdf
from jtail.special._store import stacked, stored
from jtail.special._supply import Source, Supply, key_of, split

Shape = tuple[int, ...]


def _given(key: Source, shape: Shape) -> Array | None:
    return key.take(shape) if isinstance(key, Supply) else None


def uniform(key: Source, shape: Shape, dtype: Any) -> Array:
    """Uniform on a grid that is symmetric about 1/2, and holds neither 0 nor 1."""
    edge = jnp.finfo(dtype).eps / 2
    if (drivers := _given(key, shape)) is not None:
        return stored(jnp.clip(normal_cdf(drivers), edge, 1 - edge))
    return stored(jax.random.uniform(key_of(key), shape, dtype) + edge)


def exponential(key: Source, shape: Shape, dtype: Any) -> Array:
    return -log(uniform(key, shape, dtype))


def normal(key: Source, shape: Shape, dtype: Any) -> Array:
    drivers = _given(key, shape)
    return _box_muller(key_of(key), shape, dtype) if drivers is None else drivers


@partial(jax.jit, static_argnums=(1, 2))
def _box_muller(key: Array, shape: Shape, dtype: Any) -> Array:
    """Box and Muller's pairs, with polynomials in place of XLA's scalar sine and cosine."""
    count = math.prod(shape)
    size, angle = uniform(key, (2, (count + 1) // 2), dtype)
    radius, half = jnp.sqrt(-2 * log(size)), math.pi * (angle - 0.5)
    sine = stored(
        half * horner([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)], half * half)
    )
    cosine = horner([(-1) ** k / math.factorial(2 * k) for k in range(11)], half * half)
    both = [2 * radius * sine * cosine, radius * (1 - 2 * sine * sine)]
    return stacked(both).ravel()[:count].reshape(shape)


def log_gamma(source: Source, concentration: Array, shape: Shape) -> Array:
    """The log of a gamma draw, by Marsaglia and Tsang's rejection. Not differentiable."""
    dtype = concentration.dtype
    source, boost_key = split(source)
    first, key = _given(source, shape), key_of(source)
    # Draw with the shape raised by one, where over 95% are accepted, and lower it afterwards.
    d = concentration + 2 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, kept = state
        normal_key, test_key = jax.random.split(jax.random.fold_in(key, count))
        z = normal(normal_key, shape, dtype)
        z = z if first is None else jnp.where(count == 0, first, z)
        step = z / jnp.sqrt(9 * d)
        log_cube = 3 * log1p(step)
        margin = z * z / 2 + d * (log_cube - step * (3 + step * (3 + step)))
        accept = jnp.isnan(kept) & (-exponential(test_key, shape, dtype) < margin)
        return count + 1, jnp.where(accept, log_cube, kept)

    start = (jnp.uint32(0), jnp.full(shape, jnp.nan, dtype))
    kept = _loops.while_loop(
        lambda state: jnp.isnan(state[1]).any() & (state[0] < 50), attempt, start
    )
    return log(d) + kept[1] - exponential(boost_key, shape, dtype) / concentration


def log_geometric(key: Source, logit: Array, shape: Shape) -> Array:
    """The log of the number of trials to a first success, whose chance has the given logit."""
    waiting = log(exponential(key, shape, logit.dtype)) - log_softplus(logit)
    far = waiting > -log_eps(waiting)
    return jnp.where(far, waiting, log1p(jnp.floor(jnp.exp(waiting))))


def log_stable(key: Source, index: Array, shape: Shape) -> Array:
    """The log of a draw with Laplace transform exp(-t^index), by Kanter's formula."""
    angle_key, size_key = split(key)
    u = uniform(angle_key, shape, index.dtype)
    rest = jnp.maximum(1 - index, jnp.finfo(index.dtype).tiny ** 0.5)

    def log_sine(turns: Array) -> Array:
        return log(jnp.sin(math.pi * jnp.minimum(turns, 1 - turns)))

    tail = rest * (log_sine(rest * u) - log(exponential(size_key, shape, index.dtype)))
    return log_sine(index * u) + (tail - log_sine(u)) / index
