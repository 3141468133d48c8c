"""How a GPD fit changes with its threshold, and the choice of one."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_floats, as_seed
from jtail._batches import in_float64
from jtail._result import Curve, Note, some_of, warn
from jtail._types import Data, Floats, Ints
from jtail.extremes._likelihood import Maximum, Sample, inverse_information, maximise, packed
from jtail.extremes._peaks import exceeding
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record
from jtail.margins._l_moments import growth

_FEWEST_PEAKS, _MOST_PEAKS = 25, 1500  # for a candidate threshold
_RESAMPLES = 60


class Stability(Curve):
    """GPD fits above many thresholds.

    Beyond a good threshold, `xi` and `modified_scale` stay constant within their errors. For the
    lower tail both describe -x. They are NaN where the fit did not converge.

    Attributes
    ----------
    threshold : array [threshold]
        In the data's own units and sign, with the most extreme last.
    count : array [threshold]
        The values beyond it.
    xi, modified_scale : array [threshold]
        The shape, and the scale less xi times the threshold.
    xi_stderr, modified_scale_stderr : array [threshold]
        Their standard errors, for independent data; NaN where xi is at or below -0.5.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    threshold: Floats
    count: Ints
    xi: Floats
    xi_stderr: Floats
    modified_scale: Floats
    modified_scale_stderr: Floats

    _curve = ("threshold", "xi", "xi_stderr")
    _shown = ("threshold", "count", "xi", "xi_stderr", "modified_scale", "modified_scale_stderr")


class Threshold(Curve):
    """The chosen threshold, and the score of each candidate.

    Attributes
    ----------
    value : float
        The best candidate.
    exceedances : int
        The values beyond it.
    candidate : array [candidate]
        In the data's own units and sign, with the most extreme last.
    count : array [candidate]
        The values beyond each.
    discrepancy : array [candidate]
        The mean gap between fitted and observed quantiles, in the data's units; lower is better.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    value: float
    exceedances: int
    candidate: Floats
    count: Ints
    discrepancy: Floats

    _curve = ("candidate", "discrepancy", None)
    _shown = ("candidate", "count", "discrepancy")


def _candidates(values: Floats, count: int) -> Floats:
    """Thresholds from the top quarter to the last 25 values, evenly in the log of the count."""
    ordered, most = np.sort(values)[::-1], min(len(values) // 4, _MOST_PEAKS)
    if most < _FEWEST_PEAKS:
        raise ValueError(
            f"too few rows: choosing among thresholds needs {4 * _FEWEST_PEAKS}, and the data have"
            f" {len(values)}; give a threshold, or if they are maxima, use fit_gev (--maxima)"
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
    """Move a threshold at a tie midway to the next value.

    Tied values were rounded, so those above them came from beyond that midpoint.
    """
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
    """Fit the GPD to excesses[set, row], padded with NaN. Each set's median is its unit."""
    unit = np.nanmedian(excesses, 1)
    sample = packed(excesses / unit[:, None])
    return sample, maximise(sample, np.tile([0, np.nan, np.nan], (len(unit), 1)), True), unit


@in_float64
def parameter_stability(
    x: Data, thresholds: ArrayLike | None = None, *, tail: Literal["upper", "lower"] = "upper"
) -> Stability:
    """Fit the GPD above each of many thresholds, by maximum likelihood.

    Parameters
    ----------
    x : series or array [row]
        One record, oldest row first. Missing values are left out, with a warning.
    thresholds : array [threshold], optional
        Each must leave 10 values beyond it. By default there are up to 30, which leave from a
        quarter of the data (at most 1,500 values) down to 25; that needs 100 rows.
    tail : {"upper", "lower"}
        With "lower", small values are the extreme ones. Thresholds stay in the data's own sign.

    Returns
    -------
    Stability

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import extremes
    >>> x = 1 + np.random.default_rng(0).pareto(2, 5000)  # xi is 0.5
    >>> print(extremes.parameter_stability(x, [2, 3, 4]).xi.round(2))
    [0.53 0.49 0.5 ]
    """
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
    """For each threshold, the mean gap between fitted and observed quantiles over resamples."""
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
    x: Data,
    candidates: ArrayLike | None = None,
    *,
    tail: Literal["upper", "lower"] = "upper",
    seed: int = 0,
) -> Threshold:
    """The threshold with the least expected quantile discrepancy, after Murphy, Tawn and Varty.

    That is the mean gap between fitted and observed quantiles over 60 resamples of the excesses,
    which are taken as independent. A low threshold raises it by bias, and a high one by noise.

    Parameters
    ----------
    x : series or array [row]
        One record, oldest row first. Missing values are left out, with a warning.
    candidates : array [candidate], optional
        Each must leave 10 values beyond it. By default there are up to 16, which leave from a
        quarter of the data (at most 1,500 values) down to 25; that needs 100 rows.
    tail : {"upper", "lower"}
        With "lower", small values are the extreme ones. Thresholds stay in the data's own sign.
    seed : int
        The seed of the resamples.

    Returns
    -------
    Threshold

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import extremes
    >>> x = 1 + np.random.default_rng(0).pareto(2, 5000)  # xi is 0.5
    >>> found = extremes.choose_threshold(x, [2, 4, 8])
    >>> found.value, found.exceedances
    (2.0, 1251)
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
