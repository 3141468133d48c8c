"""RiskMetrics: normal P&L with a mean of zero, and a variance that forgets 6% a day."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jtail._types import Floats
from jtail.risk._history import FEWEST_RETURNS, History
from jtail.risk._method import Forecasts, Tomorrow
from jtail.risk._own_return import horizon_notes, last_gains, pasts, recursion, variance_slopes
from jtail.risk._quantiles import Measures
from jtail.risk._schedule import Book, Schedule
from jtail.risk._settings import Settings
from jtail.volatility import GARCH
from jtail.volatility._ewma import DECAY

_AVERAGE = GARCH._make(0.0, 0.0, 1 - DECAY, DECAY, 0.0, None, None)


class RiskMetrics:
    """A `Method`. The variance of the P&L is that of the whole EWMA covariance matrix."""

    description = "RiskMetrics"
    fewest, longest, refit_every = FEWEST_RETURNS, 250, 1

    def forecasts(
        self, book: Book, schedule: Schedule, losses: Any, settings: Settings, progress: Any
    ) -> Forecasts:
        runs = pasts(book, schedule, settings)
        variance = np.concatenate([recursion(_AVERAGE, past.pnl**2, 0)[-1] for past in runs])
        return Forecasts.unfailing(_normal(variance, losses, settings))

    def tomorrow(self, book: Book, schedule: Schedule, settings: Settings) -> Tomorrow:
        gains, [money] = last_gains(book, schedule, settings), book.exposures(schedule)
        slopes = np.array([variance_slopes(_AVERAGE, gains, gains @ own)[-1] for own in money])
        variance = np.maximum(np.vecdot(slopes, money), 0)
        found = _normal(variance, 0 * variance, settings)
        shares = slopes / np.where(variance > 0, variance, 1)[:, None]
        return Tomorrow(found, np.stack(found[:2])[..., None] * shares[:, None], None)

    def data_notes(self, history: History, window: int, settings: Settings) -> list[str]:
        return horizon_notes(settings)

    def effort(self, settings: Settings) -> str:
        return ""


def _normal(variance: Floats, losses: Floats, settings: Settings) -> Measures:
    """Several days follow the square root of time."""
    spread, z = np.sqrt(settings.horizon * variance)[..., None], ndtri(settings.levels)
    var, chance = spread * z, 1 - settings.levels
    with np.errstate(divide="ignore", invalid="ignore"):
        depth = np.where(losses[..., None] > var, 1 - ndtr(-losses[..., None] / spread) / chance, 0)
    es = spread * np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * chance)
    return Measures(var, es, 0 * var, 0 * var, 0 * var, np.maximum(depth, 0))
