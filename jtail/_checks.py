"""The checks on users' input that all workflows share. Each error names its cause."""

import collections
import contextlib
import math
import numbers
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jtail._result import counted, label_of, listed

Floats = NDArray[np.float64]

MOST_SERIES = 1000  # in one joint model
MOST_DRAWS, MOST_RESAMPLES = 500_000_000, 1_000_000  # the second are each fitted or scanned

_DROP = 'drop or fill those rows, as read_table(..., missing="drop") does'
_REPEATED = (
    "if those rows belong to different series, give each series its own column, as"
    " jtail.read_prices does"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Table(NamedTuple):
    """A user's data set: finite numbers, oldest row first."""

    values: Floats  # [row, column]
    names: tuple[str, ...]
    index: Any  # a pandas index, or None

    def row(self, position: int) -> str:
        """A row, as the user would look for it."""
        if self.index is None:
            return f"row {position}"
        return f"row {position} ({label_of(self.index[position])})"

    def log_returns(self) -> "Table":
        """Each is dated by the later of its two prices."""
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
        return np.median(np.abs(self.values), 0)

    def _roughness(self) -> Floats:
        """A typical step over a typical deviation: 1.4 for returns, and far less for prices."""
        if len(self.values) < 30 or self.values.min(0).max() <= 0:
            return np.full(len(self.names), np.nan)
        steps = np.median(np.abs(np.diff(self.values, axis=0)), 0)
        spread = np.median(np.abs(self.values - np.median(self.values, 0)), 0)
        return steps / np.where((spread > 0) & (self.values.min(0) > 0), spread, np.nan)

    def prices_notes(self, limit: float = 0.5) -> list[str]:
        """For data that should be returns."""
        slow = np.flatnonzero(self._roughness() < limit)[:1]
        return [
            f"column {self.names[j]!r} is positive and moves slowly, as prices do and returns"
            " do not"
            for j in slow
        ]

    def returns_notes(self) -> list[str]:
        """For data that should be prices."""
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
        """With `repeats`, rows may share a date."""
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


def folded(name: str) -> str:
    """Without letter case, accents, spaces, and the marks that stand for spaces."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(
        c for c in letters if not (unicodedata.combining(c) or c.isspace() or c in "_./*-")
    )


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """The name itself, or else the only one that differs from it just in spelling."""
    alike = [wanted] if wanted in names else [n for n in names if folded(n) == folded(wanted)]
    return alike[0] if len(alike) == 1 else None


def is_constant(values: Floats) -> Any:
    """Along the first axis, to rounding."""
    columns = np.ascontiguousarray(np.moveaxis(values, 0, -1))  # NumPy is slow across short rows
    low, high = columns.min(-1), columns.max(-1)
    return high - low <= 1e-11 * np.maximum(high, -low)


def is_pandas(data: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, tuple(getattr(pandas, kind) for kind in kinds))


def is_dated(index: Any) -> bool:
    return is_pandas(index, "DatetimeIndex", "PeriodIndex")


def rows_on_each_date(dates: Any) -> int:
    """Events share a date now and then, but the same number on nearly every date are series."""
    counts = np.unique(dates, return_counts=True)[1]
    usual = int(np.bincount(counts).argmax())
    return usual if len(counts) > 3 and np.mean(counts == usual) > 0.8 else 1


def counts_years(index: Any) -> bool:
    """Whether rows are labelled by their years alone."""
    if index is None or index.dtype.kind != "i" or index.name is None:
        return False
    return str(index.name).lower() == "year" or 1500 < index[0] <= index[-1] < 2300


def as_table(data: Any, what: str, gaps: bool = False) -> Table:
    """From an array, a list, a dict of columns, or a pandas or Polars frame or series.

    With `gaps`, missing values stay as NaN.
    """
    if isinstance(data, Table):
        return data
    columns, index = _columns(data, what)
    if not columns or not len(columns[0][1]):
        raise ValueError(f"{what} are empty: too few rows or columns to work with")
    names = tuple(name for name, _ in columns)
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(f"two columns of {what} are named {name!r}; rename one")
    if len({len(column) for _, column in columns}) > 1:
        raise ValueError(f"the columns of {what} differ in length")
    table = Table(np.stack([_numbers(*column) for column in columns], 1), names, index)
    if not np.isfinite(table.values).all():
        table.refuse(np.isnan(table.values) & (not gaps), "a missing value", _DROP)
        table.refuse(np.isinf(table.values), "an infinite value", "correct or drop those rows")
    return table


def is_one_series(data: Any, table: Table) -> bool:
    """Whether results should be numbers.

    An array with a column axis keeps it, even for one column.
    """
    return len(table.names) == 1 and not (isinstance(data, np.ndarray) and data.ndim == 2)


def in_form_of(data: Any, table: Table) -> Any:
    """A table made from the last rows of `data`, as an array, series or DataFrame to match it."""
    if isinstance(data, list | tuple) or (hasattr(data, "dtype") and not hasattr(data, "name")):
        return table.values[:, 0] if np.ndim(data) == 1 else table.values
    import pandas as pd

    index = table.index
    if index is None and is_pandas(data, "DataFrame", "Series"):
        index = data.index[-len(table.values) :]
    if hasattr(data, "dtype"):
        return pd.Series(table.values[:, 0], index, name=data.name)
    whole = is_pandas(data, "DataFrame") and data.shape[1] == len(table.names)
    return pd.DataFrame(table.values, index, data.columns if whole else list(table.names))


def as_prices(data: Any) -> Table:
    table = as_table(data, "the prices")
    remedy = (
        "prices must be positive: correct it, or check that these are prices and not returns or"
        " interest rates"
    )
    table.refuse(table.values <= 0, "the non-positive price {value:g}", remedy)
    table.need_oldest_first()
    return table


def _columns(data: Any, what: str) -> tuple[list[tuple[str, Any]], Any]:
    index = None
    if is_pandas(data, "Series") or type(data).__name__ == "Series":
        data = data.to_frame(data.name or "x0")
    if is_pandas(data, "DataFrame"):
        unnamed = list(data.columns) == list(range(data.shape[1]))
        columns = [(f"x{name}" if unnamed else str(name), column) for name, column in data.items()]
        index = None if data.index.equals(type(data)(index=range(len(data))).index) else data.index
    elif hasattr(data, "get_columns"):
        columns = [(column.name, column.to_numpy()) for column in data.get_columns()]
    elif isinstance(data, Mapping):
        if data and all(is_pandas(column, "Series") for column in data.values()):
            return _columns(sys.modules["pandas"].DataFrame(data), what)  # aligned by date
        columns = [(str(name), np.atleast_1d(column)) for name, column in data.items()]
    else:
        columns = [(f"x{j}", column) for j, column in enumerate(_matrix(data, what).T)]

    if (
        index is not None
        and not is_dated(index)
        and _ISO_DATE.match(str(index[0] if len(index) else ""))
    ):
        # Dates left as text still say which end of the table is the newest.
        with contextlib.suppress(ValueError, TypeError):
            index = sys.modules["pandas"].DatetimeIndex(index)
    dated = [j for j, (_, column) in enumerate(columns) if getattr(column.dtype, "kind", "") == "M"]
    if dated and not is_dated(index):
        import pandas as pd

        name, dates = columns.pop(dated[0])
        index = pd.DatetimeIndex(dates, name=name)
    return columns, index


def _matrix(data: Any, what: str) -> Any:
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise ValueError(f"{what} must be a table, not a file name; read it with jtail.read_table")
    try:
        array = (
            np.ma.filled(data.astype(float), np.nan)
            if np.ma.isMaskedArray(data)
            else np.asarray(data)
        )
    except ValueError:
        raise ValueError(f"the rows of {what} differ in length") from None
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} must be a table of rows and columns; got the shape {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def _numbers(name: str, column: Any) -> Floats:
    if is_pandas(column, "Series") and getattr(column.dtype, "kind", "") in "iufb":
        return column.to_numpy(dtype=float, na_value=np.nan)
    array = np.asarray(column)
    if array.dtype.kind in "iufb":
        return array.astype(float, copy=False)
    values = np.empty(len(array))
    for row, cell in enumerate(array):
        try:
            if array.dtype.kind in "cmM":
                raise TypeError
            values[row] = np.nan if cell is None or str(cell) == "<NA>" else float(cell)
        except (TypeError, ValueError):
            raise ValueError(
                f"column {name!r} holds {str(cell)!r} in row {row}, which is not a real number; "
                "correct it, or leave the column out"
            ) from None
    return values


def as_floats(value: Any, what: str) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers in a regular shape; got {value!r}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite; got {array[~np.isfinite(array)].flat[0]}")
    return array


def as_levels(level: Any) -> Floats:
    """Confidence levels as a vector."""
    levels = np.atleast_1d(as_floats(level, "level"))
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"level must be a number, or a list of them; got {level!r}")
    for value in levels[(levels < 0.5) | (levels >= 1)]:
        meant = 1 - value if 0 < value < 0.5 else value / 100 if 50 <= value < 100 else None
        raise ValueError(
            f"level is the confidence level, at least 0.5 and below 1; got {value:g}"
            + ("" if meant is None else f". Did you mean {meant:.10g}?")
        )
    return levels


def as_confidence(level: Any) -> float:
    value = as_floats(level, "the interval's level")
    if value.ndim or not 0.5 <= value < 1:
        raise ValueError(
            f"the interval's level must be at least 0.5 and below 1, such as 0.95; got {level!r}"
        )
    return float(value)


def as_count(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if not whole or isinstance(value, bool) or not least <= value <= most:
        span = f"{least:,} or more" if most == math.inf else f"from {least:,} to {most:,}"
        raise ValueError(f"{what} must be a whole number, {span}; got {value!r}")
    return int(value)


def as_draws(value: Any, least: int = 1, most: int = MOST_RESAMPLES) -> int:
    draws = as_count(value, "draws", least)
    if draws > most:
        raise ValueError(f"too many draws: {draws:,}, and the limit here is {most:,}")
    return draws


def as_seed(seed: Any) -> int:
    return as_count(seed, "seed", 0, 2**63 - 1)


def as_choice(value: Any, what: str, choices: Sequence[Any]) -> Any:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{what} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def corner_of(tail: Any, dim: int) -> tuple[bool, ...]:
    """For each variable, whether the named corner has it high."""
    sides = tail.split("_") if isinstance(tail, str) else list(map(str, np.ravel(tail)))
    sides = sides * dim if isinstance(tail, str) and len(sides) == 1 else sides
    if len(sides) != dim or not set(sides) <= {"lower", "upper"}:
        raise ValueError(
            f'tail must be "upper", "lower", or one of these for each of the {dim} variables; '
            f"got {tail!r}"
        )
    return tuple(side == "upper" for side in sides)


class Holdings(NamedTuple):
    amounts: Floats  # [portfolio, series]
    labels: tuple[str, ...]


def as_holdings(holdings: Any, names: Sequence[str], what: str) -> Holdings:
    """From a vector, a matrix with a portfolio a row, or the same labelled by series."""
    labels = None
    if holdings is None:
        holdings = np.full(len(names), 1 / len(names))
    if is_pandas(holdings, "DataFrame") and not is_pandas(holdings.index, "RangeIndex"):
        labels = tuple(map(str, holdings.index))
    if hasattr(holdings, "get_columns"):
        holdings = holdings.to_dict(as_series=False)
    if hasattr(holdings, "items"):
        holdings = _by_name(list(holdings.items()), names, what)
    amounts = np.atleast_2d(as_floats(holdings, what))
    if amounts.ndim > 2 or amounts.shape[1] != len(names) or not amounts.size:
        got = f"{amounts.shape[1]}" if amounts.shape[:-1] == (1,) else f"the shape {amounts.shape}"
        raise ValueError(
            f"{what} have the wrong length: a portfolio needs {counted(len(names), 'value')}, "
            f"one for each column ({listed(names)}); got {got}"
        )
    return Holdings(amounts, labels or tuple(map(str, range(len(amounts)))))


def _by_name(items: list[tuple[Any, Any]], names: Sequence[str], what: str) -> Floats:
    """Series that go unmentioned are not held."""
    keys = [find_name(str(key), names) or str(key) for key, _ in items]
    if [key for key, _ in items] == list(range(len(items))) and not set(keys) <= set(names):
        return as_floats([value for _, value in items], what).T
    for key in keys:
        if key not in names or keys.count(key) > 1:
            fault = "twice" if key in names else f"but the columns are {listed(names)}"
            raise ValueError(f"{what} name {key!r} {fault}")
    given = {key: as_floats(value, what) for key, (_, value) in zip(keys, items, strict=True)}
    return np.stack(np.broadcast_arrays(*(given.get(name, 0.0) for name in names)), -1)
