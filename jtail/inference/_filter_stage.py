"""The first stage of a fit: a model of volatility for each series, on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtail._arguments import as_choice
from jtail._arrays import take
from jtail._batches import batch_of, in_chunks
from jtail._parameters import Form, Parameter
from jtail._types import Floats
from jtail.inference._scores import density_mean
from jtail.inference._search import maximise
from jtail.special._tiles import over_rows
from jtail.volatility import GARCH
from jtail.volatility._dynamics import Dynamics

FEWEST_FILTER_ROWS = 50
_FEW_SERIES, _USUAL_ROWS = 10, 8192
# Each makes a template, given whether the innovations are to be t rather than normal.
FILTERS: dict[str, Callable[[bool], Dynamics]] = {
    "garch": GARCH._template,
    "gjr": functools.partial(GARCH._template, asymmetric=True),
}


class Filtering(NamedTuple):
    """Series seen through their filters. Arrays start with the axes that the series came on."""

    model: Any
    residuals: Floats  # [..., row]
    variance: Floats  # [..., row]
    state: Any  # after the last row
    loglik: Any = None  # of a fit, for each row on average
    converged: Any = None


def filter_template(volatility: Any, student: bool = True) -> Dynamics | None:
    as_choice(volatility, "volatility", [None, *FILTERS])
    return volatility and FILTERS[volatility](student)


def filter_values(filters: Any, names: Sequence[str], template: Any = None) -> dict[str, Any]:
    """Under keys such as "USD.alpha", from a model with the series last, or from None.

    A `template` leaves out what it does not show; the margins describe the innovations.
    """
    shown = template._shown() if template else filters._parameters() if filters else ()
    return {
        f"{label}.{name}": getattr(filters, name)[..., j][()]
        for j, label in enumerate(names)
        for name in shown
        if name not in filters._of_innovations
    }


def filter_kinds(filters: Any, names: Sequence[str]) -> dict[str, Parameter]:
    keys = filter_values(filters, names)
    return {key: filters._parameters()[key.rpartition(".")[2]] for key in keys}


def with_weights(x: Floats, seen: int | None = None, series: int | None = None) -> Floats:
    """[set, 2, row], padded. A filter's first state looks at `seen` rows, or else at all.

    A filter has a program for each length. With few `series` in all, padding to one costs little.
    """
    seen, rows = seen or x.shape[1], x.shape[1]
    length = max(rows, _USUAL_ROWS if (series or len(x)) <= _FEW_SERIES else 0)
    both = np.zeros((len(x), 2, length))
    both[:, 0, :rows], both[:, 1, :seen] = x, 1 / seen
    return both


def _follow_lane(numbers: Array, data: Array, *, form: Form) -> Any:
    return form.build(numbers)._follow(*data)


def run_filters(model: Dynamics, x: Floats, seen: int | None = None) -> Filtering:
    """Over x[..., row], with a model for each series. `seen` is as in `with_weights`."""
    form = Form(model)
    numbers = form.numbers(model, x.shape[:-1]).reshape(-1, form.size)
    data = with_weights(x.reshape(len(numbers), -1), seen)
    found = over_rows(_follow_lane, numbers, data, None, form=form, hasty=True)
    residuals, variance, states = jax.tree.map(
        lambda rows: rows[:, : x.shape[-1]].reshape(x.shape), found
    )
    return Filtering(model, residuals, variance, take(states, (..., -1)))


def fit_filters(template: Dynamics, x: Floats) -> Filtering:
    """To each series of x[..., row]: the best of the maxima found from the family's starts."""
    form, series = Form(template), x.reshape(-1, x.shape[-1])
    starts = np.stack([form.numbers(template._with(**own)) for own in template._starts()])

    def mean(numbers: Floats, data: Floats) -> tuple[Floats, Floats]:
        return density_mean(form, numbers, data[:, :1], data[:, 1])

    @np.errstate(all="ignore")
    def fit(places: Any) -> tuple[Any, Any, Any]:
        own = series[places].repeat(len(starts), 0)
        shift, unit = own.mean(1), own.std(1)
        fixed = form.numbers(template._standardised(shift, unit), shift.shape)
        data = with_weights((own - shift[:, None]) / unit[:, None], series=len(series))
        found = maximise(mean, data, form, fixed, np.tile(starts, (len(places), 1)))
        # A later start must do plainly better to be preferred.
        merit = np.where(found.converged, found.loglik, -np.inf).reshape(len(places), -1)
        best = (merit - 1e-9 * np.arange(len(starts))).argmax(1)
        fits = found.model._in_units(shift, unit), found.loglik - np.log(unit), found.converged
        return take(fits, best + len(starts) * np.arange(len(places)))

    size = min(batch_of(2**16 // x.shape[-1]), len(series))
    model, loglik, converged = jax.tree.map(
        lambda leaf: leaf.reshape(x.shape[:-1]), in_chunks(fit, len(series), size)
    )
    return run_filters(model, x)._replace(loglik=loglik, converged=converged)
