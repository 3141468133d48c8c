"""The one route to a point estimate: filters, margins, copula, a joint refinement, and DCC.

It fits a batch of data sets at once: the resamples of a bootstrap, the windows of a backtest, or a
batch of one. On NumPy's arrays it runs on the host, and calls compiled scores. On JAX's arrays,
as in `estimate`, the same code is traced.
"""

from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import namespace, without_gradient
from jtail._parameters import Form
from jtail.inference._copula_stage import family_mean, fit_dependence, prepare_copula
from jtail.inference._dcc_stage import fit_dcc
from jtail.inference._filter_stage import Filtering, fit_filters
from jtail.inference._joint_stage import refine
from jtail.inference._margin_stage import fit_margins, logits_of, margin_logits, rank_logits
from jtail.inference._problem import Problem
from jtail.inference._search import Found
from jtail.inference._templates import joined, split_model
from jtail.joint import Joint


class Solved(NamedTuple):
    """Arrays have the sets first. The *parts* are the margins, and last the copula."""

    model: Any  # after a filter, the law of its residuals
    loglik: Any  # [set, part], for each row on average
    converged: Any  # [set, part]
    at_limit: Any  # [set, number]
    filters: Filtering | None = None
    dcc: Any = None

    @property
    def held(self) -> Any:
        """`converged`, where a margin also needs its filter to have."""
        if self.filters is None:
            return self.converged
        return self.converged & np.insert(self.filters.converged, len(self.model.names), True, 1)


def copula_input(problem: Problem, margins: list[Any], rerank: Any = False) -> Any:
    """The logits that the copula is fitted to. `rerank` marks uniform variables to rank again."""
    if margins and not problem.ranked:
        return margin_logits(margins, problem.x)
    if not margins and not (problem.ranked and np.any(rerank)):
        return logits_of(problem.x)
    ranks = rank_logits(problem.x, problem.weights, problem.rows)
    return ranks if margins else np.where(rerank[:, None], ranks, logits_of(problem.x))


def fit_copula_of(problem: Problem, template: Any, logits: Any) -> Found:
    by_tau, factors = problem.method == "tau", problem.options.factors
    return fit_dependence(template, logits, problem.weights, by_tau, factors)


@np.errstate(all="ignore")  # a fit that meets NaN fails, and says so
def solve(problem: Problem, rerank: Any = False, margins: list[Found] | None = None) -> Solved:
    """Fit a batch. `margins` spares their stage, where only the copula differs from another fit."""
    filters, is_joint, options = None, isinstance(problem.template, Joint), problem.options
    if is_joint and namespace(problem.x) is np:
        prepare_copula(problem.template.copula)
    if options.filter:
        filters = fit_filters(options.filter, problem.x)
        problem = problem._replace(x=filters.residuals)
    route = _jointly if is_joint and problem.method == "mle" else _in_stages
    solved = route(problem, rerank, margins)._replace(filters=filters)
    return _with_dcc(problem, solved) if options.dcc else solved


def _jointly(problem: Problem, rerank: Any, margins: list[Found] | None) -> Solved:
    """The stages only give a start, which needs no derivative."""
    template, x, weights = without_gradient((problem.template, problem.x, problem.weights))
    start = _in_stages(problem._replace(template=template, x=x, weights=weights), rerank, margins)
    form = Form(problem.template, problem.options.factors)
    model, loglik, held, at_limit = refine(form, start.model, problem.x, problem.weights)
    return Solved(model, loglik, held[:, None].repeat(loglik.shape[1], 1), at_limit)


def _with_dcc(problem: Problem, solved: Solved) -> Solved:
    """The copula's shapes are fitted again, with a correlation that moves."""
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
    margins = margins or fit_margins(templates, problem.x, problem.weights)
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
