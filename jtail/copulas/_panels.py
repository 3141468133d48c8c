"""Interpolation of costly functions of |logit|, for a fit that asks for them at every row.

Against log |logit| they are smooth even if the law has a cusp at its median.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

_EDGES = np.r_[-16, -12, -9, -6.5, -4.5, -3, -2, -1.25, -0.6, np.arange(15) / 4]
_NODES = chebyshev.chebpts1(12)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, 11))
_MIDDLES, _HALVES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES) / 2


def interpolated(functions: Callable[[Array], Array], size: Array) -> Array:
    """functions(size)[function, ...], in float64; NaN where the table is too short or coarse."""
    values = functions(jnp.exp(_MIDDLES + _HALVES * _NODES[:, None]))
    series = jnp.einsum("kn,fnp->kfp", _TO_SERIES, values)
    w = jnp.log(jnp.maximum(size, np.exp(_EDGES[0])))
    panel = jnp.searchsorted(_EDGES[1:-1], w, method="compare_all")
    z = ((w - jnp.asarray(_MIDDLES)[panel]) / jnp.asarray(_HALVES)[panel])[None]
    near = far = jnp.zeros_like(z)
    for term in series[:0:-1]:
        near, far = term[:, panel] + 2 * z * near - far, near
    exact = (jnp.abs(series[-2:]).max((0, 1)) < 1e-7)[panel] & (w <= _EDGES[-1])
    return jnp.where(exact[None], series[0][:, panel] + z * near - far, jnp.nan)
