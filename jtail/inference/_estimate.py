"""Fitting as a pure JAX function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._arguments import as_choice
from jtail._arrays import as_array, promote, take
from jtail._batches import broadcasting
from jtail._names import unnamed
from jtail._parameters import Form, parameters_of
from jtail.inference._pipeline import solve
from jtail.inference._problem import Problem, need_method
from jtail.inference._templates import (
    CopulaChoice,
    MarginChoice,
    copula_template,
    joint_template,
    margin_template,
    sampled_columns,
    split_model,
    with_fixed,
)


class Estimate(NamedTuple):
    """The result of `estimate`: a pytree, whose arrays gain a first axis under `vmap`.

    Attributes
    ----------
    model : Joint, copula or margin
        The fitted law.
    params : dict
        The parameters, with the keys of `Fit.params`. The series are named "x0", "x1" and so on.
    loglik : array []
        The maximised objective, which is the weighted sum of log densities. With "pseudo", the
        copula's part is on the ranks.
    converged : array of bool []
        Whether every stage ended at a maximum.
    at_boundary : dict
        By key, whether the parameter ended on a limit of its range.
    """

    model: Distribution
    params: dict[str, Array]
    loglik: Array
    converged: Array
    at_boundary: dict[str, Array]


def estimate(
    x: ArrayLike,
    copula: CopulaChoice | None = None,
    margins: MarginChoice | Sequence[MarginChoice] | Mapping[str, MarginChoice] | None = None,
    method: Literal["ifm", "mle", "pseudo"] = "ifm",
    fixed: Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """Fit a model under `jit` or `vmap`. The result is differentiable in x and the weights.

    The data are not checked, nothing warns, and the precision follows JAX's setting, so look at
    `converged`.

    Parameters
    ----------
    x : array [row, series], or [row] for a margin alone
        Independent observations. For a copula alone they must be uniform already.
    copula : str or family, optional
        As in `jtail.fit`, but not a vine. Without it, one margin is fitted.
    margins : str, family, or a list with one for each column, optional
        As in `jtail.fit`, but neither "best" nor one that is built from its sample. Without them, a
        copula alone is fitted.
    method : {"ifm", "mle", "pseudo"}
        As in `jtail.fit`. "pseudo" needs a copula.
    fixed : dict, optional
        Parameters to hold, by key. The values may be traced.
    weights : array [row], optional
        Each row's weight in the log-likelihood; 1 by default.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from jtail.inference import estimate
    >>> samples = np.random.default_rng(0).normal(0, [[1], [3]], (2, 500))
    >>> found = jax.vmap(lambda x: estimate(x, margins="normal"))(samples)
    >>> [round(scale, 1) for scale in found.params["scale"].tolist()]
    [1.0, 2.8]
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
