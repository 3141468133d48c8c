"""Estimators from the largest order statistics, for all k at once."""

from typing import Any

import numpy as np

from jtail._arguments import as_floats
from jtail._result import Curve, warn
from jtail._types import Floats
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record


class TailIndex(Curve):
    """From the k largest values; each field has the shape of `k`."""

    xi: Any
    alpha: Any  # 1 / xi, and infinite if that is not positive
    stderr: Any  # of xi, for independent data and with no allowance for bias
    scale: Any  # of the GPD that this implies above the threshold
    threshold: Any  # the next value after those k
    k: Any

    _curve = ("k", "xi", "stderr")
    _shown = ("k", "threshold", "xi", "stderr", "alpha")


class MeanExcess(Curve):
    """The mean distance beyond each threshold, of the values strictly beyond it."""

    threshold: Any
    value: Any
    stderr: Any
    count: Any

    _curve = ("threshold", "value", "stderr")
    _shown = ("threshold", "value", "stderr", "count")


def _moments(values: Floats, base: Floats, k: Any) -> tuple[Floats, Floats]:
    """The mean and the variance of values[:k] - base, where the values fall."""
    shifted = values - values[0]
    mean = np.cumsum(shifted)[k - 1] / k
    return mean + (values[0] - base), np.maximum(np.cumsum(shifted**2)[k - 1] / k - mean**2, 0)


def _log_moments(record: Record, k: Any, least: int) -> tuple[Any, Floats, Floats, Floats]:
    top = np.sort(record.series[record.series > 0])[::-1]
    side = "positive" if record.sign > 0 else "negative"
    if len(top) <= least:
        raise ValueError(
            f"a tail index needs more than {least} {side} values; there are {len(top)}"
        )
    if k is None:
        k = np.arange(least, len(top))
    else:
        k = as_floats(k, "k")
        for wrong in k[(k != np.round(k)) | (k < least) | (k >= len(top))]:
            raise ValueError(
                f"k must be a whole number from {least} to {len(top) - 1:,}, since only"
                f" {len(top):,} values are {side}; got {wrong:g}"
            )
        k = k.astype(int)
        if k.max() < FEWEST_EXTREMES:
            record.notes.append(
                f"fewer than {FEWEST_EXTREMES} exceedances give only a rough tail index"
            )
    return k, top[k], *_moments(np.log(top), np.log(top[k]), k)


def _result(
    record: Record,
    name: str,
    k: Any,
    threshold: Floats,
    xi: Floats,
    variance: Floats,
    scale: Floats,
) -> TailIndex:
    warn(record.notes)
    return TailIndex(
        xi=xi[()],
        alpha=np.where(xi <= 0, np.inf, 1 / np.where(xi <= 0, 1, xi))[()],
        stderr=np.sqrt(variance / k),
        scale=scale,
        threshold=record.sign * threshold,
        k=k[()],
        description=name,
        notes=tuple(record.notes),
    )


def hill(x: Any, k: Any = None, *, tail: str = "upper") -> TailIndex:
    """Hill's estimator for heavy tails: xi is the mean of log(X_(j) / X_(k+1)) for j up to k.

    `k` is a number or several; the default is every k whose threshold is positive.
    """
    record = as_record(x, tail)
    k, threshold, xi, _ = _log_moments(record, k, 1)
    return _result(record, "Hill's estimator", k, threshold, xi, xi * xi, xi * threshold)


def moment_estimator(x: Any, k: Any = None, *, tail: str = "upper") -> TailIndex:
    """Dekkers, Einmahl and de Haan's extension of `hill` to any sign of xi."""
    record = as_record(x, tail)
    k, threshold, mean, spread = _log_moments(record, k, 2)
    with np.errstate(invalid="ignore", divide="ignore"):  # tied values give NaN
        light = np.where(spread > 0, (1 - mean * mean / spread) / 2, np.nan)
    xi = mean + light
    g = np.minimum(xi, 0)
    variance = (1 - g) ** 2 * (1 - 2 * g) * (1 - g + 6 * g * g) / ((1 - 3 * g) * (1 - 4 * g))
    variance = variance + np.maximum(xi, 0) ** 2
    return _result(
        record, "the moment estimator", k, threshold, xi, variance, threshold * mean * (1 - light)
    )


def mean_excess(x: Any, thresholds: Any = None, *, tail: str = "upper") -> MeanExcess:
    """The empirical mean excess function, by default at every value but the most extreme.

    It is a line of slope xi / (1 - xi) where the tail is a GPD.
    """
    record = as_record(x, tail)
    ordered = np.sort(record.series)
    limits = (
        np.unique(ordered)[:-1]
        if thresholds is None
        else record.sign * as_floats(thresholds, "thresholds")
    )
    count = len(ordered) - np.searchsorted(ordered, limits, "right")
    if not count.size or not count.all():
        raise ValueError(
            f"a threshold is beyond all the data, which reach {record.sign * ordered[-1]:g}"
        )
    value, spread = _moments(ordered[::-1], limits, count)
    warn(record.notes)
    return MeanExcess(
        threshold=record.sign * limits,
        value=value,
        stderr=np.sqrt(spread / np.where(count > 1, count - 1, np.nan)),
        count=count,
        description="mean excess",
        notes=tuple(record.notes),
    )
