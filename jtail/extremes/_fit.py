"""Fitting the GEV to maxima, and the GPD to peaks."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtail._batches import in_float64
from jtail._checks import Floats, Table, as_choice, as_floats, as_table, is_constant
from jtail._distribution import Range
from jtail._result import counted, some_of, warn
from jtail.extremes._bayes import posterior_draws
from jtail.extremes._blocks import BlockMaxima
from jtail.extremes._estimates import Estimates, affine
from jtail.extremes._l_moments import ESTIMATORS, l_moments
from jtail.extremes._likelihood import Maximum, Sample, logliks, maximise, observed, packed
from jtail.extremes._peaks import as_thresholds, cluster_peaks, exceeding
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record, rows_per_year
from jtail.extremes._results import GevFit, GpdFit
from jtail.extremes._threshold import best_threshold
from jtail.inference._diagnostics import diagnose
from jtail.inference._fit import check_sampling
from jtail.inference._nuts import Sampling
from jtail.joint import take
from jtail.margins import GEV, GPD
from jtail.margins._extreme import irregular_note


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
    fields = _fit(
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
    fields = _fit(record, peaks, limits, method, fixed, (None, scale_covariates), sampling)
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


def _design(covariates: Any, prefix: str, rows: int) -> tuple[list[str], Floats]:
    if covariates is None:
        return [], np.zeros((rows, 0))
    table = as_table(covariates, "the covariates")
    if len(table.values) != rows:
        raise ValueError(
            f"the covariates of {prefix} need a row for each of the {rows:,} in the data; got"
            f" {len(table.values):,}"
        )
    table.need_variation()
    if np.linalg.matrix_rank((table.values - table.values.mean(0)) / table.values.std(0)) < len(
        table.names
    ):
        raise ValueError(
            f"one covariate of {prefix} is a linear combination of the others; leave it out"
        )
    return [f"{prefix}.{name}" for name in table.names], table.values


def _held(
    fixed: Any, names: list[str], method: str, plain: bool, centre: Floats, unit: Floats
) -> Floats:
    """[series, (loc, log scale, xi)] in standardised units, with NaN where free."""
    allowed = names if method == "mle" and plain else ["xi"]
    if not isinstance(fixed, Mapping | None) or set(fixed or {}) - set(allowed):
        raise ValueError(f"this fit can fix {', '.join(allowed)} only; got {fixed!r}")
    values = {name: as_floats(value, f"fixed[{name!r}]") for name, value in (fixed or {}).items()}
    Range(0).check(values.get("scale", 1), "fixed['scale']")
    Range(-1, 1 if method in ESTIMATORS else np.inf, has_low=True).check(
        values.get("xi", 0), "fixed['xi']"
    )
    if method == "moments" and "loc" in names:
        if np.any(values.get("xi", 0)):
            raise ValueError('method "moments" fits Gumbel\'s law, whose xi is 0')
        values["xi"] = np.zeros(())
    loc = (values.get("loc", np.nan) - centre) / unit if "loc" in names else 0
    return np.stack(
        np.broadcast_arrays(
            loc, np.log(values.get("scale", np.nan) / unit), values.get("xi", np.nan)
        ),
        1,
    )


def _fit(
    record: Record,
    x: Floats,
    thresholds: Floats | None,
    method: str,
    fixed: Any,
    covariates: tuple[Any, Any],
    sampling: dict[str, Any],
) -> dict[str, Any]:
    """The fields that all results share, from x[series, row] with NaN between the extremes."""
    check_sampling(as_choice(method, "method", ["mle", "lmoments", "moments", "nuts"]), sampling)
    peaks, names = thresholds is not None, record.table.names
    (loc_keys, in_loc), (scale_keys, in_scale) = (
        _design(covariates[0], "loc", x.shape[1]),
        _design(covariates[1], "scale", x.shape[1]),
    )
    keys, design = ["loc", "scale", "xi", *loc_keys, *scale_keys], np.c_[in_loc, in_scale]
    if design.size and method in ESTIMATORS:
        raise ValueError(f'method "{method}" takes no covariates; use "mle" or "nuts"')
    moments = design.mean(0), design.std(0)
    sample = packed(x, *np.split((design - moments[0]) / moments[1], [len(loc_keys)], 1))
    for j in np.flatnonzero(is_constant(sample.x.T)):
        raise ValueError(f"the extremes of {names[j]!r} are constant, so they have no law to fit")

    # Quartiles, unlike moments, keep their meaning under any tail.
    ordered, counts = np.sort(observed(sample)), sample.weights.sum(1).astype(int)
    low, median, high = (ordered[np.arange(len(x)), counts * k // 4] for k in (1, 2, 3))
    centre = median if thresholds is None else thresholds
    unit = (
        median - centre
        if peaks
        else np.where(high > low, (high - low) / 1.5, l_moments(ordered)[1])
    )
    sample = sample._replace(x=(sample.x - centre[:, None]) / unit[:, None])
    held = _held(fixed, keys[peaks:3], method, not design.size, centre, unit)
    held = np.c_[held, np.full((len(x), design.shape[1]), np.nan)]

    draws = diverging = None
    if method == "nuts":
        settings, maps = (
            Sampling(**sampling).checked(),
            zip(*affine(centre, unit, moments, len(loc_keys)), strict=True),
        )
        chains = [
            posterior_draws(take(sample, j), keys, held[j], *own, settings)
            for j, own in enumerate(maps)
        ]
        draws, diverging = (np.stack(each, 2) for each in zip(*chains, strict=True))
        draws = draws.reshape(-1, *draws.shape[2:])
    found = _estimate(sample, held, peaks, method, draws)
    irregular = (found.theta[:, 2] <= -0.5) & np.isnan(held[:, 2]) & (method == "mle")
    estimates = Estimates(
        sample,
        peaks,
        method,
        keys,
        found.theta,
        found.loglik,
        np.isnan(held),
        found.converged & ~irregular,
        centre,
        unit,
        moments,
        draws,
    )
    values = dict(zip(keys, estimates.parameters(found.theta).T, strict=True))
    values |= {
        name: np.broadcast_to(np.asarray(value, float), len(x))
        for name, value in (fixed or {}).items()
    }
    fields = {
        "loglik": found.loglik - counts * np.log(unit),
        "converged": found.converged,
        "at_boundary": found.at_boundary,
        "n_rows": counts,
    }
    notes = record.notes + _notes(found, names, method)
    if draws is not None and diverging is not None:
        posterior = dict(
            zip(keys[peaks:], np.moveaxis(estimates.parameters(draws), -1, 0)[peaks:], strict=True)
        )
        r_hat, ess, converged, faults = diagnose(
            {key: each.reshape(diverging.shape) for key, each in posterior.items()}, diverging
        )
        fields |= {
            "posterior": posterior,
            "r_hat": r_hat,
            "ess": ess,
            "diverging": diverging,
            "converged": np.full(len(x), converged),
        }
        notes += faults
    warn(notes)
    if record.single:
        fields, values = (
            {key: _first(value) for key, value in group.items()} for group in (fields, values)
        )
    model = (GPD if peaks else GEV)._make((), **{key: values[key] for key in keys[:3]})
    return fields | {
        "model": model,
        "params": {key: values[key] for key in keys[peaks:]},
        "names": names,
        "method": method,
        "tail": "upper" if record.sign > 0 else "lower",
        "notes": tuple(notes),
        "_estimates": estimates,
    }


def _first(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _first(entry) for key, entry in value.items()}
    return value[..., 0] if value.ndim > 1 else value[0].item()


def _estimate(
    sample: Sample, held: Floats, peaks: bool, method: str, draws: Floats | None
) -> Maximum:
    if method == "mle":
        return maximise(sample, held, peaks)
    if draws is None:
        theta = ESTIMATORS[method](observed(sample), peaks, held[:, 2])
        theta[:, 1] = np.log(theta[:, 1])
    else:
        theta = np.median(draws, 0)
    return Maximum(
        theta, logliks(sample, theta, peaks), np.isfinite(theta).all(1), np.zeros(len(theta), bool)
    )


def _notes(found: Maximum, names: tuple[str, ...], method: str) -> list[str]:
    whose = functools.partial(some_of, names)
    light, notes = found.theta[:, 2] <= -0.5, []
    if not found.converged.all():
        notes.append(
            f"the fit of {whose(~found.converged)} did not converge; look for equal values, or use"
            " more data"
        )
    if found.at_boundary.any():
        notes.append(
            f"xi of {whose(found.at_boundary)} is held at its boundary of -1, below which the"
            " likelihood has no maximum; there are no standard errors"
        )
    if (light & ~found.at_boundary).any():
        mild = f"xi of {whose(light)} is at or below -0.5: the tail ends abruptly"
        notes.append(irregular_note(whose(light & ~found.at_boundary)) if method == "mle" else mild)
    outside = np.isneginf(found.loglik) & found.converged
    if outside.any():
        notes.append(
            f"the law fitted to {whose(outside)} ends short of some of its data; try maximum"
            " likelihood"
        )
    return notes
