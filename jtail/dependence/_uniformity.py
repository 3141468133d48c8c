"""Naming data that mislead a copula: heavy ties, and values that are not uniform."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from jtail._result import Note, some_of
from jtail._types import Floats
from jtail.dependence._ranks import effective_rows

TIES, NOT_UNIFORM = "heavy ties", "not uniform"  # the causes of the two notes

_REMEDY = (
    "A fit can use each row's interval instead: for discrete data choose a margin such as"
    ' "poisson" or "zeroinflated gamma", and for values at a limit pass `censored`'
)
MARGINS_MISREAD = f"The copula allows for them, but a continuous margin may be far off. {_REMEDY}"
TAKEN_FOR_INTERVALS = (
    "They are taken for discrete or censored data, in which a tied value stands for the interval of"
    ' ranks that it shares. To say so, pass ties="intervals", or fit_copula\'s `lower`'
)

_MOST_LOST = 0.05  # Ties are heavy if they cost more of the normal scores' variance than this,
_LARGEST_SHARE = 1 / 3  # or if more of the rows than this share one value.


def heavily_tied(x: Floats | Sequence[Floats]) -> Any:
    """For each row of x[variable, row], whether its ties are enough to mislead a fit.

    Ties matter most in the tails, where they put many rows on one extreme rank. So the measure is
    how much of the normal scores' variance is lost when tied values share their rank.
    """

    def heavy(column: Floats) -> bool:
        rows, ordered = len(column), np.sort(column)
        if not (ordered[4:] == ordered[:-4]).any():  # No value occurs five times.
            return False
        counts = np.unique(ordered, return_counts=True)[1]
        untied = np.square(ndtri(np.arange(1, rows + 1) / (rows + 1))).sum()
        kept = counts @ np.square(ndtri((counts.cumsum() - (counts - 1) / 2) / (rows + 1)))
        return bool(kept < (1 - _MOST_LOST) * untied or counts.max() > _LARGEST_SHARE * rows)

    return np.array(list(map(heavy, x)), bool)


def tie_notes(
    x: Floats | Sequence[Floats], names: Sequence[str], where: str = "", outcome: str = ""
) -> list[str]:
    """One note for all the heavily tied variables of x[variable][row], or none."""
    tied = heavily_tied(x)
    if not tied.any():
        return []
    counts = np.unique(x[tied.argmax()], return_counts=True)[1]
    note = (
        f"heavy ties in {some_of(names, tied)}{where}: {counts.max() / counts.sum():.0%} of the"
        f" rows of {names[tied.argmax()]!r} share one value, and it has {len(counts):,} in all. "
    )
    usual = (
        "The model takes values to be continuous, so it may be far off"
        + ", and find dependence where there is none" * (len(x) > 1)
        + f". {_REMEDY}"
        + '; on ranks, use method="pseudo" or fit_copula\'s `lower`' * (len(x) > 1)
    )
    return [Note.of(TIES, note + (outcome or usual))]


def _gap(u: Floats, weights: Floats) -> float:
    """How far any value lies outside the stretch of the cdf that it shares with its equals."""
    values, places = np.unique(u, return_inverse=True)
    mass = np.bincount(places, weights)
    return np.maximum(values - mass.cumsum(), mass.cumsum() - mass - values).max()


def far_from_uniform(u: Floats, weights: Floats | None = None) -> Any:
    """For each row of u[variable, row], whether it is plainly not uniform; ties do not count.

    A fault must be both large and far beyond chance, so that a fair fit of the margins passes.
    """
    weights = np.ones(u.shape[1]) if weights is None else weights
    weights, error = weights / weights.sum(), effective_rows(weights) ** -0.5
    gap = np.array([_gap(row, weights) for row in u])
    # Values that shun both ends can have a small gap, and still inflate every correlation.
    spread = np.sqrt(np.square(ndtri(u)) @ weights)
    far = (gap > max(0.1, 2.7 * error)) | (spread < min(0.8, 1 - 3.3 * error))
    return far & ~heavily_tied(u) if far.any() else far


def uniformity_notes(
    u: Floats, names: Sequence[str], remedy: str, weights: Floats | None = None
) -> list[str]:
    """One note for all such variables, or none. The `remedy` ends its sentence."""
    far = far_from_uniform(u, weights)
    if not far.any():
        return []
    subject = "column {} is" if far.sum() == 1 else "columns {} are"
    note = f"{subject.format(some_of(names, far))} far from uniform, so {remedy}"
    return [Note.of(NOT_UNIFORM, note)]
