"""The kind of parameter that is a correlation matrix. Its numbers are the upper triangle."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpyro import distributions as dist

from jtail._arrays import lower_factor, namespace
from jtail._parameters._kinds import Parameter, Stretch
from jtail._ranges import Range


class Correlation(Parameter):
    """A correlation matrix, searched by changes L Y L' to the start L L', for a symmetric Y.

    In Y, the Gaussian copula has unit curvature. A term that is orthogonal to it restores the unit
    diagonal. A matrix that is not positive definite has no likelihood, so a search steps back.
    """

    stretch = Stretch(np.arctanh, np.tanh, lambda r: 1 / (1 - r * r))

    def __init__(self, valid: Range, dim: int) -> None:
        super().__init__(Range(-1, 1), dim)
        self.shape, self.size = (dim, dim), dim * (dim - 1) // 2
        self.pairs, self._eye = np.triu_indices(dim, 1), np.eye(dim, dtype=bool)
        # Each entry's place in a row that holds the diagonal, and then the pairs.
        places = np.diag(np.arange(dim))
        places[self.pairs] = places.T[self.pairs] = dim + np.arange(self.size)
        # JAX remembers how it converted an array, and int32 serves with 64-bit mode on or off.
        self._places = places.astype(np.int32)

    def numbers(self, value: Any) -> Any:
        return namespace(value).asarray(value)[..., *self.pairs]

    def value(self, numbers: Any, diagonal: float = 1.0) -> Any:
        xp = namespace(numbers)
        own = xp.full((*numbers.shape[:-1], self.dim), diagonal, numbers.dtype)
        return xp.concatenate([own, numbers], -1)[..., self._places]

    def slopes(self, gradient: Any) -> Any:
        return self.numbers(gradient + gradient.mT)

    def labels(self, key: str, names: Sequence[str]) -> list[str]:
        return [f"{key}[{first}, {second}]" for first, second in itertools.combinations(names, 2)]

    @property
    def typical(self) -> Any:
        return (1 + self._eye) / 2

    def begin(self, start: Any, fixed: Any) -> tuple[Any, Any, Any, Any]:
        xp, matrix = namespace(start), self.value(start)
        zero = xp.zeros((len(start), self.dim + self.size), start.dtype)
        anchor = matrix, lower_factor(matrix), xp.linalg.inv(matrix * matrix)
        return zero, zero - math.inf, zero + math.inf, anchor

    def decode(self, y: Any, anchor: Any) -> Any:
        xp, (start, factor, undo), square = namespace(y), anchor, y[:, self._places]
        change = factor @ xp.where(self._eye, math.sqrt(2) * square, square) @ factor.mT
        excess = xp.linalg.diagonal(change)[:, None] @ undo
        return self.numbers(start + change - (start * excess) @ start)

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        xp, (start, factor, undo), by_entry = namespace(y), anchor, self.value(slopes, 0.0)
        excess = ((start @ by_entry) * start).sum(-1)[:, None] @ undo
        square = factor.mT @ (by_entry - xp.where(self._eye, excess, 0)) @ factor
        return xp.concatenate([xp.linalg.diagonal(square) / math.sqrt(2), self.numbers(square)], 1)

    def at_limit(self, numbers: Any) -> Any:
        return namespace(numbers).zeros(numbers.shape, bool)

    def steps(self, numbers: Any) -> Any:
        return 3e-6 * (1 - numbers**2)

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.Uniform(-1.0, 1.0) if self.dim == 2 else dist.LKJCholesky(self.dim, 1.0)
