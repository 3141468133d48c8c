"""A pair of series of block maxima, and the test that their copula is an extreme-value one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr

from jtail._batches import in_float64
from jtail._frames import as_table
from jtail._result import Columns, counted, warn
from jtail._types import Data, Floats
from jtail.dependence._correlation import concordance
from jtail.dependence._ranks import mass_below
from jtail.dependence._sample import Sample, as_sample

_FEWEST_ROWS = 10


class ExtremeValueTest(Columns):
    """A test that a pair's copula is an extreme-value copula. A small `p_value` says it is not.

    Attributes
    ----------
    value : float
        8 E[W] - 9 E[W^2] - 1 for W = C(U, V), which is 0 under that hypothesis.
    stderr : float
        Its standard error, by the jackknife.
    statistic : float
        `value` over `stderr`.
    p_value : float
        Two-sided, from the normal law.
    names : tuple of str
        The two series.
    n_rows : int
        The number of rows that had both values.
    description : str
        What was tested, and whether ties were corrected for.
    notes : tuple of str
        The warnings that the test gave.
    """

    value: float
    stderr: float
    statistic: float
    p_value: float
    names: tuple[str, ...]
    n_rows: int

    _shown = ("value", "stderr", "statistic", "p_value")


@in_float64
def extreme_value_test(
    x: Data, *, tail: Literal["upper", "lower"] | Sequence[str] = "upper"
) -> ExtremeValueTest:
    """Test whether a pair of block maxima has an extreme-value copula.

    This is the test of Ghoudi, Khoudraji and Rivest, with a jackknife variance. The bias that
    ties give its statistic is removed. Rows must be independent.

    Parameters
    ----------
    x : table [row, 2]
        The maxima, on any scales. A row that lacks either value is left out, with a warning.
    tail : {"upper", "lower"}, or one of these for each column
        "lower" is for minima.

    Returns
    -------
    ExtremeValueTest

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import dependence
    >>> shared, first, second = np.random.default_rng(0).gumbel(size=(3, 200))
    >>> maxima = np.c_[np.maximum(shared, first), np.maximum(shared + 0.5, second)]
    >>> round(dependence.extreme_value_test(maxima).p_value, 2)
    0.15
    """
    sample, notes = as_maxima(x, tail, "the test of extreme-value dependence")
    warn(notes)
    return maxima_test(sample, notes)


def as_maxima(x: Any, tail: Any, purpose: str) -> tuple[Sample, list[str]]:
    """The complete rows of a pair, and notes on them."""
    table, notes = as_table(x, "the data", gaps=True), []
    if len(table.names) != 2:
        raise ValueError(
            f"{purpose} takes two columns; got {len(table.names)}"
            + ". Pick a pair, or see extreme_copula" * (len(table.names) > 2)
        )
    gaps: Any = np.isnan(table.values).any(1)
    if gaps.any():
        notes.append(
            f"left out {counted(gaps.sum(), 'row')} of {len(gaps):,} for a missing value, the first"
            f" being {table.row(int(gaps.argmax()))}"
        )
        index = None if table.index is None else table.index[~gaps]
        table = table._replace(values=table.values[~gaps], index=index)
    table.need_rows(_FEWEST_ROWS, f"{purpose}, in rows that have both values,")
    sample = as_sample(table, tail)
    for name, sizes in zip(sample.names, sample.ranks().tied, strict=True):
        if sizes.max() > sample.rows / 2:
            notes.append(
                f"{sizes.max():,.0f} of the {sample.rows:,} values of {name!r} are equal, so its"
                " ranks say little of the copula"
            )
    return sample, notes


def maxima_test(sample: Sample, notes: list[str]) -> ExtremeValueTest:
    """`extreme_value_test` for a checked sample. It keeps the notes, and warns of nothing."""
    ranks, n = sample.ranks(), sample.rows
    x, y = n + 1 - ranks.average
    below = _below(x, y, np.ones(n))
    value = _departure(below.sum(), below @ (below - 1), n)
    # Leaving a row out removes its own count, and one from the count of each row above it.
    singles = below.sum() - below - _below(-x, -y, np.ones(n))
    doubles = below @ (below - 1) - below * (below - 1) - 2 * _below(-x, -y, below - 1)
    stderr = np.sqrt((n - 1) * np.mean((_departure(singles, doubles, n - 1) - value) ** 2))
    # The bias is at most about the share of tied pairs, and the error falls as the root of n.
    has_ties = (ranks.tied - 1).mean(1).sum() / np.sqrt(n) > 0.005
    if has_ties:
        value -= _tie_bias(np.sort(x), np.sort(y), below.mean())
    if (x == y).all():  # Complete dependence is an extreme-value copula, however it is tied.
        value = 0.0
    statistic = value / stderr if stderr > 1e-12 else np.copysign(np.inf, value) if value else 0.0
    heading = sample.describe("test of extreme-value dependence")
    return ExtremeValueTest(
        value=float(value),
        stderr=float(stderr),
        statistic=float(statistic),
        p_value=float(2 * ndtr(-abs(statistic))),
        names=sample.names,
        n_rows=n,
        description=heading + ", corrected for ties" * bool(has_ties),
        notes=tuple(notes),
    )


def _below(x: Floats, y: Floats, weights: Floats) -> Floats:
    """For each row, the weight of the others below it in both; each tie halves a row's weight."""
    sides = mass_below(x, weights) + mass_below(y, weights)
    return (concordance(x, y, weights) + 2 * sides - weights.sum() - weights) / 4


def _departure(singles: Any, doubles: Any, n: int) -> Any:
    """The statistic, from the numbers of rows, and of ordered pairs of rows, below another."""
    return 8 * singles / (n * (n - 1)) - 9 * doubles / (n * (n - 1) * (n - 2)) - 1


def _tie_bias(x: Floats, y: Floats, mean_below: float) -> float:
    """How far these ties move the statistic, under the Gumbel copula that is as concordant.

    x and y are the sorted average ranks. The draws are always the same, and so is the result.
    """
    n, rng = len(x), np.random.default_rng(0)
    sets = int(np.clip(10_000 // n, 20, 100))
    split, chance = rng.random((2, sets, n))
    waits, starts = rng.exponential(size=(2, sets, n)), n * np.arange(sets)[:, None]

    def counts(tau: float, used: int, x: Floats, y: Floats) -> Floats:
        # Under Gumbel's copula, -log C(U, V) is one exponential, or two with chance 1 - tau.
        radius = waits[0, :used] + waits[1, :used] * (chance[:used] > tau)
        first, second = (
            starts[:used] + own[(-radius * part[:used] ** (1 - tau)).argsort().argsort()]
            for own, part in ((x, split), (y, 1 - split))
        )
        # The sets lie one after another along the diagonal, so that one pass serves them all.
        below = _below(first.ravel(), second.ravel(), np.ones(first.size))
        return below.reshape(used, n) - starts[:used]

    tau = np.clip(4 * mean_below / (n - 1) - 1, 0, 0.999)
    for _ in range(2):  # Ties hide some concordance, which these steps put back.
        hidden = mean_below - counts(tau, sets // 5, x, y).mean()
        tau = np.clip(tau + 4 * hidden / (n - 1), 0, 0.999)
    plain = np.arange(1.0, n + 1)
    tied, untied = (
        _departure(below.sum(1), (below * (below - 1)).sum(1), n).mean()
        for below in (counts(tau, sets, x, y), counts(tau, sets, plain, plain))
    )
    return tied - untied
