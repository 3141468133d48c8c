"""From the pipeline's arrays to a `Fit`, with notes on what should not be trusted."""

from typing import Any

import numpy as np

from jtail._arrays import take
from jtail._parameters import Correlation, Form, kinds_of, owners_of, parameters_of
from jtail._result import Note, cause_of, counted, listed, some_of
from jtail.dependence._uniformity import TIES
from jtail.inference._data_notes import data_notes
from jtail.inference._garch_results import garch_fit
from jtail.inference._joint_stage import log_likelihoods
from jtail.inference._options import Options
from jtail.inference._pipeline import Solved, copula_input, solve
from jtail.inference._problem import Problem
from jtail.inference._results import Fit
from jtail.inference._staged_fit import staged_fit
from jtail.inference._templates import (
    describe,
    draws_rows,
    free_count,
    free_keys,
    sampled_columns,
    split_model,
    unrotated,
    with_selected,
)
from jtail.inference._unidentified import unidentified_parameters
from jtail.inference._vines._choice import is_vine
from jtail.inference._vines._notes import coarse_notes, harmless_limits
from jtail.joint import Joint
from jtail.special._cells import Cell

_MOST_NOTES = 8  # of one kind


def point_fit(
    problem: Problem, names: tuple[str, ...], margins: Any = None, on_data: Any = None
) -> Fit:
    """Solve one problem, and make its `Fit`.

    Fits that share their data may share `margins`, as in `solve`, and the notes `on_data`.
    """
    solved = solve(problem.batch(), margins=margins)
    problem = problem._replace(template=with_selected(problem.template, take(solved.model, 0)))
    on_data = data_notes(problem, names) if on_data is None else on_data
    template, options = problem.template, problem.options
    by_rows = draws_rows(template) and isinstance(template, Joint)
    if not (options.moves or sampled_columns(template) or by_rows):
        return _fit_of(problem, solved, names, on_data)
    ties = "average" if options.moves else options.ties
    garch, inner = None, problem._replace(options=Options(factors=options.factors, ties=ties))
    if solved.filters:
        garch = garch_fit(options.filter, take(solved.filters, 0), problem.x, names)
        inner = inner._replace(x=solved.filters.residuals[0])
    for j in sampled_columns(problem.template):
        if not solved.converged[0, j]:
            kind = type(problem.template.margins[j]).__name__
            raise ValueError(f"column {names[j]!r} has too many equal values for {kind}")
    fit = _fit_of(inner, solved, names, on_data)
    return staged_fit(problem, fit, garch, take(solved, 0))


def _fit_of(problem: Problem, solved: Solved, names: tuple[str, ...], on_data: list[str]) -> Fit:
    model, logliks, converged, at_limit = take(solved[:4], 0)
    (copula, margins), params = split_model(model), parameters_of(model)
    free, loglik = free_keys(problem.template), logliks.sum()
    # With margins from samples and intervals of ranks, the likelihood on ranks is the only one.
    by_ranks = sampled_columns(model) and problem.has_intervals
    if margins and problem.ranked and not np.isnan(loglik) and not by_ranks:
        one = problem.batch()
        loglik = log_likelihoods(model, one.x, one.weights, one.censored).sum()
    for j in sampled_columns(model):
        loglik += margins[j]._own_loglik(problem.x[j]) / problem.rows

    factors = problem.options.factors
    copula_loglik = logliks[-1] if copula else 0.0
    notes = _with_causes(_failures(converged, names[: len(margins)], problem.method), on_data)
    if converged.all() and copula and not unrotated(copula)._singular and not np.isfinite(loglik):
        loglik, copula_loglik = -np.inf, copula_loglik if np.isfinite(copula_loglik) else -np.inf
        notes.append(
            f"the fitted {describe(copula)} rules out some of the rows, so its likelihood is zero;"
            " try another family, or a rotation"
        )
    if converged.all() and is_vine(copula) and problem.has_intervals:
        seen = copula_input(problem.batch(), split_model(solved.model)[1])
        if isinstance(seen, Cell):
            notes += coarse_notes(copula, take(seen, 0), problem.weights, names)
    at_boundary = tuple(key for key, hit in Form(model).flagged(at_limit).items() if hit)
    unidentified = unidentified_parameters(problem.batch(), solved) if converged.all() else {}
    usual = {*unidentified, *(harmless_limits(copula) if is_vine(copula) else ())}
    notes += [_boundary_note(model, key) for key in at_boundary if key not in usual]
    notes += _unidentified_notes(unidentified, params, at_boundary)
    return Fit(
        model=model,
        params=params,
        loglik=float(loglik * problem.rows),
        copula_loglik=float(copula_loglik * problem.rows),
        converged=bool(converged.all()),
        at_boundary=at_boundary,
        unidentified=tuple(unidentified),
        fixed=tuple(key for key in params if key not in free),
        n_params=free_count(problem.template, factors),
        n_rows=len(problem.weights),
        names=names,
        method=problem.method,
        description=describe(problem.template, factors) + _basis(problem),
        factors=factors,
        notes=tuple(notes),
        _problem=problem,
    )


def _basis(problem: Problem) -> str:
    """The end of a description, which says how the likelihood differs from the usual one."""
    count = 0 if problem.censored is None else int(problem.censored.sum())
    parts = [counted(count, "censored value")] * bool(count)
    parts += ["values as intervals"] * (problem.lower is not None)
    parts += ["tied ranks as intervals"] * bool(
        problem.lower is None and problem.tied_ranks().any()
    )
    return "".join(f", {part}" for part in parts + ["pairwise likelihood"] * problem.by_pairs)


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


def _unidentified_notes(reasons: dict[str, str], params: Any, at_boundary: Any) -> list[str]:
    """A note for each parameter, or one for all where many have the same reason."""
    notes = []
    for reason in dict.fromkeys(reasons.values()):
        keys = [key for key in reasons if reasons[key] == reason]
        many = len(keys) > _MOST_NOTES
        notes += [f"for each of {some_of(keys, np.ones(len(keys), bool))}, {reason}"] * many
        notes += [
            f"{key} is {params[key]:.4g}{', on the boundary of its search' * (key in at_boundary)},"
            f" but {reason}"
            for key in keys * (not many)
        ]
    return notes


def _boundary_note(model: Any, key: str) -> str:
    part, name = owners_of(model)[key]
    if isinstance(kinds_of(model)[key], Correlation):
        return (
            f"sin(pi tau / 2) was not positive definite, so {key} is the nearest correlation"
            " matrix that is"
        )
    note = f"{key} ended on a boundary of its range, at {getattr(part, name):.6g}"
    if name == getattr(part, "_strength", None):
        return f"{note}: this family cannot reach the data's dependence; try another, or a rotation"
    return note
