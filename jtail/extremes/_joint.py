"""Joint extremes beyond the data: a GPD for each tail, joined by the ranks."""

from typing import Any

import numpy as np

from jtail._batches import in_float64
from jtail.dependence import Exceedance
from jtail.dependence._directions import by_column, exceedance_of, one_k
from jtail.dependence._sample import as_sample
from jtail.extremes._fit import fit_gpd


@in_float64
def joint_exceedance(x: Any, levels: Any, k: int = 200, *, tail: Any = "upper") -> Exceedance:
    """The chances that any and that all columns pass `levels[..., column]`, in the data's units.

    Beyond its k most extreme rows a column's own chance comes from a GPD fitted to them, and
    nearer in from counting. `dependence.exceedance_probability` then joins these chances; its
    bootstrap leaves out their error.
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
            fit = fit_gpd({name: sign * ordered}, sign * threshold, tail=side)
            if not fit.converged:
                raise ValueError(
                    f"no GPD could be fitted to the {side} tail of {name!r}; try another k"
                )
            beyond = fit.tail_probability(sign * np.minimum(level, threshold))
            chances[..., j] = np.where(level < threshold, beyond, chances[..., j])
            notes += [f"{name}: {note}" for note in fit.notes]
            if (beyond == 0).any():
                notes.append(
                    f"the GPD fitted to {name!r} ends before its level, so that chance is 0"
                )
    return exceedance_of(sample, chances, count, tuple(notes))
