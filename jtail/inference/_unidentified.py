"""Finding parameters that the data cannot tell from a limit, where a family turns into another.

The likelihood flattens out toward such a limit, so its curvature says nothing there. Each is
tested by the likelihood ratio against a second fit of its part, which is held at the limit.
"""

import numpy as np

from jtail._arrays import take
from jtail._parameters import kinds_of, parameters_of, with_parameters
from jtail.inference._margin_stage import fit_margins
from jtail.inference._pipeline import Solved, copula_input, fit_copula_of, solve
from jtail.inference._problem import Problem
from jtail.inference._templates import free_keys, split_model
from jtail.inference._vines._choice import is_vine

_CRITICAL = 3.84  # of chi-squared at 5%


@np.errstate(all="ignore")
def unidentified_parameters(problem: Problem, solved: Solved) -> dict[str, str]:
    """By key, what the data cannot tell about each such parameter, for a batch of one."""
    kinds, values = kinds_of(solved.model), parameters_of(solved.model)
    free, vine = free_keys(problem.template), split_model(solved.model)[0]
    if is_vine(vine):  # its edges' families have been weighed against their limits already
        free = [key for key in free if key not in kinds_of(vine)]
    rows = 0 if problem.has_intervals else problem.rows  # an interval may say next to nothing
    tests = [(key, limit) for key in free for limit in kinds[key].limits(values[key][0], rows)]
    if tests and problem.method == "mle" and solved.loglik.shape[1] > 1:
        problem = problem._replace(method="ifm")
        solved = solve(problem)
    copula, margins = split_model(solved.model)
    # The part that each key belongs to; the copula's keys come first.
    parts = [j for j, own in enumerate([copula, *margins], -1) if own for _ in kinds_of(own)]
    reasons: dict[str, str] = {}
    for key, limit in tests:
        j = parts[list(kinds).index(key)]
        held = split_model(with_parameters(problem.template, {key: np.array([limit.value])}))
        if j < 0:
            found = fit_copula_of(problem, held[0], copula_input(problem, margins))
        else:
            x, censored = take((problem.x, problem.censored), np.s_[:, j : j + 1])
            [found] = fit_margins(held[1][j : j + 1], x, problem.weights, censored)
        statistic = 2 * problem.rows * (solved.loglik[0, j] - found.loglik[0])
        if key not in reasons and statistic < _CRITICAL:
            keys = [f"{key.rpartition('.')[0]}.{name}".lstrip(".") for name in limit.also]
            reasons |= {own: limit.meaning for own in [*keys, key] if own in free}
    return reasons
