"""Reading a table as people save it. Whatever could be read in two ways is never guessed."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._checks import as_choice, find_name, folded
from jtail._result import counted, label_of, listed, warn
from jtail.io._labels import row_labels
from jtail.io._layout import Grid, find_table
from jtail.io._sources import MOST_CELLS, Remarks, rows_of

if TYPE_CHECKING:
    import pandas as pd

CLOSING_NAMES = ("adjclose", "adjustedclose", "close", "closelast")


def read_table(
    path: Any,
    columns: Sequence[str] | None = None,
    *,
    missing: str = "keep",
    sheet: str | int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """A CSV, .xlsx or Parquet file as a DataFrame of floats, with its oldest row first.

    `path` may also be an open file, or "-" for standard input. Dates become a DatetimeIndex.
    `columns` picks series by name, in any letter case. A missing value is NaN; with
    `missing="drop"` its row is left out, and a warning says how many were.

    The layout is detected. Where it is ambiguous, the error names the argument that settles it:
    `decimal` ("." or ","), `dayfirst`, `delimiter`, `encoding`, or `sheet` (a name, or a position
    from 0).
    """
    remarks, drop = Remarks(), as_choice(missing, "missing", ["keep", "drop"]) == "drop"
    with about(path):
        grid = read_grid(path, remarks, sheet, decimal, delimiter, encoding)
        frame = as_frame(grid, columns, dayfirst, remarks)
        frame = complete_rows(frame, remarks.doubts) if drop else frame
    warn(f"{name_of_file(path)}: {doubt}" for doubt in remarks.doubts)
    return frame


def name_of_file(path: Any) -> str:
    name = (
        os.fspath(path)
        if isinstance(path, str | os.PathLike)
        else getattr(path, "name", "the file")
    )
    return "standard input" if name == "-" else str(name)


@contextlib.contextmanager
def about(path: Any) -> Iterator[None]:
    """Errors name the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name_of_file(path)}: {error}") from None


def read_grid(
    path: Any,
    remarks: Remarks,
    sheet: Any = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Grid:
    mark = as_choice(decimal, "decimal", [None, ".", ","])
    return find_table(*rows_of(path, sheet, encoding, delimiter, remarks), mark, remarks)


def as_frame(
    grid: Grid, columns: Sequence[str] | None, dayfirst: bool | None, remarks: Remarks
) -> "pd.DataFrame":
    import pandas as pd

    labels, used = row_labels(grid, dayfirst)
    places = {name: j for j, name in enumerate(grid.names) if j not in used}
    index = (
        pd.RangeIndex(len(grid.lines))
        if labels is None
        else pd.Index(labels, name=grid.names[used[0]] or None)
    )
    long = _from_long(grid, index, places) if labels is not None else None
    if long is not None:
        return long[chosen_columns(columns, list(long.columns))]
    if index.has_duplicates:
        row = index.duplicated().argmax()
        raise ValueError(
            f"the date {grid.columns[used[0]][row]} is repeated on line {grid.lines[row]}; keep one"
            " row for each date"
        )
    names = chosen_columns(columns, list(places))
    if columns is None:
        words = [name for name in names if grid.is_text(places[name])]
        names = [name for name in names if name not in words]
        if words:
            varied = any(len(set(grid.columns[places[name]])) > 1 for name in words)
            (remarks.doubts if varied else remarks.notices).append(
                f"left out as text: {listed(words)}"
            )
    if not names:
        raise ValueError("it has no column of numbers")
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        remarks.notices.append("its rows were out of order, and are now sorted by date")
    return pd.DataFrame({name: grid.numbers(places[name]) for name in names}, index).sort_index()


def _from_long(grid: Grid, index: Any, places: dict[str, int]) -> Any:
    """A file with a row for each date and series, as the ECB's portal gives; or else None."""
    import pandas as pd

    keys = {folded(name): j for name, j in places.items()}
    if "obsvalue" not in keys and not index.has_duplicates:
        return None
    words = [j for j in places.values() if grid.is_text(j)]
    values = [keys[key] for key in ("obsvalue", *CLOSING_NAMES) if key in keys][:1]
    values = values or [j for j in places.values() if j not in words]
    preferred = [keys[key] for key in ("currency", "ticker", "symbol") if keys.get(key) in words]
    for j in preferred + words if len(values) == 1 else ():
        pairs, count = (
            pd.MultiIndex.from_arrays([index, grid.columns[j]]),
            len(set(grid.columns[j])),
        )
        if pairs.is_unique and 2 * count <= len(index) and count * index.nunique() <= MOST_CELLS:
            wide = pd.Series(grid.numbers(values[0]), pairs).unstack()
            return wide[list(dict.fromkeys(grid.columns[j]))].sort_index()
    return None


def chosen_columns(columns: Sequence[str] | None, names: list[str]) -> list[str]:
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
    empty = np.isnan(frame.to_numpy()).all(0)
    if empty.all():
        raise ValueError(f"there are no values in these rows of {listed(list(frame.columns))}")
    if empty.any():
        notes.append(f"left out as empty: {listed(list(frame.columns[empty]))}")
    return frame.loc[:, ~empty]


def complete_rows(frame: Any, notes: list[str]) -> Any:
    """The rule for holidays and missing values: such a row is left out, and never filled."""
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
