"""The one route to a point estimate: filters, margins, copula, and a joint refinement.

It fits a batch of data sets at once: the resamples of a bootstrap, the windows of a backtest, or a
batch of one. On NumPy's arrays it runs on the host, and calls compiled scores. On JAX's arrays,
as in `estimate`, the same code is traced.
"""

from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import namespace, without_gradient
from jtail.inference._copula_stage import fit_dependence, prepare_copula
from jtail.inference._filter_stage import Filtering, fit_filters
from jtail.inference._joint_stage import refine
from jtail.inference._margin_stage import fit_margins, logits_of, margin_logits, rank_logits
from jtail.inference._problem import Problem
from jtail.inference._search import Found
from jtail.inference._templates import joined, split_model


class Solved(NamedTuple):
    """Arrays have the sets first. The *parts* are the margins, and last the copula."""

    model: Any  # after a filter, the law of its residuals
    loglik: Any  # [set, part], for each row on average
    converged: Any  # [set, part]
    at_limit: Any  # [set, number]
    filters: Filtering | None = None

    @property
    def held(self) -> Any:
        """`converged`, where a margin also needs its filter to have."""
        if self.filters is None:
            return self.converged
        return self.converged & np.pad(
            self.filters.converged, [(0, 0), (0, 1)], constant_values=True
        )


def copula_input(problem: Problem, margins: list[Any], rerank: Any = False) -> Any:
    """The logits that the copula is fitted to. `rerank` marks uniform variables to rank again."""
    if margins and not problem.ranked:
        return margin_logits(margins, problem.x)
    if not margins and not (problem.ranked and np.any(rerank)):
        return logits_of(problem.x)
    ranks = rank_logits(problem.x, problem.weights, problem.rows)
    return ranks if margins else np.where(rerank[:, None], ranks, logits_of(problem.x))


@np.errstate(all="ignore")  # a fit that meets NaN fails, and says so
def solve(problem: Problem, rerank: Any = False, margins: list[Found] | None = None) -> Solved:
    """Fit a batch. `margins` spares their stage, where only the copula differs from another fit."""
    (copula, templates), xp, filters = split_model(problem.template), namespace(problem.x), None
    if copula and templates and xp is np:
        prepare_copula(copula)
    if problem.filter:
        filters = fit_filters(problem.filter, problem.x)
        problem = problem._replace(x=filters.residuals)

    jointly = bool(problem.method == "mle" and copula and templates)
    # Before a joint refinement, the stages only give it a start.
    first = without_gradient((problem.template, problem.x, problem.weights)) if jointly else None
    staged = problem._replace(template=first[0], x=first[1], weights=first[2]) if first else problem
    copula, templates = split_model(staged.template)
    parts = list(margins or fit_margins(templates, staged.x, staged.weights))
    laws = [found.model for found in parts]
    if copula:
        logits = copula_input(staged, laws, rerank)
        parts.append(fit_dependence(copula, logits, staged.weights, problem.method == "tau"))
    model = joined(problem.template, parts[-1].model, laws)
    loglik, converged = (xp.stack([found[k] for found in parts], 1) for k in (1, 2))
    at_limit = xp.concatenate(
        [found.at_limit for found in parts[len(laws) :] + parts[: len(laws)]], 1
    )
    if jointly:
        model, loglik, held, at_limit = refine(problem.template, model, problem.x, problem.weights)
        converged = xp.broadcast_to(held[:, None], converged.shape)
    return Solved(model, loglik, converged, at_limit, filters)
