"""The test for one change."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._arguments import as_count, as_draws, as_seed
from jtail._batches import in_float64, progress_bar
from jtail._names import unnamed
from jtail._parameters import entries, parameters_of
from jtail._result import Result, label_of, paragraphs, show, text_table, warn
from jtail._table import Table
from jtail._types import Floats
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
from jtail.inference._templates import unrotated, with_fixed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class ChangePoint(Result):
    """The likeliest single change. Parameters have the keys of a fit, such as "copula.theta"."""

    statistic: float  # the largest gain in log-likelihood from a split, with no factor 2
    index: int  # the first row after the change
    date: Any  # that row's label, or its number if the rows have none
    statistics: Floats  # [row]: the gain from a split just before that row; NaN within the trim
    before: dict[str, Any]
    after: dict[str, Any]
    whole: dict[str, Any]  # with no change
    converged: bool
    draws: int  # behind the p-value
    seed: int
    notes: tuple[str, ...]
    _series: Series
    _scanner: Scanner
    _scan: Scan

    @cached_property
    @in_float64
    def p_value(self) -> float:
        """From samples of the copula fitted to all rows; it is simulated on first use."""
        return p_value_of(self._scanner, self._series.x, self._scan, self.draws, self.seed)[0]

    def to_frame(self) -> "pd.DataFrame":
        """The statistic at each split."""
        import pandas as pd

        return pd.DataFrame({"statistic": self.statistics}, self._series.table.index)

    def plot(self, ax: Any = None) -> "Figure":
        """The statistic at each split; see `jtail.plot.change_point`."""
        from jtail import plot

        return plot.change_point(self, ax)

    def summary(self) -> str:
        """The result as text. `repr` leaves out the p-value until it has been simulated."""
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
    return as_draws((many if scanner.line else 500) if draws is None else draws)


def prepared(
    u: Any, copula: Any, trim: Any, margins: Any, volatility: Any, fixed: Any
) -> tuple[Series, Scanner]:
    ranked = is_ranked(margins, volatility)
    table = as_rows(u, ranked)
    template = as_template(copula, table.names, fixed)
    scanner = scanner_of(template, trim, ranked or (margins is None and are_ranks(table)))
    _need_room(table, scanner.trim)
    return series_of(table, template, scanner.ranked, volatility), scanner


def _need_room(table: Table, trim: int) -> None:
    table.need_rows(2 * trim, f"a split with trim = {trim:,} rows on each side")


def fit_notes(scanner: Scanner, scan: Scan, label: Any) -> list[str]:
    line = scanner.line
    if not scan.converged:
        return [f"a fit beside the change at {label_of(label)} did not converge; raise trim"]
    if line and line.rough and line.low in (line.number(scan.before), line.number(scan.after)):
        return [f"{line.name} is held at {line.low:g}, below which this likelihood has no maximum"]
    return []


@in_float64
def likelihood_ratio(
    u: Any,
    copula: Any = "gumbel",
    trim: int = 10,
    *,
    margins: str | None = None,
    volatility: str | None = None,
    fixed: dict[str, Any] | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> ChangePoint:
    """Test for one change in a copula's parameters, at any split with `trim` rows on each side.

    `u` holds uniforms, oldest row first. For raw returns pass `margins="ranks"`, or
    `volatility="garch"` to rank the filter's residuals; the p-value then ranks its samples too, as
    it does for pseudo-observations. Parameters in `fixed` are held on both sides. The p-value takes
    `draws` samples: 4,000, or 500 for a family with several free parameters.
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
    copula: Any,
    theta: Any,
    n: int,
    alpha: float = 0.05,
    trim: int = 10,
    draws: int = 5000,
    seed: int = 0,
    *,
    dim: int | None = None,
    margins: str = "uniform",
    fixed: dict[str, Any] | None = None,
) -> float:
    """What the statistic of `n` rows exceeds with chance `alpha`, when nothing changes.

    `theta` is the true parameter or correlation, or a dict such as `{"copula.corr": 0.5,
    "copula.df": 4}`. `dim` is 2 unless a matrix says otherwise. The rest is as in
    `likelihood_ratio`.
    """
    given = dict(theta) if isinstance(theta, Mapping) else {"": theta}
    sizes = [len(value) for value in given.values() if np.ndim(value) == 2]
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
