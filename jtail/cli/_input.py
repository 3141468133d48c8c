"""The part of the files that the options select.

Remarks gather in `options.notices` and `options.doubts`, and what was used in `options.used`.
"""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import jtail
from jtail._arguments import as_count
from jtail._frames import as_table
from jtail._moves import gap_notes, jump_notes, move_notes, percent_notes
from jtail._result import label_of
from jtail._table import Table, counts_years
from jtail._types import is_dated
from jtail.io import _headings as words
from jtail.io._frames import chosen_columns, complete_rows, filled_columns, read_frame
from jtail.io._options import Layout, Remarks
from jtail.io._prices import prices_from
from jtail.io._roles import Purpose

_PERCENT = words.vocabulary("pct percent prozent")


def layout_in(options: Namespace) -> Layout:
    return Layout(**{name: getattr(options, name, None) for name in Layout._fields})


def remarks_in(options: Namespace) -> Remarks:
    return Remarks(options.notices, options.doubts)


def need_source(options: Namespace) -> None:
    if options.demo == bool(options.files):
        raise ValueError("give either a FILE or --demo")


def read_input(options: Namespace, purpose: Purpose) -> Any:
    """The table that the options select.

    Only observations keep their rows with a missing value, and may share a date.
    """
    return _read(options, purpose)[0]


def _read(options: Namespace, purpose: Purpose, gaps: bool = False) -> tuple[Any, list[str]]:
    """The selected table, and the names of the columns whose cells had a percent sign."""
    need_source(options)
    observed = purpose == "observations"
    if options.demo:
        table, in_percent = jtail.demo_prices(), list[str]()
        table = table[chosen_columns(options.columns, list(table.columns))]
    else:
        table, in_percent = read_frame(
            options.files,
            options.columns,
            purpose,
            layout_in(options),
            remarks_in(options),
            observed,
        )
    if options.start or options.end:
        table = _between(table, options.start, options.end)
    table = (filled_columns if observed or gaps else complete_rows)(table, options.notices)
    table = table.dropna(how="all") if gaps else table
    mark_used(options, table)
    return table, in_percent


def mark_used(options: Namespace, table: Any) -> None:
    """Record the series, rows and dates that the result rests on."""
    labelled = is_dated(table.index) or counts_years(table.index)
    span = span_of(table) if labelled else {"start": None, "end": None}
    options.used = {"series": list(table.columns), "rows": len(table)} | span


def _between(table: Any, start: str | None, end: str | None) -> Any:
    if counts_years(table.index):
        part = table.loc[start and int(start[:4]) : end and int(end[:4])]
    elif is_dated(table.index):
        part = table.loc[start:end]
    else:
        raise ValueError("--start and --end need a file with a column of dates; see --date-column")
    if part.empty:
        span = " to ".join(span_of(table).values())
        raise ValueError(f"no rows lie between --start and --end; the data run from {span}")
    return part


def span_of(table: Any) -> dict[str, Any]:
    return {"start": label_of(table.index[0]), "end": label_of(table.index[-1])}


def price_purpose(options: Namespace) -> Purpose:
    return "any prices" if options.prices else "prices"


def check_prices(table: Any, options: Namespace) -> None:
    checked = as_table(table, "the prices", gaps=True)
    remedy = "prices must be positive: correct it, or add --returns if the file holds returns"
    remedy += ", or --differences for interest rates" * (options.command != "report")
    remedy += "; if it marks a missing price, name it with --na-values"
    checked.refuse(checked.values <= 0, "the non-positive price {value:g}", remedy)
    if not options.prices and checked.returns_notes():
        raise ValueError(
            f"{checked.returns_notes()[0]}; say which they are with --returns or --prices"
        )
    options.doubts += move_notes(checked)


def read_prices(
    options: Namespace, window: int | None = None, most: int | None = None, gaps: bool = False
) -> Any:
    """The file's prices; or with --returns, prices that start at 1 and have those returns.

    They cover the last `window` returns, or at `most` so many. With `gaps`, a missing price stays
    NaN, and its row is kept.
    """
    if not options.returns and (options.simple or options.percent):
        raise ValueError("--simple and --percent describe a file of returns; add --returns")
    purpose: Purpose = "returns" if options.returns else price_purpose(options)
    purpose = "levels" if options.differences else purpose
    table, in_percent = _read(options, purpose, gaps)
    extra = not options.returns  # the price before the first return
    if window is not None and as_count(window, "--window") + extra > len(table):
        raise ValueError(
            f"too few rows: --window {window} needs {window + extra:,}, and the data have"
            f" {len(table):,}"
        )
    if window or most:
        table = table.iloc[-((window or most or 0) + extra) :]
        mark_used(options, table)
    if options.differences:
        options.doubts += gap_notes(as_table(table, "the rates", gaps))
        return table
    if not options.returns:
        check_prices(table, options)
        return table
    if getattr(options, "units", None):
        raise ValueError("--units needs prices; with --returns, give the money held as --weights")
    # A cell such as 1.5% has been read as a fraction already.
    bare = ~table.columns.isin(in_percent)
    checked = as_table(table / np.where(bare & options.percent, 100, 1), "the returns", gaps)
    for note in checked.prices_notes():
        raise ValueError(f"{note}; leave out --returns")
    if not (options.percent or options.fractions) and bare.any():
        _check_fractions(as_table(table.loc[:, bare], "the returns", gaps), options)
    prices = prices_from(checked, options.simple)
    options.doubts += jump_notes(as_table(prices, "the prices", gaps))
    return prices


def _check_fractions(returns: Table, options: Namespace) -> None:
    """Refuse returns that are plainly in percent, and warn of those that may be."""
    settle = "say which is meant with --percent or --fractions"
    for name, size in zip(returns.names, returns.typical_sizes(), strict=True):
        if size > 0.15:
            raise ValueError(
                f"a typical return of {name!r} is {size:.3g}, which is {size:.0%}; {settle} (and"
                " subtract 1 from gross returns)"
            )
        if words.mentions(name, _PERCENT) and size > 0.02:
            raise ValueError(f"the heading {name!r} speaks of percent; {settle}")
    options.doubts += percent_notes(returns)


def beyond_moves(notes: Sequence[str], prices: Any) -> tuple[str, ...]:
    """A result's notes, without those on its prices, which were judged when they were read."""
    table = as_table(prices, "the prices", gaps=True)
    known = move_notes(table)
    return tuple(note for note in notes if note not in known)
