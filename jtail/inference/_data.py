"""From a user's table and choices to a problem to solve, or an error that says why not."""

from typing import Any

import numpy as np

from jtail._checks import Table, as_choice, as_table
from jtail.copulas import Copula
from jtail.dependence._ranks import as_row_weights, effective_rows, holds_ranks, weighted_ranks
from jtail.dependence._uniformity import tie_notes, uniformity_notes
from jtail.inference._solver import Problem
from jtail.inference._templates import free_count, name_of, split_model, unrotated

FEWEST_ROWS = 10
METHODS = ("ifm", "mle", "pseudo", "tau", "nuts")


def fewest_rows(copula: Copula | None) -> int:
    """A correlation matrix needs more rows than columns."""
    has_matrix = copula is not None and "corr" in unrotated(copula).arg_constraints
    return max(FEWEST_ROWS, copula.dim + 2 if copula and has_matrix else 0)


def need_method(copula: Copula | None, method: str) -> None:
    """Refuse a method that the family cannot use."""
    as_choice(method, "method", METHODS)
    if copula is None:
        if method in ("pseudo", "tau"):
            raise ValueError(
                f'method "{method}" uses only ranks, which say nothing of a margin; use "mle" or'
                ' "nuts"'
            )
        return
    family = unrotated(copula)
    by_tau = set(family.arg_constraints) <= {"theta"}
    if family._singular and not (by_tau and method == "tau"):
        remedy = 'use method="tau"' if by_tau else "nor does Kendall's tau determine its parameters"
        raise ValueError(
            f"the {name_of(copula)} copula has no density, and so no likelihood:"
            f" {family._singular}; {remedy}"
        )
    for name in family.arg_constraints:
        if name == "theta":  # a user's generator is checked here, before any search
            family._check_parameter(name, family._typical, family.dim)


def need_fixed(template: Any) -> None:
    for margin in split_model(template)[1]:
        if margin._must_fix and np.isnan(getattr(margin, margin._must_fix)).any():
            raise ValueError(
                f"the {name_of(margin)} margin needs its {margin._must_fix} in `fixed`; see also"
                " extremes.fit_gpd"
            )


def need_distinct(table: Table) -> None:
    """Refuse two columns that are in exactly the same order, or in exactly opposite orders."""
    seen: dict[bytes, str] = {}
    for name, column in zip(table.names, table.values.T, strict=True):
        # Rounded, so that a rescaled copy of a column keeps the same ties.
        ranks = np.unique(np.round(column / np.ptp(column), 12), return_inverse=True)[1]
        twin = seen.get(ranks.tobytes()) or seen.get((ranks.max() - ranks).tobytes())
        if twin:
            raise ValueError(
                f"columns {twin!r} and {name!r} are perfectly dependent: one determines the other, "
                "so no copula with a density fits them; leave one out"
            )
        seen[ranks.tobytes()] = name


def as_uniforms(u: Any) -> Table:
    table = as_table(u, "the uniforms")
    table.need_columns("a copula")
    remedy = "a copula takes values strictly between 0 and 1; see dependence.pseudo_observations"
    table.refuse((table.values <= 0) | (table.values >= 1), "the value {value:g}", remedy)
    return table


def ranked_with(weights: Any, table: Table) -> Table:
    """Plain ranks are not uniform under uneven weights, so such columns are ranked again."""
    weights, u = as_row_weights(weights, table), table.values.T
    if weights.min() == 1:
        return table
    return table._replace(values=np.where(holds_ranks(u)[:, None], weighted_ranks(u, weights), u).T)


def data_notes(problem: Problem, names: tuple[str, ...]) -> list[str]:
    """What the model assumes of the data, and they plainly lack."""
    copula, margins = split_model(problem.template)
    notes = tie_notes(problem.x, names)
    # Kendall's tau sees only the order of the values, but a likelihood sees the values.
    if not margins and (problem.method != "tau" or len(unrotated(copula).arg_constraints) > 1):
        remedy = (
            "the fit mistakes the margins for dependence; rank the data first, with"
            " dependence.pseudo_observations"
        )
        notes += uniformity_notes(problem.x, names, remedy, problem.weights)
    return notes


def as_problem(template: Any, method: str, table: Table, weights: Any = None) -> Problem:
    copula = split_model(template)[0]
    need_method(copula, method)
    need_fixed(template)
    weights = as_row_weights(weights, table)
    table = table._replace(values=table.values[weights > 0], index=None)
    weights = weights[weights > 0]
    table.need_rows(fewest_rows(copula), "this fit")
    count = effective_rows(weights)
    if count < fewest_rows(copula) / 2:
        raise ValueError(f"too few rows: the weights are so uneven that they amount to {count:.1f}")
    table.need_variation()
    if copula is not None and free_count(copula):
        need_distinct(table)
    return Problem(
        template, method, np.ascontiguousarray(table.values.T), weights / weights.sum(), count
    )
