"""Splits of samples by refitting both sides, for a family with several free parameters."""

from typing import Any

import numpy as np

from jtail._arrays import take
from jtail._parameters import Form
from jtail._types import Floats
from jtail.changepoint._grid import IMPOSSIBLE
from jtail.copulas import Copula
from jtail.inference._copula_stage import family_scores, fit_dependence


@np.errstate(all="ignore")
def fit_intervals(family: Copula, logits: Floats, first: Any, last: Any) -> tuple[Any, Any, Floats]:
    """From logits[set, variable, row]: the fit on each [set, interval], and its running sums.

    An interval runs from `first` up to `last`. The sums are of the log density of all the rows.
    """
    first, last = np.broadcast_arrays(first, last)
    form, rows, own = Form(family), np.arange(logits.shape[-1]), logits.repeat(first.shape[1], 0)
    inside = (rows >= first.reshape(-1, 1)) & (rows < last.reshape(-1, 1))
    found = fit_dependence(family, own, inside / inside.sum(1, keepdims=True))
    densities = family_scores(form, form.numbers(found.model, (first.size,)), own).value
    sums = np.where(np.isfinite(densities), densities, -IMPOSSIBLE).cumsum(-1)
    places = np.arange(first.size).reshape(first.shape)
    return take((found.model.get_args(), found.converged, sums), places)
