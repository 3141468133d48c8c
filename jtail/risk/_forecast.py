"""Tomorrow's VaR and ES, with the backtest of the very procedure that gave them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_count
from jtail._arrays import take
from jtail._batches import in_float64
from jtail._result import counted, label_of, paragraphs, percent, show, some_of, text_table, warn
from jtail._table import Table
from jtail._types import BySeries, Data, Floats, is_dated
from jtail.joint import Joint
from jtail.risk._backtest import as_factors, backtest_of, holdings_of
from jtail.risk._backtest_result import Backtest
from jtail.risk._contributions import Contributions, split_by
from jtail.risk._heavy_tails import cap_notes
from jtail.risk._history import FEWEST_RETURNS, History
from jtail.risk._measures import Risk, few_rows_notes
from jtail.risk._method import Method
from jtail.risk._named import ModelChoice, as_method
from jtail.risk._rows import has_only_rows
from jtail.risk._schedule import WINDOWS, Book, Schedule
from jtail.risk._settings import MAX_RETURN, PnL, Sampling, Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIRST_TESTED = 250  # returns behind a backtest's first day, where the history is long enough
_MOST_SHOWN = 12  # positions


class Forecast(Risk):
    """VaR and ES for the period after the last price.

    Attributes
    ----------
    contributions : Contributions
        Each position's part of both.
    backtest : Backtest or None
        The same procedure on each of the last days.
    weights : array [portfolio, series]
        The money held; NaN with a `pnl` function.
    window : int
        The number of returns behind the forecast.
    date : date or int
        The label of the last price.
    model : Joint or None
        The law of the next day's returns, for a method that has one.
    names : tuple of str
        Of the series.
    var, es : array [portfolio, level]
        Positive for a loss, in the money of the weights. An infinite mean gives an infinite ES.
    var_stderr, es_stderr : array [portfolio, level]
        The sampling error of the draws or rows, not that of the model.
    capped_share : array [portfolio, level]
        The share of ES that comes from draws capped at `max_return`.
    levels : array [level]
        The confidence levels.
    portfolios : tuple of str
        Their labels.
    description : str
        What the figures rest on.
    notes : tuple of str
        The warnings that were given.
    """

    contributions: Contributions
    backtest: Backtest | None
    weights: Floats
    window: int
    date: Hashable
    model: Joint | None
    names: tuple[str, ...]

    def plot(self, portfolio: int = 0, ax: Axes | None = None) -> Figure:
        """The backtest; or with none, the contributions.

        Parameters
        ----------
        portfolio : int
            Its position.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return (self.backtest or self.contributions).plot(portfolio, ax=ax)

    def _text(self) -> str:
        k, many, split = self.levels.argmax(), len(self.portfolios) > 1, self.contributions
        rows = [
            [
                *[label] * many,
                self.names[j],
                self.weights[p, j],
                split.var[p, k, j],
                split.es[p, k, j],
            ]
            for p, label in enumerate(self.portfolios)
            for j in np.argsort(-abs(split.var[p, k]), kind="stable")[:_MOST_SHOWN]
            if self.weights[p, j]
        ]
        title = f"{'largest ' * (len(self.names) > _MOST_SHOWN)}parts at {percent(self.levels[k])}"
        parts = text_table([*["portfolio"] * many, title, "held", "VaR", "ES"], rows)
        verdicts = [
            show(f"Portfolio {label}: " * many + self.backtest.verdict(p))
            for p, label in enumerate(self.portfolios)
            if self.backtest
        ]
        return paragraphs(super()._text(), parts * (len(self.names) > 1), "\n".join(verdicts))


@in_float64
def forecast(
    prices: Data,
    weights: BySeries | None = None,
    units: BySeries | None = None,
    level: ArrayLike = 0.99,
    model: ModelChoice = "recommended",
    days: int = 1000,
    window: int | None = None,
    *,
    horizon: int = 1,
    refit_every: int | None = None,
    draws: int = 100_000,
    seed: int = 0,
    pnl: PnL = "exact",
    differences: bool | str | Sequence[str] = False,
    max_return: float | None = MAX_RETURN,
    sampling: Sampling = "auto",
    progress: bool | None = None,
) -> Forecast:
    """Tomorrow's VaR and ES, each position's part of them, and a backtest of the same procedure.

    Parameters
    ----------
    prices : table [row, series]
        Oldest first. A series may start late, or lack prices on its own holidays.
    weights, units : vector, matrix or dict, optional
        The money held, or else the numbers of shares; a matrix has a portfolio in each row. The
        default is equal weights that sum to 1.
    level : float or list
        Confidence levels, such as 0.99.
    model : str or dict
        "recommended", "historical", "riskmetrics" or "filtered"; or a dict with `jtail.fit`'s
        "copula", "margins", "method", "volatility", "correlation", "factors", "fixed" and "ties";
        for a vine, also its choices and "reselect_every".
    days : int
        How many of the last days to test, as far as the history allows; 0 for no backtest.
    window : int, optional
        The returns behind each forecast. By default each day takes what its past allows, up to
        the length that suits the model.
    horizon : int
        The rows that a forecast covers. The backtest's periods do not overlap.
    refit_every : int, optional
        The rows between fits: by default 25, or 1 for a model in which nothing moves between fits.
    draws : int
        For a model or a horizon that needs simulation. A day of the backtest takes a tenth, but
        no fewer than 10,000 if `draws` has that many.
    seed : int
        Of those draws.
    pnl : {"exact", "linear"} or callable
        As in `jtail.value_at_risk`. A function with a second argument also gets the prices[series]
        that each day starts from.
    differences : bool or list of names
        The series that move by each row less the one before, as interest rates do, and not by log
        returns. Their weights are the money gained for a rise of 1.
    max_return : float or None
        As in `jtail.value_at_risk`.
    sampling : {"auto", "plain", "sobol", "importance"}
        As in `jtail.value_at_risk`, for a `model` with a copula to draw from. The named models
        take the rows of the past instead, or paths through them.
    progress : bool, optional
        Whether to show a progress bar; by default in a terminal or notebook.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> import jtail
    >>> prices = jtail.demo_prices()[["USD", "GBP"]].loc["2016":"2019"]
    >>> tomorrow = jtail.forecast(prices, {"USD": 600, "GBP": 400}, days=250)
    >>> tomorrow.var.round(), tomorrow.es.round()
    (array([[7.]]), array([[9.]]))
    >>> print(tomorrow.backtest.verdict())
    The 99% VaR passes its backtest...
    """
    table, differenced, pnl = as_factors(prices, differences, pnl, gaps=True)
    settings = Settings.checked(
        level, draws, seed, pnl, max_return, horizon, table.names, differenced, sampling
    )
    table.need_columns("a forecast", 1)
    table.need_rows(2, "a return")
    method, days = as_method(model, table.names), as_count(days, "days", 0)
    holdings = holdings_of(weights, units, table.names, settings)
    table = _since_first_held(table, holdings.amounts)
    book = Book(holdings, units is not None, History(table, differenced))
    history, held = book.history, book.holdings.amounts.any(0)
    windows = _windows(method, window, table)
    every = as_count(method.refit_every if refit_every is None else refit_every, "refit_every")

    last = Schedule.anchored(np.array([len(history)]), windows, every, history)
    window, [money] = int(last.window[0]), book.exposures(last)
    if (new := held & ~history.can_hold(last.fitted, window)[0]).any():
        raise ValueError(
            f"there are fewer than {FEWEST_RETURNS} returns of {some_of(table.names, new)} in the"
            f" last {window:,} rows, too few to tell that risk; leave it out, or fill its past with"
            " that of a similar series"
        )
    found, slopes, law = method.tomorrow(book, last, settings)
    notes = history.price_notes() + history.notes(window, held)
    notes += cap_notes(found.capped_share, settings)
    if law is not None and has_only_rows(law, settings.horizon):
        notes += few_rows_notes(window, settings.levels)

    test, past = None, _past(book, windows, every, days, settings)
    if past is not None:
        fewer = max(settings.draws // 10, min(settings.draws, 10_000), _fewest_draws(settings))
        test = backtest_of(method, book, past, settings._replace(draws=fewer), progress)
        notes += test.notes
    else:
        notes += method.data_notes(history, window, settings)
    warn(notes := list(dict.fromkeys(notes)))

    date = len(history) if table.index is None else table.index[-1]
    period = "row" if not is_dated(table.index) else "day" if _is_daily(table.index) else "period"
    changes = "changes" if differenced.any() else "returns"
    lines = [
        f"VaR and ES for the {period if horizon == 1 else counted(settings.horizon, period)} after"
        f" {'row ' * (table.index is None)}{label_of(date)}",
        ", ".join(
            filter(
                None,
                [
                    method.description,
                    f"on the last {window:,} of {len(history):,} {changes}",
                    method.effort(settings),
                ],
            )
        ),
        *history.remarks(window),
        *["the history is too short for a backtest"] * (days > 0 and test is None),
    ]
    labels = settings.levels, book.holdings.labels, table.names
    return Forecast(
        **found.shown(),
        levels=settings.levels,
        portfolios=book.holdings.labels,
        description="\n".join(map(show, lines)),
        notes=tuple(notes),
        contributions=split_by(slopes, money, found, *labels, ()),
        backtest=test,
        weights=money * np.nan if settings.function else money,
        window=window,
        date=date,
        model=law,
        names=table.names,
    )


def _is_daily(index: Any) -> bool:
    times = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    return bool((times[1:] - times[:-1]).median() == np.timedelta64(1, "D"))


def _fewest_draws(settings: Settings) -> int:
    return min(settings.draws, round(10 / (1 - settings.levels.max())))


def _since_first_held(table: Table, amounts: Floats) -> Table:
    """Without rows that have no price at all, or that come before any price of what is held."""
    quoted = ~np.isnan(table.values)
    begun = np.maximum.accumulate(quoted[:, amounts.any(0) | ~amounts.any()].any(1))
    rows = begun & quoted.any(1)
    if rows.all():
        return table
    index = np.flatnonzero(rows) if table.index is None else table.index[rows]
    return Table(table.values[rows], table.names, index)


def _windows(method: Method, window: Any, prices: Table) -> Any:
    """The lengths that a forecast may take, in rising order."""
    if window is None:
        # A model of very many series may need more rows than the method's usual window.
        enough = np.r_[WINDOWS[method.fewest <= WINDOWS], 2 * method.fewest + WINDOWS[-1]]
        windows = enough[enough <= max(method.longest, int(enough[0]))]
    else:
        windows = np.array([as_count(window, "window", method.fewest)])
    prices.need_rows(int(windows[0] + 1), f"a forecast with a window of {windows[0]:,} returns")
    return windows


def _past(book: Book, windows: Any, every: int, days: int, settings: Settings) -> Schedule | None:
    """The forecasts to test, which end at the last price."""
    rows, horizon = len(book.history), settings.horizon
    first = max(windows[0], min(_FIRST_TESTED, rows // 2), rows - days)
    today = np.arange(rows - horizon, first - 1, -horizon)[::-1]
    if not len(today):
        return None
    schedule = Schedule.anchored(today, windows, every, book.history)
    # A day on which a portfolio could hold nothing yet would pass any test.
    exposures = book.exposures(schedule)
    begun = np.all(exposures.any(2) | ~book.holdings.amounts.any(1), 1)
    begun &= exposures.all((1, 2)) | (not settings.function)  # a function may read any series
    return take(schedule, begun) if begun.any() else None
