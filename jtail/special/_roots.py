"""The root finder."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.special import _loops
from jtail.special._derivatives import moving_as, opened


class _Bracket(NamedTuple):
    steps: Array
    x: Array
    low: Array
    high: Array
    last_step: Array
    earlier_step: Array
    done: Array


def find_root(
    function: Callable[[Array], Array],
    start: Array,
    low: Array | float,
    high: Array | float,
    tolerance: float = 0,
) -> Array:
    """Solve function(x) = 0 for an increasing, elementwise function, within finite bounds.

    `start` has the answer's shape. Newton steps are guarded by bisection on the asinh scale, so
    the bounds may be very wide. Derivatives come from the implicit function theorem. The search
    runs to full precision, or to a step of `tolerance`.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    start, low, high = (
        lax.stop_gradient(jnp.broadcast_to(value, start.shape).astype(start.dtype))
        for value in (start, low, high)
    )

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        def step(state: _Bracket) -> _Bracket:
            x = state.x
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            low = jnp.where(value < 0, x, state.low)
            high = jnp.where(value < 0, state.high, x)
            newton = x - value / slope
            size = jnp.abs(newton - x)
            trusted = (newton >= low) & (newton <= high) & (size <= state.earlier_step / 2)
            trusted &= (slope > 0) & jnp.isfinite(slope)
            wide = high - low > 1 + jnp.minimum(jnp.abs(low), jnp.abs(high))
            middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
            new = jnp.where(trusted, newton, jnp.where(wide, middle, (low + high) / 2))
            size = jnp.abs(new - x)
            done = size <= jnp.where(trusted, eps**0.75, eps) * (1 + jnp.abs(x)) + tolerance
            new = jnp.where(state.done, x, new)
            return _Bracket(
                state.steps + 1, new, low, high, size, state.last_step, state.done | done
            )

        far = jnp.full_like(start, jnp.inf)
        lost = jnp.isnan(start)  # which would hold all the others up for 200 steps
        first = _Bracket(jnp.int32(0), jnp.clip(start, low, high), low, high, far, far, lost)
        x = _loops.while_loop(lambda state: ~state.done.all() & (state.steps < 200), step, first).x
        return jnp.where(lost, jnp.nan, x)

    start = _loops.varying_as(lambda x: function(x) + low + high, start)
    miss, captured = opened(function, start)

    def change(root: Array, fixed: Any, moved: Any) -> Array:
        _, slope = jax.jvp(partial(miss, fixed), (root,), (jnp.ones_like(root),))
        return -miss(moved, root) * (1 / slope)

    return moving_as(change, solve(partial(miss, lax.stop_gradient(captured)), start), captured)
