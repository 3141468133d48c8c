"""One number for the tail of each pair of series."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail import elliptical
from jtail._batches import in_float64, padded_length
from jtail._result import Columns
from jtail._types import Data, Floats
from jtail.dependence import kernels
from jtail.dependence._correlation import kendall_tau
from jtail.dependence._ranks import rankable
from jtail.dependence._results import TailCoefficient, TailIndependence
from jtail.dependence._sample import Sample, Statistic, as_norm_count, as_sample, evaluate

_FEW_THRESHOLDS = 8  # Up to this many k, counting at each is faster than one pass over all k.
_PLATEAU_ROWS = 50  # With fewer rows, the user must choose k.
_FLAT = 0.4  # A plateau may stray from its mean by this many binomial standard errors.


@in_float64
def tail_coefficient(
    x: Data,
    k: ArrayLike | Literal["auto", "all"] | None = None,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    *,
    epsilon: ArrayLike | None = None,
) -> TailCoefficient:
    """The share of one column's k most extreme rows that are among another's k most extreme.

    It estimates the chance that one series is extreme, given that the other is. A small k is noisy,
    and a large one is biased: independent series give about k / rows.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    k : int, array of int, "auto" or "all", optional
        How many rows of each column count as extreme. Several values add a first axis to the
        result, and so does "all", which is every k below the number of rows. The default is "auto":
        the middle of each pair's first plateau, which needs 50 rows or more.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float or array, optional
        1 / k, to be given in place of `k`.

    Returns
    -------
    TailCoefficient
        Its `value` is a number for two columns, and for more a matrix of all pairs.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.tail_coefficient(returns, k=100, tail="lower")
    >>> round(float(found.value), 2)
    0.24
    """
    sample = as_sample(x, tail)
    dim, what, plateau = len(sample.names), "tail coefficient", None
    if epsilon is not None and k is not None:
        raise ValueError("give the threshold as either k or epsilon, not both")
    if epsilon is None and (k is None or isinstance(k, str)):
        if k not in (None, "auto", "all"):
            raise ValueError(f'k must be a number, several, "auto" or "all"; got {k!r}')
        if k == "all":
            k = np.arange(1.0, sample.rows)
        else:
            plateau = _plateaus(sample)
            k, what = (plateau[0] + plateau[1]) // 2, "tail coefficient, k from a plateau,"
    else:
        k = sample.thresholds(k, epsilon)
    if plateau is None:
        statistic, shown = _at_each(sample, k), k if dim == 2 else k[..., None, None]
        # Ties away from the tail, such as days without a change, say nothing of it.
        notes = sample.tie_notes(min(k.max(), max(k.min(), sample.rows // 20)))
    else:
        points, finish = (_pairs(dim), k), partial(_matrices, shape=(), dim=dim)
        statistic, notes = Statistic(_of_pair, points, k.max(), 2, finish), sample.tie_notes(k)
        shown, *ends = (_matrices(each, (), dim, 0) for each in (k, *plateau))
        plateau = ends[0].astype(int), ends[1].astype(int)
    return TailCoefficient._of(sample, statistic, what, np.asarray(shown), notes, plateau=plateau)


def _pairs(dim: int) -> Any:
    """The places of each pair of variables, as [pair, 2]."""
    return np.transpose(np.triu_indices(dim, 1))


def _matrices(values: Floats, shape: tuple[int, ...], dim: int, diagonal: float = 1) -> Any:
    """From [pair, *shape], in any layout, to [*shape, dim, dim]; one pair needs no matrix."""
    values = np.moveaxis(values.reshape(dim * (dim - 1) // 2, *shape), 0, -1)
    if dim == 2:
        return values[..., 0][()]
    matrix, (first, second) = np.full((*shape, dim, dim), float(diagonal)), _pairs(dim).T
    matrix[..., first, second] = matrix[..., second, first] = values
    return matrix


def _of_pair(ranks: kernels.Ranks, pair: Array, k: Array) -> Array:
    return kernels.tail_coefficient(ranks.pick(pair), k)


def _path_of_pair(ranks: kernels.Ranks, pair: Array, most: int) -> Array:
    return kernels.tail_coefficient_path(ranks.pick(pair), most)


def _eta_of_pair(ranks: kernels.Ranks, pair: Array, k: Array) -> Array:
    return kernels.eta(ranks.pick(pair), k)


def _combinations(dim: int, k: Floats) -> tuple[Any, Floats]:
    """Every pair with every k, as two lists of equal length."""
    pairs = _pairs(dim)
    return np.repeat(pairs, k.size, 0), np.tile(k.ravel(), len(pairs))


def _from_paths(paths: Floats, k: Floats, dim: int) -> Any:
    return _matrices(paths[:, k.astype(int) - 1], k.shape, dim)


def _at_each(sample: Sample, k: Floats) -> Statistic:
    """The statistic that gives the coefficient of every pair at every one of k."""
    dim = len(sample.names)
    if k.size * dim * dim > 2**27:
        raise ValueError(f"{k.size:,} values of k for {dim} series are too many to hold; use fewer")
    if k.size <= _FEW_THRESHOLDS:
        finish = partial(_matrices, shape=k.shape, dim=dim)
        return Statistic(_of_pair, _combinations(dim, k), k.max(), 2, finish)
    finish, most = partial(_from_paths, k=k, dim=dim), padded_length(int(k.max()))
    return Statistic(_path_of_pair, (_pairs(dim),), k.max(), 1, finish, (most,))


def path_of(sample: Sample, most: int) -> Floats:
    """[k - 1, ...]: the coefficients for k up to `most`."""
    return evaluate(_at_each(sample, np.arange(1.0, most + 1)), [sample])[0]


def _plateaus(sample: Sample) -> tuple[Floats, Floats]:
    """For each pair, the first and the last k of its plateau."""
    if sample.rows < _PLATEAU_ROWS:
        raise ValueError(
            f"too few rows: choosing k needs at least {_PLATEAU_ROWS}, and the data have"
            f" {sample.rows}; give k yourself"
        )
    most = sample.rows // 4
    statistic = _at_each(sample, np.arange(1.0, most + 1))._replace(finish=np.asarray)
    paths = evaluate(statistic, [sample])[0][:, :most]
    first, last = np.transpose([plateau_of(path, sample.rows) for path in paths]).astype(float)
    return first, last


def plateau_of(path: Floats, rows: int) -> tuple[int, int]:
    """The first stretch from k to 2k, with k at least half the root of the rows, that is flat.

    There the swings of small k have died down, and bias has not set in. If none is flat, it is the
    flattest.
    """
    least = max(round(rows**0.5 / 2), 2)
    starts = np.unique(np.geomspace(least, max(len(path) // 2, least), 60).astype(int))
    scores = []
    for start in starts:
        stretch = path[start - 1 : 2 * start]
        share = (stretch.mean() * start + 1) / (start + 2)  # It must not reach 0 or 1.
        scores.append(np.abs(stretch - stretch.mean()).max() / np.sqrt(share * (1 - share) / start))
    start = starts[np.argmin(np.maximum(scores, _FLAT))]
    return int(start), int(2 * start)


@in_float64
def tail_independence(
    x: Data, k: ArrayLike | None = None, tail: Literal["upper", "lower"] | Sequence[str] = "upper"
) -> TailIndependence:
    """Ledford and Tawn's eta for each pair, and a test of tail dependence.

    P(both extreme) falls as p^(1 / eta) with each margin's chance p. An eta below 1 means a tail
    coefficient of 0, whatever is counted at a finite k; a Gaussian copula has (1 + rho) / 2. The
    estimate is Hill's, and the test takes the rows to be independent.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    k : int or array of int, optional
        How many of the most jointly extreme rows to use; by default the root of the number of rows.
        Several values add a first axis to the result.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.

    Returns
    -------
    TailIndependence
        Its `eta` and `p_value` are numbers for two columns, and for more matrices of all pairs.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.tail_independence(returns, tail="lower")
    >>> round(float(found.eta), 2), round(float(found.p_value), 2)
    (0.89, 0.15)
    """
    sample = as_sample(x, tail)
    dim = len(sample.names)
    k = sample.thresholds(round(sample.rows**0.5) if k is None else k)
    finish = partial(_matrices, shape=k.shape, dim=dim)
    statistic = Statistic(_eta_of_pair, _combinations(dim, k), None, 0, finish)
    shown = k if dim == 2 else k[..., None, None]
    return TailIndependence._of(sample, statistic, "eta", shown, sample.tie_notes(k))


class EllipticalTail(Columns):
    """The tail coefficient of an elliptical law, which is the same in the upper and lower tail.

    Attributes
    ----------
    value : float or array [series, series]
        A number for two series, and for more a matrix.
    rho : float or array [series, series]
        The linear correlation, estimated as sin(pi tau / 2).
    alpha : float
        Hill's estimate of the tail index of the rows' norms.
    k : int
        How many of the largest norms it rests on.
    names : tuple of str
        The series.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    value: Floats
    rho: Floats
    alpha: float
    k: int
    names: tuple[str, ...]

    def _columns(self) -> dict[str, Any]:
        first, second = _pairs(len(self.names)).T
        names = np.array(self.names, dtype=object)
        return {"first": names[first], "second": names[second]} | {
            name: np.ravel(cell if np.ndim(cell) == 0 else cell[first, second])
            for name, cell in (("rho", self.rho), ("value", self.value))
        }


@in_float64
def elliptical_tail_coefficient(
    x: Data, k: int | None = None, *, standardise: bool = True
) -> EllipticalTail:
    """Schmidt's estimate of the tail coefficient, for data whose joint law is elliptical.

    It is `elliptical.tail_coefficient` at alpha, Hill's index of the rows' Euclidean norms, and at
    rho = sin(pi tau / 2). The norms must have a heavy tail.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    k : int, optional
        How many of the largest norms give alpha. The default is twice the root of the number of
        rows, but at most half of them.
    standardise : bool
        Whether to take each column less its median, and over its mean distance from that, so that
        units do not matter. Otherwise the rows are taken as they are.

    Returns
    -------
    EllipticalTail

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.elliptical_tail_coefficient(returns)
    >>> round(found.alpha, 1), round(float(found.value), 2)
    (4.1, 0.21)
    """
    table = rankable(x)
    table.need_columns("tail dependence")
    rows, z = len(table.values), table.values
    k = as_norm_count(k, rows)
    if standardise:
        z = z - np.median(z, 0)
        z = z / np.abs(z).mean(0)
    top = np.sort(np.linalg.norm(z / np.abs(z).max(), axis=1))[-k - 1 :]
    if top[0] == 0 or top[0] == top[-1]:
        raise ValueError(f"the k = {k:,} largest norms are tied or reach 0, so they have no index")
    alpha, rho = 1 / np.log(top[1:] / top[0]).mean(), np.sin(np.pi / 2 * kendall_tau(table))
    rho = rho[0, 1] if len(rho) == 2 else rho
    return EllipticalTail(
        value=np.asarray(elliptical.tail_coefficient(alpha, rho))[()],
        rho=rho,
        alpha=float(alpha),
        k=k,
        names=table.names,
        description=(
            f"elliptical tail coefficient: alpha {alpha:.4g}, from k = {k:,} of {rows:,} rows"
        ),
        notes=(),
    )
