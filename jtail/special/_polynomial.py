"""Polynomial interpolation at Chebyshev nodes on [-1, 1]."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray


def nodes(count: int) -> NDArray[np.float64]:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


@cache
def values_to_chebyshev(count: int) -> NDArray[np.float64]:
    """[node, order]: values at the nodes, times this, are Chebyshev coefficients."""
    # Whole-number reduction of the angle keeps the high orders free of rounding.
    angle = np.outer(2 * np.arange(count) + 1, np.arange(count)) % (4 * count)
    matrix = np.cos(np.pi * angle / (2 * count)) * 2 / count
    matrix[:, 0] /= 2
    return matrix


@cache
def chebyshev_to_powers(count: int) -> NDArray[np.float64]:
    """[order, power]: Chebyshev coefficients, times this, suit Horner's rule."""
    matrix = np.zeros((count, count))
    for order in range(count):
        matrix[order, : order + 1] = chebyshev.cheb2poly(np.eye(order + 1)[-1])
    return matrix


def interpolate(
    function: Callable[[NDArray[np.float64]], NDArray[np.float64]], count: int
) -> list[float]:
    """The interpolant's coefficients, lowest power first."""
    values = function(nodes(count))
    level = values.mean()
    powers = (values - level) @ values_to_chebyshev(count) @ chebyshev_to_powers(count)
    powers[0] += level
    return [float(power) for power in powers]
