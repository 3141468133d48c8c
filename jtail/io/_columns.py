"""Any table as columns on one index, whether it is wide, long, or has dates for each series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._names import folded
from jtail._result import counted, label_of, listed
from jtail._table import rows_on_each_date
from jtail._types import Floats
from jtail.io._dates import runs_one_way
from jtail.io._grid import Grid
from jtail.io._keys import codes_of, combined, find_keys
from jtail.io._labels import Block, blocks_of
from jtail.io._options import Layout, Remarks, need_room

_SAMPLE = 400  # rows, from which a column's role is judged


class Column(NamedTuple):
    """Where one field of one owner stands. Nothing has been parsed yet."""

    name: str
    field: str  # its heading
    owner: str  # its key in a long table, or its part of a header in two rows; or else empty
    place: int  # in the grid
    rows: Any  # of the grid, oldest first
    at: Any  # the positions of those rows in the index


class Arranged(NamedTuple):
    """A grid's columns, each placed on one index."""

    grid: Grid
    index: Any  # oldest first
    columns: list[Column]

    def sample(self, column: Column) -> Floats | None:
        """A column's latest values, or None if they are not numbers."""
        return self.grid.numbers_if_any(column.place, column.rows[-_SAMPLE:])

    def in_percent(self, column: Column) -> bool:
        """Whether its cells carry a percent sign, and so are read as fractions already."""
        return any(cell.endswith("%") for cell in self.grid.some_cells(column.place))

    def values(self, columns: Sequence[Column], remarks: Remarks) -> Floats:
        """Parse these columns into an array [row, column], with NaN where there is no value."""
        need_room(len(columns), len(columns) * len(self.index))
        values = np.full((len(columns), len(self.index)), np.nan)
        letters: dict[str, set[str]] = {}
        for own, column in zip(values, columns, strict=True):
            found = letters.setdefault(column.name, set())
            # In the file's order, so that an error names the first line at fault.
            order = np.argsort(column.rows, kind="stable")
            rows = column.rows[order]
            whole = len(rows) == len(self.grid.lines)
            own[column.at[order]] = self.grid.numbers(column.place, None if whole else rows, found)
            if "T" in found and np.nanmin(own, initial=1) == 0:  # a trace of rain, on a dry record
                traces = np.array(self.grid.cells(column.place, column.rows)) == "T"
                own[column.at[traces]] = 0
                found.remove("T")
                remarks.doubts.append(f"T in {column.name!r} is taken for a trace, and so for 0")
        if marks := sorted(set().union(*letters.values())):
            remarks.doubts.append(
                f"{listed(marks)} among the numbers of {listed([n for n in letters if letters[n]])}"
                " is taken for a missing value; confirm that with --na-values (in Python,"
                " na_values=)"
            )
        return values.T


def arrange(grid: Grid, layout: Layout, events: bool, remarks: Remarks) -> Arranged:
    """Find the rows' labels and any keys, and sort by them. With `events`, dates may repeat."""
    import pandas as pd

    blocks, other_dates = blocks_of(grid, layout, remarks)
    labels, name, _, places = blocks[0]
    everything = np.arange(len(grid.lines))
    keys = [] if layout.keys is None else grid.places_of(layout.keys, "--keys")
    if keys and (labels is None or len(blocks) > 1):
        raise ValueError("--keys needs one column of dates, by which the series are matched")
    if labels is None:
        columns = _fields(grid, places, "", everything, everything)
        return Arranged(grid, pd.RangeIndex(len(everything)), columns)
    if layout.keys is None and len(blocks) == 1:
        keys = find_keys(grid, labels, places + other_dates)
    if keys:
        parts = _by_key(grid, blocks[0], keys, remarks)
    else:
        parts = [
            ("", block._replace(rows=everything if block.rows is None else block.rows))
            for block in blocks
        ]
        if len(blocks) == 1 and not runs_one_way(labels):
            remarks.notices.append("its rows were out of order, and are now sorted by date")
    if len(parts) == 1 and events:
        _note_repeats(grid, parts[0][1], remarks)
        index = np.sort(labels, kind="stable")
    else:
        for _, part in parts:
            _refuse_repeats(grid, part, len(parts) == 1)
        index = np.unique(np.concatenate([block.labels for block in blocks]))
    columns = []
    for owner, part in parts:
        order = np.argsort(part.labels, kind="stable")
        at = everything if len(parts) == 1 else np.searchsorted(index, part.labels[order])
        columns += _fields(grid, part.places, owner, part.rows[order], at)
    return Arranged(grid, pd.Index(index, name=name), columns)


def _fields(grid: Grid, places: list[int], key: str, rows: Any, at: Any) -> list[Column]:
    owners = [" ".join(filter(None, (key, grid.owners[j]))) for j in places]
    return [
        Column(
            f"{owner} {grid.names[j]}" if owner else grid.names[j],
            grid.names[j],
            owner,
            j,
            rows,
            at,
        )
        for j, owner in zip(places, owners, strict=True)
    ]


def _by_key(grid: Grid, block: Block, keys: list[int], remarks: Remarks) -> list[tuple[str, Block]]:
    """A block for each series of a long table, in the order in which they first appear."""
    spelt = combined(*(codes_of(grid.columns[j]) for j in keys))
    need_room(spelt.max() + 1, 0)
    names = [
        " ".join(filter(None, (str(grid.columns[j][row]) for j in keys))) or "(no key)"
        for row in np.unique(spelt, return_index=True)[1].tolist()
    ]
    # "AAA" and "aaa" are one series, unless both have a value on some date.
    series = codes_of(list(map(folded, names)))[spelt]
    distinct = combined(codes_of(block.labels), series).max() + 1
    if series.max() == spelt.max() or distinct < len(spelt):
        series = spelt
    else:
        remarks.notices.append("keys that differ only in their spelling are taken for one series")
    groups = np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1])
    places = [j for j in block.places if j not in keys]
    return [
        (
            names[np.bincount(spelt[rows]).argmax()],
            Block(block.labels[rows], block.name, rows, places),
        )
        for rows in groups
    ]


def _refuse_repeats(grid: Grid, block: Block, alone: bool) -> None:
    import pandas as pd

    index = pd.Index(block.labels)
    if not index.has_duplicates:
        return
    later = int(index.duplicated().argmax())
    first, second = block.rows[[np.argmax(index == index[later]), later]]
    fault = f"the date {label_of(index[later])} is repeated on line {grid.lines[second]}"
    if all(column[first] == column[second] for column in grid.columns):
        raise ValueError(f"{fault}, which is a copy of line {grid.lines[first]}; remove the copy")
    events = "; for a list of events, see `jtail extremes` (in Python, events=True)" * alone
    raise ValueError(
        f"{fault}, after line {grid.lines[first]} and with other values. If those rows belong to"
        " different series, name the columns that say which with --keys (in Python, keys=); if to"
        f" different times, give the time too{events}"
    )


def _note_repeats(grid: Grid, block: Block, remarks: Remarks) -> None:
    """Tell of events that share a date, but refuse rows that look like stacked series."""
    if rows_on_each_date(block.labels) > 1:
        _refuse_repeats(grid, block, False)
    counts = np.unique(block.labels, return_counts=True)[1]
    if counts.max() > 1:
        copies = len(grid.lines) - len(set(zip(*grid.columns, strict=True)))
        note = f"{counted(int((counts > 1).sum()), 'date')} with several rows, which all count"
        if copies:
            remarks.doubts.append(f"it has {note}, even {copies:,} that copy another")
        else:
            remarks.notices.append(f"it has {note}")
