"""Reading a table as people save it. Whatever could be read in two ways is never guessed."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import IO, TYPE_CHECKING, Any, Literal

from jtail._arguments import as_choice
from jtail._files import Path
from jtail._moves import jump_notes
from jtail._result import warn
from jtail._table import Table
from jtail._types import is_dated
from jtail.io._frames import complete_rows, filled_columns, read_frame
from jtail.io._options import Layout, LayoutOption, Remarks, about

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: Path | IO[bytes] | IO[str],
    columns: Sequence[str] | None = None,
    *,
    missing: Literal["keep", "drop"] = "keep",
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    na_values: Sequence[float | str] | float | str | None = None,
    date_column: str | Sequence[str] | None = None,
    keys: str | Sequence[str] | None = None,
    table: int | None = None,
    events: bool = False,
) -> pd.DataFrame:
    r"""A file's columns of numbers as a DataFrame of floats, with its oldest row first.

    The layout is detected. Where it is ambiguous, the error names the argument that settles it.

    Parameters
    ----------
    path : path or open file
        A CSV file, a workbook (.xlsx, .xls or .ods) or Parquet, or "-" for standard input.
    columns : list of str, optional
        The series to read, by name in any letter case. No others are parsed. In a long table, a
        name may also be that of a column of values.
    missing : {"keep", "drop"}
        A missing value is NaN. With "drop" its row is left out, and a warning says how many were.
    sheet : str or int, optional
        The sheet of a workbook, or the file in an archive: a name, or a position from 0.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    delimiter : str, optional
        The character between cells.
    encoding : str, optional
        The encoding of a text file, such as "cp1250".
    na_values : list of numbers or str, optional
        What marks a missing value, such as `[-9999, "Ice"]`. Usual codes that lie far from the
        data are found without it, with a warning; `[]` says that there are none.
    date_column : str or list of str, optional
        The column of dates; or those of the year, month, day, hour and minute, in that order.
    keys : str or list of str, optional
        The columns of a long table that say which series each row belongs to.
    table : int, optional
        Which of several tables in the file, from 0.
    events : bool
        Whether the rows are events, such as claims, of which several may share a date.

    Returns
    -------
    pandas.DataFrame
        With a DatetimeIndex if the file has dates.

    Examples
    --------
    >>> import pathlib
    >>> import jtail
    >>> _ = pathlib.Path("river.csv").write_text("Datum;Pegel\n14.03.2024;2,5\n13.03.2024;1,75\n")
    >>> jtail.read_table("river.csv")
                Pegel
    Datum
    2024-03-13   1.75
    2024-03-14   2.50
    """
    layout = Layout(
        sheet, decimal, dayfirst, delimiter, encoding, na_values, date_column, keys, table
    )
    remarks, drop = Remarks(), _drops(missing)
    frame = read_frame([path], columns, "table", layout, remarks, events)[0]
    own = Remarks()
    with about(path):
        frame = complete_rows(frame, own.doubts) if drop else frame
    remarks.extend(own, path)
    warn(remarks.doubts)
    return frame


def read_prices(
    path_or_paths: Path | IO[bytes] | IO[str] | Sequence[Path | IO[bytes] | IO[str]],
    columns: Sequence[str] | None = None,
    *,
    missing: Literal["keep", "drop"] = "keep",
    **layout: LayoutOption,
) -> pd.DataFrame:
    r"""The table that `jtail var` works on: a column of prices for each asset, oldest row first.

    Unlike `read_table`, it leaves out volumes, flags and identifiers. From one asset's open, high,
    low and close it takes the close, adjusted if there is one, under the file's name. A jump that
    looks like a split or a change of unit gets a warning, and stays in the prices.

    Parameters
    ----------
    path_or_paths : path, open file, or a list of them
        Several files are joined by date.
    columns : list of str, optional
        The columns to read, whatever their role seems to be.
    missing : {"keep", "drop"}
        Gaps stay NaN. With "drop" their rows are left out, as the commands do.
    **layout
        `sheet`, `decimal`, `dayfirst`, `delimiter`, `encoding`, `na_values`, `date_column`, `keys`
        and `table`, as in `read_table`.

    Returns
    -------
    pandas.DataFrame
        With a DatetimeIndex if the files have dates.

    Examples
    --------
    >>> import pathlib
    >>> import jtail
    >>> rows = ["Date,Open,Close,Volume", "2024-03-13,99,101.5,900", "2024-03-14,101,102,750"]
    >>> _ = pathlib.Path("acme.csv").write_text("\n".join(rows))
    >>> jtail.read_prices("acme.csv")
                 acme
    Date
    2024-03-13  101.5
    2024-03-14  102.0
    """
    single = isinstance(path_or_paths, str | os.PathLike) or hasattr(path_or_paths, "read")
    given: Any = [path_or_paths] if single else path_or_paths
    paths = list(given)
    if not paths:
        raise ValueError("the list of files is empty")
    remarks, drop = Remarks(), _drops(missing)
    frame = read_frame(paths, columns, "prices", as_layout(layout), remarks)[0]
    frame = (complete_rows if drop else filled_columns)(frame, remarks.doubts)
    if is_dated(frame.index):
        remarks.doubts += jump_notes(Table(frame.to_numpy(), tuple(frame.columns), frame.index))
    warn(remarks.doubts)
    return frame


def as_layout(options: dict[str, Any]) -> Layout:
    for name in options:
        if name not in Layout._fields:
            raise TypeError(f"there is no option {name!r}; choose from {', '.join(Layout._fields)}")
    return Layout(**options)


def _drops(missing: str) -> bool:
    return as_choice(missing, "missing", ["keep", "drop"]) == "drop"
