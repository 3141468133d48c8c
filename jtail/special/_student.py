"""Student's t law, exact for any degrees of freedom and any depth of the tail.

The work is done between two scales that cannot overflow: the *logit* log(F / (1 - F)), and the
*root* r = sign(x) sqrt(s), where s = log(1 + x^2 / df).

With a = df / 2, twice the tail is the incomplete beta function I(exp(-s); a, 1/2). A recurrence
raises a by `_SHIFT`, and what is left has a short expansion around the normal tail, from

    I = c(a) int_s^inf exp(-(a - 1/4) w) w^(-1/2) (sinh(w / 2) / (w / 2))^(-1/2) dw,

where c(a) = 1 / B(a, 1/2). One formula with no loop serves every df, and JAX differentiates it.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jtail._batches import broadcasting
from jtail.special import _loops
from jtail.special._derivatives import moving_as
from jtail.special._elementary import (
    expm1,
    expm1_of_positive,
    exprel,
    floats,
    horner,
    log1p,
    log_large,
    logit_of,
    magnitude,
    sigmoid,
)
from jtail.special._normal import erfcx
from jtail.special._store import stored

_SHIFT = 10
_RATE = _SHIFT - 0.25
_DEGREE = 12
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@cache
def _expansion() -> NDArray[np.float64]:
    """[j, m]: the factor of (a + _SHIFT - 1/4)^-j in the remainder's coefficient of order m."""
    count = _DEGREE // 2 + 1
    sinh = [Fraction(1, 4**n * math.factorial(2 * n + 1)) for n in range(count)]
    power = [Fraction(1)]  # of that series to the -1/2, by Miller's recurrence
    for n in range(1, count):
        terms = ((Fraction(k, 2) - n) * sinh[k] * power[n - k] for k in range(1, n + 1))
        power.append(sum(terms, Fraction(0)) / n)
    table = np.zeros((_DEGREE + 1, _DEGREE + 1))
    for n, coefficient in enumerate(power):
        for m in range(2 * n + 1):
            table[2 * n - m, m] = float(coefficient) * math.gamma(2 * n + 0.5) / math.gamma(m + 0.5)
    return table


@jax.jit
def _constants(df: Array) -> Array:
    """[..., term]: the recurrence's `_SHIFT` weights, then the remainder's polynomial.

    It is one elementwise formula, since XLA takes a while to compile each reduction or stack.
    """
    inverse = stored(1 / (df / 2 + _RATE))[..., None]
    table, terms = _expansion().astype(df.dtype), np.arange(_SHIFT + _DEGREE)
    # Weight k is the product of (a + j) over j > k, over that of (a + j + 1/2) over j >= k.
    above, below = 1.0, 1.0
    for j in range(_SHIFT):
        above *= 1 - ((_RATE - j) * (terms < j)).astype(df.dtype) * inverse
        below *= 1 - ((_RATE - j - 0.5) * (terms <= j)).astype(df.dtype) * inverse
    ones = np.eye(len(table), 1, dtype=df.dtype).repeat(_SHIFT, 1)
    top = horner(list(np.c_[ones, table[:, 1:]]), inverse)
    return stored(top * above * (_norm(inverse) / below))


def _norm(inverse: Array) -> Array:
    """What all the constants are multiplied by, given 1 / (a + `_RATE`)."""
    return jnp.sqrt(inverse / math.pi) / horner(_expansion()[::2, 0].tolist(), inverse * inverse)


@jax.jit
def inverse_beta(df: Array) -> Array:
    """c(df / 2), free of the cancellation between two log gammas at large df."""
    inverse = 1 / (df / 2 + _RATE)
    above = math.prod(1 - (_RATE - j) * inverse for j in range(1, _SHIFT))
    below = math.prod(1 - (_RATE - j - 0.5) * inverse for j in range(_SHIFT))
    return stored(df / 2 * above * (_norm(inverse) / below))


def log_gamma_bend(a: Array, count: Any) -> Array:
    """R(count / 2) - count R(1/2), where R(h) = log Gamma(a + h) - log Gamma(a).

    It is the constant in the log density of a t copula, and `count` may be traced. Stirling's
    series at a + `_SHIFT` gives each R less h log(a + `_SHIFT`), which cancels exactly.
    """
    h, base = jnp.stack([0 * a + count / 2, 0 * a + 0.5]), a + _SHIFT

    def series(z: Array) -> Array:
        return horner(STIRLING, 1 / (z * z)) / z

    steps = jnp.log1p(h[..., None] / (a[..., None] + np.arange(_SHIFT, dtype=a.dtype))).sum(-1)
    rest = (base + h - 0.5) * jnp.log1p(h / base) - h + series(base + h) - series(base) - steps
    return stored(rest[0] - count * rest[1])


class _Curve(NamedTuple):
    logit: Array
    slope: Array  # in the root
    bend: Array  # the second derivative over the first


@jax.jit
def _curve(df: Array, root: Array) -> _Curve:
    a = df / 2
    table = _constants(df)
    constants = [table[..., k] for k in range(table.shape[-1])]
    s, size, sign = root * root, magnitude(root), jnp.where(root < 0, -1, 1)
    decay, gap, power = jnp.exp(-s), -expm1(-s), jnp.exp(-a * s)
    near = (a + 1) * s < 1e-3

    # Near the median, a series for the mass between -x and x keeps the relative accuracy.
    t = jnp.where(near, s, 0)
    y = (a - 0.25) * t
    series = 1 - y / 3 + (y * y / 2 - t * t / 48) / 5 - y * (y * y / 6 - t * t / 48) / 7
    mass = constants[0] * df * jnp.where(near, root, 0) * series

    width = jnp.sqrt(jnp.where(near, 1, gap))
    remainder = erfcx(jnp.sqrt(a + _RATE) * size)
    remainder += size * horner(constants[_SHIFT:], jnp.where(s < 10, s, 10))
    scaled = width * horner(constants[:_SHIFT], decay) + jnp.exp(-_RATE * s) * remainder

    # Twice the near tail is `scaled * power`, and twice the rest is `body`.
    body = jnp.where(near, 1 + mass, 2 - scaled * power)
    scaled = jnp.where(near, 1 - mass, scaled)
    value = log1p(jnp.where(near, 2 * mass, body - scaled) / scaled)
    logit = jnp.where(near, value, sign * (a * s + value))
    shape = jnp.where(near, power * (1 + t / 4 + t * t / 96 - t**3 / 384), size / width)
    slope = 2 * df * constants[0] * shape / (body * scaled)
    turn = jnp.where(near, 0.5, 1 / s - decay / gap)
    bend = root * (turn - df) + slope * jnp.where(near, mass, sign * (body - 1))
    return _Curve(logit, slope, bend)


def _slopes(df: Array, root: Array) -> tuple[Array, Array, Array]:
    """The logit and its two partial derivatives; forward mode, so that gradients stay cheap."""
    curve, by_df = jax.jvp(lambda df: _curve(df, root), (df,), (jnp.ones_like(df),))
    return curve.logit, by_df.logit, curve.slope


@jax.custom_jvp
def logit_from_root(df: Array, root: Array) -> Array:
    return _curve(df, root).logit


@logit_from_root.defjvp
@broadcasting
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    logit, by_df, by_root = _slopes(*primals)
    return logit, by_df * tangents[0] + by_root * tangents[1]


def rough_logit(df: Array, root: Array) -> Array:
    """Joins the slope at the median to the growth in the tail; a few percent off at most."""
    return root * jnp.sqrt(rough_stretch(df, root))


def rough_stretch(df: Array, root: Array) -> Array:
    """The square of `rough_logit` over that of the root."""
    return (4 * inverse_beta(df)) ** 2 + (df / 2 * root) ** 2


def _hypot(x: Array, y: Array) -> Array:
    """The length of (x, y) for x > 0; `jnp.hypot` is slower, since it divides twice."""
    far = jnp.abs(y) > jnp.finfo(y.dtype).max ** 0.49
    return jnp.where(far, jnp.abs(y), jnp.sqrt(x * x + jnp.where(far, 0, y) ** 2))


def rough_root(df: Array, logit: Array) -> Array:
    """The inverse of `rough_logit`."""
    square = (4 * inverse_beta(df)) ** 2
    return logit * jnp.sqrt(2 / (square + _hypot(square, df * logit)))


@jax.jit
def root_from_logit(df: Array, logit: Array) -> Array:
    return moving_as(_root_change, _search_root(*lax.stop_gradient((df, logit))), (df, logit))


def _root_change(root: Array, fixed: tuple[Array, Array], moved: tuple[Array, Array]) -> Array:
    _, by_df, by_root = _slopes(fixed[0], root)  # by the implicit function theorem
    return (1 / by_root) * moved[1] - (by_df / by_root) * moved[0]


def _search_root(df: Array, logit: Array) -> Array:
    # Halley's method cubes the error, so the step that falls under this is the last one needed.
    tolerance = 3 * float(jnp.finfo(logit.dtype).eps) ** (1 / 3)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, root, _ = state
        curve = _curve(df, root)
        newton = (curve.logit - logit) / curve.slope
        new = root - newton / jnp.clip(1 - newton * curve.bend / 2, 0.5, 2)
        return count + 1, new, jnp.any(jnp.abs(new - root) > tolerance * jnp.abs(root))

    start = (jnp.int32(0), rough_root(df, logit), jnp.bool_(True))
    return _loops.while_loop(lambda state: state[2] & (state[0] < 20), step, start)[1]


def root_slope(df: Array, root: Array) -> Array:
    """The root's derivative in the logit."""
    return 1 / _curve(df, root).slope


@jax.custom_jvp
def log1p_square(y: Array) -> Array:
    """log(1 + y^2), free of overflow."""
    far = jnp.abs(y) > 1 / jnp.finfo(y.dtype).eps
    return log1p(jnp.where(far, jnp.abs(y), y * y)) * jnp.where(far, 2, 1)


@log1p_square.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (y,) = primals
    far = jnp.abs(y) > 1 / jnp.finfo(y.dtype).eps
    near = jnp.where(far, 1, y)
    return log1p_square(y), tangents[0] * (2 * near / jnp.where(far, y, 1 + near * near))


@jax.jit
def to_root(y: Array, more: Array | float = 0.0) -> Array:
    """The root of x = y sqrt(df). A huge y may leave out a factor, whose square's log is `more`."""
    near = jnp.abs(y) < 0.01
    s = log1p_square(y) + more
    series = horner([1, -1 / 2, 1 / 3, -1 / 4, 1 / 5], jnp.where(near, y, 0) ** 2)
    return jnp.where(near, y, jnp.where(y < 0, -1, 1)) * jnp.sqrt(jnp.where(near, series, s))


@jax.jit
def to_root_scaled(y: Array, log_unit: Array) -> Array:
    """The root of x = y exp(`log_unit`) sqrt(df), where that product may overflow."""
    beyond = log_unit > log_large(y)
    held = jnp.where(beyond, log_large(y), log_unit)
    return to_root(y * jnp.exp(held), jnp.where(beyond, 2 * (log_unit - held), 0))


@jax.jit
def from_root(root: Array, log_unit: Array | float = 0.0) -> Array:
    """x / sqrt(df), in units of exp(`log_unit`)."""
    return _from_root(root, jnp.asarray(log_unit, root.dtype))


def _growth(root: Array, log_unit: Array) -> tuple[Array, Array]:
    s = root * root
    return jnp.sqrt(exprel(-s)), jnp.exp(s / 2 - log_unit)


@jax.custom_jvp
def _from_root(root: Array, log_unit: Array) -> Array:
    shape, size = _growth(root, log_unit)
    return root * shape * size


@_from_root.defjvp
@broadcasting
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    shape, size = _growth(*primals)
    value = primals[0] * shape * size
    return value, size / shape * tangents[0] - value * tangents[1]


@jax.custom_jvp
@jax.jit
def from_drawn_root(root: Array) -> Array:
    """`from_root` with one exponential, which suits draws in float64."""
    if root.dtype != jnp.float64:
        return from_root(root)
    s = root * root
    near, far = s < 1e-4, s > 600
    grown = stored(expm1_of_positive(jnp.where(far, s / 2, s)))
    series = horner([1, 1 / 2, 1 / 6, 1 / 24], jnp.where(near, s, 0))
    square = jnp.where(near, series, jnp.where(far, 1, grown))
    return jnp.where(near, root, jnp.sign(root) * jnp.where(far, grown, 1)) * jnp.sqrt(square)


@from_drawn_root.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The value gives the slope too, with no further root or exponential.
    (root,) = primals
    x, near = stored(from_drawn_root(root)), root * root < 1e-4
    series = horner([1, 3 / 4, 25 / 96, 7 / 128], jnp.where(near, root, 0) ** 2)
    return x, tangents[0] * jnp.where(near, series, root * (x + 1 / jnp.where(near, 1, x)))


def _usable(df: Array) -> Array:
    """NaN for a df out of range, and a finite stand-in for the normal limit."""
    return jnp.where(df > 0, jnp.minimum(df, jnp.finfo(df.dtype).eps ** -1.5), jnp.nan)


@jax.jit
@broadcasting
def _cdf(df: Array, x: Array) -> Array:
    df, end = _usable(df), jnp.isinf(x)
    logit = logit_from_root(df, to_root(jnp.where(end, 0, x) / jnp.sqrt(df)))
    return sigmoid(logit + jnp.where(end, x, 0))


@jax.jit
@broadcasting
def _quantile(df: Array, p: Array) -> Array:
    df, end = _usable(df), (p == 0) | (p == 1)
    x = jnp.sqrt(df) * from_root(root_from_logit(df, logit_of(jnp.where(end, 0.5, p))))
    return x + jnp.where(end, jnp.where(p == 0, -jnp.inf, jnp.inf), 0)


def student_cdf(df: ArrayLike, x: ArrayLike) -> Array:
    """P(T <= x) for Student's t; twice differentiable in both arguments.

    Parameters
    ----------
    df : float or array
        The degrees of freedom, above 0.
    x : float or array
        The points.

    Returns
    -------
    Array
        In the shape to which the arguments broadcast.
    """
    return _cdf(*floats(df, x))


def student_quantile(df: ArrayLike, p: ArrayLike) -> Array:
    """The inverse of `student_cdf` in x; twice differentiable in both arguments.

    Parameters
    ----------
    df : float or array
        The degrees of freedom, above 0.
    p : float or array
        Probabilities, from 0 to 1.

    Returns
    -------
    Array
        In the shape to which the arguments broadcast.
    """
    return _quantile(*floats(df, p))
