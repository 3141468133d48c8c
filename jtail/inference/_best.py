"""Choosing each column's family by AIC, among those that suit its values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jtail._arrays import take
from jtail._batches import parallel_map
from jtail._table import Table
from jtail._types import Floats
from jtail.dependence._ranks import as_row_weights, effective_rows
from jtail.inference._filter_stage import filter_template, fit_filters
from jtail.inference._margin_stage import fit_margins
from jtail.inference._observations import need_observed
from jtail.inference._problem import FEWEST_ROWS, need_series
from jtail.inference._templates import (
    BEST,
    each_column,
    free_count,
    innermost,
    margin_template,
    with_fixed,
)

Ranking = dict[str, dict[str, float]]  # by column: the AIC of each family, lowest first

_SIGNED = ["normal", "student", "skewstudent", "laplace"]
_POSITIVE = ["lognormal", "gamma", "weibull", "burr", "gpd"]
_COUNTS = ["poisson", "negativebinomial"]


def candidates(x: Floats) -> list[str]:
    """The families to try on x.

    AIC can rank them only if their likelihoods are alike: all densities, or all with a chance on
    the same values.
    """
    distinct, zeros = np.unique(x), np.count_nonzero(x == 0)
    if distinct[0] < 0:
        return _SIGNED
    # Amounts in whole dollars lie far apart, and counts do not.
    if (distinct == np.floor(distinct)).all() and np.median(np.diff(distinct)) <= 2:
        return _COUNTS + [f"zeroinflated {name}" for name in _COUNTS if zeros]
    names = _POSITIVE + ["beta"] * bool(distinct[-1] < 1)
    return [f"zeroinflated {name}" for name in names] if zeros else names + _SIGNED[:2]


def _held(name: str) -> dict[str, float]:
    """What a family must have fixed. A GPD that describes whole amounts starts at zero."""
    key = innermost(margin_template(name))._must_fix
    return {key: 0.0} if key else {}


def choose_margins(
    table: Table, margins: Any, weights: Any, censored: Any, volatility: Any = None
) -> tuple[list[Any], dict[str, dict[str, float]], Ranking | None]:
    """Replace each "best" by a family.

    Gives the choice for each column, what each chosen family holds fixed, and the ranking.
    """
    choices = each_column(margins, table.names)
    columns = [j for j, own in enumerate(choices) if isinstance(own, str) and own.lower() == BEST]
    if not columns:
        return choices, {}, None
    weights = as_row_weights(weights, table)
    values, censored, weights = take((table.values, censored, weights), weights > 0)
    kept, rows = Table(values, table.names, None), effective_rows(weights)
    kept.need_rows(FEWEST_ROWS, "this fit")
    if censored is not None:
        need_observed(kept, censored, [None] * len(choices))
    kept.need_variation()
    x, marks = values.T, None if censored is None else censored.T
    if volatility:  # the margins then describe residuals
        need_series(table)
        filter: Any = filter_template(volatility, "student")
        x = fit_filters(filter, x[None]).residuals[0]
    tried = {j: _SIGNED if volatility else candidates(x[j]) for j in columns}

    def scores(name: str) -> dict[int, float]:
        template = with_fixed(margin_template(name), _held(name))
        own = [j for j in columns if name in tried[j]]
        data, own_marks = take((x, marks), np.array([own]))
        found = fit_margins([template] * len(own), data, weights[None] / weights.sum(), own_marks)
        aic = [2 * free_count(template) - 2 * rows * fit.loglik[0] for fit in found]
        return {j: float(a) for j, a, fit in zip(own, aic, found, strict=True) if fit.converged[0]}

    names = list(dict.fromkeys(name for own in tried.values() for name in own))
    found, ranking = dict(zip(names, parallel_map(scores, names), strict=True)), {}
    for j in columns:
        order = sorted((name for name in names if j in found[name]), key=lambda n: found[n][j])
        if not order:
            raise ValueError(
                f"no margin could be fitted to column {table.names[j]!r}, of"
                f" {', '.join(tried[j])}; look for long runs of equal values"
            )
        choices[j] = order[0]
        aic = {name: found[name].get(j, np.nan) for name in [*order, *tried[j]]}
        ranking[table.names[j]] = aic
    return choices, {table.names[j]: _held(choices[j]) for j in columns}, ranking


def with_chosen(
    fixed: Any, held: Mapping[str, Mapping[str, float]], names: Sequence[str] = ()
) -> Any:
    """A user's `fixed`, with what `choose_margins` holds. With no `names`, keys are bare."""
    own = {
        f"{name}.{key}" if names else key: value
        for name, values in held.items()
        for key, value in values.items()
    }
    return own | dict(fixed or {}) if own and isinstance(fixed, Mapping | None) else fixed
