"""The model behind each forecast of a backtest, fitted on the window before it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jtail._batches import Advance, batch_of, in_chunks, to_host
from jtail._checks import Floats
from jtail._kernels import Kernel, each
from jtail.inference._garch_search import search_garch
from jtail.inference._staged import (
    build_sampled,
    garch_parameters,
    public_parameters,
    with_sampled,
    with_stand_ins,
)
from jtail.inference._stages import fit_ifm
from jtail.inference._templates import free_count, parameters_of, with_parameters
from jtail.joint import Joint, take
from jtail.volatility import GARCH, GarchJoint


class Rolled(NamedTuple):
    """Everything has the forecasts on its first axis."""

    models: Joint
    params: dict[str, Floats]
    converged: Any  # [forecast, part]: each series, and last the copula
    at_boundary: Any
    integrated: Any  # whether a GARCH model was not stationary
    first: int  # the first forecast that has a fit behind it


_fit_windows = Kernel(each(fit_ifm, shared=1), batched=2)
_fit_easy_windows = Kernel(_fit_windows.function, batched=2, hasty=True)
# For [window, series] of models, and [window, series, row] of data.
_filter = Kernel(jax.vmap(jax.vmap(GARCH.filter)), batched=2)


def roll(
    templates: Joint,
    returns: Floats,
    starts: Any,
    window: int,
    refit_every: int,
    options: tuple[bool, bool] | None,
    advance: Advance,
) -> Rolled:
    """`starts` are the rows at which the windows begin, and `options` those of a GARCH filter."""
    windows, dim = sliding_window_view(returns, window, axis=0), returns.shape[1]
    refits, size = np.arange(0, len(starts), refit_every), batch_of(2**16 // (window * dim))
    stand_ins = with_stand_ins(templates)
    # A search for a single number is over before its kernel would have been optimised.
    easy = all(margin._exact_estimate for margin in stand_ins.margins)
    easy &= free_count(take(templates.copula, 0)) <= 1
    fit = _fit_easy_windows if easy else _fit_windows
    weights = np.full(window, 1 / window)

    # Every window starts cold, so that its fit depends on its own rows and on nothing else.
    def fit_chunk(places: Any) -> Any:
        x, filters = windows[starts[refits[places]]], None
        if options:
            filters = search_garch(x.reshape(-1, window), *options)
            filters = jax.tree.map(lambda leaf: leaf.reshape(-1, dim), filters)
            x = np.asarray(_filter(filters.model, x).residuals)
        x, built = build_sampled(templates, x)
        return fit(take(stand_ins, refits[places]), x, weights), filters, built

    fitted = in_chunks(fit_chunk, len(refits), size, advance)
    fitted = take(fitted, np.arange(len(starts)) // refit_every) if refit_every > 1 else fitted
    found, filters, built = fitted
    converged = found.converged.copy()
    converged[:, :-1] &= filters.converged if filters else True
    for j, (_, usable) in built.items():
        converged[:, j] &= usable
    latest, first = _latest_that_held(converged, templates.names)

    model = with_sampled(found.model, {j: margin for j, (margin, _) in built.items()})
    models = model._with(
        copula=take(model.copula, latest[:, -1]),
        margins=[take(margin, latest[:, j]) for j, margin in enumerate(model.margins)],
    )
    fixed = {
        key: value for key, value in parameters_of(templates).items() if not np.isnan(value).any()
    }
    models = with_parameters(models, fixed)
    params, integrated = public_parameters(models), np.zeros(len(starts), bool)
    if filters and options:
        garch, integrated = (
            take(filters.model, (latest[:, :-1], np.arange(dim))),
            filters.integrated.any(1),
        )
        # Between fits, and after a failed one, the variance still follows the newest rows.
        variances = in_chunks(
            lambda days: _filter(take(garch, days), windows[starts[days]]).next_variance,
            len(starts),
            size,
        )
        models = GarchJoint._of(models, garch, variances)
        params |= garch_parameters(garch, models.names, options[1])
    hits = [hit.reshape(len(starts), -1).any(1) for hit in jax.tree.leaves(found.at_limit)]
    return Rolled(
        to_host(models), params, converged, np.any([*hits, integrated], 0), integrated, first
    )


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
