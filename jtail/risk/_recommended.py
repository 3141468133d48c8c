"""The recommended forecast: the mean of three filtered simulations of a portfolio's own P&L.

One filter is fitted to the whole window, one to its last two years, and one is not fitted at all.
They err at different times. examples/forecast_study.py sets their mean against other methods.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arrays import take
from jtail._batches import progress_bar
from jtail._result import counted
from jtail._types import Floats
from jtail.inference._filter_stage import search_filters
from jtail.risk._history import History
from jtail.risk._method import Forecasts, Tomorrow
from jtail.risk._own_return import (
    Past,
    horizon_notes,
    last_gains,
    pasts,
    recursion,
    variance_slopes,
)
from jtail.risk._quantiles import Measures
from jtail.risk._schedule import Book, Schedule
from jtail.risk._settings import Settings
from jtail.risk._smooth_tail import SmoothTail
from jtail.volatility import GARCH

# Normal innovations, since stale prices drive a t likelihood to a spike at zero.
_FITTED = GARCH._template("normal", mu=0.0)
_TYPICAL = {"alpha": 0.05, "beta": 0.925, "gamma": 0.04}
_RECENT, _UNFITTED = 500, 1000  # the most rows of the other two filters
_FEWEST_FITTED = 250  # fewer rows say too little of a filter's parameters
_MOST_PATHS = 2**20  # at a time


class Member(NamedTuple):
    model: GARCH  # each parameter is [day, portfolio]
    rows: int  # the last so many are filtered, and give the residuals


class Recommended:
    """A `Method`."""

    description = "the mean of three GJR filters of the portfolio's own return"
    fewest, longest, refit_every = 50, 2000, 25

    def forecasts(
        self, book: Book, schedule: Schedule, losses: Any, settings: Settings, progress: Any
    ) -> Forecasts:
        parts, money = [], book.exposures(schedule)
        with progress_bar(progress, len(losses), "forecasting", "day") as advance:
            for past in pasts(book, schedule, settings):
                members, days = _members(past, schedule.window.max()), past.days
                parts.append(_mean_of(members, past.pnl, money[days], losses[days], settings))
                advance(len(days))
        return Forecasts.unfailing(jax.tree.map(lambda *own: np.concatenate(own), *parts))

    def tomorrow(self, book: Book, schedule: Schedule, settings: Settings) -> Tomorrow:
        [past], money = pasts(book, schedule, settings), book.exposures(schedule)
        members, gains = _members(past, len(past.pnl)), last_gains(book, schedule, settings)
        found = take(_mean_of(members, past.pnl, money, 0 * past.pnl[0], settings), 0)
        shares = [
            [_shares(take(model, (0, p)), gains[-rows:], own, settings) for model, rows in members]
            for p, own in enumerate(money[0])
        ]
        slopes = np.stack(found[:2])[..., None] * np.mean(shares, 1).swapaxes(0, 1)
        return Tomorrow(found, slopes, None)

    def data_notes(self, history: History, window: int, settings: Settings) -> list[str]:
        return horizon_notes(settings)

    def effort(self, settings: Settings) -> str:
        return counted(settings.draws, "path") * (settings.horizon > 1)


def _typical(pnl: Floats) -> GARCH:
    """A typical filter, with the long-run variance of pnl[row, ...], or 1 if nothing has moved."""
    level = (pnl * pnl).mean(0)
    model = _FITTED._with(**_TYPICAL)
    model = model._with(omega=(1 - model.persistence) * np.where(level > 0, level, 1))
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, level.shape), model)


def _members(past: Past, longest: int) -> list[Member]:
    window, recent = len(past.pnl), min(len(past.pnl), _RECENT)
    typical = Member(_typical(past.pnl[-_UNFITTED:]), min(window, _UNFITTED))
    if window < _FEWEST_FITTED:
        return [typical]
    # All the fits of a job are padded to one length, so that they share a program.
    length = _RECENT if longest <= _RECENT else Recommended.longest
    fitted = {rows: Member(_fitted(past, rows, length), rows) for rows in {window, recent}}
    return [fitted[window], fitted[recent], typical]


def _fitted(past: Past, rows: int, length: int) -> GARCH:
    """Each day's filter, fitted to the last `rows`. Typical parameters replace a failed fit."""
    model, _, held = search_filters(_FITTED, np.moveaxis(past.fitted[-rows:], 0, -1), length)
    model, held = take((model, held), past.fits)
    # Holdings in units change in worth between fits, and omega must keep in step.
    then, now = ((pnl[-rows:] ** 2).mean(0) for pnl in (past.fitted, past.pnl))
    held = held & (then[past.fits] > 0) & (now > 0)
    model = model._with(omega=model.omega * now / np.where(held, then[past.fits], 1))
    return jax.tree.map(lambda *own: np.where(held, *own), model, _typical(past.pnl[-rows:]))


def _mean_of(
    members: list[Member], pnl: Floats, money: Floats, actual: Floats, settings: Settings
) -> Measures:
    """[day, portfolio, level]. To average the members' quantiles keeps VaR and ES of one law."""
    # Gains compound on the net position: fully for a long book, and not at all for a hedged one.
    growth = money.sum(-1) / np.maximum(abs(money).sum(-1), 1e-100) ** 2 * (not settings.linear)
    each, paths = [], settings.draws * money.shape[1]
    for model, rows in members:
        variance = recursion(model, pnl[-rows:] ** 2, pnl[-rows:] < 0)
        residuals = np.moveaxis(pnl[-rows:] / np.sqrt(variance[:-1]), 0, -1)
        size = len(actual) if settings.horizon == 1 else max(_MOST_PATHS // paths, 1)
        parts = []
        for at in range(0, len(actual), size):
            days = np.s_[at : at + size]
            own, last, pace = take((model, variance[-1], growth), (days, ..., None))
            parts.append(
                _measures(_losses(own, last, residuals[days], pace, settings), rows, settings)
            )
        each.append(jax.tree.map(lambda *own: np.concatenate(own), *parts))
    found, steps = jax.tree.map(lambda *own: np.mean(own, 0), *each)
    return found._replace(depth=(actual[..., None, None] > steps).mean(-1))


def _losses(
    model: GARCH, variance: Floats, residuals: Floats, growth: Floats, settings: Settings
) -> Floats:
    """[day, portfolio, draw]: one day takes each residual once, and more days follow paths."""
    if settings.horizon == 1:
        return -np.sqrt(variance) * residuals
    # Drift adds up over the days, and that of the past says little of the next.
    residuals, total = residuals - residuals.mean(-1, keepdims=True), 0 * variance
    rng = np.random.default_rng(settings.seed)
    for _ in range(settings.horizon):
        drawn = residuals.take(rng.integers(residuals.shape[-1], size=settings.draws), -1)
        variance, gain = model._advance(variance, drawn)
        total = total + gain * np.maximum(1 + growth * total, 0)
    return -total


def _measures(losses: Floats, rows: int, settings: Settings) -> tuple[Measures, Floats]:
    """The measures of losses from so many `rows`, and quantiles[..., level, step] beyond VaR."""
    tail, chances = SmoothTail.of(losses), 1 - settings.levels
    var, es = tail.quantiles(chances), np.stack([tail.shortfall(own) for own in chances], -1)
    # The errors of a sample's own VaR and ES, where its tail is roughly exponential.
    errors = [(es - var) * np.sqrt((own - chances) / (rows * chances)) for own in (1, 2)]
    found = Measures(var, es, errors[0], errors[1], 0 * var, 0 * var)
    return found, np.stack([tail.steps(own) for own in chances], -2)


def _shares(model: GARCH, gains: Floats, money: Floats, settings: Settings) -> Floats:
    """[VaR or ES, level, series]: the slopes of their logs in the money held.

    Either is today's volatility times a large residual, and the money moves both. So a series that
    is turbulent today gets a large share, whatever its share of past losses.
    """
    pnl = gains @ money
    variance = recursion(model, pnl * pnl, pnl < 0)[:, None]
    of_spread = variance_slopes(model, gains, pnl) / variance
    losses = -pnl / np.sqrt(variance[:-1, 0])
    worst = np.argsort(-losses)
    slopes = (-gains / np.sqrt(variance[:-1]) - losses[:, None] * of_spread[:-1])[worst].cumsum(0)
    # The rows on both sides of VaR, and those beyond it for ES; but enough to tame the noise.
    counts = np.maximum(np.outer([2, 1], len(pnl) * (1 - settings.levels)), [[50], [25]])
    last = np.minimum(counts, len(pnl) // 4).astype(int) - 1
    totals = losses[worst].cumsum()[last, None]
    return of_spread[-1] + slopes[last] / np.where(totals > 0, totals, np.inf)
