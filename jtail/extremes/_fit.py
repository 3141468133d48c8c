"""Fitting the GEV to maxima, and the GPD to peaks."""

from typing import Any

import numpy as np

from jtail._batches import in_float64
from jtail._checks import Table
from jtail._result import counted
from jtail.extremes._blocks import BlockMaxima
from jtail.extremes._fitting import fit_fields
from jtail.extremes._peaks import as_thresholds, cluster_peaks, exceeding
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record, rows_per_year
from jtail.extremes._results import GevFit, GpdFit
from jtail.extremes._threshold import best_threshold


@in_float64
def fit_gev(
    x: Any,
    method: str = "mle",
    *,
    tail: str | None = None,
    fixed: dict[str, Any] | None = None,
    loc_covariates: Any = None,
    scale_covariates: Any = None,
    **sampling: Any,
) -> GevFit:
    """Fit the GEV to maxima: one series, each column of a table, or each of a list of arrays.

    `x` may be a result of `block_maxima`, whose incomplete blocks are then left out. `method` is
    "mle", "lmoments", "moments" (Gumbel's law) or "nuts", which takes the sampling arguments of
    `jtail.fit`. With `tail="lower"` the values are minima.

    Covariates are tables with a row for each of x. The location is linear in the first and the log
    of the scale in the second; their slopes have keys such as "loc.year".
    """
    if isinstance(x, BlockMaxima):
        record = _complete_blocks(x, tail)
    else:
        record = as_record(x, tail or "upper")
    counts = (~np.isnan(record.table.values)).sum(0)
    for j in np.flatnonzero(counts < FEWEST_EXTREMES):
        raise ValueError(
            f"too few maxima: {record.table.names[j]!r} has {counts[j]}, and a fit needs"
            f" {FEWEST_EXTREMES}"
        )
    fields = fit_fields(
        record,
        record.table.values.T,
        None,
        method,
        fixed,
        (loc_covariates, scale_covariates),
        sampling,
    )
    what = "maxima" if record.sign > 0 else "minima, negated"
    return GevFit(
        **fields, description=f"GEV of {counts[0]:,} {what}" if record.single else f"GEV of {what}"
    )


def _complete_blocks(blocks: BlockMaxima, tail: str | None) -> Record:
    if tail not in (None, blocks.tail):
        raise ValueError(f"these blocks are of the {blocks.tail} tail, not the {tail}")
    sign = 1 if blocks.tail == "upper" else -1
    values = np.where(blocks.complete, sign * blocks.value, np.nan).reshape(len(blocks.block), -1)
    skipped = np.asarray(blocks.block)[np.isnan(values).any(1)]
    listed = ", ".join(map(str, skipped[:4])) + (", ..." if len(skipped) > 4 else "")
    notes = (
        [f"left out {counted(len(skipped), 'incomplete block')}: {listed}"] if len(skipped) else []
    )
    return Record(Table(values, blocks.names, None), sign, blocks.value.ndim == 1, notes)


@in_float64
def fit_gpd(
    x: Any,
    threshold: Any = "auto",
    method: str = "mle",
    *,
    run: int | None = None,
    tail: str = "upper",
    fixed: dict[str, Any] | None = None,
    scale_covariates: Any = None,
    **sampling: Any,
) -> GpdFit:
    """Fit the GPD to the values of a whole record that are strictly beyond `threshold`.

    The threshold is a number, one for each series, or "auto" for `choose_threshold`'s. With `run`,
    only the peak of each cluster is fitted; see `peaks_over_threshold`. The rest is as in
    `fit_gev`.
    """
    record = as_record(x, tail)
    columns = record.table.values.T
    automatic = threshold is None or (isinstance(threshold, str) and threshold == "auto")
    limits = (
        np.array([best_threshold(column[~np.isnan(column)]) for column in columns])
        if automatic
        else as_thresholds(threshold, record)
    )
    peaks, exceedances = np.full(columns.shape, np.nan), np.zeros(len(columns), int)
    for j, column in enumerate(columns):
        rows = exceeding(record, j, limits[j], FEWEST_EXTREMES)
        exceedances[j], rows = len(rows), cluster_peaks(column, rows, run)[0]
        if len(rows) < FEWEST_EXTREMES:
            raise ValueError(
                f"too few exceedances after declustering: {record.table.names[j]!r} has {len(rows)}"
                f" clusters, and at least {FEWEST_EXTREMES} are needed"
            )
        peaks[j, rows] = column[rows]
    fields = fit_fields(record, peaks, limits, method, fixed, (None, scale_covariates), sampling)
    own = 0 if record.single else slice(None)
    side = "above" if record.sign > 0 else "below"
    where = (
        f"{fields['n_rows']:,} peaks {side} {record.sign * limits[0]:.6g}"
        if record.single
        else f"peaks {side} a threshold"
    )
    return GpdFit(
        **fields,
        threshold=record.sign * limits[own],
        exceedances=exceedances[own],
        n_observed=(~np.isnan(columns)).sum(1)[own],
        per_year=rows_per_year(record.table.index),
        description=f"GPD of {where}" + (", chosen automatically" if automatic else ""),
    )
