"""The scores of a whole model, and the stage of a fit that refines all its parameters at once."""

from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import given, namespace, without_gradient
from jtail._parameters import Form
from jtail.inference._copula_stage import family_mean, family_scores, turned
from jtail.inference._margin_stage import alike, logits_of, margin_logits, merged, standard_values
from jtail.inference._scores import Scores, density_mean, density_scores, logit_scores
from jtail.inference._search import Found, failing, maximise
from jtail.inference._templates import split_model, unrotated
from jtail.margins._sampled import Sampled


class ModelScores(NamedTuple):
    """A model's numbers are its copula's, and then each margin's."""

    copula: Any  # its `Scores`, or None
    margins: list[Scores]

    def mean(self, weights: Any) -> tuple[Any, Any]:
        means = [own.mean(weights) for own in (self.copula, *self.margins) if own]
        values, slopes = zip(*means, strict=True)
        return sum(values), namespace(*slopes).concatenate(slopes, 1)

    def rows(self) -> Any:
        return np.concatenate([own.rows() for own in (self.copula, *self.margins) if own])


def model_scores(
    model: Any, x: Any, logits: Any = None, jointly: bool = False, smooth: bool = False
) -> ModelScores:
    """Of a batch of models at x[set, variable, row], whose copula sees `logits` if they are given.

    Each part's slopes are those of its own density; or, `jointly`, of the whole model's. A score
    jumps at a kink; if `smooth`, a line with its expected slope at unit scale stands in for it.
    """
    (copula, margins), sets = split_model(model), len(x)
    dependence, found = None, {}
    if copula:
        form = Form(unrotated(copula))
        logits = turned(copula, margin_logits(margins, x) if logits is None else logits)
        dependence = family_scores(form, form.numbers(form.model, (sets,)), logits, jointly)
    for places, form, numbers in alike(margins, sets):
        numbers, own = merged(numbers), merged(x[:, places])[:, None]
        if isinstance(form.model, Sampled):  # it has no likelihood to maximise
            value, slopes = 0 * own[:, 0], np.zeros((form.size, *own[:, 0].shape))
        else:
            value, slopes = density_scores(form, numbers, own)[:2]
        for name, information in form.model._kinks().items() if smooth else ():
            k, slopes = form.places[name].start, slopes.copy()
            slopes[k] = information * (own[:, 0] - numbers[:, k, None])
        if dependence and jointly:
            by_logit = turned(copula, dependence.by_data.swapaxes(0, 1))[:, places]
            slopes = slopes + merged(by_logit) * logit_scores(form, numbers, own, True).by_number
        for k, j in enumerate(places):
            found[j] = Scores(value[k :: len(places)], slopes[:, k :: len(places)])
    return ModelScores(dependence, [found[j] for j in range(len(margins))])


@np.errstate(all="ignore")
def log_likelihoods(model: Any, x: Any, weights: Any) -> Any:
    """[set, part], for each row on average: of each margin, and last of the copula."""
    copula, margins = split_model(model)
    found: dict[int, Any] = {}
    for places, form, numbers in alike(margins, len(x)):
        data = merged(x[:, places])[:, None], weights.repeat(len(places), 0)
        values = np.zeros(len(data[0]))
        if not isinstance(form.model, Sampled):
            values = density_mean(form, merged(numbers), *data)[0]
        found |= {j: values[k :: len(places)] for k, j in enumerate(places)}
    if copula:
        form = Form(unrotated(copula))
        logits = turned(copula, margin_logits(margins, x) if margins else logits_of(x))
        numbers = form.numbers(form.model, (len(x),))
        found[len(margins)] = family_mean(form, numbers, logits, weights)[0]
    return namespace(x).stack([found[j] for j in sorted(found)], 1)


def refine(form: Form, start: Any, x: Any, weights: Any) -> Found:
    """The joint maximum for a template's form, from a nearby start. Its `loglik` is [set, part]."""
    template, xp, batch, start = form.model, namespace(x), x.shape[:1], without_gradient(start)
    frames = [margin._frame() for margin in start.margins]
    data = standard_values(x, frames), weights

    def loglik(numbers: Any, data: Any) -> tuple[Any, Any]:
        return model_scores(form.build(numbers), data[0], jointly=True).mean(data[1])

    def moved(model: Any, inward: bool) -> Any:
        pairs = zip(model.margins, frames, strict=True)
        laws = [(law._standardised if inward else law._in_units)(*frame) for law, frame in pairs]
        return form.numbers(model._with(margins=laws), batch)

    fixed, first = (moved(own, inward=True) for own in (template, start))
    found = maximise(loglik, data, form, fixed, first)
    laws = zip(template.names, template.margins, strict=True)
    kinked = form.marks([f"{label}.{name}" for label, law in laws for name in law._kinks()])
    if kinked.any():
        # At a kink no gradient vanishes, so a second search goes over the other numbers.
        first = form.numbers(found.model, batch)
        found = maximise(loglik, data, form, xp.where(kinked, first, fixed), first)
    units = xp.stack([xp.broadcast_to(unit, batch) for _, unit in [*frames, (0, 1.0)]], 1)
    numbers = given(form.numbers(template, batch), moved(found.model, inward=False))
    logliks = log_likelihoods(found.model, *data) - xp.log(units)
    converged = found.converged & ~failing(form, found.at_limit)
    return Found(form.build(numbers), logliks, converged, found.at_limit)
