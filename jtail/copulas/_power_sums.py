"""Sums of the generator t = expm1(theta x) / theta, smooth at theta = 0 and free of overflow."""

import jax.numpy as jnp
from jax import Array

from jtail.copulas._base import largest
from jtail.special._elementary import (
    exprel,
    log,
    log1p_ratio,
    log_exprel,
    log_large,
    log_softplus,
)


def log_undo(theta: Array, log_t: Array) -> Array:
    """log x from log t; infinite where a negative theta leaves no such x."""
    far = (theta > 0) & (log_t > log_large(log_t) / 4)
    positive = jnp.where(far, theta, 1)
    product = theta * jnp.exp(jnp.where(far, 0, jnp.minimum(log_t, log_large(log_t))))
    near = log_t + log(log1p_ratio(jnp.where(product > -1, product, 0)))
    value = jnp.where(far, log_softplus(log_t + log(positive)) - log(positive), near)
    return jnp.where(product > -1, value, jnp.inf)


def log_rise(theta: Array, x: Array, other: Array, log_other: Array) -> Array:
    """The log of how far x rises when the t of `other` is added to its own."""
    return log_undo(theta, theta * (other - x) + log_other + log_exprel(-theta * other))


def pivoted_sum(theta: Array, x: Array) -> tuple[Array, Array, Array]:
    """The largest x, how far the x of the summed t lies above it, and whether that x exists."""
    pivot = largest(x)
    top = jnp.where(pivot, x, 0).sum(0)
    cap = log_large(x) / 2  # reached only by a negative theta, outside the support
    terms = jnp.exp(jnp.minimum(theta * (x - top), cap)) * x * exprel(jnp.minimum(-theta * x, cap))
    rest = jnp.where(pivot, 0, terms).sum(0)
    exists = theta * rest > -1
    rest = jnp.where(exists, rest, 0)
    return top, rest * log1p_ratio(theta * rest), exists
