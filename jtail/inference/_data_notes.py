"""Notes on what a model assumes of its data, and they plainly lack."""

from typing import Any

import numpy as np

from jtail._moves import notes_on_returns
from jtail._parameters import kinds_of
from jtail._result import some_of
from jtail._table import Table
from jtail._types import Floats, is_dated
from jtail.dependence._uniformity import (
    MARGINS_MISREAD,
    TAKEN_FOR_INTERVALS,
    tie_notes,
    uniformity_notes,
)
from jtail.inference._problem import Problem
from jtail.inference._templates import draws_rows, is_fitted, split_model
from jtail.joint import Joint
from jtail.margins._sampled import Sampled


def _tie_notes(problem: Problem, names: tuple[str, ...]) -> list[str]:
    """Notes on ties among values taken to be exact, or on heavy ties taken for intervals."""
    margins, (x, censored) = split_model(problem.template)[1], problem.orders()
    exact = ~censored if problem.lower is None else problem.lower == problem.x
    by_ties = problem.tied_ranks()
    for j, margin in enumerate(margins):
        exact[j] &= ~margin._at_atom(problem.x[j])
    # A margin with a density misreads ties, whatever the copula makes of them.
    misread = [not isinstance(law, Sampled) for law in margins] or np.zeros(len(x), bool)
    unasked = by_ties & (problem.options.ties is None) & (problem.lower is None)

    def columns(chosen: Any) -> list[Floats]:
        return [own[rows & wanted] for own, rows, wanted in zip(x, exact, chosen, strict=True)]

    notes = tie_notes(columns(~by_ties), names)
    if notes or not by_ties.any():
        return notes
    notes = tie_notes(columns(misread), names, outcome=MARGINS_MISREAD)
    return notes or tie_notes(columns(unasked), names, outcome=TAKEN_FOR_INTERVALS)


def _end_notes(problem: Problem, names: tuple[str, ...]) -> list[str]:
    """A note on values on the fixed end of a margin, such as zeros under a GPD from zero."""
    copula, margins = split_model(problem.template)
    on_end = [
        law._must_fix and (x == getattr(law, law._must_fix)).any()
        for law, x in zip(margins, problem.x, strict=False)
    ]
    if not any(on_end) or problem.ranked or not is_fitted(copula):
        return []
    return [
        f"{some_of(names, on_end)} has values on the very end of its margin, where their"
        " probability is 0, and they may sway the copula; move that end out a little, use"
        ' method="pseudo", or for zeros choose "zeroinflated gpd"'
    ]


def data_notes(problem: Problem, names: tuple[str, ...]) -> list[str]:
    copula, margins = split_model(problem.template)
    if draws_rows(problem.template):  # it assumes nothing of the rows
        return []
    notes = _tie_notes(problem, names) or _end_notes(problem, names)
    if problem.lower is not None:
        return notes
    # Kendall's tau sees only the order of the values, but a likelihood sees the values.
    if not margins and (problem.method != "tau" or len(kinds_of(copula)) > 1):
        remedy = (
            "the fit mistakes the margins for dependence; rank the data first, with"
            " dependence.pseudo_observations"
        )
        notes += uniformity_notes(problem.x, names, remedy, problem.weights)
    return notes


def table_notes(table: Table, template: Joint) -> list[str]:
    """Notes on columns that look like prices, where their margin could describe returns."""
    signed = [not law._bounded or isinstance(law, Sampled) for law in template.margins]
    # Files of claims are often sorted by size, which no prices are.
    in_order = (np.diff(table.values, axis=0) >= 0).all(0) & (not is_dated(table.index))
    return notes_on_returns(table, ~in_order & np.array(signed))
