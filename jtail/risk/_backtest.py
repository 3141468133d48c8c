"""The rolling backtest: refit on a moving window and simulate, for every day."""

from typing import Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jtail._batches import Advance, in_chunks, in_float64, kernel, progress_bar
from jtail._checks import Floats, Table, as_choice, as_count, as_holdings, as_prices, label_of
from jtail._result import counted, warn
from jtail.inference._data import fewest_rows, need_distinct, need_method
from jtail.inference._stages import Solved, fit_ifm
from jtail.inference._templates import (
    describe,
    free_count,
    joint_template,
    parameters_of,
    with_fixed,
)
from jtail.joint import Joint, take
from jtail.risk._backtest_result import Backtest
from jtail.risk._quantiles import Measures
from jtail.risk._simulation import MAX_RETURN, Settings, cap_notes, simulate_cases

_fit_windows = kernel(jax.vmap(fit_ifm, (0, 0, None)))


@in_float64
def backtest(
    prices: Any,
    weights: Any = None,
    units: Any = None,
    copula: Any = "student",
    margins: Any = "student",
    volatility: None = None,
    window: int = 250,
    level: Any = 0.99,
    draws: int = 10_000,
    fixed: dict[str, Any] | None = None,
    seed: int = 0,
    *,
    pnl: str = "exact",
    max_return: float | None = MAX_RETURN,
    progress: bool | None = None,
) -> Backtest:
    """Forecast each day's VaR and ES from the `window` log returns before it, and test them.

    Give `weights`, the money held each morning, or `units`, the numbers of shares; either is a
    vector, a matrix with a portfolio in each row, or a dict by name. The model is chosen as in
    `jtail.fit`, and a value in `fixed` may hold one entry for each forecast day. The other
    arguments are those of `jtail.value_at_risk`. A progress bar shows in a terminal or notebook,
    unless `progress` says otherwise.
    """
    as_choice(volatility, "volatility", [None])
    settings = Settings.checked(level, draws, seed, pnl, max_return)
    table = as_prices(prices)
    table.need_columns("a copula")
    if weights is not None and units is not None:
        raise ValueError("give either weights (money held) or units (shares held), not both")
    what, held = ("weights", weights) if units is None else ("units", units)
    holdings = as_holdings(held, table.names, what)
    template = joint_template(copula, margins, table.names)
    need_method(template.copula, "ifm")
    window = as_count(window, "window", fewest_rows(template.copula))
    table.need_rows(window + 2, f"a backtest with a window of {window:,} returns")
    returns = table.log_returns()
    returns.need_variation()
    days = len(returns.values) - window
    templates = with_fixed(template, fixed, days)
    if free_count(take(templates.copula, 0)):
        need_distinct(returns)

    with progress_bar(progress, days, "fitting", "day") as advance:
        found = _fit_each_day(templates, returns.values, window, advance)
    models, first = _carry_forward(templates, found, table)
    exposures = holdings.amounts * (
        np.ones((days, 1, 1)) if units is None else table.values[window:-1, None]
    )
    with progress_bar(progress, days, "simulating", "day") as advance:
        forecasts = simulate_cases(models, exposures, settings, advance)

    def blanked(array: Floats) -> Floats:
        array = array.copy()
        array[:first] = np.nan
        return array

    outcomes = returns.values[window:] if settings.linear else np.expm1(returns.values[window:])
    dates = (
        np.arange(window + 1, len(table.values))
        if table.index is None
        else table.index[window + 1 :]
    )
    converged = np.asarray(found.converged.all(1))
    hits = [hit.reshape(days, -1).any(1) for hit in jax.tree.leaves(found.at_limit)]
    notes = _failure_notes(found, first, dates, table) + cap_notes(
        forecasts.capped_share[first:].mean(0), settings
    )
    warn(notes)
    return Backtest(
        **dict(zip(Measures._fields, map(blanked, forecasts), strict=True)),
        pnl=(exposures * outcomes[:, None]).sum(-1),
        params={key: blanked(path) for key, path in parameters_of(models).items()},
        converged=converged,
        at_boundary=np.any(hits, 0),
        dates=dates,
        levels=settings.levels,
        portfolios=holdings.labels,
        names=table.names,
        description=f"{describe(template)}, window {window:,}, {settings.draws:,} draws a day",
        notes=tuple(notes),
    )


def _fit_each_day(templates: Joint, returns: Floats, window: int, advance: Advance) -> Solved:
    # Every window starts cold, so that its fit depends on its own rows and on nothing else.
    windows = sliding_window_view(returns[:-1], window, axis=0)
    weights = np.full(window, 1 / window)
    size = int(np.clip(2**14 // windows[0].size, 1, 64))

    def fit_chunk(places: Any) -> Solved:
        return _fit_windows(take(templates, places), windows[places], weights)

    return in_chunks(fit_chunk, len(windows), size, advance)


def _carry_forward(templates: Joint, found: Solved, table: Table) -> tuple[Joint, int]:
    """Each failed part replaced by its last fit that held, and the first day that has them all."""
    held = found.converged.copy()
    held[:, -1] = held.all(1)  # a copula is only as good as the margins under it
    if not held[:, -1].any():
        worst = found.converged.sum(0).argmin()
        part = (
            "the copula" if worst == len(table.names) else f"the margin of {table.names[worst]!r}"
        )
        raise ValueError(
            f"no window could be fitted, most often because of {part}; "
            "look for long runs of equal prices, or try another family"
        )
    first = int(held[:, -1].argmax())
    latest = np.maximum.accumulate(np.where(held, np.arange(len(held))[:, None], 0))
    latest[:first] = first  # simulated like any other day, and then blanked
    margins = [take(margin, latest[:, j]) for j, margin in enumerate(found.model.margins)]
    models = found.model._with(copula=take(found.model.copula, latest[:, -1]), margins=margins)
    return jax.tree.map(
        lambda fixed, fit: np.where(np.isnan(fixed), fit, fixed), templates, models
    ), first


def _failure_notes(found: Solved, first: int, dates: Any, table: Table) -> list[str]:
    failed = ~found.converged.all(1)
    if not failed.any():
        return []
    margins = [
        repr(name)
        for name, held in zip(table.names, found.converged.T, strict=False)
        if not held.all()
    ]
    cause = f"the margin of {', '.join(margins)}" if margins else "the copula"
    note = (
        f"the fit failed on {failed.sum():,} of {counted(len(failed), 'day')}, first on "
        f"{label_of(dates[failed.argmax()])}, in {cause}; those days reuse the last fit that held"
    )
    return [
        note
        + (
            f", and the first {counted(first, 'day')} had none to reuse, so no forecast"
            if first
            else ""
        )
    ]
