"""Finding parameters that the data cannot tell from a limit, where a family turns into another.

The likelihood flattens out toward such a limit, so its curvature says nothing there. Each is
tested by the likelihood ratio against a second fit that is held at the limit.
"""

from typing import Any

import numpy as np

from jtail.inference._charts import DF_LIMITS, POSITIVE_LIMITS
from jtail.inference._solver import Problem, solve, solve_copula, solve_margins
from jtail.inference._stages import Solved
from jtail.inference._templates import parameters_of, parts_of, split_model, with_parameters

_CRITICAL = 3.84  # of chi-squared at 5%
_GAUSSIAN = "the data show no heavier tails than the Gaussian model has"


def unidentified_parameters(
    problem: Problem, solved: Solved, params: dict[str, Any]
) -> dict[str, str]:
    """By key, what the data cannot tell about each such parameter. `solved` is a batch of one."""
    free = [key for key, blank in parameters_of(problem.template).items() if np.isnan(blank).all()]
    # A df far below the square root of the number of rows needs no test.
    degrees = [
        key
        for key in free
        if key.rpartition(".")[2] == "df" and params[key] ** 2 > problem.rows / 50
    ]
    if not degrees and "copula.omega" not in free:
        return {}
    if problem.method == "mle" and solved.loglik.shape[1] > 1:
        problem = problem._replace(method="ifm")
        solved = solve(problem.batch())

    def held(keys: list[str], limit: float) -> Problem:
        template = with_parameters(problem.template, dict.fromkeys(keys, np.array(limit)))
        return problem._replace(template=template).batch()

    def as_good(part: int, loglik: Any) -> bool:
        return 2 * problem.rows * (solved.loglik[0, part] - loglik[0]) < _CRITICAL

    def copula_as_good(key: str, limit: float) -> bool:
        return as_good(-1, solve_copula(held([key], limit), split_model(solved.model)[1]).loglik)

    flat = []
    if set(degrees) - {"copula.df"}:
        keys = [f"{prefix}df" for prefix in parts_of(problem.template) if prefix != "copula."]
        limits = enumerate(zip(keys, solve_margins(held(degrees, DF_LIMITS[1])), strict=True))
        flat = [key for j, (key, found) in limits if key in degrees and as_good(j, found.loglik)]
    if "copula.df" in degrees and copula_as_good("copula.df", DF_LIMITS[1]):
        flat.insert(0, "copula.df")
    reasons = dict.fromkeys(flat, f"it may as well be infinite: {_GAUSSIAN}")
    if "copula.omega" in free and copula_as_good("copula.omega", POSITIVE_LIMITS[1]):
        shapes = [key for key in ("copula.lam", "copula.omega") if key in free]
        reasons |= dict.fromkeys(shapes, f"it is not determined: {_GAUSSIAN}")
    elif "copula.omega" in free and copula_as_good("copula.omega", POSITIVE_LIMITS[0]):
        reasons["copula.omega"] = "it may as well be 0; with a negative lam, that is the t copula"
    return reasons
