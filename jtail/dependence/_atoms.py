"""A spectral measure from ranks, as the loadings[variable, factor] of a max-linear copula.

Each extreme row is an *atom*: a direction with a mass. Their product is a factor's loadings, and
the measure's moment conditions say that each variable's loadings sum to 1.
"""

from typing import Any

import numpy as np

from jtail._types import Floats
from jtail.dependence.kernels import Ranks


def shares_within(ranks: Ranks, limit: float) -> Floats:
    """[variable, row]: the chance that the rank is within the limit, with ties broken at random."""
    return np.clip((limit - ranks.beyond) / ranks.tied, 0, 1)


def spectral_loadings(ranks: Ranks, k: float) -> Floats:
    """Einmahl and Segers's estimate, from the rows that have any rank up to k."""
    directions, counts = _atoms(ranks, k)
    loadings = directions * counts * _tilts((directions - directions.mean(0))[1:], counts)
    # If no masses could meet the moment conditions, rescaling each variable meets them instead.
    return loadings / loadings.sum(1, keepdims=True)


def _atoms(ranks: Ranks, k: float) -> tuple[Floats, Any]:
    """The distinct directions[variable, atom], in sorted order, and how many rows have each."""
    shares = shares_within(ranks, k)
    sure = (shares == 1).any(0)
    # A row that is extreme only by the luck of a tie has an atom for each column in which it may
    # be. Average ranks alone would put it on the diagonal, as if it were extreme in all of them.
    column, row = np.nonzero((shares > 0) & ~sure)
    lucky, own = ranks.average[:, row], shares[:, row]
    lucky[column, np.arange(len(row))] = (ranks.beyond[column, row] + 1 + k) / 2
    chances = shares[column, row] * (1 - (1 - own).prod(0)) / own.sum(0)

    # Sizes are measured from the median. That changes no limit, but an ordinary value beside an
    # extreme one then adds much less false dependence.
    sizes = (ranks.rows + 1) / np.c_[ranks.average[:, sure], lucky]
    sizes = np.maximum(sizes - min(2, ranks.rows / (2 * k)), 0)
    directions, places = np.unique(sizes / sizes.max(0), axis=1, return_inverse=True)
    return directions, np.bincount(places.ravel(), np.r_[np.ones(sure.sum()), chances])


def _tilts(misses: Floats, counts: Floats) -> Floats:
    """The factors on the counts that give misses[condition, atom] a mean of 0, or else ones.

    They maximise the empirical likelihood. Newton's method solves its dual, which is concave.
    """
    weights, divisors = counts / counts.sum(), np.ones(len(counts))
    for _ in range(60):
        scaled = misses / divisors
        slope = scaled @ weights
        step = np.linalg.lstsq(scaled * weights @ scaled.T, slope, rcond=1e-12)[0]
        change, gain = step @ scaled, step @ slope
        if gain < 1e-22:
            return 1 / divisors
        while change.min() <= -1 or (gain > 1e-10 and weights @ np.log1p(change) <= 0):
            change /= 2
            gain /= 2
        divisors *= 1 + change
        if divisors.max() > 1e4:  # The conditions can be met only by leaving atoms out.
            break
    return np.ones(len(counts))


def pair_coefficients(loadings: Floats) -> Floats:
    """The model's tail coefficients: a number for two variables, and a matrix for more."""
    matrix = np.array([np.minimum(row, loadings).sum(1) for row in loadings]).clip(0, 1)
    np.fill_diagonal(matrix, 1)
    return matrix[0, 1] if len(matrix) == 2 else matrix


def phi_of(loadings: Floats, angles: Floats) -> Floats:
    """The papers' Phi of a pair. Their angle is that of the ranks, which are inverse sizes."""
    return (np.arctan2(*loadings) <= angles[:, None] + 1e-12) @ loadings.max(0)
