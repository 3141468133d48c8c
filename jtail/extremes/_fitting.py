"""The steps that the GEV and GPD fits share: standardise, estimate, and report."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtail._arguments import as_choice
from jtail._arrays import take
from jtail._ranges import Range
from jtail._result import some_of
from jtail._types import Floats
from jtail.extremes._bayes import posterior_draws, stacked_draws
from jtail.extremes._covariates import Design
from jtail.extremes._estimates import Estimates, affine
from jtail.extremes._l_moments import ESTIMATORS, l_moments
from jtail.extremes._likelihood import Maximum, Sample, logliks, maximise, observed, packed
from jtail.extremes._maps import shaped
from jtail.extremes._records import Record
from jtail.extremes._results import BY_SERIES, spread
from jtail.inference._diagnostics import diagnose
from jtail.inference._fit import check_sampling
from jtail.inference._nuts import Sampling
from jtail.margins import GEV, GPD
from jtail.margins._extreme import irregular_note


class Task(NamedTuple):
    """A user's record and choices. Only the `usable` series are fitted."""

    record: Record
    usable: Any
    method: str
    fixed: Any
    covariates: tuple[Any, Any]  # of loc, and of scale
    sampling: dict[str, Any]


def _standardise(
    x: Floats, thresholds: Floats | None, design: Design
) -> tuple[Sample, Floats, Floats]:
    """Centre and scale each series and covariate; return the sample, the centres and the units."""
    means, deviations = design.moments
    sample = packed(x, *np.split((design.values - means) / deviations, [design.split], 1))
    # Quartiles, unlike moments, keep their meaning under any tail.
    ordered, counts = np.sort(observed(sample)), sample.weights.sum(1).astype(int)
    low, median, high = (ordered[np.arange(len(x)), counts * k // 4] for k in (1, 2, 3))
    if thresholds is None:
        centre, unit = median, np.where(high > low, (high - low) / 1.5, l_moments(ordered)[1])
    else:
        centre, unit = thresholds, median - thresholds
    return sample._replace(x=(sample.x - centre[:, None]) / unit[:, None]), centre, unit


def _fixed_values(task: Task, peaks: bool, design: Design) -> dict[str, Floats]:
    """Check the user's `fixed`, and give each of its values an entry for each usable series."""
    fixed, method = task.fixed, task.method
    allowed = ["loc", "scale", "xi"][peaks:] if method == "mle" and not design.keys else ["xi"]
    if not isinstance(fixed, Mapping | None) or set(fixed or {}) - set(allowed):
        raise ValueError(f"this fit can fix {', '.join(allowed)} only; got {fixed!r}")
    values = {
        name: task.record.for_each(value, f"fixed[{name!r}]")[task.usable]
        for name, value in (fixed or {}).items()
    }
    shapes = Range(-1, 1 if method in ESTIMATORS else np.inf, has_low=True)
    shapes.check(values.get("xi", 0), "fixed['xi']")
    Range(0).check(values.get("scale", 1), "fixed['scale']")
    if method == "moments" and not peaks and values.setdefault("xi", np.zeros(())).any():
        raise ValueError('method "moments" fits Gumbel\'s law, whose xi is 0')
    return {name: np.broadcast_to(value, task.usable.sum()) for name, value in values.items()}


def _held(
    fixed: dict[str, Floats], peaks: bool, centre: Floats, unit: Floats, slopes: int
) -> Floats:
    """The fixed values as theta[series, coordinate], with NaN where it is free."""
    held = np.full((len(unit), 3 + slopes), np.nan)
    held[:, 0] = 0 if peaks else (fixed.get("loc", np.nan) - centre) / unit
    held[:, 1] = np.log(fixed.get("scale", np.nan) / unit)
    held[:, 2] = fixed.get("xi", np.nan)
    return held


def _point_estimate(
    sample: Sample, held: Floats, peaks: bool, method: str, draws: Floats | None
) -> Maximum:
    if method == "mle":
        return maximise(sample, held, peaks)
    if draws is None:
        theta = ESTIMATORS[method](observed(sample), peaks, held[:, 2])
        theta[:, 1] = np.log(theta[:, 1])
    else:
        theta = np.median(draws, 0)
    nowhere = np.zeros(len(theta), bool)
    return Maximum(theta, logliks(sample, theta, peaks), np.isfinite(theta).all(1), nowhere)


def _draws(
    sample: Sample, keys: list[str], held: Floats, maps: tuple[Floats, Floats], settings: Sampling
) -> tuple[Floats, Any]:
    """Run NUTS on each series, for theta[draw, series, coordinate] and the draws that diverged."""
    each = [
        posterior_draws(take(sample, j), keys, held[j], maps[0][j], maps[1][j], settings)
        for j in range(len(held))
    ]
    return stacked_draws(each)


def _posterior_fields(
    estimates: Estimates, draws: Floats, diverging: Any
) -> tuple[dict[str, Any], list[str]]:
    values = np.moveaxis(estimates.parameters(draws), -1, 0)
    posterior = dict(list(zip(estimates.keys, values, strict=True))[estimates.peaks :])
    chains = {key: each.reshape(diverging.shape) for key, each in posterior.items()}
    r_hat, ess, converged, notes = diagnose(chains, diverging)
    fields = {"posterior": posterior, "r_hat": r_hat, "ess": ess, "diverging": diverging}
    return fields | {"converged": np.full(diverging.shape[-1], converged)}, notes


def fit_fields(
    task: Task, x: Floats, thresholds: Floats | None, weights: Floats | None = None
) -> dict[str, Any]:
    """The fields that all results share, from x[series, row] with NaN between the extremes.

    `weights` say how much a row of each usable series is worth, if its rows are not independent.
    """
    record, usable, method, sampling = task.record, task.usable, task.method, task.sampling
    check_sampling(as_choice(method, "method", ["mle", "lmoments", "moments", "nuts"]), sampling)
    peaks, counts = thresholds is not None, (~np.isnan(x)).sum(1)
    x, thresholds = x[usable], None if thresholds is None else thresholds[usable]
    design = Design.of(*task.covariates, record.table, ~np.isnan(x).all(0))
    if design.keys and method in ESTIMATORS:
        raise ValueError(f'method "{method}" takes no covariates; use "mle" or "nuts"')
    keys = ["loc", "scale", "xi", *design.keys]
    sample, centre, unit = _standardise(x, thresholds, design)
    if weights is not None:
        sample = sample._replace(weights=sample.weights * weights[:, None])
    fixed = _fixed_values(task, peaks, design)
    held = _held(fixed, peaks, centre, unit, len(design.keys))

    draws = diverging = None
    if method == "nuts":
        maps = affine(centre, unit, design.moments, design.split)
        draws, diverging = _draws(sample, keys, held, maps, Sampling(**sampling).checked())
    found = _point_estimate(sample, held, peaks, method, draws)
    irregular = (found.theta[:, 2] <= -0.5) & np.isnan(held[:, 2]) & (method == "mle")
    estimates = Estimates(
        sample=sample,
        peaks=peaks,
        method=method,
        keys=keys,
        theta=found.theta,
        loglik=found.loglik,
        free=np.isnan(held),
        regular=found.converged & ~irregular,
        centre=centre,
        unit=unit,
        covariates=design.moments,
        draws=draws,
    )

    names = tuple(itertools.compress(record.table.names, usable))
    notes = _notes(found, names, method, np.isnan(held[:, 2]))
    fields = {
        "params": dict(zip(keys, estimates.parameters(found.theta).T, strict=True)) | fixed,
        "loglik": found.loglik - counts[usable] * np.log(unit),
        "converged": found.converged,
        "at_boundary": found.at_boundary,
    }
    if draws is not None:
        extra, faults = _posterior_fields(estimates, draws, diverging)
        fields, notes = fields | extra, notes + faults
    return spread(fields, usable) | {
        "n_rows": counts,
        "method": method,
        "notes": notes,
        "_estimates": estimates,
        "_usable": None if usable.all() else usable,
    }


def published(fields: dict[str, Any], record: Record) -> dict[str, Any]:
    """The fields in the record's own form: numbers for one series, and a grid's axes for a grid."""
    own = {name: fields[name] for name in (*BY_SERIES, "diverging") if fields.get(name) is not None}
    fields = fields | (_first(own) if record.single else shaped(own, record.grid))
    values, peaks = fields["params"], fields["_estimates"].peaks
    law = {key: values[key] for key in ("loc", "scale", "xi")}
    return fields | {
        "model": (GPD if peaks else GEV)._make((), **law),
        "params": {key: value for key, value in values.items() if key != "loc" or not peaks},
        "names": record.table.names,
        "tail": "upper" if record.sign > 0 else "lower",
        "_grid": record.grid,
    }


def _first(value: Any) -> Any:
    """Drop the axis of the series, where there is only one."""
    if isinstance(value, dict):
        return {key: _first(entry) for key, entry in value.items()}
    return value[..., 0] if value.ndim > 1 else value[0].item()


def _notes(found: Maximum, names: tuple[str, ...], method: str, free: Any) -> list[str]:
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
    heavy = (found.theta[:, 2] >= 1) & found.converged & free
    if heavy.any():
        notes.append(
            f"xi of {whose(heavy)} is 1 or more, a law with no finite mean, whose levels soon lie"
            " far beyond the record; look for an outlier, use more data, or hold xi with `fixed`"
        )
    outside = np.isneginf(found.loglik) & found.converged
    if outside.any():
        notes.append(
            f"the law fitted to {whose(outside)} ends short of some of its data; try maximum"
            " likelihood"
        )
    return notes
