"""An estimate in standardised coordinates, and the uncertainty of anything computed from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from jtail._arguments import as_floats
from jtail._batches import in_float64
from jtail._types import Floats
from jtail.extremes._l_moments import ESTIMATORS, rise
from jtail.extremes._likelihood import Sample, inverse_information
from jtail.extremes._pivots import plausible_laws
from jtail.extremes._profile import Profile, shape_bounds
from jtail.margins._l_moments import growth

_RESAMPLES = 1000
_BY_DRAWS = ("posterior", "simulation")
_RAREST = 23.0  # in the reduced variate: a chance of 1e-10, beyond which an interval is open


@dataclass(frozen=True)
class Estimates:
    """The fits of one or more series, which lie on the first axis of every array.

    The data are standardised as (x - centre) / unit, and `_likelihood` says what theta holds. A
    level is found from its *reduced variate* y, which is its value at loc 0, scale 1 and xi 0.
    """

    sample: Sample
    peaks: bool
    method: str
    keys: list[str]  # of each coordinate of theta
    theta: Floats
    loglik: Floats  # of the standardised data
    free: Any
    regular: Any  # whether ordinary standard errors hold
    centre: Floats
    unit: Floats
    covariates: tuple[Floats, Floats]  # their means and deviations, for each slope
    draws: Floats | None = None  # theta[draw, series, coordinate], from the posterior

    def affine(self) -> tuple[Floats, Floats]:
        """(offset, matrix) from theta to the user's parameters, with the scale as its log."""
        return affine(self.centre, self.unit, self.covariates, self.sample.in_loc.shape[-1])

    def parameters(self, theta: Floats) -> Floats:
        """The user's parameters, from theta[..., series, coordinate]."""
        offset, matrix = self.affine()
        values = offset + np.einsum("sij,...sj->...si", matrix, theta)
        values[..., 1] = np.exp(values[..., 1])
        return values

    @cached_property
    @in_float64
    def covariance(self) -> Floats:
        """The covariance of theta: from the observed information, or else from draws."""
        if self.method == "mle":
            found = inverse_information(self.sample, self.theta, self.free, self.peaks)
        else:
            found = np.array([self._simulated(j) for j in range(len(self.theta))])
        return np.where(
            self.regular[:, None, None] | ~(self.free[:, None] & self.free[:, :, None]),
            found,
            np.nan,
        )

    def _simulated(self, j: int) -> Floats:
        """The covariance of series j over the posterior, or over samples from its fitted law."""
        if self.draws is not None:
            return np.cov(self.draws[:, j].T)
        (loc, log_scale, xi), rng = self.theta[j], np.random.default_rng(0)
        waits = rng.exponential(size=(_RESAMPLES, int(self.sample.weights[j].sum())))
        x = loc + np.exp(log_scale) * growth(waits if self.peaks else -np.log(waits), xi)
        found = ESTIMATORS[self.method](
            x, self.peaks, np.full(_RESAMPLES, np.nan if self.free[j, 2] else xi)
        )
        return np.cov([found[:, 0], np.log(found[:, 1]), found[:, 2]]) * np.outer(
            self.free[j], self.free[j]
        )

    @cached_property
    def plausible(self) -> Floats:
        """theta[draw, series, coordinate]: from the posterior, or else by `plausible_laws`."""
        if self.draws is not None:
            return self.draws
        held, weights = np.where(self.free[:, 2], np.nan, self.theta[:, 2]), self.sample.weights
        each = [
            plausible_laws(x[own > 0], round(own.sum()), self.peaks, self.method, xi)
            for x, own, xi in zip(self.sample.x, weights, held, strict=True)
        ]
        return np.stack(each, 1)

    def stderr(self, function: Callable[[Floats], Floats]) -> Floats:
        """The delta method's error of function(theta), whose last axis is the series."""
        steps = 1e-5 * np.eye(self.theta.shape[1])
        slopes = (
            np.stack(
                [function(self.theta + step) - function(self.theta - step) for step in steps], -1
            )
            / 2e-5
        )
        size = np.maximum(np.abs(slopes).max(-1, keepdims=True), 1e-300)  # squares may overflow
        return size[..., 0] * np.sqrt(
            np.einsum("...si,sij,...sj->...s", slopes / size, self.covariance, slopes / size)
        )

    def shift(self, covariates: Any) -> Floats:
        """The standardised covariates at a user's values, one for each slope."""
        names = [key.partition(".")[2] for key in self.keys[3:]]
        bare = not isinstance(covariates, Mapping | None) and np.ndim(covariates) == 0
        if bare and len(set(names)) == 1:  # the only covariate needs no name
            covariates = {names[0]: covariates}
        if not isinstance(covariates, Mapping | None) or set(covariates or {}) != set(names):
            wanted = (
                f"one value of each, as in covariates={dict.fromkeys(names, 0)}"
                if names
                else "none"
            )
            raise ValueError(
                f"this fit has {'' if names else 'no '}covariates, so it takes {wanted}"
            )
        values = [as_floats((covariates or {})[name], f"the covariate {name!r}") for name in names]
        if any(value.ndim for value in values):
            raise ValueError("give one number for each covariate")
        return (np.array(values) - self.covariates[0]) / self.covariates[1]

    def moved(self, theta: Floats, shift: Floats) -> Floats:
        """theta with its origin at these covariates."""
        split, theta = self.sample.in_loc.shape[-1], theta.copy()
        theta[..., 0] += theta[..., 3 : 3 + split] @ shift[:split]
        theta[..., 1] += theta[..., 3 + split :] @ shift[split:]
        return theta

    def level(self, theta: Floats, y: Floats, shift: Floats, shortfall: bool = False) -> Floats:
        """The value at the reduced variate y[..., series], or if `shortfall` the mean beyond."""
        loc, log_scale, xi = np.moveaxis(self.moved(theta, shift)[..., :3], -1, 0)
        return self.centre + self.unit * (loc + np.exp(log_scale) * rise(y, xi, shortfall))

    def level_bounds(
        self,
        y: Floats,
        y_error: Any,
        shift: Floats,
        method: str,
        level: float,
        shortfall: bool = False,
    ) -> Floats:
        """The interval [side, ..., series] of the level at y.

        `y_error` is the standard error of y itself, which comes from the rate of peaks.
        """

        def value(theta: Floats, y: Floats) -> Floats:
            return self.level(theta, y, shift, shortfall)

        if method in _BY_DRAWS:
            draws = np.expand_dims(self.plausible, tuple(range(1, y.ndim)))
            noise = np.random.default_rng(0).normal(size=(len(draws), *[1] * y.ndim))
            shares = [(1 - level) / 2, (1 + level) / 2]
            return np.quantile(value(draws, y + y_error * noise), shares, 0, method="inverted_cdf")
        estimate = value(self.theta, y)
        if np.isinf(estimate).any():
            raise ValueError("xi is 1 or more, so ES is infinite and has no interval")
        error = self.stderr(lambda theta: value(theta, y))
        reach, halves = ndtri((1 + level) / 2), np.stack([error, error])
        if method == "delta":
            halves *= reach
        else:
            steps = np.where(error > 0, error / self.unit, 1)
            bounds = self._profile(shift, shortfall).bounds(y, steps, reach)
            halves = np.where(self.regular, self.centre + self.unit * bounds - estimate, np.nan)
        below, above = np.hypot(halves, reach * self._by_rate(y, y_error, shift, shortfall))
        return np.stack([estimate - below, estimate + above])

    def _by_rate(self, y: Floats, y_error: Any, shift: Floats, shortfall: bool = False) -> Floats:
        """The part of a level's standard error that comes from the rate of peaks."""
        here, beside = (self.level(self.theta, y + h, shift, shortfall) for h in (0, 1e-5))
        return (beside - here) / 1e-5 * y_error

    def parameter_bounds(self, k: int, method: str, level: float) -> Floats:
        """The interval [side, series] of the user's parameter in place k."""
        if method in _BY_DRAWS:
            shares = [(1 - level) / 2, (1 + level) / 2]
            return np.quantile(self.parameters(self.plausible)[..., k], shares, 0)
        value, reach = self.parameters(self.theta)[:, k], ndtri((1 + level) / 2)
        error = np.where(self.free[:, k], self.stderr(lambda t: self.parameters(t)[:, k]), 0)
        if method == "profile" and self.free[:, 2].all():
            held = np.where(self.free, np.nan, self.theta)
            ends = shape_bounds(self.sample, held, self.peaks, value, self.loglik, error, reach)
            return np.where(self.regular, ends, np.nan)
        sides = np.array([[-reach], [reach]]) * error
        return value * np.exp(sides / value) if k == 1 else value + sides

    def _profile(self, shift: Floats, shortfall: bool) -> Profile:
        sizes = self.free[:, int(self.peaks) : 2]
        if not (sizes.all() if len(shift) else sizes.any(1).all()):
            raise ValueError('a profile interval needs a free scale or loc; use method="delta"')
        in_loc, in_scale = np.split(shift, [self.sample.in_loc.shape[-1]])
        sample = self.sample._replace(
            in_loc=self.sample.in_loc - in_loc, in_scale=self.sample.in_scale - in_scale
        )
        return Profile(
            sample, self.moved(self.theta, shift), self.loglik, self.free, self.peaks, shortfall
        )

    def variate_bounds(
        self, x: Floats, y_error: Any, shift: Floats, method: str, level: float
    ) -> Floats:
        """[side, ..., series]: the least and greatest y whose level's interval holds x."""

        def passed(y: Floats) -> Any:
            """Whether the interval's upper end, and then its lower, has reached x."""
            if method != "profile":
                return self.level_bounds(y, y_error, shift, method, level)[::-1] >= x
            reach, rest = ndtri((1 + level) / 2), x
            if np.any(y_error):
                # The profile has to reach only as far as the rate's error does not.
                estimate = self.level(self.theta, y, shift)
                squared = (x - estimate) ** 2 - (reach * self._by_rate(y, y_error, shift)) ** 2
                rest = estimate + np.sign(x - estimate) * np.sqrt(np.maximum(squared, 0))
            standard = (rest - self.centre) / self.unit
            distance = self._profile(shift, False).distance(y, standard, np.arange(len(self.unit)))
            return np.stack([distance <= reach, distance <= -reach])

        # A grid brackets each end first, since a delta interval's lower end can turn back far out.
        least = np.full(np.broadcast_shapes(x.shape, self.unit.shape), 1e-6 if self.peaks else -4.0)
        grid = np.linspace(least, _RAREST, 25)
        crossings = passed(grid)
        low, high = (
            np.take_along_axis(grid, np.maximum(crossings.argmax(1) - k, 0), 0) for k in (1, 0)
        )
        for _ in range(18):
            middle = (low + high) / 2
            beyond = passed(middle)[[0, 1], [0, 1]]
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return np.where(self.regular, np.where(crossings.any(1), (low + high) / 2, np.inf), np.nan)


def affine(
    centre: Floats, unit: Floats, covariates: tuple[Floats, Floats], split: int
) -> tuple[Floats, Floats]:
    """The offset and the matrix that undo the standardising of the data and the covariates."""
    means, deviations = covariates
    matrix = np.diag(np.r_[1, 1, 1, 1 / deviations])
    matrix[0, 3 : 3 + split], matrix[1, 3 + split :] = np.split(-means / deviations, [split])
    in_units = np.isin(np.arange(len(matrix)), [0, *range(3, 3 + split)])
    offset = np.c_[centre, np.log(unit), np.zeros((len(unit), len(matrix) - 2))]
    return offset, matrix * np.where(in_units, unit[:, None], 1)[..., None]
