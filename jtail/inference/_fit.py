"""Fitting a joint law, a copula or a margin to a table."""

from typing import Any

import jax
import numpy as np

from jtail._batches import in_float64
from jtail._checks import as_table
from jtail._moves import notes_on_returns
from jtail._result import Note, cause_of, listed, warn
from jtail.dependence._uniformity import TIES
from jtail.inference._data import as_problem, as_uniforms, data_notes, ranked_with
from jtail.inference._limits import unidentified_parameters
from jtail.inference._nuts import Sampling
from jtail.inference._posterior import sample_posterior
from jtail.inference._results import Fit
from jtail.inference._solver import (
    RANK_METHODS,
    Problem,
    log_likelihoods,
    solve,
)
from jtail.inference._staged import garch_options, sampled_columns, staged_fit
from jtail.inference._templates import (
    copula_template,
    describe,
    free_count,
    joint_template,
    margin_template,
    parameters_of,
    split_model,
    unrotated,
    with_fixed,
)
from jtail.margins._sampled import Sampled


@in_float64
def fit(
    returns: Any,
    copula: Any = "student",
    margins: Any = "student",
    method: str = "ifm",
    fixed: dict[str, Any] | None = None,
    *,
    volatility: str | None = None,
    weights: Any = None,
    **sampling: Any,
) -> Fit:
    """Fit a copula and margins to a table whose rows are observations.

    `copula` is a name such as "gumbel180", or a family. `margins` is one name, or one for each
    column. `method` is one of:

    - "ifm": each margin by maximum likelihood, then the copula on their probabilities
    - "mle": all parameters jointly
    - "pseudo": the copula on ranks, so that a wrong margin cannot mislead it
    - "tau": the copula from Kendall's tau
    - "nuts": the Bayesian posterior; this takes `priors`, `chains`, `draws`, `warmup` and `seed`

    `fixed` holds parameters at given values, as in `{"copula.df": 4, "USD.loc": 0}`; a bare name
    such as "loc" applies to every margin. `weights` give each row's relative importance.

    With `volatility="garch"` or "gjr", each series is filtered first, and the margins and copula
    are fitted to the residuals. `model` is then the law of the next day's returns.

    One series has no dependence to fit, so `copula` then plays no part.
    """
    table = as_table(returns, "the returns")
    table.need_columns("a copula", 1)
    warn(notes_on_returns(table))
    template = with_fixed(joint_template(copula, margins, table.names), fixed)
    options = garch_options(volatility, template)
    if not options and not sampled_columns(template):
        return _run(as_problem(template, method, table, weights), table.names, sampling)
    if weights is not None:
        raise ValueError(
            "weights apply neither to a GARCH filter nor to a margin built from its sample"
        )
    check_sampling(method, sampling)
    result = staged_fit(
        table, template, method, options, lambda *inner: point_fit(as_problem(*inner), table.names)
    )
    warn(result.notes)
    return result


@in_float64
def fit_copula(
    u: Any,
    copula: Any = "student",
    method: str = "pseudo",
    fixed: dict[str, Any] | None = None,
    *,
    weights: Any = None,
    **sampling: Any,
) -> Fit:
    """Fit a copula to values that are uniform already, such as pseudo-observations.

    The values are used as they are, except that with `weights` a column of plain ranks is ranked
    again with those weights. "pseudo" and "mle" give the same estimate, but the standard errors of
    "pseudo" allow for the values being ranks. The rest is as in `fit`.
    """
    table = ranked_with(weights, as_uniforms(u))
    template = with_fixed(copula_template(copula, len(table.names)), fixed, names=table.names)
    return _run(
        as_problem(template, "mle" if method == "ifm" else method, table, weights),
        table.names,
        sampling,
    )


@in_float64
def fit_margin(
    x: Any,
    margin: Any = "student",
    method: str = "mle",
    fixed: dict[str, Any] | None = None,
    *,
    weights: Any = None,
    **sampling: Any,
) -> Fit:
    """Fit one series by "mle" or "nuts". The keys are bare names; the rest is as in `fit`."""
    table = as_table(x, "the values")
    if len(table.names) > 1:
        raise ValueError(
            f"fit_margin takes one series, not {len(table.names)} columns; see jtail.fit"
        )
    template = with_fixed(margin_template(margin), fixed)
    if isinstance(template, Sampled):
        raise ValueError(
            f"this margin has no parameters to fit; call margins.{type(template).__name__}(x)"
        )
    return _run(
        as_problem(template, "mle" if method == "ifm" else method, table, weights),
        table.names,
        sampling,
    )


def check_sampling(method: str, sampling: dict[str, Any]) -> None:
    for name in sampling:
        if name not in Sampling._fields:
            raise TypeError(f"a fit has no argument {name!r}")
        if method != "nuts" and name != "seed":
            raise ValueError(f'{name} applies only to method="nuts"')


def _run(problem: Problem, names: tuple[str, ...], sampling: dict[str, Any]) -> Fit:
    check_sampling(problem.method, sampling)
    if problem.method == "nuts":
        settings = Sampling(**sampling).checked()
        start = point_fit(problem._replace(method="ifm"), names)
        result: Fit = sample_posterior(start, settings)
    else:
        result = point_fit(problem, names)
    warn(result.notes)
    return result


def point_fit(problem: Problem, names: tuple[str, ...]) -> Fit:
    solved = solve(problem.batch())
    model, logliks, converged, at_limit = jax.tree.map(lambda array: array[0], solved)
    copula, margins = split_model(model)
    params, blanks = parameters_of(model), parameters_of(problem.template)
    loglik = logliks.sum()
    if margins and problem.method in RANK_METHODS and not np.isnan(loglik):
        loglik = log_likelihoods(problem, model).sum()

    copula_loglik = logliks[-1] if copula else 0.0
    notes = _with_causes(
        _failures(converged, names[: len(margins)], problem.method), data_notes(problem, names)
    )
    if converged.all() and copula and not unrotated(copula)._singular and not np.isfinite(loglik):
        loglik, copula_loglik = -np.inf, copula_loglik if np.isfinite(copula_loglik) else -np.inf
        notes.append(
            f"the fitted {describe(copula)} rules out some of the rows, so its likelihood is zero;"
            " try another family, or a rotation"
        )
    at_boundary = tuple(key for key, hit in parameters_of(at_limit).items() if hit.any())
    unidentified = unidentified_parameters(problem, solved, params) if converged.all() else {}
    notes += [_boundary_note(key, params[key]) for key in at_boundary if key not in unidentified]
    notes += [
        f"{key} is {params[key]:.4g}{', on the boundary of its search' * (key in at_boundary)}, but"
        f" {reason}"
        for key, reason in unidentified.items()
    ]
    return Fit(
        model=model,
        params=params,
        loglik=float(loglik * problem.rows),
        copula_loglik=float(copula_loglik * problem.rows),
        converged=bool(converged.all()),
        at_boundary=at_boundary,
        unidentified=tuple(unidentified),
        fixed=tuple(key for key, blank in blanks.items() if not np.isnan(blank).any()),
        n_params=free_count(problem.template),
        n_rows=len(problem.weights),
        names=names,
        method=problem.method,
        description=describe(problem.template),
        notes=tuple(notes),
        _problem=problem,
    )


def _failures(converged: Any, margins: tuple[str, ...], method: str) -> list[tuple[str, str]]:
    """Each part that did not converge, and its usual cause."""
    ties, copies = "long runs of equal values", "a column that follows from the others"
    if method == "mle" and len(converged) > 1 and not converged.any():
        return [("the joint model", f"{ties} or {copies}")]
    parts = [*((f"the margin of {name!r}", ties) for name in margins), ("the copula", copies)]
    return [part for part, held in zip(parts, converged, strict=False) if not held]


def _with_causes(failures: list[tuple[str, str]], on_data: list[str]) -> list[str]:
    """The notes on failures and on the data. Where ties explain the failures, they make one."""
    if failures and on_data and cause_of(on_data[0]) == TIES:
        parts = listed([part for part, _ in failures], 3)
        return [
            Note.of(TIES, f"the fit of {parts} did not converge, with {on_data[0]}"),
            *on_data[1:],
        ]
    return [
        f"the fit of {part} did not converge; look for {cause}, or try another family"
        for part, cause in failures
    ] + on_data


def _boundary_note(key: str, value: Any) -> str:
    if np.ndim(value):
        return (
            "sin(pi tau / 2) was not positive definite, so copula.corr is the nearest correlation"
            " matrix that is"
        )
    note = f"{key} ended on a boundary of its range, at {value:.6g}"
    if key == "copula.theta":
        return f"{note}: this family cannot reach the data's dependence; try another, or a rotation"
    return note
