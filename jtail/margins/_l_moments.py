"""Estimates from Hosking's L-moments, and the laws that a sample's L-moments leave plausible.

Take one set of uniform draws. Exactly one law turns them into a sample with the data's own
moments. Over many sets, those laws spread as the truth may lie, much as a posterior's draws do.
Unlike a standard error at the estimate, this allows for a heavier tail giving a larger error.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.special import exprel

from jtail._types import Floats

Moments = tuple[Floats, Floats, Floats]  # a centre, a size, and a ratio that rises with the shape

_SETS = 2000
_BLOCK = 2**21  # numbers at a time
_MOST_ROWS = 200  # that a family simulates; beyond them, errors fall as the root of the rows


def growth(y: Floats | float, xi: Floats) -> Floats:
    """The standardised value at the reduced variate y."""
    return y * exprel(xi * y)


def sample_l_moments(x: Floats) -> Moments:
    """The mean, the L-scale and the L-skewness of sorted x[set, row]."""
    n, mean = x.shape[1], x.mean(1)
    p, x = np.arange(n) / (n - 1), x - mean[:, None]
    spread = x @ (2 * p - 1) / n
    return mean, spread, x @ (6 * p * (np.arange(n) - 1) / (n - 2) - 6 * p + 1) / n / spread


def _root(miss: Callable[..., Floats], ends: Any, count: int, tolerance: float) -> Floats:
    """For each of `count` sets, the root of a rising miss(shapes, sets), or the nearer end."""
    from scipy.optimize import elementwise

    found = elementwise.find_root(
        miss, ends, args=(np.arange(count),), tolerances={"xatol": tolerance}
    )
    return np.where(found.success, found.x, np.where(found.f_bracket[0] > 0, *ends))


def plausible_laws(
    target: Moments,
    rows: int,
    variates: Callable[[np.random.Generator, tuple[int, int]], Floats],
    moments: Callable[[Floats, Floats], Moments],
    ends: tuple[float, float],
    shape: float,
) -> Floats:
    """Laws that may have given a sample of `rows` with the moments `target`.

    They come as [set, (loc, log scale, shape)]. The shape is searched for between `ends` if `shape`
    is NaN, and else held. moments(sorted variates[set, row], shapes[set, 1]) must give the moments
    of the standard law's samples.
    """
    rng, parts = np.random.default_rng(0), []

    def laws(y: Floats) -> Floats:
        def miss(shapes: Floats, sets: Floats) -> Floats:
            return moments(y[sets.astype(int)], shapes[:, None])[2] - target[2]

        shapes = _root(miss, ends, len(y), 1e-4) if np.isnan(shape) else np.full(len(y), shape)
        centre, size, _ = moments(y, shapes[:, None])
        return np.c_[target[0] - target[1] / size * centre, np.log(target[1] / size), shapes]

    for first in range(0, _SETS, step := max(_BLOCK // rows, 1)):
        parts.append(laws(np.sort(variates(rng, (min(step, _SETS - first), rows)))))
    return np.concatenate(parts)


class ByLMoments:
    """Fits by L-moments, for a family whose parameters are a location, a scale and a shape."""

    _shape_range: ClassVar[tuple[float, float]]  # where the search for a plausible shape stops
    get_args: Callable[[], dict[str, Any]]

    @staticmethod
    def _standard_l_moments(shape: Floats) -> Moments:
        """The mean, L-scale and L-skewness of the law with a location of 0 and a scale of 1."""
        raise NotImplementedError

    @staticmethod
    def _standard_values(p: Floats, shape: Floats) -> Floats:
        """That law's quantiles, in NumPy: a simulation of many small samples compiles nothing."""
        raise NotImplementedError

    # The search passes shapes that have no mean, though they have an L-skewness.
    @np.errstate(all="ignore")
    def _by_l_moments(self, x: Floats) -> dict[str, float]:
        """The estimates from x[row], by name. `self` is a template, whose shape may be fixed."""
        (mean, spread, ratio), held = sample_l_moments(np.sort(x)[None]), self.get_args()
        shape = np.atleast_1d(list(held.values())[-1])
        if np.isnan(shape):
            ends = np.multiply(self._shape_range, 10).tolist()
            shape = _root(lambda at, _: self._standard_l_moments(at)[2] - ratio, ends, 1, 1e-14)
        centre, size, _ = self._standard_l_moments(shape)
        values = np.r_[mean - spread / size * centre, spread / size, shape]
        return dict(zip(held, values, strict=True))

    def _plausible(self, x: Floats) -> dict[str, Floats]:
        """By name, the parameters of many laws; see the top of this file."""
        held, rows = self.get_args(), min(len(x), _MOST_ROWS)
        laws = plausible_laws(
            sample_l_moments(np.sort(x)[None]),
            rows,
            lambda rng, size: rng.uniform(size=size),
            lambda p, shapes: sample_l_moments(self._standard_values(p, shapes)),
            self._shape_range,
            list(held.values())[-1],
        )
        loc, scale, shape = self._by_l_moments(x).values()
        best = np.array([loc, np.log(scale), shape])
        loc, log_scale, shape = (best + (laws - best) * np.sqrt(rows / len(x))).T
        return dict(zip(held, (loc, np.exp(log_scale), shape), strict=True))
