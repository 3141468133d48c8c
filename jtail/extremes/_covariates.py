"""Covariates, matched to a record's rows by their dates or labels where both have them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtail._frames import as_table
from jtail._result import label_of
from jtail._table import Table
from jtail._types import Floats, is_dated, is_pandas
from jtail.extremes._maps import from_grid, is_xarray
from jtail.extremes._timeline import seconds_of


class Design(NamedTuple):
    """The covariates of a fit, with a column for each slope. The first `split` belong to loc."""

    keys: list[str]  # of the slopes: first those of loc, then those of scale
    values: Floats  # [row, slope]
    split: int

    @classmethod
    def of(cls, in_loc: Any, in_scale: Any, data: Table, needed: Any) -> "Design":
        """Match a user's covariates to the data. They must have a value on each `needed` row."""
        loc_keys, first = _covariates(in_loc, "loc", data, needed)
        scale_keys, second = _covariates(in_scale, "scale", data, needed)
        return cls(loc_keys + scale_keys, np.c_[first, second], len(loc_keys))

    @property
    def moments(self) -> tuple[Floats, Floats]:
        return self.values.mean(0), self.values.std(0)


def _covariates(given: Any, prefix: str, data: Table, needed: Any) -> tuple[list[str], Floats]:
    if given is None:
        return [], np.zeros((len(data.values), 0))
    # Each entry of a dict may have dates of its own, or none.
    parts = [{name: own} for name, own in given.items()] if isinstance(given, Mapping) else [given]
    tables = [_matched(_as_table(part), data, prefix) for part in parts or [{}]]
    names = tuple(name for own in tables for name in own.names)
    table = Table(np.hstack([own.values for own in tables]), names, data.index)
    absent = np.isnan(table.values)
    for row, j in np.argwhere(absent & needed[:, None]):
        raise ValueError(
            f"the covariate {names[j]!r} has no value for {table.row(row)} of the data; covariates"
            " are matched by their dates or labels, and an array by position"
        )
    table = table._replace(values=np.where(absent, np.nanmean(table.values, 0), table.values))
    table.need_variation()
    standard = (table.values - table.values.mean(0)) / table.values.std(0)
    if np.linalg.matrix_rank(standard) < len(names):
        raise ValueError(
            f"one covariate of {prefix} is a linear combination of the others; leave it out"
        )
    return [f"{prefix}.{name}" for name in names], table.values


def _as_table(part: Any) -> Table:
    if isinstance(part, dict):
        part = {name: from_grid(own)[0] if is_xarray(own) else own for name, own in part.items()}
    return as_table(from_grid(part)[0] if is_xarray(part) else part, "the covariates", gaps=True)


def _matched(table: Table, data: Table, prefix: str) -> Table:
    """The covariates with a row for each of the data's, and NaN where they have none."""
    places = None
    if table.index is not None and data.index is not None and not table.index.equals(data.index):
        places = _places(table.index, data.index)
    if places is not None:
        return table._replace(values=np.where(places[:, None] < 0, np.nan, table.values[places]))
    if len(table.values) != len(data.values):
        raise ValueError(
            f"the covariates of {prefix} need a row for each of the {len(data.values):,} in the"
            f" data; got {len(table.values):,}"
        )
    data.warn_of_other_order(table, f"the covariates of {prefix}")
    return table


def _places(own: Any, wanted: Any) -> Any:
    """Where each wanted label is among the covariate's, or -1; None if they are of no one kind."""
    import pandas as pd

    if is_dated(own) and is_dated(wanted):
        return _by_date(own, wanted)
    # Years as numbers match the years of dates.
    if is_dated(own) != is_dated(wanted):
        numbers, dates = (wanted, own) if is_dated(own) else (own, wanted)
        if numbers.dtype.kind != "i" or not numbers.isin(dates.year).any():
            return None
        own, wanted = (
            (pd.Index(own.year), wanted) if is_dated(own) else (own, pd.Index(wanted.year))
        )
    if not wanted.isin(own).any():
        return None
    _need_unique(own)
    return own.get_indexer(wanted)


def _need_unique(labels: Any) -> None:
    if labels.has_duplicates:
        raise ValueError(
            f"a covariate has several values for {label_of(labels[labels.duplicated()][0])}; give"
            " one for each, such as their mean"
        )


def _by_date(own: Any, wanted: Any) -> Any:
    """For each wanted date, the position of the covariate's value that holds then, or -1."""
    import pandas as pd

    if is_pandas(wanted, "PeriodIndex"):  # blocks take the value that is dated within them
        if is_pandas(own, "PeriodIndex") and own.freqstr[0] == wanted.freqstr[0] == "Y":
            own, wanted = pd.Index(own.year), pd.Index(wanted.year)
        else:
            own = own.asfreq(wanted.freq) if is_pandas(own, "PeriodIndex") else own
            own = (
                own
                if is_pandas(own, "PeriodIndex")
                else own.tz_localize(None).to_period(wanted.freq)
            )
        _need_unique(own)
        return own.get_indexer(wanted)
    if is_pandas(own, "PeriodIndex"):
        _need_unique(own)
        return own.get_indexer(wanted.tz_localize(None).to_period(own.freq))
    if own.tz is not None and wanted.tz is not None:
        own = own.tz_convert(wanted.tz)
    own, wanted = own.tz_localize(None), wanted.tz_localize(None)
    _need_unique(own)
    exact = own.get_indexer(wanted)
    if (exact >= 0).all() or len(own) < 2:
        return exact
    # One value a year, month or day holds for all of that year, month or day.
    times, order = seconds_of(own), np.argsort(own)
    step = np.median(np.diff(times[order]))
    for period, days in (("Y", 365), ("Q", 91), ("M", 30), ("D", 1)):
        if abs(step / 86_400 / days - 1) > 0.3:
            continue
        mine, theirs = own.to_period(period), wanted.to_period(period)
        # Peaks of water years are one to a year too, though not to a calendar year.
        shifted = len(own) == len(wanted) and not (mine.is_unique and theirs.is_unique)
        if shifted and (np.abs(times[order] - seconds_of(wanted)) < step).all():
            return order
        if mine.is_unique:
            return mine.get_indexer(theirs)
    return exact
