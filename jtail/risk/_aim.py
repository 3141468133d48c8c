"""Where to put the draws: turn Sobol' points into drivers that are aimed at the largest losses.

A model makes a scenario from *drivers*, which are independent standard normal values. Two steps
aim them, and neither can bias a result, since each draw carries its exact weight.

- A rotation puts the directions that matter most on the first *axes*, where Sobol' points are the
  most even. It leaves the law of the drivers as it was.
- A *pull* toward an end of such an axis multiplies the number of draws far out there by up to
  (1 + pull / 16)^16. It takes them from the middle, and never from the other end. So weights stay
  small: a way to lose that the aim has missed is drawn only a few times less often than it would be
  by plain draws.

A pilot of a few thousand draws chooses both. The choice changes smoothly with the portfolios and
the model, nearly everywhere, so that results for one seed do too.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jtail._types import Floats
from jtail.special._elementary import log
from jtail.special._normal import normal_within_reach
from jtail.special._store import across, stored
from jtail.special._supply import FARTHEST

_AXES = 4  # that may be pulled
_PULLS = np.array([0, 1, 2, 3.5, 5, 7, 10, 13, 17, 22, 30])  # those tried, toward either end
_GRID = np.linspace(-FARTHEST, FARTHEST, 84)  # places along an axis
_FEWEST = 32  # draws of a pilot, from which a tail is judged


class Aim(NamedTuple):
    axes: Any  # [driver, axis]: a rotation
    pulls: Any  # [toward the low or the high end, axis]

    @classmethod
    def nowhere(cls, drivers: int) -> "Aim":
        return cls(np.eye(drivers), np.zeros((2, drivers)))

    def drivers(self, u: Array) -> tuple[Array, Array]:
        """drivers[driver, draw] and weights[draw], from uniform points u[axis, draw]."""
        below, above, weights = map(stored, _pulled(u, *self.pulls[..., None]))
        z = normal_within_reach(log(below * above), below - above, terms=20)  # to 1e-7
        turned = jnp.matmul(self.axes, jnp.clip(z, -FARTHEST, FARTHEST), precision="highest")
        return stored(turned), across(jnp.multiply, weights[:_AXES])


def _pulled(u: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """p, 1 - p and the weight dp / du, where p has the odds of u times a^16 / b^16.

    These powers grow like exponentials of the pulls, and take less time.
    """
    a, b = 1 + high / 16 * u, 1 + low / 16 * (1 - u)
    first, second = u * a**16, (1 - u) * b**16
    inverse = 1 / (first + second)
    slope = (a * b) ** 15 * (a * b + u * (1 - u) * (high * b + low * a))
    return first * inverse, second * inverse, slope * inverse * inverse


@functools.cache
def _candidates() -> tuple[Floats, Floats]:
    """pulls[candidate, end], and the weights[candidate, place] that each gives on `_GRID`."""
    pulls = np.stack(np.meshgrid(_PULLS, _PULLS), -1).reshape(-1, 2)
    u = 1 / (1 + np.exp(-np.linspace(-20, 20, 321)))
    below, above, weights = _pulled(u, *pulls.T[..., None])
    places = np.where(below < 0.5, ndtri(below), -ndtri(above))
    return pulls, np.array([np.interp(_GRID, *own) for own in zip(places, weights, strict=True)])


@np.errstate(over="ignore")
def tail_shares(losses: Floats, weights: Floats, chances: Floats) -> Floats:
    """[tail, draw]: how much each draw of a pilot matters, to each portfolio's tail of each chance.

    A tail's shares sum to 1. A portfolio whose losses[portfolio, draw] are all equal has none.
    """
    losses, count = np.nan_to_num(losses).clip(-1e100, 1e100), len(weights)
    order = np.argsort(-losses)
    ordered, masses = np.take_along_axis(losses, order, 1), weights[order].cumsum(1)
    beyond = np.maximum(chances * count, masses[:, _FEWEST, None])
    edges = np.minimum(beyond[..., None] * [0.5, 1.5, 3], masses[0, -1] * np.array([0.4, 0.7, 1]))
    # Larger losses play no part in these sums, and under a heavy tail would swamp them.
    first = np.maximum((masses < edges.min((1, 2))[:, None]).sum(1, keepdims=True) - 1, 0)
    sums = (np.minimum(ordered, np.take_along_axis(ordered, first, 1)) * weights[order]).cumsum(1)
    sums = np.array([np.interp(*own) for own in zip(edges, masses, sums, strict=True)])
    # The mean losses about VaR and somewhat short of it; between them, a draw begins to count.
    var, start = np.moveaxis(np.diff(sums) / np.diff(edges), -1, 0)[..., None]
    rounding = 1e-9 * abs(var) + 1e-300
    counted = np.clip((losses[:, None] - (start + rounding)) / (var - start + rounding), 0, 1)
    # Where many draws share the largest loss, as when a layer is used up, they are the tail.
    for row, tail in np.argwhere(~counted.any(-1)):
        largest = losses[row] >= (var - rounding)[row, tail]
        counted[row, tail] = largest & ~largest.all()
    # VaR rests on the number of draws in the tail, and ES on their sizes.
    parts = counted, np.maximum(losses[:, None] - (var + rounding), 0)
    shares = sum(own / (np.vecdot(own, weights) + 1e-300)[..., None] for own in parts) * weights
    shares = shares.reshape(-1, count)
    return _normalised(shares[shares.any(1)])


def _normalised(shares: Any) -> Floats:
    return shares / (shares.sum(-1, keepdims=True) + 1e-300)


def aim_at(drivers: Floats, shares: Floats) -> Aim:
    """The aim that suits a pilot's drivers[driver, draw] and its `tail_shares`."""
    if not len(shares):
        return Aim.nowhere(len(drivers))
    # Axes fit the noise of the draws that chose them, so other draws judge the pulls.
    judges = np.arange(drivers.shape[1]) % 4 == 0
    axes = _axes(drivers[:, ~judges], _normalised(shares[:, ~judges]))
    pulls = np.zeros((2, len(axes)))
    pulls[:, :_AXES] = _pulls(
        axes[:, :_AXES].T @ drivers[:, judges], _normalised(shares[:, judges])
    )
    return Aim(axes, pulls)


def _axes(drivers: Floats, shares: Floats) -> Floats:
    """The directions in which the tails differ most from ordinary draws, in centre or in spread."""
    pooled, dim = shares.mean(0), len(drivers)
    centres, used = shares @ drivers.T, pooled > 0
    between = centres.T @ centres / len(centres)
    spread = (drivers[:, used] * pooled[used]) @ drivers[:, used].T - between - np.eye(dim)
    # Spreads are the noisier, the more drivers there are for each draw.
    trust = 1 / (1 + 20 * dim * pooled @ pooled)
    # Rounding keeps the last digits of the losses, which differ between devices, out of the axes.
    sizes, axes = np.linalg.eigh(np.round((between + trust * spread) * 2**24))
    axes = axes[:, np.argsort(-abs(sizes), kind="stable")]
    # The sign of each is arbitrary, so fix it by a direction that has nothing special about it.
    return axes * np.where(np.sin(np.arange(1, dim + 1)) @ axes < 0, -1, 1)


def _pulls(places: Floats, shares: Floats) -> Floats:
    """[end, axis], from places[axis, draw]: those that give the tails' draws the least weight.

    A tail's mean weight is its variance over that of plain draws. The second round leans toward
    the tails that the first served worst.
    """
    candidates, table = _candidates()
    cells, parts = np.divmod(
        np.clip((places - _GRID[0]) / np.diff(_GRID[:2]), 0, len(_GRID) - 2), 1
    )
    cells, weights = cells.astype(int), np.ones(places.shape)
    pulls, pooled = np.zeros((2, len(places))), shares.mean(0)
    for _ in range(1 + (len(shares) > 1)):
        for axis, (cell, part) in enumerate(zip(cells, parts, strict=True)):
            weights[axis] = 1
            stakes = pooled * weights.prod(0)
            spread = np.bincount(cell, stakes * (1 - part), len(_GRID))
            spread += np.bincount(cell + 1, stakes * part, len(_GRID))
            # A stronger pull makes the weights vary more, so it has to earn its place.
            costs = (np.vecdot(table, spread) + 1e-300) * (1 + 0.005 * candidates.sum(1))
            near_best = _normalised((costs.min() / costs) ** 60)
            pulls[:, axis] = near_best @ candidates
            weights[axis] = np.interp(places[axis], _GRID, np.vecdot(table.T, near_best))
        pooled = np.einsum("t,td->d", np.vecdot(shares, weights.prod(0)), shares)
    return pulls
