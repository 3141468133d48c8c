"""Maxima over blocks of a record."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_choice, as_count, as_floats
from jtail._ranges import Range
from jtail._result import Curve, counted, listed, some_of, warn
from jtail._table import Table, counts_years
from jtail._types import Data, Flags, Floats, Ints, is_dated
from jtail.extremes._maps import Grid, as_map, flat, shaped
from jtail.extremes._records import Record, as_record, first_to_last
from jtail.extremes._timeline import DAY, SLOTS, Timeline, is_annual, seconds_of, slots_of

if TYPE_CHECKING:
    import pandas as pd
    from xarray import DataArray

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_COVERED = 0.95  # of a block, for it to be complete


class BlockMaxima(Curve):
    """The extreme of each block of a record, which `fit_gev` takes as it is.

    The arrays have an axis for the series only if there are several. For a grid from xarray, they
    are maps.

    Attributes
    ----------
    value : array [block, series]
        The maximum, or for the lower tail the minimum; NaN for an empty block.
    complete : array [block, series]
        Whether enough of the block was observed.
    count : array [block, series]
        The observations in the block.
    block : PeriodIndex or array [block]
        The calendar period, or the block's number from 0.
    names : tuple of str
        The names of the series.
    tail : {"upper", "lower"}
        Whether these are maxima or minima.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    value: Floats | DataArray
    complete: Flags | DataArray
    count: Ints | DataArray
    block: pd.PeriodIndex | Ints
    names: tuple[str, ...]
    tail: Literal["upper", "lower"]
    _grid: Grid | None = None

    _curve = ("block", "value", None)

    def _columns(self) -> dict[str, Any]:
        labels = {"block": np.repeat(np.asarray(self.block), len(self.names))}
        labels |= {"series": np.tile(self.names, len(self.block))} if self.value.ndim > 1 else {}
        return labels | {
            name: np.asarray(getattr(self, name)).ravel() for name in ("value", "count", "complete")
        }


def block_maxima(
    series: Data,
    block: Literal["year", "quarter", "month", "week", "day"] | int = "year",
    *,
    tail: Literal["upper", "lower"] = "upper",
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_coverage: float | None = None,
    na_values: ArrayLike | None = None,
) -> BlockMaxima:
    """The maximum of each block of a record.

    Parameters
    ----------
    series : series, table, list of arrays or xarray.DataArray
        The record, oldest row first.
    block : {"year", "quarter", "month", "week", "day"} or int
        A calendar period, or a number of rows.
    tail : {"upper", "lower"}
        With "lower", the minima.
    start_month : int, optional
        The first month of a year, such as 10 for water years. A year is named for the calendar
        year in which it ends.
    months : list of int, optional
        Use these months only, such as `[12, 1, 2]`. A season across the new year stays together.
    min_coverage : float, optional
        The share of a block that must be observed for it to be complete. By default the record
        must span the block, and cover 95% of it.
    na_values : list of numbers, optional
        Codes for a missing value, as in `fit_gev`.

    Returns
    -------
    BlockMaxima

    Examples
    --------
    >>> from jtail import extremes
    >>> flow = extremes.demo_gauges()["flow"]
    >>> maxima = extremes.block_maxima(flow, "year", start_month=10)
    >>> print(len(maxima.block), maxima.block[0], maxima.value[:3])
    50 1970 [301.7 638.7 539.4]
    """
    record = as_record(series, tail, na_values, batch=True)
    values, season = record.table.values, _as_months(months)
    if min_coverage is not None:
        Range(0, 1, True, True).check(as_floats(min_coverage, "min_coverage"), "min_coverage")
    if isinstance(block, str):
        labels, edges = _periods(record, block, start_month, season)
        times, what = np.asarray(record.times), block + _years_of(block, start_month, season)
    elif start_month is not None or months is not None:
        raise ValueError('start_month and months need blocks of the calendar, such as "year"')
    else:
        size, times = as_count(block, "block"), np.arange(len(values), dtype=float)
        edges = size * np.arange(math.ceil(len(values) / size) + 1.0)
        labels, what = np.arange(len(edges) - 1), f"{block} rows"

    if season is not None:
        values = np.where(season[slots_of(times // DAY) // 31, None], values, np.nan)
    owner = np.searchsorted(edges, times, "right") - 1
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    shape = (len(labels), values.shape[1])
    largest, count = np.full(shape, np.nan), np.zeros(shape, int)
    largest[owner[starts]] = np.fmax.reduceat(values, starts)
    count[owner[starts]] = np.add.reduceat(~np.isnan(values), starts, dtype=int)

    annual = block == "year" and season is None and is_annual(record.table.index)
    complete, known = np.zeros(shape, bool), dict[int, Any]()
    for j in np.flatnonzero(count.any(0)).tolist():
        if not isinstance(block, str):
            complete[:, j] = _rows_complete(~np.isnan(values[:, j]), edges, min_coverage)
            continue
        line = record.timeline(j)
        if annual:
            known[id(line)] = True  # each value is its year's maximum already
        if id(line) not in known:
            known[id(line)] = _complete(line, edges, season, min_coverage)
        complete[:, j] = known[id(line)]
    kept: Any = slice(None)
    if season is not None:  # blocks that lie outside the season, or the record, are none at all
        filled: Any = count.any(1)
        if not filled.any():
            raise ValueError(f"the record has no values in the months {months}")
        kept = first_to_last(filled) & (np.diff(_time_in(season.repeat(31), edges)) > 0)
    labels = labels[kept]

    def own(array: Any) -> Any:
        array = array[kept, 0] if record.single else shaped(array[kept], record.grid)
        axis, marks = ("year", labels.year) if block == "year" else ("block", labels)
        return as_map(array, record.grid, axis, marks)

    warn(record.notes)
    return BlockMaxima(
        value=own(record.sign * largest),
        complete=own(complete & (count > 0)),
        count=own(count),
        block=labels,
        names=record.table.names,
        tail=tail,
        description=f"{'maxima' if record.sign > 0 else 'minima'} of each {what}",
        notes=tuple(record.notes),
        _grid=record.grid,
    )


def _as_months(months: Any) -> Any:
    """Mark which of the twelve months are used, or return None if the user chose none."""
    if months is None:
        return None
    numbers = [as_count(month, "each of months", 1, 12) for month in np.ravel(months).tolist()]
    if not numbers:
        raise ValueError("months is empty; name at least one, from 1 to 12")
    return np.isin(np.arange(1, 13), numbers)


def _last_month(start_month: int | None, season: Any) -> int:
    """The month that ends a year, counted from 0. A season across the new year is kept whole."""
    if start_month is not None:
        return (as_count(start_month, "start_month", 1, 12) - 2) % 12
    if season is None or season.all() or not (season[0] and season[-1]):
        return 11
    return int(np.argmin(season)) - 1


def _years_of(block: str, start_month: int | None, season: Any) -> str:
    """What the description adds about the months used, or about the end of the year."""
    last = _last_month(start_month, season)
    if season is not None:
        order = (last + 1 + np.arange(12)) % 12
        return f", in {', '.join(_MONTHS[k].title() for k in order if season[k])}"
    return f", for years that end in {_MONTHS[last].title()}" * (last != 11)


def _periods(
    record: Record, block: str, start_month: int | None, season: Any
) -> tuple[Any, Floats]:
    """The blocks' labels, and their edges in seconds."""
    frequency = _PERIODS[as_choice(block, "block", list(_PERIODS))]
    index = record.table.index
    if not is_dated(index):
        advice = "give dates (a DatetimeIndex), or a number of rows as the block, such as 365"
        if counts_years(index) and index.is_unique:
            advice = "these rows are one a year, so fit them as they are, by fit_gev (--maxima)"
        raise ValueError(f"blocks of a {block} need dates; {advice}")
    import pandas as pd

    if block == "year" or (block == "quarter" and start_month is not None):
        frequency += f"-{_MONTHS[_last_month(start_month, season)]}"
    elif start_month is not None:
        raise ValueError(f"start_month moves years and quarters, and not blocks of a {block}")
    ends = np.asarray(record.times)[[0, -1]].astype(np.int64).astype("datetime64[s]")
    first, last = pd.DatetimeIndex(ends).to_period(frequency)
    periods = pd.period_range(first, last + 1)
    return periods[:-1], seconds_of(periods)


def _time_in(slots: Any, times: Floats) -> Floats:
    """How much time has passed by each of these, counting only the marked days of the year."""
    days = np.arange(times.min() // DAY, times.max() // DAY + 2)
    passed = np.r_[0, np.cumsum(slots[slots_of(days[:-1])])]
    return DAY * np.interp(times, days * DAY, passed)


def _complete(line: Timeline, edges: Floats, season: Any, least: float | None) -> Any:
    """Whether enough of each calendar block was observed.

    Only the time that is due counts: the chosen months, or else the season in which the record is
    kept.
    """
    slots = np.ones(SLOTS, bool) if line.season is None else line.season
    slots = slots if season is None else season.repeat(31)
    both = _time_in(slots, np.r_[edges, line.starts, line.ends])
    due, starts, ends = np.split(both, [len(edges), len(edges) + len(line.starts)])
    covered = line._replace(starts=starts, ends=ends).covered(due)
    # The record's own first and last days may fall on a holiday.
    lengths = np.diff(due)
    slack = (
        line.slack
        if line.events
        else min(line.slack, 0.45 * lengths[lengths > 0].min(initial=np.inf))
    )
    spanned = (due[:-1] >= starts[0] - slack) & (due[1:] <= ends[-1] + slack)
    expected = np.where(spanned, np.diff(np.clip(due, starts[0], ends[-1])), lengths)
    if least is None:
        return spanned & (covered >= _COVERED * expected)
    return covered >= least * expected * (1 - 1e-9)


def _rows_complete(present: Any, edges: Floats, least: float | None) -> Any:
    """Whether enough of each block of rows has a value."""
    rows = np.flatnonzero(present)
    share = np.diff(np.searchsorted(rows, edges)) / np.diff(edges)
    if least is None:
        return (edges[:-1] >= rows[0]) & (edges[1:] <= rows[-1] + 1) & (share >= _COVERED)
    return share >= least


def fitted_blocks(blocks: BlockMaxima, tail: str | None) -> tuple[Record, str]:
    """The maxima that a fit uses, and what to add to an error if they are too few."""
    if tail not in (None, blocks.tail):
        raise ValueError(f"these blocks are of the {blocks.tail} tail, not the {tail}")
    sign, shape = 1 if blocks.tail == "upper" else -1, (len(blocks.block), -1)
    values = sign * flat(blocks.value, blocks._grid).reshape(shape)
    complete = flat(blocks.complete, blocks._grid).reshape(shape)
    # Whatever the rest of its block held, a value beyond all others was very likely its maximum.
    highest = np.max(values, 0, where=complete, initial=-np.inf)
    records = ~complete & (values > highest) & complete.any(0)
    used, labels, notes = complete | records, np.asarray(blocks.block).astype(str), []
    # In a table, a series may start late or end early.
    skipped = (~used & first_to_last(~np.isnan(values))).any(1)
    if skipped.any():
        ordered = np.sort(np.where(used, values, -np.inf), 0)
        high = ordered[-np.maximum(used.sum(0) // 10, 1), np.arange(values.shape[1])]
        lost = (~used & (values >= high) & used.any(0)).any(1)
        notes.append(
            f"left out {counted(skipped.sum(), 'incomplete block')}: {listed(labels[skipped], 4)}"
            + f"; {listed(labels[lost], 4)} held one of the most extreme values, so try a lower"
            " min_coverage (--min-coverage)" * int(lost.any())
        )
    if records.any():
        notes.append(
            f"kept the incomplete block {listed(labels[records.any(1)], 4)}, which holds a record"
        )
    hint = (
        f"; {skipped.sum():,} more are in incomplete blocks, so see min_coverage and months"
        " (--min-coverage, --months)"
    )
    index = blocks.block if is_dated(blocks.block) else None
    table = Table(np.where(used, values, np.nan), blocks.names, index)
    notes = ["; ".join(notes)] if notes else []
    record = Record(table, sign, blocks.value.ndim == 1, notes, blocks._grid)
    return record, hint if skipped.any() else ""


def zero_notes(maxima: Table) -> list[str]:
    """A note if the least maxima are exactly 0, as those of dry years or of a dead gauge are."""
    zero = (np.fmin.reduce(maxima.values) == 0) & (np.fmax.reduce(maxima.values) > 0)
    if not zero.any():
        return []
    return [
        f"some maxima of {some_of(maxima.names, zero)} are exactly 0, which distorts the fitted"
        " tail; if they stand for no reading, make them missing, and if for dry spells, fit peaks"
        " over a threshold"
    ]


def daily_notes(index: Any) -> list[str]:
    """A note if what was given as maxima seems to be the record itself."""
    if not is_dated(index) or len(index) < 2 or np.median(np.diff(seconds_of(index))) > DAY:
        return []
    return [
        "the rows are a day or less apart and each is taken for a maximum, so periods count rows;"
        " for years, take block_maxima first (--block year)"
    ]
