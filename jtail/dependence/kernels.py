"""The rank estimators as pure JAX functions, for `jit` and `vmap`.

Each takes one sample, one angle and one threshold; `vmap` it over whichever you have many of.
They follow JAX's precision, and check nothing but shapes. Rank 1 is the most extreme value. A tie
that a threshold splits counts as it would on average if it were broken at random.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jtail._arguments import corner_of
from jtail._types import Flags, Floats

__all__ = [
    "Ranks",
    "eta",
    "exceedance_probability",
    "extremal_coefficient",
    "extreme_measure",
    "kendall_tau",
    "ranks",
    "spearman_rho",
    "spectral_measure",
    "tail_coefficient",
    "tail_coefficient_path",
    "tail_function",
    "tail_psi",
]


class Ranks(NamedTuple):
    """Where each value stands in its column.

    Attributes
    ----------
    beyond : array [variable, row]
        How many values are more extreme.
    tied : array [variable, row]
        How many are equal to it, itself included.
    rows : float
        The size of the sample.
    """

    beyond: Floats | Array
    tied: Floats | Array
    rows: float | Array

    @property
    def average(self) -> Floats | Array:
        """Each value's rank, or the average of those that its tie shares, as [variable, row]."""
        return self.beyond + (self.tied + 1) / 2

    def pick(self, columns: ArrayLike) -> Ranks:
        """The ranks of some variables, such as a pair.

        Parameters
        ----------
        columns : array of int
            Their positions, which may be traced.

        Returns
        -------
        Ranks
        """
        columns = jnp.asarray(columns)
        return Ranks(jnp.asarray(self.beyond)[columns], jnp.asarray(self.tied)[columns], self.rows)


def ranks(x: ArrayLike, tail: Literal["upper", "lower"] | Sequence[str] = "upper") -> Ranks:
    """Rank a sample, for the other functions of this module.

    Parameters
    ----------
    x : array [row, variable]
        On any scales. A NaN makes all the ranks of its column NaN.
    tail : {"upper", "lower"}, or one of these for each variable
        The end at which rank 1 lies. Under `jit` it is static.

    Returns
    -------
    Ranks

    Examples
    --------
    >>> import jax
    >>> from jtail.dependence import kernels
    >>> x = jax.numpy.array([[4.0, 9.0], [3.0, 1.0], [2.0, 5.0], [1.0, 2.0]])
    >>> float(jax.jit(lambda x: kernels.tail_coefficient(kernels.ranks(x), 2))(x))
    0.5
    """
    x = jnp.asarray(x)
    if x.ndim != 2:
        raise ValueError(f"x must have rows and columns; got the shape {x.shape}")
    x = x.T.astype(jnp.result_type(float))
    x = jnp.where(np.array(corner_of(tail, len(x)))[:, None], -x, x)
    ordered = jnp.sort(x)
    beyond, through = (
        jax.vmap(functools.partial(jnp.searchsorted, side=side))(ordered, x).astype(x.dtype)
        for side in ("left", "right")
    )
    # A NaN is never ranked: it spoils every estimate.
    beyond = jnp.where(jnp.isnan(x).any(1, keepdims=True), jnp.nan, beyond)
    return Ranks(beyond, through - beyond, jnp.asarray(x.shape[1], x.dtype))


def _nudged(x: Array) -> Array:
    """So that a product that should be whole, such as k cot(pi / 4), is not rounded down."""
    return x * (1 + (1e-12 if x.dtype == jnp.float64 else 1e-6))


def _slopes(ranks: Ranks, angle: Any) -> Array:
    """1, and the cotangent of each angle."""
    angle = jnp.atleast_1d(jnp.asarray(angle, ranks.beyond.dtype))
    if angle.shape != (len(ranks.beyond) - 1,):
        raise ValueError(
            f"a direction among {len(ranks.beyond)} variables is {len(ranks.beyond) - 1} angles;"
            f" got the shape {angle.shape}. Use vmap for many directions"
        )
    return jnp.append(1, jnp.clip(1 / jnp.tan(jnp.abs(angle)), 0, 1e30))


def _limits(ranks: Ranks, angle: Any, k: Any) -> Array:
    """For each variable, the largest rank that counts as extreme in this direction."""
    return jnp.minimum(jnp.floor(_nudged(k * _slopes(ranks, angle))), ranks.rows)


def _shares(ranks: Ranks, limits: Any) -> Array:
    """[variable, row]: the chance that the rank is within its limit."""
    return jnp.clip((jnp.reshape(limits, (-1, 1)) - ranks.beyond) / ranks.tied, 0, 1)


def _overlap(shares: Array) -> tuple[Array, Array]:
    """For each row: the chance that any variable is extreme, and the mean number beyond one."""
    seen, extra = shares[0], jnp.zeros_like(shares[0])
    for share in shares[1:]:
        seen, extra = seen + share * (1 - seen), extra + share * seen
    return seen, extra


def _union(ranks: Ranks, limits: Array) -> Array:
    """How many rows have any rank within its limit. Only rows with two such ranks enter."""
    return limits.sum() - _overlap(_shares(ranks, limits))[1].sum()


def tail_psi(ranks: Ranks, angle: ArrayLike, k: float | Array) -> Array:
    """psi(angle): the number of rows with R_1 <= k or any other R_j <= k cot(angle_j), over k.

    Parameters
    ----------
    ranks : Ranks
        Of two or more variables.
    angle : float or array [variable - 1]
        One direction, in radians from 0 to pi/2: an angle for each variable after the first.
    k : float
        How many rows of the first variable count as extreme.

    Returns
    -------
    array []
    """
    return _union(ranks, _limits(ranks, angle, k)) / k


def tail_function(ranks: Ranks, angle: ArrayLike, k: float | Array, printed: bool = False) -> Array:
    """rho(angle): where psi stands between independence, at 0, and complete dependence, at 1.

    Parameters
    ----------
    ranks : Ranks
        Of two or more variables.
    angle : float or array [variable - 1]
        One direction, in radians from 0 to pi/2: an angle for each variable after the first.
    k : float
        How many rows of the first variable count as extreme.
    printed : bool
        Whether those two ends are the limits of the papers, so that the result can leave [0, 1].
        Under `jit` it is static.

    Returns
    -------
    array []
        For a pair it is NaN where k cot(angle) is below 1, unless `printed`.
    """
    if printed:
        slopes = _slopes(ranks, angle)
        return (slopes.sum() - tail_psi(ranks, angle, k)) / jnp.sort(slopes)[:-1].sum()
    limits = _limits(ranks, angle, k)
    overlap = _overlap(_shares(ranks, limits))[1].sum()
    return jnp.minimum(overlap / (limits.sum() - limits.max()), 1)


def extremal_coefficient(ranks: Ranks, k: float | Array) -> Array:
    """psi on the diagonal: the number of rows with any rank up to k, over k.

    Parameters
    ----------
    ranks : Ranks
        Of two or more variables.
    k : float
        How many rows of each variable count as extreme.

    Returns
    -------
    array []
        From 1 for complete dependence to the number of variables.
    """
    return _union(ranks, jnp.full(len(ranks.beyond), k, ranks.beyond.dtype)) / k


def _need_pair(ranks: Ranks) -> None:
    if len(ranks.beyond) != 2:
        raise ValueError(f"this takes two variables, not {len(ranks.beyond)}; see Ranks.pick")


def spectral_measure(ranks: Ranks, angle: ArrayLike, k: float | Array) -> Array:
    """Phi(angle) of a pair: the rows with min(R_1, R_2) <= k and R_2 <= R_1 tan(angle), over k.

    Parameters
    ----------
    ranks : Ranks
        Of two variables; see `Ranks.pick`.
    angle : float
        In radians, from 0 to pi/2.
    k : float
        How many rows of each variable count as extreme.

    Returns
    -------
    array []
    """
    _need_pair(ranks)
    first, second = ranks.average
    below = second * _slopes(ranks, angle)[1] <= _nudged(first)
    return (_overlap(_shares(ranks, k))[0] * below).sum() / k


def extreme_measure(
    ranks: Ranks, inside: Callable[..., Flags | Array], k: float | Array
) -> float | Array:
    """The measure of any extreme set: the number of rows in it, over k.

    Parameters
    ----------
    ranks : Ranks
        Of two or more variables.
    inside : callable
        It takes the average ranks over k, as [row, variable], and gives True for each row in the
        set.
    k : float
        The rank that becomes 1 on that scale.

    Returns
    -------
    array []
    """
    return inside(ranks.average.T / k).sum() / k


def exceedance_probability(ranks: Ranks, chances: ArrayLike, k: float | Array) -> Array:
    """The chances that any and that all variables pass their levels in one row.

    The event is scaled up until its likeliest margin holds k rows, counted there, and scaled back.

    Parameters
    ----------
    ranks : Ranks
        Of two or more variables.
    chances : array [variable]
        The chance that each variable on its own passes its level.
    k : float
        How many rows of each variable count as extreme.

    Returns
    -------
    array [2]
        The chance for any, and that for all.
    """
    chances = jnp.asarray(chances, ranks.beyond.dtype)
    scale = jnp.maximum(k / jnp.where(chances.max() > 0, chances.max(), 1), ranks.rows)
    limits = scale * chances
    return jnp.stack([_union(ranks, limits), _shares(ranks, limits).prod(0).sum()]) / scale


def tail_coefficient(ranks: Ranks, k: float | Array) -> Array:
    """The number of rows with every rank at most k, over k; see `Ranks.pick` for a pair.

    Parameters
    ----------
    ranks : Ranks
        Of two or more variables.
    k : float
        How many rows of each variable count as extreme.

    Returns
    -------
    array []
    """
    return jnp.minimum(_shares(ranks, k).prod(0).sum() / k, 1)


def tail_coefficient_path(ranks: Ranks, most: int) -> Array:
    """`tail_coefficient` of a pair for every k from 1 up, in one pass.

    Parameters
    ----------
    ranks : Ranks
        Of two variables; see `Ranks.pick`.
    most : int
        The largest k. Under `jit` it is static.

    Returns
    -------
    array [most]
        The first entry is that of k = 1.
    """
    _need_pair(ranks)
    k = jnp.arange(1, most + 1)

    def reached(start: Array) -> Array:
        """For each k, how many rows have `start` at or below it."""
        places = jnp.minimum(start, most + 1).astype(int) - 1
        return jnp.cumsum(jnp.bincount(places, length=most + 1))[:most]

    # At each k, one tie in each column is split. Count without it and with it, and interpolate.
    starts = [(beyond + tied, beyond + 1) for beyond, tied in zip(*ranks[:2], strict=True)]
    weights = []
    for whole, part in starts:
        share = (k - reached(whole)) / jnp.maximum(reached(part) - reached(whole), 1)
        weights.append((1 - share, share))
    joint = sum(
        weights[0][a] * weights[1][b] * reached(jnp.maximum(starts[0][a], starts[1][b]))
        for a in (0, 1)
        for b in (0, 1)
    )
    # Counting loses a NaN among the ranks, so the last term brings it back.
    return jnp.minimum(joint / k, 1) + 0 * ranks.beyond.sum()


def eta(ranks: Ranks, k: float | Array) -> Array:
    """Ledford and Tawn's eta: Hill's estimator on the k largest of 1 / max(R_1, R_2, ...).

    Parameters
    ----------
    ranks : Ranks
        Of two or more variables.
    k : int
        How many of the most jointly extreme rows to use. It must be below the number of rows.

    Returns
    -------
    array []
        Near 1 for dependent extremes, and near 1/2 for an independent pair.
    """
    logs = jnp.log(ranks.average.max(0))
    # Average ranks are halves of whole numbers, so counting them replaces a slow sort.
    places = (2 * ranks.average.max(0)).astype(int)
    cut = (jnp.cumsum(jnp.bincount(places, length=2 * len(logs) + 1)) <= k).sum()
    return jnp.maximum(jnp.log(cut / 2) - logs, 0).sum() / k


def spearman_rho(ranks: Ranks) -> Array:
    """Spearman's rho of every pair: the correlation of their average ranks.

    Parameters
    ----------
    ranks : Ranks
        A pair that was ranked from opposite tails has its sign reversed.

    Returns
    -------
    array [variable, variable]
    """
    return jnp.corrcoef(ranks.average)


def kendall_tau(ranks: Ranks) -> Array:
    """Kendall's tau-b of every pair. It compares all pairs of rows, so it suits small samples.

    Parameters
    ----------
    ranks : Ranks
        A pair that was ranked from opposite tails has its sign reversed.

    Returns
    -------
    array [variable, variable]
    """

    def products(row: Array) -> Array:
        signs = jnp.sign(ranks.beyond - row[:, None])
        return (signs[:, None] * signs[None]).sum(-1)

    sums = lax.map(products, jnp.asarray(ranks.beyond).T, batch_size=32).sum(0)
    return sums / jnp.sqrt(jnp.outer(jnp.diag(sums), jnp.diag(sums)))
