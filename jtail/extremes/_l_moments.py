"""Estimates from moments and from Hosking's L-moments, for x[series, row] padded with NaN."""

import numpy as np
from scipy.special import exprel, gammaln

from jtail._types import Floats


def growth(y: Floats, xi: Floats) -> Floats:
    """The standardised value at the reduced variate y."""
    return y * exprel(xi * y)


def rise(y: Floats, xi: Floats, shortfall: bool) -> Floats:
    """`growth`, or with `shortfall` the mean of a standard GPD beyond that value."""
    if not shortfall:
        return growth(y, xi)
    return np.where(xi < 1, (growth(y, xi) + 1) / np.where(xi < 1, 1 - xi, 1), np.inf)


def l_moments(x: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the L-scale and the L-skewness."""
    mean, n = np.nanmean(x, 1), (~np.isnan(x)).sum(1, keepdims=True)
    ordered, j = np.nan_to_num(np.sort(x - mean[:, None])), np.arange(x.shape[1])
    first = (ordered * j / (n * (n - 1))).sum(1)
    second = (ordered * j * (j - 1) / (n * (n - 1) * (n - 2))).sum(1)
    return mean, 2 * first, 3 * (second - first) / first


def by_l_moments(x: Floats, peaks: bool, xi: Floats) -> Floats:
    """[series, (loc, scale, xi)], for the GEV or, if `peaks`, for excesses.

    NaN in `xi` means free.
    """
    mean, spread, skew = l_moments(x)
    if peaks:
        xi = np.where(np.isnan(xi), 2 - mean / spread, xi)
        return np.stack([0 * mean, mean * (1 - xi), xi], 1)
    low, high = np.full((2, len(x)), [[-30.0], [1 - 1e-9]])
    for _ in range(50):
        middle = (low + high) / 2
        above = 2 * growth(np.log(3), middle) / growth(np.log(2), middle) - 3 > skew
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    xi = np.where(np.isnan(xi), low, xi)
    tiny = np.abs(xi) < 1e-6
    centre = np.where(
        tiny, np.euler_gamma + np.pi**2 / 12 * xi, gammaln(1 - xi) / np.where(tiny, 1, xi)
    )
    scale = spread / (growth(np.log(2), xi) * np.exp(xi * centre))
    return np.stack([mean - scale * growth(centre, xi), scale, xi], 1)


def by_moments(x: Floats, peaks: bool, xi: Floats) -> Floats:
    """Likewise, from the mean and variance. The GEV is then Gumbel's law."""
    mean, deviation = np.nanmean(x, 1), np.nanstd(x, 1, ddof=1)
    if peaks:
        xi = np.where(np.isnan(xi), (1 - (mean / deviation) ** 2) / 2, xi)
        return np.stack([0 * mean, mean * (1 - xi), xi], 1)
    scale = np.sqrt(6) / np.pi * deviation
    return np.stack([mean - np.euler_gamma * scale, scale, 0 * mean], 1)


ESTIMATORS = {"lmoments": by_l_moments, "moments": by_moments}
