"""Estimators from the largest order statistics, for all k at once."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_floats
from jtail._result import Curve, warn
from jtail._types import Data, Floats, Ints
from jtail.extremes._records import FEWEST_EXTREMES, Record, as_record


class TailIndex(Curve):
    """The heaviness of a tail, from its k most extreme values. Each number has the shape of `k`.

    Attributes
    ----------
    xi : float or array
        The shape, which is positive for a heavy tail.
    alpha : float or array
        The tail index 1 / xi; infinite if xi is not positive.
    stderr : float or array
        The standard error of xi, for independent data and with no allowance for bias.
    scale : float or array
        The scale of the GPD that this implies beyond the threshold.
    threshold : float or array
        The next value after those k, in the data's own sign.
    k : int or array
        How many values were used.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    xi: float | Floats
    alpha: float | Floats
    stderr: float | Floats
    scale: float | Floats
    threshold: float | Floats
    k: int | Ints

    _curve = ("k", "xi", "stderr")
    _shown = ("k", "threshold", "xi", "stderr", "alpha")


class MeanExcess(Curve):
    """The mean excess function. Each number has the shape of the thresholds.

    Attributes
    ----------
    threshold : float or array
        In the data's own units and sign.
    value : float or array
        The mean distance from it of the values that are strictly beyond it.
    stderr : float or array
        The standard error of that mean, for independent data; NaN for a single value.
    count : int or array
        The values beyond the threshold.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    threshold: float | Floats
    value: float | Floats
    stderr: float | Floats
    count: int | Ints

    _curve = ("threshold", "value", "stderr")
    _shown = ("threshold", "value", "stderr", "count")


def _moments(values: Floats, base: Floats, k: Any) -> tuple[Floats, Floats]:
    """The mean and the variance of values[:k] - base, where the values fall."""
    shifted = values - values[0]
    mean = np.cumsum(shifted)[k - 1] / k
    return mean + (values[0] - base), np.maximum(np.cumsum(shifted**2)[k - 1] / k - mean**2, 0)


def _log_moments(record: Record, k: Any, least: int) -> tuple[Any, Floats, Floats, Floats]:
    """k, its threshold, and the mean and variance of the k log excesses over that threshold."""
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


def hill(
    x: Data, k: ArrayLike | None = None, *, tail: Literal["upper", "lower"] = "upper"
) -> TailIndex:
    """Hill's estimator of xi, for a heavy tail.

    It is the mean of log(X_(j) / X_(k+1)) for j up to k, where X_(1) is the largest value. So it
    depends on where the data have their zero, and it is never negative.

    Parameters
    ----------
    x : series or array [row]
        One record, oldest row first. Missing values are left out, with a warning.
    k : int or array, optional
        How many of the most extreme values to use. The default is every k whose threshold is
        positive, or for the lower tail negative.
    tail : {"upper", "lower"}
        With "lower", small values are the extreme ones. Thresholds stay in the data's own sign.

    Returns
    -------
    TailIndex

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import extremes
    >>> x = 1 + np.random.default_rng(0).pareto(2, 5000)  # xi is 0.5
    >>> found = extremes.hill(x, 500)
    >>> print(f"{found.xi:.2f} +- {found.stderr:.2f}")
    0.54 +- 0.02
    """
    record = as_record(x, tail)
    k, threshold, xi, _ = _log_moments(record, k, 1)
    return _result(record, "Hill's estimator", k, threshold, xi, xi * xi, xi * threshold)


def moment_estimator(
    x: Data, k: ArrayLike | None = None, *, tail: Literal["upper", "lower"] = "upper"
) -> TailIndex:
    """Dekkers, Einmahl and de Haan's extension of `hill` to any sign of xi.

    Parameters
    ----------
    x : series or array [row]
        One record, oldest row first. Missing values are left out, with a warning.
    k : int or array, optional
        How many of the most extreme values to use, at least 2. The default is every k whose
        threshold is positive, or for the lower tail negative.
    tail : {"upper", "lower"}
        With "lower", small values are the extreme ones. Thresholds stay in the data's own sign.

    Returns
    -------
    TailIndex
        With NaN where the k values are all equal.

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import extremes
    >>> x = 1 + np.random.default_rng(0).pareto(2, 5000)  # xi is 0.5
    >>> print(extremes.moment_estimator(x, [200, 500]).xi.round(2))
    [0.5  0.49]
    """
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


def mean_excess(
    x: Data, thresholds: ArrayLike | None = None, *, tail: Literal["upper", "lower"] = "upper"
) -> MeanExcess:
    """The mean distance beyond each threshold, of the values that pass it.

    It is a line of slope xi / (1 - xi) where the upper tail is a GPD.

    Parameters
    ----------
    x : series or array [row]
        One record, oldest row first. Missing values are left out, with a warning.
    thresholds : float or array, optional
        By default, every distinct value but the most extreme.
    tail : {"upper", "lower"}
        With "lower", small values are the extreme ones. Thresholds stay in the data's own sign.

    Returns
    -------
    MeanExcess

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import extremes
    >>> x = 1 + np.random.default_rng(0).pareto(2, 5000)  # xi is 0.5
    >>> print(extremes.mean_excess(x, [1, 2, 4]).value.round(1))
    [1.  2.1 4.1]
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
