"""Profile-likelihood intervals for the value at a reduced variate y, or the mean beyond."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import take
from jtail._types import Floats
from jtail.extremes._l_moments import rise
from jtail.extremes._likelihood import Sample, maximise, search

_FARTHEST = 30.0  # in asinh of standard errors; an interval that reaches this far is open


@np.errstate(all="ignore")
def _profile(
    sample: Sample, best: Floats, free: Any, y: Floats, level: Floats, peaks: bool, shortfall: bool
) -> Floats:
    """For each series, the highest log-likelihood among the parameters that give this level."""

    def loglik(theta: Floats, data: Any) -> tuple[Floats, Floats]:
        sample, y, level, by_scale = data
        # A tiny imaginary step gives the slope in xi of the level's height above loc.
        height = _height(y, theta[:, 2] + 1e-30j, shortfall)
        height, steepness = height.real, 1e30 * height.imag
        scale = np.where(by_scale, (level - theta[:, 0]) / height, np.exp(theta[:, 1]))
        loc = np.where(by_scale, theta[:, 0], level - scale * height)
        value, slopes = sample.mean(np.c_[loc, np.log(scale), theta[:, 2:]], peaks)
        # The coordinate that the level ties down passes its slope on to the other two.
        by_level = np.where(by_scale, slopes[:, 1] / (scale * height), slopes[:, 0])
        slopes[:, :3] -= (
            by_level[:, None] * np.c_[np.ones(len(y)), scale * height, scale * steepness]
        )
        return value, slopes

    # Far out, the level is best met by the scale; near the mode, where that is 0 / 0, by loc.
    by_scale = free[:, 1] & (~free[:, 0] | (y > 1))
    # The estimate may not hold the data at this level, but xi = 0 always does.
    plain = np.c_[
        np.minimum(best[:, 0], level - 0.3 * y * np.exp(best[:, 1])), best[:, 1], 0 * y, best[:, 3:]
    ]
    heavier = best + 0.5 * (np.arange(best.shape[1]) == 2)
    starts = np.concatenate([np.where(free, start, best) for start in (best, plain, heavier)])
    data, free = take(((sample, y, level, by_scale), free), np.tile(np.arange(len(y)), 3))
    values = search(loglik, data, starts, free).value.reshape(3, -1)
    return sample.weights.sum(1) * np.where(np.isnan(values), -np.inf, values).max(0)


def _height(y: Floats, xi: Any, shortfall: bool) -> Any:
    """`rise` for a complex xi."""
    t = xi * y
    height = y * np.where(abs(t) < 1e-4, 1 + t / 2 + t * t / 6 + t**3 / 24, np.expm1(t) / t)
    return (height + 1) / (1 - xi) if shortfall else height


class Profile(NamedTuple):
    """The profile likelihood of a level, in standardised units. Arrays have the series first."""

    sample: Sample
    best: Floats
    loglik: Floats
    free: Any
    peaks: bool
    shortfall: bool

    def _estimate(self, y: Floats, series: Any) -> Floats:
        loc, log_scale, xi = np.moveaxis(self.best[series, :3], -1, 0)
        return loc + np.exp(log_scale) * rise(y, xi, self.shortfall)

    def distance(self, y: Floats, level: Floats, series: Any) -> Floats:
        """The signed root of the likelihood-ratio statistic for the claim that y has this level."""
        y, level, series = np.broadcast_arrays(y, level, series)
        j = series.ravel()
        arrays = take(self.sample, j), self.best[j], self.free[j], y.ravel(), level.ravel()
        highest = _profile(*arrays, self.peaks, self.shortfall)
        fall = np.clip(self.loglik[j] - highest, 0, 1e3).reshape(y.shape)
        return np.sign(level - self._estimate(y, series)) * np.sqrt(2 * fall)

    def bounds(self, y: Floats, error: Floats, reach: float) -> Floats:
        """[side, ..., series]: where `distance` is `reach`, given a rough size of the error."""

        def level(t: Floats, step: Floats, y: Floats, series: Any) -> Floats:
            return self._estimate(y, series.astype(int)) + step * np.sinh(t)

        def miss(t: Floats, step: Floats, y: Floats, series: Any) -> Floats:
            return np.abs(self.distance(y, level(t, step, y, series), series.astype(int))) - reach

        steps = np.stack([-error, error])
        arguments: Any = np.broadcast_arrays(steps, y, np.arange(len(self.best)))
        return level(_crossing(miss, arguments, reach), *arguments)


def _crossing(miss: Callable[..., Floats], arguments: Sequence[Floats], reach: float) -> Floats:
    """Where miss(t, *arguments) rises through 0, or infinity. t is the asinh of standard errors."""
    from scipy.optimize import elementwise

    inner = np.zeros(arguments[0].shape)
    outer = inner + np.arcsinh(reach)
    while (short := (miss(outer, *arguments) < 0) & (outer < _FARTHEST)).any():
        inner, outer = np.where(short, outer, inner), np.where(short, 1.5 * outer, outer)
    found = elementwise.find_root(
        miss, (inner, outer), args=tuple(arguments), tolerances={"xatol": 1e-6}
    )
    return np.where(found.success, found.x, np.inf)


def shape_bounds(
    sample: Sample,
    held: Floats,
    peaks: bool,
    xi: Floats,
    loglik: Floats,
    error: Floats,
    reach: float,
) -> Floats:
    """[side, series]: the profile interval of xi. It stops at -1, and is open beyond 10."""

    def shape(t: Floats, step: Floats, series: Any) -> Floats:
        return np.maximum(xi[series.astype(int)] + step * np.sinh(t), -1)

    def miss(t: Floats, step: Floats, series: Any) -> Floats:
        j = series.astype(int).ravel()
        own = np.c_[held[j, :2], np.minimum(shape(t, step, series), 10).ravel(), held[j, 3:]]
        fall = loglik[j] - maximise(take(sample, j), own, peaks).loglik
        return np.sqrt(2 * np.clip(np.nan_to_num(fall, nan=1e3), 0, 1e3)).reshape(t.shape) - reach

    steps = np.where(error > 0, error, 0.1)
    arguments: Any = np.broadcast_arrays(np.stack([-steps, steps]), np.arange(len(xi)))
    return shape(_crossing(miss, arguments, reach), *arguments)
