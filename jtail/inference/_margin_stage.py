"""The stage of a fit that gives each series its own law."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jtail._arrays import given, namespace, take, without_gradient
from jtail._parameters import Form, with_parameters
from jtail.dependence._ranks import uniform_ranks
from jtail.inference._scores import density_mean, logit_scores
from jtail.inference._search import Found, average, failing, maximise_past_kinks
from jtail.margins._sampled import Sampled
from jtail.special._cells import Cell


def alike(margins: list[Any], sets: int) -> Iterator[tuple[Any, Form, Any]]:
    """Group margins by family: yield their places, the form, and numbers[set, member, number]."""
    groups: dict[Form, list[int]] = {}
    for j, margin in enumerate(margins):
        groups.setdefault(Form(margin), []).append(j)
    for form, places in groups.items():
        rows = [form.numbers(margins[j], (sets,)) for j in places]
        yield np.array(places), form, namespace(*rows).stack(rows, 1)


def merged(array: Any) -> Any:
    """The array with its first two axes as one."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def observed(x: Any, censored: Any, places: Any) -> Any:
    """The series at `places` as [set x member, 1, row], with a second row of marks if censored."""
    own = merged(x[:, places])[:, None]
    if censored is None or not censored[:, places].any():
        return own
    return np.concatenate([own, merged(censored[:, places])[:, None]], 1)


def density_share(margin: Any, data: Any, weights: Any) -> Any:
    """[set]: the weight of the `observed` rows whose likelihood is a density, and so has a unit."""
    if data.shape[1] == 1 and not margin._atoms:
        return 1.0
    return (weights * ~(margin._at_atom(data[:, 0]) | data[:, 1:].any(1))).sum(1)


@np.errstate(all="ignore")
def fit_margins(templates: list[Any], x: Any, weights: Any, censored: Any = None) -> list[Found]:
    """Fit a margin to each variable of x[set, variable, row]; those of one family as one batch."""
    found: dict[int, Found] = {}
    for places, form, fixed in alike(templates, len(x)):
        data = observed(x, censored, places)
        together = _fit(form, merged(fixed), data, weights.repeat(len(places), 0))
        found |= {j: take(together, slice(k, None, len(places))) for k, j in enumerate(places)}
    return [found[j] for j in range(len(templates))]


def _fit(form: Form, fixed: Any, seen: Any, weights: Any) -> Found:
    x, marks = seen[:, 0], seen[:, 1:]
    template, xp, nowhere = form.build(fixed), namespace(x), np.zeros(fixed.shape, bool)
    if isinstance(template, Sampled):
        model, usable = template._batch_of(x)
        return Found(model, np.zeros(len(x)), usable, nowhere)
    first = form.numbers(with_parameters(template, template._estimate(x, weights)), (len(x),))
    first = first.astype(x.dtype)
    # The search sees standardised data, which makes it the same in any units.
    shift, unit = (xp.broadcast_to(v, len(x)) for v in form.build(without_gradient(first))._frame())
    values = ((x - shift[:, None]) / unit[:, None])[:, None]
    data = np.concatenate([values, marks], 1) if marks.size else values, weights

    def standard(numbers: Any) -> Any:
        return form.numbers(form.build(numbers)._standardised(shift, unit), (len(x),))

    def loglik(numbers: Any, data: Any) -> tuple[Any, Any]:
        return density_mean(form, numbers, *data)

    if template._exact_estimate and not marks.size:
        best = standard(given(fixed, first))
        if template._on_host:
            value = average(form.build(best[:, None])._log_density(values[:, 0]), weights)
        else:
            value = loglik(best, data)[0]
        found, numbers = Found(None, value, xp.isfinite(value), nowhere), first
    else:
        kinked = form.marks(template._kinks())
        found = maximise_past_kinks(loglik, data, form, standard(fixed), standard(first), kinked)
        numbers = form.numbers(found.model._in_units(shift, unit), (len(x),))
    # A spread that is lost beside the centre comes from tied values.
    spread = unit > 100 * np.finfo(x.dtype).eps * abs(shift)
    converged = found.converged & spread & ~failing(form, found.at_limit)
    model = form.build(given(fixed, numbers))
    value = found.loglik - density_share(template, seen, weights) * xp.log(unit)
    return Found(model, value, converged, found.at_limit)


@np.errstate(divide="ignore")  # the ends of a cell may be 0 and 1
def logits_of(u: Any) -> Any:
    return namespace(u).log(u / (1 - u))


def rank_logits(x: Any, weights: Any, rows: Any) -> Any:
    """The logits of the ranks [set, variable, row]. `rows` is the effective number of rows."""
    xp = namespace(x, weights)
    ranks = [uniform_ranks(*own, rows, xp) for own in zip(x, weights, strict=True)]
    return logits_of(xp.stack(ranks))


def margin_logits(margins: list[Any], x: Any, censored: Any = None) -> Any:
    """[set, variable, row]: the logit of each value's probability under its own margin.

    Where values may be censored or have chances of their own, it is a `Cell` of such arrays.
    """
    parts, order = [], []
    by_cells = censored is not None or any(margin._atoms for margin in margins)
    for places, form, numbers in alike(margins, len(x)):
        own, rows = merged(x[:, places])[:, None], x.shape[-1]
        if isinstance(form.model, Sampled):
            logits = rank_logits(own, np.full((len(own), rows), 1 / rows), rows)
        else:
            logits = logit_scores(form, merged(numbers), own).value
        logits = logits.reshape(-1, len(x), len(places), rows)
        parts.append(logits[np.array([0, -1])] if by_cells else logits[0])
        order += list(places)
    found = parts[0]
    if len(parts) > 1:
        found = namespace(*parts).concatenate(parts, -2)[..., np.argsort(order), :]
    if not by_cells:
        return found
    return Cell(found[0], found[1] if censored is None else np.where(censored, np.inf, found[1]))


def standard_values(x: Any, frames: list[tuple[Any, Any]]) -> Any:
    """x[set, variable, row] standardised by each variable's (shift, unit) in `frames`."""
    xp = namespace(x)
    shift, unit = (
        xp.stack([xp.broadcast_to(value, len(x)) for value in side], 1)[..., None]
        for side in zip(*frames, strict=True)
    )
    return (x - shift) / unit
