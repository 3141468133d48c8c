"""A correlation matrix from few factors: L L' off the diagonal, for loadings L[series, factor]."""

from typing import Any

import numpy as np

from jtail._parameters._correlation import Correlation

# This bound on a coordinate leaves each series about 1e-4 of its variance as its own.
_MOST = 100.0


def loadings_of(corr: Any, count: int, steps: int) -> Any:
    """Loadings [..., series, factor] that fit `corr`, by principal axes, largest factor first."""
    loadings, others = np.linalg.eigh(corr)[1][..., : -count - 1 : -1], corr - np.eye(len(corr.T))
    shared = np.ones(corr.shape[:-1])
    for _ in range(steps):
        # The leading axes of the matrix that has each series' shared variance on its diagonal.
        basis = np.linalg.qr(others @ loadings + shared[..., None] * loadings)[0]
        values, turn = np.linalg.eigh(basis.mT @ (others @ basis + shared[..., None] * basis))
        loadings = (basis @ turn * np.sqrt(np.maximum(values, 1e-6))[..., None, :])[..., ::-1]
        shared = np.minimum((loadings * loadings).sum(-1), 1)
    return loadings * np.where(loadings.sum(-2, keepdims=True) < 0, -1, 1)


class Factors:
    """The `Chart` of such a matrix, on the host.

    Its coordinates are the loadings over each series' own deviation, so any values are valid.
    """

    def __init__(self, kind: Correlation, count: int) -> None:
        self.kind, self.count, self.size = kind, count, kind.size

    @property
    def freedom(self) -> int:
        """How many numbers it has in effect, since turning the factors changes nothing."""
        return min(self.kind.dim * self.count - self.count * (self.count - 1) // 2, self.size)

    def begin(self, start: Any, fixed: Any) -> tuple[Any, Any, Any, Any]:
        loadings = loadings_of(self.kind.value(start), self.count, 10)
        own = np.maximum(1 - (loadings * loadings).sum(-1, keepdims=True), 0.01)
        y = (loadings / np.sqrt(own)).reshape(len(start), -1)
        return y, 0 * y - _MOST, 0 * y + _MOST, None

    def _loadings(self, y: Any) -> tuple[Any, Any]:
        """The loadings at these coordinates, and the deviation of each series' own part."""
        y = y.reshape(len(y), self.kind.dim, self.count)
        own = (1 + (y * y).sum(-1, keepdims=True)) ** -0.5
        return y * own, own

    def decode(self, y: Any, anchor: Any) -> Any:
        loadings = self._loadings(y)[0]
        return self.kind.numbers(loadings @ loadings.mT)

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        loadings, own = self._loadings(y)
        by_loading = self.kind.value(slopes, 0.0) @ loadings
        along = (by_loading * loadings).sum(-1, keepdims=True)
        return (own * (by_loading - along * loadings)).reshape(y.shape)

    def at_limit(self, numbers: Any) -> Any:
        return np.zeros(numbers.shape, bool)

    def tangents(self, corr: Any) -> Any:
        """[pair, direction]: orthonormal directions in which this matrix can move."""
        loadings, (a, b) = loadings_of(corr, self.count, 500), self.kind.pairs
        slopes = np.zeros((self.size, *loadings.shape))
        slopes[np.arange(self.size), a], slopes[np.arange(self.size), b] = loadings[b], loadings[a]
        return np.linalg.svd(slopes.reshape(self.size, -1), False)[0][:, : self.freedom]
