"""The model behind each forecast of a backtest, fitted on the window before it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jtail._arrays import take
from jtail._batches import Advance, batch_of, in_chunks
from jtail._parameters import parameters_of, with_parameters
from jtail._types import Floats
from jtail.inference._filter_stage import filter_values, run_filters
from jtail.inference._pipeline import solve
from jtail.inference._problem import Problem, method_for
from jtail.inference._staged_fit import public_parameters
from jtail.inference._templates import free_keys
from jtail.joint import Joint
from jtail.volatility import GarchJoint


class Rolled(NamedTuple):
    """Everything has the forecasts on its first axis."""

    models: Joint
    params: dict[str, Floats]
    converged: Any  # [forecast, part]: each series, and last the copula
    at_boundary: Any
    integrated: Any  # whether a GARCH model was not stationary
    first: int  # the first forecast that has a fit behind it


def roll(
    templates: Joint,
    filter: Any,
    returns: Floats,
    starts: Any,
    window: int,
    refit_every: int,
    advance: Advance,
) -> Rolled:
    """`starts` are the rows at which the windows begin, and `templates` has one for each."""
    series, dim = np.ascontiguousarray(returns.T), returns.shape[1]
    windows = sliding_window_view(series, window, axis=1).swapaxes(0, 1)
    refits, method = np.arange(0, len(starts), refit_every), method_for(templates, "ifm")
    # Larger chunks need fresh memory on every pass, and smaller ones spend their time in Python.
    size = min(batch_of(350_000 // (window * dim), 256), -(-len(refits) // 2))

    # Every window starts cold, so that its fit depends on its own rows and on nothing else.
    def fit_chunk(places: Any) -> Any:
        x, weights = windows[starts[refits[places]]], np.full((len(places), window), 1 / window)
        solved = solve(Problem(take(templates, refits[places]), method, x, weights, window, filter))
        filters = solved.filters and solved.filters.model
        return solved.model, solved.held, solved.at_limit.any(1), filters

    fitted = in_chunks(fit_chunk, len(refits), size, advance, spare=0)
    model, converged, at_boundary, filters = take(fitted, np.arange(len(starts)) // refit_every)
    latest, first = _latest_that_held(converged, templates.names)
    margins = [take(margin, latest[:, j]) for j, margin in enumerate(model.margins)]
    models = model._with(copula=take(model.copula, latest[:, -1]), margins=margins)
    free = free_keys(templates)
    models = with_parameters(
        models, {k: v for k, v in parameters_of(templates).items() if k not in free}
    )
    params, integrated = public_parameters(models), np.zeros(len(starts), bool)
    if filter:
        integrated = filters._integrated.any(1)
        filters = take(filters, (latest[:, :-1], np.arange(dim)))
        # Between fits, and after a failed one, the variance still follows the newest rows.
        states = in_chunks(
            lambda days: run_filters(take(filters, days), windows[starts[days]]).state,
            len(starts),
            min(batch_of(2**19 // (window * dim), 256), len(starts)),
        )
        models = GarchJoint._of(models, filters, states)
        params |= filter_values(filters, models.names, filter)
    return Rolled(models, params, converged, at_boundary | integrated, integrated, first)


def _latest_that_held(converged: Any, names: tuple[str, ...]) -> tuple[Any, int]:
    """[forecast, part]: whose fit each uses; and the first forecast that has every part."""
    held = converged.copy()
    held[:, -1] = held.all(1)  # a copula is only as good as the margins under it
    if not held[:, -1].any():
        worst = converged.sum(0).argmin()
        part = "the copula" if worst == len(names) else f"the margin of {names[worst]!r}"
        raise ValueError(
            f"no window could be fitted, most often because of {part}; "
            "look for long runs of equal prices, or try another family"
        )
    first = int(held[:, -1].argmax())
    latest = np.maximum.accumulate(np.where(held, np.arange(len(held))[:, None], 0))
    latest[:first] = first  # simulated like any other, and then blanked
    return latest, first
