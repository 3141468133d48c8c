"""The result of a fit above two thresholds."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jtail._arguments import as_choice, as_confidence
from jtail._arrays import take
from jtail._batches import in_float64
from jtail._parameters import Correlation, Form
from jtail._result import Estimated, counted, listed, paragraphs, series_table, text_table
from jtail._types import BySeries, Flags, Floats, Ints
from jtail.extremes import _censored
from jtail.extremes._censored import RATES, THRESHOLDS
from jtail.extremes._joint_estimates import JointEstimates
from jtail.extremes._maps import Grid, as_map
from jtail.extremes._results import spread
from jtail.extremes._sites import Sites
from jtail.inference._diagnostics import Diverging, diagnose, to_arviz
from jtail.inference._intervals import Interval
from jtail.inference._templates import name_of
from jtail.joint import Joint

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData
    from matplotlib.figure import Figure
    from xarray import DataArray, DataTree

# The fields that have an entry for each site.
_BY_SITE = (
    *("params", "loglik", "converged", "thresholds", "exceedances", "joint_exceedances"),
    *("n_events", "years", "per_year", "posterior", "r_hat", "ess"),
)
_SHOWN = 4  # the sites that a summary lists


class JointGpdFit(Estimated, Diverging):
    """GPD margins and a copula, fitted to a pair above thresholds by `fit_joint_gpd`.

    With many sites, every number has an axis for them; for a grid from xarray, it is a map. A site
    that could not be fitted has NaN.

    Attributes
    ----------
    model : Joint
        The law of one event, with `CensoredGPD` margins. For a lower tail it describes -x, while
        the levels that this fit takes are in the data's own sign.
    params : dict
        The parameters by key, such as "wave.scale", "wave.xi" and "copula.theta".
    loglik : float
        The censored log-likelihood at `params`.
    converged : bool
        Whether the search ended at a maximum, or the chains of NUTS mixed.
    method : str
        "mle" or "nuts". After "nuts", `params` are posterior medians.
    names, tail : tuple of str
        For each of the two series: its name, and "upper" or "lower".
    thresholds, exceedances : dict
        By the series' name: its threshold, and the events that pass it.
    joint_exceedances : int
        The events that pass both.
    n_events : float
        The events, with those that pass neither. Without a run, these are the rows; with one, it is
        an estimate.
    years, per_year : float or None
        The time observed, and the events in a year, if these are known.
    sites : tuple of str or None
        The labels of the sites, if there are many.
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
    >>> fit = extremes.fit_joint_gpd(extremes.demo_gauges(), [250.05, 0.5005], run="72h")
    >>> fit.events().shape
    (289, 2)
    >>> found = fit.interval("copula.theta")
    >>> print(f"{found.low:.1f} to {found.high:.1f}")
    1.3 to 1.7
    """

    model: Joint
    params: dict[str, float | Floats | DataArray]
    converged: bool | Flags | DataArray
    method: str
    tail: tuple[str, ...]
    sites: tuple[str, ...] | None
    thresholds: dict[str, float | Floats | DataArray]
    exceedances: dict[str, int | Ints | DataArray]
    joint_exceedances: int | Ints | DataArray
    n_events: float | Floats | DataArray
    years: float | Floats | DataArray | None
    per_year: float | Floats | DataArray | None
    posterior: dict[str, Floats | DataArray] | None = None
    r_hat: dict[str, float | Floats | DataArray] | None = None
    ess: dict[str, float | Floats | DataArray] | None = None
    diverging: Flags | None = None
    _estimates: JointEstimates
    _usable: Any  # which sites were fitted
    _dated: bool
    _grid: Grid | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _BY_SITE:  # a file holds them as plain arrays
            object.__setattr__(self, name, as_map(getattr(self, name), self._grid))

    @classmethod
    def _of(
        cls,
        found: JointEstimates,
        sites: Sites,
        usable: Any,
        method: str,
        dated: bool,
        diverging: Any,
        notes: list[str],
    ) -> Self:
        """Build the result from the estimates.

        The methods that shape arrays for the user need only a few fields, so a draft that has just
        those shapes the others.
        """
        blank = dict.fromkeys((field.name for field in dataclasses.fields(cls)), None)
        fields: dict[str, Any] = blank | {
            "names": sites.names,
            "sites": sites.labels,
            "method": method,
            "tail": tuple("upper" if sign > 0 else "lower" for sign in sites.signs),
            "_estimates": found,
            "_usable": usable,
            "_dated": dated,
            "_grid": sites.grid,
        }
        fit, counts, converged = cls(**fields), found.exceedances.T, found.converged
        if found.draws is not None:
            kept = fit._by_key(found.draws.reshape(*diverging.shape, -1), lambda own: own, False)
            r_hat, ess, mixed, faults = diagnose(kept, diverging)
            converged, notes = converged & mixed, notes + faults
            fields |= {
                "posterior": fit._by_key(found.draws),
                "r_hat": {key: fit._map(own) for key, own in r_hat.items()},
                "ess": {key: fit._map(own) for key, own in ess.items()},
                "diverging": fit._own(diverging),
            }
        limits = found.numbers[:, THRESHOLDS].T * sites.signs[:, None]
        timed = not np.isnan(found.years).all()
        fields |= {
            "model": fit._named.build(np.moveaxis(fit._own(found.numbers.T), 0, -1)),
            "params": fit._by_key(found.numbers),
            "loglik": fit._map(found.loglik),
            "converged": fit._map(converged),
            "thresholds": dict(zip(sites.names, map(fit._map, limits), strict=True)),
            "exceedances": dict(zip(sites.names, map(fit._map, counts[:2]), strict=True)),
            "joint_exceedances": fit._map(counts[2]),
            "n_events": fit._map(found.counts),
            "years": fit._map(found.years) if timed else None,
            "per_year": fit._map(found.counts / found.years) if timed else None,
            "description": _description(found, sites),
            "notes": tuple(notes),
        }
        return cls(**fields)

    @property
    def _named(self) -> Form:
        return Form(_censored.template_of(self._estimates.copula, self.names))

    @property
    def _signs(self) -> Floats:
        return np.where(np.equal(self.tail, "upper"), 1.0, -1.0)

    @property
    def _shape(self) -> tuple[int, ...]:
        """The shape of the sites' axes; () for a single site."""
        return tuple(self._grid["shape"]) if self._grid else (len(self._usable),) * bool(self.sites)

    def _own(self, values: Any) -> Any:
        """From [..., fitted site] to the sites' own shape, with NaN or False for the others."""
        values = spread(values, self._usable).reshape(values.shape[:-1] + self._shape)
        return values if values.ndim else values.item()

    def _map(self, values: Any) -> Any:
        return as_map(self._own(values), self._grid)

    def _by_key(self, numbers: Floats, shaped: Any = None, matrix: Any = 1.0) -> dict[str, Any]:
        """Split numbers[..., fitted site, number] by key, without the thresholds and their rates.

        Each entry passes through `shaped`, by default `_map`. A correlation becomes a matrix with
        `matrix` on its diagonal, unless that is False or the sites are a grid.
        """
        found, hidden = {}, np.arange(numbers.shape[-1])[THRESHOLDS + RATES]
        for k, (key, kind) in enumerate(self._named.kinds.items()):
            if k not in hidden:
                found[key] = (shaped or self._map)(numbers[..., k])
            if isinstance(kind, Correlation) and matrix is not False and not self._grid:
                found[key] = kind.value(np.asarray(found[key])[..., None], matrix)
        return found

    def _sizes(self) -> tuple[Any, Any]:
        return int(self._estimates.free.sum()), self.n_events

    @cached_property
    def _errors(self) -> Floats:
        found = self._estimates
        if found.draws is not None:
            return (found.draws - found.draws[0]).std(0, ddof=1)
        errors = np.sqrt(np.linalg.diagonal(found.covariance(found.free)))
        return np.where(found.at_limit, np.nan, np.where(found.free, errors, 0))

    @cached_property
    def stderr(self) -> dict[str, float | Floats | DataArray]:
        """Standard errors, shaped as `params`: 0 if fixed, and NaN where no ordinary one holds."""
        return self._by_key(self._errors, matrix=0.0)

    @in_float64
    def interval(self, quantity: str, level: float = 0.95) -> Interval:
        """An interval for one parameter: from its standard error, or from the posterior.

        Parameters
        ----------
        quantity : str
            A key of `params`.
        level : float
            The confidence level.

        Returns
        -------
        Interval
            With `estimate`, `stderr`, `low` and `high`, each a float or an array [site].
        """
        key, level = as_choice(quantity, "the quantity", list(self.params)), as_confidence(level)
        found, k = self._estimates, list(self._named.kinds).index(key)
        value, error = found.numbers[:, k], self._errors[:, k]
        stretch = self._named.kinds[key].stretch
        tails = np.array([(1 - level) / 2, (1 + level) / 2])
        if found.draws is None:
            reach = special.ndtri(tails)[:, None] * error * stretch.slope(value)
            ends = stretch.backward(stretch.forward(value) + reach)
        else:
            ends = np.quantile(found.draws[..., k], tails, 0)
        estimate, stderr, low, high = map(self._map, (value, error, *ends))
        return Interval(estimate=estimate, stderr=stderr, low=low, high=high, level=level, name=key)

    def sf(self, levels: BySeries) -> float | Floats | DataArray:
        """The chance that one event passes both levels.

        Parameters
        ----------
        levels : array [..., 2], or a dict or frame by column
            At or beyond the thresholds. With many sites, the other axes broadcast with theirs.

        Returns
        -------
        float or array
        """
        from jtail.extremes._periods import chance_under  # it needs this class

        return chance_under(self, levels, "and")

    def _site(self, site: Any) -> int:
        """The place of a user's site among those that were fitted."""
        labels = self.sites or ("0",)
        if (
            isinstance(site, int | np.integer)
            and str(site) not in labels
            and 0 <= site < len(labels)
        ):
            site = labels[site]
        if site is None and len(labels) == 1:
            site = labels[0]
        if str(site) not in labels:
            raise ValueError(f"site must be one of {listed(labels)}; got {site!r}")
        if not self._usable[place := labels.index(str(site))]:
            raise ValueError(f"the site {site!r} could not be fitted")
        return int(self._usable[:place].sum())

    def events(self, site: str | int | None = None) -> pd.DataFrame:
        """The events that pass a threshold, by the date or row at which each begins.

        Parameters
        ----------
        site : str or int, optional
            The site's label or position, if there are many.

        Returns
        -------
        pandas.DataFrame
            A row for each event and a column for each series, in the data's own units and sign.
        """
        import pandas as pd

        values, when = take((self._estimates.values, self._estimates.when), self._site(site))
        values, when = values[~np.isnan(when)] * self._signs, when[~np.isnan(when)]
        index = (1e3 * when).round().astype("datetime64[ms]") if self._dated else when.astype(int)
        return pd.DataFrame(
            values, pd.Index(index, name="date" if self._dated else "row"), self.names
        )

    def plot(
        self,
        periods: ArrayLike = (10, 100),
        kind: Literal["and", "or", "kendall"] = "and",
        per_year: float | None = None,
        site: str | int | None = None,
    ) -> Figure:
        """The events, with isolines of the return period and the likeliest design event on each.

        Parameters
        ----------
        periods, kind, per_year
            As in `extremes.isolines`.
        site : str or int, optional
            The site's label or position, if there are many.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail.extremes._isolines import isolines

        return isolines(self, periods, kind, per_year).plot(site)

    def to_arviz(self) -> InferenceData | DataTree:
        """The posterior for ArviZ, after a fit by NUTS. It needs the extra `jtail[arviz]`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The draws by chain, and which of them diverged. The type depends on ArviZ's version.
        """
        if self._estimates.draws is None:
            raise ValueError('only a fit by method="nuts" has a posterior')
        return to_arviz(self._by_key(self._estimates.draws, self._own, False), self.diverging)

    def _table(self, shown: int) -> tuple[list[str], list[list[Any]]]:
        """The header and the rows of the estimates at the first `shown` sites."""

        def listing(numbers: Floats) -> dict[str, Any]:
            return self._by_key(numbers, lambda own: np.ravel(self._own(own)), False)

        columns = {"estimate": listing(self._estimates.numbers), "stderr": listing(self._errors)}
        columns |= {"r_hat": self.r_hat, "ess": self.ess} if self.r_hat and self.ess else {}
        rows = series_table((self.sites or ("",))[:shown], columns)
        first = int(not self.sites)
        return ["site", "parameter", *columns][first:], [row[first:] for row in rows]

    def to_frame(self) -> pd.DataFrame:
        """The estimates and their standard errors, and after NUTS `r_hat` and `ess`.

        Returns
        -------
        pandas.DataFrame
            One row for each site and parameter.
        """
        import pandas as pd

        header, rows = self._table(len(self._usable))
        return pd.DataFrame(rows, columns=header).set_index(header[: 1 + bool(self.sites)])

    def _text(self) -> str:
        sound = np.ravel(self.converged)[self._usable].all()
        state = f"{self.method}, {'converged' if sound else 'DID NOT CONVERGE'}"
        state += f", {counted(np.sum(self.divergences), 'divergence')}" if self.posterior else ""
        state += "" if self.sites else f"; log-likelihood {self.loglik:,.3f}"
        rest = len(self._usable) - _SHOWN
        more = f"and {counted(rest, 'more site')}: see to_frame()" * (rest > 0)
        return paragraphs(f"{self.description}\n{state}", text_table(*self._table(_SHOWN)), more)


def _description(found: JointEstimates, sites: Sites) -> str:
    head = f"GPD margins and the {name_of(found.copula)} copula"
    if sites.labels:
        return f"{head} for {listed(sites.names)}, at {counted(len(sites.labels), 'site')}"
    counts, limits = found.exceedances[0], found.numbers[0, THRESHOLDS] * sites.signs
    parts = [
        f"{count:,} with {name} {'above' if sign > 0 else 'below'} {limit + 0:.6g}"
        for count, name, sign, limit in zip(
            counts[:2], sites.names, sites.signs, limits, strict=True
        )
    ]
    span = "" if np.isnan(found.years[0]) else f" in {found.years[0]:,.1f} years"
    events = (
        f"{found.counts[0]:,.0f} events"
        if found.least_rates is None
        else f"{found.listed[0]:,} storms"
    )
    return f"{head}, on {events}{span}:\n{', '.join(parts)}, and {counts[2]:,} with both"
