"""The rows that follow a fit, matched to it by their names and dates."""

from typing import Any

import numpy as np

from jtail._frames import as_table
from jtail._moves import notes_on_returns
from jtail._names import unnamed
from jtail._result import label_of, listed, warn
from jtail._table import Table
from jtail._types import is_dated, is_pandas

_LONGEST_PAUSE = 7  # days, or three usual steps if that is more: a weekend among holidays


def last_date_of(table: Table) -> str | None:
    return label_of(_times(table.index)[-1]) if is_dated(table.index) else None


def _times(index: Any) -> Any:
    return (index.to_timestamp() if hasattr(index, "to_timestamp") else index).tz_localize(None)


def rows_after(data: Any, names: tuple[str, ...], last_date: str | None) -> Table:
    """The new rows in the fit's order of columns, without those dated up to `last_date`."""
    if len(names) > 1 and not hasattr(data, "keys") and np.ndim(data) == 1:
        data = np.asarray(data)[None]
    elif len(names) > 1 and is_pandas(data, "Series"):  # one row of a frame
        data = data.to_frame().T
    if is_pandas(data, "DataFrame") and set(names) < set(map(str, data.columns)):
        dates = data.select_dtypes(["datetime", "datetimetz"]).columns
        data = data[[name for name in data if str(name) in names or name in dates]]
    if not len(data):
        return Table(np.zeros((0, len(names))), names, None)
    table = as_table(data, "the new returns")
    table.need_oldest_first()
    if set(names) <= set(table.names):
        table = table._replace(values=table.values[:, list(map(table.names.index, names))])
    elif len(table.names) != len(names) or not (
        len(names) == 1 or unnamed(len(names)) in (list(names), list(table.names))
    ):
        raise ValueError(
            f"the new returns need the columns {listed(names)}; got {listed(table.names)}"
        )
    table = table._replace(names=names)
    warn(notes_on_returns(table))
    if last_date is None or not is_dated(table.index):
        return table
    days = np.asarray((_times(table.index) - np.datetime64(last_date)) / np.timedelta64(1, "D"))
    if days[0] > max(3 * np.median(np.diff(days)) if len(days) > 1 else 0, _LONGEST_PAUSE):
        warn(
            [
                f"the model has seen returns up to {last_date}, and the new ones start only on"
                f" {label_of(table.index[0])}; it misses any moves in between"
            ]
        )
    return Table(table.values[days > 0], names, table.index[days > 0])
