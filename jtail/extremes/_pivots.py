"""Intervals for estimates from L-moments or moments, by inverting a simulation.

Take one set of uniform draws. Exactly one law turns them into a sample with the data's own
moments. Over many sets, those laws spread as the truth may lie, much as a posterior's draws do.
Unlike a standard error at the estimate, this allows for a heavier tail giving a larger error.
"""

import numpy as np

from jtail._types import Floats
from jtail.extremes._l_moments import growth

_SETS = 2000
_BLOCK = 2**21  # numbers at a time
_SHAPES = (-8.0, 6.0)  # the search for xi stops here


def _moments(x: Floats, peaks: bool, method: str) -> tuple[Floats, Floats, Floats]:
    """Of sorted x[set, row]: a centre, a size, and a ratio that rises with xi alone."""
    n, mean = x.shape[1], x.mean(1)
    if method == "moments":
        spread, skew = x.std(1, ddof=1), 0 * mean
    else:
        p = np.arange(n) / (n - 1)
        spread = x @ (2 * p - 1) / n
        skew = x @ (6 * p * (np.arange(n) - 1) / (n - 2) - 6 * p + 1) / n / spread
    return (0 * mean, mean, spread / mean) if peaks else (mean, spread, skew)


def plausible_laws(x: Floats, rows: int, peaks: bool, method: str, xi: float) -> Floats:
    """theta[set, (loc, log scale, xi)] for one sample, worth this many `rows`. NaN frees xi."""
    centre, size, ratio = _moments(np.sort(x)[None], peaks, method)
    rng, parts = np.random.default_rng(0), []
    for first in range(0, _SETS, step := max(_BLOCK // rows, 1)):
        waits = rng.exponential(size=(min(step, _SETS - first), rows))
        y = np.sort(waits if peaks else -np.log(waits))
        shapes = _shapes(y, ratio[0], peaks, method) if np.isnan(xi) else np.full(len(y), xi)
        own_centre, own_size, _ = _moments(growth(y, shapes[:, None]), peaks, method)
        scale = size / own_size
        parts.append(np.c_[centre - scale * own_centre, np.log(scale), shapes])
    return np.concatenate(parts)


def _shapes(y: Floats, ratio: float, peaks: bool, method: str) -> Floats:
    """For each set of reduced variates, the xi that gives it this ratio."""
    from scipy.optimize import elementwise

    def miss(xi: Floats, sets: Floats) -> Floats:
        xi = np.where(xi == 0, 1e-12, xi)[:, None]
        return _moments(np.expm1(xi * y[sets.astype(int)]) / xi, peaks, method)[2] - ratio

    found = elementwise.find_root(
        miss, _SHAPES, args=(np.arange(len(y)),), tolerances={"xatol": 1e-4}
    )
    return np.where(found.success, found.x, np.where(found.f_bracket[0] > 0, *_SHAPES))
