"""Peaks over a threshold, and their clusters."""

from typing import Any

import numpy as np

from jtail._arguments import as_choice
from jtail._result import Columns, Curve, warn
from jtail._types import Floats
from jtail.extremes._clusters import Runs, by_intervals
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
    run: Any  # the run length that gives about this many clusters
    exceedances: int

    _shown = ("value", "run", "exceedances")


def exceeding(record: Record, j: int, threshold: float, fewest: int) -> Any:
    """The rows of series j that are strictly beyond the threshold."""
    column, sign = record.table.values[:, j], record.sign
    rows = np.flatnonzero(column > threshold)
    side = "above" if sign > 0 else "below"
    whose = "" if record.single else f" of {record.table.names[j]!r}"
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


def peaks_over_threshold(
    x: Any, threshold: float, *, run: Any = None, tail: str = "upper"
) -> Peaks:
    """The values strictly beyond a threshold. With `run`, they are declustered.

    A cluster ends when `run` passes without an exceedance, and only its peak is kept. `run` is a
    number of rows, or a time such as "48h". A gap of over six days always ends a cluster.
    """
    record = as_record(x, tail)
    count, column = len(record.series), record.table.values[:, 0]
    [limit] = record.sign * record.for_each(threshold, "threshold")
    rows, sizes = Runs.of(record, run).peaks(0, exceeding(record, 0, limit, 1))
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
    run: Any = None,
    tail: str = "upper",
) -> ExtremalIndex:
    """By Ferro and Segers's "intervals" between exceedances, or by "runs" of the given length."""
    record = as_record(x, tail)
    values, [limit] = record.series, record.sign * record.for_each(threshold, "threshold")
    rows = exceeding(record, 0, limit, FEWEST_EXTREMES)
    count = len(rows)
    if (as_choice(method, "method", ["intervals", "runs"]) == "runs") != (run is not None):
        raise ValueError('give a run length with method="runs", and only then')
    if run is not None:
        value = (Runs.of(record, run).clusters(0, rows)[-1] + 1) / count
    else:
        value, run = by_intervals(np.diff(np.flatnonzero(values > limit)).astype(float))
    warn(record.notes)
    description = f"extremal index beyond {record.sign * limit:g}, by {method}"
    return ExtremalIndex(
        value=float(value),
        run=run,
        exceedances=count,
        description=description,
        notes=tuple(record.notes),
    )
