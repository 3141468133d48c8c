"""Where a large loss lies among a model's *drivers*, and its chance by importance sampling.

The drivers are independent standard normals from which the model makes a scenario. Among them, a
rare loss is close to a half-space, whatever the tails and however many the series. So draws around
its points nearest the origin hit it about half the time, with even weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy.special import logsumexp, softmax

from jtail._arrays import promote
from jtail._batches import parallel_map
from jtail._kernels import Kernel
from jtail._types import Floats
from jtail.joint import Joint

_BLOCK, _PILOT = 1024, 4096
_REACH = 37.0  # a normal value beyond this has a chance of 1e-300
_RADII = np.geomspace(0.25, _REACH, 24)
_MOST_POINTS = 2**19  # numbers in the differences of one step of the search
_WIDE_SHARE = 0.1  # of the draws, which look everywhere for ways that the search has missed


def _scenarios(model: Joint, w: Array) -> Array:
    model = promote(model)
    return model._each(lambda margin, u: margin._from_tails(u), model.copula._from_normals(w))


_compiled_scenarios = Kernel(_scenarios, hasty=True)


class Chance(NamedTuple):
    value: float
    stderr: float


class RareLoss:
    """The event losses(x[series, scenario]) >= `target`. Arrays w are [point, driver]."""

    def __init__(
        self, model: Joint, losses: Callable[[Floats], Floats], target: float, seed: int
    ) -> None:
        self.model, self.losses, self.target = model._packed(), losses, target
        self._rng = np.random.default_rng(seed)
        self._pilot = self._rng.normal(size=(_PILOT, model.copula._normals))
        self.usual = self.scenarios(self._pilot)  # [series, draw]: ordinary draws
        self.usual_losses = losses(self.usual)
        low, self.centre, high = np.quantile(np.nan_to_num(self.usual_losses), [0.1, 0.5, 0.9])
        self._unit = high - low or abs(target - self.centre) or 1.0

    def scenarios(self, w: Floats) -> Floats:
        """[series, point]."""
        padded = np.pad(np.clip(w, -_REACH, _REACH), ((0, -len(w) % _BLOCK), (0, 0)))
        blocks = np.ascontiguousarray(padded.reshape(-1, _BLOCK, w.shape[1]).mT)

        def run(block: Floats) -> Floats:
            return np.asarray(_compiled_scenarios(self.model, block))

        found = parallel_map(run, blocks) if len(blocks) > 2 else map(run, blocks)
        return np.concatenate(list(found), 1)[:, : len(w)]

    def _excess(self, w: Floats) -> Floats:
        """How far the loss is past the target, on a scale that tames heavy tails."""
        found = self.losses(self.scenarios(w.reshape(-1, w.shape[-1]))).reshape(w.shape[:-1])
        own, target = (np.arcsinh((v - self.centre) / self._unit) for v in (found, self.target))
        return np.nan_to_num(own - target, nan=-1e3, posinf=1e3, neginf=-1e3)

    def starts(self) -> Floats:
        """Points on the edge of the event, nearest first; if there are none, the closest to it.

        They lie on rays toward the worst ordinary draws, and toward each end of each series.
        """
        worst = np.argsort(-np.r_[self.usual_losses[None], self.usual, -self.usual])[:, :80]
        rays = np.r_[self._pilot[worst].mean(1), self._pilot[worst[0, :4]]]
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        excess = self._excess(rays[:, None] * _RADII[:, None])
        reaching, most = (excess >= 0).any(1), np.clip(_MOST_POINTS // rays.shape[1] ** 2, 4, 64)
        if not reaching.any():
            chosen = np.argsort(-excess.max(1))[:most]
            return rays[chosen] * np.minimum(_RADII[excess[chosen].argmax(1), None], 8)
        first = (excess >= 0).argmax(1)
        chosen = np.flatnonzero(reaching)[np.argsort(first[reaching], kind="stable")][:most]
        rays, low, high = rays[chosen], np.r_[0, _RADII][first[chosen]], _RADII[first[chosen]]
        for _ in range(2):
            grid = np.linspace(low, high, 17).T
            at = np.maximum((self._excess(rays[:, None] * grid[..., None]) >= 0).argmax(1), 1)
            low, high = (grid[np.arange(len(at)), own] for own in (at - 1, at))
        return (rays * high[:, None])[np.argsort(high)]

    def nearest(self, starts: Floats) -> Floats:
        """The distinct points of the event that are locally nearest the origin, to about 0.01.

        Each step goes part of the way to the nearest point of the tangent plane.
        """
        w, going, moves = starts.copy(), np.arange(len(starts)), 1e-4 * np.eye(starts.shape[1] + 1)
        for _ in range(40):
            found = self._excess(w[going, None] + moves[:, 1:])
            value, slopes = found[:, :1], (found[:, 1:] - found[:, :1]) / 1e-4
            with np.errstate(all="ignore"):
                offset = ((slopes * w[going]).sum(1, keepdims=True) - value).clip(0)
                step = np.nan_to_num(slopes * offset / (slopes**2).sum(1, keepdims=True) - w[going])
            size = np.linalg.norm(step, axis=1)
            w[going] += 0.7 * step / np.maximum(size / 2, 1)[:, None]
            if not len(going := going[size > 0.01]):
                break
        # A search that has wandered off, as one does at a jump, gives way to its start.
        both = np.stack([w, starts])
        on_edge = self._excess(both * 1.02) >= 0
        sizes = np.where(on_edge | (self._excess(both) >= 0), np.linalg.norm(both, axis=2), np.inf)
        w, sizes = both[sizes.argmin(0), np.arange(len(w))], sizes.min(0)
        kept: list[Floats] = []
        for point in w[np.argsort(sizes)][: np.count_nonzero(sizes < _REACH)]:
            kept += [point] * all(np.linalg.norm(point - other) > 0.5 for other in kept)
        return np.reshape(kept, (-1, w.shape[1]))

    def largest(self, starts: Floats) -> float:
        """The largest loss along the rays through these points."""
        rays = starts / np.linalg.norm(starts, axis=1, keepdims=True)
        w = (rays[:, None] * _RADII[:, None]).reshape(-1, rays.shape[1])
        return float(np.nanmax(np.r_[self.losses(self.scenarios(w)), self.usual_losses]))

    def chance(self, centres: Floats, draws: int) -> Chance:
        """A tenth of the draws find how much each centre matters, and where its mass lies."""
        dim, squares = centres.shape[1], (centres**2).sum(1)
        means, spreads = np.r_[centres, np.zeros((1, dim))], np.ones(len(centres) + 1)
        spreads[-1] = np.sqrt(1 + squares.min() / dim)
        shares = np.r_[softmax(-squares / 4) * (1 - _WIDE_SHARE), _WIDE_SHARE]
        logs, w, parts = self._hits(means, spreads, shares, draws // 10)
        if len(logs):
            owned = softmax(logs) * softmax(parts, 0)  # [centre, hit]
            mass = owned.sum(1, keepdims=True) + 1e-300
            # A centre moves only as far as its hits can outweigh their own noise.
            trust = 1 / (1 + 5 * dim * ((owned / mass) ** 2).sum(1, keepdims=True))
            means[:-1] += (trust * (owned @ w / mass - means) * (mass > 1e-9))[:-1]
            shares = 0.8 * mass[:, 0] + 0.2 * shares
        count = draws - draws // 10
        sizes = np.diff(np.r_[0 : count : max(2**21 // dim, 1), count])
        logs = np.concatenate([self._hits(means, spreads, shares, size)[0] for size in sizes])
        if not len(logs):
            return Chance(0.0, np.inf)
        value, spread = np.exp(logsumexp(logs)) / count, (softmax(logs) ** 2).sum() - 1 / count
        return Chance(min(float(value), 1.0), float(value * np.sqrt(max(spread, 0))))

    def _hits(self, means: Floats, spreads: Floats, shares: Floats, count: int) -> tuple[Any, ...]:
        """Of the draws that reach the loss: log weights, drivers, and log density by component."""
        own = self._rng.choice(len(shares), count, p=shares / shares.sum())
        w = means[own] + spreads[own, None] * self._rng.normal(size=(count, means.shape[1]))
        w = w[self.losses(self.scenarios(w)) >= self.target]
        squares = (w * w).sum(1)
        gaps = squares - 2 * means @ w.T + (means * means).sum(1)[:, None]
        heights = np.log(shares / shares.sum() + 1e-300) - w.shape[1] * np.log(spreads)
        parts = heights[:, None] - gaps / (2 * spreads[:, None] ** 2)
        return -squares / 2 - logsumexp(parts, 0), w, parts
