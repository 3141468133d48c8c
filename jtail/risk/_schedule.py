"""Which rows each forecast sees, and what is held when it is made."""

from typing import Any, NamedTuple

import numpy as np

from jtail._holdings import Holdings
from jtail._types import Floats
from jtail.risk._history import History

# Few lengths, so that many days share one. Each is a multiple of the days between fits.
WINDOWS = np.array([50, 75, 100, 150, 200, 250, 375, 500, 750, 1000, 1500, 2000])


class Schedule(NamedTuple):
    """Each field is [forecast], and counts returns."""

    today: Any  # before the forecast
    fitted: Any  # before the fit that it uses
    window: Any  # in that fit

    @classmethod
    def regular(cls, today: Any, window: int, refit_every: int) -> "Schedule":
        """A schedule with a fit for the first forecast, and for every so many after it."""
        fitted = today[np.arange(len(today)) // refit_every * refit_every]
        return cls(today, fitted, np.full(len(today), window))

    @classmethod
    def anchored(cls, today: Any, windows: Any, refit_every: int, history: History) -> "Schedule":
        """Each takes the longest of `windows` that its past allows.

        Fits are counted from the first row, so a day gets the same forecast however many follow it.
        """
        starts = np.union1d(windows, history.arrivals())  # each of which needs a fit at once
        fitted = np.maximum(
            today - (today - windows[0]) % refit_every,
            starts[starts.searchsorted(today, "right") - 1],
        )
        return cls(today, fitted, windows[windows.searchsorted(fitted, "right") - 1])

    def fits(self) -> tuple[Any, Any]:
        """The first forecast of each fit, and for each forecast the number of its fit."""
        return np.unique(self.fitted, return_index=True, return_inverse=True)[1:]

    def groups(self, most: int, shared: Any = 0) -> list[Any]:
        """Runs of about `most` forecasts at most, with one window and one entry of `shared`.

        No fit is split.
        """
        firsts, numbers = self.fits()
        parts = firsts[numbers] // most + len(self.today) * (self.window + shared)
        return np.split(np.arange(len(parts)), np.flatnonzero(np.diff(parts)) + 1)


class Book(NamedTuple):
    holdings: Holdings
    in_units: bool
    history: History

    def levels(self, schedule: Schedule) -> Floats:
        """[forecast, series]: the prices that each starts from."""
        return self.history.prices[schedule.today]

    def exposures(self, schedule: Schedule) -> Floats:
        """[forecast, portfolio, series]: the money held. A series with no past is not yet held."""
        worth = self.levels(schedule) if self.in_units else 1.0
        worth = np.where(self.history.differenced, 1.0, worth)
        worth = worth * self.history.can_hold(schedule.fitted, schedule.window)
        return self.holdings.amounts * worth[:, None]
