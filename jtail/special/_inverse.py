"""The quantile of a law whose cdf is slow: by search, or from a table where many points share it.

The table is a polynomial through exact values. It checks its own error, and gives way to the search
where that is too large, as for a gamma shape far below 0.1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.special import _loops, _polynomial
from jtail.special._derivatives import moving_as
from jtail.special._elementary import log
from jtail.special._roots import find_root
from jtail.special._store import stored
from jtail.special._student_table import REACH

_FEWEST = 2000  # points that share their parameters, from which a table pays


class Law(NamedTuple):
    """Each function takes the law's parameters first. Points are on a log scale."""

    logit: Callable[..., Array]  # of the cdf at a point
    bracket: Callable[..., tuple[Array, Array, Array]]  # from a logit: a start, and two bounds


def _search(law: Law, parameters: Any, logit: Array, start: Array | None = None) -> Array:
    usual, low, high = law.bracket(*parameters, logit)
    start = usual if start is None else jnp.where((start > low) & (start < high), start, usual)
    # Newton's method squares the error, so a step this small is the last one needed.
    last = float(jnp.finfo(logit.dtype).eps) ** 0.5 / 4
    return find_root(lambda point: law.logit(*parameters, point) - logit, start, low, high, last)


def _tabled(law: Law, parameters: Any, logit: Array, least: Array) -> tuple[Array, Array]:
    """The points, and a bound on their error. It is a Chebyshev series in asinh(logit / 2)."""
    count, high = 64 if logit.dtype == jnp.float64 else 32, math.asinh(REACH / 2)
    low = jnp.arcsinh(jnp.clip(least, -REACH, REACH - 1) / 2)
    middle, half = (high + low) / 2, (high - low) / 2
    nodes = middle[..., None] + half[..., None] * _polynomial.nodes(count).astype(logit.dtype)
    values = _search(law, [own[..., None] for own in parameters], 2 * jnp.sinh(nodes))
    matrix = _polynomial.values_to_chebyshev(count).astype(logit.dtype)
    terms = stored(jnp.matmul(values, matrix, precision="highest"))
    size = jnp.minimum(jnp.abs(logit), REACH) / 2
    t = stored((jnp.sign(logit) * log(size + jnp.sqrt(size * size + 1)) - middle) / half)
    # Clenshaw's recurrence, for the even and the odd terms apart: two short chains run faster.
    twice = 4 * t * t - 2
    even = odd = (jnp.zeros((), t.dtype),) * 2
    for k in reversed(range(0, count, 2)):
        even = terms[..., k] + twice * even[0] - even[1], even[0]
        odd = terms[..., k + 1] + twice * odd[0] - odd[1], odd[0]
    found = even[0] - twice / 2 * even[1] + t * (odd[0] - odd[1])
    return stored(found), jnp.abs(terms[..., -4:]).sum(-1)


@partial(jax.jit, static_argnames=("law", "drawn"))
def invert(
    law: Law, parameters: tuple[Array, ...], logit: Array, drawn: bool, least: Any = -REACH
) -> Array:
    """The points at which the cdf has these logits, none of which is below `least`.

    Those that are `drawn` lie within 1e-19 of neither end, and may be off by 1e-8.
    """
    inputs = parameters, logit
    held, logit, least = lax.stop_gradient((parameters, logit, jnp.asarray(least, logit.dtype)))
    batch = jnp.broadcast_shapes(least.shape, *(own.shape for own in held))
    logit = jnp.broadcast_to(logit, jnp.broadcast_shapes(batch, logit.shape))
    if logit.size < _FEWEST * math.prod(batch):
        found = _search(law, held, logit)
    else:
        found, error = _tabled(law, held, logit, jnp.broadcast_to(least, batch))
        rough = ~(error < (1e-8 if logit.dtype == jnp.float64 else 1e-4))

        def polish(found: Array) -> Array:
            return _search(law, held, logit, found)

        found = _loops.if_any(rough, polish, found) if drawn else polish(found)

    def change(point: Array, fixed: Any, moved: Any) -> Array:  # by the implicit function theorem
        slope = jax.jvp(partial(law.logit, *fixed[0]), (point,), (jnp.ones_like(point),))[1]
        return (moved[1] - law.logit(*moved[0], point)) * (1 / slope)

    return moving_as(change, found, inputs)
