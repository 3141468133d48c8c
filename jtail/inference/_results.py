"""The result of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._arguments import as_confidence, as_draws, as_floats, as_seed
from jtail._batches import in_float64
from jtail._parameters import (
    Correlation,
    Form,
    Parameter,
    entries,
    kinds_of,
    loadings_of,
    parameters_of,
    parts_of,
)
from jtail._result import Estimated, paragraphs, show, text_table, warn
from jtail._types import Data, Floats
from jtail.copulas import Vine
from jtail.copulas._vines._table import vine_text
from jtail.inference._bootstrap import Bootstrap, bootstrap
from jtail.inference._covariance import Covariance, by_key, covariance
from jtail.inference._intervals import (
    Interval,
    Point,
    Quantity,
    as_quantity,
    delta_error,
    delta_value,
    normal_interval,
)
from jtail.inference._new_rows import rows_after
from jtail.inference._problem import Problem
from jtail.inference._rank_bias import at_median_ranks
from jtail.inference._return_levels import (
    check_per_year,
    level_of,
    levels_of,
    logits_of_periods,
    profile_interval,
)
from jtail.inference._templates import free_keys, split_model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_SHOWN = 12  # variables whose correlations a summary prints
_MOST_WITH_ERRORS = 60  # series in a factor model; above that, its copula has no standard errors


class Fit(Estimated):
    """A fitted model, with how well it fits and how far the estimate can be trusted.

    Attributes
    ----------
    model : Joint, copula or margin
        The fitted law.
    params : dict
        The parameters by key, such as "copula.corr" or "USD.scale". A margin alone has bare names.
    loglik : float
        The log-likelihood of the whole model; NaN if it has no density. It is the pairwise one
        where `description` says so.
    copula_loglik : float
        The copula's part of it, which is on the ranks if the method uses them; 0 with no copula.
    converged : bool
        Whether every stage ended at a maximum.
    at_boundary : tuple of str
        The keys of parameters that ended on a limit of their range.
    unidentified : tuple of str
        The keys of those that the data cannot tell from a limit, such as an infinite df.
    fixed : tuple of str
        The keys of those that were held.
    n_params : int
        How many numbers were estimated.
    n_rows : int
        The rows that were fitted, without any of weight 0.
    method : str
        How the parameters were estimated.
    factors : int or None
        The number of factors behind the correlation matrix, if it was built from any.
    ranking : dict or None
        With "best" margins: by column, the AIC of each family, lowest first; NaN where a fit
        failed.
    names : tuple of str
        The names of the series.
    description : str
        What was fitted, in words.
    notes : tuple of str
        The warnings that the fit gave.
    """

    copula_loglik: float
    at_boundary: tuple[str, ...]
    unidentified: tuple[str, ...]
    fixed: tuple[str, ...]
    n_params: int
    n_rows: int
    method: str
    factors: int | None = None
    ranking: dict[str, dict[str, float]] | None = None
    _problem: Problem

    def _sizes(self) -> tuple[Any, Any]:
        return self.n_params, self._problem.rows

    @property
    def _point(self) -> Point:
        return Point(self.model, None, self._problem.x)

    @cached_property
    def _kinds(self) -> dict[str, Parameter]:
        return kinds_of(self.model)

    def _known(self) -> Any:
        """Which of the model's numbers have standard errors, as flags [number]."""
        # The likelihood is smooth in 1 / df, so a large df still has an error, and a large one.
        flat = [key for key in self.unidentified if not self._kinds[key].fades_at_limit]
        lacking = Form(self.model).marks([*self.fixed, *self.at_boundary, *flat])
        if self.factors and len(self.names) > _MOST_WITH_ERRORS:
            lacking[: Form(split_model(self.model)[0]).size] = True
        return ~lacking & self.converged

    @cached_property
    def loadings(self) -> Floats | None:
        """With `factors`, the principal axes [series, factor], largest first; otherwise None."""
        matrices = [key for key, kind in self._kinds.items() if isinstance(kind, Correlation)]
        return loadings_of(self.params[matrices[0]], self.factors, 500) if self.factors else None

    def update(self, new_returns: Data) -> Self:
        """Carry the model on over later rows, without fitting it again.

        Parameters
        ----------
        new_returns : table [row, series]
            The returns that follow those seen so far. Columns are matched by name. Rows that are
            dated no later than the last one seen are skipped, so the whole history will do.

        Returns
        -------
        Fit
            It has the same parameters, and its `model` is the law of the row after these. With no
            `volatility` and no `correlation`, nothing moves.
        """
        rows_after(new_returns, self.names, None)
        return self

    @cached_property
    @in_float64
    def _covariance(self) -> Covariance:
        found = covariance(self._problem, *self._point[:2], self._known())
        if np.isnan(found.matrix).any():
            warn(["the likelihood is flat in some direction, so there are no standard errors"])
        elif self.method != "tau":
            warn(note for _, part in parts_of(self.model) for note in part._cautions())
        return found

    @cached_property
    def _less_biased(self) -> Any:
        """The copula fitted again at median ranks, or None where ranking brings little bias."""
        return at_median_ranks(self._problem) if self.converged else None

    @cached_property
    def stderr(self) -> dict[str, float | Floats]:
        """Standard errors for the method, with the keys and shapes of `params`; made on first use.

        A fixed parameter has 0. One on a boundary has NaN, as have all if the fit did not converge.
        """
        return self._errors()

    def _errors(self) -> dict[str, float | Floats]:
        return by_key(Form(self.model), self._covariance.errors(), self.fixed)

    @in_float64
    def interval(
        self, quantity: str | Callable[[Distribution], ArrayLike] | Quantity, level: float = 0.95
    ) -> Interval:
        """A confidence interval, by the delta method.

        On ranks of four variables or more, it is widened on one side, for the bias that ranking
        brings.

        Parameters
        ----------
        quantity : str or callable
            A parameter's key; for a model with a copula, "kendall_tau", "spearman_rho",
            "lower_tail" or "upper_tail"; or a JAX function of the model.
        level : float
            The confidence level.

        Returns
        -------
        Interval
            Its numbers have the quantity's shape.
        """
        quantity, level = as_quantity(quantity, self.model, self._kinds), as_confidence(level)
        other = self._less_biased
        if quantity.function is None:
            value, error = self.params[quantity.name], self.stderr[quantity.name]
            centre = parameters_of(other).get(quantity.name, value) if other else value
        else:
            free = free_keys(self._problem.template)
            value, error = delta_error(quantity, self._point, self._covariance, free)
            centre = delta_value(quantity, self._point, other) if other else value
        return normal_interval(quantity, value, error, level, centre)

    @in_float64
    def bootstrap(self, draws: int = 500, seed: int = 0) -> Bootstrap:
        """Refit by the same method on rows drawn with replacement.

        This takes the rows to be independent. A vine keeps its structure and families.

        Parameters
        ----------
        draws : int
            The number of resamples, at least 2.
        seed : int
            The same seed gives the same resamples.

        Returns
        -------
        Bootstrap
        """
        return bootstrap(self._problem, self._point, self.names, as_draws(draws, 2), as_seed(seed))

    def _margin(self) -> Any:
        copula, margins = split_model(self.model)
        if copula:
            raise ValueError("return levels belong to one series; fit it with jtail.fit_margin")
        return margins[0]

    @in_float64
    def return_level(self, period: ArrayLike, per_year: float = 1) -> float | Floats:
        """For a fit of one margin: the level that is exceeded once in `period` years on average.

        Parameters
        ----------
        period : float or array
            In years.
        per_year : float
            The rows in a year: 1 for annual maxima.

        Returns
        -------
        float or array
            In the shape of `period`.
        """
        logits = logits_of_periods(period, per_year)
        return levels_of(self._margin(), logits.ravel())[0].reshape(logits.shape)[()]

    @in_float64
    def return_period(self, x: ArrayLike, per_year: float = 1) -> float | Floats:
        """The inverse of `return_level`.

        Parameters
        ----------
        x : float or array
            Levels.
        per_year : float
            The rows in a year.

        Returns
        -------
        float or array
            Years, in the shape of `x`.
        """
        check_per_year(per_year)
        with np.errstate(over="ignore"):
            return np.exp(-np.asarray(self._margin().log_sf(as_floats(x, "x"))))[()] / per_year

    @in_float64
    def return_level_interval(
        self, period: ArrayLike, level: float = 0.95, per_year: float = 1
    ) -> Interval:
        """How uncertain `return_level` is: by profile likelihood, or by the fit's own draws.

        Parameters
        ----------
        period : float or array
            In years.
        level : float
            The confidence level.
        per_year : float
            The rows in a year. They are taken as independent: for daily flows, which come in
            runs, use `extremes.fit_gpd` with `run`.

        Returns
        -------
        Interval
            Each of its fields has the shape of `period`. An end that the data do not set is
            infinite.
        """
        self._margin()
        quantity = Quantity("return level", level_of, arrays=(logits_of_periods(period, per_year),))
        return self._level_interval(quantity, as_confidence(level))

    def _level_interval(self, quantity: Quantity, level: float) -> Interval:
        covariance = self._covariance if self.converged else None
        return profile_interval(self._problem, self.model, covariance, quantity, level)

    def _status(self, key: str) -> str:
        marks = {
            "fixed": self.fixed,
            "at boundary": self.at_boundary,
            "unidentified": self.unidentified,
        }
        return next((mark for mark, keys in marks.items() if key in keys), "")

    def _columns(self, errors: bool) -> dict[str, dict[str, Any]]:
        return {"estimate": self.params} | ({"stderr": self.stderr} if errors else {})

    def _rows(self, keys: Any, columns: dict[str, dict[str, Any]]) -> list[list[Any]]:
        rows = []
        for key in keys:
            cells = [dict(entries({key: column[key]}, self.names)) for column in columns.values()]
            rows += [
                [label, *(cell[label] for cell in cells), self._status(key)] for label in cells[0]
            ]
        return rows

    def to_frame(self) -> pd.DataFrame:
        """One row for each number in the model, with its estimate, standard error and status.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        columns = self._columns(errors=True)
        frame = pd.DataFrame(
            self._rows(self.params, columns), columns=["parameter", *columns, "status"]
        )
        return frame.set_index("parameter")

    def plot(self) -> Figure:
        """How well each margin fits; see `jtail.plot.fit`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.fit(self)

    def summary(self, errors: bool = True) -> str:
        """The fit as text, with any warnings that it gave.

        Parameters
        ----------
        errors : bool
            Whether to show standard errors. They take time on first use, so `repr` shows them only
            once they are known.

        Returns
        -------
        str
        """
        return paragraphs(self._text(errors), notes=self.notes)

    def __repr__(self) -> str:
        return self.summary(errors="stderr" in vars(self))

    def _headline(self) -> str:
        state = "converged" if self.converged else "DID NOT CONVERGE"
        scores = f"log-likelihood {self.loglik:,.3f}, AIC {self.aic:,.3f}, BIC {self.bic:,.3f}"
        scores = "pairwise " * self._problem.by_pairs + scores
        head = f"{show(self.description)}: {self.method} on {self.n_rows:,} rows, {state}"
        return head if math.isnan(self.loglik) else f"{head}\n{scores}"

    def _text(self, errors: bool = True) -> str:
        columns = self._columns(errors)
        large = [key for key, value in self.params.items() if np.size(value) > 9]
        vine = split_model(self.model)[0]
        in_edges = list(kinds_of(vine)) if isinstance(vine, Vine) and self.method != "nuts" else []
        rows = self._rows([key for key in self.params if key not in {*large, *in_edges}], columns)
        tables = [text_table(["parameter", *columns, ""], rows)] if rows else []
        if isinstance(vine, Vine):
            stderr = [self.stderr[key] for key in in_edges] if errors and in_edges else None
            tables.append(vine_text(vine, stderr))
        for key in large:
            if len(self.names) > _MOST_SHOWN:
                tables.append(f"{key}: see to_frame()")
                continue
            for title in ("estimate", "stderr")[: 1 + errors]:
                cells = zip(self.names, columns[title][key], strict=True)
                matrix = ([name, *(f"{value:.3f}" for value in row)] for name, row in cells)
                tables.append(
                    text_table([key if title == "estimate" else title, *self.names], matrix)
                )
        return paragraphs(self._headline(), *tables, self._ranking_text())

    def _ranking_text(self) -> str:
        rows = [
            [name * (k == 0), family, f"{aic - min(own.values()):,.1f}" if aic == aic else "failed"]
            for name, own in (self.ranking or {}).items()
            for k, (family, aic) in enumerate(own.items())
        ]
        return text_table(["margin of", "family", "AIC above the best"], rows) if rows else ""
