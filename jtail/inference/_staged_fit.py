"""The result of a fit with further stages: filters, a DCC, or parts built from the sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._batches import in_float64
from jtail._parameters import Correlation, Form, Parameter, kinds_of, parameters_of
from jtail._types import Data
from jtail.inference._bootstrap import Bootstrap
from jtail.inference._covariance import by_key
from jtail.inference._dcc_stage import dcc_errors, dcc_loglik
from jtail.inference._filter_stage import filter_kinds, filter_values
from jtail.inference._garch_results import GarchFit
from jtail.inference._intervals import Interval, Point, Quantity
from jtail.inference._moving import Moving
from jtail.inference._new_rows import last_date_of, rows_after
from jtail.inference._pipeline import Solved, copula_input
from jtail.inference._problem import Problem
from jtail.inference._results import Fit
from jtail.inference._search import at_limits
from jtail.inference._templates import draws_rows, free_keys, sampled_columns


class StagedFit(Fit):
    """A fit with volatility filters, DCC, or a part that is built from its sample.

    Standard errors and intervals allow for the error that passes from a filter to the later stages.
    Under DCC, "copula.corr" is the long-run correlation, and the model's copula has tomorrow's.

    Attributes
    ----------
    model : Joint
        The law of the next row.
    params : dict
        The parameters by key. After a filter, the margins' keys describe the residuals, and the
        filters add keys such as "USD.alpha". DCC adds "dcc.a" and "dcc.b".
    loglik : float
        The log-likelihood of the whole model; NaN if it has no density.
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
    garch : GarchFit or None
        The filters, if `volatility` was given.
    residual_fit : Fit
        The margins and the copula alone, which take the residuals as given.
    last_date : str or None
        With a filter or DCC, the date of the last row that `model` has seen, if the rows had dates.
    """

    garch: GarchFit | None
    residual_fit: Fit
    last_date: str | None = None
    _later: Any = None  # [series, row]: the rows since the fit

    @property
    def _dcc(self) -> Any:
        return getattr(self.model, "dcc", None)

    @property
    def _point(self) -> Point:
        x = self._problem.x if self._later is None else np.c_[self._problem.x, self._later]
        return Point(self.residual_fit.model, self.garch and self.garch.model, x)

    @cached_property
    def _kinds(self) -> dict[str, Parameter]:
        kinds = kinds_of(self.model) | filter_kinds(self._point.filters, self.names)
        kinds |= kinds_of(self._dcc) if self._dcc else {}
        return {key: kind for key, kind in kinds.items() if key in self.params}

    def _known(self) -> Any:
        known = self.residual_fit._known()
        if self._dcc:  # the copula's shapes come from that stage
            known &= ~Form(self.model).marks(self._dcc_errors)
        if not self.garch:
            return known
        return np.r_[known, self.garch._errors.ravel() > 0] & self.converged

    @property
    def _less_biased(self) -> Any:
        return None if self._dcc or draws_rows(self.model) else self.residual_fit._less_biased

    @cached_property
    @in_float64
    def _dcc_errors(self) -> dict[str, Any]:
        held = [*self.fixed, *self.at_boundary] if self.converged else self.params
        inner = self.residual_fit
        errors = dcc_errors(self._dcc, inner.model.copula, _logits(inner), held)
        return {key: 0.0 if key in self.fixed else error for key, error in errors.items()}

    def _errors(self) -> dict[str, Any]:
        errors = by_key(Form(self.model), self._covariance.errors(), self.residual_fit.fixed)
        if self.garch:
            errors |= filter_values(Form(self.garch.model).build(self.garch._errors), self.names)
        if self._dcc:
            # A correlation that wanders says less of its long-run level than independent rows do.
            more = min((1 - self._dcc.b) / (1 - self._dcc.persistence), self.n_rows**0.5 / 2)
            matrices = [key for key, kind in self._kinds.items() if isinstance(kind, Correlation)]
            errors |= self._dcc_errors | {key: more * errors[key] for key in matrices}
        return {key: errors[key] for key in self.params}

    def interval(
        self, quantity: str | Callable[[Distribution], ArrayLike] | Quantity, level: float = 0.95
    ) -> Interval:
        """A confidence interval, by the delta method.

        Parameters
        ----------
        quantity : str or callable
            A parameter's key; for a model with a copula, "kendall_tau", "spearman_rho",
            "lower_tail" or "upper_tail"; or a JAX function of the model. With DCC or the empirical
            copula, only a key will do. A margin that is built from its sample rules out a function.
        level : float
            The confidence level.

        Returns
        -------
        Interval
            Its numbers have the quantity's shape.
        """
        is_key = isinstance(quantity, str) and quantity in self.params
        if not is_key and (self._dcc or draws_rows(self.model)):
            raise ValueError(
                "with DCC or the empirical copula, only a parameter's key has an interval; a"
                " backtest shows how far the forecasts can be trusted"
            )
        if not isinstance(quantity, str) and sampled_columns(self.model):
            raise ValueError(
                "this fit has two steps, and an interval for a function of the model would miss the"
                " error of a margin that is built from its sample; use bootstrap()"
            )
        return super().interval(quantity, level)

    def bootstrap(self, draws: int = 500, seed: int = 0) -> Bootstrap:
        """Refit by the same method on rows drawn with replacement.

        After a filter, rows of residuals are drawn, and make a new path that is filtered afresh. A
        fit with DCC or the empirical copula is refused.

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
        if self._dcc:
            raise ValueError("a fit with DCC has no bootstrap; see its stderr, or a backtest")
        return super().bootstrap(draws, seed)

    @in_float64
    def update(self, new_returns: Data) -> Self:
        table = rows_after(new_returns, self.names, self.last_date)
        if not len(table.values) or not (self.garch or self._dcc):
            return self
        (residuals, filters, x), seen = self._point, self._problem.x.shape[1]
        x = np.c_[x, table.values.T]
        moving = jax.tree.map(np.asarray, Moving(residuals, filters, self._dcc))
        model: Any = moving.law_after(x, seen, self._problem.ranked)
        garch = self.garch and dataclasses.replace(self.garch, next_variance=model.next_variance)
        return dataclasses.replace(
            self, model=model, garch=garch, last_date=last_date_of(table), _later=x[:, seen:]
        )


def _logits(inner: Fit) -> Any:
    """The logits [variable, row] that the copula was fitted to."""
    return copula_input(inner._problem.batch(), inner.model.margins)[0]


def public_parameters(model: Any) -> dict[str, Any]:
    """The parameters by key, without the fixed shift and scale of margins built from samples."""
    sampled = [(model.names[j], model.margins[j]) for j in sampled_columns(model)]
    hidden = {f"{label}.{name}" for label, margin in sampled for name in margin._parameters()}
    return {key: value for key, value in parameters_of(model).items() if key not in hidden}


def staged_fit(problem: Problem, inner: Fit, garch: GarchFit | None, solved: Solved) -> StagedFit:
    """Join the stages' results into one.

    `inner` is the fit to the residuals of `garch`, and `solved` has no axis of sets.
    """
    params, options = public_parameters(inner.model), problem.options
    fields: dict[str, Any] = inner._fields() | {"params": params, "_problem": problem}
    fields["fixed"] = tuple(key for key in inner.fixed if key in params)
    if options.moves:
        moving = Moving(inner.model, garch and garch.model, solved.dcc)
        fields["model"] = moving.law_after(problem.x, problem.x.shape[1], problem.ranked)
    if options.dcc:
        fields |= _with_dcc(fields, inner, options.dcc)
    if garch:
        own = filter_values(garch.model, inner.names, options.filter)
        free = free_keys(options.filter)
        held = [key for key in own if key.rpartition(".")[2] not in free]
        fields |= {
            "params": fields["params"] | own,
            "fixed": (*fields["fixed"], *held),
            "loglik": fields["loglik"] - float(np.log(garch.variance).sum() / 2),
            "n_params": fields["n_params"] + len(own) - len(held),
            "converged": inner.converged and bool(np.all(garch.converged)),
            "description": f"{fields['description']}, after {garch.description}",
            "notes": garch.notes + fields["notes"],
        }
    return StagedFit(**fields, garch=garch, residual_fit=inner)


def _with_dcc(fields: dict[str, Any], inner: Fit, template: Any) -> dict[str, Any]:
    """The fields that change when DCC takes the place of a constant correlation."""
    dcc, form, free = fields["model"].dcc, Form(template), free_keys(template)
    loglik = dcc_loglik(dcc, inner.model.copula, _logits(inner)) if inner.converged else np.nan
    limits = form.flagged(at_limits(form, form.numbers(dcc, (1,)))[0])
    return {
        "params": fields["params"] | parameters_of(dcc),
        "fixed": (*fields["fixed"], *(key for key in form.kinds if key not in free)),
        "at_boundary": (*inner.at_boundary, *(key for key in free if limits[key])),
        "loglik": inner.loglik - inner.copula_loglik + loglik,
        "copula_loglik": loglik,
        "n_params": inner.n_params + len(free),
        "description": inner.description.replace(", ", " with DCC, ", 1),
    }
