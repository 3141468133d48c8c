"""How a GPD fit changes with its threshold, and the choice of one."""

from typing import Any

import numpy as np

from jtail._arguments import as_floats, as_seed
from jtail._batches import in_float64
from jtail._result import Curve, Note, some_of, warn
from jtail._types import Floats
from jtail.extremes._likelihood import Maximum, Sample, inverse_information, maximise, packed
from jtail.extremes._peaks import exceeding
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record
from jtail.margins._l_moments import growth

_FEWEST_PEAKS, _MOST_PEAKS = 25, 1500  # for a candidate threshold
_RESAMPLES = 60


class Stability(Curve):
    """Above a good threshold, `xi` and `modified_scale` stay constant within their errors."""

    threshold: Floats
    count: Any
    xi: Floats
    xi_stderr: Floats
    modified_scale: Floats  # scale - xi x threshold
    modified_scale_stderr: Floats

    _curve = ("threshold", "xi", "xi_stderr")
    _shown = ("threshold", "count", "xi", "xi_stderr", "modified_scale", "modified_scale_stderr")


class Threshold(Curve):
    """The chosen threshold, and the score of each candidate; lower is better."""

    value: float
    exceedances: int
    candidate: Floats
    count: Any
    discrepancy: Floats

    _curve = ("candidate", "discrepancy", None)
    _shown = ("candidate", "count", "discrepancy")


def _candidates(values: Floats, count: int) -> Floats:
    """From the top quarter of the data to its last 25 values, evenly in the log of the count."""
    ordered, most = np.sort(values)[::-1], min(len(values) // 4, _MOST_PEAKS)
    if most < _FEWEST_PEAKS:
        raise ValueError(
            f"too few rows: choosing among thresholds needs {4 * _FEWEST_PEAKS}, and the data have"
            f" {len(values)}; give a threshold"
        )
    limits = np.unique(ordered[np.geomspace(most, _FEWEST_PEAKS, count).round().astype(int)])
    limits = np.array([_between_ties(ordered[::-1], limit) for limit in limits])
    limits = limits[
        [len(np.unique(ordered[ordered > limit])) >= FEWEST_EXTREMES for limit in limits]
    ]
    if not len(limits):
        raise ValueError(
            f"too few exceedances: no threshold leaves {FEWEST_EXTREMES} different values beyond it"
        )
    return limits


def _between_ties(rising: Floats, limit: float) -> float:
    """A value that is tied was rounded, so those above it came from beyond the midpoint."""
    first, after = np.searchsorted(rising, limit), np.searchsorted(rising, limit, "right")
    if after == len(rising):
        return limit
    tied = after - first > 1 or (after + 1 < len(rising) and rising[after] == rising[after + 1])
    return (limit + rising[after]) / 2 if tied else limit


def tie_notes(record: Record, limits: Floats, usable: Any) -> list[str]:
    """One note for all the series whose rounding biases the excesses over a given threshold."""
    better = {}
    for j in np.flatnonzero(usable):
        column = record.table.values[:, j]
        excesses = column.compress(column > limits[j]) - limits[j]
        if np.count_nonzero(excesses == excesses.min()) < 3:
            continue
        below = np.max(column, where=column <= limits[j], initial=-np.inf)
        above = limits[j] + excesses.min()
        if (column == below).sum() < 3:
            continue
        # All excesses are off by the same amount. It matters beyond half their mean's error.
        midway = (below + above) / 2
        if abs(midway - limits[j]) > 0.5 * excesses.mean() / np.sqrt(len(excesses)):
            better[j] = record.sign * midway
    if not better:
        return []
    whose = some_of(record.table.names, np.isin(np.arange(len(usable)), list(better)))
    first = min(better)
    note = (
        f"the values of {whose} are rounded, and the threshold {record.sign * limits[first]:g} is"
        " on or beside a tied value, which biases the fit; put it midway between two, as at"
        f" {better[first]:.10g}"
    )
    return [Note.of("ties", note)]


def _thresholds(record: Record, thresholds: Any, count: int) -> Floats:
    values = record.series
    if thresholds is None:
        return _candidates(values, count)
    limits = np.unique(record.sign * as_floats(thresholds, "thresholds"))
    exceeding(record, 0, limits[-1], FEWEST_EXTREMES)
    return limits


def _fit(excesses: Floats) -> tuple[Sample, Maximum, Floats]:
    """From [set, row] with NaN, in units of each set's median, which comes last."""
    unit = np.nanmedian(excesses, 1)
    sample = packed(excesses / unit[:, None])
    return sample, maximise(sample, np.tile([0, np.nan, np.nan], (len(unit), 1)), True), unit


@in_float64
def parameter_stability(x: Any, thresholds: Any = None, *, tail: str = "upper") -> Stability:
    """Fit the GPD above each of many thresholds; by default 30, up from the top quarter."""
    record = as_record(x, tail)
    limits = _thresholds(record, thresholds, 30)
    excesses = record.series[record.series > limits[0]] - limits[:, None]
    sample, found, unit = _fit(np.where(excesses > 0, excesses, np.nan))
    covariance = inverse_information(
        sample, found.theta, np.tile([False, True, True], (len(limits), 1)), True
    )
    covariance[(found.theta[:, 2] <= -0.5) | ~found.converged] = np.nan
    _, log_scale, xi = np.where(found.converged, found.theta.T, np.nan)
    scale = unit * np.exp(log_scale)
    slopes = np.c_[0 * xi, scale, -limits]
    warn(record.notes)
    return Stability(
        threshold=record.sign * limits,
        count=(excesses > 0).sum(1),
        xi=xi,
        xi_stderr=np.sqrt(covariance[:, 2, 2]),
        modified_scale=scale - xi * limits,
        modified_scale_stderr=np.sqrt(np.einsum("si,sij,sj->s", slopes, covariance, slopes)),
        description="GPD parameters by threshold",
        notes=tuple(record.notes),
    )


def _discrepancies(values: Floats, limits: Floats, seed: int) -> Floats:
    rng, levels = np.random.default_rng(seed), np.arange(1, 201) / 201
    samples = np.full((len(limits), _RESAMPLES, (values > limits[0]).sum()), np.nan)
    quantiles = []
    for own, limit in zip(samples, limits, strict=True):
        excesses = np.sort(values[values > limit]) - limit
        own[:, : len(excesses)] = rng.choice(excesses, (_RESAMPLES, len(excesses)))
        quantiles.append(np.quantile(own[:, : len(excesses)], levels, 1).T)
    _, found, unit = _fit(samples.reshape(-1, samples.shape[-1]))
    fitted = (unit * np.exp(found.theta[:, 1]))[:, None] * growth(
        -np.log1p(-levels), found.theta[:, 2:]
    )
    gaps = np.abs(fitted - np.concatenate(quantiles)).mean(1)
    return np.where(np.isfinite(gaps), gaps, np.inf).reshape(len(limits), -1).mean(1)


def best_threshold(values: Floats) -> float:
    limits = _candidates(values, 16)
    return limits[_discrepancies(values, limits, 0).argmin()]


@in_float64
def choose_threshold(
    x: Any, candidates: Any = None, *, tail: str = "upper", seed: int = 0
) -> Threshold:
    """The threshold with the least expected quantile discrepancy, after Murphy, Tawn and Varty.

    That is the mean gap between fitted and observed quantiles over resamples of the excesses. A low
    threshold raises it by bias, and a high one by noise.
    """
    record = as_record(x, tail)
    limits = _thresholds(record, candidates, 16)
    scores = _discrepancies(record.series, limits, as_seed(seed))
    counts, best = np.array([(record.series > limit).sum() for limit in limits]), scores.argmin()
    warn(record.notes)
    return Threshold(
        value=float(record.sign * limits[best]),
        exceedances=int(counts[best]),
        candidate=record.sign * limits,
        count=counts,
        discrepancy=scores,
        description=(
            f"threshold {record.sign * limits[best]:.6g}, with {counts[best]:,} exceedances, has"
            " the least quantile discrepancy"
        ),
        notes=tuple(record.notes),
    )
