"""The likelihood of maxima or of excesses, with covariates, for many series at once.

Data are standardised. A point `theta` is (loc, log scale, xi, slopes of loc, slopes of log scale).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtail._arrays import namespace, take
from jtail._batches import batch_of, in_shares
from jtail._parameters import Form
from jtail._types import Floats
from jtail.extremes._l_moments import by_l_moments
from jtail.inference._optimiser import Objective, Solution, minimise
from jtail.inference._scores import density_scores
from jtail.inference._search import average, changes
from jtail.margins import GEV, GPD, Margin

_WIDTH = 64  # the rows in a lane; few, since records of extremes are short
_STEP = 1e-6  # the step in theta for finite differences
_FORMS = Form(GEV()), Form(GPD())


class Sample(NamedTuple):
    """The extremes and covariates of one series or, with a further first axis, of many."""

    x: Any  # [row]
    weights: Any  # [row]: 1, or 0 on padding
    in_loc: Any  # [row, covariate]
    in_scale: Any

    def frames(self, theta: Any) -> tuple[Any, Any]:
        """The location and the log scale of each row."""
        split, moves = 3 + self.in_loc.shape[-1], theta[..., None]
        loc, log_scale = theta[..., :1], theta[..., 1:2]
        if split > 3:
            loc = loc + (self.in_loc @ moves[..., 3:split, :])[..., 0]
        if theta.shape[-1] > split:
            log_scale = log_scale + (self.in_scale @ moves[..., split:, :])[..., 0]
        return loc, log_scale

    def law(self, theta: Any, peaks: bool) -> Margin:
        """The law of each row of one series."""
        loc, log_scale = self.frames(theta)
        scale = namespace(log_scale).exp(log_scale)
        return (GPD if peaks else GEV)._make((), loc=loc, scale=scale, xi=theta[2])

    def loglik(self, theta: Array, peaks: bool) -> Array:
        """The log likelihood of one series, in a form that JAX can trace."""
        return average(self.law(theta, peaks)._log_density(self.x), self.weights)

    @np.errstate(all="ignore")
    def mean(self, theta: Floats, peaks: bool) -> tuple[Floats, Floats]:
        """The average log density of each of many series and its slopes in theta, in NumPy."""
        loc, log_scale = self.frames(theta)
        shrink, weights = np.exp(-log_scale), self.weights / self.weights.sum(1, keepdims=True)
        # The law's own scores at loc 0 and scale 1 serve any covariates.
        numbers = np.c_[np.zeros(len(theta)), np.ones(len(theta)), theta[:, 2]]
        z = ((self.x - loc) * shrink)[:, None]
        found = density_scores(_FORMS[peaks], numbers, z, width=_WIDTH)
        by_loc, by_scale, by_xi = found.by_number * weights
        by_loc = by_loc * shrink
        slopes = [part.sum(1, keepdims=True) for part in (by_loc, by_scale, by_xi)]
        slopes += [(by_loc[:, None] @ self.in_loc)[:, 0], (by_scale[:, None] @ self.in_scale)[:, 0]]
        return average(found.value - log_scale, weights), np.concatenate(slopes, 1)


def packed(x: Floats, *designs: Floats) -> Sample:
    """Gather the values of x[series, row] that are not NaN, with their designs[row, covariate].

    Each series is padded with repeats of its own rows, which have no weight.
    """
    present = ~np.isnan(x)
    counts = present.sum(1, keepdims=True)
    # Padding to one of a few lengths lets other records reuse the compiled sampler.
    step = 2 ** max(5, int(counts.max() - 1).bit_length() - 2)
    places = np.arange(-(-counts.max() // step) * step)
    rows = np.take_along_axis(np.argsort(~present, 1, kind="stable"), places % counts, 1)
    in_loc, in_scale = designs or [np.zeros((x.shape[1], 0))] * 2
    return Sample(
        np.take_along_axis(x, rows, 1), 1.0 * (places < counts), in_loc[rows], in_scale[rows]
    )


def observed(sample: Sample) -> Floats:
    """The values, with NaN in place of the padding."""
    return np.where(sample.weights > 0, sample.x, np.nan)


def search(loglik: Objective, data: Any, start: Floats, free: Any) -> Solution:
    """The maximum of loglik(theta, data) over the free coordinates, for each series.

    Below xi = -1 the likelihood has none.
    """
    low = np.where(free, np.where(np.arange(start.shape[1]) == 2, -1, -np.inf), start)
    arrays = data, start, low, np.where(free, np.inf, start)

    def cost(theta: Floats, data: Any) -> Any:
        return tuple(-part for part in loglik(theta, data))

    size = batch_of(2**16 // jax.tree.leaves(data)[0].shape[1], 512)
    found = in_shares(lambda own: minimise(cost, *take(arrays, own)), len(start), size)
    return found._replace(value=-found.value)


class Maximum(NamedTuple):
    theta: Floats  # [series, coordinate]
    loglik: Floats
    converged: Any
    at_boundary: Any


def logliks(sample: Sample, theta: Floats, peaks: bool) -> Floats:
    return sample.mean(theta, peaks)[0] * sample.weights.sum(1)


def first_guess(sample: Sample, fixed: Floats, peaks: bool) -> Floats:
    """Where the search starts: by L-moments, with a moderate xi and all data in the support."""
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
    """Each series' maximum likelihood, over the coordinates that are NaN in `fixed`."""
    free = np.isnan(fixed)
    theta, mean, converged = search(
        lambda theta, own: own.mean(theta, peaks), sample, first_guess(sample, fixed, peaks), free
    )
    loglik = mean * sample.weights.sum(1)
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
    """The covariance [series, coordinate, coordinate] of theta, from the likelihood's curvature.

    It is zero where a coordinate is fixed, and NaN where the curvature is not that of a maximum.
    """
    both, eye = free[:, :, None] & free[:, None], np.eye(free.shape[1])
    slopes = changes(lambda moved: sample.mean(moved, peaks)[1], theta, _STEP * eye)
    hessian = np.stack(list(slopes), 1) * (sample.weights.sum(1) / _STEP)[:, None, None]
    return np.where(both, inverses(np.where(both, -(hessian + hessian.mT) / 2, eye)), 0)


def inverses(matrices: Floats) -> Floats:
    """The inverse of each matrix that is positive definite, and NaN for the others."""
    sound: Any = np.isfinite(matrices).all((1, 2))
    sound[sound] = np.linalg.eigvalsh(matrices[sound])[:, 0] > 0
    found = np.full(matrices.shape, np.nan)
    found[sound] = np.linalg.inv(matrices[sound])
    return found
