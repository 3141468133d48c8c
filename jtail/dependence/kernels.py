"""The rank estimators as pure JAX functions, for `jit` and `vmap`.

Each takes one sample, one angle and one threshold; `vmap` it over whichever you have many of.
They follow JAX's precision, and check nothing but shapes. Rank 1 is the most extreme value. A tie
that a threshold splits counts as it would on average if it were broken at random.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arguments import corner_of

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
    """Where each value stands in its column."""

    beyond: Any  # [variable, row]: how many values are more extreme
    tied: Any  # [variable, row]: how many are equal to it, itself included
    rows: Any  # the size of the sample

    @property
    def average(self) -> Any:
        """[variable, row]: the rank, or the average of those that a tie shares."""
        return self.beyond + (self.tied + 1) / 2

    def pick(self, columns: Any) -> "Ranks":
        """The ranks of some variables, such as a pair; the positions may be traced."""
        columns = jnp.asarray(columns)
        return Ranks(jnp.asarray(self.beyond)[columns], jnp.asarray(self.tied)[columns], self.rows)


def ranks(x: Any, tail: Any = "upper") -> Ranks:
    """From x[row, variable]. `tail` is "upper", "lower", or one of these for each variable."""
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


def tail_psi(ranks: Ranks, angle: Any, k: Any) -> Array:
    """The number of rows with R_1 <= k or any other R_j <= k cot(angle_j), over k."""
    return _union(ranks, _limits(ranks, angle, k)) / k


def tail_function(ranks: Ranks, angle: Any, k: Any, printed: bool = False) -> Array:
    """rho(angle): where psi stands between independence, at 0, and complete dependence, at 1.

    With `printed`, those two ends are the limits of the papers, and the result can leave [0, 1].
    """
    if printed:
        slopes = _slopes(ranks, angle)
        return (slopes.sum() - tail_psi(ranks, angle, k)) / jnp.sort(slopes)[:-1].sum()
    limits = _limits(ranks, angle, k)
    overlap = _overlap(_shares(ranks, limits))[1].sum()
    return jnp.minimum(overlap / (limits.sum() - limits.max()), 1)


def extremal_coefficient(ranks: Ranks, k: Any) -> Array:
    """psi on the diagonal: from 1 for complete dependence to the number of variables."""
    return _union(ranks, jnp.full(len(ranks.beyond), k, ranks.beyond.dtype)) / k


def _need_pair(ranks: Ranks) -> None:
    if len(ranks.beyond) != 2:
        raise ValueError(f"this takes two variables, not {len(ranks.beyond)}; see Ranks.pick")


def spectral_measure(ranks: Ranks, angle: Any, k: Any) -> Array:
    """Phi(angle) of a pair: the rows with min(R_1, R_2) <= k and R_2 <= R_1 tan(angle), over k."""
    _need_pair(ranks)
    first, second = ranks.average
    below = second * _slopes(ranks, angle)[1] <= _nudged(first)
    return (_overlap(_shares(ranks, k))[0] * below).sum() / k


def extreme_measure(ranks: Ranks, inside: Callable[[Any], Any], k: Any) -> Any:
    """The number of rows that `inside` marks, over k. It is given R[row, variable] / k."""
    return inside(ranks.average.T / k).sum() / k


def exceedance_probability(ranks: Ranks, chances: Any, k: Any) -> Array:
    """The chances that any and that all variables pass levels with the given chances of their own.

    The event is scaled up until its likeliest margin holds k rows, and counted there.
    """
    chances = jnp.asarray(chances, ranks.beyond.dtype)
    scale = jnp.maximum(k / jnp.where(chances.max() > 0, chances.max(), 1), ranks.rows)
    limits = scale * chances
    return jnp.stack([_union(ranks, limits), _shares(ranks, limits).prod(0).sum()]) / scale


def tail_coefficient(ranks: Ranks, k: Any) -> Array:
    """The number of rows with every rank at most k, over k; see `Ranks.pick` for a pair."""
    return jnp.minimum(_shares(ranks, k).prod(0).sum() / k, 1)


def tail_coefficient_path(ranks: Ranks, most: int) -> Array:
    """`tail_coefficient` of a pair for every k from 1 to `most`, which is static, in one pass."""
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
    return jnp.minimum(joint / k, 1) + 0 * ranks.beyond.sum()  # which keeps a NaN


def eta(ranks: Ranks, k: Any) -> Array:
    """Ledford and Tawn's eta: Hill's estimator on the k largest of 1 / max(R_1, R_2, ...)."""
    logs = jnp.log(ranks.average.max(0))
    # Average ranks are halves of whole numbers, so counting them replaces a slow sort.
    places = (2 * ranks.average.max(0)).astype(int)
    cut = (jnp.cumsum(jnp.bincount(places, length=2 * len(logs) + 1)) <= k).sum()
    return jnp.maximum(jnp.log(cut / 2) - logs, 0).sum() / k


def spearman_rho(ranks: Ranks) -> Array:
    """The matrix of Spearman's rho."""
    return jnp.corrcoef(ranks.average)


def kendall_tau(ranks: Ranks) -> Array:
    """The matrix of tau-b. It compares all pairs of rows, so it suits many small samples."""

    def products(row: Array) -> Array:
        signs = jnp.sign(ranks.beyond - row[:, None])
        return (signs[:, None] * signs[None]).sum(-1)

    sums = lax.map(products, jnp.asarray(ranks.beyond).T, batch_size=32).sum(0)
    return sums / jnp.sqrt(jnp.outer(jnp.diag(sums), jnp.diag(sums)))
