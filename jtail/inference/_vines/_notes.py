"""What the notes of a fitted vine should say, and what they may pass over."""

import numpy as np
from scipy.special import log_expit, ndtr, ndtri_exp

from jtail._parameters import Form
from jtail._result import some_of
from jtail._types import Floats
from jtail.copulas import Independence, Vine
from jtail.inference._vines._pairs import ran_away
from jtail.special._cells import Cell

_MOST_HIDDEN = 0.05  # of the variance of a variable's normal scores


def harmless_limits(vine: Vine) -> list[str]:
    """The keys that need no note on a limit, since their family only turns into a simpler one."""
    form = Form(vine)
    return [key for key, far in form.flagged(ran_away(form, vine._numbers())).items() if not far]


def coarse_notes(vine: Vine, cells: Cell, weights: Floats, names: tuple[str, ...]) -> list[str]:
    """A note on variables of cells[variable, row] that later trees are given, but know roughly.

    What an interval hides of such a variable still moves its neighbours together. The next tree
    takes that for their own dependence, and a draw, which is exact, then counts it twice.
    """
    edges = zip(vine._design.skeleton.links, vine._design.pairs, strict=True)
    used = [link for link, pair in edges if not isinstance(pair.form.model, Independence)]
    given = [j for link in used for j in link.given]
    coarse = np.isin(range(vine.dim), given) & (_variance_within(cells) @ weights > _MOST_HIDDEN)
    if not coarse.any():
        return []
    return [
        f"the vine's later trees are given {some_of(names, coarse)}, whose intervals are wide, so"
        " they tend to overstate the dependence that is left; check the result against"
        ' truncate=1, or against a "student" copula'
    ]


def _variance_within(cells: Cell) -> Floats:
    """The variance of a standard normal score within each cell; 0 for a narrow one."""
    low, high = (-np.sign(end) * ndtri_exp(log_expit(-np.abs(end))) for end in cells)
    low, high = np.clip([low, high], -6, 6)
    wide, found = high - low > 0.01, np.zeros(low.shape)
    ends = low[wide], high[wide]
    chance = ndtr(ends[1]) - ndtr(ends[0])
    a, b = (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / chance for z in ends)
    found[wide] = 1 + ends[0] * a - ends[1] * b - (a - b) ** 2
    return found
