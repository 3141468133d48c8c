"""What fits of a GEV and of a GPD share: parameters, intervals, tables and maps."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from jtail._arguments import as_choice, as_confidence, as_floats
from jtail._batches import in_float64
from jtail._ranges import Range
from jtail._result import Estimated, counted, paragraphs, series_table, text_table
from jtail._types import Flags, Floats, Ints
from jtail.extremes._estimates import Estimates
from jtail.extremes._maps import Grid, as_map, by_cell, flat, is_xarray, shaped
from jtail.inference._diagnostics import Diverging, to_arviz
from jtail.inference._intervals import Interval
from jtail.margins import GEV, GPD

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData
    from matplotlib.figure import Figure
    from xarray import DataArray, DataTree

F = TypeVar("F", bound=Callable[..., Any])
IntervalMethod: TypeAlias = Literal["profile", "delta", "simulation", "posterior"]

# The fields that have an entry for each series.
BY_SERIES = (
    *("params", "loglik", "converged", "at_boundary", "n_rows", "posterior", "r_hat", "ess"),
    *("threshold", "exceedances", "n_observed", "years"),
)
# The methods for an interval after each kind of fit, with the best first.
_METHODS = {"mle": ["profile", "delta"], "nuts": ["posterior"]}
_SHOWN = 8  # the series that a summary lists


def spread(values: Any, usable: Any) -> Any:
    """[..., fitted series] as [..., series], with NaN or False for the others; also in a dict."""
    if isinstance(values, dict):
        return {key: spread(entry, usable) for key, entry in values.items()}
    if usable is None or usable.all():
        return values
    blank = False if values.dtype == bool else np.nan
    found = np.full((*values.shape[:-1], len(usable)), blank)
    found[..., usable] = values
    return found


def mapped(axis: str) -> Callable[[F], F]:
    """Make a method return maps when the fit is of a grid.

    Several values of the method's first argument lie along a new axis, which is named `axis`.
    """

    def decorate(method: F) -> F:
        @functools.wraps(method)
        def call(self: ExtremeFit, *args: Any, **options: Any) -> Any:
            found = method(self, *args, **options)
            if self._grid is None:
                return found
            first = args[0] if args else options[axis]
            labels = np.asarray(first) if np.ndim(first) == 1 else None
            if isinstance(found, Bounds):
                return Bounds(*(as_map(end, self._grid, axis, labels) for end in found))
            return as_map(found, self._grid, axis, labels)

        return cast(F, call)

    return decorate


class Bounds(NamedTuple):
    """The ends of an interval, each in the shape of the estimate.

    Attributes
    ----------
    low, high : float or array
        An end that the data leave open is infinite, or for a chance 0. It is NaN where the method
        does not hold, as after maximum likelihood with xi at or below -0.5.
    """

    low: float | Floats | DataArray
    high: float | Floats | DataArray

    def __repr__(self) -> str:
        low, high = (f"{end:.6g}" if isinstance(end, float) else repr(end) for end in self)
        return f"Bounds(low={low}, high={high})"


class ExtremeFit(Estimated, Diverging):
    """What `GevFit` and `GpdFit` share.

    For several series, each number gains a last axis for them. For a grid from xarray, it is a map
    with the grid's coordinates. A series that could not be fitted has NaN.

    For the lower tail, `params` and `model` describe -x, while levels are in the data's own sign.
    With covariates, they hold where all covariates are zero, and the methods take `covariates`.

    Attributes
    ----------
    model : margins.GEV or margins.GPD
        The fitted law.
    params : dict
        The parameters by key, such as "scale" and "xi".
    n_rows : int
        The maxima or peaks that were fitted.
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
    """

    model: GEV | GPD
    params: dict[str, float | Floats | DataArray]
    converged: bool | Flags | DataArray
    at_boundary: bool | Flags | DataArray
    n_rows: int | Ints | DataArray
    method: str
    tail: Literal["upper", "lower"]
    posterior: dict[str, Floats | DataArray] | None = None
    r_hat: dict[str, float | Floats | DataArray] | None = None
    ess: dict[str, float | Floats | DataArray] | None = None
    diverging: Flags | None = None
    _estimates: Estimates  # of the series that could be fitted
    _usable: Any = None  # which those are, if not all
    _grid: Grid | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in set(BY_SERIES) & set(vars(self)):
            object.__setattr__(self, name, as_map(getattr(self, name), self._grid))

    @property
    def _sign(self) -> int:
        return 1 if self.tail == "upper" else -1

    def _own(self, values: Any) -> Any:
        """Give an array [..., fitted series] the form of the user's data: one series, or many."""
        if not np.ndim(self.loglik):
            return values[..., 0][()]
        return shaped(spread(values, self._usable), self._grid)

    def _fitted(self, field: Any) -> Any:
        """The inverse of `_own`."""
        values = np.atleast_1d(flat(field, self._grid))
        return values if self._usable is None else values[..., self._usable]

    def _argument(self, values: Any, what: str, allowed: Range | None = None) -> Floats:
        """Check a user's values, and give them a last axis for the series.

        A map has a value for each series, and any other value serves them all.
        """
        if self._grid and is_xarray(values) and set(values.dims) & set(self._grid["dims"]):
            own = self._fitted(shaped(by_cell(values, self._grid, what), self._grid))
            array = as_floats(own, what)
        else:
            array = as_floats(values, what)[..., None]
        if allowed:
            allowed.check(array, what)
        return array

    def _map(self, values: Any) -> Any:
        return as_map(self._own(values), self._grid)

    def _sizes(self) -> tuple[Any, Any]:
        return self._map(self._estimates.free.sum(1)), self._map(self._fitted(self.n_rows))

    @cached_property
    def stderr(self) -> dict[str, float | Floats | DataArray]:
        """Standard errors, shaped as `params`: 0 if fixed, and NaN where no ordinary one holds."""
        if self.posterior:
            draws = {key: np.asarray(own) for key, own in self.posterior.items()}
            return as_map({key: (x - x[0]).std(0, ddof=1) for key, x in draws.items()}, self._grid)
        found = self._estimates
        errors = np.where(found.free.T, found.stderr(lambda theta: found.parameters(theta).T), 0)
        return {
            key: self._map(error)
            for key, error in zip(found.keys, errors, strict=True)
            if key in self.params
        }

    @in_float64
    def interval(
        self, quantity: str, level: float = 0.95, method: IntervalMethod | None = None
    ) -> Interval:
        """An interval for one parameter.

        Parameters
        ----------
        quantity : str
            A key of `params`, such as "xi".
        level : float
            The confidence level.
        method : {"profile", "delta", "simulation", "posterior"}, optional
            After maximum likelihood, the default is "profile" for xi, and the others have "delta"
            alone. It is "simulation" after L-moments or moments, and "posterior" after NUTS.

        Returns
        -------
        Interval
            With `estimate`, `stderr`, `low` and `high`, each a float or an array [series].
        """
        key, found = as_choice(quantity, "the quantity", list(self.params)), self._estimates
        chosen, level = self._method(method, key == "xi"), as_confidence(level)
        low, high = found.parameter_bounds(found.keys.index(key), chosen, level)
        ends = {"low": self._map(low), "high": self._map(high)}
        return Interval(
            estimate=self.params[key], stderr=self.stderr[key], **ends, level=level, name=key
        )

    def _method(self, method: str | None, profile: bool = True) -> str:
        """Check the user's method for an interval, or choose the best that this fit allows."""
        allowed = _METHODS.get(self.method, ["simulation", "delta"])
        allowed = [name for name in allowed if profile or name != "profile"]
        what = f'after a fit by "{self.method}", the interval\'s method'
        return as_choice(method or allowed[0], what, allowed)

    def _level(self, y: Floats, covariates: Any, shortfall: bool = False) -> Any:
        """The level at the reduced variate y, in the data's own units and sign."""
        found = self._estimates
        level = found.level(found.theta, y + 0 * found.unit, found.shift(covariates), shortfall)
        return self._own(self._sign * level)

    def _interval(
        self, y_error: Any, level: float, method: str | None, covariates: Any
    ) -> tuple[Any, Floats, str, float]:
        """Check an interval's options, and put them in the order that `Estimates` takes."""
        method = self._method(method)
        if method == "profile" and not self._clustered:
            y_error = 0.0  # the usual profile, which takes the rate as known
        return y_error, self._estimates.shift(covariates), method, as_confidence(level)

    @property
    def _clustered(self) -> bool:
        """Whether the estimates rest on values that come in clusters."""
        return False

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
        found, options = self._estimates, self._interval(y_error, level, method, covariates)
        ends = found.level_bounds(y + 0 * found.unit, *options, shortfall)
        return Bounds(*map(self._own, self._sign * ends[:: self._sign]))

    @in_float64
    def _variate_bounds(
        self, x: Any, y_error: Any, level: float, method: str | None, covariates: Any
    ) -> Floats:
        x = self._sign * self._argument(x, "x")
        return self._estimates.variate_bounds(
            x, *self._interval(y_error, level, method, covariates)
        )

    def _reduced(self, x: Any, covariates: Any) -> Floats:
        """The reduced variate of x, as [..., series]; infinite beyond the support."""
        found = self._estimates
        loc, log_scale, xi = found.moved(found.theta, found.shift(covariates))[:, :3].T
        standard = (self._sign * self._argument(x, "x") - found.centre) / found.unit
        z = (standard - loc) / np.exp(log_scale)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(xi == 0, z, np.log1p(np.maximum(xi * z, -1)) / xi)

    def to_arviz(self) -> InferenceData | DataTree:
        """The posterior for ArviZ, after a fit by NUTS. It needs the extra `jtail[arviz]`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The draws by chain, and which of them diverged. The type depends on ArviZ's version.
        """
        if not self.posterior:
            raise ValueError('only a fit by method="nuts" has a posterior')
        draws = {key: flat(own, self._grid) for key, own in self.posterior.items()}
        return to_arviz(draws, flat(self.diverging, self._grid))

    def plot(self, series: int | str = 0, per_year: float | None = None) -> Figure:
        """Check the fit by its probabilities, quantiles, density and return levels.

        Parameters
        ----------
        series : int or str
            The position or name of the series to draw.
        per_year : float, optional
            For a GPD, the rows in a year; see `jtail.plot.return_level`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.extreme_fit(self, series, per_year)

    def _table(self, shown: int) -> tuple[list[str], list[list[Any]]]:
        """The header and the rows of the estimates of the first `shown` series."""
        columns = {"estimate": self.params, "stderr": self.stderr}
        columns |= {"r_hat": self.r_hat, "ess": self.ess} if self.r_hat and self.ess else {}
        return ["series", "parameter", *columns], series_table(self.names[:shown], columns)

    def to_frame(self) -> pd.DataFrame:
        """The estimates and their standard errors, and after NUTS `r_hat` and `ess`.

        Returns
        -------
        pandas.DataFrame
            One row for each series and parameter.
        """
        import pandas as pd

        header, rows = self._table(len(self.names))
        return pd.DataFrame(rows, columns=header).set_index(header[:2])

    def _text(self) -> str:
        state = "converged" if self._fitted(self.converged).all() else "DID NOT CONVERGE"
        state += f", {counted(np.sum(self.divergences), 'divergence')}" if self.posterior else ""
        header, rows = self._table(_SHOWN)
        if len(self.names) == 1:
            head = (
                f"{self.description}: {self.method}, {state}; log-likelihood"
                f" {self._fitted(self.loglik).sum():,.3f}"
            )
            return paragraphs(head, text_table(header[1:], (row[1:] for row in rows)))
        rest = len(self.names) - _SHOWN
        more = f"and {rest:,} more series: see to_frame()" * (rest > 0)
        head = f"{self.description}: {self.method}, {state}"
        return paragraphs(head, text_table(header, rows), more)
