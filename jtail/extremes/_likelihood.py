"""The likelihood of maxima or of excesses, with covariates, for many series at once.

Data are standardised. A point `theta` is (loc, log scale, xi, slopes of loc, slopes of log scale).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._batches import batch_of, in_chunks
from jtail._checks import Floats
from jtail._kernels import Kernel
from jtail.extremes._l_moments import by_l_moments
from jtail.inference._optimiser import minimise
from jtail.inference._stages import average
from jtail.joint import take
from jtail.margins import GEV, GPD, Margin


class Sample(NamedTuple):
    """One series, or with a further first axis many."""

    x: Any  # [row]
    weights: Any  # [row]: 1, or 0 on padding
    in_loc: Any  # [row, covariate]
    in_scale: Any

    def law(self, theta: Any, peaks: bool) -> Margin:
        """Of each row."""
        split = 3 + self.in_loc.shape[-1]
        loc = theta[0] + self.in_loc @ theta[3:split] if split > 3 else theta[0]
        log_scale = theta[1] + self.in_scale @ theta[split:] if len(theta) > split else theta[1]
        return (GPD if peaks else GEV)._make((), loc=loc, scale=jnp.exp(log_scale), xi=theta[2])

    def loglik(self, theta: Any, peaks: bool) -> Array:
        return average(self.law(theta, peaks)._log_density(self.x), self.weights)


def packed(x: Floats, *designs: Floats) -> Sample:
    """From x[series, row] with NaN and designs[row, covariate]: the present rows, then padding."""
    present = ~np.isnan(x)
    counts = present.sum(1, keepdims=True)
    step = 2 ** max(5, int(counts.max() - 1).bit_length() - 2)  # a few lengths share compiled code
    places = np.arange(-(-counts.max() // step) * step)
    rows = np.take_along_axis(np.argsort(~present, 1, kind="stable"), places % counts, 1)
    in_loc, in_scale = designs or [np.zeros((x.shape[1], 0))] * 2
    return Sample(
        np.take_along_axis(x, rows, 1), 1.0 * (places < counts), in_loc[rows], in_scale[rows]
    )


def observed(sample: Sample) -> Floats:
    return np.where(sample.weights > 0, sample.x, np.nan)


def over_series(function: Any, arrays: Any, **static: Any) -> Any:
    """A kernel of batches, over all the series in chunks that stay in the cache."""
    count, rows = jax.tree.leaves(arrays)[0].shape
    size = 1 if count == 1 else batch_of(max(2**11 // rows, 2), 32)
    return in_chunks(lambda places: function(*take(arrays, places), **static), count, size)


def lower_bounds(theta: Array) -> Array:
    """Below xi = -1 the likelihood has no maximum."""
    return jnp.full_like(theta, -jnp.inf).at[2].set(-1)


def _maximise(sample: Sample, start: Array, free: Array, *, peaks: bool) -> tuple[Array, ...]:
    def one(sample: Sample, start: Array, free: Array) -> tuple[Array, ...]:
        count = sample.weights.sum()
        low, high = jnp.where(free, lower_bounds(start), start), jnp.where(free, jnp.inf, start)
        theta, value, converged = minimise(
            lambda theta: -sample.loglik(theta, peaks) / count, start, low, high
        )
        return theta, -count * value, converged

    return jax.vmap(one)(sample, start, free)


def _information(sample: Sample, theta: Array, *, peaks: bool) -> Array:
    return -jax.vmap(jax.hessian(lambda theta, sample: sample.loglik(theta, peaks)))(theta, sample)


def _logliks(sample: Sample, theta: Array, *, peaks: bool) -> Array:
    return jax.vmap(lambda sample, theta: sample.loglik(theta, peaks))(sample, theta)


_compiled_maximise = Kernel(_maximise, "peaks", batched=3)
_compiled_information = Kernel(_information, "peaks", batched=2)
_compiled_logliks = Kernel(_logliks, "peaks", batched=2)


class Maximum(NamedTuple):
    theta: Floats  # [series, coordinate]
    loglik: Floats
    converged: Any
    at_boundary: Any


def logliks(sample: Sample, theta: Floats, peaks: bool) -> Floats:
    return over_series(_compiled_logliks, (sample, theta), peaks=peaks)


def _start(sample: Sample, fixed: Floats, peaks: bool) -> Floats:
    """L-moments, with a moderate xi and with all the data inside the support."""
    x = observed(sample)
    xi = np.where(
        np.isnan(fixed[:, 2]), by_l_moments(x, peaks, fixed[:, 2] * np.nan)[:, 2], fixed[:, 2]
    )
    loc, scale, xi = by_l_moments(x, peaks, np.clip(xi, -0.6, 0.7)).T
    start = np.where(
        np.isnan(fixed), np.c_[loc, np.log(scale), xi, np.zeros_like(fixed[:, 3:])], fixed
    )
    excess = np.nanmax(start[:, 2:3] * (start[:, :1] - x), 1) / np.exp(start[:, 1]) / 0.8
    crowded, free = excess > 1, np.isnan(fixed)
    start[:, 2] /= np.where(crowded & free[:, 2], excess, 1)
    start[:, 1] += np.log(np.where(crowded & ~free[:, 2] & free[:, 1], excess, 1))
    if not peaks:  # a value far below the rest would swamp the first steps
        depth = (start[:, 0] - np.nanmin(x, 1)) / np.exp(start[:, 1]) / 3
        start[:, 1] += np.log(np.where(free[:, 1], np.maximum(depth, 1), 1))
    return start


def maximise(sample: Sample, fixed: Floats, peaks: bool) -> Maximum:
    """`fixed[series, coordinate]` is NaN where free."""
    free = np.isnan(fixed)
    theta, loglik, converged = over_series(
        _compiled_maximise, (sample, _start(sample, fixed, peaks), free), peaks=peaks
    )
    at_boundary = free[:, 2] & (theta[:, 2] < -0.9) & (~converged | (theta[:, 2] <= -1))
    closed = (
        (at_boundary | (fixed[:, 2] == -1)) & free[:, int(peaks) : 2].all(1) & (fixed.shape[1] == 3)
    )
    if closed.any():
        # At xi = -1 the support ends at the largest value, and the maximum has a closed form.
        x = observed(sample)[closed]
        top = np.nanmax(x, 1)
        scale = (top if peaks else top - np.nanmean(x, 1)) * (1 + 1e-12)
        theta[closed] = np.c_[0 * top if peaks else np.nanmean(x, 1), np.log(scale), 0 * top - 1]
        loglik[closed], converged[closed] = (
            -sample.weights[closed].sum(1) * (np.log(scale) + (not peaks)),
            True,
        )
    return Maximum(theta, loglik, converged, at_boundary)


def inverse_information(sample: Sample, theta: Floats, free: Any, peaks: bool) -> Floats:
    """[series, coordinate, coordinate]; zero where fixed, and NaN where there is no curvature."""
    both, eye = free[:, :, None] & free[:, None], np.eye(free.shape[1])
    information = np.where(
        both, over_series(_compiled_information, (sample, theta), peaks=peaks), eye
    )
    sound: Any = np.isfinite(information).all((1, 2))
    sound[sound] = np.linalg.eigvalsh(information[sound])[:, 0] > 0
    inverse = np.linalg.inv(np.where(sound[:, None, None], information, eye))
    return np.where(both, np.where(sound[:, None, None], inverse, np.nan), 0)
