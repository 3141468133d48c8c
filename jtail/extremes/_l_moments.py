"""Estimates from moments and from Hosking's L-moments, for x[series, row] padded with NaN."""

import numpy as np

from jtail._types import Floats
from jtail.margins import GEV
from jtail.margins._l_moments import growth, sample_l_moments


def rise(y: Floats, xi: Floats, shortfall: bool) -> Floats:
    """`growth`, or with `shortfall` the mean of a standard GPD beyond that value."""
    if not shortfall:
        return growth(y, xi)
    return np.where(xi < 1, (growth(y, xi) + 1) / np.where(xi < 1, 1 - xi, 1), np.inf)


def l_moments(x: Floats) -> tuple[Floats, Floats, Floats]:
    """`sample_l_moments` of each series. Those with equally many values are done together."""
    ordered, counts, found = np.sort(x), (~np.isnan(x)).sum(1), np.empty((3, len(x)))
    for count in np.unique(counts):
        found[:, counts == count] = sample_l_moments(ordered[counts == count, :count])
    return found[0], found[1], found[2]


def by_l_moments(x: Floats, peaks: bool, xi: Floats) -> Floats:
    """Estimate [series, (loc, scale, xi)] of the GEV or, if `peaks`, of the GPD of excesses.

    NaN in `xi` means free.
    """
    mean, spread, skew = l_moments(x)
    if peaks:
        xi = np.where(np.isnan(xi), 2 - mean / spread, xi)
        return np.stack([0 * mean, mean * (1 - xi), xi], 1)
    # Every fit starts here, and plain bisection spares it the import of scipy.optimize.
    low, high = np.full((2, len(x)), [[-30.0], [1 - 1e-9]])
    for _ in range(50):
        middle = (low + high) / 2
        above = GEV._standard_l_moments(middle)[2] > skew
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    xi = np.where(np.isnan(xi), low, xi)
    centre, size, _ = GEV._standard_l_moments(xi)
    return np.stack([mean - spread / size * centre, spread / size, xi], 1)


def by_moments(x: Floats, peaks: bool, xi: Floats) -> Floats:
    """As `by_l_moments`, but from the mean and variance. The GEV is then Gumbel's law."""
    mean, deviation = np.nanmean(x, 1), np.nanstd(x, 1, ddof=1)
    if peaks:
        xi = np.where(np.isnan(xi), (1 - (mean / deviation) ** 2) / 2, xi)
        return np.stack([0 * mean, mean * (1 - xi), xi], 1)
    scale = np.sqrt(6) / np.pi * deviation
    return np.stack([mean - np.euler_gamma * scale, scale, 0 * mean], 1)


ESTIMATORS = {"lmoments": by_l_moments, "moments": by_moments}
