"""Profile-likelihood intervals for a level: the value at a given reduced variate y."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jtail._batches import kernel
from jtail._checks import Floats
from jtail.extremes._l_moments import growth
from jtail.extremes._likelihood import Sample, lower_bounds, over_series
from jtail.inference._optimiser import minimise
from jtail.joint import take
from jtail.special._elementary import exprel

_FARTHEST = 30.0  # in asinh of standard errors; an interval that reaches this far is open


def _profile(
    sample: Sample, best: Array, free: Array, y: Array, level: Array, *, peaks: bool
) -> Array:
    """The highest log-likelihood among the parameters that give this level."""

    def one(sample: Sample, best: Array, free: Array, y: Array, level: Array) -> Array:
        # Far out, the level is best met by the scale; near the mode, where that is 0 / 0, by loc.
        by_scale = free[1] & (~free[0] | (y > 1))
        count = sample.weights.sum()

        def objective(theta: Array) -> Array:
            rise = y * exprel(theta[2] * y)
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


_compiled_profile = kernel(_profile, "peaks")


def profile_bounds(
    sample: Sample,
    best: Floats,
    loglik: Floats,
    free: Any,
    y: Floats,
    error: Floats,
    peaks: bool,
    level: float,
) -> Floats:
    """[side, ..., series], standardised, from y[..., series] and the rough size of the error."""
    from scipy.optimize import elementwise

    series = np.broadcast_to(np.arange(len(best)), y.shape)
    estimate, wanted = (
        best[:, 0] + np.exp(best[:, 1]) * growth(y, best[:, 2]),
        ndtri((1 + level) / 2),
    )

    def miss(t: Floats, *arguments: Any) -> Floats:
        t, step, centre, y, j = (np.ravel(each) for each in np.broadcast_arrays(t, *arguments))
        j = j.astype(int)
        arrays = take(sample, j), best[j], free[j], y, centre + step * np.sinh(t)
        fall = np.clip(loglik[j] - over_series(_compiled_profile, arrays, peaks=peaks), 0, 1e3)
        return np.reshape(np.where(t == 0, 0, np.sqrt(2 * fall)) - wanted, np.shape(arguments[0]))

    steps = np.stack([-error, error])
    arguments = tuple(np.broadcast_arrays(steps, estimate, y, series))
    inner, outer = np.zeros(steps.shape), np.full(steps.shape, np.arcsinh(wanted))
    while (short := (miss(outer, *arguments) < 0) & (outer < _FARTHEST)).any():
        inner, outer = np.where(short, outer, inner), np.where(short, 1.5 * outer, outer)
    found = elementwise.find_root(miss, (inner, outer), args=arguments, tolerances={"xatol": 1e-6})
    return estimate + steps * np.where(found.success, np.sinh(found.x), np.inf)
