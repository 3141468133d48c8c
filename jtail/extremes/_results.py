"""Fitted extreme value models, and what they say of levels and chances."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jtail._batches import in_float64
from jtail._checks import Floats, as_choice, as_confidence, as_floats
from jtail._distribution import Range
from jtail._result import Fitted, counted, paragraphs, series_table, text_table
from jtail.extremes._estimates import Estimates
from jtail.inference._diagnostics import to_arviz

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Bounds(NamedTuple):
    """The ends of an interval. One that the data leave open is infinite."""

    low: Any
    high: Any


class ExtremeFit(Fitted):
    """A fit to one series; for several, every number gains a last axis for the series.

    For the lower tail, `params` and `model` describe -x, while levels are in the data's own sign.
    With covariates, they hold where all covariates are zero, and methods take `covariates`.
    """

    model: Any
    params: dict[str, Any]
    loglik: Any
    converged: Any
    at_boundary: Any  # whether xi was held at -1
    n_rows: Any  # the maxima or peaks that were fitted
    names: tuple[str, ...]
    method: str
    tail: str
    description: str
    notes: tuple[str, ...]
    posterior: dict[str, Any] | None = None  # by key, each [draw, ...]; these four come from NUTS
    r_hat: dict[str, Any] | None = None
    ess: dict[str, Any] | None = None
    diverging: Any = None  # [chain, draw, ...]
    _estimates: Estimates

    @property
    def _sign(self) -> int:
        return 1 if self.tail == "upper" else -1

    def _own(self, values: Any) -> Any:
        """From an array with the series last."""
        return (values if np.ndim(self.loglik) else values[..., 0])[()]

    @property
    def divergences(self) -> Any:
        """How many draws of NUTS diverged."""
        return 0 if self.diverging is None else self.diverging.sum((0, 1))

    @property
    def aic(self) -> Any:
        """Akaike's criterion; lower is better."""
        return 2 * self._own(self._estimates.free.sum(1)) - 2 * self.loglik

    @property
    def bic(self) -> Any:
        """Schwarz's criterion; lower is better."""
        return np.log(self.n_rows) * self._own(self._estimates.free.sum(1)) - 2 * self.loglik

    @cached_property
    def stderr(self) -> dict[str, Any]:
        """By key: 0 for what is fixed, and NaN where no ordinary standard error holds."""
        if self.posterior:
            return {key: (draws - draws[0]).std(0, ddof=1) for key, draws in self.posterior.items()}
        found = self._estimates
        errors = np.where(found.free.T, found.stderr(lambda theta: found.parameters(theta).T), 0)
        return {
            key: self._own(error)
            for key, error in zip(found.keys, errors, strict=True)
            if key in self.params
        }

    def _level(self, y: Floats, covariates: Any, shortfall: bool = False) -> Any:
        found = self._estimates
        level = found.level(found.theta, y + 0 * found.unit, found.shift(covariates), shortfall)
        return self._own(self._sign * level)

    def _interval(
        self, level: float, method: str | None, covariates: Any
    ) -> tuple[Floats, str, float]:
        allowed = {"mle": ["profile", "delta"], "nuts": ["posterior"]}.get(self.method, ["delta"])
        what = f'after a fit by "{self.method}", the interval\'s method'
        return (
            self._estimates.shift(covariates),
            as_choice(method or allowed[0], what, allowed),
            as_confidence(level),
        )

    @in_float64
    def _bounds(
        self,
        y: Floats,
        y_error: Any,
        level: float,
        method: str | None,
        covariates: Any,
        shortfall: bool = False,
    ) -> Bounds:
        found, options = self._estimates, self._interval(level, method, covariates)
        ends = found.level_bounds(y + 0 * found.unit, y_error, *options, shortfall)
        return Bounds(*map(self._own, self._sign * ends[:: self._sign]))

    @in_float64
    def _variate_bounds(
        self, x: Any, y_error: Any, level: float, method: str | None, covariates: Any
    ) -> Floats:
        x = self._sign * as_floats(x, "x")[..., None]
        return self._estimates.variate_bounds(
            x, y_error, *self._interval(level, method, covariates)
        )

    def _reduced(self, x: Any, covariates: Any) -> Floats:
        """The reduced variate of x, as [..., series]; infinite beyond the support."""
        found = self._estimates
        loc, log_scale, xi = found.moved(found.theta, found.shift(covariates))[:, :3].T
        z = (
            (self._sign * as_floats(x, "x")[..., None] - found.centre) / found.unit - loc
        ) / np.exp(log_scale)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(xi == 0, z, np.log1p(np.maximum(xi * z, -1)) / xi)

    def to_arviz(self) -> Any:
        """The posterior as ArviZ's `InferenceData`. Needs the extra `jtail[arviz]`."""
        if not self.posterior:
            raise ValueError('only a fit by method="nuts" has a posterior')
        return to_arviz(self.posterior, self.diverging)

    def plot(self, series: int | str = 0, per_year: float | None = None) -> "Figure":
        """Four checks of the fit; see `jtail.plot.extreme_fit`."""
        from jtail import plot

        return plot.extreme_fit(self, series, per_year)

    def _table(self, shown: int) -> tuple[list[str], list[list[Any]]]:
        columns = {"estimate": self.params, "stderr": self.stderr}
        columns |= {"r_hat": self.r_hat, "ess": self.ess} if self.r_hat and self.ess else {}
        return ["series", "parameter", *columns], series_table(self.names[:shown], columns)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each series and parameter."""
        import pandas as pd

        header, rows = self._table(len(self.names))
        return pd.DataFrame(rows, columns=header).set_index(header[:2])

    def _text(self) -> str:
        state = "converged" if np.all(self.converged) else "DID NOT CONVERGE"
        state += f", {counted(np.sum(self.divergences), 'divergence')}" if self.posterior else ""
        header, rows = self._table(8)
        if len(self.names) == 1:
            head = (
                f"{self.description}: {self.method}, {state}; log-likelihood"
                f" {np.sum(self.loglik):,.3f}"
            )
            return paragraphs(head, text_table(header[1:], (row[1:] for row in rows)))
        more = (
            f"and {len(self.names) - 8:,} more series: see to_frame()"
            if len(self.names) > 8
            else ""
        )
        return paragraphs(
            f"{self.description}: {self.method}, {state}", text_table(header, rows), more
        )


def _valid(values: Any, what: str, allowed: Range) -> Floats:
    """With a last axis for the series."""
    array = as_floats(values, what)
    allowed.check(array, what)
    return array[..., None]


class GevFit(ExtremeFit):
    """A GEV fitted to block maxima. Periods are counted in blocks."""

    def _variate(self, period: Any) -> Floats:
        return -np.log(-np.log1p(-1 / _valid(period, "the period, in blocks,", Range(1))))

    def return_level(self, period: Any, *, covariates: Any = None) -> Any:
        """The level that a block's maximum exceeds with a chance of 1 / `period`."""
        return self._level(self._variate(period), covariates)

    def return_level_interval(
        self, period: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """By "profile" likelihood, "delta" method or "posterior": by default the best at hand."""
        return self._bounds(self._variate(period), 0.0, level, method, covariates)

    def tail_probability(self, x: Any, *, covariates: Any = None) -> Any:
        """The chance that a block's maximum is beyond x."""
        with np.errstate(over="ignore"):
            return self._own(-np.expm1(-np.exp(-self._reduced(x, covariates))))

    def return_period(self, x: Any, *, covariates: Any = None) -> Any:
        """The inverse of `return_level`."""
        with np.errstate(divide="ignore"):
            return 1 / self.tail_probability(x, covariates=covariates)

    def tail_probability_interval(
        self, x: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """The chances whose return level's interval holds x."""
        y = self._variate_bounds(x, 0.0, level, method, covariates)
        return Bounds(*map(self._own, -np.expm1(-np.exp(-y[::-1]))))

    def return_period_interval(
        self, x: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """The periods whose return level's interval holds x."""
        low, high = self.tail_probability_interval(x, level, method, covariates=covariates)
        with np.errstate(divide="ignore"):
            return Bounds(1 / high, 1 / low)


class GpdFit(ExtremeFit):
    """A GPD fitted to the peaks over a threshold. Periods are counted in years."""

    threshold: Any
    exceedances: Any
    n_observed: Any  # all the values, above the threshold or not
    per_year: float | None  # observations, if the dates tell

    def _yearly(self, per_year: float | None) -> Any:
        """Peaks in a year."""
        per_year = self.per_year if per_year is None else per_year
        if per_year is None:
            raise ValueError(
                "the data have no dates, so say how many rows a year has, as in per_year=365"
            )
        return _valid(per_year, "per_year", Range(0)) * self.n_rows / self.n_observed

    def _beyond(self, y: Floats, what: str) -> Floats:
        if (y < -1e-12).any():
            raise ValueError(
                f"this {what} lies short of the threshold, where the fit says nothing; lower the"
                " threshold"
            )
        return np.maximum(y, 0)

    def _variate(self, p: Any) -> Floats:
        chance = 1 - _valid(p, "p, a level such as 0.999,", Range(0, 1))
        return self._beyond(np.log(self.exceedances / self.n_observed / chance), "quantile")

    def _period_variate(self, period: Any, per_year: float | None) -> Floats:
        return self._beyond(
            np.log(_valid(period, "the period", Range(0)) * self._yearly(per_year)), "return level"
        )

    def _rate_error(self, count: Any) -> Any:
        """Of the log of a binomial share."""
        return np.sqrt(1 / count - 1 / self.n_observed)

    def tail_probability(self, x: Any, *, covariates: Any = None) -> Any:
        """The chance that one observation is beyond x."""
        return self._own(
            self.exceedances
            / self.n_observed
            * np.exp(-self._beyond(self._reduced(x, covariates), "value"))
        )

    def quantile(self, p: Any, *, covariates: Any = None) -> Any:
        """The value that one observation passes with a chance of 1 - p."""
        return self._level(self._variate(p), covariates)

    def quantile_interval(
        self, p: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """As `return_level_interval`."""
        return self._bounds(
            self._variate(p), self._rate_error(self.exceedances), level, method, covariates
        )

    def tail_probability_interval(
        self, x: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """The chances whose quantile's interval holds x."""
        self._beyond(self._reduced(x, covariates), "value")
        y = self._variate_bounds(x, self._rate_error(self.exceedances), level, method, covariates)
        return Bounds(*map(self._own, self.exceedances / self.n_observed * np.exp(-y[::-1])))

    def expected_shortfall(self, p: Any, *, covariates: Any = None) -> Any:
        """The mean of the values beyond `quantile(p)`; infinite if xi >= 1."""
        return self._level(self._variate(p), covariates, shortfall=True)

    def expected_shortfall_interval(
        self, p: Any, level: float = 0.95, method: str | None = None, *, covariates: Any = None
    ) -> Bounds:
        """As `return_level_interval`."""
        y_error = self._rate_error(self.exceedances)
        return self._bounds(self._variate(p), y_error, level, method, covariates, shortfall=True)

    def return_level(
        self, period: Any, per_year: float | None = None, *, covariates: Any = None
    ) -> Any:
        """The level that a peak passes on average once in `period` years."""
        return self._level(self._period_variate(period, per_year), covariates)

    def return_level_interval(
        self,
        period: Any,
        level: float = 0.95,
        method: str | None = None,
        *,
        per_year: float | None = None,
        covariates: Any = None,
    ) -> Bounds:
        """By "profile" likelihood, "delta" method or "posterior": by default the best at hand.

        The last two also allow for the uncertain rate of peaks.
        """
        return self._bounds(
            self._period_variate(period, per_year),
            self._rate_error(self.n_rows),
            level,
            method,
            covariates,
        )

    def return_period(
        self, x: Any, per_year: float | None = None, *, covariates: Any = None
    ) -> Any:
        """The inverse of `return_level`, in years."""
        with np.errstate(over="ignore"):
            return self._own(
                np.exp(self._beyond(self._reduced(x, covariates), "value")) / self._yearly(per_year)
            )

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
        y = self._variate_bounds(x, self._rate_error(self.n_rows), level, method, covariates)
        return Bounds(*map(self._own, np.exp(y) / self._yearly(per_year)))
