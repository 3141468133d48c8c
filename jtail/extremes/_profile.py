"""Profile-likelihood intervals for the value at a reduced variate y, or the mean beyond."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._checks import Floats
from jtail._kernels import Kernel
from jtail.extremes._l_moments import rise
from jtail.extremes._likelihood import Sample, lower_bounds, maximise, over_series
from jtail.inference._optimiser import minimise
from jtail.joint import take
from jtail.special._elementary import exprel

_FARTHEST = 30.0  # in asinh of standard errors; an interval that reaches this far is open


def _profile(
    sample: Sample,
    best: Array,
    free: Array,
    y: Array,
    level: Array,
    *,
    peaks: bool,
    shortfall: bool,
) -> Array:
    """The highest log-likelihood among the parameters that give this level."""

    def one(sample: Sample, best: Array, free: Array, y: Array, level: Array) -> Array:
        # Far out, the level is best met by the scale; near the mode, where that is 0 / 0, by loc.
        by_scale = free[1] & (~free[0] | (y > 1))
        count = sample.weights.sum()

        def objective(theta: Array) -> Array:
            rise = y * exprel(theta[2] * y)
            rise = (rise + 1) / (1 - theta[2]) if shortfall else rise
            log_scale = jnp.log(jnp.where(by_scale, (level - theta[0]) / rise, 1))
            theta = jnp.where(
                by_scale,
                theta.at[1].set(log_scale),
                theta.at[0].set(level - jnp.exp(theta[1]) * rise),
            )
            return -sample.loglik(theta, peaks) / count

        # The estimate may not hold the data at this level, but xi = 0 always does.
        plain = jnp.where(
            free, best.at[2].set(0).at[0].min(level - 0.3 * y * jnp.exp(best[1])), best
        )
        low, high = jnp.where(free, lower_bounds(best), best), jnp.where(free, jnp.inf, best)
        starts = jnp.stack([best, plain, jnp.where(free, best.at[2].add(0.5), best)])
        values = jax.vmap(lambda start: minimise(objective, start, low, high).value)(starts)
        return -count * jnp.where(jnp.isnan(values), jnp.inf, values).min()

    return jax.vmap(one)(sample, best, free, y, level)


_compiled_profile = Kernel(_profile, "peaks", "shortfall")


class Profile(NamedTuple):
    """Arrays have the series first, and levels are in standardised units."""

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
        highest = over_series(_compiled_profile, arrays, peaks=self.peaks, shortfall=self.shortfall)
        fall = np.clip(self.loglik[j] - highest, 0, 1e3).reshape(y.shape)
        return np.sign(level - self._estimate(y, series)) * np.sqrt(2 * fall)

    def bounds(self, y: Floats, error: Floats, reach: float) -> Floats:
        """[side, ..., series]: where `distance` is `reach`, given a rough size of the error."""

        def level(t: Floats, step: Floats, y: Floats, series: Any) -> Floats:
            return self._estimate(y, series.astype(int)) + step * np.sinh(t)

        def miss(t: Floats, step: Floats, y: Floats, series: Any) -> Floats:
            return np.abs(self.distance(y, level(t, step, y, series), series.astype(int))) - reach

        arguments = np.broadcast_arrays(np.stack([-error, error]), y, np.arange(len(self.best)))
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
    arguments = np.broadcast_arrays(np.stack([-steps, steps]), np.arange(len(xi)))
    return shape(_crossing(miss, arguments, reach), *arguments)
