"""Records of observations, which may have gaps and differ in length."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtail._checks import Floats, Table, as_choice, as_table, is_dated, is_one_series, is_pandas
from jtail._result import counted, label_of

FEWEST_EXTREMES = 10
DAY = 86_400.0
_HOLIDAYS = 6 * DAY  # daily data may pause this long without a gap


class Record(NamedTuple):
    table: Table  # with the sign applied, so that extremes are large; NaN where nothing was seen
    sign: int
    single: bool  # whether the user gave one series, and so wants numbers rather than vectors
    notes: list[str]

    @property
    def series(self) -> Floats:
        """The values that are present, of a record that must be one series."""
        if len(self.table.names) > 1:
            raise ValueError(f"this takes one series, not {len(self.table.names)} columns")
        return self.table.values[~np.isnan(self.table.values)]


def as_record(x: Any, tail: str) -> Record:
    sign = 1 if as_choice(tail, "tail", ["upper", "lower"]) == "upper" else -1
    nested = isinstance(x, list | tuple) and len(x) and all(np.ndim(each) == 1 for each in x)
    # A list of arrays holds series. A list of lists holds rows, unless their lengths differ.
    if nested and (not isinstance(x[0], list | tuple) or len(set(map(len, x))) > 1):
        x = {f"x{j}": np.asarray(each) for j, each in enumerate(x)}
    if isinstance(x, Mapping) and x and not all(is_pandas(each, "Series") for each in x.values()):
        longest = max(map(np.size, x.values()))
        x = {
            name: np.append(each, np.full(longest - np.size(each), np.nan))
            for name, each in x.items()
        }
    table = as_table(x, "the data", gaps=True)
    table.need_oldest_first()
    single = is_one_series(x, table)
    present = ~np.isnan(table.values)
    for j in np.flatnonzero(~present.any(0)):
        raise ValueError(f"column {table.names[j]!r} has no values")
    return Record(
        table._replace(values=sign * table.values), sign, single, _gap_notes(table, present, single)
    )


def seconds_of(index: Any) -> Floats:
    """Local times since 1970."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index.tz_localize(None)
    return index.to_numpy().astype("datetime64[ms]").astype(float) / 1e3


def longest_pause(times: Floats) -> float:
    """The longest step between observations that is not a gap."""
    step = float(np.median(np.diff(times))) if len(times) > 1 else DAY
    return max(1.5 * step, _HOLIDAYS if step > 0.9 * DAY else 0)


def _gap_notes(table: Table, present: Any, single: bool) -> list[str]:
    # In a table, a column may start late or end early: that is a shorter series, not a gap.
    within = np.maximum.accumulate(present) & np.maximum.accumulate(present[::-1])[::-1]
    missing, notes = ~present & (within | single), []
    if missing.any():
        row, column = np.argwhere(missing)[0]
        where = table.row(row) + ("" if single else f" of {table.names[column]!r}")
        notes.append(
            f"the record has gaps: {counted(missing.sum(), 'missing value')}, first in {where},"
            " which are left out"
        )
    if is_dated(table.index):
        times = seconds_of(table.index)
        steps = np.diff(times)
        if (steps > longest_pause(times)).any():
            notes.append(
                f"the record has {counted((steps > longest_pause(times)).sum(), 'gap')} in its"
                f" dates, the longest of {steps.max() / DAY:,.3g} days after"
                f" {label_of(table.index[steps.argmax()])}"
            )
    return notes


def rows_per_year(index: Any) -> float | None:
    """From the dates, if there are any; gaps do not count as time observed."""
    if not is_dated(index) or len(index) < 2:
        return None
    times = seconds_of(index)
    steps = np.diff(times)
    return float(365.25 * DAY / steps[steps <= longest_pause(times)].mean())
