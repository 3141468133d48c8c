"""Levels, chances and periods from a GPD fitted to the peaks over a threshold."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from jtail._ranges import Range
from jtail._result import warn
from jtail._types import Floats
from jtail.extremes._estimates import Estimates
from jtail.extremes._results import Bounds, ExtremeFit, mapped

_PEAKS_ONLY = (
    "this saved fit holds only the peaks of clusters, so its quantiles, ES and chances for one"
    " observation are too high; fit the record again"
)


class GpdFit(ExtremeFit):
    """A GPD fitted to the peaks over a threshold. Periods are counted in years.

    With a `run`, the parameters, return levels and return periods are those of clusters' peaks.
    Quantiles, ES and tail probabilities are those of one observation, from all the exceedances.
    """

    threshold: Any
    exceedances: Any
    n_observed: Any  # all the values, above the threshold or not
    per_year: float | None  # observations in a year, over all the series, if that is known
    years: Any = None  # the time observed, if that is known
    _rate_error: Any = None  # of the log of the peaks' rate
    _marginal: Estimates | None = None  # from all the exceedances, if only some are peaks
    _share_error: Any = None  # of the log of their share, if so

    def _yearly(self, per_year: float | None) -> Any:
        """Peaks in a year."""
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
        return self._fitted(self.exceedances) / self._fitted(self.n_observed)

    def _count_error(self, known: Any, count: Any) -> Any:
        """Of the log of a share, which is binomial unless more is `known`."""
        if known is not None:
            return known
        return np.sqrt(1 / self._fitted(count) - 1 / self._fitted(self.n_observed))

    @property
    def _clustered(self) -> bool:
        return self._estimates is self._marginal

    @cached_property
    def _of_one(self) -> "GpdFit":
        """The fit that describes one observation."""
        if self._marginal is not None:
            return dataclasses.replace(self, _estimates=self._marginal)
        if (self._fitted(self.exceedances) > self._fitted(self.n_rows)).any():
            warn([_PEAKS_ONLY])
        return self

    def _beyond(self, y: Floats, what: str) -> Floats:
        if (y < -1e-12).any():
            raise ValueError(
                f"this {what} lies short of the threshold, where the fit says nothing; lower the"
                " threshold"
            )
        return np.maximum(y, 0)

    def _variate(self, p: Any) -> Floats:
        chance = 1 - self._argument(p, "p, a level such as 0.999,", Range(0, 1))
        return self._beyond(np.log(self._share / chance), "quantile")

    def _period_variate(self, period: Any, per_year: float | None) -> Floats:
        return self._beyond(
            np.log(self._argument(period, "the period", Range(0)) * self._yearly(per_year)),
            "return level",
        )

    @mapped("x")
    def tail_probability(self, x: Any, *, covariates: Any = None) -> Any:
        """The chance that one observation is beyond x."""
        return self._own(
            self._share * np.exp(-self._beyond(self._of_one._reduced(x, covariates), "value"))
        )

    @mapped("p")
    def quantile(self, p: Any, *, covariates: Any = None) -> Any:
        """The value that one observation passes with a chance of 1 - p."""
        return self._of_one._level(self._variate(p), covariates)

    @mapped("p")
    def quantile_interval(
        self, p: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """As `return_level_interval`."""
        y_error = self._count_error(self._share_error, self.exceedances)
        return self._of_one._bounds(self._variate(p), y_error, level, method, covariates)

    @mapped("x")
    def tail_probability_interval(
        self, x: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """The chances whose quantile's interval holds x."""
        self._beyond(self._reduced(x, covariates), "value")
        y_error = self._count_error(self._share_error, self.exceedances)
        y = self._of_one._variate_bounds(x, y_error, level, method, covariates)
        return Bounds(*map(self._own, self._share * np.exp(-y[::-1])))

    @mapped("p")
    def expected_shortfall(self, p: Any, *, covariates: Any = None) -> Any:
        """The mean of the values beyond `quantile(p)`; infinite if xi >= 1."""
        return self._of_one._level(self._variate(p), covariates, shortfall=True)

    @mapped("p")
    def expected_shortfall_interval(
        self, p: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """As `return_level_interval`."""
        y_error = self._count_error(self._share_error, self.exceedances)
        return self._of_one._bounds(
            self._variate(p), y_error, level, method, covariates, shortfall=True
        )

    @mapped("period")
    def return_level(
        self, period: Any, per_year: float | None = None, *, covariates: Any = None
    ) -> Any:
        """The level that a peak passes on average once in `period` years."""
        return self._level(self._period_variate(period, per_year), covariates)

    @mapped("period")
    def return_level_interval(
        self,
        period: Any,
        level: float = 0.95,
        method: str | None = None,
        *,
        per_year: float | None = None,
        covariates: Any = None,
    ) -> Bounds:
        """By "profile" likelihood, "delta", "simulation" or "posterior": the best at hand.

        All but the first also allow for the uncertain rate of peaks.
        """
        y = self._period_variate(period, per_year)
        y_error = self._count_error(self._rate_error, self.n_rows)
        return self._bounds(y, y_error, level, method, covariates)

    @mapped("x")
    def return_period(
        self, x: Any, per_year: float | None = None, *, covariates: Any = None
    ) -> Any:
        """The inverse of `return_level`, in years."""
        with np.errstate(over="ignore"):
            return self._own(
                np.exp(self._beyond(self._reduced(x, covariates), "value")) / self._yearly(per_year)
            )

    @mapped("x")
    def return_period_interval(
        self,
        x: Any,
        level: float = 0.95,
        method: str | None = None,
        *,
        per_year: float | None = None,
        covariates: Any = None,
    ) -> Bounds:
        """The periods whose return level's interval holds x."""
        self._beyond(self._reduced(x, covariates), "value")
        y_error = self._count_error(self._rate_error, self.n_rows)
        y = self._variate_bounds(x, y_error, level, method, covariates)
        return Bounds(*map(self._own, np.exp(y) / self._yearly(per_year)))
