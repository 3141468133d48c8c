"""From a user's table and choices to a problem to solve, or an error that says why not."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arguments import as_choice
from jtail._frames import as_table
from jtail._parameters import Correlation, kinds_of
from jtail._table import Table
from jtail._types import Floats
from jtail.copulas import Copula
from jtail.dependence._ranks import as_row_weights, effective_rows, holds_ranks, weighted_ranks
from jtail.dependence._uniformity import tie_notes, uniformity_notes
from jtail.inference._filter_stage import FEWEST_FILTER_ROWS
from jtail.inference._options import Options
from jtail.inference._templates import (
    draws_rows,
    free_count,
    name_of,
    sampled_columns,
    split_model,
    unrotated,
)

FEWEST_ROWS = 10
NO_OPTIONS = Options()
METHODS = ("ifm", "mle", "pseudo", "tau", "nuts")
RANK_METHODS = ("pseudo", "tau")


class Problem(NamedTuple):
    """In a batch, the template's parameters, `x` and `weights` gain a first axis for the sets."""

    template: Any  # a Joint, a copula or a margin
    method: str
    x: Floats  # [variable, row]
    weights: Floats  # [row], summing to 1
    rows: Any  # their effective number
    options: Options = NO_OPTIONS

    @property
    def ranked(self) -> bool:
        """Whether the copula sees only the ranks."""
        return self.method in RANK_METHODS

    def batch(self, size: int = 1) -> "Problem":
        """The same problem `size` times."""
        template, x, weights = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (size, *np.shape(leaf))),
            (self.template, self.x, self.weights),
        )
        return self._replace(template=template, x=x, weights=weights)


def has_matrix(model: Any) -> bool:
    return any(isinstance(kind, Correlation) for kind in kinds_of(model).values())


def fewest_rows(template: Any, options: Options = NO_OPTIONS) -> int:
    """A correlation matrix needs more rows than columns, or than factors."""
    copula, margins = split_model(template)
    needs = [margins[j]._fewest() for j in sampled_columns(template)]
    if copula and has_matrix(copula):
        needs.append(2 * options.factors + 2 if options.factors else copula.dim + 2)
    return max(FEWEST_FILTER_ROWS if options.moves else FEWEST_ROWS, *needs, 0)


def method_for(template: Any, method: str, options: Options = NO_OPTIONS) -> str:
    """Beside a part that is built from its sample, the copula is fitted to ranks."""
    as_choice(method, "method", METHODS)
    sampled = bool(sampled_columns(template)) or draws_rows(template)
    if (method == "nuts" and (sampled or options.moves)) or (method == "mle" and sampled):
        raise ValueError(
            f'method "{method}" needs one likelihood for the whole model, and a GARCH filter, DCC'
            ' or a part built from its sample is a step apart; use "ifm", "pseudo" or "tau"'
        )
    if options.factors and method in ("tau", "nuts"):
        raise ValueError(f'method "{method}" cannot fit factors; use "ifm", "mle" or "pseudo"')
    if not draws_rows(template):
        need_method(split_model(template)[0], method)
    return "pseudo" if draws_rows(template) or (sampled and method == "ifm") else method


def need_method(copula: Copula | None, method: str) -> None:
    """Refuse a method that the family cannot use."""
    if copula is None:
        if method in RANK_METHODS:
            raise ValueError(
                f'method "{method}" uses only ranks, which say nothing of a margin; use "mle" or'
                ' "nuts"'
            )
        return
    family = unrotated(copula)
    by_tau = set(family._parameters()) <= {family._strength}
    if family._singular and not (by_tau and method == "tau"):
        remedy = 'use method="tau"' if by_tau else "nor does Kendall's tau determine its parameters"
        raise ValueError(
            f"the {name_of(copula)} copula has no density, and so no likelihood:"
            f" {family._singular}; {remedy}"
        )
    family._check_family()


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


def need_series(table: Table) -> None:
    """What a model of volatility needs."""
    table.need_rows(FEWEST_FILTER_ROWS, "a GARCH fit")
    table.need_variation()
    table.need_oldest_first()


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
    if draws_rows(problem.template):  # it assumes nothing of the rows
        return []
    notes = tie_notes(problem.x, names)
    # Kendall's tau sees only the order of the values, but a likelihood sees the values.
    if not margins and (problem.method != "tau" or len(kinds_of(copula)) > 1):
        remedy = (
            "the fit mistakes the margins for dependence; rank the data first, with"
            " dependence.pseudo_observations"
        )
        notes += uniformity_notes(problem.x, names, remedy, problem.weights)
    return notes


def as_problem(
    template: Any, method: str, table: Table, weights: Any = None, options: Options = NO_OPTIONS
) -> Problem:
    copula, method = split_model(template)[0], method_for(template, method, options)
    need_fixed(template)
    if weights is not None and (options.moves or sampled_columns(template) or draws_rows(template)):
        raise ValueError(
            "weights apply neither to a GARCH filter or DCC, nor to a part built from its sample"
        )
    if options.moves:
        need_series(table)
    for j in sampled_columns(template):
        margin = template.margins[j]
        table.need_rows(margin._fewest(), f"the {type(margin).__name__} margin")
    weights = as_row_weights(weights, table)
    table = table._replace(values=table.values[weights > 0], index=None)
    weights = weights[weights > 0]
    fewest = fewest_rows(template, options)
    by_matrix = copula and fewest == copula.dim + 2 > FEWEST_ROWS
    table.need_rows(
        fewest, "a whole correlation matrix, with no `factors`," if by_matrix else "this fit"
    )
    count = effective_rows(weights)
    if count < fewest / 2:
        raise ValueError(f"too few rows: the weights are so uneven that they amount to {count:.1f}")
    table.need_variation()
    if copula is not None and free_count(copula):
        need_distinct(table)
    x = np.ascontiguousarray(table.values.T)
    return Problem(template, method, x, weights / weights.sum(), count, options)
