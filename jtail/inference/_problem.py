"""From a user's table and choices to a problem to solve, or an error that says why not."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arguments import as_choice
from jtail._arrays import namespace, take
from jtail._parameters import Correlation, kinds_of, parts_of
from jtail._table import Table
from jtail._types import Floats
from jtail.copulas import Copula, MaxLinear
from jtail.dependence._ranks import as_row_weights, effective_rows, snapped
from jtail.dependence._uniformity import heavily_tied
from jtail.inference._filter_stage import FEWEST_FILTER_ROWS
from jtail.inference._observations import need_observed, need_support
from jtail.inference._options import MAX_LINEAR_ROUTE, Options
from jtail.inference._templates import (
    draws_rows,
    free_count,
    is_fitted,
    name_of,
    sampled_columns,
    split_model,
    unrotated,
)
from jtail.inference._vines._choice import is_vine
from jtail.margins import Truncated

FEWEST_ROWS = 10
NO_OPTIONS = Options()
METHODS = ("ifm", "mle", "pseudo", "tau", "nuts")
RANK_METHODS = ("pseudo", "tau")
_MARKS = ("censored", "lower")


class Problem(NamedTuple):
    """Checked data, with the model and the method to fit them by.

    In a batch, the template's parameters and the arrays of data gain a first axis for the sets.
    """

    template: Any  # a Joint, a copula or a margin
    method: str
    x: Floats  # [variable, row]
    weights: Floats  # [row], summing to 1
    rows: Any  # their effective number
    options: Options = NO_OPTIONS
    censored: Any = None  # like x: whether each value is only a lower limit
    lower: Any = None  # like x, for a copula alone: the lower ends of cells whose upper ones are x

    @property
    def has_cells(self) -> bool:
        """Whether the user or a margin has said that some values stand for intervals."""
        atoms = any(margin._atoms for margin in split_model(self.template)[1])
        return atoms or self.censored is not None or self.lower is not None

    def tied_ranks(self) -> Any:
        """[..., variable]: whether the copula takes its tied ranks for intervals."""
        (copula, margins), shape = split_model(self.template), self.x.shape[:-1]
        ties, options = self.options.ties, self.options
        if not copula or self.method != "pseudo" or options.moves or draws_rows(self.template):
            return np.zeros(shape, bool)
        if namespace(self.x) is not np or ties == "average":
            return np.zeros(shape, bool)
        if self.lower is not None:
            return ((self.lower < self.x) & (self.x < 1)).any(-1)
        x = self.orders()[0]
        if ties == "intervals":
            return (np.diff(np.sort(x)) == 0).any(-1)
        chosen = np.zeros(shape, bool) | ([margin._atoms for margin in margins] or False)
        if self.has_cells or options.affords_pairs(shape[-1]):
            chosen |= heavily_tied(x.reshape(-1, x.shape[-1])).reshape(shape)
        return chosen

    def orders(self) -> tuple[Any, Any]:
        """What ranks come from: values in the order of the data, and which are censored."""
        if self.lower is not None:
            return self.lower, self.x == 1
        x = snapped(self.x)
        return x, np.zeros(self.x.shape, bool) if self.censored is None else self.censored

    @property
    def has_intervals(self) -> bool:
        return self.has_cells or bool(self.tied_ranks().any())

    @property
    def by_pairs(self) -> bool:
        """Whether the copula's likelihood is the pairwise one."""
        copula = split_model(self.template)[0]
        return is_fitted(copula) and copula.dim > 2 and not is_vine(copula) and self.has_intervals

    @property
    def ranked(self) -> bool:
        """Whether the copula sees only the ranks."""
        return self.method in RANK_METHODS

    def batch(self, size: int = 1) -> "Problem":
        """The same problem `size` times."""
        own = {name: getattr(self, name) for name in ("template", "x", "weights", *_MARKS)}
        return self._replace(
            **jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *np.shape(leaf))), own)
        )


def has_matrix(model: Any) -> bool:
    return any(isinstance(kind, Correlation) for kind in kinds_of(model).values())


def fewest_rows(template: Any, options: Options = NO_OPTIONS) -> int:
    """The rows that a fit needs. A correlation matrix needs more than its columns or factors."""
    copula, margins = split_model(template)
    needs = [margins[j]._fewest() for j in sampled_columns(template)]
    if copula and has_matrix(copula):
        needs.append(2 * options.factors + 2 if options.factors else copula.dim + 2)
    return max(FEWEST_FILTER_ROWS if options.moves else FEWEST_ROWS, *needs, 0)


def method_for(template: Any, method: str, options: Options = NO_OPTIONS) -> str:
    """Check the method, and give the one to use.

    Beside a part that is built from its sample, the copula is fitted to ranks.
    """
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
    if method == "tau" and is_vine(copula):
        raise ValueError('a vine is fitted by likelihood; method="pseudo" also takes ranks alone')
    by_tau = set(family._parameters()) <= {family._strength}
    if family._singular and not (by_tau and method == "tau"):
        remedy = 'use method="tau"' if by_tau else "nor does Kendall's tau determine its parameters"
        remedy += MAX_LINEAR_ROUTE * isinstance(family, MaxLinear)
        raise ValueError(
            f"the {name_of(copula)} copula has no density, and so no likelihood:"
            f" {family._singular}; {remedy}"
        )
    if method == "tau" and family._parameters() and not family._strength:
        raise ValueError(
            f'Kendall\'s tau does not determine the {name_of(copula)} copula; use "pseudo", which'
            " also takes ranks alone"
        )
    family._check_family()


def need_fixed(template: Any) -> None:
    for margin in (part for own in split_model(template)[1] for _, part in parts_of(own)):
        if isinstance(margin, Truncated) and not margin._held():
            raise ValueError('a truncated margin needs its limits in `fixed`, as in {"low": 500}')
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
    """Refuse a table that no model of volatility can be fitted to."""
    table.need_rows(FEWEST_FILTER_ROWS, "a GARCH fit")
    table.need_variation()
    table.need_oldest_first()


def as_problem(
    template: Any,
    method: str,
    table: Table,
    weights: Any = None,
    options: Options = NO_OPTIONS,
    censored: Any = None,
    lower: Any = None,
) -> Problem:
    """Check the data against the model. `censored` and `lower` are like the table's values."""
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
    # A row of no weight is not looked at, but errors must still count it to name another.
    kept = np.where(weights[:, None] > 0, table.values, table.values[weights.argmax()])
    seen_by_copula = is_fitted(copula) and method not in RANK_METHODS
    need_support(table._replace(values=kept), template, seen_by_copula)
    table = table._replace(values=table.values[weights > 0], index=None)
    censored, lower = take((censored, lower), weights > 0)
    weights = weights[weights > 0]
    fewest = fewest_rows(template, options)
    by_matrix = copula and fewest == copula.dim + 2 > FEWEST_ROWS
    table.need_rows(
        fewest, "a whole correlation matrix, with no `factors`," if by_matrix else "this fit"
    )
    count = effective_rows(weights)
    if count < fewest / 2:
        raise ValueError(f"too few rows: the weights are so uneven that they amount to {count:.1f}")
    if censored is not None or lower is not None:
        marks = (table.values == 1) & (lower is not None) if censored is None else censored
        need_observed(table, marks, split_model(template)[1])
    table.need_variation()
    if copula is not None and (free_count(copula) or is_vine(copula)):
        need_distinct(table)
    x, *marks = jax.tree.map(lambda v: np.ascontiguousarray(v.T), (table.values, censored, lower))
    problem = Problem(template, method, x, weights / weights.sum(), count, options, *marks)
    need_likelihood(problem)
    return problem


def need_likelihood(problem: Problem) -> None:
    """Refuse values that stand for intervals, where a stage or the method takes them for exact."""
    marked = problem.censored is not None or problem.lower is not None
    asked = problem.options.ties == "intervals"
    if problem.options.moves and (problem.has_cells or asked):
        raise ValueError(
            "a GARCH filter or DCC needs exact values, and not counts, extra zeros, censored values"
            " or intervals of ranks"
        )
    if draws_rows(problem.template) and marked:
        raise ValueError("the empirical copula takes each row as it is, so none can be censored")
    if problem.method == "tau" and (marked or problem.has_cells):
        raise ValueError(
            "Kendall's tau does not determine a copula from censored or discrete values; use"
            ' method="pseudo", "ifm" or "mle"'
        )
    if asked and problem.method != "pseudo":
        raise ValueError('ties="intervals" is for ranks, so it needs method="pseudo"')
    copula = split_model(problem.template)[0]
    if problem.method == "nuts" and is_vine(copula) and copula.dim > 2 and problem.has_cells:
        raise ValueError(
            'NUTS takes a vine only with exact values; for censored or discrete ones use "ifm" or'
            ' "mle"'
        )
    if problem.method == "nuts" and problem.by_pairs:
        raise ValueError(
            "above two variables, censored and discrete values have only a pairwise likelihood,"
            ' whose posterior would be too narrow; use "ifm" or "mle", whose errors allow for it'
        )
