"""Reading a CSV file. Whatever could be read in two ways is refused, never guessed."""

import codecs
import csv
import io
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?([T ].*)?|\d{4}-\d\d", re.ASCII)
_INDEX_NAMES = {"", "date", "dates", "datetime", "day", "index", "time", "timestamp", "year"}


def read_table(
    path: str | os.PathLike[str], columns: Sequence[str] | None = None
) -> "pd.DataFrame":
    """A CSV file with a header row, as a DataFrame of floats.

    A column of ISO dates (2024-01-31) becomes a DatetimeIndex, and rows are sorted by it. Empty
    cells and marks such as NA become NaN. `columns` picks some of the others by name.
    """
    import pandas as pd

    try:
        header, lines, cells = _parse(_text(path))
        place = _index_column(header, cells)
        names = [name for j, name in enumerate(header) if j != place]
        if not names:
            raise ValueError("it has dates but no column of numbers")
        if "" in names:
            raise ValueError(
                f"column {header.index('', place == 0) + 1} has no name; the first row must be the"
                " header"
            )
        chosen = chosen_columns(columns, names)
        frame = pd.DataFrame(
            {name: _numbers(name, cells[header.index(name)], lines) for name in chosen}
        )
        if place is not None:
            frame.index = _index(header[place], cells[place], lines)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    return frame.sort_index()


def _text(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        raw = file.read()
    try:
        text = raw.decode(
            "utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError("it is not UTF-8 text; save it as CSV in UTF-8")
    return text


def _parse(text: str) -> tuple[list[str], list[int], list[Sequence[str]]]:
    """The header, the line number of each row, and the cells by column."""
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True, strict=True)
    try:
        stripped = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        rows = {line: row for line, row in stripped if any(row)}
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} is not valid CSV ({error}); is it comma-separated?"
        ) from None
    if len(rows) < 2:
        raise ValueError("it has too few rows: a header and at least one row of numbers are needed")
    header = rows.pop(next(iter(rows)))
    if len(header) == 1 and re.search("[;\t|]", header[0]):
        raise ValueError("its columns are not separated by commas; save it as comma-separated CSV")
    for line, row in rows.items():
        if len(row) != len(header):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header, which must be the first row,"
                f" has {len(header)}"
            )
    counted = header == [str(j) for j in range(len(header))]  # as pandas names an array's columns
    if any(map(_DATE.fullmatch, header)) or (all(map(_NUMBER.fullmatch, header)) and not counted):
        raise ValueError("its first row holds data; add a header row that names the columns")
    cells: list[Sequence[str]] = list(zip(*rows.values(), strict=True))
    while not header[-1] and not any(cells[-1]):  # separators at the ends of the lines
        header, cells = header[:-1], cells[:-1]
    for name in header:
        if name and header.count(name) > 1:
            raise ValueError(f"two columns are named {name!r}; rename one")
    return header, list(rows), cells


def _index_column(header: list[str], cells: list[Sequence[str]]) -> int | None:
    """The column that labels the rows: it must never be taken for a series."""
    for j, column in enumerate(cells):
        if _DATE.fullmatch(column[0]):
            return j
    for j, name in enumerate(header):
        if name.lower() in _INDEX_NAMES and (name or j == 0):
            return j
    return 0 if all(map(_is_compact_date, cells[0])) else None


def _is_compact_date(cell: str) -> bool:
    return bool(re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell))


def chosen_columns(columns: Sequence[str] | None, names: list[str]) -> list[str]:
    chosen = names if columns is None else [columns] if isinstance(columns, str) else list(columns)
    for name in chosen:
        if name not in names or chosen.count(name) > 1:
            fault = "is chosen twice" if name in names else f"is not among {', '.join(names)}"
            raise ValueError(f"column {name!r} {fault}")
    return chosen


def _numbers(name: str, cells: Sequence[str], lines: list[int]) -> Any:
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if _NUMBER.fullmatch(cell):
            values[row] = float(cell)
        elif cell.lower() not in _MISSING:
            raise ValueError(
                f"column {name!r} holds {cell!r} on line {lines[row]}, which is neither a plain"
                " number (1234.5) nor in a column of ISO dates (2024-01-31); correct it, or choose"
                " other columns"
            )
    return values


def _index(name: str, cells: Sequence[str], lines: list[int]) -> "pd.Index":
    import pandas as pd

    compact = all(map(_is_compact_date, cells))
    if not compact and all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        index = pd.Index(list(map(int, cells)), name=name or None)
    else:
        # A time zone is dropped: the local date is the trading day.
        local = [re.sub(r"(:\d\d(\.\d+)?) ?(Z|[+-]\d\d:?\d\d)$", r"\1", cell) for cell in cells]
        plain = [cell if compact or _DATE.fullmatch(cell) else "" for cell in local]
        index = pd.to_datetime(plain, format="ISO8601", errors="coerce").rename(name or None)
        if index.hasnans:
            row = index.isna().argmax()
            raise ValueError(
                f"column {name!r} holds {cells[row]!r} on line {lines[row]}, which is not an ISO"
                " date; write dates as year-month-day (2024-01-31)"
            )
    if index.has_duplicates:
        row = index.duplicated().argmax()
        raise ValueError(
            f"the date {cells[row]} is repeated on line {lines[row]}; keep one row for each date"
        )
    return index
