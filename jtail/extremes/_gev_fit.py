"""Levels, chances and periods from a GEV fitted to block maxima."""

from typing import Any

import numpy as np

from jtail._ranges import Range
from jtail._types import Floats
from jtail.extremes._results import Bounds, ExtremeFit, mapped


class GevFit(ExtremeFit):
    """A GEV fitted to block maxima. Periods are counted in blocks."""

    def _variate(self, period: Any) -> Floats:
        return -np.log(-np.log1p(-1 / self._argument(period, "the period, in blocks,", Range(1))))

    @mapped("period")
    def return_level(self, period: Any, *, covariates: Any = None) -> Any:
        """The level that a block's maximum exceeds with a chance of 1 / `period`."""
        return self._level(self._variate(period), covariates)

    @mapped("period")
    def return_level_interval(
        self, period: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """By "profile" likelihood, "delta", "simulation" or "posterior": the best at hand."""
        return self._bounds(self._variate(period), 0.0, level, method, covariates)

    @mapped("x")
    def tail_probability(self, x: Any, *, covariates: Any = None) -> Any:
        """The chance that a block's maximum is beyond x."""
        with np.errstate(over="ignore"):
            return self._own(-np.expm1(-np.exp(-self._reduced(x, covariates))))

    @mapped("x")
    def return_period(self, x: Any, *, covariates: Any = None) -> Any:
        """The inverse of `return_level`."""
        with np.errstate(divide="ignore"):
            return 1 / self.tail_probability(x, covariates=covariates)

    @mapped("x")
    def tail_probability_interval(
        self, x: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """The chances whose return level's interval holds x."""
        y = self._variate_bounds(x, 0.0, level, method, covariates)
        return Bounds(*map(self._own, -np.expm1(-np.exp(-y[::-1]))))

    @mapped("x")
    def return_period_interval(
        self, x: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """The periods whose return level's interval holds x."""
        low, high = self.tail_probability_interval(x, level, method, covariates=covariates)
        with np.errstate(divide="ignore"):
            return Bounds(1 / high, 1 / low)
