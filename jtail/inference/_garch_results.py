"""The results of fitting a model of volatility."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jtail._arguments import as_count, as_floats, as_seed
from jtail._arrays import take
from jtail._batches import in_float64, to_host
from jtail._frames import as_table
from jtail._names import unnamed
from jtail._parameters import Form
from jtail._ranges import Range
from jtail._result import Estimated, paragraphs, series_table, some_of, text_table
from jtail._types import Floats
from jtail.inference._covariance import covariance
from jtail.inference._filter_stage import Filtering
from jtail.inference._options import Options
from jtail.inference._problem import Problem
from jtail.inference._search import at_limits
from jtail.inference._templates import free_count, free_keys
from jtail.volatility import Filtered
from jtail.volatility._dynamics import Dynamics, nonstationary_note

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class VolatilityFit(Estimated):
    """A fitted model of volatility, and the series as that model sees them."""

    stationary: Any
    variance: Floats  # [row, ...]: given the rows before it
    residuals: Any  # standardised, in the form of the data
    next_variance: Any
    n_params: int

    def _sizes(self) -> tuple[Any, Any]:
        return self.n_params, len(self.variance)

    @in_float64
    def filter(self, x: Any) -> Filtered:
        """Carry on over new rows that follow the fitted ones, with the parameters held."""
        table = as_table(x, "the new returns")
        named = list(table.names) != unnamed(len(table.names))
        several = len(self.names) > 1
        if len(table.names) != len(self.names) or (named and several and table.names != self.names):
            raise ValueError(
                f"the new returns need the columns {', '.join(self.names)}; got"
                f" {', '.join(table.names)}"
            )
        values = table.values if np.ndim(self.next_variance) or several else table.values[:, 0]
        return to_host(self.model.filter(values, self.next_variance))

    @in_float64
    def simulate(self, steps: int, paths: int = 1, seed: int = 0) -> Floats:
        """[day, path, ...]: returns of the days after the data."""
        key, shape = jax.random.key(as_seed(seed)), (as_count(paths, "paths"),)
        return np.asarray(
            self.model.simulate(key, self.next_variance, as_count(steps, "steps"), shape)
        )

    def plot(self, ax: Any = None) -> "Figure":
        """The volatility of each row."""
        from jtail import plot

        return plot.volatility(self, ax)

    def _headline(self) -> str:
        state = "converged" if np.all(self.converged) else "DID NOT CONVERGE"
        return (
            f"{self.description} on {len(self.variance):,} rows, {state}; log-likelihood"
            f" {np.sum(self.loglik):,.3f}"
        )


class GarchFit(VolatilityFit):
    """For a table of several columns, every number here gains a last axis for the series."""

    _problem: Problem

    @cached_property
    @in_float64
    def _errors(self) -> Floats:
        """[series, number]. Each series stands alone, so one with no errors spoils no other."""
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
    def stderr(self) -> dict[str, Any]:
        """Bollerslev and Wooldridge's sandwich errors, which hold under any innovations.

        A parameter on a boundary has NaN, and a fixed one 0.
        """
        errors = Form(self.model).build(self._errors.reshape(*np.shape(self.loglik), -1))
        return {key: getattr(errors, key)[()] for key in self.params}

    @in_float64
    def forecast(self, horizon: int = 1) -> Floats:
        """[day, ...]: the expected variance of each of the days after the data."""
        return np.asarray(self.model.forecast(self.next_variance, as_count(horizon, "horizon")))

    @in_float64
    def quantile(self, p: Any) -> Any:
        """Of the next day's return."""
        p = as_floats(p, "p")
        Range(0, 1).check(p, "p")
        return np.asarray(
            self.model.conditional(self.next_variance).icdf(p[..., *[None] * np.ndim(self.loglik)])
        )[()]

    def _rows(self) -> list[list[Any]]:
        return series_table(self.names, {"estimate": self.params, "stderr": self.stderr})

    def to_frame(self) -> "pd.DataFrame":
        """One row for each series and parameter."""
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
    """From the stage's results for x[series, row]. A `single` series has no axis of its own."""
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
