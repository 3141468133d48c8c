"""A user's pairs of records, at one site or at many, and their thresholds."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtail._arguments import as_floats, corner_of
from jtail._labels import in_order_of
from jtail._names import find_name, unnamed
from jtail._result import listed
from jtail._table import Table
from jtail._types import Floats, is_pandas
from jtail.extremes._maps import Grid, by_cell, from_grid, is_xarray, shaped
from jtail.extremes._records import Record, as_record


class Sites(NamedTuple):
    """Sites that share their rows lie in one record, with each site's two columns side by side."""

    records: list[Record]  # with the signs applied, so that extremes are large
    names: tuple[str, ...]  # of the two variables
    labels: tuple[str, ...] | None  # of the sites; None for a single one
    signs: Floats
    grid: Grid | None

    @property
    def places(self) -> list[tuple[Record, int]]:
        """For each site: its record, and its first column there."""
        return [(own, j) for own in self.records for j in range(0, len(own.table.names), 2)]

    def thresholds(self, given: Any) -> Floats:
        """A user's thresholds as an array [site, variable], with the signs applied."""
        if isinstance(given, str):
            return np.array([_at_share(*place, _share_in(given)) for place in self.places])
        count = len(self.places)
        if self.labels and not self.grid:
            given = self._by_site(given)
        values = pairs_in(given, self.names, self.grid, "thresholds")
        shape = self.grid["shape"] if self.grid else (count,) * bool(self.labels)
        if values.shape[:-1] not in ((), shape):
            each = f", or a pair for each of the {count:,} sites" * bool(self.labels)
            raise ValueError(f"thresholds must be a pair{each}; got the shape {values.shape}")
        return np.broadcast_to(values, (*shape, 2)).reshape(count, 2) * self.signs

    def _by_site(self, given: Any) -> Any:
        """Put values in the order of the sites, if they are labelled by site."""
        if is_pandas(given, "DataFrame") and set(map(str, given.index)) != set(
            map(str, range(len(given)))
        ):
            given = dict(given.iterrows())
        if not isinstance(given, Mapping) or set(map(str, given)) == set(self.names):
            return given
        named = {str(site): own for site, own in given.items()}
        for label in set(self.labels or ()) - set(named):
            raise ValueError(f"thresholds have no value for the site {label!r}")
        return [pairs_in(named[site], self.names, None, "thresholds") for site in self.labels or ()]

    def for_each(self, given: Any, what: str) -> Floats:
        """A value for each site, from a number, or from values in order, by name or as a map."""
        blank = Table(np.zeros((1, len(self.places))), self.labels or ("the site",), None)
        return Record(blank, 1, not self.labels, [], self.grid).for_each(given, what)


def pairs_in(given: Any, names: tuple[str, ...], grid: Grid | None, what: str) -> Floats:
    """An array [..., variable] from a list, an array, or values by name, which may be maps."""
    if is_xarray(given, "Dataset"):
        given = dict(given)
    if grid and isinstance(given, Mapping):
        given = {
            name: shaped(by_cell(own, grid, what), grid) if is_xarray(own) else own
            for name, own in given.items()
        }
    values = in_order_of(names, given, f"the {what}")
    # A site with no data has no quantile to serve as its threshold, and needs none.
    blank = np.ndim(values) > 1 and np.asarray(values).dtype.kind == "f" and np.isnan(values)
    values = as_floats(np.where(blank, 0, values) if np.any(blank) else values, what)
    if values.shape[-1:] != (len(names),):
        raise ValueError(
            f"{what} need one value for each of {listed(names)} on their last axis; got the shape"
            f" {values.shape}"
        )
    return np.where(blank, np.nan, values)


def _share_in(text: str) -> float:
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", text)
    if not found or not 0 < float(found[1]) < 100:
        raise ValueError(
            f'thresholds must be two levels, or a quantile such as "95%"; got {text!r}'
        )
    return float(found[1]) / 100


def _at_share(record: Record, j: int, share: float) -> list[float]:
    """Each series' quantile, moved midway to the next value so that rounding brings no bias."""
    found = []
    for column in record.table.values[:, j : j + 2].T:
        values = column[~np.isnan(column)]
        place = max(int(np.ceil(share * len(values) - 1e-9)) - 1, 0)
        low = np.partition(values, place)[place] if len(values) else np.nan
        higher = values[values > low]
        found.append((low + higher.min()) / 2 if len(higher) else low)
    return found


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping) or len(getattr(value, "shape", ())) == 2


def _side_by_side(values: Any, labels: Any, names: Any, index: Any) -> Table:
    """One table with each site's two columns side by side, from values[row, site, variable]."""
    columns = tuple(f"{name} at {label}" for label in labels for name in names)
    # Each column lies together in memory, since the work goes series by series.
    table = Table(
        np.moveaxis(np.asarray(values, float), 0, -1).reshape(len(columns), -1).T, columns, index
    )
    table.refuse(np.isinf(table.values), "an infinite value", "correct or drop those rows")
    return table


def _of_dataset(x: Any) -> tuple[Table | Any, tuple[str, ...], Any, Grid | None]:
    import xarray

    names = tuple(map(str, x))
    _need_pair(names)
    (first, grid), (second, _) = map(from_grid, xarray.broadcast(*x.data_vars.values()))
    if grid is None:
        return dict(zip(names, (first, second), strict=True)), names, None, None
    labels, index = tuple(first.columns), first.index if first.index.name else None
    index = first.index if first.index.dtype.kind == "M" else index
    return _side_by_side(np.stack([first, second], -1), labels, names, index), names, labels, grid


def _need_pair(names: tuple[str, ...]) -> None:
    if len(names) != 2:
        raise ValueError(f"a joint fit takes two series; got {len(names)}: {listed(names)}")


def named_pair(x: Any, thresholds: Any) -> Any:
    """Of a table with more than two columns, those two that the thresholds name."""
    if not (is_pandas(x, "DataFrame") and x.shape[1] > 2 and isinstance(thresholds, Mapping)):
        return x
    names = list(map(str, x.columns))
    wanted = {find_name(str(key), names) for key in thresholds}
    return x if None in wanted else x.loc[:, [name in wanted for name in names]]


def as_sites(x: Any, tail: Any, na_values: Any) -> Sites:
    """From one table, a list or dict of tables, an array [site, row, 2], or an xarray Dataset."""
    signs = np.where(corner_of(tail, 2), 1.0, -1.0)
    names, labels, grid, tables = None, None, None, [x]
    parts = list(x.values()) if isinstance(x, Mapping) and not is_xarray(x, "Dataset") else x
    if is_xarray(x):
        raise ValueError("a joint fit takes two series; give a Dataset with two variables")
    if is_xarray(x, "Dataset"):
        table, names, labels, grid = _of_dataset(x)
        tables = [table]
    elif len(getattr(x, "shape", ())) == 3:
        if x.shape[2] != 2 or not x.size:
            raise ValueError(f"many sites must be an array [site, row, 2]; got the shape {x.shape}")
        names, labels = tuple(unnamed(2)), tuple(map(str, range(len(x))))
        values: Any = np.ma.filled(np.ma.asarray(x).astype(float, copy=False), np.nan)
        tables = [_side_by_side(values.swapaxes(0, 1), labels, names, None)]
    elif isinstance(parts, list | tuple) and parts and all(map(_is_table, parts)):
        labels = tuple(map(str, x if isinstance(x, Mapping) else range(len(x))))
        tables = list(parts)
    if not labels and not is_xarray(x, "Dataset"):
        tables = [_lined_up(x)]
    records = []
    for j, table in enumerate(tables):
        record = _record(table, na_values, labels[j] if labels and len(tables) > 1 else None)
        if not isinstance(table, Table):
            _need_pair(record.table.names)
            names = names or record.table.names
            record = _matched(record, names, labels and labels[j])
        for k in np.flatnonzero(signs < 0):  # the record holds a copy of the user's values
            record.table.values[:, k::2] *= -1
        records.append(record)
    assert names is not None
    return Sites(records, names, labels, signs, grid)


def _lined_up(x: Any) -> Any:
    """Two separate series must be matched by their labels, or else be as long as each other."""
    parts = list(x.values()) if isinstance(x, Mapping) else x
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        return x
    if all(is_pandas(part, "Series") for part in parts):
        names = [str(part.name) for part in parts]
        names = unnamed(2) if "None" in names or names[0] == names[1] else names
        return x if isinstance(x, Mapping) else dict(zip(names, parts, strict=True))
    if np.size(parts[0]) != np.size(parts[1]):
        raise ValueError(
            f"the two series have {np.size(parts[0]):,} and {np.size(parts[1]):,} values; to pair"
            " them, give pandas Series with dates"
        )
    return x


def _record(table: Any, na_values: Any, label: str | None) -> Record:
    try:
        return as_record(table, "upper", na_values, batch=True)
    except ValueError as error:
        raise ValueError(f"at the site {label!r}, {error}" if label else str(error)) from None


def _matched(record: Record, names: tuple[str, ...], label: Any) -> Record:
    """The record with its columns in the order of `names`, and named for any site."""
    own = record.table.names
    if set(own) != set(names):
        raise ValueError(
            f"every site needs the same two columns, but {label!r} has {listed(own)} and the first"
            f" has {listed(names)}"
        )
    table = record.table._replace(
        values=record.table.values[:, list(map(own.index, names))],
        names=tuple(f"{name} at {label}" for name in names) if label else names,
    )
    return dataclasses.replace(record, table=table)
