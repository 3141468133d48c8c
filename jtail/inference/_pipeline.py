"""The one route to a point estimate: filters, margins, copula, a joint refinement, and DCC.

It fits a batch of data sets at once: the resamples of a bootstrap, the windows of a backtest, or a
batch of one. On NumPy's arrays it runs on the host, and calls compiled scores. On JAX's arrays,
as in `estimate`, the same code is traced.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arrays import namespace, take, without_gradient
from jtail._parameters import Form
from jtail.inference._copula_stage import family_mean, fit_dependence, prepare_copula
from jtail.inference._dcc_stage import fit_dcc
from jtail.inference._filter_stage import Filtering, fit_filters
from jtail.inference._joint_stage import refine, refine_vine
from jtail.inference._margin_stage import fit_margins, logits_of, margin_logits, rank_logits
from jtail.inference._problem import Problem
from jtail.inference._rank_cells import rank_cells
from jtail.inference._search import Found
from jtail.inference._templates import joined, split_model, with_selected
from jtail.inference._vines._choice import Unselected, is_vine
from jtail.inference._vines._pairs import prepare_pairs
from jtail.inference._vines._trees import fit_edges, select
from jtail.joint import Joint
from jtail.special._cells import Cell


class Solved(NamedTuple):
    """Estimates with the sets first. The *parts* are the margins, and last the copula."""

    model: Any  # after a filter, the law of its residuals
    loglik: Any  # [set, part], for each row on average
    converged: Any  # [set, part]
    at_limit: Any  # [set, number]
    filters: Filtering | None = None
    dcc: Any = None

    @property
    def held(self) -> Any:
        """`converged`, except that a margin also fails if its filter did."""
        if self.filters is None:
            return self.converged
        return self.converged & np.insert(self.filters.converged, len(self.model.names), True, 1)


def copula_input(problem: Problem, margins: list[Any], rerank: Any = False) -> Any:
    """The logits, or the cells, that the copula is fitted to.

    `rerank` marks the uniform variables that hold their own ranks, and must be ranked again.
    """
    if margins and not problem.ranked:
        return margin_logits(margins, problem.x, problem.censored)
    by_ties = problem.tied_ranks()
    if problem.lower is not None:
        given = Cell(logits_of(problem.lower), logits_of(problem.x))
        return _with_rank_cells(problem, given, np.zeros_like(by_ties) | rerank, by_ties)
    if not margins and not (problem.ranked and np.any(rerank)):
        logits = logits_of(problem.x)
    else:
        logits = rank_logits(problem.x, problem.weights, problem.rows)
        logits = logits if margins else np.where(rerank[:, None], logits, logits_of(problem.x))
    wide = by_ties if problem.censored is None else by_ties | problem.censored.any(2)
    return _with_rank_cells(problem, Cell(logits, logits), wide, by_ties) if wide.any() else logits


def _with_rank_cells(problem: Problem, cells: Cell, chosen: Any, by_ties: Any) -> Cell:
    """The cells, with those of each chosen[set, variable] replaced by the cells of its ranks."""
    ends, (x, censored) = np.array(cells), problem.orders()
    for at in zip(*np.nonzero(chosen), strict=True):
        weights = problem.weights[at[0]]
        ends[:, *at] = rank_cells(x[at], weights, problem.rows, censored[at], by_ties[at])
    return Cell(*ends)


def fit_copula_of(problem: Problem, template: Any, logits: Any) -> Found:
    if is_vine(template):
        return _fit_vine(problem, template, logits)
    by_tau, factors = problem.method == "tau", problem.options.factors

    def fit(template: Any, logits: Any, weights: Any) -> Found:
        return fit_dependence(template, logits, weights, by_tau, factors)

    whole = template, logits, problem.weights
    if problem.has_cells or not isinstance(logits, Cell):
        return fit(*whole)
    # Only some windows may be heavily tied, and each must get the fit that it would get alone.
    tied = (logits.lower < logits.upper).any((1, 2))
    routes = (tied, whole), (~tied, (template, logits.lower, problem.weights))
    parts = [fit(*take(own, sets)) for sets, own in routes if sets.any()]
    order = np.argsort(np.argsort(~tied, kind="stable"))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def _fit_vine(problem: Problem, template: Any, logits: Any) -> Found:
    """Fit tree by tree. If there are no margins, "mle" then refines all the edges together."""
    if isinstance(template, Unselected):
        found = select(template, logits, problem.weights, problem.rows)
    else:
        found = fit_edges(template, logits, problem.weights)
    if problem.method != "mle" or isinstance(problem.template, Joint):
        return found
    return refine_vine(with_selected(template, found.model), found.model, logits, problem.weights)


@np.errstate(all="ignore")  # a fit that meets NaN fails, and says so
def solve(problem: Problem, rerank: Any = False, margins: list[Found] | None = None) -> Solved:
    """Fit a batch. `margins` spares their stage, where only the copula differs from another fit."""
    filters, is_joint, options = None, isinstance(problem.template, Joint), problem.options
    if is_joint and namespace(problem.x) is np:
        prepare_copula(problem.template.copula)
        prepare_pairs(problem.template.copula)
    if options.filter:
        filters = fit_filters(options.filter, problem.x)
        problem = problem._replace(x=filters.residuals)
    route = _jointly if is_joint and problem.method == "mle" else _in_stages
    solved = route(problem, rerank, margins)._replace(filters=filters)
    return _with_dcc(problem, solved) if options.dcc else solved


def _jointly(problem: Problem, rerank: Any, margins: list[Found] | None) -> Solved:
    """Fit in stages, and then refine all at once. The start needs no derivative."""
    template, x, weights = without_gradient((problem.template, problem.x, problem.weights))
    start = _in_stages(problem._replace(template=template, x=x, weights=weights), rerank, margins)
    form = Form(with_selected(problem.template, start.model), problem.options.factors)
    data = problem.x, problem.weights, problem.censored
    model, loglik, held, at_limit = refine(form, start.model, *data)
    return Solved(model, loglik, held[:, None].repeat(loglik.shape[1], 1), at_limit)


def _with_dcc(problem: Problem, solved: Solved) -> Solved:
    """Add the DCC stage, which fits the copula's shapes again under a correlation that moves."""
    logits, form = copula_input(problem, solved.model.margins), Form(solved.model.copula)
    found = fit_dcc(problem.options.dcc, problem.template.copula, solved.model.copula, logits)
    (dcc, copula), shapes = found.model, found.at_limit[:, 3:]
    numbers = form.numbers(copula, (len(logits),))
    solved.loglik[:, -1] = family_mean(form, numbers, logits, problem.weights)[0]
    solved.converged[:, -1] &= found.converged
    solved.at_limit[:, form.size - shapes.shape[1] : form.size] = shapes
    return solved._replace(model=solved.model._with(copula=copula), dcc=dcc)


def _in_stages(problem: Problem, rerank: Any, margins: list[Found] | None) -> Solved:
    """Each margin on its own, and then the copula."""
    (copula, templates), xp, last = split_model(problem.template), namespace(problem.x), []
    margins = margins or fit_margins(templates, problem.x, problem.weights, problem.censored)
    laws = [found.model for found in margins]
    if copula:
        logits = copula_input(problem, laws, rerank)
        last = [fit_copula_of(problem, copula, logits)]
    return Solved(
        joined(problem.template, copula and last[0].model, laws),
        xp.stack([found.loglik for found in margins + last], 1),
        xp.stack([found.converged for found in margins + last], 1),
        xp.concatenate([found.at_limit for found in last + margins], 1),  # in the order of keys
    )
