"""The test for one change."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_count, as_draws, as_seed
from jtail._batches import in_float64, progress_bar
from jtail._names import unnamed
from jtail._parameters import entries, parameters_of
from jtail._result import Result, label_of, paragraphs, show, text_table, warn
from jtail._types import Data, Floats
from jtail.changepoint._calibration import allowance, null_scans, p_value_of, upper_quantile
from jtail.changepoint._scans import Scan, Scanner
from jtail.changepoint._series import (
    Series,
    are_ranks,
    as_alpha,
    as_rows,
    as_template,
    is_ranked,
    public,
    scanner_of,
    series_of,
)
from jtail.copulas import Copula
from jtail.inference._templates import unrotated, with_fixed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ChangePoint(Result):
    """The likeliest single change. Its `p_value` is simulated on first use.

    Attributes
    ----------
    statistic : float
        The largest gain in log-likelihood from a split, with no factor 2.
    index : int
        The first row after the change.
    date : label or int
        That row's label, or its number if the rows have none.
    statistics : array [row]
        The gain from a split just before each row; NaN within the trim.
    before, after, whole : dict
        The estimates on each side of the change, and with no change. They have the keys of a fit,
        such as "copula.theta".
    converged : bool
        Whether those three fits converged.
    draws : int
        The number of samples that are simulated for the p-value.
    seed : int
        The seed of those samples.
    notes : tuple of str
        The warnings that the test gave.
    """

    statistic: float
    index: int
    date: Hashable
    statistics: Floats
    before: dict[str, Floats]
    after: dict[str, Floats]
    whole: dict[str, Floats]
    converged: bool
    draws: int
    seed: int
    notes: tuple[str, ...]
    _series: Series
    _scanner: Scanner
    _scan: Scan

    @cached_property
    @in_float64
    def p_value(self) -> float:
        """The chance of so large a statistic under the copula that was fitted to all the rows."""
        return p_value_of(self._scanner, self._series.x, self._scan, self.draws, self.seed)[0]

    def to_frame(self) -> pd.DataFrame:
        """The statistic at each split.

        Returns
        -------
        pandas.DataFrame
            `statistics` in the column "statistic", with the data's own index.
        """
        import pandas as pd

        return pd.DataFrame({"statistic": self.statistics}, self._series.table.index)

    def plot(self, ax: Axes | None = None) -> Figure:
        """The statistic at each split; see `jtail.plot.change_point`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.change_point(self, ax)

    def summary(self) -> str:
        """The result as text, with its p-value, which `repr` leaves out until it is simulated.

        Returns
        -------
        str
        """
        return paragraphs(self._text(self.p_value), notes=self.notes)

    def __repr__(self) -> str:
        return paragraphs(self._text(vars(self).get("p_value")), notes=self.notes)

    def _text(self, p_value: float | None = None) -> str:
        table = self._series.table
        chance = "see .p_value" if p_value is None else f"p-value {p_value:.3g}"
        head = (
            f"{self._series.description}: the likeliest change in {len(table.values):,} rows is at"
            f" {show(table.row(self.index))}\nstatistic {self.statistic:.4g}, {chance}"
        )
        sides = [dict(entries(side, table.names)) for side in (self.before, self.after, self.whole)]
        rows = [[label, *(side[label] for side in sides)] for label in sides[0]]
        return paragraphs(head, text_table(["parameter", "before", "after", "whole"], rows))


def usual_draws(draws: Any, scanner: Scanner, many: int) -> int:
    """A user's `draws`; by default `many`, or fewer where each sample must be refitted."""
    return as_draws((many if scanner.line else 500) if draws is None else draws)


def prepared(
    u: Any, copula: Any, trim: Any, margins: Any, volatility: Any, fixed: Any
) -> tuple[Series, Scanner]:
    """A user's data and choices, checked, as the rows to scan and the way to scan them."""
    ranked = is_ranked(margins, volatility)
    table = as_rows(u, ranked)
    template = as_template(copula, table.names, fixed)
    scanner = scanner_of(template, trim, ranked or (margins is None and are_ranks(table)))
    table.need_rows(2 * scanner.trim, f"a split with trim = {scanner.trim:,} rows on each side")
    return series_of(table, template, scanner.ranked, volatility), scanner


def fit_notes(scanner: Scanner, scan: Scan, label: Any) -> list[str]:
    """A note if a fit beside the change at `label` failed, or was held at an end of its range."""
    line = scanner.line
    if not scan.converged:
        return [f"a fit beside the change at {label_of(label)} did not converge; raise trim"]
    if line and line.rough and line.low in (line.number(scan.before), line.number(scan.after)):
        return [f"{line.name} is held at {line.low:g}, below which this likelihood has no maximum"]
    return []


@in_float64
def likelihood_ratio(
    u: Data,
    copula: str | type[Copula] | Copula = "gumbel",
    trim: int = 10,
    *,
    margins: Literal["uniform", "ranks"] | None = None,
    volatility: Literal["ewma", "garch", "gjr", "egarch"] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> ChangePoint:
    """Test for one change in a copula's parameters, at a row that is not known in advance.

    Parameters
    ----------
    u : table [row, series]
        Two or more series, oldest row first, whose rows are independent. They hold uniforms
        strictly between 0 and 1, unless `margins` or `volatility` says otherwise.
    copula : str, class or Copula
        The family, such as "gaussian" or "gumbel180". It must have a density, and cannot be a vine.
        An instance's parameters are ignored.
    trim : int
        The fewest rows on each side of a split.
    margins : {None, "uniform", "ranks"}
        "ranks" takes data on any scales, such as returns; the simulated samples are then ranked
        too. The default takes uniforms, and does the same if they are these rows' own
        pseudo-observations.
    volatility : {None, "ewma", "garch", "gjr", "egarch"}
        A filter for raw returns. It is fitted to each series, and its residuals are ranked.
    fixed : dict, optional
        Parameters that are known and do not change, by key, such as `{"copula.df": 4}`.
    draws : int, optional
        The simulated samples behind the p-value: by default 4,000, or 500 for a family with several
        free parameters.
    seed : int
        The same seed gives the same simulated samples.
    progress : bool, optional
        Whether to show a bar while such a family is refitted at each split; by default only in a
        terminal or a notebook.

    Returns
    -------
    ChangePoint

    Examples
    --------
    The correlation rises from 0 to 0.8 at row 60:

    >>> import numpy as np
    >>> from jtail import changepoint
    >>> x = np.random.default_rng(0).normal(size=(120, 2))
    >>> x[60:, 1] = 0.8 * x[60:, 0] + 0.6 * x[60:, 1]
    >>> found = changepoint.likelihood_ratio(x, "gaussian", margins="ranks", draws=200)
    >>> found.index, round(found.statistic, 1), found.p_value < 0.01
    (58, 15.5, True)
    """
    series, scanner = prepared(u, copula, trim, margins, volatility, fixed)
    draws, seed, rows = usual_draws(draws, scanner, 4000), as_seed(seed), series.x.shape[1]
    shown = False if scanner.line else progress
    with progress_bar(shown, rows - 2 * scanner.trim + 1, "refitting", "split") as advance:
        scan, path = scanner.exact(series.x, advance)
    index = int(scan.index)
    notes = (*series.notes, *fit_notes(scanner, scan, series.label(index)))
    warn(notes)
    return ChangePoint(
        statistic=float(scan.statistic),
        index=index,
        date=series.label(index),
        statistics=np.pad(path, (scanner.trim, scanner.trim - 1), constant_values=np.nan),
        before=public(scan.before),
        after=public(scan.after),
        whole=public(scan.whole),
        converged=bool(scan.converged),
        draws=draws,
        seed=seed,
        notes=notes,
        _series=series,
        _scanner=scanner,
        _scan=scan,
    )


@in_float64
def critical_value(
    copula: str | type[Copula] | Copula,
    theta: ArrayLike | Mapping[str, ArrayLike],
    n: int,
    alpha: float = 0.05,
    trim: int = 10,
    draws: int = 5000,
    seed: int = 0,
    *,
    dim: int | None = None,
    margins: Literal["uniform", "ranks"] = "uniform",
    fixed: Mapping[str, ArrayLike] | None = None,
) -> float:
    """What the statistic of `likelihood_ratio` exceeds with chance `alpha`, when nothing changes.

    Parameters
    ----------
    copula : str, class or Copula
        The family, as for `likelihood_ratio`.
    theta : float, array [series, series] or dict
        The true value of its first parameter, or several by key, such as `{"copula.corr": 0.5,
        "copula.df": 4}`.
    n : int
        The number of rows.
    alpha : float
        The chance of a false alarm, above 0 and at most 0.5.
    trim : int
        The fewest rows on each side of a split.
    draws : int
        The number of simulated samples.
    seed : int
        The same seed gives the same simulated samples.
    dim : int, optional
        The number of series; by default the size of a matrix in `theta`, or else 2.
    margins : {"uniform", "ranks"}
        "ranks" ranks each sample first, as the test of raw data does.
    fixed : dict, optional
        Parameters that are known and do not change, by key, such as `{"copula.df": 4}`.

    Returns
    -------
    float
        A gain in log-likelihood, with no factor 2.

    Examples
    --------
    >>> from jtail import changepoint
    >>> round(changepoint.critical_value("gaussian", 0.5, n=120, draws=500), 1)
    4.2
    """
    given = dict(theta) if isinstance(theta, Mapping) else {"": theta}
    sizes = [np.shape(value)[0] for value in given.values() if np.ndim(value) == 2]
    template = as_template(copula, unnamed(as_count(dim or [*sizes, 2][0], "dim", 2)), fixed)
    scanner, keys = scanner_of(template, trim, is_ranked(margins)), list(parameters_of(template))
    truth = with_fixed(template, {key or keys[0]: value for key, value in given.items()})
    for key, value in parameters_of(truth).items():
        if np.isnan(value).any():
            raise ValueError(
                f"this copula also needs {key}: give theta as a dict, or hold it in fixed"
            )
    draws, rows = as_draws(draws), as_count(n, "n", 2)
    if rows < 2 * scanner.trim:
        raise ValueError(
            f"too few rows: trim = {trim:,} needs an n of at least {2 * trim:,}; got {n:,}"
        )
    count = allowance(as_alpha(alpha, draws), draws)
    params = unrotated(truth).get_args()
    return upper_quantile(null_scans(scanner, params, rows, draws, as_seed(seed), True)[0], count)
