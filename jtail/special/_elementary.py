"""Logarithms and exponentials that keep their relative accuracy, and their derivatives'."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.special._derivatives import with_slope
from jtail.special._store import stored

LOG2 = math.log(2.0)
_EXPREL = [1 / math.factorial(k + 1) for k in range(13)]  # enough up to log(2) / 2
_MANY = 512  # values in an array, from which our own log and expm1 repay their compiling
_LOG2_PARTS = 0.6931471803691238, 1.9082149292705877e-10  # k times the first is exact


def floats(*values: Any) -> tuple[Array, ...]:
    """Convert to JAX arrays of one floating type; Python numbers follow the arrays."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    dtype = jnp.promote_types(dtype, jnp.float32)
    return tuple(lax.convert_element_type(array, dtype) for array in arrays)


def log_eps(x: Array) -> float:
    """Below this, exp() vanishes beside 1 in the precision of `x`."""
    return math.log(jnp.finfo(x.dtype).eps) - 1


def log_large(x: Array) -> float:
    """Up to this, exp() can be squared in the precision of `x`."""
    return 0.45 * math.log(jnp.finfo(x.dtype).max)


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """A polynomial, lowest power first."""
    if len(coefficients) > 7:
        # Even and odd powers apart: one long chain would leave the processor waiting on each step.
        square = x * x
        return horner(coefficients[::2], square) + x * horner(coefficients[1::2], square)
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def magnitude(x: Array) -> Array:
    """|x|, with the derivatives of the branch that `x < 0` selects."""
    return jnp.where(x < 0, -x, x)


def _is_plain(x: Array) -> bool:
    """Whether XLA's own functions serve. Ours compile slowly, and pay only on many float64s."""
    return x.dtype != jnp.float64 or x.size < _MANY


def _atanh_ratio(square: Array) -> Array:
    """atanh(s) / s from s^2, for |s| up to 0.172."""
    return horner([1 / (2 * k + 1) for k in range(10)], square)


def _log(x: Array, x_minus_one: Array) -> Array:
    """log(x), from whichever of the two arguments is more accurate."""
    if _is_plain(x):
        # Further from zero, XLA's log1p loses up to two digits.
        return jnp.where(jnp.abs(x_minus_one) < 0.25, jnp.log1p(x_minus_one), jnp.log(x))
    # XLA calls scalar libm for a float64 log, three times slower than these vector operations.
    # A subnormal number, which a GPU keeps, has no exponent to read until it is scaled up.
    subnormal = x < 2.0**-1022
    bits = lax.bitcast_convert_type(jnp.where(subnormal, x * 2.0**64, x), jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the constant is sqrt(1/2)
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    exponent = jnp.where(subnormal, exponent - 64, exponent)
    f = jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    s = f / (2 + f)
    value = 2 * s * _atanh_ratio(s * s) + LOG2 * exponent.astype(jnp.int32).astype(x.dtype)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def _exponentials(x: Array) -> tuple[Array, Array]:
    """expm1(x) and exp(x). Ours take less time together than XLA's exp alone."""
    if _is_plain(x):
        return jnp.expm1(x), jnp.exp(x)
    # With x = k log 2 + r, exp(x) is 2^k (1 + expm1(r)), and k goes straight into a float's bits.
    held = jnp.clip(x, -709.0, 710.0)
    k = jnp.minimum(jnp.floor(held * (1 / LOG2) + 0.5), 1023)
    r = held - k * _LOG2_PARTS[0] - k * _LOG2_PARTS[1]
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    power, rest = lax.bitcast_convert_type(bits, jnp.float64), r * horner(_EXPREL, r)
    return (power - 1) + power * rest, power * (1 + rest)


@with_slope(lambda dx, _, x: dx / x)
def log(x: Array) -> Array:
    return _log(x, x - 1)


@with_slope(lambda dx, _, x: dx / (1 + x))
def log1p(x: Array) -> Array:
    return _log(1 + x, x)


@with_slope(lambda dx, _, x: dx * jnp.exp(x))
def expm1(x: Array) -> Array:
    """JAX's own derivative is expm1(x) + 1, which is zero below -37."""
    return _exponentials(x)[0]


@with_slope(lambda dx, value, _: dx * (value + 1))
def expm1_of_positive(x: Array) -> Array:
    """Above zero, the slope needs no second exponential."""
    return _exponentials(x)[0]


@with_slope(lambda dx, _, x: dx * (jnp.exp(x) / expm1(x)))
def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    less_one, whole = _exponentials(x)
    return _log(-less_one, -whole)


@with_slope(lambda dx, value, x: dx * (value * sigmoid(-x)))
def sigmoid(x: Array) -> Array:
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x < 0, small, 1) / (1 + small)


@with_slope(lambda dx, _, x: dx * sigmoid(x))
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


def logaddexp(x: Array, y: Array) -> Array:
    """log(exp(x) + exp(y)), where at least one is finite."""
    # One test serves both terms. At a tie, a fused x - y can round to either sign.
    second = x < y
    return jnp.where(second, y, x) + softplus(jnp.where(second, x - y, y - x))


def logsumexp(x: Array, axis: int) -> Array:
    """log(sum(exp(x))) along an axis, where at least one term is finite."""
    if x.shape[axis] == 2:
        return logaddexp(*jnp.unstack(x, axis=axis))
    top = lax.stop_gradient(x.max(axis, keepdims=True))
    return top.squeeze(axis) + log(jnp.exp(x - top).sum(axis))


def log_mixture(x: Array, weight: Array, y: Array) -> Array:
    """log(exp(x) + weight exp(y)), with the right derivatives at weight = 0."""
    top = lax.stop_gradient(jnp.maximum(x, y + log(weight)))
    return top + log(jnp.exp(x - top) + weight * jnp.exp(jnp.minimum(y - top, log_large(x))))


def log_polynomial(log_coefficients: Any, x: Array) -> Array:
    """The log of a polynomial with huge positive coefficients, smooth through x = 0."""
    powers = jnp.arange(len(log_coefficients), dtype=x.dtype)
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).tiny ** 0.25))
    terms = jnp.asarray(log_coefficients, x.dtype) + powers * log(unit)[..., None]
    top = lax.stop_gradient(terms.max(-1))
    return top + log(horner(jnp.unstack(jnp.exp(terms - top[..., None]), axis=-1), x / unit))


@jax.jit
def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x)))."""
    far = x < log_eps(x)
    return jnp.where(far, x, log(softplus(jnp.where(far, 0, x))))


@jax.jit
def inverse_log_softplus(x: Array) -> Array:
    """log(exp(exp(x)) - 1)."""
    far = x < log_eps(x)
    y = jnp.exp(jnp.where(far, 0, x))
    return jnp.where(far, x, y + log1mexp(-y))


@jax.jit
def exprel(x: Array) -> Array:
    """expm1(x) / x, smooth through zero."""
    near = jnp.abs(x) < 0.25
    series = horner(_EXPREL, jnp.where(near, x, 0))
    x = jnp.where(near, 1, x)
    return jnp.where(near, series, (jnp.exp(x) - 1) / x)


@jax.jit
def log_exprel(x: Array) -> Array:
    """log(expm1(x) / x), smooth through zero and free of overflow."""
    return jnp.where(x < 0, 0, x) + log(exprel(-magnitude(x)))


@jax.jit
def log1p_ratio(x: Array) -> Array:
    """log1p(x) / x, smooth through zero."""
    near = jnp.abs(x) < 0.25
    small = jnp.where(near, x, 0)
    inverse = 1 / (2 + small)
    x = jnp.where(near, 1, x)
    return jnp.where(near, 2 * inverse * _atanh_ratio((small * inverse) ** 2), log1p(x) / x)


def log1p_over(top: Array, log_x: Array) -> tuple[Array, Array]:
    """x, and log(1 + top / x), for a `top` that is 0 or at least the precision's epsilon."""
    floored = jnp.maximum(log_x, -log_large(log_x))  # which is lost beside any such `top` but 0
    x = stored(jnp.exp(floored))
    return x, log(x + top) - jnp.where(top > 0, log_x, floored)


@with_slope(lambda dp, _, p: dp / (p * (1 - p)))
def logit_of(p: Array) -> Array:
    """log(p / (1 - p)), with its relative accuracy kept around p = 1/2."""
    return _log(p / (1 - p), (2 * p - 1) / (1 - p))
