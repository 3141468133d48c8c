"""A portfolio's own past: what today's holdings would have gained on each row, and its variance."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import take
from jtail._types import Floats
from jtail.risk._schedule import Book, Schedule
from jtail.risk._settings import Settings
from jtail.volatility import GARCH
from jtail.volatility._recursion import FADING

_MOST_VALUES = 2**21  # of days x portfolios x rows, in memory at once


class Past(NamedTuple):
    """The past P&L behind forecasts that share one length of window."""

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
    gains = gains_before(book, fitted, window, today - fitted, settings)[:, -window:]
    function = settings.at(book.levels(schedule)).function
    return (-function.parts(gains) if function else gains).T


def _pnl(gains: Floats, book: Book, today: int, held: Floats, settings: Settings) -> Floats:
    """[row, portfolio]: what the holdings of one day would have gained on each of gains[row]."""
    function = settings.at(book.history.prices[today, None]).function
    return -function.losses(gains.T)[:, None] if function else gains @ held.T


def pasts(book: Book, schedule: Schedule, settings: Settings) -> Iterator[Past]:
    count = len(book.holdings.amounts)
    for days in schedule.groups(max(_MOST_VALUES // (count * schedule.window.max()), 1)):
        own = take(schedule, days)
        (firsts, fits), window, later = own.fits(), own.window[0], own.today - own.fitted
        held, first_held = map(book.exposures, (own, take(own._replace(today=own.fitted), firsts)))
        pnl, fitted = (np.empty((window, len(each), count)) for each in (days, firsts))
        for fit, row in enumerate(own.fitted[firsts]):
            gains = gains_before(book, row, window, later[fits == fit].max(), settings).T
            fitted[:, fit] = _pnl(gains[:window], book, row, first_held[fit], settings)
            for day in np.flatnonzero(fits == fit):
                rows = gains[later[day] : later[day] + window]
                pnl[:, day] = _pnl(rows, book, own.today[day], held[day], settings)
        yield Past(days, pnl, fitted, fits)


def horizon_notes(settings: Settings) -> list[str]:
    note = (
        "over several days this method adds up one-day P&L, as if the book were reset each day;"
        ' for options that are held, use model="filtered", which values the whole move'
    )
    return [note] * bool(settings.function and settings.horizon > 1)


def recursion(model: GARCH, squares: Floats, falls: Any, level: Any = 1) -> Floats:
    """[row + 1, ...]: the variance of each row and of the next, with a mean of zero.

    It is linear in squares[row, ...] and in the `level` that multiplies omega, so it also splits a
    variance among the series.
    """
    fading, floor = FADING[: len(squares)], model.omega * level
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
