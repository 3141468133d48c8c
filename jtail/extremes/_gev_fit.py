"""Levels, chances and periods from a GEV fitted to block maxima."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._ranges import Range
from jtail._types import Floats
from jtail.extremes._results import Bounds, ExtremeFit, IntervalMethod, mapped

if TYPE_CHECKING:
    from xarray import DataArray


class GevFit(ExtremeFit):
    """A GEV fitted to block maxima by `fit_gev`. Periods are counted in blocks.

    For several series, each number gains a last axis for them. For a grid from xarray, it is a map
    with the grid's coordinates. A series that could not be fitted has NaN.

    For the lower tail, `params` and `model` describe -x, while levels are in the data's own sign.
    With covariates, they hold where all covariates are zero, and the methods take `covariates`.

    Attributes
    ----------
    model : margins.GEV
        The law of one block's maximum.
    params : dict
        "loc" and "scale" in the data's units, "xi", and any slopes, such as "loc.year".
    n_rows : int
        The maxima that were fitted.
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
    >>> fit = extremes.fit_gev(extremes.block_maxima(flow, start_month=10))
    >>> print(fit.return_level([10, 100]).round(-1))
    [ 710. 1000.]
    >>> low, high = fit.return_level_interval(100)
    >>> print(round(low, -2), round(high, -2))
    800.0 1500.0
    """

    def _variate(self, period: Any) -> Floats:
        """The reduced variate of a period: its level under the standard Gumbel law."""
        return -np.log(-np.log1p(-1 / self._argument(period, "the period, in blocks,", Range(1))))

    @mapped("period")
    def return_level(
        self, period: ArrayLike, *, covariates: Mapping[str, float] | float | None = None
    ) -> float | Floats | DataArray:
        """The level that a block's maximum exceeds with a chance of 1 / `period`.

        Parameters
        ----------
        period : float or array
            Return periods in blocks, above 1. For annual maxima these are years.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
            In the data's units.
        """
        return self._level(self._variate(period), covariates)

    @mapped("period")
    def return_level_interval(
        self,
        period: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `return_level`.

        Parameters
        ----------
        period : float or array
            Return periods in blocks, above 1. For annual maxima these are years.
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
        return self._bounds(self._variate(period), 0.0, level, method, covariates)

    @mapped("x")
    def tail_probability(
        self, x: ArrayLike, *, covariates: Mapping[str, float] | float | None = None
    ) -> float | Floats | DataArray:
        """The chance that a block's maximum is beyond x.

        Parameters
        ----------
        x : float or array
            Levels, in the data's units.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
        """
        with np.errstate(over="ignore"):
            return self._own(-np.expm1(-np.exp(-self._reduced(x, covariates))))

    @mapped("x")
    def return_period(
        self, x: ArrayLike, *, covariates: Mapping[str, float] | float | None = None
    ) -> float | Floats | DataArray:
        """The mean number of blocks between maxima beyond x: the inverse of `return_level`.

        Parameters
        ----------
        x : float or array
            Levels, in the data's units.
        covariates : dict or float, optional
            For a fit with covariates, the value of each by name. A single one needs no name.

        Returns
        -------
        float or array [..., series]
            Infinite beyond the end of the fitted law.
        """
        with np.errstate(divide="ignore"):
            return 1 / self.tail_probability(x, covariates=covariates)

    @mapped("x")
    def tail_probability_interval(
        self,
        x: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `tail_probability`: the chances whose level's interval holds x.

        Parameters
        ----------
        x : float or array
            Levels, in the data's units.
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
        y = self._variate_bounds(x, 0.0, level, method, covariates)
        return Bounds(*map(self._own, -np.expm1(-np.exp(-y[::-1]))))

    @mapped("x")
    def return_period_interval(
        self,
        x: ArrayLike,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        covariates: Mapping[str, float] | float | None = None,
    ) -> Bounds:
        """An interval for `return_period`: the periods whose level's interval holds x.

        Parameters
        ----------
        x : float or array
            Levels, in the data's units.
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
        low, high = self.tail_probability_interval(x, level, method, covariates=covariates)
        with np.errstate(divide="ignore"):
            return Bounds(1 / high, 1 / low)
