"""Rank correlations, and the linear correlation that they imply."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_floats
from jtail._result import warn
from jtail._table import Table
from jtail._types import Data, Floats
from jtail.dependence._inversions import tau_matrix
from jtail.dependence._ranks import rankable, ranks_of

_SMALLEST_EIGENVALUE = 1e-6


def kendall_tau(x: Data | Table) -> Floats:
    """Kendall's tau-b of every pair of columns. It allows for ties, and takes a few sorts a pair.

    Parameters
    ----------
    x : table [row, series]
        Series on any scales, with no missing value and no constant column.

    Returns
    -------
    array [series, series]

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> round(float(jtail.dependence.kendall_tau(returns)[0, 1]), 3)
    0.287
    """
    return tau_matrix(rankable(x).values.T)


def spearman_rho(x: Data) -> Floats:
    """Spearman's rho of every pair of columns: the correlation of their average ranks.

    Parameters
    ----------
    x : table [row, series]
        Series on any scales, with no missing value and no constant column.

    Returns
    -------
    array [series, series]

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> round(float(jtail.dependence.spearman_rho(returns)[0, 1]), 3)
    0.406
    """
    rho = np.atleast_2d(np.corrcoef(ranks_of(rankable(x).values).T))
    return np.where(np.eye(len(rho), dtype=bool), 1, (rho + rho.T) / 2)


def kendall_correlation(x: Data) -> Floats:
    """sin(pi tau / 2), which estimates an elliptical law's correlation whatever its tails.

    Parameters
    ----------
    x : table [row, series]
        Series on any scales, with no missing value and no constant column.

    Returns
    -------
    array [series, series]
        A matrix that is not positive definite is replaced by the nearest one that is, with a
        warning.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> round(float(jtail.dependence.kendall_correlation(returns)[0, 1]), 3)
    0.435
    """
    corr, notes = correlation_of(kendall_tau(x))
    warn(notes)
    return corr


def correlation_of(tau: Floats) -> tuple[Floats, list[str]]:
    """The correlation matrix that a matrix of tau implies, and a note if it needed repair."""
    raw = np.sin(np.pi / 2 * tau)
    corr = nearest_correlation(raw)
    change = np.abs(corr - raw).max()
    note = (
        "sin(pi tau / 2) was not positive definite, and is replaced by the nearest correlation "
        f"matrix that is; no entry moved by more than {change:.2g}"
    )
    return corr, [note] if change else []


def nearest_correlation(matrix: ArrayLike) -> Floats:
    """The positive definite correlation matrix nearest in the Frobenius norm, by Higham's method.

    Parameters
    ----------
    matrix : array [series, series]
        Symmetric and finite.

    Returns
    -------
    array [series, series]
        It has a unit diagonal, and no eigenvalue much below 1e-6. A matrix that is already so comes
        back unchanged.

    Examples
    --------
    >>> from jtail import dependence
    >>> impossible = [[1.0, 0.9, -0.9], [0.9, 1.0, 0.9], [-0.9, 0.9, 1.0]]
    >>> dependence.nearest_correlation(impossible)[0].round(2).tolist()
    [1.0, 0.5, -0.5]
    """
    corr = as_floats(matrix, "the matrix")
    if corr.ndim != 2 or corr.shape != corr.T.shape or not np.allclose(corr, corr.T):
        raise ValueError("the matrix must be square and symmetric")
    if (np.diag(corr) == 1).all() and np.linalg.eigvalsh(corr)[0] > _SMALLEST_EIGENVALUE / 2:
        return corr
    correction = np.zeros_like(corr)
    for _ in range(2000):
        values, vectors = np.linalg.eigh(corr - correction)
        positive = vectors * np.maximum(values, _SMALLEST_EIGENVALUE) @ vectors.T
        correction += positive - corr
        previous, corr = corr, positive - np.diag(np.diag(positive) - 1)
        if max(np.abs(corr - previous).max(), np.abs(corr - positive).max()) < 1e-11:
            break
    corr = (positive + positive.T) / 2 / np.sqrt(np.outer(np.diag(positive), np.diag(positive)))
    return np.where(np.eye(len(corr), dtype=bool), 1, corr)


def concordance(x: Floats, y: Floats, weights: Floats) -> Floats:
    """For each row i, the sum over rows j of weight_j sign(x_i - x_j) sign(y_i - y_j).

    Each pair is counted at the highest bit in which its ranks of y differ, as in a radix sort.
    """
    order = np.argsort(x)
    ranks, sums = np.unique(y, return_inverse=True)[1], np.zeros(len(x))
    for bit in reversed(range(int(ranks.max()).bit_length())):
        # The rows are now grouped by the higher bits, and sorted by x within each group.
        group, high, w = (
            ranks[order] >> (bit + 1),
            (ranks[order] >> bit & 1).astype(bool),
            weights[order],
        )
        new_group = np.r_[True, group[1:] != group[:-1]]
        new_value = new_group | np.r_[True, np.diff(x[order]) != 0]
        totals = np.zeros((2, len(x) + 1))
        totals[:, 1:] = np.cumsum([w * ~high, w * high], 1)
        other = (~high).astype(int)
        balance = _ends(new_value, totals, other) - _ends(new_group, totals, other)
        sums[order] += np.where(high, balance, -balance)
        order = order[np.argsort(2 * group + high, kind="stable")]
    return sums


def _ends(starts: Any, totals: Floats, side: Any) -> Floats:
    """For each row, the running total at the start of its run plus that at the end."""
    edges, run = np.r_[np.flatnonzero(starts), len(starts)], np.cumsum(starts) - 1
    return totals[side, edges[run]] + totals[side, edges[run + 1]]


def weighted_tau(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """From x[variable, row]: the matrix of tau-b, and each row's influence on it as [pair, row]."""
    untied = []
    for row in x:
        ranks = np.unique(row, return_inverse=True)[1]
        untied.append(1 - np.bincount(ranks, weights)[ranks])
    totals = np.array(untied) @ weights
    tau, influence = np.eye(len(x)), []
    for i, j in itertools.combinations(range(len(x)), 2):
        scaled = concordance(x[i], x[j], weights) / np.sqrt(totals[i] * totals[j])
        tau[i, j] = tau[j, i] = np.clip(scaled @ weights, -1, 1)
        influence.append(2 * scaled - tau[i, j] * (untied[i] / totals[i] + untied[j] / totals[j]))
    return tau, np.array(influence)
