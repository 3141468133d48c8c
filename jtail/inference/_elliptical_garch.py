"""Fitting Lindskog and Hult's series, in which one volatility drives all the variables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax import Array

from jtail._arguments import MOST_DRAWS, as_choice, as_count, as_draws, as_seed
from jtail._arrays import namespace, take
from jtail._batches import in_float64, pad, pad_weights, to_host
from jtail._frames import as_table, in_form_of
from jtail._kernels import Kernel
from jtail._result import paragraphs, text_table, warn
from jtail._types import Data, Floats
from jtail.inference._fit_garch import check_series
from jtail.inference._garch_results import VolatilityFit, filter_notes
from jtail.inference._optimiser import minimise
from jtail.inference._problem import need_distinct
from jtail.inference._search import average
from jtail.volatility import EllipticalGARCH
from jtail.volatility._persistence import InnovationDegrees, Persistence

if TYPE_CHECKING:
    import pandas as pd


class EllipticalGarchFit(VolatilityFit):
    """One volatility for all the series, from `fit_elliptical_garch`.

    Attributes
    ----------
    model : volatility.EllipticalGARCH
        The fitted model, scaled so that its common factor h averages 1 over the data.
    params : dict
        "omega", "alpha", "beta", "dispersion" as an array [series, series], and for t innovations
        "df".
    loglik : float
        The log-likelihood.
    converged : bool
        Whether the search ended at a maximum.
    stationary : bool
        Whether shocks die away.
    variance : array [row]
        Each row's h, given the rows before it. Its covariance is h times the dispersion.
    residuals : array or DataFrame [row, series]
        The returns over the root of h, in the form of the data.
    next_variance : float
        The h of the row after the last.
    n_params : int
        How many numbers were estimated.
    names : tuple of str
        The names of the series.
    description : str
        What was fitted, in words.
    notes : tuple of str
        The warnings that the fit gave.
    """

    model: EllipticalGARCH

    @in_float64
    def sums(self, days: int, draws: int = 100_000, seed: int = 0) -> Floats:
        """Draws of the returns summed over the days after the data.

        Parameters
        ----------
        days : int
            The days in each sum.
        draws : int
            How many sums to draw.
        seed : int
            The same seed gives the same draws.

        Returns
        -------
        array [draw, series]
        """
        key, shape = jax.random.key(as_seed(seed)), (as_draws(draws, 1, MOST_DRAWS),)
        return np.asarray(
            self.model.sample_sums(key, self.next_variance, as_count(days, "days"), shape)
        )

    def _rows(self) -> list[tuple[str, Any]]:
        matrix, names = self.model.dispersion, self.names
        pairs = zip(*np.triu_indices(len(names)), strict=True)
        rows = [(key, value) for key, value in self.params.items() if key != "dispersion"]
        return rows + [(f"dispersion[{names[i]}, {names[j]}]", matrix[i, j]) for i, j in pairs]

    def to_frame(self) -> pd.DataFrame:
        """One row for each number in the model.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=["parameter", "estimate"]).set_index("parameter")

    def _text(self) -> str:
        return paragraphs(self._headline(), text_table(["parameter", "estimate"], self._rows()))


def _build(numbers: Any, dim: int, student: bool) -> EllipticalGARCH:
    """The model that the search's numbers stand for.

    They are omega, the weight of the news, beta, an unused 0, 1 / df, and then the lower factor of
    the dispersion with the log of its diagonal.
    """
    xp, places = namespace(numbers), np.zeros((dim, dim), int)
    places[np.tril_indices(dim)] = 5 + np.arange(dim * (dim + 1) // 2)
    lower = xp.tril(numbers[places], -1) + xp.diag(xp.exp(numbers[np.diag(places)]))
    df = 1 / numbers[4] if student else None
    return EllipticalGARCH._make(numbers[0], numbers[1] / dim, numbers[2], lower @ lower.T, df)


def _cost(numbers: Array, x: Array, weights: Array, *, student: bool) -> Array:
    return -average(_build(numbers, x.shape[1], student)._log_densities(x, weights), weights)


_cost_and_slopes = Kernel(jax.value_and_grad(_cost), "student")


def _search(x: Floats, student: bool) -> tuple[EllipticalGARCH, Any, Any]:
    """Fit whitened x[row, variable]; give the model, its average cost and whether it converged."""
    (rows, dim), chart = x.shape, Persistence()
    data = pad(x.T).T, pad_weights(np.full(rows, 1 / rows))
    first, low, high, _ = chart.begin(np.array([[0.02, 0.06, 0.92, 0]]), np.zeros((1, 4)))
    low[0, 0] = high[0, 0] = 0  # scaling h against the dispersion changes nothing, so omega is set
    zeros = np.zeros(dim * (dim + 1) // 2)
    inverses = 1 / np.array([8, *InnovationDegrees.ENDS[::-1]])
    ends = zip((first, low, high), inverses, (0, -np.inf, np.inf), strict=True)

    def numbers_at(y: Floats) -> Floats:
        return np.r_[chart.decode(y[:, :4], None)[0], y[0, 4:]]

    def objective(y: Floats, _: None) -> tuple[Floats, Floats]:
        value, slopes = take(to_host(_cost_and_slopes(numbers_at(y), *data, student=student)), None)
        return value, np.c_[chart.pull(y[:, :4], None, slopes[:, :4]), slopes[:, 4:]]

    y, value, converged = minimise(
        objective, None, *(np.r_[a[0], b, zeros + c][None] for a, b, c in ends)
    )
    return _build(numbers_at(y), dim, student), value[0], converged[0]


@in_float64
def fit_elliptical_garch(
    x: Data, innovations: Literal["student", "normal"] = "student"
) -> EllipticalGarchFit:
    """Fit Lindskog and Hult's series, `volatility.EllipticalGARCH`, by maximum likelihood.

    One volatility drives all the series, so their correlations are constant. Their mean is taken to
    be 0.

    Parameters
    ----------
    x : table [row, series]
        The returns of two series or more, oldest first, with at least 50 rows.
    innovations : {"student", "normal"}
        The joint law of the shocks.

    Returns
    -------
    EllipticalGarchFit

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices().loc["2008":"2011", ["USD", "GBP"]])
    >>> fit = jtail.fit_elliptical_garch(returns)
    >>> print(f"{fit.params['beta']:.2f} {fit.next_variance:.1f}")
    0.93 0.5
    """
    table = check_series(as_table(x, "the returns"))
    student = as_choice(innovations, "innovations", ["student", "normal"]) == "student"
    table.need_columns("an elliptical series")
    need_distinct(table)
    rows, dim = table.values.shape
    moments = table.values.T @ table.values / rows
    if np.linalg.matrix_rank(table.values / table.values.std(0)) < dim:
        raise ValueError("one column is a linear combination of the others; leave it out")
    root = np.linalg.cholesky(moments)
    white: Any = np.linalg.solve(root, table.values.T)
    unit_model, value, converged = _search(white.T, student)
    level = float(unit_model.filter(white.T).variance.mean())
    model = unit_model._with(
        omega=unit_model.omega / level, dispersion=level * root @ unit_model.dispersion @ root.T
    )
    variance, residuals, following = to_host(model.filter(table.values))
    notes = filter_notes(converged, model._integrated, lambda _: "the series")
    warn(notes)
    return EllipticalGarchFit(
        model=model,
        params={name: value for name, value in model._values.items() if value is not None},
        loglik=float(rows * (-value - np.log(np.diag(root)).sum())),
        converged=bool(converged),
        stationary=not model._integrated,
        variance=variance,
        residuals=in_form_of(x, table._replace(values=residuals)),
        next_variance=following[()],
        n_params=2 + student + dim * (dim + 1) // 2,
        names=table.names,
        description=f"elliptical GARCH with {'t' if student else 'normal'} innovations",
        notes=tuple(notes),
    )
