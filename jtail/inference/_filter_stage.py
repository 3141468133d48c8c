"""The first stage of a fit: a model of volatility for each series, on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arguments import as_choice
from jtail._arrays import take
from jtail._batches import batch_of, in_chunks, padded_length
from jtail._parameters import Form, Parameter
from jtail._types import Floats
from jtail.inference._scores import filter_scores
from jtail.inference._search import maximise
from jtail.volatility import GARCH
from jtail.volatility._dynamics import Dynamics

FEWEST_FILTER_ROWS = 50
# Each makes a template, given whether the innovations are to be t rather than normal.
FILTERS: dict[str, Callable[[bool], Dynamics]] = {"garch": GARCH._template, "gjr": functools.partial(GARCH._template, asymmetric=True)}


class Filtering(NamedTuple):
    """Series seen through their filters. Arrays start with the axes that the series came on."""

    model: Any
    loglik: Any  # for each row, on average
    residuals: Floats  # [..., row]
    variance: Floats  # [..., row]
    state: Any  # after the last row
    converged: Any = None


def filter_template(volatility: Any, student: bool = True) -> Dynamics | None:
    as_choice(volatility, "volatility", [None, *FILTERS])
    return volatility and FILTERS[volatility](student)


def filter_values(filters: Dynamics, names: Sequence[str], template: Any = None) -> dict[str, Any]:
    """Under keys such as "USD.alpha", from a model with the series last.

    A `template` leaves out what it does not show; the margins describe the innovations.
    """
    shown = template._shown() if template else filters._parameters()
    return {
        f"{label}.{name}": getattr(filters, name)[..., j][()]
        for j, label in enumerate(names)
        for name in shown
        if name not in filters._of_innovations
    }


def filter_kinds(filters: Dynamics, names: Sequence[str]) -> dict[str, Parameter]:
    kinds = filters._parameters()
    return {key: kinds[key.rpartition(".")[2]] for key in filter_values(filters, names)}


def lane_for(x: Floats) -> int:
    """Where the work outweighs compiling, lanes fit the series more closely."""
    return max(padded_length(x.shape[-1], x.size > 2**15 and x[..., 0].size > 16), 512)


@np.errstate(all="ignore")  # a constant series gives NaN, and its fit fails
def run_filters(model: Dynamics, x: Floats, seen: int | None = None) -> Filtering:
    """Over x[..., row], with a model for each series. `seen` is as in `filter_scores`."""
    form, shape = Form(model), x.shape[:-1]
    numbers = form.numbers(model, shape).reshape(-1, form.size)
    scores = filter_scores(form, numbers, x.reshape(len(numbers), -1), lane_for(x), seen)
    residuals, variance, states = jax.tree.map(lambda rows: rows.reshape(x.shape), scores.others)
    loglik = scores.value.mean(1).reshape(shape)
    return Filtering(model, loglik, residuals, variance, take(states, (..., -1)))


def fit_filters(template: Dynamics, x: Floats) -> Filtering:
    """To each series of x[..., row]: the best of the maxima found from the family's starts."""
    form, series, width = Form(template), x.reshape(-1, x.shape[-1]), lane_for(x)
    starts = np.stack([form.numbers(template._with(**own)) for own in template._starts()])
    weights = np.full(x.shape[-1], 1 / x.shape[-1])

    def loglik(numbers: Floats, z: Floats) -> tuple[Floats, Floats]:
        return filter_scores(form, numbers, z, width).mean(weights)

    @np.errstate(all="ignore")
    def fit(places: Any) -> tuple[Any, Any]:
        own = series[places].repeat(len(starts), 0)
        shift, unit = own.mean(1), own.std(1)
        fixed = form.numbers(template._standardised(shift, unit), shift.shape)
        z = (own - shift[:, None]) / unit[:, None]
        found = maximise(loglik, z, form, fixed, np.tile(starts, (len(places), 1)))
        # A later start must do plainly better to be preferred.
        merit = np.where(found.converged, found.loglik, -np.inf).reshape(len(places), -1)
        best = (merit - 1e-9 * np.arange(len(starts))).argmax(1) + len(starts) * np.arange(
            len(places)
        )
        return take((found.model._in_units(shift, unit), found.converged), best)

    size = min(batch_of(2**16 // x.shape[-1]), len(series))
    model, converged = jax.tree.map(
        lambda leaf: leaf.reshape(x.shape[:-1]), in_chunks(fit, len(series), size)
    )
    return run_filters(model, x)._replace(converged=converged)
