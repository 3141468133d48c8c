"""Coordinates in which each parameter is searched: bounded, and with curvature near 1."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jtail._distribution import Model
from jtail.inference._optimiser import minimise, minimise_smoothly

# Searches stop at these values, and report that they did. At the upper end a t law is normal, and
# an Archimedean copula's tau is above 0.999.
DF_LIMITS = (0.25, 1e5)
_LARGEST = 1e4
POSITIVE_LIMITS = (1 / _LARGEST, _LARGEST)
_SCALE_LIMITS = (1e-9, 1e30)  # relative to the data's own spread


class Chart(NamedTuple):
    start: Array
    low: Array
    high: Array
    decode: Callable[[Array], Array]


def chart_of(model: Model, name: str, start: Array) -> Chart:
    """For a parameter of any family. A margin's data must have been standardised."""
    if name == "corr":
        return _correlation(start)
    dim = math.prod(model.event_shape)
    valid = model._range(name, dim)

    def scalar(
        encode: Callable[[Any], Array], decode: Callable[[Array], Array], *limits: float
    ) -> Chart:
        ends = jnp.stack([encode(jnp.full_like(start, limit)) for limit in limits])
        return Chart(encode(start), ends.min(0), ends.max(0), decode)

    if name == "df":
        # The likelihood is smooth in 1 / df, through the normal law at 0.
        c = max(1, dim / 2)
        return scalar(lambda df: jnp.log1p(c / df), lambda y: c / jnp.expm1(y), *DF_LIMITS)
    if name == "xi":  # below -1 the likelihood has no maximum
        return scalar(jnp.asarray, jnp.asarray, -1, math.inf)
    if name == "loc":
        return scalar(jnp.asarray, jnp.asarray, -math.inf, math.inf)
    if valid.low == 0 and not valid.has_low and valid.high == math.inf:
        limits = _SCALE_LIMITS if name == "scale" else POSITIVE_LIMITS
        return scalar(jnp.log, jnp.exp, *limits)
    gap = 1e-9 if start.dtype == jnp.float64 else 1e-5
    low = max(valid.low + (0 if valid.has_low else gap), -_LARGEST)
    high = min(valid.high - (0 if valid.has_high else gap), _LARGEST)
    origin = max(low, 0)
    return scalar(lambda x: jnp.arcsinh(x - origin), lambda y: origin + jnp.sinh(y), low, high)


def _correlation(start: Array) -> Chart:
    """Changes L Y L' to the matrix L L', in which the Gaussian copula has unit curvature.

    A term that the start's own symmetry makes orthogonal restores the unit diagonal. A matrix that
    is not positive definite has no likelihood, so the optimiser steps back from it.
    """
    dim = len(start)
    factor = jnp.linalg.cholesky(start)
    undo = jnp.linalg.inv(start * start)
    eye = np.eye(dim, dtype=bool)
    places = np.zeros((dim, dim), int)
    places[np.triu_indices(dim)] = np.arange(dim * (dim + 1) // 2)
    places = np.maximum(places, places.T)

    def decode(y: Array) -> Array:
        change = factor @ jnp.where(eye, math.sqrt(2) * y[places], y[places]) @ factor.T
        corr = start + change - (start * (undo @ jnp.diag(change))[None]) @ start
        return jnp.where(eye, 1, (corr + corr.T) / 2)

    zero = jnp.zeros(places.max() + 1, start.dtype)
    return Chart(zero, zero - jnp.inf, zero + jnp.inf, decode)


class Found(NamedTuple):
    """An estimate. The first and the last field have the structure of the model."""

    model: Any
    loglik: Any  # for each row, on average
    converged: Any
    at_limit: Any


def maximise(
    loglik: Callable[[Any], Array], template: Any, start: Any, smooth: bool = False
) -> Found:
    """Over the parameters that are NaN in `template`, a family or a pytree of families.

    With `smooth`, the result is differentiable in whatever `loglik` depends on.
    """
    structure: Any
    models, structure = jax.tree.flatten(template, is_leaf=lambda node: isinstance(node, Model))
    starts = structure.flatten_up_to(start)
    charts = [
        {name: chart_of(model, name, value) for name, value in first.get_args().items()}
        for model, first in zip(models, starts, strict=True)
    ]

    def collect(field: str) -> list[dict[str, Array]]:
        return [{name: getattr(chart, field) for name, chart in own.items()} for own in charts]

    def build(value: Callable[[Chart, Array, Array], Array], x: Array) -> Any:
        """The template's structure, filled with value(chart, coordinates, fixed value)."""
        return structure.unflatten(
            model._with(
                **{name: value(own[name], y, getattr(model, name)) for name, y in ys.items()}
            )
            for model, own, ys in zip(models, charts, unravel(x), strict=True)
        )

    def parameter(chart: Chart, y: Array, fixed: Array) -> Array:
        return jnp.where(jnp.isnan(fixed), chart.decode(y), fixed)

    def at_limit(chart: Chart, y: Array, fixed: Array) -> Array:
        hit = (y <= chart.low) | (y >= chart.high)
        return jnp.isnan(fixed) & (hit if hit.shape == fixed.shape else hit.any())

    x, unravel = ravel_pytree(collect("start"))
    if not x.size:
        return Found(template, loglik(template), jnp.bool_(True), template)
    low, high = (ravel_pytree(collect(side))[0] for side in ("low", "high"))
    search = minimise_smoothly if smooth else minimise
    x, value, converged = search(lambda x: -loglik(build(parameter, x)), x, low, high)
    return Found(build(parameter, x), -value, converged, build(at_limit, x))
