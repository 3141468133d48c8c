"""Truncated power series, as arrays [power, ...], for derivatives of high order.

Nesting `jvp` triples a program with each order. Arithmetic on series keeps it one size, so only the
innermost function has to be nested.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.special import _loops
from jtail.special._quadrature import leading
from jtail.special._store import stacked


def expanded(function: Callable[[Array], Array], x: Array, order: int) -> Array:
    """The series of an elementwise function about x, up to this power."""

    def derivatives(x: Array, order: int) -> tuple[Array, list[Array]]:
        """The derivative of this order, and those below it."""
        if order == 0:
            return function(x), []
        last, slope, lower = jax.jvp(
            lambda x: derivatives(x, order - 1), (x,), (jnp.ones_like(x),), has_aux=True
        )
        return slope, [*lower, last]

    top, lower = derivatives(x, order)
    return stacked([term / math.factorial(k) for k, term in enumerate([*lower, top])])


def differentiated(series: Array) -> Array:
    """The derivative's series. It keeps the length, so its unknown last term is given as zero."""
    return jnp.roll(series * leading(np.arange(len(series)), series[0]), -1, 0)


def product(first: Array, second: Array) -> Array:
    """A term depends on no later one, so that errors in the last terms stay there."""
    size = len(first)
    gaps = np.subtract.outer(np.arange(size), np.arange(size))
    padded = jnp.concatenate([first, jnp.zeros_like(first)])
    return (padded[gaps] * second[None]).sum(1)


def reciprocal(series: Array) -> Array:
    """One over a series whose first term is 1. Each step makes one more term right."""
    one = jnp.zeros_like(series).at[0].set(1)
    return _loops.repeat(lambda found: one - product(series - one, found), one, len(series) - 1)
