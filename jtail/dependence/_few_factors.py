"""A max-linear copula of few factors, by least squares on the stable tail dependence function l."""

from typing import Any, NamedTuple

import numpy as np

from jtail._types import Floats
from jtail.dependence._atoms import spectral_loadings
from jtail.dependence.kernels import Ranks

_STARTS = 12
# Each round takes so many steps from every start that is left, and then keeps so many of them.
_ROUNDS = ((20, 4), (60, 2), (200, 1))
_WIDEST = 5  # At most this many variables are not zero in one point of l.


class _Counted(NamedTuple):
    """Estimates of l at points that are zero in all but a few variables."""

    members: Any  # [place, point]: those variables
    y: Floats  # [place, point]
    values: Floats  # [point]
    weights: Floats


def factor_loadings(ranks: Ranks, k: float, count: int, start: Floats | None = None) -> Floats:
    """[variable, factor], the largest factor first. Without a `start`, several are tried."""
    counted = _count(ranks, k)
    if start is not None:
        return _descend(counted, start, _ROUNDS[-1][0])[1]
    atoms, rng = spectral_loadings(ranks, k), np.random.default_rng(0)
    best = [_clustered(atoms, count, rng) for _ in range(_STARTS)]
    for steps, kept in _ROUNDS:
        found = sorted((_descend(counted, own, steps) for own in best), key=lambda own: own[0])
        best = [loadings for _, loadings in found[:kept]]
    return best[0][:, np.argsort(-best[0].sum(0), kind="stable")]


def _points(dim: int) -> tuple[Any, Floats]:
    """Variables and their thresholds over k, both [place, point]; the same for all data."""
    rng, width, count = np.random.default_rng(0), min(dim, _WIDEST), min(200 * (dim - 1), 6000)
    members = rng.random((count, dim)).argsort(1)[:, :width].T
    x = (rng.permuted(np.tile(np.arange(count), (width, 1)), axis=1) + 0.5) / count
    x[0] = 1
    return members, x * (np.arange(width)[:, None] < rng.integers(2, width + 1, count))


def _count(ranks: Ranks, k: float) -> _Counted:
    """The data's estimate of l at each of `_points`, with its weight in the least squares."""
    members, x = _points(len(ranks.beyond))
    several = (ranks.beyond < k).sum(0) > 1
    beyond, tied = ranks.beyond[:, several], ranks.tied[:, several]
    limits = k * x
    union, step = limits.sum(0), max(2**17 // max(beyond.shape[1], 1), 1)
    for first in range(0, len(union), step):
        at = np.s_[:, first : first + step]
        shares = np.clip((limits[at][..., None] - beyond[members[at]]) / tied[members[at]], 0, 1)
        union[at[1]] -= (shares.sum(0) - 1 + (1 - shares).prod(0)).sum(1)
    # l(-log u) = -log C(u) holds at any level, so chance meetings do not count as dependence.
    y, values = (-np.log1p(-np.minimum(n, ranks.rows) / (ranks.rows + 1)) for n in (limits, union))
    # The variance of a count grows with the room for rows that are extreme twice.
    return _Counted(members, y / y[0], values / y[0], k / (x[1:].sum(0) + 0.1))


def _clustered(atoms: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The atoms' loadings, summed within the clusters of a spherical k-means."""
    masses = np.linalg.norm(atoms, axis=0)
    units, distances, centres = atoms / masses, np.ones(len(masses)), []
    for _ in range(count):  # Each first centre is drawn so as to lie far from the earlier ones.
        chances = masses * np.maximum(distances, 1e-12)
        centres.append(units[:, rng.choice(len(masses), p=chances / chances.sum())])
        distances = np.minimum(distances, 1 - centres[-1] @ units)
    sums = np.transpose(centres)
    for _ in range(15):
        nearest = (units.T @ sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-300)).argmax(1)
        sums = np.array([np.bincount(nearest, row, count) for row in atoms])
    return sums


def _descend(counted: _Counted, start: Floats, steps: int) -> tuple[float, Floats]:
    """The least sum of squares near a start, and its loadings."""
    from scipy.optimize import Bounds, minimize
    from scipy.sparse import csr_array

    members, y, values, weights = counted
    places = members.ravel(), np.arange(y.size)
    gather = csr_array((np.ones(y.size), places), (len(start), y.size))  # It sums by variable.

    def scaled(free: Floats) -> tuple[Floats, Floats]:
        free = free.reshape(start.shape)
        free = free + ~free.any(1, keepdims=True)
        sums = free.sum(1, keepdims=True)
        return free / sums, sums

    def squares(free: Floats) -> tuple[float, Floats]:
        loadings, sums = scaled(free)
        parts = loadings[members]
        parts *= y[..., None]
        largest = parts.max(0)
        misses = largest.sum(1) - values
        # A factor that is 0 in all of a point's variables has a slope in each of them.
        leads = (parts == largest).reshape(y.size, -1)
        slopes = gather @ (leads * (2 * weights * misses * y).reshape(-1, 1))
        slopes = (slopes - (slopes * loadings).sum(1, keepdims=True)) / sums
        return weights @ misses**2, slopes.ravel()

    options = {"maxiter": steps, "ftol": 1e-6}
    found = minimize(
        squares, start.ravel(), method="L-BFGS-B", jac=True, bounds=Bounds(0), options=options
    )
    return found.fun, scaled(found.x)[0]
