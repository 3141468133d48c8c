"""Intervals for estimates from L-moments or moments; `margins._l_moments` says how they work."""

import numpy as np

from jtail._types import Floats
from jtail.margins import _l_moments
from jtail.margins._l_moments import Moments, sample_l_moments

_SHAPES = (-8.0, 6.0)  # the search for xi stops here


def _moments(x: Floats, peaks: bool, method: str) -> Moments:
    """The location, spread and shape statistics of each sorted sample in x[set, row]."""
    if method == "moments":
        mean, spread, skew = x.mean(1), x.std(1, ddof=1), np.zeros(len(x))
    else:
        mean, spread, skew = sample_l_moments(x)
    return (0 * mean, mean, spread / mean) if peaks else (mean, spread, skew)


def plausible_laws(x: Floats, rows: int, peaks: bool, method: str, xi: float) -> Floats:
    """The laws theta[set, (loc, log scale, xi)] that could have given one sample its moments.

    The sample is worth this many independent `rows`. xi is free if it is NaN.
    """

    def variates(rng: np.random.Generator, size: tuple[int, int]) -> Floats:
        waits = rng.exponential(size=size)
        return waits if peaks else -np.log(waits)

    def moments(y: Floats, xi: Floats) -> Moments:
        xi = np.where(xi == 0, 1e-12, xi)
        return _moments(np.expm1(xi * y) / xi, peaks, method)

    target = _moments(np.sort(x)[None], peaks, method)
    return _l_moments.plausible_laws(target, rows, variates, moments, _SHAPES, xi)
