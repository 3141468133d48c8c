"""Fitting GARCH models to a user's series."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.flatten_util
import numpy as np
from jax import Array

from jtail._batches import in_float64, to_host
from jtail._checks import (
    MOST_DRAWS,
    Floats,
    Table,
    as_choice,
    as_count,
    as_draws,
    as_floats,
    as_seed,
    as_table,
    in_form_of,
    is_one_series,
)
from jtail._distribution import Range
from jtail._kernels import Kernel, each
from jtail._moves import notes_on_returns
from jtail._result import Fitted, paragraphs, series_table, some_of, text_table, unnamed, warn
from jtail.inference._data import need_distinct
from jtail.inference._garch_search import (
    FEWEST_GARCH_ROWS,
    Search,
    in_units,
    log_densities,
    search_elliptical,
    search_many,
)
from jtail.inference._solver import pad, pad_weights
from jtail.joint import take
from jtail.volatility import GARCH, EllipticalGARCH, Filtered
from jtail.volatility._garch import nonstationary_note

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class VolatilityFit(Fitted):
    """A fitted model of volatility, and the series as that model sees them."""

    model: Any
    params: dict[str, Any]
    loglik: Any
    converged: Any
    stationary: Any
    variance: Floats  # [row, ...]: given the rows before it
    residuals: Any  # standardised, in the form of the data
    next_variance: Any
    n_params: int
    names: tuple[str, ...]
    description: str
    notes: tuple[str, ...]

    @property
    def aic(self) -> Any:
        """Akaike's criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> Any:
        """Schwarz's criterion; lower is better."""
        return math.log(len(self.variance)) * self.n_params - 2 * self.loglik

    @in_float64
    def filter(self, x: Any) -> Filtered:
        """Carry on over new rows that follow the fitted ones, with the parameters held."""
        table = as_table(x, "the new returns")
        named = list(table.names) != unnamed(len(table.names))
        if len(table.names) != len(self.names) or (
            named and table.names != self.names and len(self.names) > 1
        ):
            raise ValueError(
                f"the new returns need the columns {', '.join(self.names)}; got"
                f" {', '.join(table.names)}"
            )
        values = (
            table.values
            if np.ndim(self.next_variance) or len(self.names) > 1
            else table.values[:, 0]
        )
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

    _x: Floats  # [series, row]
    _fixed: tuple[str, ...]

    @cached_property
    @in_float64
    def stderr(self) -> dict[str, Any]:
        """Bollerslev and Wooldridge's sandwich errors, which hold under any innovations.

        A parameter on a boundary has NaN, and a fixed one 0.
        """
        models = jax.tree.map(np.atleast_1d, self.model)
        flags = zip(np.atleast_1d(self.converged), np.atleast_1d(self.stationary), strict=True)
        rows = [
            _errors(take(models, j), x, list(self.params), self._fixed, *pair)
            for j, (x, pair) in enumerate(zip(self._x, flags, strict=True))
        ]
        return {
            key: np.reshape([row[key] for row in rows], np.shape(self.loglik))[()]
            for key in self.params
        }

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


class EllipticalGarchFit(VolatilityFit):
    """The common factor h is scaled to average 1 over the data."""

    @in_float64
    def sums(self, days: int, draws: int = 100_000, seed: int = 0) -> Floats:
        """[draw, series]: the summed returns of the next `days`."""
        key, shape = jax.random.key(as_seed(seed)), (as_draws(draws, 1, MOST_DRAWS),)
        return np.asarray(
            self.model.sample_sums(key, self.next_variance, as_count(days, "days"), shape)
        )

    def _rows(self) -> list[tuple[str, Any]]:
        matrix, names = self.params["dispersion"], self.names
        pairs = zip(*np.triu_indices(len(names)), strict=True)
        rows = [(key, value) for key, value in self.params.items() if key != "dispersion"]
        return rows + [(f"dispersion[{names[i]}, {names[j]}]", matrix[i, j]) for i, j in pairs]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each number in the model."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=["parameter", "estimate"]).set_index("parameter")

    def _text(self) -> str:
        return paragraphs(self._headline(), text_table(["parameter", "estimate"], self._rows()))


@Kernel
def _scores_and_hessian(model: GARCH, x: Array, weights: Array) -> tuple[Array, Array]:
    point, unravel = jax.flatten_util.ravel_pytree(model)

    def mean(point: Array) -> tuple[Array, Array]:
        rows = log_densities(unravel(point), x, weights)
        return (weights * rows).sum(), rows

    hessian, scores = jax.jacfwd(jax.grad(mean, has_aux=True))(point)
    return scores, hessian


def _errors(
    model: GARCH,
    x: Floats,
    keys: list[str],
    fixed: tuple[str, ...],
    converged: bool,
    stationary: bool,
) -> dict[str, float]:
    centre, unit = x.mean(), x.std()
    model = in_units(model, -centre / unit, 1 / unit)
    values = {name: value for name, value in model._values.items() if value is not None}
    deaf = model.alpha + abs(model.gamma) < 1e-12  # then omega and beta cannot be told apart
    bounded = {
        "omega": deaf or model.omega < 1e-6 * (1.02 - model.persistence),
        "alpha": model.alpha < 1e-12,
        "beta": model.beta < 1e-12 or not stationary or deaf,
        "gamma": model.alpha + model.gamma < 1e-12,
        "df": not 2.0501 < values.get("df", 3) < 5e4,
    }
    free = np.array(
        [
            converged and name in keys and name not in fixed and not bounded.get(name)
            for name in values
        ]
    )
    weights = pad_weights(np.full(len(x), 1 / len(x)))
    scores, hessian = to_host(_scores_and_hessian(model, pad((x - centre) / unit), weights))
    errors = np.where([name in fixed for name in values], 0, np.nan)
    information = -hessian[free][:, free]
    if free.any() and np.linalg.eigvalsh(information)[0] > 0:
        errors[free] = np.linalg.norm(
            np.linalg.solve(information, scores[:, free].T * weights), axis=1
        )
    return {
        name: error * unit ** {"mu": 1, "omega": 2}.get(name, 0)
        for name, error in zip(values, errors, strict=True)
    }


def as_series(x: Any) -> Table:
    table = as_table(x, "the returns")
    table.need_rows(FEWEST_GARCH_ROWS, "a GARCH fit")
    table.need_variation()
    table.need_oldest_first()
    warn(notes_on_returns(table))
    return table


def _held(fixed: Any, student: bool) -> tuple[Any, Any]:
    allowed = ["mu", "df"][: 1 + student]
    if not isinstance(fixed, Mapping | None) or set(fixed or {}) - set(allowed):
        raise ValueError(f"a GARCH fit can fix {' and '.join(allowed)} only; got {fixed!r}")
    values = {
        name: float(as_floats(value, f"fixed[{name!r}]")) for name, value in (fixed or {}).items()
    }
    Range(2).check(values.get("df", 3), "fixed['df']")
    return values.get("mu", np.nan), values.get("df", np.nan)


def _notes(found: Search, whose: Callable[[Any], str]) -> list[str]:
    failed, endless, notes = ~found.converged, found.converged & found.integrated, []
    if failed.any():
        notes.append(
            f"the GARCH fit of {whose(failed)} did not converge; look for long runs of equal values"
        )
    if endless.any():
        notes.append(nonstationary_note(1, f"the GARCH model of {whose(endless)}"))
    return notes


_variances = Kernel(
    each(lambda model, x, weights: model._variances(x, model._first_variance(x, weights)), 1)
)


def garch_fit(x: Any, table: Table, student: bool, asymmetric: bool, fixed: Any = None) -> GarchFit:
    found = search_many(table.values.T, student, asymmetric, *_held(fixed, student))
    notes = _notes(found, lambda marked: some_of(table.names, marked))

    rows = len(table.values)
    weights = pad_weights(np.full(rows, 1 / rows))
    variance = np.asarray(_variances(found.model, pad(table.values.T), weights)).T
    variance, following = variance[:rows], variance[rows]
    residuals = (table.values - found.model.mu) / np.sqrt(variance)
    found, following = take((found, following), 0 if is_one_series(x, table) else slice(None))
    params = {
        name: value
        for name, value in found.model._values.items()
        if value is not None and (asymmetric or name != "gamma")
    }
    return GarchFit(
        model=found.model,
        params=params,
        loglik=found.loglik * len(variance),
        converged=found.converged,
        stationary=~found.integrated,
        variance=variance.reshape(-1, *np.shape(following)),
        residuals=in_form_of(x, table._replace(values=residuals)),
        next_variance=following,
        n_params=len(params) - len(fixed or {}),
        names=table.names,
        description=(
            f"{'GJR-' * asymmetric}GARCH(1,1) with {'t' if student else 'normal'} innovations"
        ),
        notes=tuple(notes),
        _x=table.values.T,
        _fixed=tuple(fixed or {}),
    )


def _is_student(innovations: str) -> bool:
    return as_choice(innovations, "innovations", ["student", "normal"]) == "student"


@in_float64
def fit_garch(
    x: Any,
    innovations: str = "student",
    *,
    asymmetric: bool = False,
    fixed: dict[str, Any] | None = None,
) -> GarchFit:
    """Fit GARCH(1,1) to a series of returns, or to each column of a table, by maximum likelihood.

    The keys are "mu", "omega", "alpha" and "beta"; "df" for t innovations; and "gamma" if
    `asymmetric`, which is the GJR form. `fixed` may hold "mu" and "df".
    """
    result = garch_fit(x, as_series(x), _is_student(innovations), bool(asymmetric), fixed)
    warn(result.notes)
    return result


@in_float64
def fit_elliptical_garch(x: Any, innovations: str = "student") -> EllipticalGarchFit:
    """Fit Lindskog and Hult's series, `volatility.EllipticalGARCH`, to a table of returns."""
    table, student = as_series(x), _is_student(innovations)
    table.need_columns("an elliptical series")
    need_distinct(table)
    rows, dim = table.values.shape
    moments = table.values.T @ table.values / rows
    if np.linalg.matrix_rank(table.values / table.values.std(0)) < dim:
        raise ValueError("one column is a linear combination of the others; leave it out")
    root = np.linalg.cholesky(moments)
    white: Any = np.linalg.solve(root, table.values.T)
    found = to_host(
        search_elliptical(pad(white).T, pad_weights(np.full(rows, 1 / rows)), student=student)
    )
    level = float(found.model.filter(white.T).variance.mean())
    omega, alpha, beta, dispersion, df = found.model._values.values()
    model = EllipticalGARCH._make(
        omega / level, alpha[()], beta[()], level * root @ dispersion @ root.T, df and df[()]
    )
    variance, residuals, following = to_host(model.filter(table.values))
    notes = _notes(found, lambda _: "the series")
    warn(notes)
    return EllipticalGarchFit(
        model=model,
        params={name: value for name, value in model._values.items() if value is not None},
        loglik=float(rows * (found.loglik - np.log(np.diag(root)).sum())),
        converged=bool(found.converged),
        stationary=not found.integrated,
        variance=variance,
        residuals=in_form_of(x, table._replace(values=residuals)),
        next_variance=following[()],
        n_params=2 + student + dim * (dim + 1) // 2,
        names=table.names,
        description=f"elliptical GARCH with {'t' if student else 'normal'} innovations",
        notes=tuple(notes),
    )
