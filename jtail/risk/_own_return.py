"""A portfolio's own past: what today's holdings would have gained on each row, and its variance."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import take
from jtail._types import Floats
from jtail.risk._schedule import Book, Schedule
from jtail.risk._settings import Settings
from jtail.volatility import GARCH

_MOST_VALUES = 2**21  # of days x portfolios x rows, in memory at once
_FADING = 0.94 ** np.arange(75)  # the weights of the first rows in the first variance


class Past(NamedTuple):
    """Of a run of forecasts with one window. P&L has the rows first, and the portfolios last."""

    days: Any  # their places in the schedule
    pnl: Floats  # [row, day, portfolio]: the window before each day, at that day's holdings
    fitted: Floats  # [row, fit, portfolio]: the same before each fit
    fits: Any  # [day]: the number of its fit


def gains_before(book: Book, row: int, window: int, later: int, settings: Settings) -> Floats:
    """[series, row]: of one unit of money, over `History.windows`."""
    [x] = book.history.windows(np.array([row]), window, later)
    return x if settings.linear else np.expm1(x)


def last_gains(book: Book, schedule: Schedule, settings: Settings) -> Floats:
    """[row, series]: over the window of a schedule's one forecast."""
    (today,), (fitted,), (window,) = schedule
    return gains_before(book, fitted, window, today - fitted, settings)[:, -window:].T


def pasts(book: Book, schedule: Schedule, settings: Settings) -> Iterator[Past]:
    count = len(book.holdings.amounts)
    for days in schedule.groups(max(_MOST_VALUES // (count * schedule.window.max()), 1)):
        own = take(schedule, days)
        (firsts, fits), window, later = own.fits(), own.window[0], own.today - own.fitted
        held, first_held = map(book.exposures, (own, take(own._replace(today=own.fitted), firsts)))
        pnl, fitted = (np.empty((window, len(each), count)) for each in (days, firsts))
        for fit, row in enumerate(own.fitted[firsts]):
            gains = gains_before(book, row, window, later[fits == fit].max(), settings).T
            fitted[:, fit] = gains[:window] @ first_held[fit].T
            for day in np.flatnonzero(fits == fit):
                pnl[:, day] = gains[later[day] : later[day] + window] @ held[day].T
        yield Past(days, pnl, fitted, fits)


def recursion(model: GARCH, squares: Floats, falls: Any, level: Any = 1) -> Floats:
    """[row + 1, ...]: the variance of each row and of the next, with a mean of zero.

    It is linear in squares[row, ...] and in the `level` that multiplies omega, so it also splits a
    variance among the series.
    """
    fading, floor = _FADING[: len(squares)], model.omega * level
    news = floor + (model.alpha + model.gamma * falls) * squares
    found = np.empty((len(news) + 1, *news.shape[1:]))
    found[0] = (
        floor + model.persistence * np.tensordot(fading, squares[: len(fading)], 1) / fading.sum()
    )
    for row, own in enumerate(news):
        found[row + 1] = own + model.beta * found[row]
    return found


def variance_slopes(model: GARCH, gains: Floats, pnl: Floats) -> Floats:
    """[row + 1, series]: those of half the variance of pnl[row] in the money held.

    omega is taken to keep its share of the mean square, as it would in a new fit.
    """
    products = gains * pnl[:, None]
    return recursion(model, products, pnl[:, None] < 0, products.sum(0) / (pnl @ pnl or 1))
