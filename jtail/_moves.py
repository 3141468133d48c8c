"""Changes that cannot be one step of a market. They are named, and never removed or adjusted."""

from typing import Any

import numpy as np

from jtail._codes import find_codes
from jtail._result import label_of, some_of
from jtail._table import Table
from jtail._types import Floats, is_dated

_ANY_FACTOR = np.log(1.8)  # a two-for-one split, less a good day's gain
_THREE_FOR_TWO = np.log(1.5)
_NEIGHBOURS = 20


def _where(table: Table, row: int | np.integer) -> str:
    if is_dated(table.index):
        return f"on {label_of(table.index[row])}"
    return f"in {table.row(row)}"


def _jumps(prices: Floats) -> list[tuple[int, int, float]]:
    """(row, column, log return) of each change that is out of all proportion to its neighbours."""
    found = []
    for j, column in enumerate(prices.T):
        rows = np.flatnonzero(~np.isnan(column))
        own = column[rows]
        moves = np.diff(np.log(own))
        sizes = np.abs(moves)
        if len(moves) < 8 or sizes.max() < 0.35:
            continue
        overall = np.quantile(sizes, 0.75)
        tick = next((10.0**-k for k in (2, 3, 4) if (own == own.round(k)).all()), 0)
        for k in np.flatnonzero(sizes > max(0.35, 6 * overall)):
            usual = max(
                overall, np.quantile(sizes[max(k - _NEIGHBOURS, 0) : k + _NEIGHBOURS], 0.75)
            )
            # A fall by a third does happen, so it must match a split's ratio, and stand alone.
            split = abs(sizes[k] - _THREE_FOR_TWO) < 2 * usual < sizes[k] / 6
            split &= not _market_moved(prices, int(rows[k]), int(rows[k + 1]), j)
            # A quote of a few ticks, such as a yield of 0.02, doubles by rounding alone.
            coarse = min(own[k : k + 2]) < 10 * tick and sizes[k] < 4
            if (split or sizes[k] > max(_ANY_FACTOR, 6 * usual)) and not coarse:
                found.append((int(rows[k + 1]), j, float(moves[k])))
    return sorted(found)


def _market_moved(prices: Floats, before: int, after: int, j: int) -> bool:
    """Whether at least half of the other series also moved by more than about 10%."""
    others = np.abs(np.log(np.delete(prices[after] / prices[before], j)))
    return bool(len(others)) and (others > 0.1).mean() >= 0.5


def jump_notes(prices: Table) -> list[str]:
    """One note on all the jumps that look like splits or changes of unit. Gaps are allowed."""
    jumps = [] if (prices.values <= 0).any() else _jumps(prices.values)
    if not jumps:
        return []
    named = [
        f"{prices.names[j]!r} "
        + (f"falls by {-np.expm1(move):.0%}" if move < 0 else f"rises {np.exp(move):.3g}-fold")
        + f" {_where(prices, row)}"
        for row, j, move in jumps[:3]
    ]
    more = f", with {len(jumps) - 3:,} more such jumps" * (len(jumps) > 3)
    hundredfold = abs(abs(jumps[0][2]) - np.log(100)) < 0.25
    cause = "a change of unit, such as pence among pounds" if hundredfold else "a split or an error"
    return [
        f"{'; '.join(named)}{more}. That looks like {cause}, but counts as a market move: unless it"
        " is one, use adjusted prices in one unit"
    ]


def gap_notes(levels: Table) -> list[str]:
    """One note on the changes between rows that lie far further apart than the others."""
    index = levels.index
    if not is_dated(index) or len(index) < 4:
        return []
    times = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    days = np.asarray((times[1:] - times[:-1]) / np.timedelta64(1, "D"))
    long = days > max(10 * np.median(days), 25)
    if not long.any():
        return []
    k = int(days.argmax())
    length = f"{days[k] / 365.25:.1f} years" if days[k] > 365 else f"{days[k]:.0f} days"
    more = f" (the longest of {long.sum():,} gaps)" * int(long.sum() > 1)
    return [
        f"the change in {some_of(levels.names, [True] * len(levels.names))} on"
        f" {label_of(index[k + 1])} spans a gap of {length} since {label_of(index[k])}{more}, but"
        " counts as one step; use the rows on one side of it, as with --start or --end"
    ]


def move_notes(prices: Table) -> list[str]:
    """The notes on jumps and on gaps, for prices whose returns are about to be taken."""
    return jump_notes(prices) + gap_notes(prices)


def notes_on_returns(table: Table, among: Any = True) -> list[str]:
    """A note if data that should be returns look like prices, or hold a code like -99.99.

    Only the columns that `among` marks can be taken for prices.
    """
    cells = find_codes(table.values, table.names, None).cells
    for row, j in np.argwhere(cells) if cells.any() else ():
        return [
            f"column {table.names[j]!r} has {table.values[row, j]:.7g} {_where(table, row)}, which"
            " looks like a code for a missing value but counts as data; drop such rows, as"
            ' read_table(..., missing="drop") does'
        ]
    return table.prices_notes(among=among)


def percent_notes(returns: Table) -> list[str]:
    """A note if returns that were given as fractions are so large that they may be percent."""
    steps = 2.5  # days in a row, if there are no dates to tell: nearer daily than monthly
    if is_dated(returns.index) and len(returns.index) > 2:
        steps = np.median(np.diff(returns.index.to_numpy()) / np.timedelta64(1, "D"))
    sizes = returns.typical_sizes() / np.sqrt(max(steps, 1))
    # Fractions are rarely rounded to a tenth of a percent, as percentages often are.
    rounded = np.isclose(returns.values, returns.values.round(3), 0, 1e-12, equal_nan=True).all(0)
    large = sizes > np.where(rounded, 0.02, 0.045)
    if not large.any():
        return []
    j = int(np.where(large, sizes, 0).argmax())
    row = int(np.nanargmax(np.abs(returns.values[:, j])))
    return [
        f"the returns of {some_of(returns.names, large)} are read as fractions, which makes that of"
        f" {returns.names[j]!r} {returns.values[row, j]:.0%} {_where(returns, row)}, and"
        f" {returns.typical_sizes()[j]:.1%} typically; if they are in percent add --percent, and"
        " otherwise --fractions"
    ]
