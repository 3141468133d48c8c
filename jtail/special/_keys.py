"""Random keys whose bits come from Steele, Lea and Flood's SplitMix64.

Each word is a hash of the key and the word's position, so draws can be made in any order and on any
device. It takes two multiplications, against twenty for Philox, which JAX 0.10 also cannot compile
under `pmap` or `shard_map`. Its integers have 64 bits, so it switches that mode on for itself.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from jtail._batches import in_float64

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FOLDED, _SPLIT = np.uint64(0x243F6A8885A308D3), np.uint64(0x13198A2E03707344)  # digits of pi


def _mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _hash(key: Array, positions: Any, purpose: Any = 0) -> Array:
    state = key[0].astype(jnp.uint64) << 32 | key[1].astype(jnp.uint64)
    return _mix((state ^ purpose) + _STEP * (jnp.asarray(positions).astype(jnp.uint64) + 1))


def _as_key(word: Array) -> Array:
    shifts = np.array([32, 0], np.uint64)[(None,) * word.ndim]
    return (word[..., None] >> shifts).astype(jnp.uint32)


def _positions(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_hash(key, _positions(shape)) >> 64 - width).astype(f"uint{width}")


_SPLIT_MIX: Any = define_prng_impl(
    key_shape=(2,),
    seed=in_float64(lambda seed: _as_key(_mix(_STEP * (seed.astype(jnp.uint64) + 1)))),
    split=in_float64(lambda key, shape: _as_key(_hash(key, _positions(shape), _SPLIT))),
    fold_in=in_float64(lambda key, data: _as_key(_hash(key, data, _FOLDED))),
    random_bits=in_float64(_bits),
    name="splitmix64",
    tag="smx",
)


def key_at(seed: Any, *position: Any) -> Array:
    """The key for one place in the work."""
    key = jax.random.key(seed, impl=_SPLIT_MIX)
    for place in position:
        key = jax.random.fold_in(key, place)
    return key


def fast_key(key: Array) -> Array:
    """A SplitMix key, made from a key of any kind."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_SPLIT_MIX)
