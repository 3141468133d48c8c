"""From a user's series and choices to what a scan needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._arguments import as_choice, as_count, as_floats
from jtail._frames import as_table
from jtail._parameters import Correlation, kinds_of
from jtail._table import Table
from jtail._types import Floats
from jtail.changepoint._grid import Line
from jtail.changepoint._scans import Parameters, Scanner
from jtail.copulas import Copula
from jtail.dependence._ranks import scaled_ranks
from jtail.dependence._uniformity import tie_notes, uniformity_notes
from jtail.inference._copula_stage import turned
from jtail.inference._filter_stage import (
    FEWEST_FILTER_ROWS,
    filter_template,
    fit_filters,
    run_filters,
)
from jtail.inference._fit_garch import check_series
from jtail.inference._garch_results import garch_fit
from jtail.inference._margin_stage import logits_of
from jtail.inference._problem import need_distinct
from jtail.inference._templates import (
    copula_template,
    describe,
    free_count,
    free_keys,
    name_of,
    unrotated,
    with_fixed,
)

GARCH_ROWS = 250  # A filter sees this many rows before its first forecast, and between its fits.


class Series(NamedTuple):
    """A user's rows as a scan needs them, with what a result must say of them."""

    x: Floats  # [variable, row], with any rotation undone: logits, or values to be ranked
    table: Table
    description: str
    notes: tuple[str, ...]

    def label(self, row: int) -> Any:
        return row if self.table.index is None else self.table.index[row]


def as_template(copula: Any, names: Sequence[str], fixed: Any) -> Copula:
    template = with_fixed(copula_template(copula, len(names)), fixed, names=names)
    need_parameters(template)
    return template


def need_parameters(template: Copula) -> None:
    if unrotated(template)._singular:
        raise ValueError(
            f"the {name_of(template)} copula has no density, and so no likelihood ratio:"
            f" {unrotated(template)._singular}"
        )
    if not free_count(template):
        raise ValueError(f"this {name_of(template)} copula has no free parameter that could change")


def fewest_rows(template: Copula) -> int:
    """The fewest rows on one side of a split. A correlation matrix needs more rows than columns."""
    kinds = kinds_of(template)
    has_matrix = any(isinstance(kinds[key], Correlation) for key in free_keys(template))
    return template.dim + 2 if has_matrix else 2


def scanner_of(template: Copula, trim: Any, ranked: bool) -> Scanner:
    family = unrotated(template)
    return Scanner(family, Line.of(family), as_count(trim, "trim", fewest_rows(template)), ranked)


def is_ranked(margins: Any, volatility: Any = None) -> bool:
    """Whether these choices, which it checks, ask for the data to be ranked."""
    filter_template(volatility)
    as_choice(margins, "margins", [None, "uniform", "ranks"])
    if volatility and margins == "uniform":
        raise ValueError(
            'volatility filters raw returns, which are then ranked; drop margins="uniform"'
        )
    return bool(volatility) or margins == "ranks"


def as_alpha(alpha: Any, draws: int) -> float:
    value = as_floats(alpha, "alpha")
    if value.ndim or not 0 < value <= 0.5:
        raise ValueError(
            "alpha is the chance of a false alarm, above 0 and at most 0.5, such as 0.05; got"
            f" {alpha!r}"
        )
    if value * (draws + 1) < 1:
        raise ValueError(f"too few draws: {draws:,} cannot give a chance as small as {value:g}")
    return float(value)


def as_rows(u: Any, ranked: bool) -> Table:
    table = as_table(u, "the data")
    table.need_columns("a copula")
    table.need_oldest_first()
    if not ranked:
        remedy = 'uniforms lie strictly between 0 and 1; for raw returns pass margins="ranks"'
        table.refuse((table.values <= 0) | (table.values >= 1), "the value {value:g}", remedy)
    return table


def are_ranks(table: Table) -> bool:
    """Whether these are pseudo-observations of this very sample."""
    return np.allclose(table.values, scaled_ranks(table.values), 0, 1e-12)


def series_of(
    table: Table, template: Copula, ranked: bool, volatility: str | None, start: int | None = None
) -> Series:
    """The table checked, filtered if `volatility` asks for it, and turned to undo a rotation.

    With `start`, rows from there on are filtered by models that were fitted to earlier rows only.
    """
    table.need_variation()
    need_distinct(table)
    x, notes = table.values.T, []
    filter = filter_template(volatility)
    if filter and start is None:
        check_series(table)
        found = fit_filters(filter, x)
        x, notes = found.residuals, list(garch_fit(filter, found, x, table.names).notes)
    elif filter and start:
        x = _forecast_residuals(filter, x, as_count(start, "the window", FEWEST_FILTER_ROWS))
    notes += tie_notes(table.values.T, table.names)
    if not ranked:
        notes += uniformity_notes(x, table.names, 'false alarms are likely; pass margins="ranks"')
        x = logits_of(x)
    how = f" of ranked {volatility} residuals" if volatility else " of ranks" * ranked
    return Series(turned(template, x), table, describe(template) + how, tuple(notes))


def _forecast_residuals(filter: Any, x: Floats, start: int) -> Floats:
    """The residuals of x[variable, row] under filters that are refitted every `GARCH_ROWS`.

    A fit sees the last `start` rows, or three times as many once there are so many. The first
    `start` rows get the residuals of their own fit.
    """
    z = np.empty(x.shape)
    for row in range(start, x.shape[1] + 1, GARCH_ROWS):
        first, last = row - (start if row < 3 * start else 3 * start), row + GARCH_ROWS
        model = fit_filters(filter, x[:, first:row]).model
        ahead = run_filters(model, x[:, first:last], seen=row - first).residuals
        skipped = 0 if row == start else row - first
        z[:, first + skipped : last] = ahead[:, skipped:]
    # A pegged series has no fit, so the signs of its changes stand in for residuals.
    return np.where(np.isfinite(z), z, np.sign(x))


def public(params: Parameters) -> dict[str, Any]:
    """The parameters under the keys of a fit, such as "copula.theta"."""
    return {f"copula.{name}": np.asarray(value)[()] for name, value in params.items()}


def theta_in(params: dict[str, Any]) -> Any:
    """The family's first parameter: theta, or the correlation, which for two series is a number."""
    value = next(iter(params.values()))
    is_pair = np.shape(value)[-2:] == (2, 2)
    return value[..., 0, 1][()] if is_pair else value
