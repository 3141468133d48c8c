"""Joint extremes beyond the data: a GPD for each tail, joined by the ranks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jtail._batches import in_float64
from jtail._types import BySeries, Data
from jtail.dependence import Exceedance
from jtail.dependence._directions import by_column, exceedance_of, one_k
from jtail.dependence._sample import as_sample
from jtail.extremes._fit import fit_gpd


@in_float64
def joint_exceedance(
    x: Data, levels: BySeries, k: int = 200, *, tail: str | Sequence[str] = "upper"
) -> Exceedance:
    """The chances that any and that all columns of one row pass their levels.

    Beyond its k most extreme rows a column's own chance comes from a GPD fitted to them, and nearer
    in from counting. `dependence.exceedance_probability` then joins these chances; its bootstrap
    leaves out their error. The chance of all assumes that the extremes are dependent, and a warning
    says if they look independent.

    Parameters
    ----------
    x : table [row, series]
        Two or more series.
    levels : float, array [..., series] or dict by name
        In the data's units. They may lie beyond all the data.
    k : int
        How many of the most extreme rows make each tail.
    tail : {"upper", "lower"}, or one for each series
        The side on which a level is passed.

    Returns
    -------
    dependence.Exceedance

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import extremes
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(5000, 2)) / np.sqrt(rng.chisquare(2, (5000, 1)))
    >>> found = extremes.joint_exceedance(x @ [[1, 0.9], [0, 0.4]], [10, 10])
    >>> print(f"any {found.any:.4f}, all {found.all:.4f}")
    any 0.0033, all 0.0017
    """
    sample = as_sample(x, tail)
    count = one_k(sample, k, None)
    levels = by_column(levels, sample.names, "levels")
    chances, notes = np.empty_like(levels), []
    for j, (name, side) in enumerate(zip(sample.names, sample.tail, strict=True)):
        sign, ordered = (-1 if side == "upper" else 1), sample.ordered[j]
        level, threshold = sign * levels[..., j], ordered[int(count)]
        chances[..., j] = np.searchsorted(ordered, level) / sample.rows
        if (level < threshold).any():
            fit = fit_gpd(
                {name: sign * ordered}, sign * threshold, tail="upper" if sign < 0 else "lower"
            )
            if not fit.converged:
                raise ValueError(
                    f"no GPD could be fitted to the {side} tail of {name!r}; try another k"
                )
            beyond = fit.tail_probability(sign * np.minimum(level, threshold))
            chances[..., j] = np.where(level < threshold, beyond, chances[..., j])
            notes += [f"{name}: {note}" for note in fit.notes]
            if np.any(beyond == 0):
                notes.append(
                    f"the GPD fitted to {name!r} ends before its level, so that chance is 0"
                )
    return exceedance_of(sample, chances, count, tuple(notes))
