"""Checks on what was observed: uniforms, their lower ends, censoring, and each margin's values."""

from typing import Any

import numpy as np
from scipy.special import expit

from jtail._frames import as_table
from jtail._names import find_name, unnamed
from jtail._result import listed
from jtail._table import Table
from jtail._types import Floats
from jtail.dependence._ranks import as_row_weights, effective_rows, holds_ranks, weighted_ranks
from jtail.inference._rank_cells import holds_rank_ends, rank_cells
from jtail.inference._templates import innermost, name_of, split_model
from jtail.margins._sampled import Sampled


def _beside(table: Table, given: Any, what: str, absent: Floats) -> Table:
    """A second table like the first, matched by name. Columns that it lacks come from `absent`."""
    own = as_table(given, f"the values of `{what}`")
    if len(own.values) != len(table.values):
        raise ValueError(
            f"`{what}` has {len(own.values):,} rows, but the data {len(table.values):,}"
        )
    order = table.rows_in(own)
    if order is not None and order.min() < 0:
        raise ValueError(f"`{what}` and the data have different indexes; reindex it to the data")
    values = own.values if order is None else own.values[order]
    names, nameless = own.names, not hasattr(given, "keys") and not hasattr(given, "columns")
    by_place = len(table.names) == 1 or nameless or list(names) == unnamed(len(table.names))
    if len(names) == len(table.names) and (by_place or list(table.names) == unnamed(len(names))):
        return table._replace(values=values)
    found = [find_name(name, table.names) for name in names]
    if nameless or None in found:
        raise ValueError(
            f"`{what}` needs the shape of the data, or the names of its columns, as in"
            f" {{{table.names[0]!r}: ...}}; the data have {listed(table.names)}, and it has"
            f" {f'the shape {np.shape(given)}' if nameless else listed(names)}"
        )
    whole = np.array(absent, float)
    whole[:, list(map(table.names.index, found))] = values
    return table._replace(values=whole)


def as_censored(censored: Any, table: Table) -> Any:
    """A user's marks as flags [row, variable], or None if nothing is censored."""
    if censored is None:
        return None
    marks = _beside(table, censored, "censored", 0 * table.values)
    remedy = "`censored` holds True where a value is only a lower limit, and else False"
    marks.refuse(~np.isin(marks.values, [0, 1]), "the mark {value:g}", remedy)
    return marks.values > 0 if marks.values.any() else None


def as_uniforms(u: Any) -> Table:
    table = as_table(u, "the uniforms")
    table.need_columns("a copula")
    remedy = "a copula takes values strictly between 0 and 1; see dependence.pseudo_observations"
    table.refuse((table.values <= 0) | (table.values >= 1), "the value {value:g}", remedy)
    return table


def as_cells(u: Any, lower: Any) -> tuple[Table, Floats]:
    """Check a user's intervals; give the upper ends as a table, and the lower [row, variable]."""
    table = as_table(u, "the uniforms")
    table.need_columns("a copula")
    ends = _beside(table, lower, "lower", table.values)
    for own in (table, ends):
        remedy = "u and `lower` are probabilities: F(x), and F just below x"
        own.refuse((own.values < 0) | (own.values > 1 + 1e-12), "the value {value:g}", remedy)
    remedy = "`lower` is F just below x, so it cannot be above u = F(x); are the two swapped?"
    ends.refuse(ends.values > table.values + 1e-12, "the lower end {value:g}", remedy)
    upper = np.minimum(table.values, 1)
    remedy = (
        "that leaves its interval empty; the margin gives it no chance, or one that has rounded"
        " away. jtail.fit keeps those digits"
    )
    table.refuse((upper <= 0) | (ends.values >= 1), "both ends at {value:g}", remedy)
    # A cdf that was worked out twice for a continuous column may differ in its last digits.
    exact = upper - ends.values <= 1e-12 * np.minimum(upper, 1 - upper)
    return table._replace(values=upper), np.where(exact, upper, ends.values)


def ranked_with(weights: Any, table: Table, lower: Any) -> tuple[Table, Any]:
    """Plain ranks are not uniform under uneven weights, so such columns are ranked again."""
    weights, u = as_row_weights(weights, table), table.values.T
    if weights.min() == 1:
        return table, lower
    exact = np.ones(len(u), bool) if lower is None else (u == lower.T).all(1)
    upper = np.where((exact & holds_ranks(u))[:, None], weighted_ranks(u, weights), u)
    if lower is None:
        return table._replace(values=upper.T), None
    ends = np.where(exact[:, None], upper, lower.T)
    for j in np.flatnonzero(~exact):
        if holds_rank_ends(ends[j], u[j] == 1, u[j], np.ones(len(weights))):
            own = ends[j], weights / weights.sum(), effective_rows(weights), u[j] == 1
            ends[j], upper[j] = expit(
                rank_cells(*own, by_ties=((ends[j] < u[j]) & (u[j] < 1)).any())
            )
    return table._replace(values=upper.T), ends.T


def need_observed(table: Table, censored: Any, margins: list[Any]) -> None:
    """Refuse a column that is all censored, or whose margin cannot allow for censoring."""
    for j, name in enumerate(table.names):
        seen = np.unique(table.values[~censored[:, j], j])
        if len(seen) < 1 + bool(margins):
            amount = "all censored but for one value" if len(seen) else "all censored"
            raise ValueError(
                f"column {name!r} is {amount}: lower limits alone determine no law. Does True mark"
                " the censored values, and not the others?"
            )
        if margins and isinstance(margins[j], Sampled) and censored[:, j].any():
            raise ValueError(
                f"column {name!r} is censored, which the {name_of(margins[j])} margin cannot allow"
                ' for; choose a family such as "lognormal", or "best"'
            )


def need_support(table: Table, template: Any, by_margins: bool) -> None:
    """Refuse values that a margin cannot take. `by_margins`: whether a copula sees their cdfs."""
    for j, margin in enumerate(split_model(template)[1]):
        column = Table(table.values[:, j : j + 1], table.names[j : j + 1], table.index)
        for faults, remedy in margin._refusals(column.values):
            name = name_of(innermost(margin))
            column.refuse(faults, "the value {value:g}", remedy.replace("{name}", name))
        limits = [getattr(margin, k) for k, kind in margin._parameters().items() if kind.known]
        remedy = (
            "that is a limit of its truncation, where its probability is exactly 0 or 1 and no"
            " copula has a density; move the limit out by half a rounding step, or use"
            ' method="pseudo"'
        )
        on_limit = np.isin(column.values, limits) & ~margin._at_atom(column.values)
        column.refuse(on_limit & by_margins, "the value {value:g}", remedy)
