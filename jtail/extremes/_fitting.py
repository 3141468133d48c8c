"""The steps that the GEV and GPD fits share: standardise, estimate, and report."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtail._checks import Floats, as_choice, as_floats, as_table, is_constant
from jtail._distribution import Range
from jtail._result import some_of, warn
from jtail.extremes._bayes import posterior_draws
from jtail.extremes._estimates import Estimates, affine
from jtail.extremes._l_moments import ESTIMATORS, l_moments
from jtail.extremes._likelihood import Maximum, Sample, logliks, maximise, observed, packed
from jtail.extremes._records import Record
from jtail.inference._diagnostics import diagnose
from jtail.inference._fit import check_sampling
from jtail.inference._nuts import Sampling
from jtail.joint import take
from jtail.margins import GEV, GPD
from jtail.margins._extreme import irregular_note


class _Design(NamedTuple):
    keys: list[str]  # of the slopes: first those of loc, then those of scale
    values: Floats  # [row, slope]
    split: int

    @classmethod
    def of(cls, in_loc: Any, in_scale: Any, rows: int) -> "_Design":
        loc_keys, first = _covariates(in_loc, "loc", rows)
        scale_keys, second = _covariates(in_scale, "scale", rows)
        return cls(loc_keys + scale_keys, np.c_[first, second], len(loc_keys))

    @property
    def moments(self) -> tuple[Floats, Floats]:
        return self.values.mean(0), self.values.std(0)


def _covariates(covariates: Any, prefix: str, rows: int) -> tuple[list[str], Floats]:
    if covariates is None:
        return [], np.zeros((rows, 0))
    table = as_table(covariates, "the covariates")
    if len(table.values) != rows:
        raise ValueError(
            f"the covariates of {prefix} need a row for each of the {rows:,} in the data; got"
            f" {len(table.values):,}"
        )
    table.need_variation()
    standard = (table.values - table.values.mean(0)) / table.values.std(0)
    if np.linalg.matrix_rank(standard) < len(table.names):
        raise ValueError(
            f"one covariate of {prefix} is a linear combination of the others; leave it out"
        )
    return [f"{prefix}.{name}" for name in table.names], table.values


def _standardise(
    x: Floats, thresholds: Floats | None, design: _Design, names: tuple[str, ...]
) -> tuple[Sample, Floats, Floats]:
    """The sample, and each series' centre and unit."""
    means, deviations = design.moments
    sample = packed(x, *np.split((design.values - means) / deviations, [design.split], 1))
    for j in np.flatnonzero(is_constant(sample.x.T)):
        raise ValueError(f"the extremes of {names[j]!r} are constant, so they have no law to fit")
    # Quartiles, unlike moments, keep their meaning under any tail.
    ordered, counts = np.sort(observed(sample)), sample.weights.sum(1).astype(int)
    low, median, high = (ordered[np.arange(len(x)), counts * k // 4] for k in (1, 2, 3))
    if thresholds is None:
        centre, unit = median, np.where(high > low, (high - low) / 1.5, l_moments(ordered)[1])
    else:
        centre, unit = thresholds, median - thresholds
    return sample._replace(x=(sample.x - centre[:, None]) / unit[:, None]), centre, unit


def _fixed_values(
    fixed: Any, peaks: bool, method: str, design: _Design, count: int
) -> dict[str, Floats]:
    allowed = ["loc", "scale", "xi"][peaks:] if method == "mle" and not design.keys else ["xi"]
    if not isinstance(fixed, Mapping | None) or set(fixed or {}) - set(allowed):
        raise ValueError(f"this fit can fix {', '.join(allowed)} only; got {fixed!r}")
    values = {name: as_floats(value, f"fixed[{name!r}]") for name, value in (fixed or {}).items()}
    if any(value.shape not in ((), (count,)) for value in values.values()):
        raise ValueError(f"a fixed value must be a number, or one for each of the {count} series")
    shapes = Range(-1, 1 if method in ESTIMATORS else np.inf, has_low=True)
    shapes.check(values.get("xi", 0), "fixed['xi']")
    Range(0).check(values.get("scale", 1), "fixed['scale']")
    if method == "moments" and not peaks and values.setdefault("xi", np.zeros(())).any():
        raise ValueError('method "moments" fits Gumbel\'s law, whose xi is 0')
    return {name: np.broadcast_to(value, count) for name, value in values.items()}


def _held(
    fixed: dict[str, Floats], peaks: bool, centre: Floats, unit: Floats, slopes: int
) -> Floats:
    """theta[series, coordinate], with NaN where it is free."""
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
    """theta[draw, series, coordinate], and diverging[chain, draw, series]."""
    each = [
        posterior_draws(take(sample, j), keys, held[j], maps[0][j], maps[1][j], settings)
        for j in range(len(held))
    ]
    draws, diverging = (np.stack(field, 2) for field in zip(*each, strict=True))
    return draws.reshape(-1, *draws.shape[2:]), diverging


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
    design = _Design.of(*covariates, x.shape[1])
    if design.keys and method in ESTIMATORS:
        raise ValueError(f'method "{method}" takes no covariates; use "mle" or "nuts"')
    keys = ["loc", "scale", "xi", *design.keys]
    sample, centre, unit = _standardise(x, thresholds, design, names)
    fixed = _fixed_values(fixed, peaks, method, design, len(x))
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

    counts, notes = sample.weights.sum(1).astype(int), record.notes + _notes(found, names, method)
    fields = {
        "params": dict(zip(keys, estimates.parameters(found.theta).T, strict=True)) | fixed,
        "loglik": found.loglik - counts * np.log(unit),
        "converged": found.converged,
        "at_boundary": found.at_boundary,
        "n_rows": counts,
    }
    if draws is not None:
        extra, faults = _posterior_fields(estimates, draws, diverging)
        fields, notes = fields | extra, notes + faults
    warn(notes)
    fields = _first(fields) if record.single else fields
    values = fields["params"]
    return fields | {
        "model": (GPD if peaks else GEV)._make((), **{key: values[key] for key in keys[:3]}),
        "params": {key: values[key] for key in keys[peaks:]},
        "names": names,
        "method": method,
        "tail": "upper" if record.sign > 0 else "lower",
        "notes": tuple(notes),
        "_estimates": estimates,
    }


def _first(value: Any) -> Any:
    """Of the only series."""
    if isinstance(value, dict):
        return {key: _first(entry) for key, entry in value.items()}
    return value[..., 0] if value.ndim > 1 else value[0].item()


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
