"""The rolling backtest: forecast each day from the days before it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_count
from jtail._arrays import take
from jtail._batches import in_float64
from jtail._frames import as_prices, as_table
from jtail._holdings import Holdings
from jtail._names import find_name
from jtail._result import counted, label_of, listed, warn
from jtail._table import Table
from jtail._types import BySeries, Data, Floats
from jtail.changepoint._series import series_of
from jtail.copulas import Vine
from jtail.inference._templates import CopulaChoice, MarginChoice, with_fixed
from jtail.inference._vines._choice import Selection, is_vine
from jtail.risk._adapting import adaptive_window
from jtail.risk._backtest_result import Backtest
from jtail.risk._by_model import ByModel
from jtail.risk._heavy_tails import cap_notes
from jtail.risk._history import History
from jtail.risk._method import Forecasts, Method
from jtail.risk._named import ModelChoice, as_method
from jtail.risk._schedule import Book, Schedule
from jtail.risk._settings import MAX_RETURN, PnL, Sampling, Settings


@in_float64
def backtest(
    prices: Data,
    weights: BySeries | None = None,
    units: BySeries | None = None,
    copula: CopulaChoice = "student",
    margins: MarginChoice | Sequence[MarginChoice] | Mapping[str, MarginChoice] = "student",
    volatility: str | None = None,
    window: int | str = 250,
    level: ArrayLike = 0.99,
    draws: int = 10_000,
    fixed: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    *,
    correlation: str | None = None,
    factors: int | None = None,
    model: ModelChoice | None = None,
    horizon: int = 1,
    refit_every: int = 1,
    adaptive: Mapping[str, float] | None = None,
    pnl: PnL = "exact",
    differences: bool | str | Sequence[str] = False,
    max_return: float | None = MAX_RETURN,
    sampling: Sampling = "auto",
    progress: bool | None = None,
    families: Sequence[CopulaChoice] | None = None,
    truncate: int | None = None,
    criterion: str = "aic",
    structure: Vine | Sequence[tuple[Sequence[int | str], Sequence[int | str]]] | None = None,
    reselect_every: int | None = None,
) -> Backtest:
    """Forecast each day's VaR and ES from the log returns before it, and test them.

    Parameters
    ----------
    prices : table [row, series]
        Oldest first, with no gaps; `jtail.forecast` takes those.
    weights, units : array [series] or [portfolio, series], or dict, optional
        The money held each morning, or else the numbers of shares. The default is equal weights
        that sum to 1.
    copula, margins, volatility, correlation, factors
        The model, as in `jtail.fit`.
    window : int or "adaptive"
        The returns behind each forecast. With "adaptive", the copula comes from the interval that
        `changepoint.adaptive` picks each day, and the margins from the last 250 returns.
    level : float or array [level]
        Confidence levels, such as 0.99.
    draws : int
        For each day.
    fixed : dict, optional
        As in `jtail.fit`, but a value may hold one entry for each forecast.
    seed : int
        Of the draws. Each day has its own.
    model : str or dict, optional
        In place of `copula` and the rest, one of the models of `jtail.forecast`.
    horizon : int
        The rows that a forecast covers. The periods do not overlap.
    refit_every : int
        Parameters are held for so many forecasts, while variances and a DCC still move daily.
    adaptive : dict, optional
        For an adaptive window: "margin_window", and the "m0", "c", "alpha", "trim", "max_length"
        and "draws" of `changepoint.adaptive`.
    pnl, differences
        As in `jtail.forecast`.
    max_return, sampling
        As in `jtail.value_at_risk`.
    progress : bool, optional
        Whether to show a progress bar; by default in a terminal or notebook.
    families, truncate, criterion, structure
        For `copula="vine"`, as in `jtail.fit`. Such a vine's parameters are not in `params`.
    reselect_every : int, optional
        The rows between selections of a vine's structure and families, by default 125. In between
        they are held, while their parameters are fitted again.

    Returns
    -------
    Backtest
        With `var` and `es` as [day, portfolio, level], the P&L that followed, and the tests.

    Examples
    --------
    >>> import jtail
    >>> prices = jtail.demo_prices()[["USD", "GBP"]].loc["2017":"2019"]
    >>> test = jtail.backtest(prices, [600, 400], copula="gaussian", margins="normal")
    >>> test.var.shape, test.exceedances.shape
    ((514, 1, 1), (1, 1))
    >>> print(test.verdict())
    The 99% VaR passes its backtest...
    """
    table, differenced, pnl = as_factors(prices, differences, pnl, gaps=False)
    settings = Settings.checked(
        level, draws, seed, pnl, max_return, horizon, table.names, differenced, sampling
    )
    horizon, refit_every = settings.horizon, as_count(refit_every, "refit_every")
    table.need_columns("a copula", 2 if window == "adaptive" else 1)
    parts = copula, margins, volatility, correlation, factors, fixed
    if model is not None and [part or None for part in parts] != ["student"] * 2 + [None] * 4:
        raise ValueError("`model` is a whole model, so leave out copula, margins and the like")
    selection = Selection(families, truncate, criterion, structure)
    method: Any
    if model is None:
        method = ByModel.of(
            table.names, *parts, reselect_every=reselect_every, **selection._asdict()
        )
    elif reselect_every is not None:
        raise ValueError("`model` is a whole model, so reselect_every belongs in its dict")
    else:
        selection.need_none("and with `model` it belongs in that dict")
        method = as_method(model, table.names)
    procedure = None
    if isinstance(window, str) or adaptive is not None:
        if model is not None or correlation or factors or is_vine(copula):
            raise ValueError(
                "an adaptive window goes with no `model`, `correlation` or `factors`, and no vine"
            )
        procedure, window = adaptive_window(
            window, adaptive, method.template, fixed, method.fewest, settings.seed
        )
    window = as_count(window, "window", method.fewest)
    table.need_rows(window + 1 + horizon, f"a backtest with a window of {window:,} returns")
    holdings = holdings_of(weights, units, table.names, settings)
    book = Book(holdings, units is not None, History(table, differenced))
    today = np.arange(window, len(book.history) - horizon + 1, horizon)
    schedule, lengths = Schedule.regular(today, window, refit_every), None
    if procedure:
        with_fixed(method.template, method.fixed, len(today))  # whose errors need not wait
        series = series_of(book.history.returns, method.template.copula, True, volatility, window)
        path = procedure.run(series.x, today[::refit_every], progress)
        method = method._replace(path=take(path, schedule.fits()[1]))
        lengths = method.path.length
    notes = book.history.price_notes()
    result = backtest_of(method, book, schedule, settings, progress, notes, lengths)
    warn(result.notes)
    return result


def as_factors(prices: Any, differences: Any, pnl: Any, gaps: bool) -> tuple[Table, Any, Any]:
    """The table, which of its columns move by differences, and the P&L that goes with that."""
    table = as_table(prices, "the prices", gaps)
    if isinstance(differences, bool | np.bool_ | None):
        chosen = np.full(len(table.names), bool(differences))
    else:
        wanted = [str(name) for name in np.atleast_1d(differences)]
        found = [find_name(name, table.names) for name in wanted]
        if None in found:
            raise ValueError(
                f"differences must be True, or the names of columns ({listed(table.names)}); got"
                f" {wanted[found.index(None)]!r}"
            )
        chosen = np.array([name in found for name in table.names])
    if chosen.any() and isinstance(pnl, str) and pnl == "exact":
        if not chosen.all():
            raise ValueError(
                'with differences beside log returns, give a pnl function, or pnl="linear"'
            )
        pnl = "linear"  # which is exact for differences
    return as_prices(table, gaps, chosen), chosen, pnl


def holdings_of(weights: Any, units: Any, names: tuple[str, ...], settings: Settings) -> Holdings:
    if weights is not None and units is not None:
        raise ValueError("give either weights (money held) or units (shares held), not both")
    what, held = ("weights", weights) if units is None else ("units", units)
    return settings.holdings(held, names, what)


def backtest_of(
    method: Method,
    book: Book,
    schedule: Schedule,
    settings: Settings,
    progress: bool | None,
    notes: Sequence[str] = (),
    lengths: Any = None,
) -> Backtest:
    """`notes` are those on the prices, and `lengths` those of an adaptive window."""
    history, (today, _, windows), horizon = book.history, schedule, settings.horizon
    moves = history.returns.values[today[:, None] + np.arange(horizon)].sum(1)
    gains = moves if settings.linear else np.expm1(moves)
    pnl = (book.exposures(schedule) * gains[:, None]).sum(-1)
    if function := settings.at(book.levels(schedule)).function:
        pnl = -np.array([function.losses(move[:, None], day) for day, move in enumerate(moves)])
    found = method.forecasts(book, schedule, -pnl, settings, progress)

    def blanked(array: Floats) -> Floats:
        array = np.array(array)
        array[found.blank] = np.nan
        return array

    index, names = history.quotes.index, history.quotes.names
    dates = today + horizon if index is None else index[today + horizon]
    span = " to ".join(f"{size:,}" for size in dict.fromkeys(windows[[0, -1]]))
    period = f"every {horizon} days" if horizon > 1 else "a day"
    effort = method.effort(settings) and f", {method.effort(settings)} {period}"
    return Backtest(
        **{name: blanked(field) for name, field in found.measures._asdict().items()},
        pnl=pnl,
        params={key: blanked(path) for key, path in found.params.items()},
        converged=found.converged.all(1),
        at_boundary=found.at_boundary,
        dates=dates,
        horizon=horizon,
        length=windows if lengths is None else lengths,
        levels=settings.levels,
        portfolios=book.holdings.labels,
        names=names,
        description=(
            f"{method.description}, {f'window {span}' if lengths is None else 'adaptive window'}"
            + effort
            + ", on differences" * bool(history.differenced.any())
        ),
        notes=(
            *notes,
            *_fit_notes(found, names, dates, method.data_notes(history, windows[-1], settings)),
            *cap_notes(found.measures.capped_share[~found.blank].mean(0), settings),
        ),
    )


def _fit_notes(found: Forecasts, names: tuple[str, ...], dates: Any, ties: list[str]) -> list[str]:
    failed, notes = ~found.converged.all(1), []
    if failed.any():
        parts = zip(names, found.converged.T, strict=False)
        margins = ", ".join(repr(name) for name, held in parts if not held.all())
        cause = f"the margin of {margins}" if margins else "the copula"
        note = (
            f"the fit failed on {failed.sum():,} of {counted(len(failed), 'day')}, first on"
            f" {label_of(dates[failed.argmax()])}, in {cause}; those days reuse the last fit that"
            " held"
        )
        if count := int(found.blank.sum()):
            first = "the first " * bool(found.blank[:count].all())
            note += f", and {first}{counted(count, 'day')} had none to reuse, so no forecast"
        notes.append(". There are ".join([note, *ties]))
    else:
        notes += ties
    if found.integrated.any():
        notes.append(
            f"on {found.integrated.sum():,} of {counted(len(failed), 'day')} a GARCH model was not"
            " stationary, with a persistence of 1; its forecasts of a few days are still finite"
        )
    return notes
