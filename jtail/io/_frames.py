"""From files to a DataFrame of the wanted series: what `read_table` and all commands share."""

import collections
import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jtail._codes import as_codes, find_codes
from jtail._collector import collector_paused
from jtail._names import find_name
from jtail._result import counted, label_of, listed
from jtail._types import is_dated
from jtail.io._columns import Column, arrange
from jtail.io._dates import is_date
from jtail.io._headings import KEY, mentions
from jtail.io._layout import read_grid
from jtail.io._options import Layout, Remarks, about, name_of_file
from jtail.io._roles import Purpose, series_in, years_in

Names = Sequence[str] | None


class _File:
    """One file, whose columns are known but not yet parsed."""

    def __init__(self, path: Any, purpose: Purpose, layout: Layout, events: bool) -> None:
        self.path, self.purpose, self.layout, self.remarks = path, purpose, layout, Remarks()
        name = name_of_file(path)
        named = name not in ("standard input", "the file")
        self.stem = os.path.splitext(os.path.basename(name))[0] if named else ""
        grid = read_grid(path, layout, self.remarks)
        self.table = arrange(grid, layout, events, self.remarks)

    @functools.cached_property
    def series(self) -> list[Column]:
        """The columns that are used when the user names none."""
        return series_in(self.table, self.purpose, self.stem, self.remarks)

    def pick(self, wanted: Names) -> list[Column]:
        """The columns that the user's names stand for, in the order of those names."""
        if wanted is None:
            if not self.series:
                raise ValueError("it has no column of numbers")
            across = sum(is_date(column.name) for column in self.series) > 5
            if across and self.purpose != "table" and not is_dated(self.table.index):
                raise ValueError(
                    "its dates run across the header, but each series needs a column; transpose the"
                    " table, or if each column is a series name them with --columns"
                )
            return self.series
        wanted, columns = [wanted] if isinstance(wanted, str) else list(wanted), self.table.columns
        names = [column.name for column in columns]
        if all(str(name) in names or find_name(str(name), names) for name in wanted):
            return self.named(wanted, columns)
        # Where columns have owners, a field such as Volume stands for that field of each.
        known = list(dict.fromkeys(column.field for column in columns if column.owner))
        fields = [field for name in wanted if (field := find_name(str(name), known))]
        others = [name for name in wanted if not find_name(str(name), known)]
        if not fields:
            own = {column.name for column in self.series}
            return self.named(wanted, self.series + [c for c in columns if c.name not in own])
        owners = chosen_columns(others or None, list(dict.fromkeys(c.owner for c in columns)))
        return [
            column if len(fields) > 1 else column._replace(name=owner)
            for owner in owners
            for column in columns
            if column.owner == owner and column.field in fields
        ]

    @staticmethod
    def named(wanted: Sequence[str], columns: list[Column]) -> list[Column]:
        names = chosen_columns(wanted, list(dict.fromkeys(column.name for column in columns)))
        return [column for name in names for column in columns if column.name == name]

    def frame(self, columns: list[Column]) -> Any:
        """Parse these columns into a DataFrame, with NaN in place of codes for a missing value."""
        import pandas as pd

        names = [column.name for column in columns]
        for name, count in collections.Counter(names).items():
            if count > 1:
                raise ValueError(f"two columns are named {name!r}; rename one")
        values = self.table.values(columns, self.remarks)
        # Rows with no labels are cases and no record, and nothing is fitted to a plain table yet.
        cases = isinstance(self.table.index, pd.RangeIndex) and self.purpose in ("table", "prices")
        # A station may well have the number 99999.
        labels = [
            mentions(c.field, KEY) and np.ptp(values[:, j]) == 0 for j, c in enumerate(columns)
        ]
        given = as_codes(self.layout.na_values)[0]
        codes = find_codes(np.where(labels, np.nan, values), names, given, cases)
        self.remarks.doubts += codes.notes
        frame = pd.DataFrame(np.where(codes.cells, np.nan, values), self.table.index, names)
        return frame if self.purpose == "table" else self._by_counter(frame)

    def _by_counter(self, frame: Any) -> Any:
        """With no dates, a first column may still give the years, or show the newest row first."""
        import pandas as pd

        years = years_in(self.table)
        if years is not None and (years % 1).any():
            starts = (years // 1 - 1970).astype(int).astype("datetime64[Y]").astype("datetime64[D]")
            days = starts + (years % 1 * 365.25).astype(int).astype("timedelta64[D]")
            return frame.set_axis(pd.DatetimeIndex(days)).sort_index(kind="stable")
        if years is not None:
            return frame.set_axis(pd.Index(years.astype(int), name="year")).sort_index()
        if is_dated(frame.index) or len(frame) < 20 or len(self.table.columns) < 2:
            return frame
        counter = self.table.sample(self.table.columns[0])
        return frame[::-1] if counter is not None and (np.diff(counter) == -1).all() else frame


@collector_paused()  # a file makes many objects, and no garbage
def read_frame(
    paths: Sequence[Any],
    wanted: Names,
    purpose: Purpose,
    layout: Layout,
    remarks: Remarks,
    events: bool = False,
) -> tuple[Any, list[str]]:
    """The series of one file, or of several joined by date; and those written with a % sign."""
    files: list[_File] = []
    try:
        for path in paths:
            with about(path):
                files.append(_File(path, purpose, layout, events and len(paths) == 1))
        if len(files) == 1:
            with about(paths[0]):
                chosen = [files[0].pick(wanted)]
        else:
            chosen, wanted = _shared_out(files, wanted)
        frames, in_percent = [], []
        for file, columns in zip(files, chosen, strict=True):
            with about(file.path):
                frames += [file.frame(columns)] if columns or len(files) == 1 else []
            in_percent += [column.name for column in columns if file.table.in_percent(column)]
    finally:  # what was left out may be the cause of an error
        for file in files:
            remarks.extend(file.remarks, file.path)
    return frames[0] if len(files) == 1 else _joined(frames)[wanted], in_percent


def _shared_out(files: list[_File], wanted: Names) -> tuple[list[list[Column]], list[str]]:
    """Each file's columns, and their order. Where names would clash, the files' own are used."""

    def from_each(wanted: Names) -> list[list[Column]]:
        chosen = []
        for file in files:
            with about(file.path):
                chosen.append(file.pick(wanted))
        counts = collections.Counter(column.name for own in chosen for column in own)
        for file, own in zip(files, chosen, strict=True):
            if file.stem and any(counts[column.name] > 1 for column in own):
                own[:] = [
                    c._replace(name=file.stem if len(own) == 1 else f"{file.stem} {c.name}")
                    for c in own
                ]
        return chosen

    wanted = [wanted] if isinstance(wanted, str) else wanted
    in_all = wanted is not None and all(
        find_name(str(name), [column.name for column in file.table.columns])
        for file in files
        for name in wanted
    )
    chosen = from_each(wanted if in_all else None)
    names = [column.name for own in chosen for column in own]
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(f"two files have a column named {name!r}; rename one")
    names = chosen_columns(None if in_all else wanted, names)
    return [[column for column in own if column.name in names] for own in chosen], names


def _joined(frames: list[Any]) -> Any:
    import pandas as pd

    if not all(is_dated(frame.index) for frame in frames):
        raise ValueError("several files are joined by their dates, so each needs a column of them")
    if all(frame.index.normalize().is_unique for frame in frames):
        frames = [frame.set_axis(frame.index.normalize()) for frame in frames]
    return pd.concat(frames, axis=1, sort=True)


def chosen_columns(columns: Names, names: list[str]) -> list[str]:
    if columns is None:
        return names
    chosen: list[str] = []
    for wanted in [columns] if isinstance(columns, str) else columns:
        name = find_name(str(wanted), names)
        if name is None or name in chosen:
            fault = "is chosen twice" if name else f"is not among {listed(names)}"
            raise ValueError(f"column {wanted!r} {fault}")
        chosen.append(name)
    return chosen


def filled_columns(frame: Any, notes: list[str]) -> Any:
    """Leave out the columns that have no value at all, and add a note on them."""
    empty = np.isnan(frame.to_numpy()).all(0)
    if empty.all():
        raise ValueError(f"there are no values in these rows of {listed(list(frame.columns))}")
    if empty.any():
        notes.append(f"left out as empty: {listed(list(frame.columns[empty]))}")
    return frame.loc[:, ~empty]


def complete_rows(frame: Any, notes: list[str]) -> Any:
    """Leave out each row with a missing value, such as a holiday's. It is never filled in."""
    frame = filled_columns(frame, notes)
    gaps = np.isnan(frame.to_numpy())
    rows, worst = gaps.any(1), frame.columns[gaps.sum(0).argmax()]
    if rows.all():
        raise ValueError(
            f"every row has a missing value, most often in {worst!r}; choose other columns"
        )
    if rows.any():
        notes.append(
            f"{counted(int(rows.sum()), 'row')} of {len(rows):,} had a missing value and"
            f" {'was' if rows.sum() == 1 else 'were'} left out, first at"
            f" {label_of(frame.index[rows.argmax()])} and most often in {worst!r}"
        )
    return frame[~rows] if rows.any() else frame
