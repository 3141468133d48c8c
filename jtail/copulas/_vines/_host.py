"""A concrete vine at many points on a CPU: in blocks that the cores share, and in float64.

One stored program then serves any number of points, and any vine of that size and those families.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import float_type, is_traced
from jtail._batches import in_float64, parallel_map
from jtail._devices import host_is_near
from jtail._kernels import Kernel
from jtail.copulas._vines._packed import BLOCK, Packed


def _block(vine: Packed, points: Array, *, method: str) -> Array:
    if method == "log_prob":
        return vine._log_prob(points)
    return vine._transform(getattr(vine, f"_{method}"), points)


_compiled_block = Kernel(_block, "method")


def at_many(vine: Any, method: str, points: Any) -> Array:
    """A public method of the packed vine, at points[..., variable]."""
    packed = vine._packed()
    plain = is_traced((vine, points)) or packed.batch_shape or not host_is_near()
    if plain or np.shape(points)[-1:] != (vine.dim,) or not np.size(points):
        return getattr(packed, method)(points)
    rows = np.asarray(points, float).reshape(-1, vine.dim)
    packed = packed._with(numbers=np.asarray(packed.numbers, float))

    def run(first: int) -> Any:
        own = rows[first : first + BLOCK]
        block = np.pad(own, ((0, BLOCK - len(own)), (0, 0)), constant_values=0.5)
        return np.asarray(_compiled_block(packed, block, method=method))[: len(own)]

    firsts = range(0, len(rows), BLOCK)
    parts = parallel_map(run, firsts) if len(firsts) > 1 else [in_float64(run)(0)]
    found = np.concatenate(list(parts))
    shape = np.shape(points)[:-1] + found.shape[1:]
    return jnp.asarray(found.reshape(shape), float_type((vine, points)))
