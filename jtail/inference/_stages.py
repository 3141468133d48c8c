"""The two stages of inference for margins, as pure functions that run under `jit` and `vmap`.

A *template* is a model whose free parameters are NaN, and whose others are fixed. Data come as
x[variable, row], with weights that sum to 1 and are zero on rows of padding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.copulas import Copula, Rotated
from jtail.inference._charts import Found, maximise
from jtail.joint import Joint, stack_alike, take
from jtail.margins import Margin
from jtail.margins._base import given
from jtail.special._tails import Tails


class JointFound(NamedTuple):
    model: Joint
    loglik: Array  # for each row, on average
    converged: Array  # for each margin, and last for the copula
    at_limit: Joint


def rescaled(margin: Margin, shift: Any, unit: Any) -> Margin:
    """The law of shift + unit X."""
    return margin._with(loc=shift + unit * margin.loc, scale=unit * margin.scale)


def standardised(margin: Margin, frame: Margin) -> Margin:
    """The law of (X - loc) / scale, with the `loc` and `scale` of `frame`."""
    return margin._with(
        loc=(margin.loc - frame.loc) / frame.scale, scale=margin.scale / frame.scale
    )


def keep_fixed(template: Any, model: Any) -> Any:
    return jax.tree.map(given, template, model)


def fit_margin_stage(template: Margin, x: Array, weights: Array) -> Found:
    first = template._with(**template._estimate(x, weights, template.get_args()))
    # The search sees standardised data, which makes it the same in any units.
    z = (x - first.loc) / first.scale

    def loglik(margin: Margin) -> Array:
        return (weights * margin._log_density(z)).sum()

    if template._exact_estimate:
        model = keep_fixed(template, first)
        value = loglik(standardised(model, first))
        found = Found(model, value, jnp.isfinite(value), jax.tree.map(jnp.isinf, template))
    else:
        found = maximise(loglik, standardised(template, first), standardised(first, first))
        model = keep_fixed(template, rescaled(found.model, first.loc, first.scale))
    # A scale that has shrunk to nothing sits on tied values, where the likelihood has no maximum.
    spread = first.scale > 100 * jnp.finfo(x.dtype).eps * jnp.abs(first.loc)
    converged = found.converged & spread & ~found.at_limit.scale
    return Found(model, found.loglik - jnp.log(first.scale), converged, found.at_limit)


@jax.jit
def fit_margins_stage(templates: list[Margin], x: Array, weights: Array) -> list[Found]:
    found = {}
    for places, stacked in stack_alike(templates):
        together = jax.vmap(fit_margin_stage, (0, 0, None))(stacked, x[places], weights)
        found.update({place: take(together, j) for j, place in enumerate(places)})
    return [found[place] for place in range(len(templates))]


def fit_copula_stage(template: Copula, u: Tails, weights: Array) -> Found:
    if isinstance(template, Rotated):
        found = fit_copula_stage(template.copula, u.flip(template._flips), weights)
        model, at_limit = (template._with(copula=inner) for inner in (found.model, found.at_limit))
        return found._replace(model=model, at_limit=at_limit)
    start = template._with(**template._start(u, weights))
    return maximise(lambda copula: (weights * copula._log_density(u)).sum(), template, start)


@jax.jit
def _join(template: Joint, margins: list[Found], x: Array, weights: Array) -> JointFound:
    fitted = template._with(margins=[found.model for found in margins])
    copula = fit_copula_stage(template.copula, fitted._tails(x), weights)
    return JointFound(
        fitted._with(copula=copula.model),
        sum(found.loglik for found in margins) + copula.loglik,
        jnp.stack([found.converged for found in (*margins, copula)]),
        template._with(copula=copula.at_limit, margins=[found.at_limit for found in margins]),
    )


def fit_ifm(template: Joint, x: Any, weights: Any) -> JointFound:
    """Each margin on its own, and then the copula on the probabilities that they give."""
    return _join(template, fit_margins_stage(template.margins, x, weights), x, weights)
