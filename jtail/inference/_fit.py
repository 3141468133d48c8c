"""Fitting a joint law to a table."""

from typing import Any

import jax
import numpy as np

from jtail._batches import in_float64, to_host
from jtail._checks import as_choice, as_table
from jtail._result import warn
from jtail.inference._charts import DF_LIMITS
from jtail.inference._data import fewest_rows, need_density, need_distinct, padded
from jtail.inference._results import Fit
from jtail.inference._stages import fit_ifm
from jtail.inference._templates import (
    describe,
    free_count,
    joint_template,
    parameters_of,
    with_fixed,
)


@in_float64
def fit(
    returns: Any,
    copula: Any = "student",
    margins: Any = "student",
    method: str = "ifm",
    fixed: dict[str, Any] | None = None,
) -> Fit:
    """Fit a copula and margins to a table whose rows are observations.

    `copula` is a name such as "gumbel180", or a family. `margins` is one name, or one for each
    column. `fixed` holds parameters at given values, as in `{"copula.df": 4, "USD.loc": 0}`; a
    bare name such as "loc" applies to every margin.
    """
    as_choice(method, "method", ["ifm"])
    table = as_table(returns, "the returns")
    table.need_columns("a copula")
    template = with_fixed(joint_template(copula, margins, table.names), fixed)
    need_density(template.copula)
    table.need_rows(fewest_rows(template.copula), "this fit")
    table.need_variation()
    if free_count(template.copula):
        need_distinct(table)

    found = to_host(fit_ifm(template, *padded(table.values)))
    model = jax.tree.map(lambda array: array[()], found.model)
    params = parameters_of(model)
    at_boundary = tuple(key for key, hit in parameters_of(found.at_limit).items() if hit.any())
    parts = [*(f"the margin of {name!r}" for name in table.names), "the copula"]
    notes = [
        f"the fit of {part} did not converge; look for long runs of equal values, or try another"
        " family"
        for part, converged in zip(parts, found.converged, strict=True)
        if not converged
    ]
    notes += [boundary_note(key, params[key]) for key in at_boundary]
    warn(notes)
    return Fit(
        model=model,
        params=params,
        loglik=float(found.loglik) * len(table.values),
        converged=bool(found.converged.all()),
        at_boundary=at_boundary,
        fixed=tuple(
            key for key, value in parameters_of(template).items() if not np.isnan(value).any()
        ),
        n_params=free_count(template),
        n_rows=len(table.values),
        names=table.names,
        method=method,
        description=describe(template),
        notes=tuple(notes),
    )


def boundary_note(key: str, value: Any) -> str:
    note = f"{key} ended on a boundary of its range, at {value:.6g}"
    if key.endswith("df") and value > DF_LIMITS[1] / 2:
        return f"{note}: the data show no heavier tails than the Gaussian model has"
    if key == "copula.theta":
        return f"{note}: this family cannot reach the data's dependence; try another, or a rotation"
    return note
