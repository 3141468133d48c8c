"""The first stage of a fit: a model of volatility for each series, on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtail._arguments import as_choice
from jtail._arrays import given, take
from jtail._batches import batch_of, in_shares
from jtail._parameters import Form, Parameter
from jtail._types import Floats
from jtail.inference._scores import density_mean
from jtail.inference._search import in_slices, maximise
from jtail.special._tiles import over_rows
from jtail.volatility import EGARCH, EWMA, GARCH
from jtail.volatility._dynamics import Dynamics

FEWEST_FILTER_ROWS = 50
_FEW_SERIES, _USUAL_ROWS = 10, 8192
# Each makes a template, given the name of the innovations' law.
FILTERS: dict[str, Callable[[str], Dynamics]] = {
    "garch": functools.partial(GARCH._template, gamma=0.0),
    "gjr": GARCH._template,
    "egarch": EGARCH._template,
    "ewma": EWMA._template,
}


class Filtering(NamedTuple):
    """Series seen through their filters. Arrays start with the axes that the series came on."""

    model: Any
    residuals: Floats  # [..., row]
    variance: Floats  # [..., row]
    states: Any  # [..., row]: after each
    loglik: Any = None  # of a fit, for each row on average
    converged: Any = None

    @property
    def state(self) -> Any:
        """The state after the last row."""
        return take(self.states, (..., -1))


def filter_template(volatility: Any, innovations: str = "student") -> Dynamics | None:
    as_choice(volatility, "volatility", [None, *FILTERS])
    return volatility and FILTERS[volatility](innovations)


def filter_values(filters: Any, names: Sequence[str], template: Any = None) -> dict[str, Any]:
    """Parameters by keys such as "USD.alpha", from a model with the series last, or from None.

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


def _length_for(series: int) -> int:
    """A filter has a program for each length. With few series, padding to one costs little."""
    return _USUAL_ROWS if series <= _FEW_SERIES else 0


def with_weights(x: Floats, seen: int | None = None, length: int | None = None) -> Floats:
    """The series beside their rows' weights, as [set, 2, row], padded to `length`.

    The weights cover the first `seen` rows, or all; a filter's first state looks only at those.
    """
    seen, rows = seen or x.shape[1], x.shape[1]
    both = np.zeros((len(x), 2, max(rows, _length_for(len(x)) if length is None else length)))
    both[:, 0, :rows], both[:, 1, :seen] = x, 1 / seen
    return both


def _follow_lane(numbers: Array, data: Array, *, form: Form) -> Any:
    return form.build(numbers)._follow(*data)


def run_filters(model: Dynamics, x: Floats, seen: int | None = None) -> Filtering:
    """Run a model for each series over x[..., row]. `seen` is as in `with_weights`."""
    form = Form(model)
    numbers = form.numbers(model, x.shape[:-1]).reshape(-1, form.size)
    data = with_weights(x.reshape(len(numbers), -1), seen)
    found = over_rows(_follow_lane, numbers, data, None, form=form, hasty=True)
    residuals, variance, states = jax.tree.map(
        lambda rows: rows[:, : x.shape[-1]].reshape(x.shape), found
    )
    return Filtering(model, residuals, variance, states)


def fit_filters(template: Dynamics, x: Floats) -> Filtering:
    """Fit a filter to each series of x[..., row], and run it."""
    model, loglik, converged = search_filters(template, x, _length_for(x[..., 0].size))
    return run_filters(model, x)._replace(loglik=loglik, converged=converged)


def search_filters(template: Dynamics, x: Floats, length: int) -> tuple[Any, Floats, Any]:
    """The best of the maxima found from the family's starts, its height, and whether it held."""
    form, series = Form(template), x.reshape(-1, x.shape[-1])
    starts = np.stack([form.numbers(template._with(**own)) for own in template._starts()])

    rows = x.shape[-1]
    weights = with_weights(series[:1], length=length)[0, 1]

    @np.errstate(all="ignore")
    def fit(places: Any) -> tuple[Any, Any, Any]:
        own, owners = series[places], np.arange(len(places)).repeat(len(starts))
        shift, unit = own.mean(1), own.std(1)
        data = np.zeros((len(own), 1, len(weights)))
        data[:, 0, :rows] = (own - shift[:, None]) / unit[:, None]

        def mean(numbers: Floats, owners: Any) -> tuple[Floats, Floats]:
            every = np.broadcast_to(weights, (len(owners), len(weights)))
            return density_mean(form, numbers, data[owners], every)

        shift, unit = shift[owners], unit[owners]
        fixed = form.numbers(template._standardised(shift, unit), shift.shape)
        first = np.tile(starts, (len(own), 1))
        found = maximise(in_slices(mean, len(weights)), owners, form, fixed, first, len(starts))
        # A later start must do plainly better to be preferred.
        merit = np.where(found.converged, found.loglik, -np.inf).reshape(len(places), -1)
        best = (merit - 1e-9 * np.arange(len(starts))).argmax(1)
        # What was held must come back exactly, without the rounding of two changes of unit.
        numbers = form.numbers(found.model._in_units(shift, unit), shift.shape)
        model = form.build(given(form.numbers(template, shift.shape), numbers))
        fits = model, found.loglik - np.log(unit), found.converged
        return take(fits, best + len(starts) * np.arange(len(places)))

    fits = in_shares(fit, len(series), batch_of(2**19 // rows, 384))
    return jax.tree.map(lambda leaf: leaf.reshape(x.shape[:-1]), fits)
