"""Fixed quadrature rules that JAX can differentiate, vectorised over many integrals."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.special import _loops
from jtail.special._elementary import log, log_eps
from jtail.special._tails import Tails


def unit_rule(dtype: Any, density: int = 12) -> tuple[Tails, Array]:
    """Tanh-sinh nodes and weights on (0, 1), for integrands that are rough at the ends."""
    t = np.arange(-3.25 * density, 3.25 * density + 1) / density
    logit = np.pi * np.sinh(t)
    lower, upper = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
    weights = np.pi * np.cosh(t) * np.exp(lower + upper) / density
    nodes = Tails(jnp.asarray(lower, dtype), jnp.asarray(upper, dtype), jnp.asarray(logit, dtype))
    return nodes, jnp.asarray(weights, dtype)


def weighted_sum(function: Callable[[Any], Array], nodes: Any, weights: Array) -> Array:
    """Sum weight x function(node) one node at a time, so that memory stays that of one value."""
    like = jax.eval_shape(function, jax.tree.map(lambda array: array[0], nodes))

    def add(total: Array, pair: tuple[Any, Array]) -> tuple[Array, None]:
        return total + pair[1] * function(pair[0]), None

    return _loops.scan(add, jnp.zeros(like.shape, like.dtype), (nodes, weights))[0]


def leading(values: Any, like: Array) -> Array:
    """A vector as the first axis of an array that broadcasts against `like`."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


class Peak(NamedTuple):
    """Where a function with one peak is worth integrating. It carries no derivatives."""

    low: Array
    mode: Array
    high: Array
    log_height: Array


def find_peak(log_f: Callable[[Array], Array], low: Array, high: Array, rounds: int = 6) -> Peak:
    """Zoom a grid in on a single peak; each round narrows the window up to eightfold."""
    grid = leading(np.linspace(0, 1, 17), low)

    def zoom(peak: Peak) -> Peak:
        cell = (peak.high - peak.low) / 16
        points = peak.low + (peak.high - peak.low) * grid
        values = lax.stop_gradient(log_f(points))
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        top = values.max(0)
        live = values >= top + log_eps(top)
        return Peak(
            jnp.maximum(peak.low, jnp.where(live, points, jnp.inf).min(0) - cell),
            jnp.where(values == top, points, -jnp.inf).max(0),
            jnp.minimum(peak.high, jnp.where(live, points, -jnp.inf).max(0) + cell),
            top,
        )

    low, high = lax.stop_gradient((low, high))
    return _loops.repeat(zoom, Peak(low, low, high, low), rounds)


@cache
def legendre(count: int) -> tuple[Any, Any]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def log_integral(
    log_f: Callable[[Array], Array], low: Array, high: Array, count: int = 64
) -> Array:
    """The log of the integral of exp(log_f), which has one peak, between limits of full shape."""
    peak = find_peak(log_f, low, high)
    # A limit that cuts into the peak carries its derivative; any other is irrelevant.
    slack = 1e-3 * (peak.high - peak.low)
    first = jnp.where(peak.low <= low + slack, low, peak.low)
    last = jnp.where(peak.high >= high - slack, high, peak.high)
    split = jnp.clip(peak.mode, peak.low + slack, peak.high - slack)
    starts, widths = jnp.stack([first, split]), jnp.stack([split - first, last - split])
    nodes, weights = (jnp.asarray(array, low.dtype) for array in legendre(count))

    def heights(node: Array) -> Array:
        return jnp.exp(jnp.minimum(log_f(starts + widths * node) - peak.log_height, 30))

    return peak.log_height + log((widths * weighted_sum(heights, nodes, weights)).sum(0))


class Cube(NamedTuple):
    """A randomised quasi-Monte Carlo rule; its independent replicates give the error."""

    key: Array
    points: int = 2**15
    replicates: int = 16

    def sobol(self, dim: int, dtype: Any) -> Array:
        """[dim, replicate, point]: Sobol' points, each replicate with its own digital shift."""
        from scipy.stats import qmc

        order = max(1, (self.points // self.replicates - 1).bit_length())
        net = (qmc.Sobol(dim, rng=0).random_base2(order).T * 2**23).astype(np.uint32)
        shift = jax.random.bits(self.key, (dim, self.replicates, 1), jnp.uint32) >> 9
        return ((net[:, None] ^ shift).astype(dtype) + 0.5) / 2**23
