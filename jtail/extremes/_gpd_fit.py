"""Levels, chances and periods from a GPD fitted to the peaks over a threshold."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._ranges import Range
from jtail._result import warn
from jtail._types import Floats, Ints
from jtail.extremes._estimates import Estimates
from jtail.extremes._results import Bounds, ExtremeFit, IntervalMethod, mapped

if TYPE_CHECKING:
    from xarray import DataArray

_PEAKS_ONLY = (
    "this saved fit holds only the peaks of clusters, so its quantiles, ES and chances for one"
    " observation are too high; fit the record again"
)


class GpdFit(ExtremeFit):
    """A GPD fitted to the peaks over a threshold by `fit_gpd`. Periods are counted in years.

    With a `run`, the parameters, return levels and return periods are those of clusters' peaks.
    Quantiles, ES and tail probabilities are those of one observation, from all the exceedances.

    For several series, each number gains a last axis for them. For a grid from xarray, it is a map
    with the grid's coordinates. A series that could not be fitted has NaN.

    For the lower tail, `params` and `model` describe -x, while levels are in the data's own sign.
    With covariates, they hold where all covariates are zero, and the methods take `covariates`.

    Attributes
    ----------
    model : margins.GPD
        The law of one peak, which starts at the threshold.
    params : dict
        "scale" in the data's units, "xi", and any slopes of the log scale, such as "scale.year".
    threshold : float
        In the data's own units and sign.
    n_rows : int
        The peaks that were fitted.
    exceedances : int
        The values beyond the threshold. Without a `run`, each is a peak.
    n_observed : int
        All the values, beyond the threshold or not.
    years : float or None
        The time observed, if that is known.
    per_year : float or None
        The observations in a year, if that is known. It is one number for all the series.
    loglik : float
        The log-likelihood at `params`.
    converged : bool
        Whether the search ended at a maximum, or the chains of NUTS mixed.
    at_boundary : bool
        Whether xi ended at -1, below which the likelihood has no maximum.
    method : str
        How the parameters were estimated. After "nuts", `params` are posterior medians.
    tail : {"upper", "lower"}
        The side that was fitted.
    names : tuple of str
        The names of the series.
    posterior : dict or None
        From NUTS, by key: draws [draw, ...], with the chains one after another.
    r_hat, ess : dict or None
        From NUTS, by key: how well the chains agree, which is near 1 if they do, and the effective
        number of draws.
    diverging : array [chain, draw, ...] or None
        From NUTS: which draws diverged.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.

    Examples
    --------
    >>> from jtail import extremes
    >>> flow = extremes.demo_gauges()["flow"]
    >>> fit = extremes.fit_gpd(flow, 250.05, run="72h")
    >>> print(fit.return_level([10, 100]).round(-1))
    [ 720. 1090.]
    >>> print(f"a flow of 800 is passed every {fit.return_period(800):.0f} years")
    a flow of 800 is passed every 17 years
    """

    threshold: float | Floats | DataArray
    exceedances: int | Ints | DataArray
    n_observed: int | Ints | DataArray
    per_year: float | None
    years: float | Floats | DataArray | None = None
    _rate_error: Any = None  # the standard error of the log of the peaks' rate
    _marginal: Estimates | None = None  # the fit to all exceedances, if only some are peaks
    _share_error: Any = None  # with that fit, the standard error of the log of their share

    def _yearly(self, per_year: float | None) -> Any:
        """The mean number of peaks in a year, for each fitted series."""
        peaks = self._fitted(self.n_rows)
        if per_year is not None:
            rows = self._argument(per_year, "per_year", Range(0))
            return rows * peaks / self._fitted(self.n_observed)
        if self.years is None:
            raise ValueError(
                "the data have no dates, so say how many rows a year has, as in per_year=365, or"
                " fit with years="
            )
        return peaks / self._fitted(self.years)

    @property
    def _share(self) -> Floats:
        """The share of the observations that lie beyond the threshold."""
        return self._fitted(self.exceedances) / self._fitted(self.n_observed)

    def _count_error(self, known: Any, count: Any) -> Any:
        """The standard error of the log of a share: the `known` one, or else the binomial one."""
        if known is not None:
            return known
        return np.sqrt(1 / self._fitted(count) - 1 / self._fitted(self.n_observed))

    @property
    def _clustered(self) -> bool:
        return self._estimates is self._marginal

    @cached_property
    def _of_one(self) -> GpdFit:
        """The fit that describes one observation."""
        if self._marginal is not None:
            return dataclasses.replace(self, _estimates=self._marginal)
        if (self._fitted(self.exceedances) > self._fitted(self.n_rows)).any():
            warn([_PEAKS_ONLY])
        return self

    def _beyond(self, y: Floats, what: str) -> Floats:
        """Refuse a negative reduced variate, which stands for a level short of the threshold."""
        if (y < -1e-12).any():
            raise ValueError(
                f"this {what} lies short of the threshold, where the fit says nothing; lower the"
                " threshold"
            )
        return np.maximum(y, 0)

    def _variate(self, p: Any) -> Floats:
        """The reduced variate of a quantile: its excess under the standard exponential law."""
        chance = 1 - self._argument(p, "p, a level such as 0.999,", Range(0, 1))
        return self._beyond(np.log(self._share / chance), "quantile")

    def _period_variate(self, period: Any, per_year: float | None) -> Floats:
        return self._beyond(
            np.log(self._argument(period, "the period", Range(0)) * self._yearly(per_year)),
            "return level",
        )

    @mapped("x")
    def tail_probability(
        self, x: ArrayLike, *, covariates: Mapping[str, float] | float | None = None
    ) -> float | Floats | DataArray:
        """The chance that one observation is beyond x.

        Parameters
        ----------
        x : float or array
            Levels at or beyond the threshold, in the data's units.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
        """
        return self._own(
            self._share * np.exp(-self._beyond(self._of_one._reduced(x, covariates), "value"))
        )

    @mapped("p")
    def quantile(
        self, p: ArrayLike, *, covariates: Mapping[str, float] | float | None = None
    ) -> float | Floats | DataArray:
        """The value that one observation passes with a chance of 1 - p.

        Parameters
        ----------
        p : float or array
            Probabilities near 1, such as 0.999, for either tail. Their quantiles must lie beyond
            the threshold.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
            In the data's own units and sign.
        """
        return self._of_one._level(self._variate(p), covariates)

    @mapped("p")
    def quantile_interval(
        self,
        p: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `quantile`.

        It allows for the uncertain share of exceedances, except that "profile" takes the share as
        known unless a `run` found clusters.

        Parameters
        ----------
        p : float or array
            Probabilities near 1, such as 0.999, for either tail. Their quantiles must lie beyond
            the threshold.
        level : float
            The confidence level.
        method : {"profile", "delta", "simulation", "posterior"}, optional
            By default "profile" after maximum likelihood, "simulation" after L-moments or moments,
            and "posterior" after NUTS. "delta" can replace the first two, and is quicker.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        Bounds
            `low` and `high`, each a float or an array [..., series].
        """
        y_error = self._count_error(self._share_error, self.exceedances)
        return self._of_one._bounds(self._variate(p), y_error, level, method, covariates)

    @mapped("x")
    def tail_probability_interval(
        self,
        x: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `tail_probability`: the chances whose quantile's interval holds x.

        Parameters
        ----------
        x : float or array
            Levels at or beyond the threshold, in the data's units.
        level : float
            The confidence level.
        method : {"profile", "delta", "simulation", "posterior"}, optional
            By default "profile" after maximum likelihood, "simulation" after L-moments or moments,
            and "posterior" after NUTS. "delta" can replace the first two, and is quicker.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        Bounds
            `low` and `high`, each a float or an array [..., series].
        """
        self._beyond(self._reduced(x, covariates), "value")
        y_error = self._count_error(self._share_error, self.exceedances)
        y = self._of_one._variate_bounds(x, y_error, level, method, covariates)
        return Bounds(*map(self._own, self._share * np.exp(-y[::-1])))

    @mapped("p")
    def expected_shortfall(
        self, p: ArrayLike, *, covariates: Mapping[str, float] | float | None = None
    ) -> float | Floats | DataArray:
        """The mean of the values beyond `quantile(p)`.

        Parameters
        ----------
        p : float or array
            Probabilities near 1, such as 0.999, for either tail. Their quantiles must lie beyond
            the threshold.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
            In the data's own units and sign; infinite if xi is 1 or more.
        """
        return self._of_one._level(self._variate(p), covariates, shortfall=True)

    @mapped("p")
    def expected_shortfall_interval(
        self,
        p: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `expected_shortfall`, found as `quantile_interval` is.

        "profile" and "delta" refuse a fit whose xi is 1 or more.

        Parameters
        ----------
        p : float or array
            Probabilities near 1, such as 0.999, for either tail. Their quantiles must lie beyond
            the threshold.
        level : float
            The confidence level.
        method : {"profile", "delta", "simulation", "posterior"}, optional
            By default "profile" after maximum likelihood, "simulation" after L-moments or moments,
            and "posterior" after NUTS. "delta" can replace the first two, and is quicker.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        Bounds
            `low` and `high`, each a float or an array [..., series].
        """
        y_error = self._count_error(self._share_error, self.exceedances)
        return self._of_one._bounds(
            self._variate(p), y_error, level, method, covariates, shortfall=True
        )

    @mapped("period")
    def return_level(
        self,
        period: ArrayLike,
        per_year: float | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> float | Floats | DataArray:
        """The level that a peak passes on average once in `period` years.

        Parameters
        ----------
        period : float or array
            Return periods in years, no shorter than the mean time between peaks.
        per_year : float, optional
            The rows in a year. By default the rate of peaks comes from `years`.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
            In the data's units.
        """
        return self._level(self._period_variate(period, per_year), covariates)

    @mapped("period")
    def return_level_interval(
        self,
        period: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        per_year: float | None = None,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `return_level`.

        "profile" takes the rate of peaks as known, and the other methods allow for its error.

        Parameters
        ----------
        period : float or array
            Return periods in years, no shorter than the mean time between peaks.
        level : float
            The confidence level.
        method : {"profile", "delta", "simulation", "posterior"}, optional
            By default "profile" after maximum likelihood, "simulation" after L-moments or moments,
            and "posterior" after NUTS. "delta" can replace the first two, and is quicker.
        per_year : float, optional
            The rows in a year. By default the rate of peaks comes from `years`.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        Bounds
            `low` and `high`, each a float or an array [..., series].
        """
        y = self._period_variate(period, per_year)
        y_error = self._count_error(self._rate_error, self.n_rows)
        return self._bounds(y, y_error, level, method, covariates)

    @mapped("x")
    def return_period(
        self,
        x: ArrayLike,
        per_year: float | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> float | Floats | DataArray:
        """The mean number of years between peaks beyond x: the inverse of `return_level`.

        Parameters
        ----------
        x : float or array
            Levels at or beyond the threshold, in the data's units.
        per_year : float, optional
            The rows in a year. By default the rate of peaks comes from `years`.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
            Infinite beyond the end of the fitted law.
        """
        with np.errstate(over="ignore"):
            return self._own(
                np.exp(self._beyond(self._reduced(x, covariates), "value")) / self._yearly(per_year)
            )

    @mapped("x")
    def return_period_interval(
        self,
        x: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        per_year: float | None = None,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `return_period`: the periods whose level's interval holds x.

        Parameters
        ----------
        x : float or array
            Levels at or beyond the threshold, in the data's units.
        level : float
            The confidence level.
        method : {"profile", "delta", "simulation", "posterior"}, optional
            By default "profile" after maximum likelihood, "simulation" after L-moments or moments,
            and "posterior" after NUTS. "delta" can replace the first two, and is quicker.
        per_year : float, optional
            The rows in a year. By default the rate of peaks comes from `years`.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        Bounds
            `low` and `high`, each a float or an array [..., series].
        """
        self._beyond(self._reduced(x, covariates), "value")
        y_error = self._count_error(self._rate_error, self.n_rows)
        y = self._variate_bounds(x, y_error, level, method, covariates)
        return Bounds(*map(self._own, np.exp(y) / self._yearly(per_year)))
