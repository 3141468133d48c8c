"""Fitting as a pure JAX function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail._arguments import as_choice
from jtail._arrays import as_array, promote, take
from jtail._batches import broadcasting
from jtail._names import unnamed
from jtail._parameters import Form, parameters_of
from jtail.inference._pipeline import solve
from jtail.inference._problem import Problem, need_method
from jtail.inference._templates import (
    copula_template,
    joint_template,
    margin_template,
    sampled_columns,
    split_model,
    with_fixed,
)


class Estimate(NamedTuple):
    """A pytree. `params` and `at_boundary` have the keys of `Fit.params`."""

    model: Any
    params: dict[str, Array]
    loglik: Array  # the maximised objective: the weighted sum of log densities
    converged: Array
    at_boundary: dict[str, Array]


def estimate(
    x: Any,
    copula: Any = None,
    margins: Any = None,
    method: str = "ifm",
    fixed: dict[str, Any] | None = None,
    weights: Any = None,
) -> Estimate:
    """Fit x[row, variable] under `jit` or `vmap`. The result is differentiable in x and weights.

    With `copula` and `margins` this is `jtail.fit` by "ifm", "mle" or "pseudo". With only `copula`,
    x is uniform already; with only `margins`, it is one series. The data are not checked, and the
    precision follows JAX's setting, so look at `converged`.
    """
    as_choice(method, "method", ["ifm", "mle", "pseudo"])
    x = as_array(x)
    if (copula is None and margins is None) or jnp.ndim(x) != (1 if copula is None else 2):
        raise ValueError(
            "give a copula with x[row, variable], or only a margin with x[row]; x has the shape"
            f" {jnp.shape(x)}"
        )
    template: Any
    if copula is None:
        template, x = margin_template(margins), x[:, None]
    elif margins is None:
        template = copula_template(copula, x.shape[1])
    else:
        template = joint_template(copula, margins, unnamed(x.shape[1]))
    need_method(split_model(template)[0], method)
    if sampled_columns(template):
        raise ValueError('a margin built from its sample cannot be traced; use method="pseudo"')
    weights = None if weights is None else as_array(weights)
    if weights is not None and jnp.shape(weights) != x.shape[:1]:
        raise ValueError(
            f"weights need one value for each of the {len(x)} rows; got the shape"
            f" {jnp.shape(weights)}"
        )
    return _estimate(with_fixed(template, fixed), x, weights, method)


@jax.jit(static_argnums=3)
@broadcasting
def _estimate(template: Any, x: Array, weights: Array | None, method: str) -> Estimate:
    x = promote(x).T
    template, weights = jax.tree.map(lambda leaf: leaf.astype(x.dtype), (template, weights))
    weights = jnp.ones_like(x[0]) if weights is None else weights
    total, rows = weights.sum(), weights.sum() ** 2 / (weights * weights).sum()
    template, x, weights = take((template, x, weights / total), None)
    with jax.default_matmul_precision("highest"):
        solved = solve(Problem(template, method, x, weights, rows))
    model, loglik, converged, at_limit = take(solved[:4], 0)
    flags = Form(model).flagged(at_limit)
    return Estimate(model, parameters_of(model), total * loglik.sum(), converged.all(), flags)
