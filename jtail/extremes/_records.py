"""Records of observations, which may have gaps and differ in length."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtail._arguments import as_choice, as_floats
from jtail._codes import as_codes, find_codes
from jtail._frames import as_table, is_one_series
from jtail._names import find_name
from jtail._result import Note, counted, label_of
from jtail._table import Table, counts_years, rows_on_each_date
from jtail._types import Floats, is_dated, is_pandas
from jtail.extremes._maps import Grid, by_cell, from_grid, is_xarray
from jtail.extremes._timeline import DAY, Timeline, seconds_of, timeline_of

FEWEST_EXTREMES = 10


@dataclasses.dataclass
class Record:
    """A user's series on shared rows, with the notes that checking them gave."""

    table: Table  # with the sign applied, so that extremes are large; NaN where nothing was seen
    sign: int
    single: bool  # whether the user gave one series, and so wants numbers rather than vectors
    notes: list[str]
    grid: Grid | None = None
    _timelines: dict[bytes, Timeline] = dataclasses.field(default_factory=dict)

    @property
    def series(self) -> Floats:
        """The values that are present. It is an error if the record has several series."""
        if len(self.table.names) > 1:
            raise ValueError(f"this takes one series, not {len(self.table.names)} columns")
        return self.table.values[~np.isnan(self.table.values)]

    @functools.cached_property
    def times(self) -> Floats | None:
        """The time of each row in seconds, or None if the rows have no dates."""
        return seconds_of(self.table.index) if is_dated(self.table.index) else None

    def timeline(self, j: int | None = None) -> Timeline:
        """The timeline of the dated series j, which must have values, or by default of the rows."""
        assert self.times is not None
        present = (
            np.ones(len(self.times), bool) if j is None else ~np.isnan(self.table.values[:, j])
        )
        key = np.packbits(present).tobytes()  # most series of a table share theirs
        if key not in self._timelines:
            self._timelines[key] = timeline_of(self.times, present)
        return self._timelines[key]

    def for_each(self, given: Any, what: str) -> Floats:
        """A value for each series, from a number, a list, or values by name or by coordinates."""
        names = self.table.names
        if is_xarray(given) and self.grid:
            given = by_cell(given, self.grid, what)
        elif isinstance(given, Mapping) or (is_pandas(given, "Series") and not self.single):
            named = {find_name(str(key), names): value for key, value in given.items()}
            if set(names) <= set(named):
                given = [named[name] for name in names]
            elif isinstance(given, Mapping) or set(named) != {None}:
                raise ValueError(f"{what} has no value for {min(set(names) - set(named))!r}")
        elif self.grid and np.shape(given) == self.grid["shape"]:
            given = np.ravel(given)
        if np.shape(given) not in ((), (len(names),)):
            raise ValueError(
                f"{what} must be a number, or one for each of the {len(names)} series; got the"
                f" shape {np.shape(given)}"
            )
        # An empty series has no quantile to serve as its threshold, and needs none.
        empty = np.isnan(self.table.values).all(0)
        return as_floats(np.where(empty, 1, given) if empty.any() else given, what) + 0.0 * empty


def _padded(x: Any) -> Any:
    """Series of different lengths as one table."""
    nested = isinstance(x, list | tuple) and len(x) and all(np.ndim(each) == 1 for each in x)
    # A list of arrays holds series. A list of lists holds rows, unless their lengths differ.
    if nested and (not isinstance(x[0], list | tuple) or len(set(map(len, x))) > 1):
        x = {f"x{j}": np.asarray(each) for j, each in enumerate(x)}
    if isinstance(x, Mapping) and x and not all(is_pandas(each, "Series") for each in x.values()):
        longest = max(map(np.size, x.values()))
        x = {
            name: np.append(each, np.full(longest - np.size(each), np.nan))
            for name, each in x.items()
        }
    return x


def as_record(
    x: Any, tail: str, na_values: Any = None, batch: bool = False, even: bool = True
) -> Record:
    """Check a user's data, and negate a lower tail.

    In a `batch`, some series may be empty. Gaps in the dates get a note only if the record should
    be `even`.
    """
    sign = 1 if as_choice(tail, "tail", ["upper", "lower"]) == "upper" else -1
    x, grid = from_grid(x) if is_xarray(x) or is_xarray(x, "Dataset") else (_padded(x), None)
    table = as_table(x, "the data", gaps=True)
    table.need_oldest_first(repeats=True)
    single = is_one_series(x, table) and grid is None
    codes = find_codes(table.values, table.names, as_codes(na_values)[0])
    notes = codes.notes + _missing_notes(table, single)
    values = np.asfortranarray(sign * table.values)  # the work goes series by series
    values[codes.cells] = np.nan
    empty = np.isnan(values).all(0)
    if empty.all() or (empty.any() and not batch):
        raise ValueError(f"column {table.names[empty.argmax()]!r} has no values")
    record = Record(table._replace(values=values), sign, single, notes, grid)
    if record.times is not None and (stacked := rows_on_each_date(record.times)) > 1:
        notes.append(
            f"there are {stacked} rows on nearly every date, and all count as one series; if they"
            " are several, give each its own column, as jtail.read_table does"
        )
    if even and record.times is not None:
        notes += _gap_notes(record)
    return record


def first_to_last(present: Any) -> Any:
    """In each column, mark the rows from the first that is `present` to the last."""
    return np.maximum.accumulate(present) & np.maximum.accumulate(present[::-1])[::-1]


def _missing_notes(table: Table, single: bool) -> list[str]:
    # In a table, a column may start late or end early: that is a shorter series, not a gap.
    present = ~np.isnan(table.values)
    if present.all():
        return []
    missing = ~present & (first_to_last(present) | single)
    if not missing.any():
        return []
    row, column = np.argwhere(missing)[0]
    where = table.row(row) + ("" if single else f" of {table.names[column]!r}")
    note = (
        f"the record has gaps: {counted(missing.sum(), 'missing value')}, first in {where}, which"
        " are left out"
    )
    return [Note.of("missing", note)]


def _gap_notes(record: Record) -> list[str]:
    line = record.timeline()
    breaks = line.breaks[:-1]
    if record.times is None or not breaks.any():
        return []
    lengths = np.where(breaks, np.diff(line.starts), 0) / DAY
    k = lengths.argmax()
    row = np.searchsorted(record.times, line.starts[k + 1]) - 1
    note = (
        f"the record has {counted(breaks.sum(), 'gap')} in its dates, the longest of"
        f" {lengths[k]:,.{0 if lengths[k] >= 10 else 2}f} days after"
        f" {label_of(record.table.index[row])}"
    )
    quiet = "; it counts as time not observed, so if nothing happened then, give years= (--years)"
    return [Note.of("gaps", note + quiet * line.events)]


def years_observed(record: Record, usable: Any) -> tuple[Floats | None, Any, str]:
    """Each series' years observed, whether it lists events, and words on how time was counted."""
    present, count = ~np.isnan(record.table.values), len(usable)
    years, events = np.full(count, np.nan), np.zeros(count, bool)
    if record.times is not None and np.ptp(record.times):
        for j in np.flatnonzero(usable).tolist():
            line = record.timeline(j)
            years[j], events[j] = line.years, line.events
        if line.season is not None:
            return years, events, f" of {line.days_a_year:.0f} days each"
        return years, events, ", the span of the events" * line.events
    if not counts_years(record.table.index):
        return None, events, ""
    for j in np.flatnonzero(usable).tolist():
        years[j] = np.ptp(record.table.index[present[:, j]]) + 1
    return years, usable, ", from the first to the last"
