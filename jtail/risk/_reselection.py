"""A backtest's vines, whose structure and families are selected less often than they are fitted."""

from typing import Any

import jax
import numpy as np

from jtail._arguments import as_count
from jtail._arrays import take
from jtail._types import Floats
from jtail.copulas import Vine
from jtail.copulas._vines._design import Design
from jtail.dependence._ranks import uniform_ranks
from jtail.inference._options import Options
from jtail.inference._pipeline import solve
from jtail.inference._problem import Problem
from jtail.inference._vines._choice import Unselected
from jtail.joint import Joint
from jtail.risk._history import History
from jtail.risk._schedule import Schedule

_USUAL = 125  # rows: half a year of days


def rows_between_selections(template: Joint, given: Any) -> int | None:
    """None for a model that selects nothing."""
    if isinstance(template.copula, Unselected):
        return _USUAL if given is None else as_count(given, "reselect_every")
    if given is not None and template.dim > 1:
        raise ValueError('reselect_every applies only where a vine is selected, with copula="vine"')
    return None


def selection_rows(schedule: Schedule, every: int | None, history: History) -> Any:
    """[forecast]: the rows before its vine's selection, which is no later than its fit.

    They are counted from the first full window, and a series that arrives brings one at once.
    """
    if not every:
        return np.zeros_like(schedule.fitted)
    starts = np.union1d(0, history.arrivals())
    arrived = starts[starts.searchsorted(schedule.fitted, "right") - 1]
    return np.maximum(schedule.fitted - (schedule.fitted - schedule.window) % every, arrived)


def with_vine(templates: Joint, method: str, options: Options, x: Floats) -> Joint:
    """The templates, with the vine that the one window x[1, series, row] selects."""
    choice: Any = templates.copula
    rows = x.shape[-1]
    weights, method = np.full((1, rows), 1 / rows), "ifm" if method == "mle" else method
    solved = solve(Problem(take(templates, slice(1)), method, x, weights, rows, options))
    vine = solved.model.copula
    if not solved.held[0, :-1].all():  # ranks need no margins, and later windows may have them
        u = uniform_ranks(x[0], weights[0], rows)[None]
        vine = solve(Problem(choice, "ifm", u, weights, rows)).model
    # With all the candidates compiled in, one program simulates every vine of the backtest.
    own, palette = vine._design, [candidate.form for candidate in choice.options.candidates]
    design = Design(own.skeleton, own.pairs, own.order, own.names, palette)
    count = len(jax.tree.leaves(templates)[0])
    return templates._with(copula=Vine._of(design, np.full((count, design.starts[-1]), np.nan)))
