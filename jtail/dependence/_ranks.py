"""Ranks and the empirical copula. Tied values share the average of their ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_floats
from jtail._frames import as_table, in_form_of
from jtail._labels import in_order_of
from jtail._table import Table
from jtail._types import BySeries, Data, Floats, is_pandas

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 2048  # So many rows of data are counted at a time, as one bit each.


def rankable(x: Any) -> Table:
    """A user's data as a table, which must have two rows or more and no constant column."""
    table = as_table(x, "the data")
    table.need_rows(2, "ranking")
    table.need_variation()
    return table


def mass_below(x: Any, weights: Any, xp: Any = np) -> Any:
    """For each value of a vector, the weight of the smaller ones and half that of its equals.

    `weights` may have further axes after the first. With `xp=jax.numpy` this can be traced.
    """
    order = xp.argsort(x)
    ordered = x[order]
    totals = xp.concatenate([xp.zeros_like(weights[:1]), xp.cumsum(weights[order], 0)])
    mass = (
        totals[xp.searchsorted(ordered, ordered, "left")]
        + totals[xp.searchsorted(ordered, ordered, "right")]
    ) / 2
    if xp is not np:
        return xp.zeros_like(mass).at[order].set(mass)
    mass[order] = mass.copy()
    return mass


def uniform_ranks(x: Any, weights: Any, count: Any, xp: Any = np) -> Any:
    """rank / (count + 1) along the last axis of x[variable, row], for weights that sum to 1."""
    return (count * xp.stack([mass_below(row, weights, xp) for row in x]) + 0.5) / (count + 1)


def ranks_of(values: Floats) -> Floats:
    """The average ranks in each column of values[row, column], from 1 up."""
    return np.stack([mass_below(column, np.ones(len(values))) for column in values.T], 1) + 0.5


def scaled_ranks(values: Floats) -> Floats:
    """`ranks_of` over n + 1: the pseudo-observations of rows that have equal weights."""
    return ranks_of(values) / (len(values) + 1)


def highest_ranks(column: Floats) -> Floats:
    """The ranks of a vector from 1 up, where tied values all take the highest of theirs."""
    return np.searchsorted(np.sort(column), column, "right").astype(float)


def snapped(x: Floats) -> Floats:
    """x with values that differ only by rounding made equal, along the last axis.

    Equal changes of a quoted rate, such as 4.57 - 4.56 and 1.02 - 1.01, must count as ties.
    """
    order = np.argsort(x)
    ordered = np.take_along_axis(x, order, -1)
    size = np.minimum(abs(ordered), ordered[..., -1:] - ordered[..., :1])
    apart = np.diff(ordered, prepend=-np.inf) > 1e-11 * size
    firsts = np.maximum.accumulate(apart * np.arange(x.shape[-1]), -1)
    found = np.empty(x.shape)
    np.put_along_axis(found, order, np.take_along_axis(ordered, firsts, -1), -1)
    return found


def effective_rows(weights: Floats) -> float:
    """Kish's size: so many rows of equal weight would give a mean as precise."""
    return weights.sum() ** 2 / (weights * weights).sum()


def as_row_weights(weights: Any, table: Table) -> Floats:
    """A user's weights for the rows, with 1 as the largest; None stands for equal ones."""
    if weights is None:
        return np.ones(len(table.values))
    values = as_floats(weights, "weights")
    if values.shape != table.values.shape[:1]:
        raise ValueError(
            f"weights need one value for each of the {len(table.values):,} rows; got the"
            f" shape {values.shape}"
        )
    labelled = is_pandas(weights, "Series") and not is_pandas(weights.index, "RangeIndex")
    if labelled and table.index is not None and not weights.index.equals(table.index):
        raise ValueError("weights and data have different indexes; reindex the weights to the data")
    if is_pandas(weights, "Series"):
        table.warn_of_other_order(as_table(weights, "weights"), "the weights")
    if (values < 0).any() or not values.any():
        raise ValueError("weights must not be negative, nor all zero")
    return values / values.max()


def weighted_ranks(x: Floats, weights: Floats) -> Floats:
    """`uniform_ranks` of x[variable, row], for weights on any scale."""
    return uniform_ranks(x, weights / weights.sum(), effective_rows(weights))


def holds_ranks(u: Floats, weights: Floats | None = None) -> Any:
    """For each row of u[variable, row], whether it holds its own ranks, plain or with `weights`.

    Any usual plotting position and rule for ties will do, and so will values rounded in a file.
    """
    rows = u.shape[1]

    def plain(column: Floats) -> bool:
        top, bottom = highest_ranks(column), rows + 1 - highest_ranks(-column)
        rules = top, bottom, (top + bottom) / 2
        return any(np.abs(column * (rows + 1) - ranks).max() < 0.6 for ranks in rules)

    found = np.array(list(map(plain, u)), bool)
    if weights is not None:
        found |= np.abs(u - weighted_ranks(u, weights)).max(1) < 0.6 / (rows + 1)
    return found


def pseudo_observations(
    x: Data, *, weights: ArrayLike | None = None
) -> Floats | pd.DataFrame | pd.Series:
    """Each column's ranks over n + 1. Tied values share the average of their ranks.

    Parameters
    ----------
    x : table [row, series]
        Series on any scales, with no missing value and no constant column.
    weights : array [row], optional
        Each row's relative importance. A value's rank then counts the weight below it, and n is the
        effective number of rows, so that the result is uniform under those weights.

    Returns
    -------
    array, DataFrame or Series [row, series]
        Values strictly between 0 and 1: an array for an array, a Series for a Series, and a
        DataFrame for a named table.

    Examples
    --------
    >>> from jtail import dependence
    >>> dependence.pseudo_observations([[1.5, 30.0], [-2.0, 10.0], [0.3, 10.0]]).tolist()
    [[0.75, 0.75], [0.25, 0.375], [0.5, 0.375]]
    """
    table = rankable(x)
    if weights is None:
        u = scaled_ranks(table.values)
    else:
        u = weighted_ranks(table.values.T, as_row_weights(weights, table)).T
    return in_form_of(x, table._replace(values=u))


def share_below(values: Floats, points: Floats) -> Floats:
    """For each of points[point, variable], the share of rows at or below it in every variable."""
    counts = np.zeros(len(points))
    for first in range(0, len(values), _BLOCK):
        block = values[first : first + _BLOCK]
        inside = None
        for column, limits in zip(block.T, points.T, strict=True):
            # Row k of `sets` marks the k smallest values, so that an AND counts 64 rows at once.
            order = np.argsort(column)
            sets = np.zeros((len(block) + 1, -(-len(block) // 64)), np.uint64)
            bits = np.uint64(1) << (order % 64).astype(np.uint64)
            sets[np.arange(1, len(sets)), order // 64] = bits
            sets = np.bitwise_or.accumulate(sets)[np.searchsorted(column[order], limits, "right")]
            inside = sets if inside is None else inside & sets
        counts += np.bitwise_count(np.asarray(inside)).sum(1)
    return counts / len(values)


def empirical_copula(x: Data, points: BySeries | None = None) -> Floats | float:
    """The share of the pseudo-observations that lie at or below a point in every series.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    points : array [..., series], frame or dict, optional
        Values from 0 to 1; those with names are matched to the columns by name. The default is the
        pseudo-observations themselves.

    Returns
    -------
    float or array [...]
        The share at each point.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> round(float(jtail.dependence.empirical_copula(returns, [0.05, 0.05])), 3)
    0.014
    """
    table = rankable(x)
    table.need_columns("a copula")
    u = scaled_ranks(table.values)
    points = (
        u if points is None else as_floats(in_order_of(table.names, points, "points"), "points")
    )
    if points.shape[-1:] != u.shape[1:] or ((points < 0) | (points > 1)).any():
        raise ValueError(
            f"each point needs {u.shape[1]} values between 0 and 1; got the shape {points.shape}"
        )
    return share_below(u, points.reshape(-1, u.shape[1])).reshape(points.shape[:-1])[()]
