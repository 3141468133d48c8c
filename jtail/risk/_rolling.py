"""The model behind each forecast of a backtest, fitted on the window before it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arrays import take
from jtail._batches import Advance, batch_of, in_shares
from jtail._parameters import parameters_of, with_parameters
from jtail._types import Floats
from jtail.inference._filter_stage import filter_values
from jtail.inference._moving import Moving
from jtail.inference._options import Options
from jtail.inference._pipeline import solve
from jtail.inference._problem import RANK_METHODS, Problem
from jtail.inference._staged_fit import public_parameters
from jtail.inference._templates import free_keys
from jtail.joint import Joint
from jtail.risk._history import History
from jtail.risk._schedule import Schedule


class Rolled(NamedTuple):
    """Everything has the forecasts on its first axis."""

    models: Joint
    params: dict[str, Floats]
    converged: Any  # [forecast, part]: each series, and last the copula
    at_boundary: Any
    integrated: Any  # whether a GARCH model was not stationary
    blank: Any  # whether there is no fit behind it yet


def roll(
    templates: Joint,
    method: str,
    options: Options,
    history: History,
    schedule: Schedule,
    advance: Advance,
) -> Rolled:
    """Fit the models of forecasts with one length of window; `templates` has one for each."""
    (firsts, numbers), window, dim = schedule.fits(), int(schedule.window[0]), templates.dim
    fitted = schedule.fitted[firsts]
    # Larger chunks need fresh memory on every pass, and smaller ones spend their time in Python.
    size = min(batch_of(700_000 // (window * dim), 512), -(-len(firsts) // 2))

    # Every window starts cold, so that its fit depends on its own rows and on nothing else.
    def fit_chunk(places: Any) -> Any:
        x, weights = (
            history.windows(fitted[places], window),
            np.full((len(places), window), 1 / window),
        )
        solved = solve(
            Problem(take(templates, firsts[places]), method, x, weights, window, options)
        )
        parts = Moving(solved.model, solved.filters and solved.filters.model, solved.dcc)
        return parts, solved.held, solved.at_limit.any(1)

    parts, converged, at_boundary = in_shares(fit_chunk, len(firsts), size, advance)
    integrated = parts.filters._integrated.any(1) if parts.filters else np.zeros(len(firsts), bool)
    parts, blank = _latest_that_held(parts, converged)
    free = free_keys(templates)
    fixed = {key: value for key, value in parameters_of(templates).items() if key not in free}
    daily = take(parts, numbers)
    daily = daily._replace(residuals=with_parameters(daily.residuals, fixed))
    params, models = public_parameters(daily.residuals), daily.residuals
    if options.moves:
        models = _moved_on(parts, daily, history, schedule, method in RANK_METHODS)
        params |= parameters_of(daily.dcc) if daily.dcc else {}
        params |= filter_values(daily.filters, templates.names, options.filter)
    flags = converged, at_boundary | integrated, integrated, blank
    return Rolled(models, params, *take(flags, numbers))


def _moved_on(
    parts: Moving, daily: Moving, history: History, schedule: Schedule, ranked: bool
) -> Joint:
    """Between fits, and after a failed one, the state still follows the newest rows."""
    (firsts, numbers), window = schedule.fits(), int(schedule.window[0])
    later = schedule.today - schedule.fitted
    size = max(2**19 // (window * parts.residuals.dim), 1)
    states = []
    for sets in np.split(np.arange(len(firsts)), range(size, len(firsts), size)):
        days = np.flatnonzero(np.isin(numbers, sets))
        x = history.windows(schedule.fitted[firsts[sets]], window, later.max())
        cases = numbers[days] - sets[0], window + later[days]
        states.append(take(parts, sets).states(x, window, ranked, *cases))
    return daily.law_in(*jax.tree.map(lambda *arrays: np.concatenate(arrays), *states))


def _latest_that_held(parts: Moving, converged: Any) -> tuple[Moving, Any]:
    """Replace each part that failed by its last fit that held, and flag where there was none."""
    held = converged.copy()
    held[:, -1] = held.all(1)  # a copula is only as good as the margins under it
    first = held[:, -1].argmax() if held[:, -1].any() else len(held)
    latest = np.maximum.accumulate(np.where(held, np.arange(len(held))[:, None], 0))
    latest[:first] = first % len(held)  # simulated like any other, and then blanked
    model = parts.residuals
    margins = [take(margin, latest[:, j]) for j, margin in enumerate(model.margins)]
    copula, dcc = take((model.copula, parts.dcc), latest[:, -1])
    filters = take(parts.filters, (latest[:, :-1], np.arange(model.dim)))
    return Moving(model._with(copula=copula, margins=margins), filters, dcc), np.arange(
        len(held)
    ) < first
