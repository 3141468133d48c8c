"""How far ranking has moved an estimate.

rank / (n + 1) is the mean of a uniform order statistic, which lies further from the ends than its
typical value. That makes weak dependence look stronger and tails heavier. More variables shrink the
standard error but not this bias, which reaches 0.7 errors for the df of ten variables on 500 rows.
A fit at the order statistics' medians has little of it.
"""

from typing import Any

import numpy as np

from jtail.dependence._ranks import holds_ranks
from jtail.inference._solver import RANK_METHODS, Problem, solve, uniforms
from jtail.inference._templates import split_model
from jtail.joint import take

_FEWEST_VARIABLES = 4  # with fewer, the bias is small beside the error


def at_median_ranks(problem: Problem, model: Any) -> Any:
    """The model with its copula fitted again at the medians, or None where that is not needed."""
    template, margins = split_model(problem.template)
    if problem.method not in RANK_METHODS or len(problem.x) < _FEWEST_VARIABLES:
        return None
    if not margins and not holds_ranks(problem.x, problem.weights).all():
        return None
    ranks = uniforms(problem.batch(), True)[0] * (problem.rows + 1)
    medians = (ranks - 1 / 3) / (problem.rows + 1 / 3)
    solved = solve(problem._replace(template=template, x=medians).batch())
    if not np.all(solved.converged):
        return None
    copula = take(solved.model, 0)
    return model._with(copula=copula) if margins else copula
