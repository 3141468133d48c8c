"""Logarithms of the whole numbers that appear in high derivatives of generators."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

LOG_ZERO = -1e30  # finite, so that a sum of nothing else still has derivatives


def _triangle(n: int, step: Callable[[int, int, int, int], int]) -> NDArray[np.float64]:
    """Row n, for k = 1..n, where step(n, k, T[n - 1, k - 1], T[n - 1, k]) gives T[n, k]."""
    row = [1]
    for size in range(2, n + 1):
        padded = [0, *row, 0]
        row = [step(size, k, padded[k - 1], padded[k]) for k in range(1, size + 1)]
    return np.array([math.log(entry) for entry in row])


@cache
def log_eulerian(n: int) -> NDArray[np.float64]:
    """The Eulerian polynomial's coefficients, lowest power first."""
    return _triangle(n, lambda n, k, left, above: (n - k + 1) * left + k * above)


@cache
def log_partitions(n: int) -> NDArray[np.float64]:
    """Stirling numbers of the second kind, for k = 1..n."""
    return _triangle(n, lambda n, k, left, above: left + k * above)


@cache
def log_cycles(n: int) -> NDArray[np.float64]:
    """Unsigned Stirling numbers of the first kind, for k = 1..n."""
    return _triangle(n, lambda n, k, left, above: left + (n - 1) * above)


def padded_rows(row: Callable[[int], NDArray[np.float64]], most: int, dtype: Any) -> Array:
    """[n, k - 1]: rows 0 to `most` of one of these triangles, from which a traced n can pick."""
    table = np.full((most + 1, most), LOG_ZERO)
    for n in range(most + 1):
        table[n, : len(row(n))] = row(n)
    return jnp.asarray(table, dtype)
