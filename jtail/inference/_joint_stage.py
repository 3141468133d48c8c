"""The scores of a whole model, and the stage of a fit that refines all its parameters at once."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arrays import given, namespace, take, without_gradient
from jtail._parameters import Form
from jtail.copulas import Vine
from jtail.inference._copula_stage import family_mean, family_scores, turned
from jtail.inference._margin_stage import (
    alike,
    density_share,
    margin_logits,
    merged,
    observed,
    standard_values,
)
from jtail.inference._scores import Scores, density_mean, density_scores, logit_scores
from jtail.inference._search import Found, failing, maximise, maximise_past_kinks
from jtail.inference._templates import split_model, unrotated
from jtail.margins._sampled import Sampled
from jtail.special._cells import Cell


class ModelScores(NamedTuple):
    """The scores of a whole model, whose numbers are its copula's and then each margin's."""

    copula: Any  # its `Scores`, or None
    margins: list[Scores]

    def mean(self, weights: Any) -> tuple[Any, Any]:
        means = [own.mean(weights) for own in (self.copula, *self.margins) if own]
        values, slopes = zip(*means, strict=True)
        return sum(values), namespace(*slopes).concatenate(slopes, 1)

    def rows(self) -> Any:
        return np.concatenate([own.rows() for own in (self.copula, *self.margins) if own])


def model_scores(
    model: Any,
    x: Any,
    logits: Any = None,
    jointly: bool = False,
    smooth: bool = False,
    censored: Any = None,
) -> ModelScores:
    """The scores of models at x[set, variable, row]. The copula sees `logits`, if they are given.

    Each part's slopes are those of its own density; or, `jointly`, of the whole model's. A score
    jumps at a kink; if `smooth`, a line with its expected slope at unit scale stands in for it.
    """
    (copula, margins), sets = split_model(model), len(x)
    dependence, found = None, {}
    if copula:
        form = Form(unrotated(copula))
        logits = turned(copula, margin_logits(margins, x, censored) if logits is None else logits)
        dependence = family_scores(form, form.numbers(form.model, (sets,)), logits, jointly)
    for places, form, numbers in alike(margins, sets):
        numbers, own = merged(numbers), observed(x, censored, places)
        if isinstance(form.model, Sampled):  # it has no likelihood to maximise
            value, slopes = 0 * own[:, 0], np.zeros((form.size, *own[:, 0].shape))
        else:
            value, slopes = density_scores(form, numbers, own)[:2]
        for name, information in form.model._kinks().items() if smooth else ():
            k, slopes = form.places[name].start, slopes.copy()
            slopes[k] = information * (own[:, 0] - numbers[:, k, None])
        if dependence and jointly:
            by_logit = turned(copula, jax.tree.map(lambda v: v.swapaxes(0, 1), dependence.by_data))
            by_logit = jax.tree.map(merged, take(by_logit, np.s_[:, places]))
            slopes = slopes + _chained(by_logit, logit_scores(form, numbers, own[:, :1], True))
        for k, j in enumerate(places):
            found[j] = Scores(value[k :: len(places)], slopes[:, k :: len(places)])
    return ModelScores(dependence, [found[j] for j in range(len(margins))])


def _chained(by_logit: Any, logits: Scores) -> Any:
    """[number, set, row]: the copula's slopes in a margin's numbers, by way of its logits."""
    if not isinstance(by_logit, Cell):
        return by_logit * logits.by_number
    if logits.by_number.ndim == 3:  # both ends move alike, unless one is infinite and has no effect
        return sum(by_logit) * logits.by_number
    return by_logit.lower * logits.by_number[:, 0] + by_logit.upper * logits.by_number[:, 1]


@np.errstate(all="ignore")
def log_likelihoods(
    model: Any, x: Any, weights: Any, censored: Any = None, logits: Any = None
) -> Any:
    """The average log-likelihood [set, part] of each margin, and last of the copula.

    A copula that has no margins needs its `logits`.
    """
    copula, margins = split_model(model)
    found: dict[int, Any] = {}
    for places, form, numbers in alike(margins, len(x)):
        data = observed(x, censored, places), weights.repeat(len(places), 0)
        values = np.zeros(len(data[0]))
        if not isinstance(form.model, Sampled):
            values = density_mean(form, merged(numbers), *data)[0]
        found |= {j: values[k :: len(places)] for k, j in enumerate(places)}
    if copula:
        form = Form(unrotated(copula))
        logits = turned(copula, margin_logits(margins, x, censored) if margins else logits)
        numbers = form.numbers(form.model, (len(x),))
        found[len(margins)] = family_mean(form, numbers, logits, weights)[0]
    return namespace(x).stack([found[j] for j in sorted(found)], 1)


def refine(form: Form, start: Any, x: Any, weights: Any, censored: Any) -> Found:
    """The joint maximum for a template's form, from a nearby start. Its `loglik` is [set, part]."""
    template, xp, batch, start = form.model, namespace(x), x.shape[:1], without_gradient(start)
    frames = [margin._frame() for margin in start.margins]
    data = standard_values(x, frames), weights, censored

    def loglik(numbers: Any, data: Any) -> tuple[Any, Any]:
        scores = model_scores(form.build(numbers), data[0], jointly=True, censored=data[2])
        return scores.mean(data[1])

    def moved(model: Any, inward: bool) -> Any:
        pairs = zip(model.margins, frames, strict=True)
        laws = [(law._standardised if inward else law._in_units)(*frame) for law, frame in pairs]
        return form.numbers(model._with(margins=laws), batch)

    fixed, first = (moved(own, inward=True) for own in (template, start))
    laws = zip(template.names, template.margins, strict=True)
    kinked = form.marks([f"{label}.{name}" for label, law in laws for name in law._kinks()])
    scores = None
    if isinstance(template.copula, Vine):
        model, own = take((form.build(first), data), slice(1))
        scores = (
            model_scores(model, own[0], jointly=True, censored=own[2]).rows()[:, 0] * own[1] ** 0.5
        )
    found = maximise_past_kinks(loglik, data, form, fixed, first, kinked, scores)
    lost = [
        density_share(law, observed(x, censored, np.array([j])), weights) * xp.log(unit)
        for j, (law, (_, unit)) in enumerate(zip(template.margins, frames, strict=True))
    ]
    lost = xp.stack([xp.broadcast_to(own, batch) for own in [*lost, 0.0]], 1)
    numbers = given(form.numbers(template, batch), moved(found.model, inward=False))
    logliks = log_likelihoods(found.model, *data) - lost
    converged = found.converged & ~failing(form, found.at_limit)
    return Found(form.build(numbers), logliks, converged, found.at_limit)


def refine_vine(template: Vine, start: Vine, logits: Any, weights: Any) -> Found:
    """`refine` for a vine with no margins."""
    form, batch = Form(template), (len(weights),)
    first = form.numbers(start, batch)
    scores = family_scores(form, first[:1], take(logits, slice(1)), by_data=True).rows()[:, 0]

    def loglik(numbers: Any, data: Any) -> tuple[Any, Any]:
        return family_mean(form, numbers, *data)

    fixed = form.numbers(template, batch)
    return maximise(
        loglik, (logits, weights), form, fixed, first, scores=scores * weights[0] ** 0.5
    )
