"""The rolling backtest: refit on a moving window and simulate, for every day."""

from typing import Any

import numpy as np

from jtail._arguments import as_count
from jtail._arrays import take
from jtail._batches import in_float64, progress_bar
from jtail._frames import as_prices
from jtail._holdings import as_holdings
from jtail._moves import move_notes
from jtail._result import counted, label_of, warn
from jtail._table import Table
from jtail._types import Floats
from jtail.changepoint._series import series_of
from jtail.copulas import Independence
from jtail.dependence._uniformity import tie_notes
from jtail.inference._problem import fewest_rows, filter_for, need_distinct, need_fixed, need_method
from jtail.inference._templates import describe, free_count, joint_template, with_fixed
from jtail.risk._adapting import adaptive_window, with_path
from jtail.risk._backtest_result import Backtest
from jtail.risk._heavy_tails import cap_notes
from jtail.risk._quantiles import Measures
from jtail.risk._rolling import Rolled, roll
from jtail.risk._settings import MAX_RETURN, Settings
from jtail.risk._simulation import prepare_simulation, simulate_cases


@in_float64
def backtest(
    prices: Any,
    weights: Any = None,
    units: Any = None,
    copula: Any = "student",
    margins: Any = "student",
    volatility: str | None = None,
    window: int | str = 250,
    level: Any = 0.99,
    draws: int = 10_000,
    fixed: dict[str, Any] | None = None,
    seed: int = 0,
    *,
    horizon: int = 1,
    refit_every: int = 1,
    adaptive: dict[str, Any] | None = None,
    pnl: str = "exact",
    max_return: float | None = MAX_RETURN,
    progress: bool | None = None,
) -> Backtest:
    """Forecast each day's VaR and ES from the `window` log returns before it, and test them.

    Give `weights`, the money held each morning, or `units`, the numbers of shares; either is a
    vector, a matrix with a portfolio in each row, or a dict by name. The model is chosen as in
    `jtail.fit`, and a value in `fixed` may hold one entry for each forecast. The other arguments
    are those of `jtail.value_at_risk`.

    With a `horizon` of several days, the forecasts cover periods that do not overlap. With
    `refit_every`, parameters are held for that many forecasts, while a GARCH variance still moves
    daily. A progress bar shows in a terminal or notebook, unless `progress` says otherwise.

    With `window="adaptive"`, the copula comes from the interval that `changepoint.adaptive` picks
    each day, and the margins from the last 250 returns. `adaptive` may hold other values of
    "margin_window", and of that function's "m0", "c", "alpha", "trim", "max_length" and "draws".
    """
    settings = Settings.checked(level, draws, seed, pnl, max_return, horizon)
    horizon, refit_every = settings.horizon, as_count(refit_every, "refit_every")
    table = as_prices(prices)
    table.need_columns("a copula", 2 if window == "adaptive" else 1)
    if weights is not None and units is not None:
        raise ValueError("give either weights (money held) or units (shares held), not both")
    what, held = ("weights", weights) if units is None else ("units", units)
    holdings = as_holdings(held, table.names, what)
    template = joint_template(copula, margins, table.names)
    need_method(template.copula, "ifm")
    filter = filter_for(template, volatility)
    shortest, procedure = fewest_rows(template, filter), None
    if isinstance(window, str) or adaptive is not None:
        procedure, window = adaptive_window(
            window, adaptive, template, fixed, shortest, settings.seed
        )
    window = as_count(window, "window", shortest)
    table.need_rows(window + 1 + horizon, f"a backtest with a window of {window:,} returns")
    returns = table.log_returns()
    returns.need_variation()
    starts = np.arange(0, len(returns.values) - window - horizon + 1, horizon)
    templates = with_fixed(template, fixed, len(starts))
    need_fixed(templates)
    if free_count(templates.copula):
        need_distinct(returns)

    today, lengths = starts + window, np.full(len(starts), window)  # the last price each one sees
    exposures = holdings.amounts * (
        np.ones((len(starts), 1, 1)) if units is None else table.values[today, None]
    )
    if not filter:
        prepare_simulation(template, exposures, settings)
    fitted = templates._with(copula=Independence(len(table.names))) if procedure else templates
    with progress_bar(progress, -(-len(starts) // refit_every), "fitting", "window") as advance:
        rolled = roll(fitted, filter, returns.values, starts, window, refit_every, advance)
    if procedure:
        series = series_of(returns, template.copula, True, volatility, window)
        path = procedure.run(series.x, today[::refit_every], progress)
        path = take(path, np.arange(len(starts)) // refit_every)
        rolled, lengths = with_path(rolled, template.copula, path), path.length
    with progress_bar(progress, len(starts), "simulating", "day") as advance:
        forecasts = simulate_cases(rolled.models, exposures, settings, advance)

    def blanked(array: Floats) -> Floats:
        array = array.copy()
        array[: rolled.first] = np.nan
        return array

    outcomes = returns.values[today[:, None] + np.arange(horizon)].sum(1)
    dates = today + horizon if table.index is None else table.index[today + horizon]
    notes = (
        (table.returns_notes() or move_notes(table))
        + _fit_notes(rolled, dates, _tie_notes(returns, window))
        + cap_notes(forecasts.capped_share[rolled.first :].mean(0), settings)
    )
    warn(notes)
    model = describe(template) + (f", {volatility}" if volatility else "")
    period = f"every {horizon} days" if horizon > 1 else "a day"
    span = "adaptive window" if procedure else f"window {window:,}"
    return Backtest(
        **dict(zip(Measures._fields, map(blanked, forecasts), strict=True)),
        pnl=(exposures * (outcomes if settings.linear else np.expm1(outcomes))[:, None]).sum(-1),
        params={key: blanked(path) for key, path in rolled.params.items()},
        converged=rolled.converged.all(1),
        at_boundary=rolled.at_boundary,
        dates=dates,
        horizon=horizon,
        length=lengths,
        levels=settings.levels,
        portfolios=holdings.labels,
        names=table.names,
        description=f"{model}, {span}, {settings.draws:,} draws {period}",
        notes=tuple(notes),
    )


def _tie_notes(returns: Table, window: int) -> list[str]:
    """On the first stretch that has heavy ties; a peg of one year would hide in the whole."""
    rows, length = len(returns.values), max(window, 250)
    for first in range(0, rows, length // 2):
        first = max(min(first, rows - length), 0)
        where = f" from {returns.row(first)}"
        if notes := tie_notes(returns.values[first : first + length].T, returns.names, where):
            return notes
    return []


def _fit_notes(rolled: Rolled, dates: Any, ties: list[str]) -> list[str]:
    failed, notes = ~rolled.converged.all(1), []
    if failed.any():
        parts = zip(rolled.models.names, rolled.converged.T, strict=False)
        margins = ", ".join(repr(name) for name, held in parts if not held.all())
        cause = f"the margin of {margins}" if margins else "the copula"
        note = (
            f"the fit failed on {failed.sum():,} of {counted(len(failed), 'day')}, first on"
            f" {label_of(dates[failed.argmax()])}, in {cause}; those days reuse the last fit that"
            " held"
        )
        if rolled.first:
            note += (
                f", and the first {counted(rolled.first, 'day')} had none to reuse, so no forecast"
            )
        notes.append(". There are ".join([note, *ties]))
    else:
        notes += ties
    if rolled.integrated.any():
        notes.append(
            f"on {rolled.integrated.sum():,} of {counted(len(failed), 'day')} a GARCH model was not"
            " stationary, with a persistence of 1; its forecasts of a few days are still finite"
        )
    return notes
