"""The results of fitting a model of volatility."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_count, as_floats, as_seed
from jtail._arrays import take
from jtail._batches import in_float64, to_host
from jtail._frames import as_table
from jtail._names import unnamed
from jtail._parameters import Form
from jtail._ranges import Range
from jtail._result import Estimated, paragraphs, series_table, some_of, text_table
from jtail._types import Data, Flags, Floats
from jtail.inference._covariance import covariance
from jtail.inference._filter_stage import Filtering
from jtail.inference._options import Options
from jtail.inference._problem import Problem
from jtail.inference._search import at_limits
from jtail.inference._templates import free_count, free_keys
from jtail.volatility import EGARCH, EWMA, GARCH, EllipticalGARCH, Filtered
from jtail.volatility._dynamics import Dynamics, nonstationary_note

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class VolatilityFit(Estimated):
    """What `GarchFit` and `EllipticalGarchFit` share; their docstrings describe the fields."""

    model: GARCH | EGARCH | EWMA | EllipticalGARCH
    stationary: bool | Flags
    variance: Floats
    residuals: Floats | pd.Series | pd.DataFrame
    next_variance: float | Floats
    n_params: int

    def _sizes(self) -> tuple[Any, Any]:
        return self.n_params, len(self.variance)

    @in_float64
    def filter(self, x: Data) -> Filtered:
        """Carry on over new rows that follow the fitted ones, with the parameters held.

        Parameters
        ----------
        x : series or table [row, series]
            The new returns only, oldest first. Named columns are matched by their names, but dates
            are not compared with those of the fit.

        Returns
        -------
        volatility.Filtered
            The variances and residuals of these rows, and the variance of the next.
        """
        table = as_table(x, "the new returns")
        named = list(table.names) != unnamed(len(table.names))
        several = len(self.names) > 1
        if sorted(table.names) == sorted(self.names):
            order = list(map(table.names.index, self.names))
            table = table._replace(values=table.values[:, order], names=self.names)
        if len(table.names) != len(self.names) or (named and several and table.names != self.names):
            raise ValueError(
                f"the new returns need the columns {', '.join(self.names)}; got"
                f" {', '.join(table.names)}"
            )
        values = table.values if np.ndim(self.next_variance) or several else table.values[:, 0]
        return to_host(self.model.filter(values, self.next_variance))

    @in_float64
    def simulate(self, steps: int, paths: int = 1, seed: int = 0) -> Floats:
        """Paths of returns over the days after the data.

        Parameters
        ----------
        steps : int
            The days in each path.
        paths : int
            How many paths to draw.
        seed : int
            The same seed gives the same paths.

        Returns
        -------
        array [day, path] or [day, path, series]
            The series of a `GarchFit` are drawn independently; `jtail.fit` joins them by a copula.
        """
        key, shape = jax.random.key(as_seed(seed)), (as_count(paths, "paths"),)
        return np.asarray(
            self.model.simulate(key, self.next_variance, as_count(steps, "steps"), shape)
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """The volatility of each row.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.volatility(self, ax)

    def _headline(self) -> str:
        state = "converged" if np.all(self.converged) else "DID NOT CONVERGE"
        return (
            f"{self.description} on {len(self.variance):,} rows, {state}; log-likelihood"
            f" {np.sum(self.loglik):,.3f}"
        )


class GarchFit(VolatilityFit):
    """A model of volatility for each series, from `fit_garch`.

    For several series, or an array with an axis of columns, each parameter, flag and variance and
    `loglik` gain a last axis for the series.

    Attributes
    ----------
    model : volatility.GARCH, EGARCH or EWMA
        The fitted model.
    params : dict
        The parameters by name, such as "alpha" and "df".
    loglik : float
        The log-likelihood.
    converged : bool
        Whether the search ended at a maximum.
    stationary : bool
        Whether shocks die away. They never do under EWMA.
    variance : array [row]
        Each row's variance given the rows before it, in the square of the data's unit.
    residuals : array, Series or DataFrame [row]
        Each return less the mean, over the root of that variance, in the form of the data.
    next_variance : float
        The variance of the row after the last.
    n_params : int
        How many numbers were estimated for each series.
    names : tuple of str
        The names of the series.
    description : str
        What was fitted, in words.
    notes : tuple of str
        The warnings that the fit gave.
    """

    model: GARCH | EGARCH | EWMA
    _problem: Problem

    @cached_property
    @in_float64
    def _errors(self) -> Floats:
        """Standard errors [series, number], made apart so that one failure spoils no other."""
        problem, form, count = self._problem, Form(self.model), len(self.names)
        numbers = form.numbers(self.model, (count,))
        free = form.marks(free_keys(problem.options.filter))
        standard = form.build(numbers)._standardised(problem.x.mean(1), problem.x.std(1))
        known = free & ~at_limits(form, form.numbers(standard, (count,)))
        known &= np.reshape(self.converged, (-1, 1))
        errors = [
            covariance(
                problem._replace(x=problem.x[[j]]), None, form.build(numbers[[j]]), known[j]
            ).errors()
            for j in range(count)
        ]
        return np.where(free, errors, 0)

    @cached_property
    def stderr(self) -> dict[str, float | Floats]:
        """Bollerslev and Wooldridge's sandwich errors, which hold under any innovations.

        They have the keys and shapes of `params`. One on a boundary has NaN, and a fixed one 0.
        """
        errors = Form(self.model).build(self._errors.reshape(*np.shape(self.loglik), -1))
        return {key: getattr(errors, key)[()] for key in self.params}

    @in_float64
    def forecast(self, horizon: int = 1) -> Floats:
        """The expected variance of each of the days after the data.

        Parameters
        ----------
        horizon : int
            The number of days.

        Returns
        -------
        array [day] or [day, series]
            Each day's own variance, not that of the sum. The first is `next_variance`.
        """
        return np.asarray(self.model.forecast(self.next_variance, as_count(horizon, "horizon")))

    @in_float64
    def quantile(self, p: ArrayLike) -> float | Floats:
        """Quantiles of the next day's return.

        Parameters
        ----------
        p : float or array
            Probabilities, strictly between 0 and 1.

        Returns
        -------
        float or array
            Returns, so a loss is negative. They have the shape of `p`, and then any axis of series.
        """
        p = as_floats(p, "p")
        Range(0, 1).check(p, "p")
        return np.asarray(
            self.model.conditional(self.next_variance).icdf(p[..., *[None] * np.ndim(self.loglik)])
        )[()]

    def _rows(self) -> list[list[Any]]:
        return series_table(self.names, {"estimate": self.params, "stderr": self.stderr})

    def to_frame(self) -> pd.DataFrame:
        """One row for each series and parameter, with its estimate and standard error.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        return pd.DataFrame(
            self._rows(), columns=["series", "parameter", "estimate", "stderr"]
        ).set_index(["series", "parameter"])

    def _text(self) -> str:
        return paragraphs(
            self._headline(),
            text_table(["series", "parameter", "estimate", "stderr"], self._rows()),
        )


def filter_notes(converged: Any, integrated: Any, whose: Callable[[Any], str]) -> list[str]:
    """The warnings on failed and on integrated fits. whose(flags) names the marked series."""
    failed, endless, notes = ~converged, converged & integrated, []
    if failed.any():
        notes.append(
            f"the GARCH fit of {whose(failed)} did not converge; look for long runs of equal values"
        )
    if endless.any():
        notes.append(nonstationary_note(1, f"the GARCH model of {whose(endless)}"))
    return notes


def garch_fit(
    template: Dynamics, found: Filtering, x: Floats, names: tuple[str, ...], single: bool = False
) -> GarchFit:
    """The filter stage's result on x[series, row]. A `single` series has no axis of its own."""
    notes = filter_notes(found.converged, found.model._integrated, partial(some_of, names))
    rows = x.shape[1]
    own = take(found, 0) if single else found
    model, _, variance, _, loglik, converged = own
    return GarchFit(
        model=model,
        params={name: getattr(model, name) for name in template._shown()},
        loglik=loglik * rows,
        converged=converged,
        stationary=~model._integrated & (not model._endless),
        variance=variance.T,
        residuals=found.residuals.T,
        next_variance=model._moments(own.state)[1],
        n_params=free_count(template),
        names=names,
        description=template._describe(),
        notes=tuple(notes),
        _problem=Problem(None, "mle", x, np.full(rows, 1 / rows), rows, Options(template)),
    )
