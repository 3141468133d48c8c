"""The returns that forecasts rest on, where series may start late or have holidays of their own.

Every rule here looks only backward, so that a later price changes no earlier forecast.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jtail._moves import gap_notes, jump_notes
from jtail._result import counted, label_of, some_of
from jtail._table import Table
from jtail._types import Floats

FEWEST_RETURNS = 10  # that a series needs before it can be held
_HOLIDAY = 7  # rows over which a price is carried as if the market had only been shut
_ROWS_A_PROXY, _MOST_PROXIES = 20, 5
_STILL = 20  # rows with one price, which stale quotes hardly ever reach
_SHORT = 100  # returns, below which a series' stand-in is warned of


class History:
    """The returns of prices that may hold NaN. Row numbers are those of the returns.

    The "returns" of the series that `differenced` marks are each row less the one before.
    """

    def __init__(self, prices: Table, differenced: Any) -> None:
        quoted, rows = ~np.isnan(prices.values), np.arange(len(prices.values))[:, None]
        latest = np.maximum.accumulate(np.where(quoted, rows, -1))
        carried = np.take_along_axis(prices.values, np.maximum(latest, quoted.argmax(0)), 0)
        self.quotes, self.prices = prices, carried
        self.differenced = differenced
        logs = prices._replace(values=np.where(differenced, 1, carried)).log_returns()
        changes = np.where(differenced, np.diff(carried, axis=0), logs.values)
        self.returns = logs._replace(values=changes)  # 0 where a price is carried
        # [row, series]. A return across a long gap says nothing of one step.
        fresh = (latest >= 0) & (rows - latest <= _HOLIDAY)
        self.known = fresh[:-1] & fresh[1:]
        self._idle = rows[-1] - latest[-1]

    def __len__(self) -> int:
        return len(self.known)

    @cached_property
    def _counts(self) -> Any:
        """[row + 1, series]: the known returns before each row."""
        return np.pad(self.known.cumsum(0), ((1, 0), (0, 0)))

    def can_hold(self, fitted: Any, window: Any) -> Any:
        """[..., series]: whether each has enough returns in the window before these rows."""
        return self._counts[fitted] - self._counts[fitted - window] >= FEWEST_RETURNS

    def arrivals(self) -> Any:
        """The rows by which a series that had been missing has enough returns again."""
        full = self._counts[FEWEST_RETURNS:] - self._counts[:-FEWEST_RETURNS] == FEWEST_RETURNS
        return np.flatnonzero((full[1:] & ~full[:-1]).any(1)) + FEWEST_RETURNS + 1

    @cached_property
    def _series(self) -> Floats:
        return np.ascontiguousarray(self.returns.values.T)

    def windows(self, fitted: Any, window: int, later: int = 0) -> Floats:
        """[set, series, row]: the `window` rows before each of `fitted`, and `later` ones after."""
        first, last = fitted.min() - window, fitted.max() + later
        x = self._series[:, first:last]
        x = np.pad(x, ((0, 0), (0, last - first - x.shape[1])))
        x = sliding_window_view(x, window + later, 1).swapaxes(0, 1)[fitted - fitted.min()]
        if not self.known[first:last].all():
            for own, row in zip(x, fitted, strict=True):
                known = self.known[row - window : row + later].T
                _fill(own[:, : known.shape[1]], known, window)
        return x

    def price_notes(self) -> list[str]:
        """Notes on changes that cannot be one step of a market."""
        logged = self.quotes._replace(values=np.where(self.differenced, 1, self.quotes.values))
        return self.quotes.returns_notes() or jump_notes(logged) + gap_notes(self.quotes)

    def notes(self, window: int, held: Any) -> list[str]:
        """Notes on the series that are `held`, and lack returns in the last window."""
        names, counts = self.returns.names, self.known[-window:].sum(0)
        stopped, short = held & (self._idle > _HOLIDAY), held & (counts < min(_SHORT, window))
        notes = []
        if stopped.any():
            last = len(self) - self._idle[stopped].max()
            since = self.quotes.row(last) if self.quotes.index is None else self.quotes.index[last]
            notes.append(
                f"the prices of {some_of(names, stopped)} stop early, from {label_of(since)}; the"
                " last price is kept, and later returns are inferred from the other series"
            )
        if short.any():
            notes.append(
                f"{some_of(names, short)} came late, with as few as"
                f" {counted(int(counts[short].min()), 'return')}, so that risk is only a rough one"
            )
        runs = self._longest_standstill(window)
        if (still := held & (runs > _STILL)).any():
            notes.append(
                f"the price of {some_of(names, still)} stood still for as many as"
                f" {runs[still].max():,} of the last {window:,} rows, which counts as no risk; if"
                " those prices are missing, leave them empty"
            )
        return notes

    def _longest_standstill(self, window: int) -> Any:
        """[series]: the most rows on end with a known return of zero."""
        moved = (self.returns.values != 0)[-window:] | ~self.known[-window:]
        rows = np.arange(1, len(moved) + 1)[:, None]
        return (rows - np.maximum.accumulate(rows * moved)).max(0)

    def remarks(self, window: int) -> list[str]:
        """What was done about the gaps in the last window."""
        names, unknown = self.returns.names, ~self.known[-window:]
        shut = (np.isnan(self.quotes.values[-window:]) & ~unknown).any(0)
        remarks = [f"the last price of {some_of(names, shut)} is kept over holidays"] * int(
            shut.any()
        )
        if unknown.any():
            remarks.append(
                f"where {some_of(names, unknown.any(0))} had no prices, returns are inferred from"
                " the other series"
            )
        return remarks


def _fill(x: Floats, known: Any, seen: int) -> None:
    """Give each unknown x[series, row] a stand-in, from a regression on the first `seen` rows.

    It is the series' fit on the few that it follows best, plus one of its own residuals. Series
    are filled from the longest to the shortest, so that a late one can follow another.
    """
    counts = known[:, :seen].sum(1)
    order = np.argsort(-counts, kind="stable")
    for place in np.flatnonzero(~known[order].all(1)):
        j, others = order[place], order[:place]
        rows, gaps = np.flatnonzero(known[j, :seen]), np.flatnonzero(~known[j])
        if len(rows) < FEWEST_RETURNS:  # it is not held, so any values that can be fitted will do
            x[j] = np.random.default_rng(j).normal(0, 0.01, x.shape[1])
        else:
            y, seen_x = x[j, rows], x[np.ix_(others, rows)]
            likeness = abs(seen_x @ y) / (np.linalg.norm(seen_x, axis=1) + 1e-300)
            best = np.argsort(-likeness)[: np.clip(len(rows) // _ROWS_A_PROXY, 1, _MOST_PROXIES)]
            slopes = np.linalg.lstsq(seen_x[best].T, y)[0]
            rest = y - slopes @ seen_x[best]
            rest = (rest - rest.mean()) * np.sqrt(len(rows) / (len(rows) - len(best) - 1))
            x[j, gaps] = slopes @ x[np.ix_(others[best], gaps)] + rest[gaps % len(rows)]
