"""Ranks of values that are tied or censored: each stands for an interval of probabilities.

The cdf is Kaplan and Meier's, which is the empirical one where nothing is censored. A censored
value is at least what it shows. All arrays are [row], for one variable.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from jtail._types import Floats
from jtail.special._cells import Cell


class Steps(NamedTuple):
    """The steps of a cdf. Apart from `places`, each field has an entry for each distinct value."""

    places: Any  # [row]: which of them it has
    at_risk: Floats  # the weight of the rows that show that value, or are known to pass it
    passing: Floats  # of those that pass it

    @classmethod
    def of(cls, x: Floats, weights: Floats, censored: Any) -> "Steps":
        places = np.unique(x, return_inverse=True)[1]
        passing = _above(np.bincount(places, weights))
        return cls(places, passing + np.bincount(places, weights * ~censored), passing)

    @property
    def survival(self) -> Floats:
        """P(X >= each value), and last P(X > the largest)."""
        ratios = self.passing / np.where(self.at_risk > 0, self.at_risk, 1)
        return np.r_[1, np.where(self.at_risk > 0, ratios, 1).cumprod()]


def _above(values: Any) -> Floats:
    """The sum of all later entries, along the first axis."""
    return np.concatenate([values[:0:-1].cumsum(0)[::-1], 0 * values[:1]])


def rank_ends(x: Floats, weights: Floats, censored: Any) -> tuple[Floats, Floats]:
    """F(x-) and F(x); for a censored value, F(x-) and 1."""
    steps = Steps.of(x, weights, censored)
    cdf = 1 - steps.survival
    return cdf[steps.places], np.where(censored, 1, cdf[steps.places + 1])


def holds_rank_ends(lower: Floats, censored: Any, upper: Floats, weights: Floats) -> bool:
    """Whether given cells are those of their own ranks, plain or with `weights`, to a row or so."""
    found = (rank_ends(lower, own, censored) for own in (np.ones(len(lower)), weights))
    return any(abs(np.subtract(own, (lower, upper))).max() < 1.1 / len(lower) for own in found)


def rank_cells(x: Floats, weights: Floats, rows: float, censored: Any, by_ties: bool) -> Cell:
    """Each row's cell. One that is not censored, nor tied if `by_ties`, is exact at its rank."""
    (lower, upper), places = rank_ends(x, weights, censored), np.unique(x, return_inverse=True)[1]
    wide = censored | (by_ties & (np.bincount(places, ~censored)[places] > 1))
    exact = (rows * (lower + upper) / 2 + 0.5) / (rows + 1)
    return Cell(*(logit(np.where(wide, end, exact)) for end in (lower, upper)))


def rank_influence(x: Floats, weights: Floats, censored: Any, cells: Cell, slopes: Cell) -> Floats:
    """[row, number]: how a row's weight moves a sum over all rows, by moving their cells.

    Each end of `slopes` is [row, number], and holds that sum's slopes in that end's logit.
    """
    steps = Steps.of(x, weights, censored)
    by_log = np.zeros((len(steps.at_risk) + 1, slopes.lower.shape[1]))  # of `survival`
    for shift, (end, slope) in enumerate(zip(cells, slopes, strict=True)):
        finite = np.isfinite(end)
        change = slope[finite] * (1 + np.exp(-end[finite, None]))
        np.add.at(by_log, steps.places[finite] + shift, -change)
    later = _above(by_log)[:-1]
    gained, lost = (later / np.where(own > 0, own, np.inf)[:, None] for own in steps[:0:-1])
    passed = (gained - lost).cumsum(0) - (gained - lost)
    return passed[steps.places] - lost[steps.places] * ~censored[:, None]
