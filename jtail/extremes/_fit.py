"""Fitting the GEV to maxima, and the GPD to peaks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._batches import in_float64
from jtail._ranges import Range
from jtail._result import some_of, warn
from jtail._table import is_constant
from jtail._types import BySeries, Data, Floats, is_dated
from jtail.extremes._bayes import SamplingOption
from jtail.extremes._blocks import BlockMaxima, daily_notes, fitted_blocks, zero_notes
from jtail.extremes._clusters import Runs, cluster_notes, dependence_within
from jtail.extremes._fitting import Task, fit_fields, published
from jtail.extremes._gev_fit import GevFit
from jtail.extremes._gpd_fit import GpdFit
from jtail.extremes._peaks import exceeding
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record, years_observed
from jtail.extremes._threshold import best_threshold, tie_notes
from jtail.extremes._timeline import is_annual

_ANNUAL = "these values fall one to a year, so they seem to be maxima already; fit them by fit_gev"


@in_float64
def fit_gev(
    x: Data | BlockMaxima,
    method: Literal["mle", "lmoments", "moments", "nuts"] = "mle",
    *,
    tail: Literal["upper", "lower"] | None = None,
    fixed: Mapping[str, BySeries] | None = None,
    loc_covariates: Data | None = None,
    scale_covariates: Data | None = None,
    na_values: ArrayLike | None = None,
    **sampling: SamplingOption,
) -> GevFit:
    """Fit the generalised extreme-value law to maxima, which are taken as independent.

    Parameters
    ----------
    x : series, table [row, series], list of arrays, xarray.DataArray or BlockMaxima
        Each column, array or cell of a grid gets its own fit. One that is constant or has fewer
        than 10 values gives NaN, and it is an error if all do. Incomplete blocks are left out,
        unless they hold a record.
    method : {"mle", "lmoments", "moments", "nuts"}
        Maximum likelihood, L-moments, moments or a Bayesian fit. "moments" fits Gumbel's law.
    tail : {"upper", "lower"}, optional
        With "lower" the values are minima. The default is "upper", or a `BlockMaxima`'s own.
    fixed : dict, optional
        Parameters to hold, as in `{"xi": 0}`: a number, or one for each series. Only "mle" without
        covariates can hold any but xi.
    loc_covariates, scale_covariates : table [row, covariate], optional
        The location is linear in the first, and the log of the scale in the second. Their slopes
        have keys such as "loc.year". They are matched to x by date or label, or else by position,
        and need "mle" or "nuts".
    na_values : list of numbers, optional
        Codes for a missing value. Usual ones such as -999 are found without it, with a warning;
        `[]` says that there are none. For a `BlockMaxima`, give them to `block_maxima`.
    **sampling
        For "nuts": `priors`, a dict of NumPyro laws by key, and `chains` (4), `draws` in each chain
        (1000), `warmup` (300) and `seed` (0).

    Returns
    -------
    GevFit

    Examples
    --------
    >>> from jtail import extremes
    >>> flow = extremes.demo_gauges()["flow"]
    >>> fit = extremes.fit_gev(extremes.block_maxima(flow, start_month=10))
    >>> print(f"xi {fit.params['xi']:.2f}, 100-year flow {fit.return_level(100):.0f}")
    xi -0.03, 100-year flow 996
    """
    if isinstance(x, BlockMaxima):
        record, hint = fitted_blocks(x, tail)
    else:
        record, hint = as_record(x, tail or "upper", na_values, batch=True, even=False), ""
    columns, names = record.table.values.T, record.table.names

    def check(j: int) -> None:
        values = columns[j, ~np.isnan(columns[j])]
        if len(values) < FEWEST_EXTREMES:
            raise ValueError(
                f"too few maxima: {names[j]!r} has {len(values)}, and a fit needs"
                f" {FEWEST_EXTREMES}{hint}"
            )
        _need_variation(values, names[j])

    # Most series pass at a glance, which matters where there are thousands.
    low, high = np.fmin.reduce(columns, 1), np.fmax.reduce(columns, 1)
    sound = high - low > 1e-9 * np.maximum(high, -low)
    sound &= (~np.isnan(columns)).sum(1) >= FEWEST_EXTREMES
    usable, notes = _usable(record, check, np.flatnonzero(~sound).tolist())
    task = Task(record, usable, method, fixed, (loc_covariates, scale_covariates), sampling)
    fields = fit_fields(task, columns, None)
    notes += zero_notes(record.table) if record.sign > 0 else []
    notes += [] if isinstance(x, BlockMaxima) else daily_notes(record.table.index)
    fields["notes"] = tuple(record.notes + notes + fields["notes"])
    what = "maxima" if record.sign > 0 else "minima, negated"
    what = f"{fields['n_rows'][0]:,} {what}" if record.single else what
    warn(fields["notes"])
    return GevFit(**published(fields, record), description=f"GEV of {what}")


def _need_variation(extremes: Floats, name: str) -> None:
    if is_constant(extremes):
        raise ValueError(f"the extremes of {name!r} are constant, so they have no law to fit")


def _usable(
    record: Record, check: Callable[[int], None], places: Iterable[int]
) -> tuple[Any, list[str]]:
    """Check the series at these places. Mark all that have no fault, and note the others."""
    names, faults = record.table.names, {}
    for j in places:
        try:
            if np.isnan(record.table.values[:, j]).all():
                raise ValueError(f"column {names[j]!r} has no values")
            check(j)
        except ValueError as error:
            faults[j] = str(error)
    return without_faults(names, faults, "series")


def without_faults(
    names: Sequence[str], faults: dict[int, str], noun: str
) -> tuple[Any, list[str]]:
    """Which of a batch have no fault, and a note on the others. It is an error if all have one."""
    if len(faults) == len(names):
        raise ValueError(faults[0])
    usable = ~np.isin(np.arange(len(names)), list(faults))
    if not faults:
        return usable, []
    return usable, [
        f"{len(faults):,} of {len(names):,} {noun} could not be fitted, and give NaN:"
        f" {some_of(names, ~usable)}. For the first, {faults[min(faults)]}"
    ]


@in_float64
def fit_gpd(
    x: Data,
    threshold: BySeries | Literal["auto"] | None = "auto",
    method: Literal["mle", "lmoments", "moments", "nuts"] = "mle",
    *,
    run: int | str | timedelta | None = None,
    years: BySeries | None = None,
    tail: Literal["upper", "lower"] = "upper",
    fixed: Mapping[str, BySeries] | None = None,
    scale_covariates: Data | None = None,
    na_values: ArrayLike | None = None,
    **sampling: SamplingOption,
) -> GpdFit:
    """Fit the generalised Pareto law to the values that are strictly beyond a threshold.

    The peaks are taken as independent. Without a `run`, a warning says if they come in clusters.

    Parameters
    ----------
    x : series, table [row, series], list of arrays or xarray.DataArray
        A whole record, or a list of events, of which several may share a date. Each series gets its
        own fit. One with fewer than 10 peaks gives NaN, and it is an error if all do.
    threshold : number, one for each series, or "auto"
        In the data's units. "auto" takes `choose_threshold`'s. For rounded data, give one midway
        between two values.
    method : {"mle", "lmoments", "moments", "nuts"}
        Maximum likelihood, L-moments, moments or a Bayesian fit.
    run : int, str or timedelta, optional
        Fit only the peak of each cluster, which ends after this many rows, or this long (as in
        "48h"), without an exceedance. Quantiles and ES of one observation still use them all.
    years : number, or one for each series, optional
        The time observed, from which return levels take the rate of peaks. By default it comes from
        the dates.
    tail : {"upper", "lower"}
        With "lower", the values below the threshold are fitted.
    fixed, scale_covariates, na_values, **sampling
        As in `fit_gev`.

    Returns
    -------
    GpdFit

    Examples
    --------
    >>> from jtail import extremes
    >>> flow = extremes.demo_gauges()["flow"]
    >>> fit = extremes.fit_gpd(flow, 250.05, run="72h")
    >>> print(f"{fit.n_rows} peaks in {fit.years:.0f} years, xi {fit.params['xi']:.2f}")
    213 peaks in 50 years, xi 0.08
    """
    record = as_record(x, tail, na_values, batch=True)
    columns, names = record.table.values.T, record.table.names
    automatic = threshold is None or (isinstance(threshold, str) and threshold == "auto")
    limits = record.sign * record.for_each(0 if automatic else threshold, "threshold")
    given = None if years is None else record.for_each(years, "years")
    Range(0).check(1 if given is None else given, "years")
    runs, peaks = Runs.of(record, run), np.full(columns.shape, np.nan)
    annual = automatic and is_dated(record.table.index) and is_annual(record.table.index)
    if annual and len(record.table.values) < 100:
        raise ValueError(f"too few rows to choose a threshold, and {_ANNUAL}")

    def find_peaks(j: int) -> None:
        if automatic:
            limits[j] = np.nan  # unless one is found
            limits[j] = best_threshold(columns[j, ~np.isnan(columns[j])])
        rows = runs.peaks(j, exceeding(record, j, limits[j], FEWEST_EXTREMES))[0]
        if len(rows) < FEWEST_EXTREMES:
            raise ValueError(
                f"too few exceedances after declustering: {names[j]!r} has {len(rows)} clusters,"
                f" and at least {FEWEST_EXTREMES} are needed"
            )
        _need_variation(columns[j, rows], names[j])
        peaks[j, rows] = columns[j, rows]

    usable, notes = _usable(record, find_peaks, range(len(names)))
    notes += [_ANNUAL] * annual + ([] if automatic else tie_notes(record, limits, usable))
    notes += cluster_notes(record, limits, usable) if run is None else []
    task = Task(record, usable, method, fixed, (None, scale_covariates), sampling)
    fields = fit_fields(task, peaks, limits)
    beyond = columns > limits[:, None]
    fields |= {
        "threshold": record.sign * np.where(usable, limits, np.nan),
        "exceedances": beyond.sum(1) * usable,
        "n_observed": (~np.isnan(columns)).sum(1),
    }
    if (fields["exceedances"] > fields["n_rows"])[usable].any():
        notes += _add_marginal(fields, task, beyond, limits, runs)
    how = _add_time(fields, task, given)
    fields["notes"] = tuple(record.notes + notes + fields["notes"])
    warn(fields["notes"])
    description = _description(fields, record, how) + ", chosen automatically" * automatic
    return GpdFit(**published(fields, record), description=description)


def _add_marginal(
    fields: dict[str, Any], task: Task, beyond: Any, limits: Floats, runs: Runs
) -> list[str]:
    """Add to the fields a second fit, to all the exceedances, and return its notes.

    A cluster's peak is larger than its other values, so one observation needs its own law.
    """
    columns, weights, errors = task.record.table.values.T, [], []
    for j in np.flatnonzero(task.usable).tolist():
        rows = np.flatnonzero(beyond[j])
        weight, error = dependence_within(columns[j, rows], runs.clusters(j, rows))
        weights.append(max(weight, min(FEWEST_EXTREMES / len(rows), 1)))
        errors.append(error)
    own = fit_fields(task, np.where(beyond, columns, np.nan), limits, np.array(weights))
    fields |= {"_marginal": own["_estimates"], "_share_error": np.array(errors)}
    failed = task.usable & fields["converged"] & ~own["converged"]
    whose = some_of(task.record.table.names, failed)
    note = f"the fit to all exceedances of {whose}, for quantiles, did not converge"
    return [note] if failed.any() else []


def _add_time(fields: dict[str, Any], task: Task, given: Floats | None) -> str:
    """Add the time observed and the error of the rate to the fields; say how it was counted."""
    usable = task.usable
    years, events, how = years_observed(task.record, usable)
    if given is not None:
        years, how = np.where(usable, given, np.nan), ""
        events = events | (task.record.times is None)
    counts, rows = fields["n_rows"][usable], fields["n_observed"][usable]
    # How many events there are is chance too, while the number of an even record's rows is not.
    fields["_rate_error"] = np.sqrt(1 / counts - np.where(events[usable], 0, 1 / rows))
    fields["years"] = years
    fields["per_year"] = None if years is None else float(rows.sum() / years[usable].sum())
    return how


def _description(fields: dict[str, Any], record: Record, how: str) -> str:
    side, years = "above" if record.sign > 0 else "below", fields["years"]
    span = ""
    if years is not None:
        ends = dict.fromkeys(
            f"{end:,.{1 if end >= 1 else 3}f}" for end in (np.nanmin(years), np.nanmax(years))
        )
        span = f" in {' to '.join(ends)} years{how * record.single},"
    if not record.single:
        return f"GPD of peaks{span} {side} a threshold"
    return f"GPD of {fields['n_rows'][0]:,} peaks{span} {side} {fields['threshold'][0]:.6g}"
