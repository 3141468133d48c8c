"""The standard normal law on the log scale, where JAX's own functions run out of digits."""

import itertools
import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy import special as scipy_special

from jtail.special._derivatives import with_slope
from jtail.special._elementary import expm1, horner, log, magnitude, sigmoid
from jtail.special._polynomial import interpolate
from jtail.special._store import stored

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

# The quantile is a polynomial in (w + 4)^(-1/4) between these values of w = -log(4 p (1 - p)).
_KNOTS = (0.0, 5.0, 40.0, 5e4, 1e17)


@cache
def _erfcx_coefficients(derivative: int) -> list[float]:
    powers = interpolate(lambda t: scipy_special.erfcx(3 * (1 + t) / (1 - t)) * 6 / (1 - t), 22)
    return [float(power) for power in np.polynomial.polynomial.polyder(powers, derivative)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _erfcx_polynomial(derivative: int, t: Array) -> Array:
    return horner(_erfcx_coefficients(derivative), t)


@_erfcx_polynomial.defjvp
def _(derivative: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    slope = _erfcx_polynomial(derivative + 1, *primals)
    return _erfcx_polynomial(derivative, *primals), slope * tangents[0]


@jax.jit
def erfcx(x: Array) -> Array:
    """exp(x^2) erfc(x) for x >= 0."""
    inverse = 1 / (x + 3)
    return inverse * _erfcx_polynomial(0, 1 - 6 * inverse)


def _mills_ratio(x: Array) -> Array:
    return math.sqrt(math.pi / 2) * erfcx(magnitude(x) * math.sqrt(0.5))


@jax.jit
def normal_logit(x: Array) -> Array:
    """log(F / (1 - F)) at x."""
    size = magnitude(x)
    twice_tail = erfcx(size * math.sqrt(0.5))
    half_square = x * x / 2
    odds = (2 - twice_tail * jnp.exp(-half_square)) / twice_tail
    return jnp.where(x < 0, -1, 1) * (half_square + log(odds))


def normal_cdf(x: Array) -> Array:
    """The cdf, which keeps its relative accuracy in the lower tail."""
    tail = erfcx(magnitude(x) * math.sqrt(0.5)) * jnp.exp(-x * x / 2) / 2
    return jnp.where(x < 0, tail, 1 - tail)


def _quantile_shape(t: NDArray[np.float64]) -> NDArray[np.float64]:
    """|z| / (|2p - 1| sqrt(w + 4)), a slowly varying function of t = (w + 4)^(-1/4)."""
    w = t**-4 - 4
    mass = np.sqrt(-np.expm1(-w))
    log_tail = -w - np.log(2 * (1 + mass))
    z = -scipy_special.ndtri_exp(log_tail)
    # A Newton step, since SciPy's inverse has only 12 digits in the far tail.
    mills = np.sqrt(np.pi / 2) * scipy_special.erfcx(z / np.sqrt(2))
    z += (scipy_special.log_ndtr(-z) - log_tail) * mills
    z = np.where(mass < 0.5, np.sqrt(2) * scipy_special.erfinv(mass), z)
    return z / mass * t**2


@cache
def _quantile_pieces(knots: tuple[float, ...] = _KNOTS, terms: int = 22) -> list[list[float]]:
    """For each piece: its midpoint, its inverse half-width, then its coefficients."""
    edges = [(knot + 4) ** -0.25 for knot in knots]
    pieces = []
    for high, low in itertools.pairwise(edges):
        mid, half = (high + low) / 2, (high - low) / 2
        powers = interpolate(lambda t: _quantile_shape(mid + half * t), terms)  # noqa: B023
        pieces.append([mid, 1 / half, *powers])
    return pieces


@with_slope(lambda dl, x, logit: dl * (_mills_ratio(x) * sigmoid(magnitude(logit))))
def normal_from_logit(logit: Array) -> Array:
    """The x at which log(F / (1 - F)) takes the given value."""
    size = jnp.abs(logit)
    # Written without tanh and rsqrt, either of which stops XLA from vectorising in float64.
    drop = stored(jnp.expm1(-size))
    w = stored(size + 2 * log(1 + drop / 2))
    root = jnp.sqrt(w + 4)
    beyond = [w > knot for knot in _KNOTS[1:-1]]

    def choose(first: float, *others: float) -> Array:
        value = jnp.asarray(first, logit.dtype)
        for condition, other in zip(beyond, others, strict=True):
            value = jnp.where(condition, other, value)
        return value

    mid, stretch, *powers = map(choose, *_quantile_pieces())
    shape = horner(powers, (jnp.sqrt(root / (w + 4)) - mid) * stretch)
    return stored(jnp.sign(logit) * -drop / (2 + drop) * root * shape)


def drawn_normal(lower: Array, upper: Array) -> Array:
    """The quantile from log u and log(1 - u), for random draws: u and 1 - u are above 1e-19."""
    return normal_within_reach(lower + upper, 2 * expm1(lower) + 1)


def normal_within_reach(log_product: Array, gap: Array, terms: int = 32) -> Array:
    """`drawn_normal` from log(u (1 - u)) and from 2u - 1, by a polynomial of so many terms."""
    [(mid, stretch, *powers)] = _quantile_pieces((0.0, 44.0), terms)
    square = stored(4 - math.log(4) - log_product)
    root = jnp.sqrt(square)
    t = jnp.maximum((jnp.sqrt(root / square) - mid) * stretch, -1)
    return stored(gap * root * horner(powers, t))
