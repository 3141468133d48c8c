"""A user's data set, and the checks on it that all workflows share. Each error names its cause."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jtail._result import label_of, warn
from jtail._types import Floats, is_dated

MOST_SERIES = 1000  # in one joint model

_REPEATED = (
    "if those rows belong to different series, give each series its own column, as"
    " jtail.read_prices does"
)


class Table(NamedTuple):
    """A user's data set: finite numbers, oldest row first."""

    values: Floats  # [row, column]
    names: tuple[str, ...]
    index: Any  # a pandas index, or None
    numbered: bool = False  # whether the rows came with pandas' own labels 0, 1, 2, ...

    def rows_in(self, other: "Table") -> NDArray[np.intp] | None:
        """Where `other` has each row's label, or -1. None if the rows match by their places.

        The labels that pandas gives by itself say nothing beside dates, but they do beside the
        same numbers in another order: one of the two tables was then sorted or shuffled.
        """
        if self.index is not None and other.index is not None:
            if self.index.equals(other.index):
                return None
            unique = other.index.is_unique
            return other.index.get_indexer(self.index) if unique else np.full(len(self.index), -1)
        plain, labels = (self, other.index) if self.index is None else (other, self.index)
        if not plain.numbered or labels is None or labels.dtype.kind not in "iu":
            return None
        if not np.array_equal(np.sort(labels), np.arange(len(plain.values))):
            return None
        return np.argsort(np.asarray(labels)) if plain is self else np.asarray(labels, np.intp)

    def warn_of_other_order(self, other: "Table", what: str) -> None:
        """For a table that goes with this one row by row: say so if its labels disagree."""
        order = self.rows_in(other)
        if order is not None and order.min() >= 0:
            note = (
                f"{what} and the data have the same row numbers in another order, and are matched"
                " by position; if one of them was sorted, pass other.loc[data.index], and if they"
                " do go row by row, pass an array"
            )
            warn([note])

    def row(self, position: int | np.integer) -> str:
        """Name a row for a message, by its position and any label."""
        if self.index is None:
            return f"row {position}"
        return f"row {position} ({label_of(self.index[position])})"

    def log_returns(self) -> "Table":
        """The log returns of these prices, each dated by the later of its two prices."""
        before, after = self.values[:-1], self.values[1:]
        # For a small move log1p keeps digits that a difference of two logs would lose.
        change = np.clip(after - before, -before / 2, before)
        values = np.where(
            change == after - before, np.log1p(change / before), np.log(after) - np.log(before)
        )
        return Table(values, self.names, None if self.index is None else self.index[1:])

    def refuse(self, faults: NDArray[np.bool_], fault: str, remedy: str) -> None:
        """Raise for the first marked cell, if there is one."""
        if faults.any():
            row, column = np.argwhere(faults)[0]
            others = f", and {faults.sum() - 1:,} more like it" if faults.sum() > 1 else ""
            fault = fault.format(value=self.values[row, column])
            raise ValueError(
                f"column {self.names[column]!r} has {fault} in {self.row(row)}{others}; {remedy}"
            )

    def need_rows(self, count: int, purpose: str) -> None:
        if len(self.values) < count:
            raise ValueError(
                f"too few rows: {purpose} needs at least {count:,}, "
                f"and the data have {len(self.values):,}"
            )

    def need_columns(self, purpose: str, fewest: int = 2) -> None:
        if len(self.names) < fewest:
            raise ValueError(f"{purpose} needs at least two columns; got only {self.names[0]!r}")
        if len(self.names) > MOST_SERIES:
            raise ValueError(
                f"too many columns: {len(self.names):,}, and the limit for {purpose} is"
                f" {MOST_SERIES:,}"
            )

    def typical_sizes(self) -> Floats:
        return np.nanmedian(np.abs(self.values), 0)

    def _roughness(self) -> Floats:
        """A typical step over a typical deviation: 1.4 for returns, and far less for prices."""

        def of(column: Floats) -> float:
            column = column[~np.isnan(column)]
            if len(column) < 30 or column.min() <= 0:
                return np.nan
            spread = np.median(np.abs(column - np.median(column)))
            return np.median(np.abs(np.diff(column))) / (spread or np.nan)

        return np.array(list(map(of, self.values.T)))

    def prices_notes(self, limit: float = 0.5, among: Any = True) -> list[str]:
        """A note if a column that should hold returns looks like prices."""
        slow = np.flatnonzero((self._roughness() < limit) & among)[:1]
        return [
            f"column {self.names[j]!r} is positive and moves slowly, as prices do and returns"
            " do not"
            for j in slow
        ]

    def returns_notes(self) -> list[str]:
        """A note if data that should be prices all look like returns."""
        note = "the values jump about a fixed level, as returns do and prices do not"
        return [note] if (self._roughness() > 0.95).all() else []

    def need_variation(self) -> None:
        if not is_constant(self.values[:100]).any():  # which usually settles it
            return
        for name, constant in zip(self.names, is_constant(self.values), strict=True):
            if constant:
                raise ValueError(
                    f"column {name!r} is constant, so it has no law to fit; leave it out"
                )

    def need_oldest_first(self, repeats: bool = False) -> None:
        """Refuse dates that are missing or out of order. With `repeats`, rows may share one."""
        if not is_dated(self.index):
            return
        if self.index.hasnans:
            raise ValueError(f"row {np.argmax(self.index.isna())} has no date; drop it or date it")
        later, earlier = self.index[1:], self.index[:-1]
        backward = np.flatnonzero(later < earlier if repeats else later <= earlier)
        if backward.size:
            at = backward[0]
            same = self.index[at] == self.index[at + 1]
            raise ValueError(
                f"rows must run from oldest to newest, but {self.row(at + 1)} follows"
                f" {self.row(at)}; " + (_REPEATED if same else "sort them by date")
            )


def is_constant(values: Floats) -> Any:
    """Whether the values are equal along the first axis, but for rounding."""
    columns = np.ascontiguousarray(np.moveaxis(values, 0, -1))  # NumPy is slow across short rows
    low, high = columns.min(-1), columns.max(-1)
    return high - low <= 1e-11 * np.maximum(high, -low)


def rows_on_each_date(dates: Any) -> int:
    """How many rows nearly every date has, or 1 if there is no such number.

    Events share a date now and then, but the same number on nearly every date are several series.
    """
    counts = np.unique(dates, return_counts=True)[1]
    usual = int(np.bincount(counts).argmax())
    return usual if len(counts) > 3 and np.mean(counts == usual) > 0.8 else 1


def counts_years(index: Any) -> bool:
    """Whether rows are labelled by their years alone."""
    if index is None or index.dtype.kind != "i" or index.name is None:
        return False
    return str(index.name).lower() == "year" or 1500 < index[0] <= index[-1] < 2300
