"""Given random numbers, which a sampler takes in place of a key.

A sampler asks `special._draws` for uniform or normal values. With a key it gets independent ones.
With a `Supply` it gets the *drivers* that the caller chose, one row after another, and so the one
sampler of each family also serves Sobol' points and importance sampling.
"""

import math
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jtail._types import Floats
from jtail.special import _polynomial

FARTHEST = 8.3  # of a driver; a plain draw in float64 goes no farther
_TERMS = 40


@jax.tree_util.register_pytree_node_class
@dataclass
class Supply:
    """It counts what it has handed out, so it serves one call of a sampler."""

    drivers: Array  # [driver, *shape]: standard normal values
    key: Array  # for whatever else the sampler needs, as when it rejects a value
    table: Array  # the copula's own `_driver_table`
    _rows: int = field(default=0, init=False)
    _keys: int = field(default=0, init=False)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (self.drivers, self.key, self.table), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: tuple[Array, ...]) -> "Supply":
        return cls(*arrays)

    def take(self, shape: tuple[int, ...]) -> Array | None:
        """The next drivers, in a shape that ends with the draws' own; None if too few are left."""
        first, rows = self._rows, math.prod(shape[: len(shape) + 1 - self.drivers.ndim])
        if first + rows > len(self.drivers):
            return None
        self._rows += rows
        return self.drivers[first : self._rows].reshape(shape)

    def next_key(self) -> Array:
        self._keys += 1
        return jax.random.fold_in(self.key, self._keys)


Source: TypeAlias = Array | Supply  # a key, or a supply


def split(source: Source, count: int = 2) -> tuple[Source, ...]:
    """Sources for the independent parts of one draw."""
    return (source,) * count if isinstance(source, Supply) else (*jax.random.split(source, count),)


def by_day(source: Source, days: int) -> Source:
    """A source for each day, on a first axis that `scan` can run over."""
    if not isinstance(source, Supply):
        return jax.random.split(source, days)
    drivers = source.drivers.reshape(days, -1, *source.drivers.shape[1:])
    table = jnp.broadcast_to(source.table, (days, *source.table.shape))
    return Supply(drivers, jax.random.split(source.next_key(), days), table)


def key_of(source: Source) -> Array:
    """A key, for a loop that needs an unknown number of values."""
    return source.next_key() if isinstance(source, Supply) else source


def chi_squared_table(df: Floats) -> Floats:
    """[*batch, power]: the log of a chi-squared value, as a polynomial in its driver / `FARTHEST`.

    SciPy builds it on the host, which spares compiling the gamma law's quantile. The log is right
    to 1e-9 at df = 4, to 1e-5 at df = 1 and to 1e-3 at df = 0.25.
    """
    half, w = np.minimum(df, 1e12)[..., None] / 2, FARTHEST * _polynomial.nodes(_TERMS)
    chance, above = special.ndtr(-abs(w)), _TERMS // 2  # the nodes run from high to low
    upper, lower = special.gammainccinv, special.gammaincinv
    x = np.concatenate([upper(half, chance[:above]), lower(half, chance[above:])], -1)
    # Where the quantile underflows, the cdf is a plain power.
    small = (special.log_ndtr(w) + special.gammaln(half + 1)) / half
    logs = math.log(2) + np.where(x < 1e-200, small, np.log(np.maximum(x, 1e-200)))
    level = logs.mean(-1, keepdims=True)
    # A sum for each row apart gives the same digits however many rows there are.
    series = np.vecdot((logs - level)[..., None, :], _polynomial.values_to_chebyshev(_TERMS).T)
    powers = np.vecdot(series[..., None, :], _polynomial.chebyshev_to_powers(_TERMS).T)
    return powers + level * (np.arange(_TERMS) == 0)
