"""The result of a fit with a first step on each series: a filter, or a margin from its sample."""

from functools import cached_property
from typing import Any

import numpy as np

from jtail._parameters import Form, Parameter, kinds_of, parameters_of
from jtail.inference._covariance import by_key
from jtail.inference._filter_stage import filter_kinds, filter_values
from jtail.inference._garch_results import GarchFit
from jtail.inference._intervals import Interval, Point
from jtail.inference._problem import Problem
from jtail.inference._results import Fit
from jtail.inference._templates import sampled_columns
from jtail.volatility import GarchJoint


class StagedFit(Fit):
    """`model` is the law of the next day's returns; the margins' keys describe the residuals.

    Standard errors and intervals allow for the error that passes from a filter to the later stages.
    """

    garch: GarchFit | None
    residual_fit: Fit  # the later stages alone, which take the residuals as given

    @property
    def _point(self) -> Point:
        return Point(self.residual_fit.model, self.garch and self.garch.model, self._problem.x)

    @cached_property
    def _kinds(self) -> dict[str, Parameter]:
        kinds = kinds_of(self.model) | filter_kinds(self._point.filters, self.names)
        return {key: kind for key, kind in kinds.items() if key in self.params}

    def _known(self) -> Any:
        known = self.residual_fit._known()
        if not self.garch:
            return known
        return np.r_[known, self.garch._errors.ravel() > 0] & self.converged

    @property
    def _less_biased(self) -> Any:
        return self.residual_fit._less_biased

    def _errors(self) -> dict[str, Any]:
        errors = by_key(Form(self.model), self._covariance.errors(), self.residual_fit.fixed)
        if self.garch:
            errors |= filter_values(Form(self.garch.model).build(self.garch._errors), self.names)
        return {key: errors[key] for key in self.params}

    def interval(self, quantity: Any, level: float = 0.95) -> Interval:
        """As `Fit.interval`. A margin from its sample has no error to give to a function."""
        if not isinstance(quantity, str) and sampled_columns(self.model):
            raise ValueError(
                "this fit has two steps, and an interval for a function of the model would miss the"
                " error of a margin that is built from its sample; use bootstrap()"
            )
        return super().interval(quantity, level)


def public_parameters(model: Any) -> dict[str, Any]:
    """Without the fixed shift and scale of margins that are built from their samples."""
    sampled = [(model.names[j], model.margins[j]) for j in sampled_columns(model)]
    hidden = {f"{label}.{name}" for label, margin in sampled for name in margin._parameters()}
    return {key: value for key, value in parameters_of(model).items() if key not in hidden}


def staged_fit(problem: Problem, inner: Fit, garch: GarchFit | None, state: Any) -> StagedFit:
    """`inner` is the fit to the residuals of `garch`, whose last `state` this is."""
    params = public_parameters(inner.model)
    fields: dict[str, Any] = inner._fields() | {"params": params, "_problem": problem}
    fields["fixed"] = tuple(key for key in inner.fixed if key in params)
    if garch:
        own = filter_values(garch.model, inner.names, problem.filter)
        fields |= {
            "model": GarchJoint._of(inner.model, garch.model, state),
            "params": params | own,
            "loglik": inner.loglik - float(np.log(garch.variance).sum() / 2),
            "n_params": inner.n_params + len(own),
            "converged": inner.converged and bool(garch.converged.all()),
            "description": f"{inner.description}, after {garch.description}",
            "notes": garch.notes + inner.notes,
        }
    return StagedFit(**fields, garch=garch, residual_fit=inner)
