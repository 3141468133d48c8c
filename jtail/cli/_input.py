"""The part of the files that the options select. Notices gather in `options.notices`."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jtail
from jtail._checks import as_count, as_table, folded, is_dated
from jtail._result import label_of
from jtail.io._layout import Grid
from jtail.io._prices import prices_from
from jtail.io._read import (
    CLOSING_NAMES,
    about,
    as_frame,
    chosen_columns,
    complete_rows,
    filled_columns,
    name_of_file,
    read_grid,
)
from jtail.io._sources import Remarks


@contextlib.contextmanager
def opened(path: str, options: Namespace) -> Iterator[tuple[Grid, Remarks]]:
    remarks = Remarks()
    with about(path):
        layout = options.sheet, options.decimal, options.delimiter, options.encoding
        yield read_grid(path, remarks, *layout), remarks
    options.notices += [
        f"{name_of_file(path)}: {note}" for note in remarks.doubts + remarks.notices
    ]


def need_source(options: Namespace) -> None:
    if options.demo == bool(options.files):
        raise ValueError("give either a FILE or --demo")


def read_input(options: Namespace, gaps: bool = False) -> Any:
    """With `gaps`, rows with a missing value stay."""
    need_source(options)
    if len(options.files) == 1:
        table = _read(options.files[0], options, options.columns)
    else:
        table = jtail.demo_prices() if options.demo else _joined(options)
        table = table[chosen_columns(options.columns, list(table.columns))]
    if options.start or options.end:
        table = _between(table, options.start, options.end)
    return (filled_columns if gaps else complete_rows)(table, options.notices)


def _read(path: str, options: Namespace, columns: list[str] | None) -> Any:
    with opened(path, options) as (grid, remarks):
        names = {folded(name): name for name in grid.names}
        closing = [names[key] for key in CLOSING_NAMES if key in names]
        if columns is None and closing and {"open", "high", "low"} <= set(names):
            remarks.notices.append(f"it holds the quotes of one asset, so {closing[0]!r} is used")
            table = as_frame(grid, None, options.dayfirst, remarks)
            stem = os.path.splitext(os.path.basename(path))[0]
            return table[closing[:1]].set_axis([stem], axis=1) if closing[0] in table else table
        table = as_frame(grid, columns, options.dayfirst, remarks)
        first = table.iloc[:, 0]
        if (
            columns is None
            and table.shape[1] > 1
            and len(table) >= 20
            and set(first.diff()[1:]) in ({1}, {-1})
        ):
            remarks.notices.append(f"{first.name!r} only counts the rows, so it is no series")
            table = table.iloc[:, 1:].iloc[
                :: 1 if is_dated(table.index) else int(first.diff().iloc[1])
            ]
        return table


def _joined(options: Namespace) -> Any:
    import pandas as pd

    tables = [_read(path, options, None) for path in options.files]
    if not all(is_dated(table.index) for table in tables):
        raise ValueError("several files are joined by their dates, so each needs a column of them")
    if all(table.index.normalize().is_unique for table in tables):
        tables = [table.set_axis(table.index.normalize()) for table in tables]
    joined = pd.concat(tables, axis=1, sort=True)
    for name in joined.columns[joined.columns.duplicated()]:
        raise ValueError(f"two files have a column named {name!r}; rename one")
    return joined


def has_years(index: Any) -> bool:
    return (
        index.dtype.kind == "i"
        and index.name is not None
        and (folded(index.name) == "year" or 1500 < index[0] <= index[-1] < 2300)
    )


def _between(table: Any, start: str | None, end: str | None) -> Any:
    if has_years(table.index):
        part = table.loc[start and int(start[:4]) : end and int(end[:4])]
    elif is_dated(table.index):
        part = table.loc[start:end]
    else:
        raise ValueError("--start and --end need a file with a column of dates")
    if part.empty:
        span = " to ".join(span_of(table).values())
        raise ValueError(f"no rows lie between --start and --end; the data run from {span}")
    return part


def span_of(table: Any) -> dict[str, Any]:
    return {"start": label_of(table.index[0]), "end": label_of(table.index[-1])}


def need_prices(table: Any, options: Namespace) -> None:
    checked = as_table(table, "the prices")
    remedy = "prices must be positive: correct it, or add --returns if the file holds returns"
    remedy += ", or --differences for interest rates" * (options.command == "tail")
    checked.refuse(checked.values <= 0, "the non-positive price {value:g}", remedy)
    if not options.prices and checked.returns_notes():
        raise ValueError(
            f"{checked.returns_notes()[0]}; say which they are with --returns or --prices"
        )


def read_prices(options: Namespace) -> Any:
    """The file's prices; or with --returns, prices that start at 1 and have those returns."""
    table = read_input(options)
    if not options.returns:
        if options.simple or options.percent:
            raise ValueError("--simple and --percent describe a file of returns; add --returns")
        need_prices(table, options)
        return table
    if getattr(options, "units", None):
        raise ValueError("--units needs prices; with --returns, give the money held as --weights")
    checked = as_table(table / (100 if options.percent else 1), "the returns")
    for note in checked.prices_notes():
        raise ValueError(f"{note}; leave out --returns")
    for name, size in zip(checked.names, checked.typical_sizes(), strict=True):
        if size > 0.15 and not (options.percent or options.fractions):
            raise ValueError(
                f"a typical return of {name!r} is {size:.3g}, which is {size:.0%}; say which is"
                " meant with --percent or --fractions (and subtract 1 from gross returns)"
            )
    return prices_from(checked, options.simple)


def last_rows(prices: Any, window: int | None) -> Any:
    if window is None:
        return prices
    if as_count(window, "--window") >= len(prices):
        raise ValueError(
            f"too few rows: --window {window} needs {window + 1:,}, and the data have"
            f" {len(prices):,}"
        )
    return prices.iloc[-window - 1 :]
