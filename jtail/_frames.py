"""From a user's array, list, dict or frame to a `Table`, and back."""

import collections
import contextlib
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtail._names import unnamed
from jtail._table import Table
from jtail._types import Floats, is_dated, is_pandas

_DROP = 'drop or fill those rows, as read_table(..., missing="drop") does'


_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def as_table(data: Any, what: str, gaps: bool = False) -> Table:
    """Check and convert an array, a list, a dict of columns, or a pandas or Polars object.

    With `gaps`, missing values stay as NaN.
    """
    if isinstance(data, Table):
        return data
    plain = type(data) is np.ndarray and data.dtype == float and data.ndim == 2 and data.size
    if plain and np.isfinite(data).all():  # a small fit would notice the steps below
        return Table(np.array(data, order="C"), tuple(unnamed(data.shape[1])), None)
    columns, index = _columns(data, what)
    if not columns or not len(columns[0][1]):
        raise ValueError(f"{what} are empty: too few rows or columns to work with")
    names = tuple(name for name, _ in columns)
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(f"two columns of {what} are named {name!r}; rename one")
    if len({len(column) for _, column in columns}) > 1:
        raise ValueError(f"the columns of {what} differ in length")
    values = np.stack([_numbers(*column) for column in columns], 1)
    parts = data.values() if isinstance(data, Mapping) else [data]
    numbered = index is None and all(is_pandas(part, "DataFrame", "Series") for part in parts)
    table = Table(values, names, index, numbered)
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


def as_prices(data: Any, gaps: bool = False, signed: Any = False) -> Table:
    """A table of positive prices, oldest first.

    `signed` marks the columns that may be zero or negative, as interest rates may.
    """
    table = as_table(data, "the prices", gaps)
    for name in np.array(table.names, object)[np.isnan(table.values).all(0)]:
        raise ValueError(f"column {name!r} has no prices at all; leave it out")
    remedy = (
        "prices must be positive: correct it, or check that these are prices and not returns or"
        " interest rates, which need their differences"
    )
    table.refuse(
        (table.values <= 0) & ~np.asarray(signed), "the non-positive price {value:g}", remedy
    )
    table.need_oldest_first()
    return table


def _columns(data: Any, what: str) -> tuple[list[tuple[str, Any]], Any]:
    """Each column with its name, and the labels of the rows unless they only count them."""
    index = None
    if is_pandas(data, "Series") or type(data).__name__ == "Series":
        data = data.to_frame(data.name or "x0")
    if is_pandas(data, "DataFrame"):
        numbered = list(data.columns) == list(range(data.shape[1]))
        names = unnamed(data.shape[1]) if numbered else map(str, data.columns)
        columns = [(name, column) for name, (_, column) in zip(names, data.items(), strict=True)]
        index = None if data.index.equals(type(data)(index=range(len(data))).index) else data.index
    elif hasattr(data, "get_columns"):
        columns = [(column.name, column.to_numpy()) for column in data.get_columns()]
    elif isinstance(data, Mapping):
        if data and all(is_pandas(column, "Series") for column in data.values()):
            if len({getattr(own.index, "tz", None) is None for own in data.values()}) > 1:
                raise ValueError(f"some of {what} have a time zone and some do not; give all one")
            return _columns(sys.modules["pandas"].DataFrame(data), what)  # aligned by date
        columns = [(str(name), np.atleast_1d(column)) for name, column in data.items()]
    else:
        matrix = _matrix(data, what)
        columns = list(zip(unnamed(matrix.shape[1]), matrix.T, strict=True))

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
