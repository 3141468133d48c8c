"""Peaks over a threshold, and their clusters."""

from typing import Any

import numpy as np

from jtail._checks import Floats, as_choice, as_count, as_floats
from jtail._result import Columns, Curve, warn
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record


class Peaks(Curve):
    """Each value beyond the threshold, or with a `run` the largest of each cluster."""

    value: Floats
    excess: Floats  # how far beyond the threshold, as a positive number
    row: Any
    date: Any  # the record's own index, or else the rows again
    size: Any  # exceedances in the cluster

    _curve = ("date", "value", None)
    _shown = ("date", "value", "excess", "size")


class ExtremalIndex(Columns):
    """1 where exceedances come alone; its inverse is the mean size of a cluster."""

    value: float
    run: int  # the run length that gives about this many clusters
    exceedances: int

    _shown = ("value", "run", "exceedances")


def as_thresholds(threshold: Any, record: Record) -> Floats:
    """One for each series, with the record's sign."""
    values, count = as_floats(threshold, "threshold"), len(record.table.names)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"threshold must be a number, or one for each of the {count} series; got the shape"
            f" {values.shape}"
        )
    return np.broadcast_to(record.sign * values, count)


def exceeding(record: Record, j: int, threshold: float, fewest: int) -> Any:
    """The rows of series j that are strictly beyond the threshold."""
    column, sign = record.table.values[:, j], record.sign
    rows = np.flatnonzero(column > threshold)
    side, whose = (
        "above" if sign > 0 else "below",
        "" if record.single else f" of {record.table.names[j]!r}",
    )
    if not len(rows):
        raise ValueError(
            f"the threshold {sign * threshold:g} is {side} all the data{whose}, which reach "
            f"{sign * np.nanmax(column):g}, so there are no exceedances"
        )
    if len(rows) < fewest:
        raise ValueError(
            f"too few exceedances: only {len(rows)} values{whose} are {side} the threshold"
            f" {sign * threshold:g}, and at least {fewest} are needed"
        )
    return rows


def cluster_peaks(column: Floats, rows: Any, run: int | None) -> tuple[Any, Any]:
    """The row of each cluster's peak, and its size.

    `run` rows without an exceedance end a cluster.
    """
    cluster = np.r_[0, np.cumsum(np.diff(rows) > (0 if run is None else as_count(run, "run", 0)))]
    sizes = np.bincount(cluster)
    return rows[np.lexsort([-column[rows], cluster])[np.cumsum(sizes) - sizes]], sizes


def peaks_over_threshold(
    x: Any, threshold: float, *, run: int | None = None, tail: str = "upper"
) -> Peaks:
    """The values strictly beyond a threshold. With `run`, they are declustered.

    A cluster ends when `run` rows pass without an exceedance, and only its peak is kept.
    """
    record = as_record(x, tail)
    count, [limit], column = (
        len(record.series),
        as_thresholds(threshold, record),
        record.table.values[:, 0],
    )
    rows, sizes = cluster_peaks(column, exceeding(record, 0, limit, 1), run)
    warn(record.notes)
    return Peaks(
        value=record.sign * column[rows],
        excess=column[rows] - limit,
        row=rows,
        date=rows if record.table.index is None else record.table.index[rows],
        size=sizes,
        description=f"{len(rows):,} peaks beyond {record.sign * limit:g} in {count:,} values",
        notes=tuple(record.notes),
    )


def extremal_index(
    x: Any,
    threshold: float,
    method: str = "intervals",
    *,
    run: int | None = None,
    tail: str = "upper",
) -> ExtremalIndex:
    """By Ferro and Segers's "intervals" between exceedances, or by "runs" of the given length."""
    record = as_record(x, tail)
    column, [limit] = record.series, as_thresholds(threshold, record)
    count = len(exceeding(record, 0, limit, FEWEST_EXTREMES))
    waits = np.diff(np.flatnonzero(column > limit)).astype(float)
    if (as_choice(method, "method", ["intervals", "runs"]) == "runs") != (run is not None):
        raise ValueError('give a run length with method="runs", and only then')
    if run is not None:
        value = (1 + (waits > as_count(run, "run", 0)).sum()) / count
    else:
        first, second = (
            (waits, waits**2) if waits.max() <= 2 else (waits - 1, (waits - 1) * (waits - 2))
        )
        value = min(1, 2 * first.mean() ** 2 / second.mean())
        run = int(np.r_[np.sort(waits)[::-1], 0][min(int(value * count), count - 1)])
    warn(record.notes)
    description = f"extremal index beyond {record.sign * limit:g}, by {method}"
    return ExtremalIndex(
        value=float(value),
        run=run,
        exceedances=count,
        description=description,
        notes=tuple(record.notes),
    )
