"""Fits with a first step on each series alone: a GARCH filter, or a margin from its sample."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jtail._batches import in_float64
from jtail._checks import Floats, Table, as_choice, as_draws, as_seed
from jtail._result import cause_of
from jtail.dependence._ranks import ranks_of
from jtail.dependence._uniformity import TIES, tie_notes
from jtail.inference._bootstrap import Bootstrap, bootstrap
from jtail.inference._garch import GarchFit, as_series, garch_fit
from jtail.inference._intervals import Interval
from jtail.inference._results import Fit
from jtail.inference._templates import describe, parameters_of
from jtail.joint import Joint
from jtail.margins import Normal
from jtail.margins._sampled import Sampled
from jtail.special._normal import LOG_ROOT_2PI
from jtail.volatility import GARCH, GarchJoint


class StagedFit(Fit):
    """`model` is the law of the next day's returns; the margins' keys describe the residuals.

    Standard errors take each step's input as given, so they leave out the error that passes from
    the first step to the second.
    """

    garch: GarchFit | None
    residual_fit: Fit  # the second step alone
    _samples: Any = None  # by name, the values behind each margin that was built from its sample

    @cached_property
    def stderr(self) -> dict[str, Any]:
        """By key, each from its own step."""
        errors = self.residual_fit.stderr | (
            garch_keys(self.garch.stderr, self.names) if self.garch else {}
        )
        return {key: errors[key] for key in self.params}

    def interval(self, quantity: Any, level: float = 0.95) -> Interval:
        """As `Fit.interval`, for the copula and the margins' parameters only."""
        if not isinstance(quantity, str):
            raise ValueError(
                "this fit has two steps, and an interval for a function of the model would miss the"
                " first one's error"
            )
        return self.residual_fit.interval(quantity, level)

    @in_float64
    def bootstrap(self, draws: int = 500, seed: int = 0) -> Bootstrap:
        """Refit on rows drawn with replacement; a margin from its sample is built again.

        After a GARCH filter, the rows are the residuals, and the models are their laws.
        """
        inner, margins = self.residual_fit, {}
        samples = dict(self._samples or {})
        for j in sampled_columns(self.model):
            margins[j] = self.model.margins[j]
            if self.names[j] not in samples:
                # A file may lack the sample. The margin's quantiles at the ranks stand in for it.
                samples[self.names[j]] = np.asarray(margins[j].icdf(ndtr(inner._problem.x[j])))
        model = with_sampled(inner.model, margins)
        return bootstrap(
            inner._problem, model, self.names, as_draws(draws, 2), as_seed(seed), samples
        )


def garch_options(volatility: Any, template: Joint) -> tuple[bool, bool] | None:
    """Whether the filter has t innovations (unless all margins are normal), and is asymmetric."""
    if as_choice(volatility, "volatility", [None, "garch", "gjr"]) is None:
        return None
    return not all(isinstance(margin, Normal) for margin in template.margins), volatility == "gjr"


def garch_keys(values: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Under keys such as "USD.alpha", from values with the series last. The margin owns "df"."""
    return {
        f"{name}.{key}": value[..., j][()]
        for j, name in enumerate(names)
        for key, value in values.items()
        if key != "df"
    }


def garch_parameters(garch: GARCH, names: tuple[str, ...], asymmetric: bool) -> dict[str, Any]:
    return garch_keys(
        {key: value for key, value in garch._values.items() if asymmetric or key != "gamma"}, names
    )


def sampled_columns(template: Joint) -> list[int]:
    return [j for j, margin in enumerate(template.margins) if isinstance(margin, Sampled)]


def with_stand_ins(template: Joint) -> Joint:
    """A margin built from its sample enters a fit as normal scores, under a standard normal law."""
    margins = list(template.margins)
    for j in sampled_columns(template):
        if not np.isnan([margins[j].loc, margins[j].scale]).all():
            raise ValueError(
                f"the margin of {template.names[j]!r} comes from its sample, so it has nothing"
                " to fix"
            )
        shape = np.shape(margins[j].loc)
        margins[j] = Normal._make((), loc=np.zeros(shape), scale=np.ones(shape))
    return template._with(margins=margins)


def build_sampled(template: Joint, x: Floats) -> tuple[Floats, dict[int, tuple[Any, Any]]]:
    """From x[set, series, row]: the data with stand-ins, and by column (margins, usable)."""
    x, built = x.copy(), {}
    for j in sampled_columns(template):
        built[j] = template.margins[j]._batch_of(x[:, j])
        x[:, j] = ndtri(ranks_of(x[:, j].T).T / (x.shape[-1] + 1))
    return x, built


def with_sampled(model: Joint, margins: dict[int, Any]) -> Joint:
    return model._with(margins=[margins.get(j, margin) for j, margin in enumerate(model.margins)])


def public_parameters(model: Joint) -> dict[str, Any]:
    hidden = {
        f"{model.names[j]}.{name}" for j in sampled_columns(model) for name in ("loc", "scale")
    }
    return {key: value for key, value in parameters_of(model).items() if key not in hidden}


def staged_fit(
    table: Table,
    template: Joint,
    method: str,
    options: tuple[bool, bool] | None,
    second_step: Callable[[Joint, str, Table], Fit],
) -> StagedFit:
    garch, columns = None, sampled_columns(template)
    if method == "nuts" or (columns and method == "mle"):
        raise ValueError(
            f'method "{method}" needs one likelihood for the whole model, and a GARCH filter or a'
            ' margin built from its sample is a step apart; use "ifm", "pseudo" or "tau"'
        )
    # A filter spreads tied values a little, which hides them from the second step.
    ties = tie_notes(table.values.T, table.names) if options else []
    if options:
        garch = garch_fit(table.values, as_series(table), *options)
        table = table._replace(values=np.asarray(garch.residuals))
    margins = {j: type(template.margins[j])({table.names[j]: table.values[:, j]}) for j in columns}
    x = build_sampled(template, table.values.T[None])[0][0].T
    inner = second_step(
        with_stand_ins(template),
        "pseudo" if columns and method == "ifm" else method,
        table._replace(values=x),
    )

    model: Joint = with_sampled(inner.model, margins)
    params, loglik, n_params = public_parameters(model), inner.loglik, inner.n_params
    for j, margin in margins.items():
        loglik += margin._own_loglik(table.values[:, j]) + (x[:, j] ** 2 / 2 + LOG_ROOT_2PI).sum()
    if garch and options:
        model = GarchJoint._of(model, garch.model, garch.next_variance)
        own = garch_parameters(garch.model, table.names, options[1])
        params, n_params = params | own, n_params + len(own)
        loglik -= np.log(garch.variance).sum() / 2
    if TIES in map(cause_of, inner.notes):
        ties = []
    fields: dict[str, Any] = {
        field.name: getattr(inner, field.name) for field in dataclasses.fields(inner)
    }
    fields |= {
        "model": model,
        "params": params,
        "loglik": float(loglik),
        "n_params": n_params,
        "converged": inner.converged and (garch is None or bool(garch.converged.all())),
        "fixed": tuple(key for key in inner.fixed if key in params),
        "description": describe(template) + (f", after {garch.description}" if garch else ""),
        "notes": (garch.notes if garch else ()) + inner.notes + tuple(ties),
    }
    samples = {table.names[j]: table.values[:, j] for j in columns}
    return StagedFit(**fields, garch=garch, residual_fit=inner, _samples=samples)
