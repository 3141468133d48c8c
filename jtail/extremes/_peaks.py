"""Peaks over a threshold, and their clusters."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jtail._arguments import as_choice
from jtail._result import Columns, Curve, warn
from jtail._types import Data, Floats, Ints
from jtail.extremes._clusters import Runs, by_intervals
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record

if TYPE_CHECKING:
    import pandas as pd


class Peaks(Curve):
    """Each value beyond the threshold, or with a `run` the most extreme of each cluster.

    Attributes
    ----------
    value : array [peak]
        In the data's own units and sign, oldest first.
    excess : array [peak]
        How far beyond the threshold, as a positive number.
    row : array [peak]
        The position in the record, from 0.
    date : pandas.Index or array [peak]
        The record's own label, or else the row again.
    size : array [peak]
        The exceedances in the cluster.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    value: Floats
    excess: Floats
    row: Ints
    date: pd.Index | Ints
    size: Ints

    _curve = ("date", "value", None)
    _shown = ("date", "value", "excess", "size")


class ExtremalIndex(Columns):
    """How much the exceedances of a threshold cluster.

    Attributes
    ----------
    value : float
        1 where exceedances come alone. Its inverse is the mean size of a cluster.
    run : int, str or timedelta
        The run that was given, or else the number of rows that gives about this many clusters.
    exceedances : int
        The values beyond the threshold.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    value: float
    run: int | str | timedelta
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
    x: Data,
    threshold: float,
    *,
    run: int | str | timedelta | None = None,
    tail: Literal["upper", "lower"] = "upper",
) -> Peaks:
    """The values strictly beyond a threshold, or the peak of each cluster of them.

    Parameters
    ----------
    x : series or array [row]
        One record, oldest row first. Missing values are left out, with a warning.
    threshold : float
        In the data's units.
    run : int, str or timedelta, optional
        A cluster ends when this many rows, or this long (as in "48h"), pass without an exceedance.
        A gap of over six days in the record always ends one. By default every exceedance is a peak.
    tail : {"upper", "lower"}
        With "lower", small values are the extreme ones. Thresholds stay in the data's own sign.

    Returns
    -------
    Peaks

    Examples
    --------
    >>> from jtail import extremes
    >>> flow = extremes.demo_gauges()["flow"]
    >>> peaks = extremes.peaks_over_threshold(flow, 800, run="72h")
    >>> print(peaks.value, peaks.size)
    [808.7 956.5] [1 1]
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
    x: Data,
    threshold: float,
    method: Literal["intervals", "runs"] = "intervals",
    *,
    run: int | str | timedelta | None = None,
    tail: Literal["upper", "lower"] = "upper",
) -> ExtremalIndex:
    """Estimate how much the exceedances of a stationary record cluster.

    Parameters
    ----------
    x : series or array [row]
        One record, oldest row first. Missing values are left out, with a warning.
    threshold : float
        In the data's units. At least 10 values must be beyond it.
    method : {"intervals", "runs"}
        Ferro and Segers's estimator, from the rows between exceedances; or the number of clusters
        over the number of exceedances.
    run : int, str or timedelta, optional
        For "runs" alone, which needs it: what ends a cluster, as in `peaks_over_threshold`.
    tail : {"upper", "lower"}
        With "lower", small values are the extreme ones. Thresholds stay in the data's own sign.

    Returns
    -------
    ExtremalIndex

    Examples
    --------
    >>> from jtail import extremes
    >>> flow = extremes.demo_gauges()["flow"]
    >>> round(extremes.extremal_index(flow, 250).value, 2)
    0.73
    """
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
