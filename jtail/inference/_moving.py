"""From a fitted model and the rows that it has seen, to the law of the next row."""

from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import take
from jtail._types import Floats
from jtail.inference._dcc_stage import moved_on
from jtail.inference._filter_stage import run_filters
from jtail.inference._margin_stage import logits_of, margin_logits
from jtail.joint import Joint
from jtail.volatility import GarchJoint


class Moving(NamedTuple):
    """The parts of a model, each with the sets first."""

    residuals: Joint  # their law, with the copula at its long-run correlation
    filters: Any  # or None
    dcc: Any  # or None

    def states(self, x: Floats, seen: int, ranked: bool, sets: Any, rows: Any) -> tuple[Any, Any]:
        """For each case, the filters' state and the DCC of its set after so many rows.

        x is [set, series, row]. The fit saw the first `seen` rows, and with `ranked` its copula saw
        only their ranks.
        """
        (residuals, filters, dcc), state = self, None
        if filters:
            run = run_filters(filters, x, seen)
            x, state = run.residuals, take(run.states, (sets, slice(None), rows - 1))
        if dcc:
            logits = _ranked_among(x, seen) if ranked else margin_logits(residuals.margins, x)
            dcc = moved_on(dcc, residuals.copula, logits, seen, sets, rows)
        return state, dcc

    def law_in(self, state: Any, dcc: Any) -> Joint:
        return GarchJoint._of(self.residuals, self.filters, state, dcc)

    def law_after(self, x: Floats, seen: int, ranked: bool) -> Joint:
        """The law of the row after x[series, row], for one model with no axis of sets."""
        one = np.zeros(1, int)
        states = take(self, None).states(x[None], seen, ranked, one, one + x.shape[1])
        return self.law_in(*take(states, 0))


def _ranked_among(x: Floats, seen: int) -> Floats:
    """The logit of each value's rank among the first `seen` of its series."""
    ranks = np.empty(x.shape)
    for place in np.ndindex(x.shape[:-1]):
        ordered = np.sort(x[place][:seen])
        ranks[place] = ordered.searchsorted(x[place]) + ordered.searchsorted(x[place], "right")
    return logits_of((ranks + 1) / (2 * seen + 2))
