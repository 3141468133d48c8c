"""The gamma and beta laws as logits, exact for any shapes and any depth of the tail.

The log of a gamma variable and the logit of a beta variable have densities with one smooth peak.
The tail that leads away from the peak is the density times an integral of exp(-drop), which one
fixed rule resolves. So nothing waits to converge, and JAX differentiates it in the shapes too.

A gamma variable G of shape a is held as w = log(G / a) / s, with the *spread* s = a^(-1/2). That is
standard normal at s = 0, and a negative s gives the mirror image, as Pearson's type III needs.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jtail.special import _loops
from jtail.special._elementary import (
    expm1,
    exprel,
    horner,
    log,
    log1p,
    log_eps,
    log_large,
    magnitude,
)
from jtail.special._inverse import Law
from jtail.special._normal import LOG_ROOT_2PI
from jtail.special._quadrature import legendre, weighted_sum
from jtail.special._store import stored
from jtail.special._student import STIRLING
from jtail.special._tails import Tails

Drop = Callable[[Array], Array]


@jax.jit
def exp_excess(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2, smooth through zero."""
    near = jnp.abs(x) < 0.5
    series = horner([1 / math.factorial(k + 2) for k in range(14)], jnp.where(near, x, 0))
    x = jnp.where(near, 1, jnp.minimum(x, log_large(x)))
    return jnp.where(near, series, (jnp.exp(x) - 1 - x) / x / x)


@jax.jit
def stirling_rest(inverse: Array) -> Array:
    """What Stirling's formula leaves of log Gamma(1 / inverse); smooth through zero."""
    near = inverse < 0.1
    small, a = jnp.where(near, inverse, 0), 1 / jnp.where(near, 1, inverse)
    direct = gammaln(a) - (a - 0.5) * jnp.log(a) + a - LOG_ROOT_2PI
    return stored(jnp.where(near, small * horner(STIRLING, small * small), direct))


def _area(drop: Drop, slope: Array, bend: Array) -> Array:
    """The integral of exp(-drop) from 0 on, for a convex drop with these derivatives at 0."""
    depth = -log_eps(slope)
    slope, bend = lax.stop_gradient((slope, bend))

    def closer(end: Array) -> Array:
        # Newton's step on log scales, which suits drops from the linear to the exponential.
        value, rise = jax.jvp(drop, (end,), (end,))
        return lax.stop_gradient(end * jnp.exp(jnp.log(depth / value) * value / rise))

    end = 2 * depth / (slope + jnp.hypot(slope, jnp.sqrt(2 * depth * bend)))
    end = lax.stop_gradient(_loops.repeat(closer, end, 2))
    rule = (jnp.asarray(part, end.dtype) for part in legendre(40 if depth > 20 else 16))
    return end * weighted_sum(lambda node: jnp.exp(-drop(end * node)), *rule)


def log_gamma_density(spread: Array, w: Array) -> Array:
    """The log density of w."""
    return -w * w * exp_excess(spread * w) - (LOG_ROOT_2PI + stirling_rest(spread * spread))


@jax.jit
def gamma_logit(spread: Array, w: Array) -> Array:
    """The logit of the cdf of w."""
    sign, s = jnp.where(spread < 0, -1, 1), magnitude(spread)
    w = sign * w
    power = jnp.minimum(s * w, log_large(w))
    ratio, z = stored(jnp.exp(power)), w * exprel(power)
    # One integration by parts raises the shape of the lower tail by 1, which keeps that tail short.
    low = z < s
    pace, slope = stored(jnp.where(low, -s, s)), stored(jnp.where(low, s - z, z))
    area = _area(lambda t: t * (slope + ratio * t * exp_excess(pace * t)), slope, ratio)
    tail = log_gamma_density(s, w) + log(jnp.where(low, s + ratio * area, area))
    return sign * jnp.where(low, 1, -1) * Tails.from_log(tail).logit


def _gamma_bracket(spread: Array, logit: Array) -> tuple[Array, Array, Array]:
    sign, s = jnp.where(spread < 0, -1, 1), jnp.maximum(jnp.abs(spread), 1e-3)
    u = Tails.from_logit(sign * logit)
    # The power law of the lower tail and Chernoff's bound enclose Wilson and Hilferty's cube.
    low = s * (u.lower + LOG_ROOT_2PI + stirling_rest(s * s) - jnp.log(s)) - 1 / s
    high = jnp.log1p(s * (jnp.sqrt(-2 * u.upper) - s * u.upper)) / s
    cube = 3 * jnp.log(jnp.maximum(1 + s * (rough_score(u) - s / 3) / 3, 1e-30)) / s
    start = jnp.where(s * low < jnp.log1p(s * s) - 2, low, jnp.clip(cube, low, high))
    ends = sign * (low - 1 - jnp.abs(low)), sign * (high + 1 + high)
    return sign * start, jnp.minimum(*ends), jnp.maximum(*ends)


def rough_score(u: Tails) -> Array:
    """The normal quantile to a few percent."""
    square = -math.log(4) - u.lower - u.upper
    return jnp.sign(u.logit) * jnp.sqrt(jnp.abs(square * (2 - 4.3 / (10 + square))))


def _log_beta_peak(a: Array, b: Array) -> Array:
    rests = stirling_rest(1 / a) + stirling_rest(1 / b) - stirling_rest(1 / (a + b))
    return log(a / (a + b) * b) / 2 - LOG_ROOT_2PI - rests


def log_beta_density(a: Array, b: Array, y: Array) -> Array:
    """The log density of y, the logit of a beta variable. Large shapes cancel no digits."""
    x = Tails.from_logit(y)
    first, second = x.lower + log1p(b / a), x.upper + log1p(a / b)
    drop = a * first * first * exp_excess(first) + b * second * second * exp_excess(second)
    return _log_beta_peak(a, b) - drop


@jax.jit
def beta_logit(a: Array, b: Array, y: Array) -> Array:
    """The logit of the cdf of y."""
    low = y < log((a + 1) / (b + 1))
    own, both = stored(jnp.where(low, a, b)), a + b
    x = stored(Tails.from_logit(jnp.where(low, y, -y)).uniform)

    def drop(t: Array) -> Array:  # with its own shape raised by 1, as for the gamma law
        return (own + 1) * t + (both + 1) * log1p(x * expm1(-t))

    area = _area(drop, own + 1 - (both + 1) * x, (both + 1) * x * (1 - x))
    tail = log_beta_density(a, b, y) + log((1 + both * x * area) / own)
    return jnp.where(low, 1, -1) * Tails.from_log(tail).logit


def _beta_bracket(first: Array, second: Array, logit: Array) -> tuple[Array, Array, Array]:
    u = Tails.from_logit(logit)
    # The power laws of the two tails bound the answer.
    log_beta = -_log_beta_peak(first, second)
    log_beta -= first * jnp.log1p(second / first) + second * jnp.log1p(first / second)
    low = (u.lower + jnp.log(first) + log_beta) / first
    high = -(u.upper + jnp.log(second) + log_beta) / second
    start = jnp.log(first / second) + rough_score(u) * jnp.sqrt(1 / first + 1 / second)
    start = jnp.where(low < -3 - jnp.log1p(second), low, jnp.clip(start, low, high))
    start = jnp.where(high > 3 + jnp.log1p(first), high, start)
    room = 1 + jnp.abs(start)
    return start, low - room, high + room


GAMMA, BETA = Law(gamma_logit, _gamma_bracket), Law(beta_logit, _beta_bracket)
