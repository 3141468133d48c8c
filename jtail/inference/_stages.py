"""The stages of a fit, as pure functions that run under `jit` and `vmap`.

A *template* is a model whose free parameters are NaN, and whose others are fixed. Data come as
x[variable, row], with weights that sum to 1 and are zero on rows of padding. With `smooth`, an
estimate is differentiable in the data, at some cost in compile time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.copulas import Copula
from jtail.inference._charts import Found, maximise
from jtail.inference._templates import flips_in, rotated_like, unrotated
from jtail.joint import Joint, stack_alike, take
from jtail.margins import Margin
from jtail.margins._base import given
from jtail.special._tails import Tails


class Solved(NamedTuple):
    model: Any
    loglik: Any  # for each row on average: of each margin, and last of the copula
    converged: Any  # likewise
    at_limit: Any  # a model that holds a flag for each parameter


def rescaled(margin: Margin, frame: Margin) -> Margin:
    """The law of loc + scale X, with the `loc` and `scale` of `frame`."""
    return margin._with(loc=frame.loc + frame.scale * margin.loc, scale=frame.scale * margin.scale)


def standardised(margin: Margin, frame: Margin) -> Margin:
    """The inverse of `rescaled`."""
    return margin._with(
        loc=(margin.loc - frame.loc) / frame.scale, scale=margin.scale / frame.scale
    )


def keep_fixed(template: Any, model: Any) -> Any:
    return jax.tree.map(given, template, model)


def average(values: Array, weights: Array) -> Array:
    """A row of no weight counts for nothing, even outside the support."""
    return (weights * jnp.where(weights > 0, values, 0)).sum()


def fit_one_margin(template: Margin, x: Array, weights: Array, smooth: bool = False) -> Found:
    first = template._with(**template._estimate(x, weights, template.get_args()))
    # The search sees standardised data, which makes it the same in any units.
    frame = lax.stop_gradient(first)
    z = (x - frame.loc) / frame.scale

    def loglik(margin: Margin) -> Array:
        return average(margin._log_density(z), weights)

    if template._exact_estimate:
        model = keep_fixed(template, first)
        value = loglik(standardised(model, frame))
        found = Found(model, value, jnp.isfinite(value), jax.tree.map(jnp.isinf, template))
    else:
        found = maximise(loglik, standardised(template, frame), standardised(frame, frame), smooth)
        model = keep_fixed(template, rescaled(found.model, frame))
    # A scale that has shrunk to nothing sits on tied values, where the likelihood has no maximum.
    spread = frame.scale > 100 * jnp.finfo(x.dtype).eps * jnp.abs(frame.loc)
    converged = found.converged & spread & ~found.at_limit.scale
    return Found(model, found.loglik - jnp.log(frame.scale), converged, found.at_limit)


def fit_margins(
    templates: list[Margin], x: Array, weights: Array, smooth: bool = False
) -> list[Found]:
    found = {}
    for places, stacked in stack_alike(templates):
        together = jax.vmap(lambda own, row: fit_one_margin(own, row, weights, smooth))(
            stacked, x[places]
        )
        found.update({place: take(together, j) for j, place in enumerate(places)})
    return [found[place] for place in range(len(templates))]


def fit_family(template: Copula, u: Tails, weights: Array, smooth: bool = False) -> Found:
    """A copula that is not a rotation."""
    start = template._with(**template._start(*lax.stop_gradient((u, weights))))
    return maximise(
        lambda copula: average(copula._log_density(u), weights), template, start, smooth
    )


def fit_rotated(template: Copula, u: Tails, weights: Array, smooth: bool = False) -> Found:
    return rotated_found(
        template, fit_family(unrotated(template), u.flip(flips_in(template)), weights, smooth)
    )


def rotated_found(template: Copula, found: Found) -> Found:
    return found._replace(
        model=rotated_like(template, found.model), at_limit=rotated_like(template, found.at_limit)
    )


def assemble(template: Any, parts: list[Found], xp: Any = jnp) -> Solved:
    """From the margins' fits and then the copula's, whichever of them the template has."""

    def joined(field: str) -> Any:
        models = [getattr(part, field) for part in parts]
        return (
            template._with(copula=models[-1], margins=models[:-1]) if len(parts) > 1 else models[0]
        )

    logliks, converged = (xp.stack([part[k] for part in parts], -1) for k in (1, 2))
    return Solved(joined("model"), logliks, converged, joined("at_limit"))


def fit_ifm(template: Joint, x: Array, weights: Array, smooth: bool = False) -> Solved:
    """Each margin on its own, and then the copula on the probabilities that they give."""
    margins = fit_margins(template.margins, x, weights, smooth)
    u = template._with(margins=[found.model for found in margins])._tails(x)
    return assemble(template, [*margins, fit_rotated(template.copula, u, weights, smooth)])


def fit_jointly(
    template: Joint, start: Joint, x: Array, weights: Array, smooth: bool = False
) -> Solved:
    """All parameters at once, from a nearby start."""
    start = lax.stop_gradient(start)
    frames = start.margins
    z = jnp.stack([(row - frame.loc) / frame.scale for row, frame in zip(x, frames, strict=True)])

    def split(model: Joint) -> list[Any]:
        return [*map(standardised, model.margins, frames), unrotated(model.copula)]

    def join(parts: list[Any]) -> Joint:
        return template._with(copula=rotated_like(template.copula, parts[-1]), margins=parts[:-1])

    found = maximise(
        lambda parts: average(join(parts)._log_density(z), weights),
        split(template),
        split(start),
        smooth,
    )
    model, at_limit = join(found.model), join(found.at_limit)
    own = model._each(lambda margin, row: average(margin._log_density(row), weights), z)
    logliks = jnp.append(
        own - jnp.log(jnp.stack([frame.scale for frame in frames])), found.loglik - own.sum()
    )
    collapsed = jnp.stack([*(margin.scale for margin in at_limit.margins), jnp.bool_(False)])
    model = keep_fixed(template, model._with(margins=list(map(rescaled, model.margins, frames))))
    return Solved(model, logliks, found.converged & ~collapsed, at_limit)


def hold_kinks(template: Joint, model: Joint) -> Joint | None:
    """The template with each parameter in which the density has kinks fixed at the model's value.

    At a kink no gradient vanishes, so a joint fit ends with a second search over the others.
    """
    if not any(margin._kinks() for margin in model.margins):
        return None
    pairs = zip(template.margins, model.margins, strict=True)
    return template._with(
        margins=[
            blank._with(**{name: getattr(own, name) for name in own._kinks()})
            for blank, own in pairs
        ]
    )
