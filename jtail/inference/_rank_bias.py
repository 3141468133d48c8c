"""How far ranking has moved an estimate.

rank / (n + 1) is the mean of a uniform order statistic, which lies further from the ends than its
typical value. That makes weak dependence look stronger and tails heavier. More variables shrink the
standard error but not this bias, which reaches 0.7 errors for the df of ten variables on 500 rows.
A fit at the order statistics' medians has little of it.
"""

from typing import Any

from jtail._arrays import take
from jtail.dependence._ranks import holds_ranks, uniform_ranks
from jtail.inference._pipeline import solve
from jtail.inference._problem import Problem
from jtail.inference._templates import split_model

_FEWEST_VARIABLES = 4  # with fewer, the bias is small beside the error


def at_median_ranks(problem: Problem) -> Any:
    """The copula, fitted again at the medians; or None where that is not needed."""
    (template, margins), count = split_model(problem.template), problem.rows
    if not problem.ranked or len(problem.x) < _FEWEST_VARIABLES or problem.has_intervals:
        return None
    if not margins and not holds_ranks(problem.x, problem.weights).all():
        return None
    ranks = uniform_ranks(problem.x, problem.weights, count) * (count + 1)
    solved = solve(problem._replace(template=template, x=(ranks - 1 / 3) / (count + 1 / 3)).batch())
    return take(solved.model, 0) if solved.converged.all() else None
