"""Quantiles and ES of a sample of losses, with less noise than its single values have.

Where at least five values lie beyond it, a quantile is Harrell and Davis's weighted mean of the
ordered values. From there outward it follows a GPD, so it may exceed the largest loss seen.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, exprel

from jtail._types import Floats

_BEYOND = 5
_USUAL_XI, _PRIOR_VALUES = 0.1, 50  # of daily residuals, and how many values that belief is worth
_STEPS = (np.arange(40) + 0.5) / 40


@functools.lru_cache(64)
def _weights(count: int, chances: tuple[float, ...]) -> Floats:
    """[rank from the largest, chance], without the last ranks, which have no weight."""
    p = np.array(chances)
    ranks = min(count, round(count * p.max() + 8 * (count * p.max()) ** 0.5) + 20)
    edges = betainc((count + 1) * p, (count + 1) * (1 - p), np.arange(ranks + 1)[:, None] / count)
    return np.diff(edges, axis=0) / edges[-1]


class SmoothTail(NamedTuple):
    ordered: Floats  # [..., rank], the largest first
    joint: float  # the chance at which the GPD takes over
    scale: Floats  # [..., 1]: the GPD's, from there
    xi: Floats

    @classmethod
    def of(cls, losses: Floats) -> "SmoothTail":
        """The GPD is fitted to the largest tenth of losses[..., value], by its L-moments."""
        ordered, count = -np.sort(-losses), losses.shape[-1]
        k = min(max(count // 10, _BEYOND), count // 2)
        excess = ordered[..., :k] - ordered[..., k, None]
        mean, spread = excess.mean(-1), excess @ np.linspace(1, -1, k) / k
        xi = 2 - mean / np.where(spread > 0, spread, np.inf)
        xi = np.clip((k * xi + _PRIOR_VALUES * _USUAL_XI) / (k + _PRIOR_VALUES), -0.5, 0.5)
        joint = min(_BEYOND, k) / count
        scale = mean * (1 - xi) * ((k + 1) / (count + 1) / joint) ** xi
        return cls(ordered, joint, scale[..., None], xi[..., None])

    def quantiles(self, chances: Any) -> Floats:
        """[..., chance]: the losses that are exceeded so often."""
        weights = _weights(self.ordered.shape[-1], tuple(np.maximum(chances, self.joint)))
        farther = np.log(np.maximum(self.joint / chances, 1))
        rise = self.scale * farther * exprel(self.xi * farther)
        return self.ordered[..., : len(weights)] @ weights + rise

    def shortfall(self, chance: float) -> Floats:
        """[...]: the mean of the quantiles beyond that one."""
        far = min(chance, self.joint)
        outer = self.quantiles(np.array([far])) + self.scale * (self.joint / far) ** self.xi / (
            1 - self.xi
        )
        # Quantiles are nearly straight in the log of the chance.
        inner = far * (chance / far) ** _STEPS
        middle = self.quantiles(inner) @ inner / inner.sum()
        return (far * outer[..., 0] + (chance - far) * middle) / chance

    def steps(self, chance: float) -> Floats:
        """[..., step]: evenly spaced quantiles beyond that one."""
        return self.quantiles(chance * _STEPS)
